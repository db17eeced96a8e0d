"""Where the data of an `update` need assembling, from the Constants that it sets."""

from functools import partial

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import Layout
from ...signals.events import approximate
from ...signals.fitting import Effort, golden_fractions
from ..system.ports import Updater
from .replay import Replay

_SURVEY_TIMES = 24  # Enough for the rough range of each Constant.
_SAME_RANGE = 10  # The fit has digits to spare for this ratio.
_MAX_CHANGE = 3.0  # Of an exponent, between two samples: what hides there is under 5 times theirs.
_FEWEST_PIECES = 4  # In a run, since fewer would hardly be faster.


class _NotConstants(Exception):
    """The update sets more than real Constants that all ranks agree on."""


def smooth_stretches(
    replay: Replay, updater: Updater, layout: Layout, t_end: float, effort: Effort
) -> tuple[Array, Array] | None:
    """Return stretches of a run on which the data are smooth, and how finely to sample each.

    The Constants are fitted and searched with `effort`, which takes no assembly. Each of their
    pieces is then sampled so finely that the form cannot make a pulse of them between two samples.

    Returns:
        The ends of the stretches, and for each the number of pieces of a fit that would have enough
        samples. None if that is no fewer than `effort` starts with.
    """
    seen: list[Array] = []

    def constants(times: Array) -> Array:
        rows = []
        for t in times.tolist():
            replay.run(t)
            rows.append(updater.constants())
        values = np.array([row for row in rows if row is not None])
        if layout.any(np.array(len(values) < len(times) or not values.size or values.imag.any())):
            raise _NotConstants
        if layout.any(layout.max(values.real) != values.real) or not np.isfinite(values).all():
            raise _NotConstants
        seen.extend([values.real.min(axis=0), values.real.max(axis=0)])
        return values.real

    def in_units(units: Array, times: Array) -> Array:
        return constants(times) / units

    def ranges() -> Array:
        """The range of each Constant so far; its size, or 1, if it has not moved."""
        spans = np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), np.abs(seen[0]))
        return np.where(spans > 0, spans, 1)

    try:
        constants(t_end * golden_fractions(_SURVEY_TIMES))
        for _ in range(2):  # Again if a Constant that seemed at rest has a pulse of another size.
            units = ranges()
            found = approximate(partial(in_units, units), t_end, effort)
            if np.abs(np.log(ranges() / units)).max() < np.log(_SAME_RANGE):
                break
        else:
            return None
    except _NotConstants:
        return None
    pieces = found.pieces
    if found.unsearched_width is not None or len(pieces.errors) >= effort.first_pieces:
        return None
    middles, spreads = pieces.coefficients[:, 0], np.abs(pieces.coefficients[:, 1:]).sum(axis=1)
    slopes = pieces.derivative()
    speeds, bends = (
        np.abs(each.coefficients).sum(axis=1) for each in (slopes, slopes.derivative())
    )
    spreads = spreads + pieces.errors
    rate_of_change = updater.rate_of_change(
        *((a * units).T for a in (middles - spreads, middles + spreads, speeds, bends))
    )

    ends = np.minimum(pieces.breaks, t_end)
    widest_gap = effort.first_spacing * effort.first_pieces  # Between samples, over their piece.
    density = np.maximum(rate_of_change * widest_gap / _MAX_CHANGE, _FEWEST_PIECES / t_end)
    counts = np.ceil(density[ends[:-1] < t_end] * np.diff(ends)[ends[:-1] < t_end])
    if layout.any(~(counts.sum() < effort.first_pieces)):
        return None
    return ends[: len(counts) + 1], counts.astype(int)
