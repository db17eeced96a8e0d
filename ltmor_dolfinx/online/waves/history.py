"""What the integrators of waves share: peaks, variations and norms in time of `s = [b; z]`."""

from abc import abstractmethod
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...common.checks import Array
from ...common.dense import compress
from ..bounds.field import Certificate
from ..integrators.history import History, Norm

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


class WaveHistory(History):
    """Only the real part of an operator times `s` counts. Level 1 stands for its derivative.

    Attributes:
        certificate: That of the solution on `W`, once it is known.
    """

    certificate: Certificate | None = None

    @property
    @abstractmethod
    def samples(self) -> Array:
        """`s` at times that show the whole run, by entry and time."""

    @property
    @abstractmethod
    def slopes(self) -> Array:
        """`s'` at even times."""

    @property
    @abstractmethod
    def breaks(self) -> Array:
        """The jumps of the signals and their derivatives, by order, column and time from t = 0."""

    @abstractmethod
    def with_staircases(self, jumps: Array, rates: Array, gains: Array) -> "WaveHistory":
        """Other modes, under these signals and then the running sums of some rows of `breaks`."""

    @property
    @abstractmethod
    def jumps(self) -> Array:
        """Those of the signals that give an impulse to level 1, by column and time."""

    @property
    @abstractmethod
    def errors(self) -> tuple[Extents, Array]:
        """Those of the signals, and their integrals."""

    @abstractmethod
    def _extents(self, level: int) -> Extents: ...

    @abstractmethod
    def measure(self, operator: Array, level: int, kind: Kind, slack: float) -> float:
        """An upper bound on one extent of the norm of `operator @ s`, tight to 1.5 and `slack`."""

    def estimate(self, operator: Array, level: int, kind: Kind) -> float:
        """A cheap guess at that, which may be too low."""
        return 0.0

    @cached_property
    def _known_extents(self) -> dict[int, Extents]:
        return {}

    def extents(self, level: int) -> Extents:
        """Those of each entry of `s`, loose by a few times."""
        if level not in self._known_extents:
            self._known_extents[level] = self._extents(level)
        return self._known_extents[level]

    @cached_property
    def sizes(self) -> Array:
        """The peak of each entry of `s`."""
        return self.extents(0).peak

    def sampled(self, operator: Array) -> Array:
        """`operator @ s` by row and sample."""
        return real_product(operator, self.samples[: operator.shape[1]])

    def norm(self, norm: Norm, slack: float, sharp: bool = False) -> float:
        """An upper bound on the largest norm at any time."""
        if self.is_rough:
            return _USUAL_LOOSENESS * float(
                np.linalg.norm(self.sampled(norm.operator), axis=0).max()
            )
        rounding = self.rounding(norm.operator)
        return self.measure(norm.operator, 0, "peak", max(slack, rounding)) + rounding

    def root(self, operator: Array, slack: float) -> Array:
        """A real `Y` whose `Y Y^T` is the mean of the outer squares of the samples."""
        return compress(self.sampled(operator)) / np.sqrt(self.samples.shape[1])


def real_product(left: Array, right: Array) -> Array:
    """The real part of a matrix product, in half of its work."""
    product = np.ascontiguousarray(left.real) @ np.ascontiguousarray(right.real)
    if np.iscomplexobj(left) and np.iscomplexobj(right):
        product -= np.ascontiguousarray(left.imag) @ np.ascontiguousarray(right.imag)
    return product
