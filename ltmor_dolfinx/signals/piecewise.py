"""Piecewise polynomials of time with a known error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import EPS, Array
from . import legendre

FIT_DEGREE = 16  # High enough for few pieces, low enough for cheap tables of modes.
_FOREVER = 1e300  # The end of a constant. Infinity would turn its differences into NaN.
_END_SLACK = 1e-12  # Sums of time steps overshoot their end by rounding.
_CHUNK = 2**19  # Numbers at a time, for the memory.
_ROUNDING = 8 * EPS  # Of a value.
_EXTREME_INTERVALS = 1024  # On a piece. They leave about 1e-5 of its range open.
_OUTLINE_TIMES = 101  # Enough for the rough sizes that balance a system.


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Several signals ("columns") on common pieces, each piece closed on the left.

    Attributes:
        breaks: The ends of the pieces.
        coefficients: Legendre coefficients, by piece, degree and column.
        errors: The largest distance from the true signal, by piece and column.
    """

    breaks: Array
    coefficients: Array
    errors: Array

    @classmethod
    def constant(cls, values: Array) -> "Piecewise":
        """Columns that hold `values` for all time."""
        return cls(np.array([0.0, _FOREVER]), values[None, None, :], np.zeros((1, len(values))))

    @property
    def degree(self) -> int:
        """The degree of the pieces."""
        return self.coefficients.shape[1] - 1

    @property
    def columns(self) -> int:
        """The number of signals."""
        return self.coefficients.shape[2]

    @cached_property
    def peaks(self) -> Array:
        """A bound on each signal."""
        return np.abs(self.coefficients).sum(axis=1).max(axis=0)

    @cached_property
    def peak_errors(self) -> Array:
        """The largest error of each signal."""
        return self.errors.max(axis=0)

    @cached_property
    def jumps(self) -> Array:
        """The jump at the start of each piece, by piece and column. The first is from 0."""
        starts = (-1.0) ** np.arange(self.degree + 1) @ self.coefficients
        starts[1:] -= self.coefficients[:-1].sum(axis=1)
        return starts

    @property
    def is_constant(self) -> Array:
        """For each piece, whether no signal changes within it by more than its own rounding."""
        changes = np.abs(self.coefficients[:, 1:]).sum(axis=1) + self.errors
        return (changes <= _ROUNDING * np.abs(self.coefficients[:, 0])).all(axis=1)

    def extremes(self) -> tuple[Array, Array]:
        """Return each column's least and largest sampled value, and how far it can go beyond."""
        intervals = _EXTREME_INTERVALS if self.degree > 1 else 1
        basis = legendre.values(np.linspace(0, 1, intervals + 1), self.degree)
        parts = np.array_split(self.coefficients, 1 + self.errors.size * intervals // _CHUNK)
        samples = (basis @ part for part in parts if len(part))
        ends = np.array([[each.min(axis=(0, 1)), each.max(axis=(0, 1))] for each in samples])
        bends = np.abs(np.linalg.matrix_power(legendre.derivative(self.degree), 2))
        margins = bends.sum(axis=0) @ np.abs(self.coefficients) / (8 * intervals**2) + self.errors
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)]), margins.max(axis=0)

    @property
    def is_endless(self) -> bool:
        """Whether the pieces hold for all time."""
        return bool(self.breaks[-1] == _FOREVER)

    def from_zero(self) -> "Piecewise":
        """Return the signals with the time counted from their start."""
        return Piecewise(self.breaks - self.breaks[0], self.coefficients, self.errors)

    def trimmed(self, noise: float = 0.0) -> "Piecewise":
        """Return the signals without the degrees that are under a share `noise` on all pieces."""
        sizes = np.abs(self.coefficients).max(axis=0)
        degree = np.flatnonzero((sizes > noise * sizes.max(axis=0)).any(axis=1)).max(initial=0)
        return Piecewise(self.breaks, self.coefficients[:, : degree + 1], self.errors)

    def joined(self, pieces: Array) -> "Piecewise":
        """Return some of the pieces, one after the other from t = 0."""
        breaks = np.append(0, np.cumsum(self.breaks[pieces + 1] - self.breaks[pieces]))
        return Piecewise(breaks, self.coefficients[pieces], self.errors[pieces])

    def between(self, start: float, stop: float, cuts: Array | None = None) -> "Piecewise":
        """The part between two times, with further breaks at `cuts`."""
        first, last = np.searchsorted(self.breaks, [start, stop])
        inner = np.append(self.breaks[first:last], () if cuts is None else cuts)
        return self.on(np.union1d([start, stop], inner))

    def selected(self, columns: Array) -> "Piecewise":
        """Return some of the columns."""
        return Piecewise(self.breaks, self.coefficients[..., columns], self.errors[:, columns])

    def covers(self, end: float) -> bool:
        """Whether the pieces reach `end`."""
        return bool(end <= self.breaks[-1] * (1 + _END_SLACK))

    def locate(self, times: Array) -> Array:
        """The piece that holds each time."""
        return np.searchsorted(self.breaks[1:-1], times, side="right")

    def __call__(self, times: Array) -> Array:
        """Values by time and column."""
        if self.degree == 0:
            return self.coefficients[self.locate(times), 0]
        result = np.empty((len(times), self.columns))
        step = max(1, _CHUNK // self.coefficients[0].size)
        for first in range(0, len(times), step):
            chunk = times[first : first + step]
            piece = self.locate(chunk)
            left, right = self.breaks[piece], self.breaks[piece + 1]
            basis = legendre.values(np.clip((chunk - left) / (right - left), 0, 1), self.degree)
            result[first : first + step] = np.einsum("tk,tkc->tc", basis, self.coefficients[piece])
        return result

    def outline(self, end: float) -> Array:
        """Values of the first signal that show its range up to `end`, from t = 0."""
        times = np.union1d(np.linspace(0, end, _OUTLINE_TIMES), self.breaks.clip(0, end))
        return self(np.union1d(times, (times[1:] + times[:-1]) / 2))[:, 0]

    def minus(self, offset: Array | float) -> "Piecewise":
        """The signals less a constant."""
        if not np.any(offset):
            return self
        coefficients = self.coefficients.copy()
        coefficients[:, 0] -= offset
        return replace(self, coefficients=coefficients)

    def derivative(self, order: int = 1) -> "Piecewise":
        """Return a derivative in time, with the errors of its pieces."""
        return self._slope().derivative(order - 1) if order else self

    def _slope(self) -> "Piecewise":
        """The derivative inside the pieces. Its error is Markov's bound for the degree of a fit."""
        lengths = np.diff(self.breaks)[:, None]
        slopes = legendre.derivative(self.degree) @ self.coefficients / lengths[..., None]
        return Piecewise(self.breaks, slopes, 2 * FIT_DEGREE**2 * self.errors / lengths)

    def on(self, breaks: Array) -> "Piecewise":
        """Return the signals on pieces between `breaks`, each within one of the present pieces."""
        piece = self.locate(breaks[:-1])
        coefficients = self.coefficients[piece]
        left, right = self.breaks[piece], self.breaks[piece + 1]
        cut = (left != breaks[:-1]) | (right != breaks[1:])
        if self.degree and cut.any():
            start, stop = (
                (breaks[:-1] - left) / (right - left),
                (breaks[1:] - left) / (right - left),
            )
            coefficients[cut] = legendre.reexpand(
                coefficients[cut], start[cut], np.minimum(stop[cut], 1)
            )
        return Piecewise(breaks, coefficients, self.errors[piece])


@dataclass(frozen=True, eq=False)
class Stacked(Piecewise):
    """Groups of columns on common pieces.

    Attributes:
        parts: The groups, each on its own pieces.
    """

    parts: Sequence[Piecewise]


def stack(parts: Sequence[Piecewise], end: float, start: float = 0.0) -> Stacked:
    """Return all columns of `parts` on common pieces from `start` to `end`."""
    breaks = np.unique(np.concatenate([part.breaks for part in parts]))
    breaks = np.concatenate([[start], breaks[(breaks > start) & (breaks < end)], [end]])
    columns = sum(part.columns for part in parts)
    coefficients = np.zeros((len(breaks) - 1, max(part.degree for part in parts) + 1, columns))
    errors = np.empty((len(breaks) - 1, columns))
    first = 0
    for part in parts:
        refined = part.on(breaks)
        coefficients[:, : part.degree + 1, first : first + part.columns] = refined.coefficients
        errors[:, first : first + part.columns] = refined.errors
        first += part.columns
    return Stacked(breaks, coefficients, errors, parts)
