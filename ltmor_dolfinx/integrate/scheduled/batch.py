"""Radau collocation on all steps of a span together, where one by one would be slow."""

from typing import NamedTuple

import numpy as np

from ...common.checks import TINY, Array
from ...signals import legendre
from ...signals.piecewise import Piecewise
from .radau import HIGHEST_DEGREE, quadrature, radau_rule
from .states import ScheduledStates
from .sweep import FrozenSteps, mixed

LONG_RECORD = 48
"""Pieces, from which a run takes its steps together."""

_FINEST = 1e-11  # Near rounding, single steps know better when to stop.
_SINGLE = 1e-6  # From this accuracy the corrections are in single precision.
_STALE = 2e-6  # Of a residual: below, its updates in single precision have lost touch with it.
_PEAK = 8.0  # The residual of one step over what is allowed, if all together keep to that.
_LOWEST_DEGREE, _DIGITS_FOR_TWO_NODES = 6, 1.2  # Then few pieces need a second step.
_MAX_SWEEPS, _PATIENCE, _LEAST_GAIN = 40, 3, 0.5  # So many sweeps must gain that much.
_MAX_PASSES, _MOST_STEPS, _MOST_NUMBERS = 6, 8, 2**24  # Steps for each piece; numbers in `y`.
_SWEEP_SHARE = 0.5  # Of the allowed residual, for what the sweeps leave.
_GRADING, _MOST_CUTS = 6.0, 8  # Of the steps after a kink or a jump.


class Target(NamedTuple):
    """What the steps of collocation must meet.

    Attributes:
        allowed: The root mean square of the residual that they may leave.
        least_share: A step may leave as much as one of this length.
        frozen: The operators for steps that are taken together; None if they are not.
    """

    allowed: float
    least_share: float
    frozen: FrozenSteps | None


def frozen_steps_for(
    system: ScheduledStates, lengths: Array, accuracy: float, is_coarse: bool
) -> FrozenSteps | None:
    """Return the operators for smooth pieces of these lengths, if they are best taken together."""
    if len(lengths) < LONG_RECORD or accuracy < _FINEST:
        return None
    degree = 2 * round(-np.log10(accuracy) / _DIGITS_FOR_TWO_NODES)
    rule = radau_rule(int(np.clip(degree, _LOWEST_DEGREE, HIGHEST_DEGREE)) - 2 * is_coarse)
    dtype = np.float32 if accuracy >= _SINGLE else np.float64
    return FrozenSteps(system, rule, len(lengths), float(np.median(lengths)), dtype)


class Steps(NamedTuple):
    """For each step: its piece, its start within that, and its length."""

    pieces: Array
    starts: Array
    lengths: Array

    def evaluated(self, data: Piecewise, points: Array) -> Array:
        """Return some signals at fractions of each step, by fraction, step and column."""
        offsets = self.starts[:, None] + self.lengths[:, None] * points
        fractions = offsets / np.diff(data.breaks)[self.pieces, None]
        values = legendre.values(fractions, data.degree) @ data.coefficients[self.pieces]
        return np.ascontiguousarray(values.swapaxes(0, 1))

    def refined(self, ratios: Array) -> tuple["Steps", Array]:
        """Return finer steps where a ratio is above 1, and the step that each was part of.

        They are graded at the start of a piece, and halves elsewhere.
        """
        is_first = self.starts == 0
        cuts = np.ceil(np.log(ratios.clip(1)) / np.log(_GRADING)).astype(int)
        counts = 1 + np.minimum(cuts, np.where(is_first, _MOST_CUTS, 1))
        owners = np.repeat(np.arange(len(counts)), counts)
        to_go = np.cumsum(counts)[owners] - 1 - np.arange(len(owners))
        factors = np.where(is_first, _GRADING, 2.0)[owners]
        ends = self.lengths[owners] * factors**-to_go
        starts = np.where(to_go == counts[owners] - 1, 0, ends / factors)
        return Steps(self.pieces[owners], self.starts[owners] + starts, ends - starts), owners


