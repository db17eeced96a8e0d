"""Integration under a schedule, span by span: exact where the weights stay, else by collocation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ...common.checks import Array
from ...common.dense import outer_square
from ...rom.inputs.excitation import Excitation
from ...rom.terms import Rows
from ...signals.piecewise import Piecewise, stack
from ..protocols import Moments
from .batch import LONG_RECORD, Target, frozen_steps_for
from .smooth import SmoothSpan
from .states import ScheduledStates, entries
from .switching import SwitchedSpan

# For the memory.
_MOST_VALUES, _MOST_SWITCHES, _MOST_SMOOTH_PIECES = 32, 4096, 256  # In one span.
_KEPT = 2**24  # Numbers in the spans that are kept. The others are integrated again.

_OUTPUT_MARGIN = 1e-2  # An output takes the error of the integrator with its largest gain.
_LONG_MARGIN = 100.0  # Under estimates, a long record may take a tenth of the tolerance.
_COARSER = 3.0
_BRIEF_PAUSE = 32  # Pieces. Fewer constant ones do not part a span of a long record.
_BEST_ACCURACY = 1e-14  # Of collocation. Below, the rounding of each step sets its length.
_STEPS_PER_PIECE = 16  # About, after a jump. They share the error that the piece may leave.


class Span(Protocol):
    """The solution over some neighbouring pieces of a run.

    Attributes:
        last_state: `y` at its end.
        size: About how many numbers it holds.
    """

    last_state: Array
    size: int

    def samples(self) -> Iterator[tuple[Array, Array | None]]:
        """Yield blocks of `s` for the upper moments; each with one for the lower, if it differs."""

    def switching_error(self) -> float:
        """Return the sum of the jumps that rounding leaves in `y`, in the norm of `m`."""

    def weight_errors(self) -> Array | float:
        """Return the squares of `Moments.weight_errors` over this span."""

    def read(self, times: Array, rows: Array, order: int) -> Array:
        """Return `rows` times a derivative of `y`, by time and row."""


class ScheduledTrajectory:
    """A `Trajectory` with varying weights, whose step error is far below the tolerance.

    Args:
        system: The states.
        signal: The signals `b`.
        start: `y(0)`, if not zero.
        is_coarse: Whether to take poorer steps, whose errors differ from those of the usual ones.

    Attributes:
        data: The signals and the deviations `d` on common pieces.
        step_error: About the relative error of collocation; 0 if there is no need of it.
    """

    def __init__(
        self,
        system: ScheduledStates,
        signal: Piecewise,
        start: Array | None = None,
        *,
        is_coarse: bool = False,
    ) -> None:
        self._system, self.end, deviations = system, float(signal.breaks[-1]), system.deviations
        self.data = data = stack([signal, deviations], self.end)
        self.length = len(data.errors)
        self._is_constant = _without_pauses(
            deviations.is_constant[deviations.locate(data.breaks[:-1])]
        )
        smooth = np.diff(data.breaks)[~self._is_constant]
        accuracy = _accuracy(system, len(smooth))
        self._frozen = frozen_steps_for(system, smooth, accuracy, is_coarse)
        self._accuracy = accuracy * (_COARSER if is_coarse else 1)
        self.step_error = self._accuracy if len(smooth) else 0.0
        self._firsts = _span_starts(self._is_constant, data.coefficients[:, 0, signal.columns :])
        self._states = [np.zeros(len(system.mass)) if start is None else start]
        self._kept: list[Span] = []
        self._room = _KEPT

    @property
    def _definition(self) -> list[Array]:
        """All that its spans depend on."""
        system, data = self._system, self.data
        arrays = [system.mass, system.forcing, system.terms, self._states[0]]
        return [*arrays, data.breaks, data.coefficients, data.errors, np.array(self._accuracy)]

    def take_over(self, other: "ScheduledTrajectory") -> None:
        """Share the spans that another trajectory has integrated, if it is the very same run."""
        if all(map(np.array_equal, self._definition, other._definition)):
            self._states, self._kept, self._room = [*other._states], [*other._kept], other._room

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
            span = SmoothSpan(self._system, part, state, Target(self.allowed, share, self._frozen))
        self._states[number + 1 : number + 2] = [span.last_state]
        if number == len(self._kept) and span.size <= self._room:
            self._kept.append(span)
            self._room -= span.size
        return span

    def _spans(self) -> Iterator[Span]:
        return map(self._span, range(len(self._firsts) - 1))

    @cached_property
    def allowed(self) -> float:
        """The residual that collocation may leave. On `W`, a load and `y` are alike in size."""
        system, data = self._system, self.data
        means = data.coefficients[:, 0].T
        sizes = np.abs(data.coefficients).sum(axis=1).T[: system.columns]
        values = np.vstack(
            [np.copysign(sizes, means[: system.columns]), 0 * self._states[0][:, None] * means[0]]
        )
        loads = system.inertia(values, means[system.columns :])
        if not system.galerkin.system.residual:  # No bound will see what the steps leave.
            loads = system.responses(loads)
        squares = np.sum(loads**2, axis=0) @ np.diff(data.breaks) / self.end
        return self._accuracy * float(np.sqrt(squares + self._states[0] @ self._states[0]))

    @property
    def last_state(self) -> Array:
        """The state `y` at the end of the run."""
        for number in range(len(self._states) - 1, len(self._firsts) - 1):
            self._span(number)
        return self._states[-1]

    def expect(self, times: Array) -> None:
        """Do nothing, since the spans that fit in memory are kept anyway."""

    def samples(self) -> Iterator[Array]:
        """Yield blocks `S` whose products `S S^T` add up to the integral of `s s^T`."""
        return (block for span in self._spans() for block, _ in span.samples())

    def moments(self) -> Moments:
        """Return the integrals of the products of the entries of `s`."""
        system = self._system
        outer, switching_error, errors = np.zeros(()), 0.0, np.zeros(system.terms.shape[::2])
        inner = outer
        for span in self._spans():
            for block, shorter in span.samples():
                square = outer_square(block)
                outer = outer + square
                inner = inner + (square if shorter is None else outer_square(shorter))
            switching_error = switching_error + span.switching_error()
            errors = errors + span.weight_errors()
        return Moments(outer, inner, switching_error, np.sqrt(errors))

    def read(self, times: Array, rows: Rows) -> Array:
        """Return the rows on `y` and on its derivatives, by time and row, at times from 0."""
        values = (
            self._read(times, rows.on_state[0], 0)
            if rows.on_state[0].any()
            else np.zeros((len(times), rows.count))
        )
        values[0] = rows.on_state[0] @ self._states[0]
        for order, on_state in enumerate(rows.on_state[1:], 1):
            if (used := on_state.any(axis=1)).any():
                values[:, used] += self._read(times, on_state[used], order)
        return values

    def _read(self, times: Array, readout: Array, order: int) -> Array:
        ends = [*np.searchsorted(times, self.data.breaks[self._firsts[:-1]]), len(times)]
        result = np.zeros((len(times), len(readout)))
        for span, first, last in zip(self._spans(), ends, ends[1:], strict=False):
            if first < last and readout.size:
                result[first:last] = span.read(times[first:last], readout, order)
        return result

    def at(self, times: Array) -> Array:
        """Return `s` by entry and time."""
        signals, deviations = np.vsplit(self.data(times).T, [self._system.columns])
        identity = np.eye(len(self._system.mass))
        states, rates = (self._read(times, identity, order).T for order in (0, 1))
        return entries(np.vstack([signals, states]), rates, deviations)


def _accuracy(system: ScheduledStates, pieces: int) -> float:
    """The relative residual that collocation may leave, on so many pieces."""
    reduced = system.galerkin.system
    margin = _OUTPUT_MARGIN if reduced.outputs.has_bounds else 1
    if not reduced.residual:
        margin = _LONG_MARGIN if pieces >= LONG_RECORD else 1
    return max(margin * system.diagonalise.accuracy, _BEST_ACCURACY)


def _without_pauses(is_constant: Array) -> Array:
    """The mask of the constant pieces, less the brief runs of them within a long smooth record."""
    if np.count_nonzero(~is_constant) < LONG_RECORD:
        return is_constant
    runs = np.cumsum(~is_constant)
    return is_constant & (np.bincount(runs, is_constant)[runs] >= _BRIEF_PAUSE)


def _span_starts(is_constant: Array, deviations: Array) -> list[int]:
    """The first piece of each span, and then the number of pieces."""
    differs = (np.diff(deviations, axis=0) != 0).any(axis=1) | ~is_constant[1:] | ~is_constant[:-1]
    starts, seen, count = [0], {deviations[0].tobytes()}, 0
    for piece in (np.flatnonzero(differs) + 1).tolist():
        seen.add(value := deviations[piece].tobytes())
        count += 1
        is_full = count >= _MOST_SMOOTH_PIECES
        if is_constant[piece]:
            is_full = count >= _MOST_SWITCHES or len(seen) > _MOST_VALUES
        if is_full or is_constant[piece] != is_constant[piece - 1]:
            starts.append(piece)
            seen, count = {value}, 0
    return [*starts, len(is_constant)]


@dataclass(frozen=True)
class ScheduleIntegrator:
    """An `Integrator` for parameters that vary in time, with no steps for the user to choose.

    Attributes:
        is_coarse: Whether its steps are poorer, so that a comparison shows the error of the steps.
        earlier: Runs that need not be integrated again.
    """

    is_coarse: bool = False
    earlier: tuple[ScheduledTrajectory, ...] = ()
    theta = None
    states = ScheduledStates

    def __call__(self, states: ScheduledStates, excitation: Excitation) -> ScheduledTrajectory:
        """Return the trajectory of the states."""
        trajectory = ScheduledTrajectory(states, excitation.signal, is_coarse=self.is_coarse)
        for other in self.earlier:
            trajectory.take_over(other)
        return trajectory
