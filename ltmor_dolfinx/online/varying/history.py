"""The history of a system with varying weights. Its `s` is `[v; y'; d_1 v; d_2 v; ...]`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import outer_square
from ...signals.piecewise import Piecewise, stack
from ..integrators.history import History
from .affine import AffineSystem, Span, entries
from .collocation import Collocation, SmoothSpan
from .switching import SwitchedSpan

# For the memory.
_MOST_VALUES, _MOST_SWITCHES, _MOST_SMOOTH_PIECES = 32, 4096, 256  # In one span.
_KEPT = 2**24  # Numbers in the spans that are kept. The others are integrated again.

_STEPS_PER_PIECE = 16  # About, after a jump. They share the error that the piece may leave.


class VaryingHistory(History):
    """Exact where the weights are constant, and by collocation elsewhere.

    Args:
        system: The system.
        signal: The signals `b`.
        departures: Those of the weights.
        accuracy: What collocation may leave, relative to the solution.
        start: `y(0)`, if not zero.

    Attributes:
        data: `b` and `d` on common pieces.
    """

    def __init__(
        self,
        system: AffineSystem,
        signal: Piecewise,
        departures: Piecewise,
        accuracy: float,
        start: Array | None = None,
    ) -> None:
        self._system, self._accuracy, self.end = system, accuracy, float(signal.breaks[-1])
        self.data = data = stack([signal, departures], self.end)
        self.length, self.peaks = len(data.errors), signal.peaks
        self.signal_errors = np.sqrt(np.diff(signal.breaks) @ signal.errors**2)
        self.peak_errors = signal.peak_errors
        self._is_constant = departures.is_constant[departures.locate(data.breaks[:-1])]
        self._firsts = _span_starts(self._is_constant, data.coefficients[:, 0, signal.columns :])
        self._states = [np.zeros(len(system.mass)) if start is None else start]
        self._kept: list[Span] = []
        self._room = _KEPT

    def _span(self, number: int) -> Span:
        if number < len(self._kept):
            return self._kept[number]
        first, last = self._firsts[number : number + 2]
        data, state, columns = self.data, self._states[number], self._system.columns
        part = Piecewise(
            data.breaks[first : last + 1], data.coefficients[first:last], data.errors[first:last]
        )
        span: Span
        if self._is_constant[first]:
            signal = part.selected(np.arange(columns)).trimmed()
            span = SwitchedSpan(self._system, signal, part.coefficients[:, 0, columns:], state)
        else:
            share = self.end / (_STEPS_PER_PIECE * self.length)
            span = SmoothSpan(Collocation(self._system, self._allowed, share), part, state)
        self._states[number + 1 : number + 2] = [span.last_state]
        if number == len(self._kept) and span.size <= self._room:
            self._kept.append(span)
            self._room -= span.size
        return span

    def _spans(self) -> Iterator[Span]:
        return map(self._span, range(len(self._firsts) - 1))

    @cached_property
    def _allowed(self) -> float:
        """The residual for collocation. The norm of `W` makes that of a load one of `y` too."""
        system, data = self._system, self.data
        means = data.coefficients[:, 0].T
        sizes = np.abs(data.coefficients).sum(axis=1).T[: system.columns]
        values = np.vstack(
            [np.copysign(sizes, means[: system.columns]), 0 * self._states[0][:, None] * means[0]]
        )
        loads = system.inertia(values, means[system.columns :])
        squares = np.sum(loads**2, axis=0) @ np.diff(data.breaks) / self.end
        return self._accuracy * float(np.sqrt(squares + self._states[0] @ self._states[0]))

    @property
    def last_state(self) -> Array:
        """`y` at the end."""
        for number in range(len(self._states) - 1, len(self._firsts) - 1):
            self._span(number)
        return self._states[-1]

    @cached_property
    def _sums(self) -> tuple[Array, Array, float, Array]:
        system = self._system
        outer, slips, errors = np.zeros(()), 0.0, np.zeros(system.terms.shape[::2])
        inner = outer
        for span in self._spans():
            for block, shorter in span.samples():
                square = outer_square(block)
                outer = outer + square
                inner = inner + (square if shorter is None else outer_square(shorter))
            slips, errors = slips + span.slips(), errors + span.term_errors()
        return outer, inner, slips, np.sqrt(errors)

    def _covariance(self) -> Array:
        return self._sums[0]

    @property
    def inner_covariance(self) -> Array:
        """See `History.inner_covariance`."""
        return self._sums[1]

    @property
    def slips(self) -> float:
        """See `History.slips`."""
        return self._sums[2]

    @property
    def term_errors(self) -> Array:
        """By varying term and entry of `v`: the norm in time of that times the weight's error."""
        return self._sums[3]

    def _samples(self) -> Iterator[Array]:
        return (block for span in self._spans() for block, _ in span.samples())

    def read(self, times: Array, modes: slice, readout: Array, order: int = 0) -> Array:
        """`readout` times a derivative of `y`, by time and row."""
        ends = [*np.searchsorted(times, self.data.breaks[self._firsts[:-1]]), len(times)]
        result = np.zeros((len(times), len(readout)))
        for span, first, last in zip(self._spans(), ends, ends[1:], strict=False):
            if first < last and readout.size:
                result[first:last] = span.read(times[first:last], readout, order)
        return result

    def at(self, times: Array) -> Array:
        """`s`, by entry and time."""
        signals, departures = np.vsplit(self.data(times).T, [self._system.columns])
        identity = np.eye(len(self._system.mass))
        states, rates = (self.read(times, slice(None), identity, order).T for order in (0, 1))
        return entries(np.vstack([signals, states]), rates, departures)


def _span_starts(is_constant: Array, departures: Array) -> list[int]:
    """The first piece of each span, and then the number of pieces."""
    differs = (np.diff(departures, axis=0) != 0).any(axis=1) | ~is_constant[1:] | ~is_constant[:-1]
    starts, seen, count = [0], {departures[0].tobytes()}, 0
    for piece in (np.flatnonzero(differs) + 1).tolist():
        seen.add(value := departures[piece].tobytes())
        count += 1
        is_full = count >= _MOST_SMOOTH_PIECES
        if is_constant[piece]:
            is_full = count >= _MOST_SWITCHES or len(seen) > _MOST_VALUES
        if is_full or is_constant[piece] != is_constant[piece - 1]:
            starts.append(piece)
            seen, count = {value}, 0
    return [*starts, len(is_constant)]
