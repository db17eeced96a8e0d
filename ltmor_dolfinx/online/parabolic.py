"""`M u' + A u = f` as an `Equation`."""

from collections.abc import Sequence

from ..common.checks import Array
from ..signals.piecewise import Piecewise
from .bounds.components import certify_components, component_distances
from .bounds.field import certify
from .bounds.outputs import OutputCertifier
from .dynamics import Dynamics
from .excitation import Excitation
from .horizon import Horizon
from .inputs import Channel
from .readout import Readout
from .small_model import SmallModel
from .system import ProjectedSystem
from .varying.dynamics import VaryingDynamics, VaryingModel
from .varying.outputs import VaryingOutputCertifier, VaryingReadout
from .varying.schedule import Schedule, Setting


class Parabolic:
    """The equation of first order in time."""

    order = 1
    certify = staticmethod(certify)
    certify_components = staticmethod(certify_components)
    component_distances = staticmethod(component_distances)

    def dynamics(
        self, system: ProjectedSystem, setting: Setting, tol: float, horizon: Horizon | None = None
    ) -> Dynamics:
        """A schedule needs integrators of its own."""
        if isinstance(setting, Schedule):
            return VaryingDynamics(system, setting, tol, horizon)
        return Dynamics(system, setting, tol, horizon)

    def small_model(self, dynamics: Dynamics, basis: Array) -> SmallModel:
        """Likewise."""
        if isinstance(dynamics, VaryingDynamics):
            return VaryingModel(dynamics, basis)
        return SmallModel(dynamics, basis)

    def readout(self, model: Dynamics | SmallModel) -> Readout:
        """Under a schedule, the rows of the outputs vary too."""
        if isinstance(model, VaryingModel):
            return VaryingReadout.of(model.dynamics)
        return (VaryingReadout if isinstance(model, VaryingDynamics) else Readout).of(model)

    def output_certifier(self, dynamics: Dynamics) -> OutputCertifier:
        """And so does their adjoint problem."""
        is_varying = isinstance(dynamics, VaryingDynamics)
        return (VaryingOutputCertifier if is_varying else OutputCertifier)(dynamics)

    def pencil(self, s: complex) -> dict[str, complex]:
        """`s M + A`."""
        return {"mass": s, "stiffness": 1}

    def pencil_derivative(self, s: complex) -> dict[str, complex]:
        """`M`."""
        return {"mass": 1}

    def energy(self, t_end: float) -> dict[str, float]:
        """`A_sym + M / T`."""
        return {"stiffness": 1, "mass": 1 / t_end}

    def driving(self, parts: Sequence[Piecewise], supports: Array) -> list[Piecewise]:
        """The signals alone: the liftings keep their slopes out."""
        return list(parts)

    def excitation(
        self, given: Excitation, channels: Sequence[Channel], system: ProjectedSystem, tol: float
    ) -> Excitation:
        """Likewise."""
        return given
