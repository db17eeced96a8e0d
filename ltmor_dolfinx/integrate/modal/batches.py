"""Pieces of nearly one length, which share their tables and can be summed together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.checks import TIME_ROUNDING, Array
from ...common.dense import compress, gram_root, outer_square
from ...signals import legendre
from ...signals.piecewise import Piecewise

_BINS_PER_OCTAVE = 8  # A piece is continued by at most 9%, which loosens a norm by half that.
_BIN_OFFSET = 0.37  # Keeps round lengths, such as powers of two, away from the edges of bins.
_EVEN = 0.01  # Of a piece: even where that is the rounding of the times, they differ no more.
_WIDTH = 4  # Pieces between two QRs, over their height: the old factor then costs little.
_HELD = 2**25  # Numbers in all mixtures, for the memory.


@dataclass(frozen=True, eq=False)
class Batch:
    """Pieces of one bin, each continued to one length."""

    bin: int
    length: float
    pieces: Array
    signal: Array  # By column, degree and piece.
    starts: Array  # By mode and piece.

    def selected(self, places: Array) -> "Batch":
        """Return a batch of the pieces at some `places` in this one."""
        parts = self.pieces[places], self.signal[..., places], self.starts[:, places]
        return Batch(self.bin, self.length, *parts)

    def data(self, gains: Array, modes: slice = slice(None)) -> Array:
        """Return the data that a `Response` takes, by mode, datum and piece."""
        forcing = np.tensordot(self.length * gains[modes], self.signal, 1)
        return np.concatenate([forcing, self.starts[modes, None]], axis=1)

    def shortened(self, length: float) -> "Batch":
        """Return the batch with each piece cut to `length`."""
        terms, stop = self.signal.shape[1], np.array([length / self.length])
        cut = legendre.reexpand(np.eye(terms)[None], 0 * stop, stop)[0]
        return Batch(self.bin, length, self.pieces, cut @ self.signal, self.starts)


class Lengths:
    """The pieces of a signal sorted into bins of nearly equal length, which share their tables."""

    def __init__(self, signal: Piecewise) -> None:
        self.signal = signal
        self.lengths = lengths = np.diff(signal.breaks)
        if np.ptp(lengths) <= min(TIME_ROUNDING * signal.breaks[-1], _EVEN * lengths[0]):
            self.bin, self.even = np.zeros(len(lengths), int), np.ones(1, bool)
            self.longest = self.shortest = np.array([np.ptp(signal.breaks) / len(lengths)])
            return
        bins = np.floor(_BINS_PER_OCTAVE * np.log2(lengths) + _BIN_OFFSET)
        keys, self.bin = np.unique(bins, return_inverse=True)
        self.longest, self.shortest = np.zeros(len(keys)), np.full(len(keys), np.inf)
        np.maximum.at(self.longest, self.bin, lengths)
        np.minimum.at(self.shortest, self.bin, lengths)
        # Lengths that differ by the rounding of the times are equal.
        self.even = self.longest - self.shortest <= TIME_ROUNDING * signal.breaks[-1]
        mean = np.bincount(self.bin, lengths) / np.bincount(self.bin)
        self.longest[self.even] = self.shortest[self.even] = mean[self.even]

    def groups(self, first: int, last: int) -> Iterator[tuple[int, Array]]:
        """Yield each bin with the numbers of its pieces from `first` up to `last`."""
        bins = self.bin[first:last]
        order, counts = first + np.argsort(bins, kind="stable"), np.bincount(bins)
        ends = np.cumsum(counts)
        for index in np.flatnonzero(counts).tolist():
            yield index, order[ends[index] - counts[index] : ends[index]]

    def continued(self, index: int, pieces: Array, length: float) -> tuple[Array, Array]:
        """The signal on `length` from the start of each piece, and where in it the piece ends."""
        coefficients = self.signal.coefficients[pieces]
        if self.even[index]:
            return coefficients.transpose(2, 1, 0), np.ones(1)
        ends = self.lengths[pieces] / length
        return legendre.reexpand(coefficients, 0 * ends, 1 / ends).transpose(2, 1, 0), ends


class _Mixture:
    """The integrals are quadratic in the data, so a few mixtures of pieces stand for all."""

    def __init__(self, first: Batch, accurate: bool) -> None:
        self._bin, self._length, self._shape = first.bin, first.length, first.signal.shape[:2]
        self._accurate = accurate
        self._waiting: list[tuple[Array, Array]] = []
        self._gram: Array | None = None
        self._split = first.signal.shape[0] * first.signal.shape[1]
        self._height, self._count = self._split + len(first.starts), 0

    @property
    def size(self) -> int:
        return self._height * (self._count + self._height * (self._gram is not None))

    def add(self, batch: Batch) -> None:
        self._waiting.append((batch.signal.reshape(self._split, -1), batch.starts))
        self._count += len(batch.pieces)
        if self._count > self._height * (_WIDTH if self._accurate else 1):
            self._mix()

    def _joined(self) -> tuple[Array, Array]:
        if len(self._waiting) == 1:
            return self._waiting[0]
        signals, starts = zip(*self._waiting, strict=True)
        return np.hstack(signals), np.hstack(starts)

    def _mix(self) -> None:
        flat, starts = self._joined()
        if self._accurate:
            rows = compress(np.vstack([flat, starts]))
            self._waiting, self._count = [(rows[: self._split], rows[self._split :])], rows.shape[1]
            return
        if self._gram is None:
            self._gram = np.zeros((self._height, self._height), starts.dtype)
        # By blocks, since to stack them would take as long as the products. The root reads no more.
        self._gram[: self._split, : self._split] += outer_square(flat)
        self._gram[self._split :, : self._split] += starts @ flat.T
        self._gram[self._split :, self._split :] += outer_square(starts)
        self._waiting, self._count = [], 0

    def batch(self) -> Batch:
        if self._count > (self._height if self._gram is None else 0):
            self._mix()
        if self._gram is None:
            flat, starts = self._joined()
        else:
            flat, starts = np.vsplit(gram_root(self._gram), [self._split])
        signal = flat.reshape(*self._shape, starts.shape[1])
        return Batch(self._bin, self._length, np.zeros(0, int), signal, starts)


class Mixtures:
    """Takes in batches, and gives few and narrow ones with the same integrals.

    Args:
        accurate: Whether those must hold to rounding in their square roots too.
    """

    def __init__(self, accurate: bool) -> None:
        self._accurate, self._bins = accurate, dict[int, _Mixture]()
        self._size = 0

    def add(self, batch: Batch) -> list[Batch]:
        """Take in a batch. Return the mixtures of all those held, if the memory asks for that."""
        if batch.bin not in self._bins:
            self._bins[batch.bin] = _Mixture(batch, self._accurate)
        mixture = self._bins[batch.bin]
        self._size -= mixture.size
        mixture.add(batch)
        self._size += mixture.size
        return self.emptied() if self._size > _HELD else []

    def emptied(self) -> list[Batch]:
        """Return one batch for each bin that is held, and hold nothing any more."""
        mixtures, self._bins, self._size = self._bins.values(), {}, 0
        return [mixture.batch() for mixture in mixtures]
