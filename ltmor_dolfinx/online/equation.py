"""The seam between kinds of problem. Heat and waves differ in this, and share all else."""

from typing import TYPE_CHECKING, Protocol

from ..common.checks import Array

if TYPE_CHECKING:  # A projected system holds its equation.
    from .bounds.field import Certificate
    from .bounds.outputs import OutputCertifier
    from .dynamics import Dynamics, SmallModel
    from .integrators.history import History
    from .system import ProjectedSystem


class Equation(Protocol):
    """A pencil, an integrator and a theorem. Operators go by name, such as `"mass"`."""

    def pencil(self, s: complex) -> dict[str, complex]:
        """The factor on each operator in the Laplace transform of the equation."""

    def pencil_derivative(self, s: complex) -> dict[str, complex]:
        """The same for its derivative in `s`."""

    def energy(self, t_end: float) -> dict[str, float]:
        """The factor on the symmetric part of each operator in the energy `E`."""

    def dynamics(self, system: "ProjectedSystem", values: Array, tol: float) -> "Dynamics":
        """The integrator on the trial space, at these values of the parameters."""

    def small_model(self, dynamics: "Dynamics", basis: Array) -> "SmallModel":
        """The integrator on a subspace of it."""

    def certify(
        self,
        dynamics: "Dynamics",
        history: "History",
        sharp: bool = False,
        tol: float | None = None,
    ) -> "Certificate":
        """The theorem for the field."""

    def output_certifier(self, dynamics: "Dynamics") -> "OutputCertifier":
        """The theorem for the outputs."""
