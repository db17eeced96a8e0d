"""SciPy's factorisation, for the real matrices on one rank where it beats PETSc's."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..common.checks import Array
from .solver import Method, SolveError
from .sparse import SparseMatrix


class SuperLU:
    """SciPy's SuperLU for a symmetric matrix.

    It takes half the time of PETSc's own Cholesky, and unlike complex MUMPS it shows its pivots.
    """

    is_direct = True
    name = "scipy+superlu"

    def __init__(self, matrix: SparseMatrix, method: Method) -> None:
        try:
            self._factor: Any = splu(
                matrix.in_doubles().rows.T,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                panel_size=1,  # The supernodes of a 2D mesh are too narrow for panels.
                relax=4,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, MemoryError) as error:
            raise SolveError(f"{self.name} failed: {error}") from error

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row of a block."""
        return self.precondition(rows)

    def precondition(self, rows: Array) -> Array:
        """A factorisation is its own preconditioner."""
        return self._factor.solve(rows.T).T

    def patience(self, rtol: float) -> int:
        """Return the one iteration that a factorisation takes."""
        return 1

    def require_definite_preconditioner(self) -> None:
        """Do nothing, since the pivots tell."""

    def negative_pivots(self) -> int:
        """Zero if, and only if, the matrix is positive definite."""
        factor = self._factor
        return int(np.sum(factor.U.diagonal() <= 0) + np.sum(factor.perm_r != factor.perm_c))

    def close(self) -> None:
        """Free the factors."""
        self._factor = None
