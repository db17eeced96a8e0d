"""A V-cycle in real arithmetic, which a complex PETSc would run at three times the cost."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from ..common.checks import Array
from . import multigrid
from .ranks import on_first_rank
from .sparse import SparseMatrix

Preconditioner = Callable[[Array], Array]


def v_cycle(matrix: SparseMatrix) -> Preconditioner:
    """Return the cycle on the levels of `multigrid.coarsen`. Collective, and so is the cycle.

    Raises:
        SolveError: If the levels cannot be made, or the coarsest is not positive definite.
    """
    levels, coarsest = multigrid.coarsen(matrix)
    cycle: Preconditioner = _inverse(coarsest)
    for level in reversed(levels):
        cycle = _two_grid(level, cycle)
    return cycle


def _inverse(matrix: SparseMatrix) -> SparseMatrix:
    layout = matrix.layout
    whole = np.vstack(layout.comm.allgather(matrix.rows.toarray()))

    def inverted() -> Array:
        multigrid.require_positive_definite(whole)
        factor = np.linalg.cholesky(whole), True
        return scipy.linalg.cho_solve(factor, np.eye(len(whole))) if len(whole) else whole

    return SparseMatrix(layout, on_first_rank(layout.comm, inverted)[layout.owned])


def _two_grid(level: multigrid.Level, coarse: Preconditioner) -> Preconditioner:
    """A sweep of Gauss-Seidel within each rank, the coarse correction, and the mirrored sweep."""
    from pyamg.relaxation.relaxation import gauss_seidel  # A slow import, which 2D seldom needs.

    matrix, prolongation = level.matrix, level.prolongation
    restriction, sweep = prolongation.transposed, partial(gauss_seidel, matrix.own_block())
    across = matrix.across_ranks() if matrix.layout.comm.size > 1 else None

    def cycle(load: Array) -> Array:
        solution = np.zeros(len(load))
        if len(load):
            sweep(solution, load, sweep="forward")
        solution += prolongation(coarse(restriction(load - matrix(solution))))
        load = load if across is None else load - across(solution)
        if len(load):
            sweep(solution, load, sweep="backward")
        return solution

    return cycle
