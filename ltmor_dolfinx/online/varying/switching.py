"""Exact integration where the weights change in steps: one diagonalisation for each value."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...signals.piecewise import Piecewise
from ..integrators.exact import ExactHistory
from ..integrators.history import ROUNDING
from ..integrators.modes import Modes
from ..integrators.response import Response
from ..integrators.rows import Rows
from .affine import AffineSystem, entries

_TABLE_WIDTH = 400  # Numbers that the closed forms of one length take for each mode.


@dataclass(eq=False)
class _Stage:
    """All pieces with the same weights, joined to one signal. A *visit* is a row of neighbours.

    Attributes:
        firsts: Where each visit starts among its own pieces, and then their number.
        kicks: By mode and visit: from the end of the visit before to the start of this one.
    """

    departures: Array
    modes: Modes
    pieces: Array
    signal: Piecewise
    firsts: Array
    responses: dict[tuple[float, int], Response]
    kicks: list[Array]

    def history(self) -> ExactHistory:
        kicks = (self.firsts[:-1], np.transpose(self.kicks)) if self.kicks else None
        return ExactHistory(self.modes.rates, self.modes.gains, self.signal, self.responses, kicks)


class SwitchedSpan:
    """A `Span` on whose pieces the weights are constant.

    Args:
        system: The system.
        signal: The signals `b`.
        departures: By piece and term.
        state: `y` at the start.
    """

    def __init__(
        self, system: AffineSystem, signal: Piecewise, departures: Array, state: Array
    ) -> None:
        self._system, self._signal, self._slips = system, signal, 0.0
        values, owners = np.unique(departures, axis=0, return_inverse=True)
        self._owners = owners = owners.ravel()
        self._stages = [self._stage(each, owners == i) for i, each in enumerate(values)]
        visits = [self._visits(stage) for stage in self._stages]
        for visit in visits:
            next(visit)
        for owner in owners[np.append(0, np.flatnonzero(np.diff(owners)) + 1)].tolist():
            state = visits[owner].send(state)
        self.last_state, self._histories = state, [stage.history() for stage in self._stages]
        self.size = sum(
            len(stage.modes.rates) * (len(stage.pieces) + _TABLE_WIDTH * len(stage.responses))
            + 3 * stage.modes.shapes.size
            for stage in self._stages
        )

    def _stage(self, departures: Array, is_own: Array) -> _Stage:
        pieces, modes = np.flatnonzero(is_own), self._system.modes(departures)
        firsts = np.concatenate([[0], np.flatnonzero(np.diff(pieces) > 1) + 1, [len(pieces)]])
        return _Stage(departures, modes, pieces, self._signal.joined(pieces), firsts, {}, [])

    def _visits(self, stage: _Stage) -> Generator[Array, Array, None]:
        """Takes `y` at the start of each visit, and gives it at the end."""
        modes, mass, unkicked = stage.modes, self._system.mass, stage.history().states(stage.firsts)
        lengths, last = np.diff(stage.signal.breaks[stage.firsts]), unkicked[:, 0]
        state = yield np.zeros(0)
        for visit, length in enumerate(lengths):
            first = modes.coordinates @ state
            slip = (modes.shapes @ first).real - state
            self._slips += float(np.sqrt(abs(slip @ mass @ slip)))
            stage.kicks.append(first - last)
            decay = np.exp(-modes.rates * length)
            last = unkicked[:, visit + 1] + decay * (first - unkicked[:, visit])
            state = yield (modes.shapes @ last).real

    def samples(self) -> Iterator[tuple[Array, Array | None]]:
        """One block for each value of the weights."""
        for stage, history in zip(self._stages, self._histories, strict=True):
            outer, inner = history.factor, history.inner_factor
            yield (
                self._entries(stage, outer),
                None if inner is outer else self._entries(stage, inner),
            )

    def _entries(self, stage: _Stage, factor: Array) -> Array:
        modes, (signals, states) = stage.modes, np.vsplit(factor, [self._signal.columns])
        rates = modes.shapes @ (modes.gains @ signals - modes.rates[:, None] * states)
        block = entries(np.vstack([signals, modes.shapes @ states]), rates, stage.departures)
        return block if np.isrealobj(block) else np.hstack([block.real, block.imag])

    def slips(self) -> float:
        """Those at the switches, with an allowance for the sums over the modes."""
        sums = [
            ROUNDING * np.linalg.norm(np.abs(stage.modes.shapes) @ np.linalg.norm(factor, axis=1))
            for stage, history in zip(self._stages, self._histories, strict=True)
            for factor in [history.factor[self._signal.columns :]]
        ]
        return self._slips + float(np.linalg.norm(sums))

    def term_errors(self) -> float:
        """The weights are exact."""
        return 0.0

    def read(self, times: Array, rows: Array, order: int) -> Array:
        """See `Span.read`."""
        result, pieces = np.empty((len(times), len(rows))), self._signal.locate(times)
        owners = self._owners[pieces]
        for owner in np.unique(owners).tolist():
            stage, own = self._stages[owner], owners == owner
            modes, signal = stage.modes, stage.signal
            places = np.searchsorted(stage.pieces, pieces[own])
            local = signal.breaks[places] + (times[own] - self._signal.breaks[pieces[own]])
            local = np.minimum(local, np.nextafter(signal.breaks[places + 1], 0))
            wanted = Rows((), rows @ modes.shapes, modes.rates, modes.gains).derivative(order)
            values = self._histories[owner].read(local, slice(None), wanted.on_modes)
            for on_signals in wanted.on_signals:
                values, signal = values + signal(local) @ on_signals.T, signal.derivative()
            result[own] = values
        return result
