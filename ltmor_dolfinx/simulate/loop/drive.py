"""What drives a simulation: the numbers that it was given, and the signals of all else."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import EPS, AccuracyWarning, Array
from ...rom.contents import Contents
from ...rom.inputs.channels import Channel, first_columns
from ...rom.inputs.excitation import driving
from ...signals.piecewise import Piecewise, stack
from ...signals.signal import Signal

_NOISE = 64 * EPS  # What the rounding of a short part of a piece leaves in its high degrees.


class OwnSignal:
    """The model's own signal for an input or a parameter. A function is fitted further at need."""

    def __init__(self, channel: Channel, tol: float) -> None:
        self.channel, self._tol = channel, tol

    def pieces(self, end: float) -> Piecewise:
        """Return polynomial pieces of the signal that reach `end`."""
        signal = self.channel.signal
        if signal.pieces is None or not signal.pieces.covers(end):
            with suppress(Exception):  # It need not reach so far. A real fault comes up again.
                signal = signal.prepared(2 * end, self._tol)
            signal = signal.prepared(end, self._tol)
            if signal.caveat:
                warnings.warn(signal.caveat, AccuracyWarning, stacklevel=1)
            self.channel = replace(self.channel, signal=signal)
        assert signal.pieces is not None
        return signal.pieces

    @property
    def constant(self) -> float | None:
        """The value of the signal if it is a plain number, and else None."""
        pieces = self.channel.signal.pieces
        is_plain = pieces is not None and pieces.coefficients.size == 1 and pieces.is_endless
        return pieces.coefficients.item() if pieces and is_plain else None

    def plateau(self, start: float, end: float) -> tuple[float, float]:
        """Return the value at `start`, and until when it stays. The signal must reach `end`."""
        pieces = self.pieces(end)
        piece = pieces.locate(np.array([start]))
        own = pieces.joined(piece)
        return own.coefficients[0, 0, 0], pieces.breaks[piece[0] + 1] if own.is_constant[
            0
        ] else start

    def during(self, start: float, end: float) -> Channel:
        """Return the channel between two times, with its time counted from `start`."""
        pieces = self.pieces(end).between(start, end).from_zero()
        return replace(self.channel, signal=Signal(self.channel.signal.label, None, pieces))


@dataclass(frozen=True, eq=False)
class Columns:
    """Groups of the columns `b`, each on its own pieces."""

    parts: Sequence[Piecewise]

    @cached_property
    def slopes(self) -> list[Piecewise]:
        """The derivative of each group of columns."""
        return [part.derivative() for part in self.parts]

    @cached_property
    def reach(self) -> float:
        """The time up to which all groups have pieces."""
        return min(float(part.breaks[-1]) for part in self.parts)

    def during(self, start: float, ends: Array) -> Piecewise:
        """Return all columns from `start` on common pieces, with a break at each of `ends`."""
        parts = [part.between(start, ends[-1]) for part in self.parts]
        return stack(parts, ends[-1], start).between(start, ends[-1], ends).trimmed(_NOISE)


class Drive:
    """The columns `b`, when some inputs are held and the others follow their own signals.

    Args:
        contents: The model.
        signals: One for each of its channels.
        held: The names of the inputs that are held.

    Attributes:
        on_held: From 1 and those numbers to `b`, without what the signals that vary add.
    """

    def __init__(self, contents: Contents, signals: Sequence[OwnSignal], held: list[str]) -> None:
        self._system, self._widths = contents.system, [c.columns for c in contents.channels]
        self._varying: dict[int, OwnSignal] = {}
        self._columns: Columns | None = None
        on_held = np.zeros((sum(self._widths), 1 + len(held)))
        firsts = first_columns(contents.channels)
        for number, (channel, signal) in enumerate(zip(contents.channels, signals, strict=True)):
            on_held[firsts[number] : firsts[number + 1], 0] = -channel.offset
            if channel.name in held:
                on_held[firsts[number], 1 + held.index(channel.name)] = 1
            elif signal.constant is not None:
                on_held[firsts[number], 0] += signal.constant
            else:
                self._varying[number] = signal
        slopes = self._system.sloped_columns.sum()
        self.on_held, self.has_signals = np.pad(on_held, [(0, slopes), (0, 0)]), bool(self._varying)

    def columns(self, end: float) -> Columns:
        """Return what the signals that vary add to `b`, at least up to `end`."""
        if self._columns is None or self._columns.reach < end:
            parts = [
                self._varying[i].pieces(end)
                if i in self._varying
                else Piecewise.constant(np.zeros(n))
                for i, n in enumerate(self._widths)
            ]
            self._columns = Columns(driving(parts, self._system.sloped_columns))
        return self._columns
