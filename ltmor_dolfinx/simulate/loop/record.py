"""What a simulation has been given so far, compact and cheap to branch."""

from array import array
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...rom.inputs.channels import Channel
from ...signals.piecewise import Piecewise, stack
from ...signals.signal import Signal

_COPIED = 4096  # Numbers that a branch copies at most. All earlier ones are shared.


class Record:
    """The ends of the steps, and the numbers that were held over them.

    Attributes:
        times: The latest ends.
        changes: The latest rows: the start of a step, and each number from then on. One that was
            never given is NaN.
    """

    def __init__(self) -> None:
        self.times, self.changes = array("d"), array("d")
        self._earlier: Record | None = None

    def branch(self) -> "Record":
        """Return a record with the same past, which goes on by itself."""
        if len(self.times) + len(self.changes) > _COPIED:
            shared = Record()
            shared.times, shared.changes, shared._earlier = self.times, self.changes, self._earlier
            self.times, self.changes, self._earlier = array("d"), array("d"), shared
        other = Record()
        other.times, other.changes, other._earlier = self.times[:], self.changes[:], self._earlier
        return other

    def _parts(self) -> Iterator["Record"]:
        part: Record | None = self
        while part is not None:
            yield part
            part = part._earlier

    def arrays(self, count: int) -> tuple[Array, Array]:
        """Return all times from 0, and all rows of changes, each with `count` numbers."""
        parts = list(self._parts())[::-1]
        times = np.concatenate([[0.0], *(part.times for part in parts)])
        return times, np.concatenate([part.changes for part in parts]).reshape(-1, 1 + count)


def with_held(channel: Channel, starts: Array, held: Array, end: float, tol: float) -> Channel:
    """Return a channel that follows its own signal until a number is held, and then the numbers."""
    is_new = ~np.isnan(held) & np.append(True, held[1:] != held[:-1])
    if not is_new.any():
        return channel
    starts, held = starts[is_new], held[is_new]
    pieces = Piecewise(np.append(starts, end), held[:, None, None], np.zeros((len(held), 1)))
    caveat = None
    if starts[0] > 0:
        own = channel.signal.prepared(starts[0], tol)
        first, caveat = stack([own.approximation(starts[0], tol)], starts[0]).trimmed(), own.caveat
        later = np.pad(pieces.coefficients, [(0, 0), (0, first.degree), (0, 0)])
        pieces = Piecewise(
            np.append(first.breaks[:-1], pieces.breaks),
            np.vstack([first.coefficients, later]),
            np.vstack([first.errors, pieces.errors]),
        )
    return replace(channel, signal=Signal(channel.signal.label, None, pieces, caveat))
