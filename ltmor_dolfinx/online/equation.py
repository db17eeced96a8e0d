"""The seam between kinds of problem. Heat and waves differ in this, and share all else."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from ..common.checks import Array
from ..signals.piecewise import Piecewise
from .excitation import Excitation
from .inputs import Channel

if TYPE_CHECKING:  # A projected system holds its equation.
    from .bounds.components import ComponentCertificate
    from .bounds.field import Certificate
    from .bounds.outputs import OutputCertifier
    from .dynamics import Dynamics
    from .horizon import Horizon
    from .integrators.history import History
    from .readout import Readout
    from .small_model import SmallModel
    from .system import ProjectedSystem
    from .varying.schedule import Setting


class Equation(Protocol):
    """A pencil, an integrator and a theorem. Operators go by name, such as `"mass"`."""

    @property
    def order(self) -> int:
        """That of the highest derivative in time."""

    def pencil(self, s: complex) -> dict[str, complex]:
        """The factor on each operator in the Laplace transform of the equation."""

    def pencil_derivative(self, s: complex) -> dict[str, complex]:
        """The same for its derivative in `s`."""

    def energy(self, t_end: float) -> dict[str, float]:
        """The factor on the symmetric part of each operator in the energy `E`."""

    def driving(self, parts: Sequence[Piecewise], supports: Array) -> list[Piecewise]:
        """The signals `b` of the modes, from the inputs' columns and which are Dirichlet data."""

    def excitation(
        self, given: Excitation, channels: Sequence[Channel], system: "ProjectedSystem", tol: float
    ) -> Excitation:
        """The same at the times of a run. It refuses signals that the equation cannot take."""

    def dynamics(
        self,
        system: "ProjectedSystem",
        setting: "Setting",
        tol: float,
        horizon: "Horizon | None" = None,
    ) -> "Dynamics":
        """The integrator on the trial space, at this setting of the parameters."""

    def small_model(self, dynamics: "Dynamics", basis: Array) -> "SmallModel":
        """The integrator on a subspace of it."""

    def readout(self, model: "Dynamics | SmallModel") -> "Readout":
        """The outputs of either."""

    def certify(
        self,
        dynamics: "Dynamics",
        history: "History",
        sharp: bool = False,
        tol: float | None = None,
    ) -> "Certificate":
        """The theorem for the field."""

    def certify_components(
        self, dynamics: "Dynamics", history: "History", certificate: "Certificate"
    ) -> "ComponentCertificate":
        """The theorem for each component."""

    def component_distances(self, small: "SmallModel", history: "History", slack: float) -> Array:
        """In their norms, the distances of a small model from the solution on `W`."""

    def output_certifier(self, dynamics: "Dynamics") -> "OutputCertifier":
        """The theorem for the outputs."""
