"""Parameters, and the coefficients that they give to the terms of the operators."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array, known_names, real_number
from ..inputs.channels import Channel

_WIDE = 3.0  # A range over a larger ratio is a scale, and is sampled on a log scale.
_MAX_CORNERS = 128  # All corners of up to seven parameters.
_OVERHANG = 0.15  # Of a range, at each end: about a quarter of the values then lie on a face.
_END_ROUNDING = 1e-12  # A value that the user computed may miss the end of its range by this.


@dataclass(frozen=True, eq=False)
class Parameters:
    """Named ranges, and one monomial in them for each term.

    Attributes:
        exponents: By term and parameter. Term 0 is the constant one.
        signals: The signals of the parameters that vary in time, each under its parameter's name.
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

    def slopes(self, values: Array, place: int) -> Array:
        """Return the derivative of each term's coefficient in the parameter at `place`."""
        powers, lowered = self.exponents[:, place], self.exponents.astype(float)
        lowered[powers != 0, place] -= 1
        return np.asarray(powers * replace(self, exponents=lowered).weights(values))

    def weight_ranges(self, limits: Array) -> Array:
        """Return two rows: each term's least and largest weight for values in `limits`."""
        candidates = np.vstack([limits, np.clip(0, *limits)])
        self.weights(candidates)  # It refuses those that are not finite.
        extremes = np.ones((2, len(self.exponents)))
        for values, powers in zip(candidates.T, self.exponents.T, strict=True):
            products = extremes[:, None] * values[:, None] ** powers
            extremes = np.array([products.min(axis=(0, 1)), products.max(axis=(0, 1))])
        return extremes

    def resolve(self, given: Mapping[str, float] | None) -> Array:
        """Return the values of all parameters, with the default for each that is not `given`."""
        values = self.default.copy()
        for name, value in known_names(given, self.names, "parameter").items():
            values[self.names.index(name)] = real_number(value, f"The parameter {name!r}")
        return values

    def outside(self, values: Array) -> list[str]:
        """Return a description of each value outside its range, for one row or several."""
        if ((self.low <= values) & (values <= self.high)).all():
            return []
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
        """The values at which norms are taken: the middle of each range, or 0 if it holds that.

        A term that can vanish must not count in the reference operator, or no multiple of that
        would stay below the true one.
        """
        return np.where((self.low <= 0) & (self.high >= 0), 0, self.at(0.5))

    def describe(self, values: Array) -> str:
        """`values` for a message."""
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.names, values, strict=True))


def corners(parameters: Parameters) -> list[Array]:
    """Return the corners of the ranges, or a seeded choice of them when they are too many."""
    count = len(parameters.names)
    if 2**count <= _MAX_CORNERS:
        picks = np.array(list(itertools.product([False, True], repeat=count)), bool)
    else:
        picks = np.random.default_rng(0).random((_MAX_CORNERS, count)) < 0.5
    return [np.where(pick, parameters.high, parameters.low) for pick in picks]


def fresh_points(parameters: Parameters, seed: int, count: int) -> list[Array]:
    """A Latin hypercube, a little too large and clipped so that it samples faces and edges too."""
    random = np.random.default_rng(seed)
    strata = np.array([random.permutation(count) for _ in parameters.names]).T
    fractions = (strata + random.random(strata.shape)) / count
    return list(parameters.at(np.clip((1 + 2 * _OVERHANG) * fractions - _OVERHANG, 0, 1)))
