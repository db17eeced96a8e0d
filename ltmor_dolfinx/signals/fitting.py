"""Adaptive approximation of a black-box function of time by polynomial pieces."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..common.checks import EPS, Array
from . import legendre
from .piecewise import FIT_DEGREE, Piecewise

Sampler = Callable[[Array], Array]
"""Times to values by time and column. Later calls may return more columns than earlier ones."""

_NODE_COUNT = 25  # More than the degree needs: they test the fit.
_BETWEEN_NODES = 3.0  # Allowance for the error between the nodes.
_SPREAD = 2048  # So many pieces to refine at once are noise, if their errors are small.
_MAX_LEVELS = 128  # Halving reaches the rounding of the times in half as many.
_ROUNDING = 8 * EPS  # Of a value, or of a time.
_ABOVE_FLOOR = 4  # A fit magnifies the noise of its samples by a few times.
_SHORTEST_PIECE = 1e-18  # Of the run. Near t = 0 the floats would go on halving.
_SMOOTH_GAIN = 64  # Halving gains more than this where a signal is smooth.
_SMOOTH_HALF = 1e-3  # The error of the half without the jump or kink, over that of the other.
_FLOAT_BITS = 64  # Halvings that reach two neighbouring floats.


@dataclass(frozen=True)
class Effort:
    """The limits on the accuracy and on the work of a fit.

    Attributes:
        first_pieces: The number of equal pieces to start from.
        accuracy: The aim, relative to the function's variation.
        noise: A relative error to settle for when refinement spreads everywhere.
        max_pieces: Where to stop. What is left over is recorded in the errors.
        max_search: The most samples for a search of the whole run.
        floor: The absolute error of the samples so far.
        scatter: An absolute error to settle for on any piece, since no shorter one would have less.
    """

    first_pieces: int
    accuracy: float
    noise: float
    max_pieces: Callable[[], int]
    max_search: Callable[[], int]
    floor: Callable[[], float] = float
    scatter: float = 0.0

    @property
    def first_spacing(self) -> float:
        """The widest gap between the first samples, as a share of the run."""
        return np.pi / (2 * (_NODE_COUNT - 1) * self.first_pieces)


def golden_fractions(count: int) -> Array:
    """Fractions of a run, from 0: evenly scattered, and in step with no periodic signal."""
    return np.arange(count) * 0.618034 % 1


@cache
def _rule(shifted_pieces: int = 0) -> tuple[Array, Array, Array]:
    """Nodes, the polynomials at them, and the least-squares fit; for each piece, or one for all.

    Shifted, the inner nodes differ from piece to piece, so no periodic signal keeps step with them.
    """
    shifts = golden_fractions(shifted_pieces) - 0.5 if shifted_pieces else np.zeros(1)
    steps = np.arange(_NODE_COUNT) + shifts[:, None]
    steps[:, [0, -1]] = 0, _NODE_COUNT - 1
    nodes = (1 - np.cos(np.pi * steps / (_NODE_COUNT - 1))) / 2
    basis = legendre.values(nodes, FIT_DEGREE)
    orthogonal, triangle = np.linalg.qr(basis)
    return nodes, basis, np.linalg.solve(triangle, orthogonal.transpose(0, 2, 1))


def fit(
    sample: Sampler, breaks: Array, effort: Effort, is_first: bool
) -> tuple[Piecewise, float, bool]:
    """Refine `breaks` until every piece fits, then join the pieces that can be joined.

    Returns:
        The pieces; the misfit that counted as none; and whether the limits left room for all.
    """
    left, right = breaks[:-1], breaks[1:]
    parent_error = np.full(len(left), np.inf)
    done: list[tuple[Array, Array, Array]] = []
    variation, size, is_complete = 0.0, 0.0, True
    for level in range(_MAX_LEVELS):
        shifted = len(left) * (is_first and level == 0)
        nodes = _rule(shifted)[0]
        times = left[:, None] + (right - left)[:, None] * nodes
        times = np.minimum(times, np.nextafter(right, left)[:, None])
        values = sample(times.ravel()).reshape(*times.shape, -1)
        variation = max(variation, np.ptp(values, axis=(0, 1)).max())
        size = max(size, np.abs(values).max())
        threshold = effort.accuracy * variation + _ROUNDING * size + _ABOVE_FLOOR * effort.floor()
        coefficients, errors = _fit_nodes(values, shifted)
        error = errors.max(axis=1)

        # Rounding of the times moves a steep signal by more than any threshold.
        slope = np.median(np.abs(np.diff(values, axis=1)).max(axis=2) / np.diff(nodes), axis=1)
        accept = error <= threshold + _ROUNDING * right * slope / (right - left)
        accept |= (right - left < _SHORTEST_PIECE * breaks[-1]) | (error <= effort.scatter)
        if np.count_nonzero(~accept) > _SPREAD:
            accept |= error <= effort.noise * variation
        count = sum(len(part[0]) for part in done) + len(left) + np.sum(~accept)
        if not accept.all() and (count > effort.max_pieces() or level + 1 == _MAX_LEVELS):
            accept[:], is_complete = True, False
        done.append((left[accept], coefficients[accept], _BETWEEN_NODES * errors[accept]))
        if accept.all():
            break

        # Halving hardly helps at a jump or a kink, and the other half is then smooth.
        other_half = np.roll(error, len(error) // 2)
        is_stuck = error > parent_error / _SMOOTH_GAIN
        singular = (is_stuck & (other_half < _SMOOTH_HALF * error))[~accept]
        left, right, error = left[~accept], right[~accept], error[~accept]
        middle = (left + right) / 2
        if singular.any():
            middle[singular] = locate_edges(sample, left[singular], right[singular])
        middle = np.clip(middle, np.nextafter(left, right), np.nextafter(right, left))
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
        parent_error = np.tile(np.where(singular, np.inf, error), 2)

    starts = np.concatenate([part[0] for part in done])
    order = np.argsort(starts)
    columns = done[-1][1].shape[-1]
    coefficients, errors = (
        np.concatenate([widen(part[i], columns) for part in done])[order] for i in (1, 2)
    )
    pieces = Piecewise(np.append(starts[order], breaks[-1]), coefficients, errors)
    offsets = _offsets(pieces)
    joined = _join(pieces.minus(offsets), threshold).minus(-offsets)
    return _lower_degree(joined, threshold), threshold, is_complete


def _offsets(pieces: Piecewise) -> Array:
    """The level of each column, such as 300 K, whose rounding would keep short pieces apart.

    It is zero unless the means are within a factor of two, so that subtracting it is exact.
    """
    means = pieces.coefficients[:, 0]
    is_level = (np.abs(means - means[0]) <= np.abs(means[0]) / 2).all(axis=0)
    return np.where(is_level, means[0], 0.0)


def widen(array: Array, columns: int) -> Array:
    """Return an array padded with zeros to so many columns."""
    if array.shape[-1] >= columns:
        return array
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, columns - array.shape[-1])])


def _fit_nodes(values: Array, shifted_pieces: int = 0) -> tuple[Array, Array]:
    """Coefficients and misfits. A constant comes out exactly."""
    change = values - values[:, :1]
    _, basis, least_squares = _rule(shifted_pieces)
    coefficients = least_squares @ change
    errors = np.abs(basis @ coefficients - change).max(axis=1)
    coefficients[:, 0] += values[:, 0]
    return coefficients, errors


def locate_edges(sample: Sampler, left: Array, right: Array) -> Array:
    """Return the first float past the jump or kink in each interval, from second differences."""
    rows = np.arange(len(left))[:, None]
    times = np.linspace(left, np.nextafter(right, left), 3, axis=1)
    values = sample(times.ravel()).reshape(*times.shape, -1)
    for _ in range(_FLOAT_BITS):
        if (times[:, 2] <= np.nextafter(times[:, 0], np.inf)).all():
            break
        between = (times[:, 1:] + times[:, :-1]) / 2
        fresh = sample(between.ravel()).reshape(*between.shape, -1)
        weave = [0, 3, 1, 4, 2]
        times = np.concatenate([times, between], axis=1)[:, weave]
        values = np.concatenate([widen(values, fresh.shape[-1]), fresh], axis=1)[:, weave]
        bend = np.abs(values[:, :-2] - 2 * values[:, 1:-1] + values[:, 2:]).max(axis=2)
        window = bend.argmax(axis=1)[:, None] + np.arange(3)
        times, values = times[rows, window], values[rows, window]
    return times[:, 2]


def _join(pieces: Piecewise, threshold: float) -> Piecewise:
    """Replace pairs of neighbours by one piece, for as long as that stays within `threshold`."""
    parity = idle = 0
    while idle < 2 and len(pieces.breaks) > 2:
        breaks, coefficients, errors = pieces.breaks, pieces.coefficients, pieces.errors
        first = np.arange(parity, len(breaks) - 2, 2)
        length = breaks[first + 2] - breaks[first]
        times = breaks[first, None] + length[:, None] * _rule()[0]
        times = np.minimum(times, np.nextafter(breaks[first + 2], 0)[:, None])
        joined, _ = _fit_nodes(pieces(times.ravel()).reshape(*times.shape, pieces.columns))
        cut = (breaks[first + 1] - breaks[first]) / length
        halves = [(first, 0 * cut, cut), (first + 1, cut, 0 * cut + 1)]
        change = np.maximum(
            *(
                np.abs(legendre.reexpand(joined, start, stop) - coefficients[half]).sum(axis=1)
                for half, start, stop in halves
            )
        )
        good = change.max(axis=1) <= threshold
        if good.any():
            first, idle = first[good], 0
            coefficients[first] = joined[good]
            errors[first] = np.maximum(errors[first], errors[first + 1]) + change[good]
            pieces = Piecewise(
                *(np.delete(a, first + 1, 0) for a in (breaks, coefficients, errors))
            )
        else:
            parity, idle = 1 - parity, idle + 1
    return pieces


def _lower_degree(pieces: Piecewise, threshold: float) -> Piecewise:
    tails = np.cumsum(np.abs(pieces.coefficients[:, ::-1]), axis=1)[:, ::-1]
    kept = max(1, int(np.count_nonzero(tails.max(axis=(0, 2)) > threshold)))
    if kept > FIT_DEGREE:
        return pieces
    return Piecewise(pieces.breaks, pieces.coefficients[:, :kept], pieces.errors + tails[:, kept])
