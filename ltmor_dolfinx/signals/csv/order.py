"""Times that stand still, run backwards or pass a change of the clocks."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import Array
from ..clocks import JITTER, clock_changes
from .decoding import TableError
from .times import Times

_COARSE_CLOCK = 4  # If more than one time in so many repeats, that is the clock and not jumps.


def _are_even(seconds: Array) -> bool:
    """Whether ascending times are evenly spaced, but for a logger's jitter."""
    step = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
    line = seconds[0] + step * np.arange(len(seconds))
    return bool(step > 0 and np.abs(seconds - line).max() <= JITTER * step)


def _without_clock_changes(times: Times) -> tuple[Array, Array]:
    """The rows at which the clocks seem to change, and the times as if they had not."""
    if times.wall_clock is None:
        return np.zeros(0, int), times.seconds
    return clock_changes(times.seconds, times.wall_clock)


def have_step(times: Times, step: float) -> bool:
    """Whether times are at this step, as far as their digits tell. Numbers may be in any unit."""
    seconds = _without_clock_changes(times)[1]
    steps, rows = np.diff(seconds), np.arange(len(seconds))
    if times.is_numeric and len(steps):
        step = steps.mean()
    tick = JITTER * step if steps.all() else steps[steps > 0].min(initial=np.inf)
    return bool(np.abs(seconds - seconds[0] - step * rows).max() <= tick)


def check_order(times: Times, values: Sequence[Array], numbers: Sequence[int]) -> TableError | None:
    """Refuse times that make no table, and return any doubt about the others."""
    seconds, steps, cells = times.seconds, np.diff(times.seconds), times.cells
    changes, corrected = _without_clock_changes(times)
    if len(changes):
        i = int(changes[0])
        remedy = "Add the offset from UTC to each, or pass timestamps with their time zone to Table"
        if _are_even(corrected):
            remedy = f"Give step={np.median(np.diff(corrected)):.12g}"
        change = TableError(
            f"from {cells[i - 1]!r} to {cells[i]!r} is an hour off the usual step, as at a change "
            f"of the clocks. {remedy}.",
            i,
        )
        if steps.min() < 0:
            raise change
    if len(falls := np.flatnonzero(steps < 0)):
        i = int(falls[0]) + 1
        restart = f"for the rows from here on, give skip={numbers[i] - 1}"
        raise TableError(
            f"time runs backwards, from {cells[i - 1]!r} to {cells[i]!r}. Sort the rows, or name "
            f"the right column with time=; {restart}; only if the rows are in order and evenly "
            "spaced, give step=.",
            i,
        )
    if not steps.any():
        raise TableError(
            f"time stands still at {cells[0]!r}. Name the right column with time=, or the columns "
            "of the date and of the time of day.",
            1,
        )
    repeats = _repeats(seconds, cells, values)
    return change if len(changes) else repeats


def _repeats(seconds: Array, cells: Sequence[str], values: Sequence[Array]) -> TableError | None:
    """A repeated time is a jump, unless nearly all repeat and the values are no staircase."""
    distinct, first, counts = np.unique(seconds, return_index=True, return_counts=True)
    if counts.max() == 1:
        return None
    moves = np.any([(np.diff(v) != 0) & ~np.isnan(np.diff(v)) for v in values], axis=0)
    stands = np.diff(seconds) == 0
    # Rows that repeat their neighbour's values add nothing.
    jumps = np.add.reduceat(np.append(moves & stands, False), first, dtype=int)
    is_coarse = (
        np.count_nonzero(jumps) > max(1, len(distinct) / _COARSE_CLOCK) and (moves & ~stands).any()
    )
    if not is_coarse and jumps.max() < 2:
        return None
    i = int(first[jumps.argmax()]) + 1
    remedy = "Keep the first and the last of its rows, for a jump"
    if is_coarse:
        remedy = "If the rows are of several sensors, keep those of one"
        inner = counts[1:-1] if len(counts) > 2 else counts.max(keepdims=True)
        if _are_even(distinct) and np.ptp(inner) <= 1:
            step = (distinct[1] - distinct[0]) / inner.mean()
            remedy += f"; if the clock is coarser than the rows, give step={step:.12g}"
    if jumps.max() > 1:
        raise TableError(f"time stands still at {cells[i]!r} for over two rows. {remedy}.", i)
    return TableError(f"many times stand twice, and were each read as a jump. {remedy}.", i)


def without_idle_rows(seconds: Array) -> Array:
    """Return which rows to keep: those that are not between two others of the same time."""
    kept = np.ones(len(seconds), bool)
    kept[1:-1] = seconds[2:] != seconds[:-2]
    return kept
