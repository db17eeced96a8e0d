"""Parameters, and the coefficients that they give to the terms of the operators."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array, known_names, real_number
from .inputs import Channel

_WIDE = 3.0  # A range over a larger ratio is a scale, and is sampled on a log scale.
_MAX_CORNERS = 128  # All corners of up to seven parameters.
_FRESH_POINTS = 48  # Each costs a diagonalisation at every check.
_OVERHANG = 0.15  # Of a range, at each end: about a quarter of the values then lie on a face.
_END_ROUNDING = 1e-12  # A value that the user computed may miss the end of its range by this.


@dataclass(frozen=True, eq=False)
class Parameters:
    """Named ranges, and one monomial in them for each term.

    Attributes:
        exponents: By term and parameter. Term 0 is the constant one.
        signals: Of those that follow one in time, by their names.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    default: Array
    exponents: Array
    signals: tuple[Channel, ...] = ()

    def weights(self, values: Array) -> Array:
        """The coefficient of each term, for one row of values or several."""
        with np.errstate(all="ignore"):
            weights = np.prod(values[..., None, :] ** self.exponents, axis=-1)
        if not np.isfinite(weights).all():
            values = np.atleast_2d(values)[np.isfinite(weights).all(axis=-1).argmin()]
            raise ValueError(
                f"The forms are not finite at {self.describe(values)}: they divide by a parameter "
                "or take its root. Keep that parameter positive."
            )
        return weights

    def weight_ranges(self, limits: Array) -> Array:
        """Two rows: the least and the largest weight of each term, for values within `limits`."""
        candidates = np.vstack([limits, np.clip(0, *limits)])
        self.weights(candidates)  # It refuses those that are not finite.
        extremes = np.ones((2, len(self.exponents)))
        for values, powers in zip(candidates.T, self.exponents.T, strict=True):
            products = extremes[:, None] * values[:, None] ** powers
            extremes = np.array([products.min(axis=(0, 1)), products.max(axis=(0, 1))])
        return extremes

    def resolve(self, given: Mapping[str, float] | None) -> Array:
        """All values, with the default for those left out."""
        values = self.default.copy()
        for name, value in known_names(given, self.names, "parameter").items():
            values[self.names.index(name)] = real_number(value, f"The parameter {name!r}")
        return values

    def outside(self, values: Array) -> list[str]:
        """A description of each value that is not in its range, for one row of them or several."""
        columns = np.atleast_2d(values).T
        return [
            f"{name} = {value:g} is outside [{low:g}, {high:g}]"
            for name, each, low, high in zip(self.names, columns, self.low, self.high, strict=True)
            for value in np.unique(each)
            if not low - _END_ROUNDING * abs(low) <= value <= high + _END_ROUNDING * abs(high)
        ]

    def at(self, fractions: Array | float) -> Array:
        """The values at fractions of the ranges, on a log scale where a range is wide."""
        wide = (self.low > 0) & (self.high > _WIDE * self.low)
        ratio = np.divide(self.high, self.low, out=np.ones(len(wide)), where=wide)
        linear = self.low + (self.high - self.low) * fractions
        return np.where(wide, self.low * ratio**fractions, linear)

    @property
    def reference(self) -> Array:
        """Where the norms are taken: the middle, or 0 in a range that holds it.

        A term that can vanish must not count in the reference operator, or no multiple of that
        would stay below the true one.
        """
        return np.where((self.low <= 0) & (self.high >= 0), 0, self.at(0.5))

    def describe(self, values: Array) -> str:
        """`values` for a message."""
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.names, values, strict=True))


def stability(limits: Array, weights: Array) -> float:
    """A lower bound on an operator at `weights`, as a multiple of the reference operator.

    Args:
        limits: Three rows: the reference weights, and for each term a lower and an upper bound on
            it as a multiple of the reference operator.
        weights: The coefficient of each term.
    """
    return split_off_reference(limits, weights)[0]


def least_stability(limits: Array, extremes: Array) -> float:
    """The same for all weights between two rows of `extremes`."""
    reference = limits[0]
    scales = np.append(extremes[:, reference != 0] / reference[reference != 0], 0)
    excess = extremes[:, None] - scales[:, None] * reference
    return float((scales + (excess * limits[1:, None, None]).min(axis=(0, 1)).sum(axis=1)).max())


def split_off_reference(limits: Array, weights: Array) -> tuple[float, Array]:
    """`stability`, and by term the multiple of it, less its lower bound, that is left over."""
    reference, lowest, highest = limits
    # For any c: operator = c * reference + sum (weight - c * reference weight) * term.
    scales = np.append(weights[reference != 0] / reference[reference != 0], 0)
    excess = weights - scales[:, None] * reference
    bounds = scales + np.minimum(excess * lowest, excess * highest).sum(axis=1)
    return float(bounds.max()), excess[bounds.argmax()].clip(0)


def corners(parameters: Parameters) -> list[Array]:
    """The corners of the ranges, or a seeded choice of them when they are too many."""
    count = len(parameters.names)
    if 2**count <= _MAX_CORNERS:
        picks = np.array(list(itertools.product([False, True], repeat=count)), bool)
    else:
        picks = np.random.default_rng(0).random((_MAX_CORNERS, count)) < 0.5
    return [np.where(pick, parameters.high, parameters.low) for pick in picks]


def fresh_points(parameters: Parameters, seed: int, count: int = _FRESH_POINTS) -> list[Array]:
    """A Latin hypercube, a little too large and clipped so that it samples faces and edges too."""
    random = np.random.default_rng(seed)
    strata = np.array([random.permutation(count) for _ in parameters.names]).T
    fractions = (strata + random.random(strata.shape)) / count
    return list(parameters.at(np.clip((1 + 2 * _OVERHANG) * fractions - _OVERHANG, 0, 1)))
