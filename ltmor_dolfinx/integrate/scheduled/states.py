"""The states of a system whose weights vary: `s = [v; y'; d_1 v; d_2 v; ...]`, with `v = [b; y]`.

Each `d_q` is the deviation of one weight from its value at the middle of the schedule.
"""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from ...common.checks import Array
from ...common.memo import Memo
from ...rom.galerkin import GalerkinSystem, singular_refusal
from ...rom.terms import Rows, Term
from ...signals.piecewise import Piecewise
from ..modes import Diagonaliser, Modes
from ..protocols import States

_CACHED = 2**22  # Numbers in the shapes of the modes that are kept, for the memory.


class ScheduledStates:
    """`States` for `M y' = (F + sum of d_q F_q) v`, which hold `y` itself.

    Attributes:
        columns: The number of signals.
        mass: `M`.
        forcing: `F`, which is `[B, -A]`.
        terms: The matrices `F_q`, by varying term.
    """

    def __init__(self, galerkin: GalerkinSystem, tol: float) -> None:
        self.galerkin, self.ode, self._tol = galerkin, galerkin.ode, tol
        self.diagonalise = Diagonaliser.of(galerkin.system, tol)
        self.mass, self.columns = self.ode.mass, self.ode.load.shape[1]
        with galerkin.refusing_singular():
            self.modes = self.diagonalise(self.mass, self.ode.stiffness, self.ode.load)
        tested, size = self.matrix(galerkin.summands(galerkin.tested)), len(self.mass)
        self.forcing = tested[:, : self.columns + size].copy()
        self.terms = np.array(
            np.hsplit(tested[:, self.columns + 2 * size :], len(galerkin.max_deviations))
        )
        find = partial(_frozen_modes, self.diagonalise, self.mass, self.forcing, self.terms)
        self._frozen_modes = Memo(find, 1 + _CACHED // max(self.modes.shapes.size, 1))

    @cached_property
    def deviations(self) -> Piecewise:
        """The deviations `d` as polynomial pieces."""
        setting = self.galerkin.setting
        return setting.weight_pieces.minus(self.galerkin.weights[setting.terms])

    def at(self, deviations: Array) -> tuple[Array, Array]:
        """Return `A` and `B` at some deviations of the weights."""
        return _frozen(self.forcing, self.terms, deviations)

    def modes_at(self, deviations: Array) -> Modes:
        """Return the modes of the system with its weights held at some deviations."""
        return self._frozen_modes(*deviations.tolist())

    def inertia(self, values: Array, deviations: Array) -> Array:
        """Return `M y'`, given columns of `v` and of `d`."""
        result = self.forcing @ values
        for term, deviation in zip(self.terms, deviations, strict=True):
            result += term @ values * deviation
        return result

    def responses(self, loads: Array) -> Array:
        """Return about the `y` that columns of loads cause, if that is smaller than they are.

        So it is where the weights are far above those of the reference energy.
        """
        stiffness = self.galerkin.system.energy_shift * self.mass - self.forcing[:, self.columns :]
        left, values, _ = np.linalg.svd(stiffness)
        return np.asarray(left.T @ loads / values.clip(1)[:, None])

    def _entries(self, term: Term) -> slice:
        """Where the factor of a term stands in `s`."""
        size, first = len(self.mass), 0
        if term.varying is not None:
            number = list(self.galerkin.max_deviations).index(term.varying)
            first = size + (number + 1) * (self.columns + size)
        if term.order is None:
            return slice(first, first + self.columns)
        first += self.columns + term.order * size
        return slice(first, first + size)

    def derivative(self, order: int) -> Array:
        """Return the state `y` or its rate as a matrix on `s`."""
        entries = self._entries(Term("state", order))
        return np.eye(len(self.mass), entries.stop, entries.start)

    def matrix(self, summands: Mapping[Term, Array]) -> Array:
        """Return the sum of each matrix times the factor of its term, as one matrix on `s`."""
        width = max(self._entries(term).stop for term in summands)
        result = np.zeros((len(next(iter(summands.values()))), width))
        for term, matrix in summands.items():
            result[:, self._entries(term)] += matrix
        return result

    def express(self, rows: Rows) -> Rows:
        """Return the rows as they are, since these trajectories read `y` and its derivatives."""
        return rows

    def state_rows(self, order: int) -> Rows:
        """Return the rows that read a derivative of the state `y` itself."""
        size = len(self.mass)
        return Rows((np.zeros((size, self.columns)),), (np.eye(size),)).derivative(order)

    def nested(self, basis: Array) -> tuple[States, States, Array]:
        """Return the states on `W @ basis` twice, and the matrix from their `y` to that basis.

        Solutions on two spaces have no common modes, so their distance would be costly to know.
        The small model is therefore a trial space of its own, and its bound is its residual's.
        """
        if basis.shape[1] == len(basis):
            return self, self, np.linalg.inv(basis)
        subspace, triangle = np.linalg.qr(basis)
        galerkin = GalerkinSystem(self.galerkin.system.restricted(subspace), self.galerkin.setting)
        states = ScheduledStates(galerkin, self._tol)
        return states, states, np.linalg.inv(triangle)


def _frozen(forcing: Array, terms: Array, deviations: Array) -> tuple[Array, Array]:
    load, stiffness = np.hsplit(
        forcing + np.tensordot(deviations, terms, 1), [forcing.shape[1] - len(forcing)]
    )
    return -stiffness, load


def _frozen_modes(
    diagonalise: Diagonaliser, mass: Array, forcing: Array, terms: Array, *deviations: float
) -> Modes:
    try:
        return diagonalise(mass, *_frozen(forcing, terms, np.array(deviations)))
    except np.linalg.LinAlgError:
        raise singular_refusal("some values of the signals") from None


def entries(values: Array, rates: Array, deviations: Array) -> Array:
    """Return columns of `s`, given columns of `v`, of `y'` and of `d`."""
    return np.vstack([values, rates, *(deviation * values for deviation in deviations)])
