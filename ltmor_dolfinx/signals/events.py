"""Fitting a function so that no pulse is lost: neither one that was sampled, nor its like."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import EPS, Array
from .fitting import Effort, Sampler, fit, locate_edges, widen
from .piecewise import Piecewise

_MAX_ROUNDS = 10  # Of fitting and searching. Each finds events that the last one missed.
_SEARCH_CHUNK = 2**16  # Numbers at a time, for the memory.
_SEARCH_STEP = 0.9  # Of the width of an event: every such event then holds a sample.
_FINER = 16  # With this part of its limit, the search goes finer still: by up to its square.
_INSTANT = 256 * EPS  # Of the run. An event this short is the rounding of two switching times.
_FINER_ENOUGH = 0.99  # Of the last spacing: a search that is no finer would find the same.
_VALUE_ROUNDING = 100 * EPS  # Of a signal's peak, between two calls of its function.
_JITTER = 1e3 * EPS  # Of a time, with room for the slope of a polynomial at the end of its piece.
_MISFIT = 10  # Times the errors of a piece, which are estimates.
_FEWER = 8  # Times fewer pieces, with errors of the same size, show that those are noise.
_MOST_NOISE = 0.1  # Of the peak. Larger errors may be a signal that is too fast for the pieces.
_LEAST_EVENT = 1e3  # Times the errors of the fit: a lower bump may be the fit's own.


@dataclass(frozen=True, eq=False)
class Approximation:
    """The pieces of a function of time, and what kept them from being exact.

    Attributes:
        unsearched_width: The width of its events, if the search for more had to be given up.
        limit: The most pieces that were allowed, if the fit stopped there and not at noise.
    """

    pieces: Piecewise
    unsearched_width: float | None = None
    limit: int | None = None

    def obstacle(self, what: str) -> str | None:
        """A clause on why `what` has large errors, if the limit on the pieces is the cause."""
        if self.limit is None:
            return None
        return (
            f"{what} needs more than the limit of {self.limit:,} polynomial pieces (a shorter run "
            "needs fewer, and a Table has no limit)"
        )

    def caveat(self, what: str) -> str | None:
        """The text of a warning, if one is due."""
        if self.unsearched_width is None:
            return None
        return (
            f"{what} has events as short as {self.unsearched_width:.2g}, too short or too many to "
            "search the whole run for. Some may be missed, and the bounds do not know. Give the "
            "input a Table as its signal."
        )


def approximate(
    sample: Sampler,
    end: float,
    effort: Effort,
    known: tuple[Array, Array] | None = None,
    breaks: Array | None = None,
) -> Approximation:
    """Fit, then refit until the pieces agree with every sample, and with a search for more events.

    Args:
        sample: The function.
        end: The last time.
        effort: The accuracy and the limits.
        known: Times before `end`, and values, that must be met too.
        breaks: First pieces that are known to hide no event, which spares the search.
    """
    taken = [known] if known is not None and len(known[0]) else []

    def recorded(times: Array) -> Array:
        values = sample(times)
        taken.append((times, values))
        return values

    spacing, unsearched = 0.0, None
    if breaks is None:
        breaks, spacing = np.linspace(0, end, effort.first_pieces + 1), effort.first_spacing * end
    for round_ in range(_MAX_ROUNDS):
        pieces, threshold, is_complete = fit(recorded, breaks, effort, is_first=round_ == 0)
        if not is_complete and (coarse := _through_noise(sample, pieces, breaks, effort)):
            is_noise = coarse.peak_errors.max() <= _MOST_NOISE * np.abs(coarse.coefficients).max()
            is_noise |= not np.array_equal(sample(coarse.breaks), sample(coarse.breaks))
            limit = None if is_noise else effort.max_pieces()
            return Approximation(_admit(coarse, taken), limit=limit)
        brackets = _missed(pieces, threshold, taken)
        width = _narrowest_event(pieces, threshold, spacing)
        # Where widths vary, narrower events than any seen so far are likely.
        wanted = min(
            _SEARCH_STEP * width, max(width / _FINER**2, _FINER * end / effort.max_search())
        )
        if is_complete and wanted < _FINER_ENOUGH * spacing:
            if end / wanted > effort.max_search():
                unsearched = width
            else:
                spacing, found = wanted, _search(sample, pieces, threshold, wanted)
                taken += found[1]
                brackets = np.hstack([brackets, found[0]])
        if not brackets.size:
            break
        if not is_complete or brackets.shape[1] > effort.max_pieces() or round_ + 1 == _MAX_ROUNDS:
            pieces = _admit(pieces, taken)
            unsearched = unsearched or float(np.median(brackets[3] - brackets[0]))
            break
        breaks = _cut(sample, np.union1d(breaks, pieces.breaks), brackets)
    pieces = _with_end(pieces, sample(np.array([end])), threshold)
    return Approximation(pieces, unsearched, None if is_complete else effort.max_pieces())


def _through_noise(
    sample: Sampler, fine: Piecewise, breaks: Array, effort: Effort
) -> Piecewise | None:
    """Far fewer pieces than `fine`, if they fit as well: then what is left is noise.

    Each piece costs every solve some time, above all in a parameter's signal.
    """
    scatter, most = float(np.median(fine.errors.max(axis=1))), len(fine.errors) // _FEWER
    effort = replace(effort, scatter=scatter, max_pieces=lambda: most)
    coarse, _, is_complete = fit(sample, breaks, effort, is_first=True)
    return coarse if is_complete else None


def agrees(pieces: Piecewise, times: Array, values: Array) -> bool:
    """Whether the pieces hold these samples."""
    return not _misfits(pieces, _VALUE_ROUNDING * pieces.peaks.max(), times, values).any()


def _misfits(pieces: Piecewise, threshold: float, times: Array, values: Array) -> Array:
    """Which samples are further from the pieces than their errors and rounding explain."""
    columns = max(pieces.columns, values.shape[1])
    gaps = np.abs(widen(pieces(times), columns) - widen(values, columns)).max(axis=1)
    lengths, sizes = np.diff(pieces.breaks), np.abs(pieces.coefficients[:, 1:]).sum(axis=1)
    # Rounding of the times moves a steep signal.
    jitter = _JITTER * pieces.breaks[1:] * sizes.max(axis=1) / lengths
    allowed = _MISFIT * (pieces.errors.max(axis=1) + threshold) + jitter
    return gaps > allowed[pieces.locate(times)]


def _brackets(times: Array, is_missed: Array) -> Array:
    """For each run of missed samples: the time before it, its first, its last, and that after."""
    changes = np.flatnonzero(np.diff(is_missed, prepend=False, append=False))
    first, after = changes[::2], changes[1::2]
    return times[np.clip([first - 1, first, after - 1, after], 0, len(times) - 1)]


def _missed(pieces: Piecewise, threshold: float, taken: list[tuple[Array, Array]]) -> Array:
    is_missed = np.concatenate([_misfits(pieces, threshold, *samples) for samples in taken])
    if not is_missed.any():
        return np.zeros((4, 0))
    times = np.concatenate([times for times, _ in taken])
    order = np.argsort(times, kind="stable")
    return _brackets(times[order], is_missed[order])


def _search(
    sample: Sampler, pieces: Piecewise, threshold: float, spacing: float
) -> tuple[Array, list[tuple[Array, Array]]]:
    """Sample the whole run at a spacing. Gives the brackets, and the samples that were missed."""
    times = np.arange(spacing / 2, pieces.breaks[-1], spacing)
    flags, missed = [], []
    for chunk in np.array_split(times, 1 + len(times) * pieces.columns // _SEARCH_CHUNK):
        values = sample(chunk)
        flags.append(_misfits(pieces, threshold, chunk, values))
        if flags[-1].any():
            missed.append((chunk[flags[-1]], values[flags[-1]]))
    times = np.concatenate([[0], times, pieces.breaks[-1:]])
    return _brackets(times, np.concatenate([[False], *flags, [False]])), missed


def _cut(sample: Sampler, breaks: Array, brackets: Array) -> Array:
    """The pieces with breaks at both edges of each missed event, and at a sample in it."""
    left, right = np.concatenate(brackets[[0, 2]]), np.concatenate(brackets[[1, 3]])
    wide = left < right
    cuts = brackets[1]
    if wide.any():
        edges = locate_edges(sample, left[wide], np.nextafter(right[wide], np.inf))
        cuts = np.append(cuts, edges)
    return np.union1d(breaks, cuts[cuts < breaks[-1]])


def _narrowest_event(pieces: Piecewise, threshold: float, spacing: float) -> float:
    """The shortest time in which the signal leaves a level and turns back to it."""
    breaks, coefficients = pieces.breaks, pieces.coefficients
    lengths, instant = np.diff(breaks), _INSTANT * breaks[-1]
    lasting = np.flatnonzero(lengths > instant)
    starts, lengths, coefficients = breaks[lasting], lengths[lasting], coefficients[lasting]
    first = (-1.0) ** np.arange(pieces.degree + 1) @ coefficients
    last, mean = coefficients.sum(axis=1), coefficients[:, 0]
    least = _LEAST_EVENT * (threshold + np.median(pieces.errors.max(axis=1)))

    # Between two jumps, of which the second goes against the first.
    jumps = first[1:] - last[:-1]
    where = np.flatnonzero(np.abs(jumps).max(axis=1, initial=0) > least)
    turns = np.einsum("ij,ij->i", jumps[where[1:]], jumps[where[:-1]]) < 0
    width = np.diff(starts[1:][where])[turns].min(initial=np.inf)

    # Over a run of short pieces, in which the signal travels further than from end to end.
    path = np.stack([first, mean, last], axis=1).reshape(-1, pieces.columns)
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    travel, elapsed = np.append(0, np.cumsum(steps)), np.append(0, np.cumsum(lengths))
    changes = np.flatnonzero(np.diff(lengths < 2 * spacing, prepend=False, append=False))
    begin, after = changes[::2], changes[1::2]
    begin, after = (a[(begin > 0) & (after < len(lengths))] for a in (begin, after))
    detour = travel[3 * after] - travel[3 * begin - 1]
    direct = np.linalg.norm(path[3 * after] - path[3 * begin - 1], axis=1)
    spans = (elapsed[after] - elapsed[begin])[detour > 2 * direct + least]
    return float(min(width, spans.min(initial=np.inf)))


def _admit(pieces: Piecewise, taken: list[tuple[Array, Array]]) -> Piecewise:
    """The pieces with their errors raised so that every sample lies within them."""
    errors = pieces.errors.copy()
    for times, values in taken:
        gaps = np.abs(pieces(times) - widen(values, pieces.columns)[:, : pieces.columns])
        np.maximum.at(errors, pieces.locate(times), gaps)
    return replace(pieces, errors=errors)


def _with_end(pieces: Piecewise, value: Array, threshold: float) -> Piecewise:
    """The pieces with one more for the value at the very end, if the signal switches there."""
    end = pieces.breaks[-1:]
    if not _misfits(pieces, threshold, end, value).any():
        return pieces
    columns = max(pieces.columns, value.shape[1])
    coefficients = np.zeros((1, pieces.degree + 1, columns))
    coefficients[0, 0, : value.shape[1]] = value
    return Piecewise(
        np.append(pieces.breaks, np.nextafter(end, np.inf)),
        np.vstack([widen(pieces.coefficients, columns), coefficients]),
        np.vstack([widen(pieces.errors, columns), np.zeros(columns)]),
    )
