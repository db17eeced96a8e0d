"""A schedule as intervals of time at a few levels, each a small box of weights."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import TINY, Array
from ...rom.parameters.setting import Setting

_MOST_LEVELS = 16  # Each costs a diagonalisation.
_MOST_INTERVALS = 10_000  # Each costs a few products of matrices.
_CELLS = 64  # On a smooth piece, so that a signal crosses few levels in one.
_MOST_CELLS = 2**16


@dataclass(frozen=True, eq=False)
class Staircase:
    """The weights during each interval lie in the box of its level.

    Attributes:
        boxes: By level: the least and the largest weight of each term.
        levels: The level of each interval.
        times: The ends of the cells, of which an interval has one or more.
        firsts: The first cell of each interval, and then the number of cells.
        theta: The implicit weight, if the cells are the steps of a scheme.
    """

    boxes: Array
    levels: Array
    times: Array
    firsts: Array
    theta: float | None

    @classmethod
    def of(cls, schedule: Setting, steps: tuple[Array, float] | None = None) -> "Staircase":
        """Return the staircase of a schedule. `steps` are the times and the theta of a scheme."""
        if steps is None:
            pieces = schedule.weight_pieces
            smooth = np.flatnonzero(~pieces.is_constant)
            count = min(_CELLS, 1 + _MOST_CELLS // max(len(smooth), 1))
            cuts = np.linspace(pieces.breaks[smooth], pieces.breaks[smooth + 1], count + 1)
            pieces = pieces.between(0, schedule.end, cuts[1:-1].ravel())
            times, means = pieces.breaks, pieces.coefficients[:, 0]
            margins = np.abs(pieces.coefficients[:, 1:]).sum(axis=1) + pieces.errors
        else:
            times, (means, margins) = steps[0], schedule.over_steps(*steps)
        extremes = schedule.extremes[:, schedule.terms]
        owners = _levels(means, extremes)
        boxes = np.tile(schedule.extremes, (owners.max() + 1, 1, 1))
        for level, box in enumerate(boxes):
            own = owners == level
            ends = [(means - margins)[own].min(axis=0), (means + margins)[own].max(axis=0)]
            box[:, schedule.terms] = np.clip(ends, *extremes)
        firsts = np.concatenate([[0], np.flatnonzero(np.diff(owners)) + 1, [len(owners)]])
        return cls(boxes, owners[firsts[:-1]], times, firsts, steps and steps[1])


def _levels(means: Array, extremes: Array) -> Array:
    """The level of each cell: its own value if there are few values, or else one of even bins."""
    changes = np.append(True, np.diff(means, axis=0).any(axis=1))
    fractions = (means[changes] - extremes[0]) / np.ptp(extremes, axis=0).clip(TINY)
    keys, bins = fractions, _MOST_LEVELS
    while True:  # One bin is always cheap.
        owners = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        if owners.max() < _MOST_LEVELS and np.count_nonzero(np.diff(owners)) < _MOST_INTERVALS:
            return owners[np.cumsum(changes) - 1]
        keys, bins = np.floor(bins * fractions).clip(0, bins - 1), bins // 2
