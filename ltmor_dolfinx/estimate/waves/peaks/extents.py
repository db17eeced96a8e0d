"""What the wave theorem measures of a trajectory: peaks, variations and norms in time."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ....common.checks import ROUNDING, Array
from ....common.dense import compress, real_part_of_product

Kind = Literal["peak", "variation", "square"]

_USUAL_LOOSENESS = 1.25  # Of the bound on a peak, over the largest sample.


class Extents(NamedTuple):
    """Upper bounds on several functions of time, which are zero before t = 0.

    Attributes:
        peak: The largest value.
        variation: The total variation, jumps included.
        square: The root of the integral of the square.
    """

    peak: Array
    variation: Array
    square: Array


class Peaks(ABC):
    """Bounds on the `Extents` of linear functions of a wave's trajectory `s = [b; z]`.

    Only the real part of a matrix times `s` counts. An `order` of 1 stands for its derivative.

    Attributes:
        end: The last time.
    """

    def __init__(self, end: float) -> None:
        self.end = end

    @abstractmethod
    def growth(self, rate: float) -> float:
        """Return the factor by which a norm that grows at this rate can grow over the run."""

    @property
    @abstractmethod
    def samples(self) -> Array:
        """`s` at times that show the whole run, by entry and time."""

    @property
    @abstractmethod
    def slopes(self) -> Array:
        """`s'` at even times, by entry and time."""

    @property
    @abstractmethod
    def breaks(self) -> Array:
        """The jumps of the signals and their derivatives, by order, column and time from t = 0."""

    @abstractmethod
    def with_staircases(self, jumps: Array, rates: Array, gains: Array) -> "Peaks":
        """Return the peaks of other modes, under the signals and the running sums of `jumps`."""

    @property
    @abstractmethod
    def jumps(self) -> Array:
        """The jumps of the signals that give an impulse to the derivative, by column and time."""

    @property
    @abstractmethod
    def errors(self) -> tuple[Extents, Array]:
        """The extents of the errors of the signals, and the integrals of those errors."""

    @abstractmethod
    def extents(self, order: int) -> Extents:
        """Return the extents of each entry of `s`, loose by a few times."""

    @abstractmethod
    def measure(self, operator: Array, order: int, kind: Kind, slack: float) -> float:
        """Return a bound on one extent of the norm of `operator @ s`, tight to 1.5 and `slack`."""

    @abstractmethod
    def guess(self, operator: Array, order: int, kind: Kind) -> float:
        """Return a cheap guess at what `measure` would, which may be too low."""

    @cached_property
    def of_values(self) -> Extents:
        """The extents of each entry of `s`."""
        return self.extents(0)

    @cached_property
    def of_rates(self) -> Extents:
        """The extents of each entry of `s'`."""
        return self.extents(1)

    def magnitudes(self, operator: Array) -> Array:
        """Return the peak of each row of `operator @ s` if nothing cancelled."""
        return np.abs(operator) @ self.of_values.peak[: operator.shape[1]]

    def sampled(self, operator: Array) -> Array:
        """Return `operator @ s` by row and sample."""
        return real_part_of_product(operator, self.samples[: operator.shape[1]])

    def peak(self, operator: Array, slack: float) -> float:
        """Return an upper bound on the largest norm of `operator @ s` at any time."""
        rounding = ROUNDING * float(np.linalg.norm(self.magnitudes(operator)))
        return self.measure(operator, 0, "peak", max(slack, rounding)) + rounding

    def usual_peak(self, operator: Array) -> float:
        """Return a cheap guess at what `peak` would."""
        return _USUAL_LOOSENESS * float(np.linalg.norm(self.sampled(operator), axis=0).max())

    def root(self, operator: Array) -> Array:
        """Return a real `Y` whose `Y Y^T` is the mean of the outer squares of the samples."""
        return compress(self.sampled(operator)) / np.sqrt(self.samples.shape[1])
