"""`M u' + A u = f` as an `Equation`."""

from collections.abc import Sequence

from ..common.checks import Array
from ..signals.piecewise import Piecewise
from .bounds.components import certify_components, component_distances
from .bounds.field import certify
from .bounds.outputs import OutputCertifier
from .dynamics import Dynamics, SmallModel
from .excitation import Excitation
from .inputs import Channel
from .readout import Readout
from .system import ProjectedSystem


class Parabolic:
    """The equation of first order in time."""

    order = 1
    dynamics = staticmethod(Dynamics)
    small_model = staticmethod(SmallModel)
    readout = staticmethod(Readout.of)
    certify = staticmethod(certify)
    certify_components = staticmethod(certify_components)
    component_distances = staticmethod(component_distances)
    output_certifier = staticmethod(OutputCertifier)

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
