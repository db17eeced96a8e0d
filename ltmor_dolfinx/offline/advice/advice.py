"""What the bounds say of a trial space: how far it is from its target, and what it lacks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array

AT_ROUNDING = (
    "rounding errors are as large as the residual (they grow with the contrast of the "
    "coefficients, with a finer mesh and, for an insulated body, with t_end)"
)
WAVE_ROUNDING = (
    "rounding errors are as large as the residual (they add up over the periods, grow with a finer "
    "mesh, and weigh most on a component or an output that is small beside the whole motion)"
)
SMALL_COMPONENT = (
    "a component of the system moves so little beside the others that rounding hides its own "
    "relative error (the others may well be accurate)"
)
SOLVES = "the linear solves cannot be made accurate enough"


@dataclass(frozen=True, eq=False)
class Advice:
    """The state of the trial space at one value of the parameters.

    Attributes:
        bound_ratio: The worst ratio of a bound to its target; at most 1 when all is well.
        error: The worst bound, capped at 1.
        obstacle: Why a larger space would not help, if so.
        tighten: Factors by which to shrink the solver errors, when they stand in the way.
        directions: The main directions of the residual, in coordinates of the Riesz basis.
        spectrum: The weight of the residual at each frequency of the spectra.
        tones: The frequencies on which the signals dwell.
        goal: The relative error to reach, where outputs or components put it below the target.
        is_adjoint: Whether all this is about the adjoint problems of the outputs.
        for_outputs: Whether only the outputs ask for a smaller residual.
        needs_precision: Whether the rounding of the matrix products stands in their way.
        needs_precise_modes: Whether the error of the modes does.
    """

    bound_ratio: float
    error: float
    obstacle: str | None = None
    tighten: dict[str, Array] | None = None
    directions: Array | None = None
    spectrum: Array | None = None
    tones: tuple[float, ...] = ()
    goal: float = 1.0
    is_adjoint: bool = False
    for_outputs: bool = False
    needs_precision: bool = False
    needs_precise_modes: bool = False

    @property
    def settled(self) -> bool:
        """Whether the target is met, or no larger space would help."""
        return self.bound_ratio <= 1 or self.obstacle is not None


def least_factors(requests: Sequence[dict[str, Array]]) -> dict[str, Array] | None:
    """Return the least factor that any request asks of each solver error; None if all are 1."""
    least = {name: np.min([each[name] for each in requests], 0) for name in (requests or [{}])[0]}
    return least if any((part < 1).any() for part in least.values()) else None
