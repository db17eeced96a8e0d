"""Exact integration where the weights change in steps: one diagonalisation for each value."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from ...common.checks import ROUNDING, Array
from ...common.dense import gram_root
from ...signals.piecewise import Piecewise
from ..modal.exact import ExactTrajectory
from ..modal.response import Tables, response_tables
from ..modal.rows import ModalRows
from ..modes import Modes
from ..norms import TimeNorms
from .states import ScheduledStates, entries

_TABLE_WIDTH = 400  # Numbers that the closed forms of one length take for each mode.


@dataclass(eq=False)
class _Stage:
    """All pieces with the same weights, joined to one signal. Neighbours form an *interval*.

    Attributes:
        firsts: Where each interval starts among its own pieces, and then their number.
        kicks: By mode and interval: from the end of the interval before to the start of this one.
    """

    deviations: Array
    modes: Modes
    pieces: Array
    signal: Piecewise
    firsts: Array
    responses: Tables
    kicks: list[Array]

    def trajectory(self) -> ExactTrajectory:
        kicks = (self.firsts[:-1], np.transpose(self.kicks)) if self.kicks else None
        return ExactTrajectory(
            self.modes.rates, self.modes.gains, self.signal, self.responses, kicks
        )


class SwitchedSpan:
    """A `Span` on whose pieces the weights are constant.

    Args:
        system: The system.
        signal: The signals `b`.
        deviations: By piece and term.
        state: `y` at the start.
    """

    def __init__(
        self, system: ScheduledStates, signal: Piecewise, deviations: Array, state: Array
    ) -> None:
        self._system, self._signal, self._switching_error = system, signal, 0.0
        values, owners = np.unique(deviations, axis=0, return_inverse=True)
        self._owners = owners = owners.ravel()
        self._stages = [self._stage(each, owners == i) for i, each in enumerate(values)]
        intervals = [self._intervals(stage) for stage in self._stages]
        for interval in intervals:
            next(interval)
        for owner in owners[np.append(0, np.flatnonzero(np.diff(owners)) + 1)].tolist():
            state = intervals[owner].send(state)
        self.last_state, self._trajectories = state, [stage.trajectory() for stage in self._stages]
        self._norms = [TimeNorms(trajectory) for trajectory in self._trajectories]
        self.size = sum(
            len(stage.modes.rates)
            * (len(stage.pieces) + _TABLE_WIDTH * stage.responses(signal.degree).count)
            + 3 * stage.modes.shapes.size
            for stage in self._stages
        )

    def _stage(self, deviations: Array, is_own: Array) -> _Stage:
        pieces, modes = np.flatnonzero(is_own), self._system.modes_at(deviations)
        firsts = np.concatenate([[0], np.flatnonzero(np.diff(pieces) > 1) + 1, [len(pieces)]])
        return _Stage(
            deviations,
            modes,
            pieces,
            self._signal.joined(pieces),
            firsts,
            response_tables(modes.rates),
            [],
        )

    def _intervals(self, stage: _Stage) -> Generator[Array, Array, None]:
        """Is sent `y` at the start of each interval of a stage, and gives it at the end."""
        modes = stage.modes
        mass = self._system.mass
        unkicked = stage.trajectory().states(stage.firsts)
        lengths, last = np.diff(stage.signal.breaks[stage.firsts]), unkicked[:, 0]
        state = yield np.zeros(0)
        for interval, length in enumerate(lengths):
            first = modes.coordinates @ state
            jump = (modes.shapes @ first).real - state
            self._switching_error += float(np.sqrt(abs(jump @ mass @ jump)))
            stage.kicks.append(first - last)
            decay = np.exp(-modes.rates * length)
            last = unkicked[:, interval + 1] + decay * (first - unkicked[:, interval])
            state = yield (modes.shapes @ last).real

    def samples(self) -> Iterator[tuple[Array, Array | None]]:
        """Yield one block of `s` for each value of the weights."""
        for stage, norms in zip(self._stages, self._norms, strict=True):
            upper, lower = norms.moments[:2]
            shorter = None if lower is upper else self._entries(stage, gram_root(lower))
            yield self._entries(stage, norms.factor), shorter

    def _entries(self, stage: _Stage, factor: Array) -> Array:
        modes, (signals, states) = stage.modes, np.vsplit(factor, [self._signal.columns])
        rates = modes.shapes @ (modes.gains @ signals - modes.rates[:, None] * states)
        block = entries(np.vstack([signals, modes.shapes @ states]), rates, stage.deviations)
        return block if np.isrealobj(block) else np.hstack([block.real, block.imag])

    def switching_error(self) -> float:
        """Return the jumps at the switches, with an allowance for the sums over the modes."""
        sums = [
            ROUNDING * np.linalg.norm(np.abs(stage.modes.shapes) @ np.linalg.norm(factor, axis=1))
            for stage, norms in zip(self._stages, self._norms, strict=True)
            for factor in [norms.factor[self._signal.columns :]]
        ]
        return self._switching_error + float(np.linalg.norm(sums))

    def weight_errors(self) -> float:
        """Return 0, since weights that change in steps are exact."""
        return 0.0

    def read(self, times: Array, rows: Array, order: int) -> Array:
        """Return `rows` times a derivative of `y`, by time and row."""
        result, pieces = np.empty((len(times), len(rows))), self._signal.locate(times)
        owners = self._owners[pieces]
        for owner in np.unique(owners).tolist():
            stage, own = self._stages[owner], owners == owner
            modes, signal = stage.modes, stage.signal
            places = np.searchsorted(stage.pieces, pieces[own])
            local = signal.breaks[places] + (times[own] - self._signal.breaks[pieces[own]])
            local = np.minimum(local, np.nextafter(signal.breaks[places + 1], 0))
            wanted = ModalRows((), rows @ modes.shapes, modes.rates, modes.gains).derivative(order)
            values = self._trajectories[owner].read_modes(local, slice(None), wanted.on_modes)
            for on_signals in wanted.on_signals:
                values, signal = values + signal(local) @ on_signals.T, signal.derivative()
            result[own] = values
        return result
