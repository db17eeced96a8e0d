"""Points on a piece of time whose values bound an oscillation between them too.

The manual's page of proofs for waves derives it, under "Between the samples".
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ....common.checks import Array
from ....signals import legendre

_HIGHEST_DEGREE = 48  # It takes two points for each radian, and no degree takes far fewer.
_DEGREE_STEP = 1.6  # Between the degrees that are tried.
_RUN = 8  # The panels so far, over those that then share one width. Widths only grow.
_LARGEST_EXPONENT = 200.0  # Short of overflow.


@dataclass(frozen=True, eq=False)
class Panels:
    """Parts of (0, 1), each with `density * degree + 1` Chebyshev points."""

    degree: int
    ends: Array
    density: int = 2

    @property
    def width(self) -> int:
        """The number of points on each."""
        return self.density * self.degree + 1

    @classmethod
    def resolving(cls, exponents: Array, errors: Array, least_degree: int) -> "Panels":
        """The fewest points at which each `exp(-x tau)` is a polynomial, up to its error."""
        degrees = [least_degree]
        while len(exponents) and degrees[-1] < _HIGHEST_DEGREE:
            degrees.append(min(int(_DEGREE_STEP * degrees[-1]) + 1, _HIGHEST_DEGREE))
        best, most = cls(least_degree, np.array([0.0, 1.0])), math.inf
        for degree in reversed(degrees):
            ends = _ends(exponents, errors, degree, most / (2 * degree + 1))
            if ends is None and most < math.inf:  # Lower degrees would take more points still.
                break
            if ends is not None:
                best, most = cls(degree, ends), (len(ends) - 1) * (2 * degree + 1)
        return best

    def __len__(self) -> int:
        return len(self.ends) - 1

    def part(self, first: int, count: int) -> "Panels":
        """Return `count` neighbouring panels, from the one numbered `first`."""
        return replace(self, ends=self.ends[first : first + count + 1])

    @property
    def points(self) -> Array:
        """The Chebyshev points of all panels, ascending."""
        nodes = _rule(self.width)[0]
        return (self.ends[:-1, None] + np.diff(self.ends)[:, None] * nodes).ravel()

    def remainders(self, exponents: Array) -> Array:
        """Return the largest distance of `exp(-x tau)` from a polynomial, by mode and panel."""
        reach = np.log(np.outer(np.abs(exponents), np.diff(self.ends)) / 4)
        lagrange = np.log(2) + (self.degree + 1) * reach - math.lgamma(self.degree + 2)
        decay = np.minimum(
            *(np.outer(exponents.real, at) for at in (self.ends[:-1], self.ends[1:]))
        )
        return np.exp(np.clip(np.minimum(lagrange, 0) - decay, -_LARGEST_EXPONENT, None))

    def norms(self, squares: Array, remainders: Array, power: float) -> Array:
        """Return for each piece a bound on a function's norm in `L^power`, for 1, 2 or inf.

        Args:
            squares: Its squared values, by piece and point.
            remainders: Its distance from a polynomial, by piece and panel.
            power: The power.
        """
        weights, squares = _rule(self.width)[1], squares.reshape(*remainders.shape, -1)
        if power == math.inf:
            between = 1 / math.cos(math.pi * self.degree / (2 * len(weights)))
            return (between * (np.sqrt(squares.max(axis=2)) + remainders) + remainders).max(axis=1)
        means = np.sqrt(squares @ weights) + 2 * remainders
        return (means**power @ np.diff(self.ends)) ** (1 / power)


def _ends(exponents: Array, errors: Array, degree: int, most: float) -> Array | None:
    """The ends of the widest panels that Lagrange's remainder allows; None if over `most`."""
    logs, decay = np.log(errors), np.maximum(exponents.real, 0)
    sizes = np.log(np.abs(exponents) / 4) - (math.lgamma(degree + 2) - np.log(2)) / (degree + 1)
    runs, end, count = [np.zeros(1)], 0.0, 0
    while end < 1:
        allowed = logs + decay * end
        width = math.exp((allowed / (degree + 1) - sizes)[allowed < 0].min(initial=0))
        if end + width == end:
            return None
        length = min(1 + count // _RUN, math.ceil((1 - end) / width))
        if (count := count + length) > most:
            return None
        runs.append(np.minimum(end + width * np.arange(1, length + 1), 1))
        end = float(runs[-1][-1])
    return np.concatenate(runs)


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Chebyshev's points with Fejér's weights, which are positive and exact for the square."""
    points = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    return points, np.linalg.solve(legendre.values(points, count - 1).T, np.eye(count)[0])
