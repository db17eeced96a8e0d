"""The states of a system with fixed parameters: `s = [b; z]`, with the modes `z`."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...rom.galerkin import GalerkinSystem, Ode
from ...rom.stability import MOST_GROWTH
from ...rom.terms import Rows, Term
from ..modes import Diagonaliser, Modes
from ..protocols import States
from .oscillators import Oscillators
from .response import response_tables
from .rows import ModalRows

_NOISE_MARGIN = 4  # The damping is rounded by itself, and so by a few times as much as the energy.


class ModalStates:
    """`States` in which each mode solves `z' + rate * z = gains @ b`.

    A wave keeps one mode of each conjugate pair, so only the real part of a product with `s`
    counts.

    Args:
        galerkin: The reduced system at fixed parameters.
        tol: The tolerance that the modes must serve.
        subspace: For a small model: its equations, and the modes on the whole trial space. Its own
            modes follow those in `s`, so that one trajectory holds both solutions.
        modes: Modes to take in place of those of the equations.

    Attributes:
        rates, gains: The rates and the gains of all modes in `s`.
        responses: From a degree to the tables of those modes, by the length of a piece.
        excess_growth: The rate at which a wave grows, if that is beyond the limit. Its modes then
            serve only to find new vectors, and give no answer.
    """

    def __init__(
        self,
        galerkin: GalerkinSystem,
        tol: float,
        subspace: tuple[Ode, Modes] | tuple[Ode] | None = None,
        modes: Modes | None = None,
    ) -> None:
        self.galerkin, self._tol = galerkin, tol
        self.excess_growth = 0.0
        self.ode, *before = subspace or (galerkin.ode,)
        self.diagonalise = Diagonaliser.of(galerkin.system, tol)
        with galerkin.refusing_singular():
            self.modes = modes or self._find_modes()
        self.rates = np.concatenate([each.rates for each in (*before, self.modes)])
        self.gains = np.vstack([each.gains for each in (*before, self.modes)])
        self._first = len(self.rates) - len(self.modes.rates)
        self.responses = response_tables(self.rates)

    def on(self, ode: Ode, modes: Modes | None = None) -> "ModalStates":
        """Return the states of other equations alone, with their own modes or with those given."""
        return ModalStates(self.galerkin, self._tol, (ode,), modes)

    def _find_modes(self) -> Modes:
        ode, system = self.ode, self.galerkin.system
        if system.equation.order == 1:
            return self.diagonalise(ode.mass, ode.stiffness, ode.load)
        noise = _NOISE_MARGIN * float(np.linalg.norm(system.noise))
        if "mass_coupling" in ode.operators:
            limit = MOST_GROWTH / system.t_end
            modes, growth = self.oscillators.coupled_modes(ode, limit, self.diagonalise.accuracy)
            self.excess_growth = growth * (growth > limit)
            return modes
        damping = ode.operators["damping"]
        return self.oscillators.modes(
            damping, ode.load, ode.momentum, noise, self.diagonalise.accuracy
        )

    @cached_property
    def oscillators(self) -> Oscillators:
        """The undamped modes of an equation of second order."""
        return Oscillators(self.ode.mass, self.ode.stiffness, self.diagonalise.shift)

    def _differentiated(self, on_modes: Array, order: int) -> tuple[Array, Array]:
        """A derivative of `on_modes @ z`, as matrices on `b` and on `z`.

        It takes no slope of a signal, since the state itself is smooth enough not to.
        """
        modes, forced = self.modes, np.zeros((len(on_modes), self.gains.shape[1]))
        for _ in range(order):
            forced, on_modes = on_modes @ modes.gains, -on_modes * modes.rates
        return forced if self.galerkin.system.equation.order == 1 else forced.real, on_modes

    def _joined(self, on_signals: Array, on_modes: Array) -> Array:
        return np.hstack([on_signals, np.zeros((len(on_modes), self._first)), on_modes])

    def derivative(self, order: int) -> Array:
        """Return a derivative of the state `y` as a matrix on `s`."""
        return self._joined(*self._differentiated(self.modes.shapes, order))

    def matrix(self, summands: Mapping[Term, Array]) -> Array:
        """Return the sum of each matrix times the factor of its term, as one matrix on `s`."""
        on_signals = on_modes = np.zeros(())
        for term, matrix in summands.items():
            if term.order is not None:
                # In this order, what rounding leaves in a stiff mode cancels between the two parts.
                matrix, of_modes = self._differentiated(matrix @ self.modes.shapes, term.order)
                on_modes = on_modes + of_modes
            on_signals = on_signals + matrix
        return self._joined(on_signals, on_modes)

    def express(self, rows: Rows) -> Rows:
        """Return functions of `y` as functions of the signals and of the modes themselves."""
        modes, on_signals = self.modes, list(rows.on_signals)
        on_modes = rows.on_state[0] @ modes.shapes
        for order, on_state in enumerate(rows.on_state[1:], 1):
            if on_state.any():
                part = ModalRows((), on_state @ modes.shapes, modes.rates, modes.gains)
                part = part.derivative(order)
                on_modes = on_modes + part.on_modes
                for lower, forced in enumerate(part.on_signals):
                    on_signals[lower] = on_signals[lower] + forced
        return Rows(tuple(on_signals), (on_modes,), self._first)

    def state_rows(self, order: int) -> Rows:
        """Return a derivative of the state `y` as functions of the signals and of the modes."""
        on_signals, on_modes = self._differentiated(self.modes.shapes, order)
        return Rows((on_signals.real,), (on_modes,), self._first)

    def nested(self, basis: Array) -> tuple[States, States, Array]:
        """Return these states, those on `W @ basis`, and the map from their `y` to that basis."""
        if basis.shape[1] == len(basis) and not self.galerkin.system.projected_initial.any():
            return self, self, np.linalg.inv(basis)
        subspace = self.galerkin.restricted(basis), self.modes
        return self, ModalStates(self.galerkin, self._tol, subspace), np.eye(basis.shape[1])