def steps_together(data: Piecewise, state: Array, target: Target) -> tuple[Steps, Array] | None:
    """Return steps and `y` by step, entry and degree; or None if single steps would serve better.

    Args:
        data: The signals `b` and then the deviations `d`.
        state: `y` at the start.
        target: What the steps must meet.
    """
    if (frozen := target.frozen) is None or not len(state):
        return None
    count, system, rule = len(data.errors), frozen.system, frozen.rule
    steps, points = (
        Steps(np.arange(count), np.zeros(count), np.diff(data.breaks)),
        np.append(0, rule.nodes),
    )
    guess = np.tile(state, (len(points), count, 1))
    for _ in range(_MAX_PASSES):
        allowed = target.allowed * np.sqrt(np.maximum(target.least_share / steps.lengths, 1))
        polynomials = _solved(frozen, data, steps, guess, _SWEEP_SHARE * allowed)
        if polynomials is None:
            return None
        ratios = _residuals(system, data, steps, polynomials) / allowed.clip(TINY)
        if _excess(ratios**2, steps.lengths) <= 1:
            return steps, np.ascontiguousarray(polynomials.transpose(1, 2, 0))
        before, (steps, owners) = steps, steps.refined(ratios)
        if len(owners) > min(_MOST_STEPS * count, _MOST_NUMBERS / guess[:, 0].size):
            return None
        offsets = (steps.starts - before.starts[owners])[:, None] + steps.lengths[:, None] * points
        basis = legendre.values(offsets / before.lengths[owners, None], len(rule.nodes))
        guess = (basis @ polynomials[:, owners].swapaxes(0, 1)).swapaxes(0, 1)
    return None


def _excess(squares: Array, lengths: Array) -> float:
    """How far the steps are above their allowances, given the square of each one's ratio."""
    return float(np.sqrt(max(squares @ lengths / lengths.sum(), squares.max() / _PEAK**2)))


def _forcing(system: ScheduledStates, given: Array, values: Array, part: slice) -> Array:
    """What the `values` of some entries of `[b; y]` give to `M y'`, by point, step and entry."""
    flat = values.reshape(-1, values.shape[2])
    result = flat @ system.forcing[:, part].T.astype(flat.dtype)
    for term, deviations in zip(system.terms, given.T[system.columns :], strict=True):
        more = flat @ term[:, part].T.astype(flat.dtype)
        more *= deviations.T.reshape(-1, 1).astype(flat.dtype)
        result += more
    return result.reshape(*values.shape[:2], -1)


def _residuals(system: ScheduledStates, data: Piecewise, steps: Steps, polynomials: Array) -> Array:
    """The root mean square of the residual on each step, given `y` by degree, step and entry."""
    _, roots, basis, slopes = rule = quadrature(data.degree, len(polynomials) - 1)
    given, columns = steps.evaluated(data, rule[0]), system.columns
    residual = _forcing(system, given, given[..., :columns], slice(columns))
    residual += _forcing(system, given, np.tensordot(basis.T, polynomials, 1), slice(columns, None))
    residual -= np.tensordot(slopes.T, polynomials @ system.mass.T / steps.lengths[:, None], 1)
    return np.sqrt(roots**2 @ np.einsum("psi,psi->ps", residual, residual))


def _solved(
    frozen: FrozenSteps, data: Piecewise, steps: Steps, guess: Array, goals: Array
) -> Array | None:
    """`y` by degree, step and entry, from a guess at the start and the nodes of each step.

    It is None if the groups are too many or the sweeps stall.
    """
    system, rule = frozen.system, frozen.rule
    given, columns, lengths = steps.evaluated(data, rule.nodes), system.columns, steps.lengths
    if (sweep := frozen.sweep(given[..., columns:], lengths)) is None:
        return None
    loads = _forcing(system, given, given[..., :columns], slice(columns))
    unit = max(goals.max(), np.sqrt(TINY))  # So that no square overflows.
    shares = (unit / goals.clip(np.sqrt(TINY))) ** 2 / len(rule.nodes)

    def effect(moves: Array, changes: Array) -> Array:
        result = _forcing(system, given, moves + changes, slice(columns, None))
        rates = mixed(rule.slopes.T, changes / lengths[:, None].astype(changes.dtype))
        result -= rates @ system.mass.T.astype(changes.dtype)
        return result

    def excess(residual: Array) -> float:
        return _excess(np.einsum("psi,psi->s", residual, residual) * shares, lengths)

    def starts() -> Array:
        return np.cumsum(np.vstack([guess[0, 0] / unit, changes[-1, :-1]]), axis=0)

    changes = np.ascontiguousarray(guess[1:] - guess[0]) / unit
    excesses, stale = [np.inf] * (1 + _PATIENCE), np.inf
    for _ in range(_MAX_SWEEPS):
        if 1 < excesses[-1] <= stale:
            residual: Array = (effect(starts(), changes) + loads / unit).astype(frozen.dtype)
            excesses[-1:] = [excess(residual)]
            stale = _STALE * excesses[-1]
        if excesses[-1] <= 1:
            polynomials = mixed(unit * rule.coefficients.T, changes)
            polynomials[0] += unit * starts()
            return polynomials
        if not excesses[-1] < _LEAST_GAIN * excesses[-1 - _PATIENCE]:
            break
        moves, more = sweep(residual.copy())
        changes += more
        residual += effect(moves, more)
        excesses.append(excess(residual))
    return None
