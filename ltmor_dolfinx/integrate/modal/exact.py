"""Exact integration of modes under piecewise polynomial signals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import compress, outer_square
from ...rom.inputs.excitation import Excitation
from ...rom.terms import Rows
from ...signals.piecewise import Piecewise
from ..protocols import Moments
from .batches import Batch, Lengths, Mixtures
from .recurrence import recur
from .response import Tables, response_tables
from .states import ModalStates

_CHUNK = 2**22  # Numbers held at a time.
_LEAST_PIECES = 64  # At a time, or the overhead of NumPy would dominate.
_MANY_BINS, _LONGER = 16, 3  # With so many, each gets little of a chunk, and so chunks are longer.
_MANY_MODES = 100  # From so many, a loop over the pieces outruns a banded solve for each mode.
_FEWEST_TIMES, _MOST_TIMES = 256, 4096  # At a time: for that overhead, and for the cache.
_COPIES = 4  # Arrays of the size of a chunk that a reading holds.


class ExactTrajectory:
    """A `Trajectory` of modes that solve `z' + rates * z = gains @ b` exactly, from zero.

    Args:
        rates: The rates of the modes.
        gains: By mode and column of the signals.
        signal: The signals `b`.
        responses: Tables for these rates, if other trajectories share them.
        kicks: Ascending pieces; and by mode and piece, what is added to the modes at their starts.
        with_moments: Whether the moments will be asked for, so that one pass should find them too.
    """

    def __init__(
        self,
        rates: Array,
        gains: Array,
        signal: Piecewise,
        responses: Tables | None = None,
        kicks: tuple[Array, Array] | None = None,
        with_moments: bool = True,
    ) -> None:
        self.rates, self.gains, self.signal, self._kicks = rates, gains, signal, kicks
        self.responses, self._with_moments = responses or response_tables(rates), with_moments
        self.response = self.responses(signal.degree)
        self._lengths = Lengths(signal)
        self.length = len(signal.errors)
        arrays = (signal.degree + 2) / (1 if len(self._lengths.even) < _MANY_BINS else _LONGER)
        self._step = max(_LEAST_PIECES, int(_CHUNK / (len(rates) + signal.columns) / arrays))
        self.is_short = self.length <= self._step  # Then it is integrated once, and kept.
        self._kept = list(self._propagate()) if self.is_short else None
        self._sums: list[Array] | None = None
        self._at_times: tuple[Array, list[Batch]] | None = None

    def _propagate(self) -> Iterator[Batch]:
        state = np.zeros(len(self.rates), np.result_type(self.rates, self.gains))
        work = np.empty((2, min(self._step, self.length) + 1, len(state)), state.dtype)
        for first in range(0, self.length, self._step):
            groups = list(self._lengths.groups(first, min(first + self._step, self.length)))
            is_even = len(groups) == 1 and self._lengths.even[groups[0][0]]
            if self._kicks is not None:
                state = state + self._kicks[1][:, self._kicks[0] == first].sum(axis=1)
            batches, state = (
                self._even(groups, state) if is_even else self._uneven(groups, state, work)
            )
            yield from batches
        self._last_state = state

    def _kick(self, increments: Array, first: int) -> None:
        """Add the kicks between the pieces from `first` on to their increments."""
        if self._kicks is not None:
            pieces, kicks = self._kicks
            within = (pieces > first) & (pieces < first + increments.shape[1])
            increments[:, pieces[within] - first - 1] += kicks[:, within]

    def states(self, breaks: Array) -> Array:
        """The modes at some breaks of the signal, which are given by their numbers."""
        result = np.empty((len(self.rates), len(breaks)), np.result_type(self.rates, self.gains))
        for batch in self.batches():
            places = np.searchsorted(batch.pieces, breaks).clip(0, len(batch.pieces) - 1)
            own = batch.pieces[places] == breaks
            result[:, own] = batch.starts[:, places[own]]
        result[:, breaks == self.length] = self._last_state[:, None]
        return result

    def _even(self, groups: list[tuple[int, Array]], state: Array) -> tuple[list[Batch], Array]:
        """The batch of pieces of one length and the state after it, by a single product."""
        ((index, pieces),) = groups
        length = self._lengths.longest[index]
        signal, ends = self._lengths.continued(index, pieces, length)
        at_end, flat = self.response(length).at(ends)[0].T, signal.reshape(-1, len(pieces))
        kernel = (length * self.gains)[:, :, None] * at_end[:, None, :-1]
        increments = kernel.reshape(len(state), len(flat)) @ flat
        self._kick(increments, pieces[0])
        states = recur(at_end[:, -1:], increments, state)
        return [Batch(index, length, pieces, signal, states[:, :-1])], states[:, -1]

    def _uneven(
        self, groups: list[tuple[int, Array]], state: Array, work: Array
    ) -> tuple[list[Batch], Array]:
        """The batches of pieces of several lengths, and the state after them."""
        first, count = min(p[0] for _, p in groups), sum(len(p) for _, p in groups)
        factors, states = work[:, : count + 1]
        states[0], signals = state, []
        for index, pieces in groups:
            length = self._lengths.longest[index]
            signal, ends = self._lengths.continued(index, pieces, length)
            at_end = self.response(length).at(ends)
            forcing = (signal.T.reshape(-1, len(signal)) @ (length * self.gains).T).reshape(
                len(pieces), signal.shape[1], len(state)
            )
            states[pieces - first + 1] = np.einsum("...km,...km->...m", at_end[:, :-1], forcing)
            factors[pieces - first] = at_end[:, -1]
            signals.append(signal)
        self._kick(states[1:].T, first)
        if len(state) < _MANY_MODES:
            states = recur(factors[:-1].T, states[1:].T, state).T
        else:
            for factor, start, end in zip(factors, states, states[1:], strict=False):
                factor *= start
                end += factor
        return [
            Batch(index, self._lengths.longest[index], pieces, signal, states[pieces - first].T)
            for (index, pieces), signal in zip(groups, signals, strict=True)
        ], states[-1].copy()

    def batches(self) -> Iterator[Batch]:
        """Yield all pieces, with the modes at their starts."""
        return iter(self._kept or self._propagate())

    def _batches(self) -> Iterator[Batch]:
        """All pieces. The first pass over a long record also takes the moments, if they are due."""
        is_due = self._with_moments and self._kept is None and self._sums is None
        return self._summing(self.batches()) if is_due else self.batches()

    def _summing(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Pass the batches on, and add up their moments. After the last, `_sums` holds those."""
        mixtures, lengths = Mixtures(accurate=False), self._lengths
        outer = inner = np.zeros(())

        def add(mixed: list[Batch]) -> None:
            nonlocal outer, inner
            for batch in mixed:
                integral = self._integral(batch)
                outer = outer + integral
                if not lengths.even[batch.bin]:
                    integral = self._integral(batch.shortened(lengths.shortest[batch.bin]))
                inner = outer if lengths.even.all() else inner + integral

        for batch in batches:
            add(mixtures.add(batch))
            yield batch
        add(mixtures.emptied())
        self._sums = [outer, inner]

    def _expand(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Polynomial samples, transient amplitudes and unit tails of a batch."""
        columns, terms, count = batch.signal.shape
        response, data = self.response(batch.length), batch.data(self.gains)
        smooth, tails = response.orthogonal
        samples = np.zeros((columns + len(data), response.order + 1, count), data.dtype)
        norms = np.sqrt(response.length / (2 * np.arange(terms) + 1))
        samples[:columns, :terms] = batch.signal * norms[:, None]
        np.matmul(smooth, data, out=samples[columns:])
        amplitudes = np.einsum("mk,mkp->mp", response.transient, data)
        return samples.reshape(len(samples), -1), amplitudes, tails

    def _integral(self, batch: Batch) -> Array:
        samples, amplitudes, tails = self._expand(batch)
        total, modes = outer_square(samples), slice(self.signal.columns, None)
        if amplitudes.any():
            total[modes, modes] += outer_square(amplitudes) * outer_square(tails)
        return total

    def moments(self) -> Moments:
        """Return the integrals, with each piece as the longest and the shortest of its bin."""
        if self._sums is None:
            for _ in self._summing(self.batches()):
                pass
        assert self._sums is not None
        return Moments(self._sums[0], self._sums[1])

    def _mixed(self) -> Iterator[Batch]:
        mixtures = Mixtures(accurate=True)
        for batch in self._batches():
            yield from mixtures.add(batch)
        yield from mixtures.emptied()

    def samples(self) -> Iterator[Array]:
        """Yield blocks `S` whose products `S S^H` add up to the integral of `s s^H`."""
        scales = np.sqrt(np.abs(self.moments().upper.diagonal()))[self.signal.columns :]
        for batch in self._mixed():
            samples, amplitudes, tails = self._expand(batch)
            yield samples
            tails = compress(tails)
            sizes = np.linalg.norm(tails, axis=1) / np.where(scales, scales, 1)
            for amplitude in compress(amplitudes).T:
                if (np.abs(amplitude) * sizes).max(initial=0) > EPS:
                    yield np.pad(amplitude[:, None] * tails, [(self.signal.columns, 0), (0, 0)])

    def _holding(self, is_used: Array) -> Iterator[Batch]:
        """Batches with the marked pieces. A few of a long record are kept for the next reading."""
        if self._kept is not None or is_used.sum() > max(
            self._step, _CHUNK / (len(self.rates) + 1)
        ):
            return self._batches()
        if self._at_times is None or (is_used & ~self._at_times[0]).any():
            parts: dict[int, list[tuple[Array, Array, Array]]] = {}
            for batch in self._batches():
                if (used := is_used[batch.pieces]).any():
                    part = batch.pieces[used], batch.signal[..., used], batch.starts[:, used]
                    parts.setdefault(batch.bin, []).append(part)
            joined = {
                index: [np.concatenate(arrays, -1) for arrays in zip(*group, strict=True)]
                for index, group in parts.items()
            }
            batches = [Batch(i, self._lengths.longest[i], *arrays) for i, arrays in joined.items()]
            self._at_times = is_used, batches
        return iter(self._at_times[1])

    def _firsts(self, times: Array) -> Array:
        """For each piece, the index of the first of `times` in it; and then their number."""
        return np.append(np.searchsorted(times, self.signal.breaks[:-1]), len(times))

    def expect(self, times: Array) -> None:
        """Keep the pieces that hold `times`, if they are few."""
        self._holding(np.diff(self._firsts(times)) > 0)

    def read(self, times: Array, rows: Rows) -> Array:
        """Return the real part of the rows on the modes, by time and row, at times from 0."""
        (on_modes,) = rows.on_state
        values = self.read_modes(times, slice(rows.first, rows.first + on_modes.shape[1]), on_modes)
        values[0] = 0
        return values

    def read_modes(self, times: Array, modes: slice, readout: Array) -> Array:
        """Return the real part of `readout @ z[modes]`, by time and row."""
        result = np.empty((len(times), len(readout)))
        firsts = self._firsts(times)
        for batch in self._holding(np.diff(firsts) > 0):
            response = self.response(batch.length)
            counts = firsts[batch.pieces + 1] - firsts[batch.pieces]
            used = np.flatnonzero(counts)
            owners = np.repeat(np.arange(len(used)), counts[used])
            rows = (firsts[batch.pieces] - np.cumsum(counts) + counts)[used][owners]
            rows += np.arange(len(owners))
            polynomials = (response.order + 1) * len(readout) * len(used) / max(len(rows), 1)
            width = max(readout.shape[1], _COPIES * polynomials)
            step = int(np.clip(_CHUNK // _COPIES // width, _FEWEST_TIMES, _MOST_TIMES))
            for first in range(0, len(rows), step):
                chunk, owner = rows[first : first + step], owners[first : first + step]
                pieces: Any = used[owner[0] : owner[-1] + 1]
                owner = owner - owner[0]
                offsets = times[chunk] - self.signal.breaks[batch.pieces[pieces]][owner]
                if pieces[-1] - pieces[0] == len(pieces) - 1:
                    pieces = slice(pieces[0], pieces[-1] + 1)
                part = replace(
                    batch, signal=batch.signal[..., pieces], starts=batch.starts[:, pieces]
                )
                result[chunk] = response.read(
                    modes, part.data(self.gains, modes), readout, owner, offsets
                )
        return result


@dataclass(frozen=True)
class ExactIntegrator:
    """An `Integrator` that solves each mode in closed form on each piece of the signals.

    Attributes:
        with_moments: Whether the estimator will ask for the moments of a trajectory.
    """

    with_moments: bool = True
    theta = None
    states = ModalStates

    def __call__(self, states: ModalStates, excitation: Excitation) -> ExactTrajectory:
        """Return the trajectory of the modes."""
        return ExactTrajectory(
            states.rates, states.gains, excitation.signal, states.responses, None, self.with_moments
        )
