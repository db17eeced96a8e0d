"""Exact integration of modes under piecewise polynomial signals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...common.checks import EPS, TIME_ROUNDING, Array
from ...common.dense import compress, outer_square
from ...signals import legendre
from ...signals.piecewise import Piecewise
from .history import History, gram_root, recur
from .response import Response

_CHUNK = 2**22  # Numbers held at a time.
_BINS_PER_OCTAVE = 8  # A piece is continued by at most 9%, which loosens a norm by half that.
_BIN_OFFSET = 0.37  # Keeps round lengths, such as powers of two, away from the edges of bins.
_EVEN = 0.01  # Of a piece: even where that is the rounding of the times, they differ no more.
_LEAST_PIECES = 64  # At a time, or the overhead of NumPy would dominate.
_FEWEST_TIMES, _MOST_TIMES = 256, 4096  # At a time: for that overhead, and for the cache.
_COPIES = 4  # Arrays of the size of a chunk that a reading holds.
_CACHED_MODES = 2**14  # Tables of modes over all lengths, for the memory.
_MAX_EXPONENT = 700  # exp overflows beyond.


@dataclass(frozen=True, eq=False)
class _Batch:
    """Pieces of nearly one length, each continued to the length of `response`."""

    response: Response
    pieces: Array
    signal: Array  # By column, degree and piece.
    starts: Array  # By mode and piece.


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
        """Each bin with those of its pieces that lie in a range."""
        bins = self.bin[first:last]
        for index in np.flatnonzero(np.bincount(bins)):
            yield int(index), first + np.flatnonzero(bins == index)

    def continued(self, index: int, pieces: Array, length: float) -> tuple[Array, Array]:
        """The signal on `length` from the start of each piece, and where in it the piece ends."""
        coefficients = self.signal.coefficients[pieces]
        if self.even[index]:
            return coefficients.transpose(2, 1, 0), np.ones(1)
        ends = self.lengths[pieces] / length
        return legendre.reexpand(coefficients, 0 * ends, 1 / ends).transpose(2, 1, 0), ends


class ExactHistory(History):
    """Modes that solve `z' + rates * z = gains @ b` with no step error."""

    def __init__(
        self,
        rates: Array,
        gains: Array,
        signal: Piecewise,
        responses: dict[tuple[float, int], Response] | None = None,
    ) -> None:
        self._rates, self._gains, self._signal = rates, gains, signal
        self._responses = {} if responses is None else responses
        self._lengths = Lengths(signal)
        self.end, self.length = float(signal.breaks[-1]), len(signal.errors)
        self.signal_errors = np.sqrt(self._lengths.lengths @ signal.errors**2)
        self.peak_errors, self.peaks = signal.peak_errors, signal.peaks
        self._step = max(
            _LEAST_PIECES, _CHUNK // (len(rates) + signal.columns) // (signal.degree + 2)
        )
        self._kept = list(self._propagate()) if len(signal.errors) <= self._step else None

    def growth(self, shift: float) -> float:
        """Gronwall's constant."""
        return float(np.exp(min(shift * self.end, _MAX_EXPONENT)))

    def _response(self, length: float) -> Response:
        key = (length, self._signal.degree)
        if key not in self._responses:
            if len(self._responses) * len(self._rates) > _CACHED_MODES:
                self._responses.clear()
            self._responses[key] = Response(self._rates, *key)
        return self._responses[key]

    def _forcing(self, signal: Array, length: float, modes: slice = slice(None)) -> Array:
        return np.tensordot(length * self._gains[modes], signal, 1)

    def _data(self, batch: _Batch, modes: slice = slice(None)) -> Array:
        forcing = self._forcing(batch.signal, batch.response.length, modes)
        return np.concatenate([forcing, batch.starts[modes, None]], axis=1)

    def _propagate(self) -> Iterator[_Batch]:
        lengths = self._lengths
        state = np.zeros(len(self._rates), np.result_type(self._rates, self._gains))
        for first in range(0, len(lengths.bin), self._step):
            last = min(first + self._step, len(lengths.bin))
            parts, factors, increments = [], [], []
            for index, pieces in lengths.groups(first, last):
                response = self._response(lengths.longest[index])
                signal, ends = lengths.continued(index, pieces, response.length)
                at_end = response.at(ends)
                if len(ends) == 1:  # One product does it all.
                    kernel = (response.length * self._gains)[:, :, None] * at_end[:, None, :-1, 0]
                    flat = signal.reshape(-1, len(pieces))
                    increments.append(kernel.reshape(len(state), len(flat)) @ flat)
                else:
                    forcing = self._forcing(signal, response.length)
                    increments.append(np.einsum("mkp,mkp->mp", at_end[:, :-1], forcing))
                factors.append(at_end[:, -1])
                where = slice(None) if len(pieces) == last - first else pieces - first
                parts.append((response, pieces, signal, where))
            if len(parts) == 1:
                states = recur(factors[0], increments[0], state)
            else:
                merged = np.empty((2, len(state), last - first), state.dtype)
                for (*_, where), factor, increment in zip(parts, factors, increments, strict=True):
                    merged[0][:, where], merged[1][:, where] = factor, increment
                states = recur(merged[0], merged[1], state)
            state = states[:, -1]
            for response, pieces, signal, where in parts:
                yield _Batch(response, pieces, signal, states[:, :-1][:, where])

    def _batches(self) -> Iterator[_Batch]:
        return self._propagate() if self._kept is None else iter(self._kept)

    def _shortened(self) -> Iterator[_Batch]:
        for batch in self._batches():
            index = self._lengths.bin[batch.pieces[0]]
            response = self._response(self._lengths.shortest[index])
            signal, _ = self._lengths.continued(index, batch.pieces, response.length)
            yield _Batch(response, batch.pieces, signal, batch.starts)

    def _expand(self, batch: _Batch, accurate: bool) -> tuple[Array, Array, Array]:
        """Polynomial samples, transient amplitudes and unit tails of a batch."""
        columns, terms, count = batch.signal.shape
        if count > len(batch.starts) + columns * terms:
            # The integrals are quadratic in the data, so a few mixtures of pieces stand for all.
            flat, starts = batch.signal.reshape(-1, count), batch.starts
            if accurate:
                rows = compress(np.vstack([flat, starts]))
            else:  # By blocks, since to stack them would take as long as the products.
                across = starts @ flat.T
                gram = [[outer_square(flat), across.conj().T], [across, outer_square(starts)]]
                rows = gram_root(np.block(gram))
            count = rows.shape[1]
            signal = rows[: columns * terms].reshape(columns, terms, count)
            batch = _Batch(batch.response, batch.pieces, signal, rows[columns * terms :])
        response, data = batch.response, self._data(batch)
        smooth, tails = response.orthogonal
        samples = np.zeros((columns + len(data), response.order + 1, count), data.dtype)
        norms = np.sqrt(response.length / (2 * np.arange(terms) + 1))
        samples[:columns, :terms] = batch.signal * norms[:, None]
        np.matmul(smooth, data, out=samples[columns:])
        amplitudes = np.einsum("mk,mkp->mp", response.transient, data)
        return samples.reshape(len(samples), -1), amplitudes, tails

    def _sum(self, batches: Iterator[_Batch]) -> Array:
        columns = self._signal.columns
        total: Array = np.zeros(())
        for batch in batches:
            samples, amplitudes, tails = self._expand(batch, accurate=False)
            total = total + outer_square(samples)
            total[columns:, columns:] += outer_square(amplitudes) * outer_square(tails)
        return total

    def _covariance(self) -> Array:
        return self._sum(self._batches())

    @cached_property
    def inner_covariance(self) -> Array:
        """The covariance with each piece cut to the shortest of its bin."""
        return self.covariance if self._lengths.even.all() else self._sum(self._shortened())

    def _samples(self) -> Iterator[Array]:
        for batch in self._batches():
            samples, amplitudes, tails = self._expand(batch, accurate=True)
            yield samples
            tails = compress(tails)
            sizes = (
                np.linalg.norm(tails, axis=1)
                / np.where(self.sizes, self.sizes, 1)[self._signal.columns :]
            )
            for amplitude in compress(amplitudes).T:
                if (np.abs(amplitude) * sizes).max(initial=0) > EPS:
                    yield np.pad(amplitude[:, None] * tails, [(self._signal.columns, 0), (0, 0)])

    def read(self, times: Array, modes: slice, readout: Array) -> Array:
        """The real part of `readout @ z[modes]`, by time and row."""
        result = np.empty((len(times), len(readout)))
        firsts = np.searchsorted(times, self._signal.breaks)
        firsts[-1] = len(times)
        for batch in self._batches():
            counts = firsts[batch.pieces + 1] - firsts[batch.pieces]
            used = np.flatnonzero(counts)
            owners = np.repeat(np.arange(len(used)), counts[used])
            rows = (firsts[batch.pieces] - np.cumsum(counts) + counts)[used][owners]
            rows += np.arange(len(owners))
            polynomials = (batch.response.order + 1) * len(readout) * len(used) / max(len(rows), 1)
            width = max(readout.shape[1], _COPIES * polynomials)
            step = int(np.clip(_CHUNK // _COPIES // width, _FEWEST_TIMES, _MOST_TIMES))
            for first in range(0, len(rows), step):
                chunk, owner = rows[first : first + step], owners[first : first + step]
                pieces: Any = used[owner[0] : owner[-1] + 1]
                owner = owner - owner[0]
                offsets = times[chunk] - self._signal.breaks[batch.pieces[pieces]][owner]
                if pieces[-1] - pieces[0] == len(pieces) - 1:
                    pieces = slice(pieces[0], pieces[-1] + 1)
                part = _Batch(
                    batch.response, batch.pieces, batch.signal[..., pieces], batch.starts[:, pieces]
                )
                result[chunk] = batch.response.read(
                    modes, self._data(part, modes), readout, owner, offsets
                )
        return result
