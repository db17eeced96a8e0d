"""States that hold the coordinates `y` themselves, for equations that have no fixed modes."""

from collections.abc import Mapping

import numpy as np

from ..common.checks import Array
from ..rom.galerkin import GalerkinSystem
from ..rom.terms import Rows, Term
from .modes import Diagonaliser, Modes
from .protocols import States


class DirectStates:
    """`States` whose vector is `s = [v; y'; d_1 v; d_2 v; ...]`, with `v = [b; y]`.

    Each `d_q` is the deviation of one varying weight from its value in the Galerkin system.

    Attributes:
        columns: The number of signals.
        mass: `M`.
    """

    modes: Modes

    def __init__(self, galerkin: GalerkinSystem, tol: float) -> None:
        self.galerkin, self.ode, self._tol = galerkin, galerkin.ode, tol
        self.diagonalise = Diagonaliser.of(galerkin.system, tol)
        self.mass, self.columns = self.ode.mass, self.ode.load.shape[1]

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
        states = type(self)(galerkin, self._tol)
        return states, states, np.linalg.inv(triangle)
