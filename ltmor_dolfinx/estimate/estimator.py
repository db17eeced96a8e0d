"""What every error estimator gives for a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..common.checks import Array
from ..integrate.run import Run


@dataclass(frozen=True, eq=False)
class Errors:
    """Bounds on the error of a run or, for a model that is not certified, estimates of it.

    Attributes:
        field: The relative error of the field, and of each component of a system.
        outputs: The error of the outputs in their own units, by time and row.
        bound_ratios: For each row, its largest error over what its tolerance allows.
        is_limited_by_data: Whether the signals' errors are most of an error that is too large.
        of_rates: From an order to the error of that derivative of the outputs, by time and row.
            It is infinite where it is not known.
        is_proved: Whether these are bounds, and not estimates.
        floors: For each row, the level of rounding to which it is held if it does not move.
    """

    field: float
    outputs: Array
    bound_ratios: Array
    is_limited_by_data: bool
    of_rates: Callable[[int], Array]
    is_proved: bool
    floors: Array | float = 0.0

    @classmethod
    def unknown(cls, run: Run, is_proved: bool) -> "Errors":
        """Return infinite errors, which ask nothing of any tolerance."""
        unknown = np.full(run.outputs.shape, np.inf)
        return cls(np.inf, unknown, np.zeros(unknown.shape[1]), False, lambda _: unknown, is_proved)


class ErrorEstimator(Protocol):
    """Judges the runs of small models on one trial space. `estimate.choice` picks it."""

    def __call__(self, run: Run) -> Errors:
        """Return the errors of the run."""
