"""Bounds on exactly integrated oscillations that hold at every time."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ....common.checks import TINY, Array
from ....common.dense import column_norms, real_part_of_product
from ....integrate.modal.batches import Batch
from ....integrate.modal.exact import ExactTrajectory
from ....integrate.modal.rows import ModalRows
from ....rom.inputs.excitation import even_times, survey_times
from ....signals import legendre
from ....signals.piecewise import FIT_DEGREE, Piecewise, Stacked, stack
from .extents import Extents, Kind, Peaks
from .sampling import Pieces, decay_norms, mean_norm

_POWERS = {"peak": math.inf, "variation": 1.0, "square": 2.0}
_LEAST_SAMPLES, _SAMPLES_PER_MODE = 256, 2  # Even ones: then they span the whole trajectory.
_SAMPLED_PIECES = 256  # Their middles show a short event, around which a fit has its pieces.
_SLACK = 0.02  # Of a guess at a norm: what each of three shortcuts may add to it.
_MOST_STAIRCASES = 128  # Each is one more signal to integrate.
_MAX_EXPONENT = 700  # exp overflows beyond.
_HUGE = 1e120  # Its square is still far from overflow.


class ExactPeaks(Peaks):
    """`Peaks` of an exact trajectory, whose modes are polynomials plus transients on each piece.

    A transient is sampled if it matters, and else counts with its envelope.
    """

    def __init__(self, trajectory: ExactTrajectory, times: Array | None = None) -> None:
        self._signal = trajectory.signal
        self._rates = trajectory.rates
        self._gains = trajectory.gains
        super().__init__(float(self._signal.breaks[-1]))
        self._trajectory = trajectory
        count = max(_LEAST_SAMPLES, _SAMPLES_PER_MODE * len(self._rates))
        self._even_times = even_times(self.end, count) if times is None else times
        self._kept = list(self._new_pieces()) if trajectory.is_short else None

    def growth(self, rate: float) -> float:
        """Return `exp(rate * end)`."""
        return float(np.exp(min(rate * self.end, _MAX_EXPONENT)))

    def _new_pieces(self) -> Iterator[Pieces]:
        trajectory = self._trajectory
        return (Pieces(b, trajectory.response(b.length), self._gains) for b in trajectory.batches())

    def _pieces(self) -> Iterator[Pieces]:
        """All batches with their closed forms, which a short record keeps."""
        return iter(self._kept or self._new_pieces())

    @cached_property
    def samples(self) -> Array:
        """`s` by entry and time: at even times, after some breaks, and within some pieces."""
        signal, breaks = self._signal, self._signal.breaks
        middles = (breaks[1:] + breaks[:-1])[:: 1 + len(signal.errors) // _SAMPLED_PIECES] / 2
        graded = survey_times(signal, float(np.abs(self._rates).max(initial=0)), 0)
        times = np.concatenate([self._even_times, graded, middles])
        pieces, states = signal.locate(times), np.zeros((len(self._rates), len(times)), complex)
        for batch in self._trajectory.batches():
            places = np.searchsorted(batch.pieces, pieces).clip(0, len(batch.pieces) - 1)
            if len(own := np.flatnonzero(batch.pieces[places] == pieces)) and len(states):
                offsets = times[own] - breaks[pieces[own]]
                states[:, own] = self._states(batch, places[own], offsets / batch.length)
        return np.vstack([signal(times).T, states])

    def _states(self, batch: Batch, places: Array, points: Array) -> Array:
        response = self._trajectory.response(batch.length)
        used, places = np.unique(places, return_inverse=True)
        data = batch.selected(used).data(self._gains)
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
        """`s'` at even times, by entry and time."""
        times, rates = self._even_times, self._rates[:, None]
        signals, states = np.vsplit(self.samples[:, : len(times)], [self._signal.columns])
        return np.vstack([self._derivatives[1](times).T, self._gains @ signals - rates * states])

    @cached_property
    def breaks(self) -> Array:
        """The jumps at the start of each piece. Higher orders count only while they are few."""
        signals, degree = self._derivatives[:2], self._signal.degree
        with np.errstate(all="ignore"):  # On a very short piece, high derivatives overflow.
            while len(signals) <= degree and degree * self._signal.columns <= _MOST_STAIRCASES:
                signals.append(signals[-1].derivative())
            breaks = np.array([signal.jumps.T for signal in signals])
        return breaks if np.abs(breaks).max() < _HUGE else breaks[:2]

    def with_staircases(self, jumps: Array, rates: Array, gains: Array) -> "ExactPeaks":
        """Return the peaks of other modes, under the signals and the running sums of `jumps`."""
        sums = np.cumsum(jumps.T, axis=0)
        signal = stack(
            [self._signal, Piecewise(self._signal.breaks, sums[:, None], 0 * sums)], self.end
        )
        is_same = len(rates) == len(self._rates)  # Or they are the first of these.
        tables = self._trajectory.responses if is_same else None
        trajectory = ExactTrajectory(rates, gains, signal, tables, with_moments=False)
        return ExactPeaks(trajectory, self._even_times)

    @property
    def jumps(self) -> Array:
        """The jumps of the signals at t = 0 and at each break, by column and time."""
        return self._signal.jumps.T

    @cached_property
    def errors(self) -> tuple[Extents, Array]:
        """The extents of the errors of the signals, and the integrals of those errors."""
        signal = self._signal
        parts = signal.parts if isinstance(signal, Stacked) else [signal]
        sums = np.concatenate([p.errors[p.breaks[:-1] < self.end].sum(axis=0) for p in parts])
        lengths = np.diff(signal.breaks)
        # An error counts as a polynomial of the degree of a fit, which turns only so often.
        variations, norms = 2 * (FIT_DEGREE + 1) * sums, np.sqrt(lengths @ signal.errors**2)
        return Extents(signal.peak_errors, variations, norms), lengths @ signal.errors

    def extents(self, order: int) -> Extents:
        """Return the extents of each entry of `s`, loose by a few times."""
        jumps = np.abs(self._derivatives[order].jumps).sum(axis=0)
        of_modes = order * np.abs(self._gains) @ np.abs(self.jumps).sum(axis=1)
        norms = dict.fromkeys(_POWERS.values(), np.zeros(len(jumps) + len(of_modes)))
        for each in self._pieces():
            length, (data, amplitudes) = each.batch.length, each.magnitudes
            derivative, terms = (
                legendre.derivative(each.response.order) / length,
                self._signal.degree + 1,
            )
            for k, powers in ((order, (math.inf, 2)), (order + 1, (1,))):
                steps = np.linalg.matrix_power(derivative, k)
                signals = np.abs(steps[:terms, :terms] @ each.batch.signal).sum(axis=1)
                smooth = (np.abs(steps @ each.response.polynomial).sum(axis=1)[:, None] @ data)[
                    :, 0
                ]
                for power in powers:
                    means = np.abs(self._rates) ** k * decay_norms(each.response.exponents, power)
                    by_piece = np.vstack([signals, smooth + means[:, None] * amplitudes])
                    total = length ** (1 / power) * np.linalg.norm(by_piece, power, axis=1)
                    norms[power] = np.linalg.norm([norms[power], total], power, axis=0)
        return Extents(norms[math.inf], norms[1] + np.append(jumps, of_modes), norms[2])

    def _rows(self, operator: Array, order: int, kind: Kind) -> tuple[ModalRows, float]:
        """The function whose norm in time is wanted, and what its jumps add to that."""
        columns = self._signal.columns
        modes = slice(operator.shape[1] - columns)
        rows = ModalRows(
            (operator[:, :columns].real,),
            operator[:, columns:],
            self._rates[modes],
            self._gains[modes],
        ).derivative(order)
        if kind != "variation":
            return rows, 0.0
        jumps = np.vstack([signal.jumps.T for signal in self._derivatives[: len(rows.on_signals)]])
        return rows.derivative(), float(column_norms(np.hstack(rows.on_signals), jumps).sum())

    def _sampled_norm(self, rows: ModalRows, power: float) -> float:
        """The mean in time of a power of the norm of some rows, from their samples."""
        times, first = self._even_times, self._signal.columns
        states = self.samples[first : first + len(rows.rates), : len(times)]
        values = real_part_of_product(rows.on_modes, states)
        for on_signal, signal in zip(rows.on_signals, self._derivatives, strict=False):
            values += on_signal @ signal(times).T
        return float(mean_norm(np.linalg.norm(values, axis=0), power))

    def guess(self, operator: Array, order: int, kind: Kind) -> float:
        """Return a guess at one extent of the norm of `operator @ s`, from the even samples."""
        (rows, jumps), power = self._rows(operator, order, kind), _POWERS[kind]
        return jumps + self._sampled_norm(rows, power) * self.end ** (1 / power)

    def measure(self, operator: Array, order: int, kind: Kind, slack: float) -> float:
        """Return a bound on one extent of the norm of `operator @ s`, tight to 1.5 and `slack`."""
        (rows, jumps), power = self._rows(operator, order, kind), _POWERS[kind]
        slack = max(slack, _SLACK * jumps) / self.end ** (1 / power)
        guess = self._sampled_norm(rows, power)
        if kind == "peak" and not order:  # It may come just after a break.
            guess = float(np.linalg.norm(self.sampled(operator), axis=0).max())
        slack = max(slack / 3, _SLACK * guess, TINY)
        norms = [
            each.batch.length ** (1 / power) * each.norms(rows, power, slack, self.end)
            for each in self._pieces()
        ]
        return jumps + float(np.linalg.norm(np.concatenate(norms), power))
