"""Exact integration of oscillating modes, with bounds that hold at every time."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...common.checks import TINY, Array
from ...signals import legendre
from ...signals.piecewise import FIT_DEGREE, Piecewise, Stacked, stack
from ..excitation import even_times, survey_times
from ..integrators.batches import Batch
from ..integrators.exact import ExactHistory
from ..integrators.rows import Rows
from .history import Extents, Kind, WaveHistory, real_product
from .panels import Panels

_POWERS = {"peak": math.inf, "variation": 1.0, "square": 2.0}
_LEAST_SAMPLES, _SAMPLES_PER_MODE = 256, 2  # Even ones: then they span the whole trajectory.
_SAMPLED_PIECES = 256  # Their middles show a short event, around which a fit has its pieces.
_SLACK = 0.02  # Of a guess at a norm: what each of three shortcuts may add to it.
_CHUNK = 2**17  # Numbers at a time, for the cache.
_MOST_WORK = 1e10  # Radians times rows times modes: some seconds. Faster modes count as envelopes.
_LEAST_WORK = 200  # For a radian, however few the rows and the modes.
_MOST_STAIRCASES = 128  # Each is one more signal to integrate.
_HUGE = 1e120  # Its square is still far from overflow.
_DECAYED = 30  # Time constants, after which an oscillation needs no more points.


class ExactWaveHistory(WaveHistory, ExactHistory):
    """On each piece a mode is a polynomial plus a transient, which is sampled if it matters."""

    def _batches(self) -> Iterator[Batch]:
        return iter(self._kept or self._propagate())

    @cached_property
    def _even_times(self) -> Array:
        count = max(_LEAST_SAMPLES, _SAMPLES_PER_MODE * len(self._rates))
        return even_times(self.end, count)

    @cached_property
    def samples(self) -> Array:
        """First at even times; then after some breaks, and in the middles of some pieces."""
        signal, breaks = self._signal, self._signal.breaks
        middles = (breaks[1:] + breaks[:-1])[:: 1 + self.length // _SAMPLED_PIECES] / 2
        graded = survey_times(signal, float(np.abs(self._rates).max(initial=0)), 0)
        times = np.concatenate([self._even_times, graded, middles])
        pieces, states = signal.locate(times), np.zeros((len(self._rates), len(times)), complex)
        for batch in self._batches():
            places = np.searchsorted(batch.pieces, pieces).clip(0, len(batch.pieces) - 1)
            if len(own := np.flatnonzero(batch.pieces[places] == pieces)) and len(states):
                offsets = times[own] - breaks[pieces[own]]
                states[:, own] = self._states(batch, places[own], offsets / batch.length)
        return np.vstack([signal(times).T, states])

    def _states(self, batch: Batch, places: Array, points: Array) -> Array:
        response, (used, places) = self._response(batch.length), np.unique(places, False, True)
        data = self._data(batch.selected(used))
        amplitudes = np.einsum("md,mdp->mp", response.transient, data)
        states = amplitudes[:, places] * response.decay(points)
        basis, coefficients = legendre.values(points, response.order).T, response.polynomial @ data
        for piece in range(len(used)):
            states[:, places == piece] += coefficients[..., piece] @ basis[:, places == piece]
        return states

    @cached_property
    def _derivatives(self) -> list[Piecewise]:
        slope = self._signal.derivative()
        return [self._signal, slope, slope.derivative()]

    @property
    def slopes(self) -> Array:
        """`s'` at even times."""
        times, rates = self._even_times, self._rates[:, None]
        signals, states = np.vsplit(self.samples[:, : len(times)], [self._signal.columns])
        return np.vstack([self._derivatives[1](times).T, self._gains @ signals - rates * states])

    @cached_property
    def breaks(self) -> Array:
        """At the start of each piece; beyond the slopes, only while they are few."""
        signals, degree = self._derivatives[:2], self._signal.degree
        with np.errstate(all="ignore"):  # On a very short piece, high derivatives overflow.
            while len(signals) <= degree and degree * self._signal.columns <= _MOST_STAIRCASES:
                signals.append(signals[-1].derivative())
            breaks = np.array([signal.jumps.T for signal in signals])
        return breaks if np.abs(breaks).max() < _HUGE else breaks[:2]

    def with_staircases(self, jumps: Array, rates: Array, gains: Array) -> "ExactWaveHistory":
        """See `WaveHistory.with_staircases`."""
        sums = np.cumsum(jumps.T, axis=0)
        signal = stack(
            [self._signal, Piecewise(self._signal.breaks, sums[:, None], 0 * sums)], self.end
        )
        is_same = len(rates) == len(self._rates)  # Or they are the first of these.
        history = ExactWaveHistory(rates, gains, signal, self._responses if is_same else None)
        history._even_times = self._even_times
        return history

    @property
    def jumps(self) -> Array:
        """At t = 0, and at each break."""
        return self._signal.jumps.T

    @cached_property
    def errors(self) -> tuple[Extents, Array]:
        """An error counts as a polynomial of the degree of a fit, which turns only so often."""
        signal = self._signal
        parts = signal.parts if isinstance(signal, Stacked) else [signal]
        sums = np.concatenate([p.errors[p.breaks[:-1] < self.end].sum(axis=0) for p in parts])
        extents = Extents(signal.peak_errors, 2 * (FIT_DEGREE + 1) * sums, self.signal_errors)
        return extents, self._lengths.lengths @ signal.errors

    def _extents(self, level: int) -> Extents:
        jumps = np.abs(self._derivatives[level].jumps).sum(axis=0)
        of_modes = level * np.abs(self._gains) @ np.abs(self.jumps).sum(axis=1)
        peaks, squares, variations = np.zeros((3, len(jumps) + len(of_modes)))
        for batch in self._batches():
            response, data = self._response(batch.length), self._data(batch)
            amplitudes = np.abs(np.einsum("md,mdp->mp", response.transient, data))
            derivative, data = legendre.derivative(response.order) / batch.length, np.abs(data)
            for order in (level, level + 1):
                steps = np.linalg.matrix_power(derivative, order)
                terms = batch.signal.shape[1]
                signals = np.abs(steps[:terms, :terms] @ batch.signal).sum(axis=1)
                polynomials = np.abs(steps @ response.polynomial).sum(axis=1)
                smooth = np.einsum("md,mdp->mp", polynomials, data)
                transients = amplitudes * np.abs(self._rates[:, None]) ** order

                def means(power: float, parts: tuple[Array, ...] = (smooth, transients)) -> Array:
                    return parts[0] + parts[1] * _means(response.exponents, power)[:, None]  # noqa: B023

                if order > level:
                    variations += batch.length * np.vstack([signals, means(1)]).sum(axis=1)
                else:
                    peaks = np.maximum(peaks, np.vstack([signals, means(math.inf)]).max(axis=1))
                    squares += batch.length * (np.vstack([signals, means(2)]) ** 2).sum(axis=1)
        return Extents(peaks, variations + np.append(jumps, of_modes), np.sqrt(squares))

    def _rows(self, operator: Array, level: int, kind: Kind) -> tuple[Rows, float]:
        """The function whose norm in time is wanted, and what its jumps add to that."""
        columns = self._signal.columns
        modes = slice(operator.shape[1] - columns)
        rows = Rows(
            (operator[:, :columns].real,),
            operator[:, columns:],
            self._rates[modes],
            self._gains[modes],
        ).derivative(level)
        if kind != "variation":
            return rows, 0.0
        pairs = zip(rows.on_signals, self._derivatives, strict=False)
        jumps = sum(on_signal @ signal.jumps.T for on_signal, signal in pairs)
        return rows.derivative(), float(np.linalg.norm(jumps, axis=0).sum())

    def _guess(self, rows: Rows, power: float) -> float:
        """The mean norm of that function, from its samples."""
        times, first = self._even_times, self._signal.columns
        states = self.samples[first : first + len(rows.rates), : len(times)]
        values = real_product(rows.on_modes, states)
        for on_signal, signal in zip(rows.on_signals, self._derivatives, strict=False):
            values += on_signal @ signal(times).T
        return float(_mean(np.linalg.norm(values, axis=0), power))

    def estimate(self, operator: Array, level: int, kind: Kind) -> float:
        """From the even samples."""
        (rows, jumps), power = self._rows(operator, level, kind), _POWERS[kind]
        return jumps + self._guess(rows, power) * self.end ** (1 / power)

    def measure(self, operator: Array, level: int, kind: Kind, slack: float) -> float:
        """See `WaveHistory.measure`."""
        (rows, jumps), power = self._rows(operator, level, kind), _POWERS[kind]
        slack = max(slack, _SLACK * jumps) / self.end ** (1 / power)
        slack = max(slack / 3, _SLACK * self._guess(rows, power), TINY)
        norms = [
            batch.length ** (1 / power) * self._norms(batch, rows, power, slack)
            for batch in self._batches()
        ]
        return jumps + float(np.linalg.norm(np.concatenate(norms), power))

    def _norms(self, batch: Batch, rows: Rows, power: float, slack: float) -> Array:
        """Bounds on the mean norm over each piece."""
        modes, response = slice(len(rows.rates)), self._response(batch.length)
        data, exponents = self._data(batch, modes), response.exponents[modes]
        weights = np.linalg.norm(rows.on_modes, axis=0)
        amplitudes = np.einsum("md,mdp->mp", response.transient[modes], data)
        sizes = weights[:, None] * np.abs(amplitudes)

        # Transients that are too small to matter, or too fast to sample, count by their envelopes.
        means, typical = _means(exponents, power), _mean(sizes, power)
        order = np.argsort(means * typical)
        sampled = np.zeros(len(order), bool)
        sampled[order] = np.cumsum((means * typical)[order]) > slack
        radians = np.abs(exponents.imag) / np.maximum(exponents.real / _DECAYED, 1)
        work = max(rows.on_modes.size, _LEAST_WORK) * radians * self.end / batch.length
        sampled &= work < _MOST_WORK
        envelopes = (means * ~sampled) @ sizes

        # So do the highest degrees of the polynomials.
        signals, polynomial = _polynomials(rows, batch), response.polynomial[modes]
        terms = np.tensordot(
            weights[:, None, None] * np.abs(polynomial), np.abs(data), ([0, 2], [0, 1])
        )
        terms[: signals.shape[1]] += np.linalg.norm(signals, axis=0)
        tails = np.vstack([np.cumsum(terms[::-1], axis=0)[-2::-1], 0 * terms[:1]])
        degree = int(np.argmax(_mean(tails, power) <= slack))
        polynomial, signals = polynomial[:, : degree + 1], signals[:, : degree + 1]

        errors = slack / (np.count_nonzero(sampled) * typical[sampled])
        panels = Panels.resolving(exponents[sampled], errors, degree)
        width, height = 2 * panels.degree + 1, max(*rows.on_modes.shape, 1)
        count = max(_CHUNK // (width * height), 1)
        step, norms = max(count // len(panels), 1), np.zeros((2, len(batch.pieces)))
        for first in range(0, len(panels), count):
            part = panels.part(first, count)
            basis, remainders = (
                legendre.values(part.points, degree),
                part.remainders(exponents[sampled]),
            )
            decay = response.decay(part.points, np.flatnonzero(sampled))
            for pieces in (slice(p, p + step) for p in range(0, len(batch.pieces), step)):
                smooth = _by_row(rows.on_modes, polynomial @ data[..., pieces])
                smooth[:, : signals.shape[1]] += signals[..., pieces]
                values = basis @ smooth
                if sampled.any():
                    transients = decay[..., None] * amplitudes[sampled, None, pieces]
                    values += _by_row(rows.on_modes[:, sampled], transients)
                squares = np.einsum("rkp,rkp->pk", values, values)
                norms[1, pieces] = part.norms(squares, sizes[sampled, pieces].T @ remainders, power)
            norms[0] = np.linalg.norm(norms, power, axis=0)
        return norms[0] + envelopes + tails[degree]


def _polynomials(rows: Rows, batch: Batch) -> Array:
    """The part of `rows` that the signals give directly, by row, degree and piece."""
    signal, derivative = batch.signal, legendre.derivative(batch.signal.shape[1] - 1) / batch.length
    total = np.tensordot(rows.on_signals[0], signal, 1)
    for on_signal in rows.on_signals[1:]:
        signal = derivative @ signal
        total += np.tensordot(on_signal, signal, 1)
    return total


def _by_row(operator: Array, by_mode: Array) -> Array:
    modes, *shape = by_mode.shape
    flat = by_mode.reshape(modes, math.prod(shape))
    return real_product(operator, flat).reshape(len(operator), *shape)


def _mean(values: Array, power: float) -> Array:
    """Over the last axis, of the power; then its root."""
    return np.linalg.norm(values, power, axis=-1) / values.shape[-1] ** (1 / power)


def _means(exponents: Array, power: float) -> Array:
    """Bounds on the norms of `exp(-x tau)` in `L^power` of (0, 1)."""
    growth = np.exp(np.maximum(-exponents.real, 0))
    return (
        growth
        if power == math.inf
        else growth / np.maximum(power * exponents.real, 1) ** (1 / power)
    )
