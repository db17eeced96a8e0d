"""SciPy's and PyAMG's solvers, for the real matrices on one rank where they beat PETSc's."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..common.checks import Array
from . import multigrid
from .solver import Method, SolveError, require_positive_diagonal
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

    def ritz_values(self, load: Array, residual_norm: float) -> Array:
        """The preconditioned matrix is the identity."""
        return np.ones(1)

    def negative_pivots(self) -> int:
        """Zero if, and only if, the matrix is positive definite."""
        factor = self._factor
        return int(np.sum(factor.U.diagonal() <= 0) + np.sum(factor.perm_r != factor.perm_c))

    def close(self) -> None:
        """Free the factors."""
        self._factor = None


class _Converged(Exception):
    """Ends SciPy's CG, whose own test is in the Euclidean norm."""


class ScipyCg:
    """SciPy's CG with Jacobi or PyAMG's cycle. It stays real in a complex build of PETSc."""

    is_direct = False

    def __init__(self, matrix: SparseMatrix, method: Method) -> None:
        is_multigrid = method.options["pc_type"] == "mg"
        self.name = "cg+multigrid" if is_multigrid else "cg+jacobi"
        self._matrix, self._options = matrix.in_doubles(), method.options
        require_positive_diagonal(matrix, "CG")
        self._weights = 1 / matrix.diagonal
        self._apply: Callable[[Array], Array] = partial(np.multiply, self._weights)
        if is_multigrid:
            self._apply = _v_cycle(self._matrix)

    def precondition(self, rows: Array) -> Array:
        """The preconditioner applied to each row."""
        return np.array([self._apply(row) for row in rows]).reshape(rows.shape)

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row of a block."""
        rtol = min(rtol, self._options["ksp_rtol"])
        return np.array([self._run(row, rtol, 0.0)[0] for row in rows])

    def ritz_values(self, load: Array, residual_norm: float) -> Array:
        """The eigenvalues of the Lanczos matrix, which the coefficients of CG make up."""
        _, squares, curvatures = self._run(load, 0.0, residual_norm)
        squares = squares[: len(curvatures)]
        inverses, ratios = np.divide(curvatures, squares), np.divide(squares[1:], squares[:-1])
        diagonal = inverses + np.append(0, ratios * inverses[:-1])
        return scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) * inverses[:-1])

    def _run(self, load: Array, rtol: float, atol: float) -> tuple[Array, list[float], list[float]]:
        """The solution, and from each step `r' P^-1 r` and `p' A p`."""
        solution, squares, curvatures = np.zeros(len(load)), list[float](), list[float]()
        by_diagonal: list[float] = []

        def precondition(residual: Array) -> Array:
            # The two norms fall alike, so the last cycle, which would only measure, is spared.
            by_diagonal.append(float(residual @ (self._weights * residual)))
            if squares and squares[-1] * by_diagonal[-1] <= rtol**2 * squares[0] * by_diagonal[-2]:
                raise _Converged
            smoothed = self._apply(residual)
            squares.append(float(residual @ smoothed))
            if not squares[-1] >= 0:
                raise SolveError(f"the preconditioner of {self.name} is indefinite")
            if squares[-1] <= (atol**2 if curvatures else 0):
                raise _Converged
            return smoothed

        def multiply(direction: Array) -> Array:
            image = self._matrix.rows @ direction
            curvatures.append(float(direction @ image))
            if not curvatures[-1] > 0:
                raise SolveError(f"{self.name} met an indefinite matrix", curvatures[-1] <= 0)
            return image

        operator, inverse = (
            LinearOperator((len(load),) * 2, f, dtype=float) for f in (multiply, precondition)
        )
        limit, keep = self._options["ksp_max_it"] + 1, partial(np.copyto, solution)
        with suppress(_Converged):
            if cg(operator, load, rtol=0, maxiter=limit, M=inverse, callback=keep)[1]:
                raise SolveError(f"{self.name} did not converge")
        return solution, squares, curvatures

    def negative_pivots(self) -> None:
        """Return None, since an iterative solver has no pivots."""

    def close(self) -> None:
        """Do nothing, since SciPy frees all with the object."""


def _v_cycle(matrix: SparseMatrix) -> Callable[[Array], Array]:
    from pyamg.multilevel import MultilevelSolver  # A slow import, which 2D seldom needs.
    from pyamg.relaxation.smoothing import change_smoothers

    levels, coarsest = multigrid.coarsen(matrix)
    multigrid.require_positive_definite(coarsest.rows.toarray())
    theirs = [MultilevelSolver.Level() for _ in range(len(levels) + 1)]
    for level, their in zip(levels, theirs, strict=False):
        their.A, their.P = level.matrix.own_block(), level.prolongation.rows
        their.R = level.prolongation.transposed.rows
    theirs[-1].A = coarsest.rows
    solver = MultilevelSolver(theirs, "cholesky")
    # Each sweep mirrors the other, which keeps the cycle symmetric at half the cost.
    change_smoothers(solver, *(("gauss_seidel", {"sweep": s}) for s in ("forward", "backward")))
    return solver.aspreconditioner().matvec
