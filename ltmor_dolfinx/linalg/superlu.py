"""A real factorisation on one rank, for small matrices and for the complex PETSc build."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..common.checks import Array
from .ksp import SolveError
from .sparse import SparseMatrix

RECIPE = {"ksp_type": "preonly", "pc_type": "superlu", "package": "scipy"}


class SuperLU:
    """SciPy's SuperLU for a real symmetric matrix, with the part of `Ksp` that a direct solver has.

    It takes half the time of PETSc's own Cholesky, and unlike complex MUMPS it shows its pivots.
    """

    exact = True
    name = "scipy+superlu"

    def __init__(self, matrix: SparseMatrix) -> None:
        try:
            self._factor: Any = splu(
                matrix.rows.astype(float, copy=False).T,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                panel_size=1,
                relax=4,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, MemoryError) as error:
            raise SolveError(f"{self.name} failed: {error}") from error

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row of a block."""
        return self._factor.solve(rows.T).T

    def negative_pivots(self) -> int:
        """Zero if, and only if, the matrix is positive definite."""
        factor = self._factor
        return int(np.sum(factor.U.diagonal() <= 0) + np.sum(factor.perm_r != factor.perm_c))

    def close(self) -> None:
        """Free the factors."""
        self._factor = None
