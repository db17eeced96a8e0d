"""What the theorems for heat and for waves have in common."""

from typing import Protocol

from ..common.checks import Array
from ..integrate.protocols import Trajectory
from ..integrate.small_model import SmallModel
from ..rom.inputs.excitation import Excitation
from .certificates import Certificate, ComponentCertificate, OutputCertificate
from .dual_residual import DualResidual


class Proof(Protocol):
    """A theorem applied to one trajectory. The `slack` of a norm is how loose it may be."""

    def field(self, tol: float | None = None, sharp: bool = False) -> Certificate:
        """Bound the error of the solution on the trial space.

        Args:
            tol: The relative error that matters, if it is below the theorem's tolerance.
            sharp: Whether to be tight even far below that.
        """

    def components(self, field: Certificate) -> ComponentCertificate:
        """Bound the error of each component, given the bound of the whole field."""

    def outputs(self, field: Certificate, direct_rounding: Array) -> OutputCertificate:
        """Bound the error of each output, given the rounding of what the signals give directly."""

    def output_rates(self, order: int) -> Array:
        """Return by row a bound on the error of a derivative of the outputs, or infinity."""

    def distance(self, model: SmallModel, slack: float) -> float:
        """Bound the distance of a small model from the solution on the trial space."""

    def component_distances(self, model: SmallModel, slack: float) -> Array:
        """Bound that distance for each component."""

    def root(self, operator: Array, slack: float) -> Array:
        """Return real columns whose POD is that of `operator @ s` over the run."""

    def snapshots(self, slack: float) -> Array:
        """Return columns of coordinates in `W` whose POD is that of the solution."""


class Theorem(Protocol):
    """Bounds the error on the trial space by the dual norm of its residual.

    Attributes:
        tol: The relative error that matters. Far smaller parts of a bound may be loose.
        is_always_sharp: Whether `Proof.field` has one result, whatever it is asked for.
    """

    residual: DualResidual
    tol: float
    is_always_sharp: bool

    def apply(self, trajectory: Trajectory, excitation: Excitation, rough: bool = False) -> Proof:
        """Return the proof for one run. If `rough`, distances may be guesses, to guide a search."""


SLACK = 1e-3
"""The share of its `tol` by which a bound that is not sharp may be loose."""
