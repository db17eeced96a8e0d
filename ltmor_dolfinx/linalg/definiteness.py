"""Showing that a symmetric matrix is positive definite."""

from contextlib import closing

from mpi4py import MPI

import numpy as np

from ..common.checks import ASSEMBLY_ROUNDING, EPS, Array
from . import choices
from .lanczos import ritz_values
from .petsc import COMPLEX_BUILD, to_first_rank
from .pool import CheckedSolver, ExhaustedError, SolverPool
from .ranks import Layout, on_first_rank
from .solver import LinearSolver, SolveError
from .sparse import SparseMatrix

SINGULAR_MASS = 1e-13
"""A mass whose lowest eigenvalue is below this share of its diagonal is singular to rounding."""

_SUM_ROUNDING = 16 * EPS  # Of the sum of a row.
_PROBE_RESIDUAL = 1e-8  # With `_LEAST_FACTOR`, this sets the chance of a wrong floor.
_LEAST_FACTOR = 0.1  # By which CG may have shrunk an eigenvector below the floor.


class IndefiniteError(ValueError):
    """The energy is not positive, so the theorem does not hold."""


def is_dominant(matrix: SparseMatrix) -> bool:
    """Whether the diagonal is positive and strictly dominant, which settles it with no solve."""
    sums = matrix.row_magnitudes()
    return not matrix.layout.any(2 * matrix.diagonal <= (1 + _SUM_ROUNDING) * sums)


def is_weakly_dominant(matrix: SparseMatrix) -> bool:
    """Whether the diagonal shows a symmetric matrix to be semi-definite, but for rounding."""
    sums = matrix.row_magnitudes()
    return not matrix.layout.any(2 * matrix.diagonal < (1 - ASSEMBLY_ROUNDING) * sums)


def is_positive_definite(pool: SolverPool, matrix: SparseMatrix, *, is_mass: bool = False) -> bool:
    """Decide by dominance, by a probe with CG, or by the signs of the pivots."""
    if matrix.layout.any(matrix.diagonal <= 0):
        return False
    if is_dominant(matrix):
        return True
    serial_and_cheap = matrix.layout.comm.size == 1 and pool.dimension < 3
    pivots_at_hand = pool.direct and (not COMPLEX_BUILD or serial_and_cheap)
    if is_mass or not pivots_at_hand:
        solver = (
            pool.own_solver(matrix, [choices.jacobi()]) if is_mass else pool.proving_solver(matrix)
        )
        with closing(solver):
            floor = spectral_floor(solver)
        if floor is not None:
            return floor > (SINGULAR_MASS if is_mass else 0)
    if is_mass:  # Rounding may leave the zero pivots of a singular matrix positive.
        matrix = matrix + -SINGULAR_MASS * matrix.diagonal_part()
    return _has_positive_pivots(pool, matrix)


def spectral_floor(solver: CheckedSolver, matrix: SparseMatrix | None = None) -> float | None:
    """A lower bound on the eigenvalues of the preconditioned matrix, from CG on a random load.

    CG's residual is `p(matrix)` times the load, where `p(0) = 1` and the roots of `p` are the Ritz
    values. Below the floor `p` exceeds 0.1, so an eigenvector there would have stayed in the
    residual, unless the load had almost none of it: a chance of about one in a million.

    Args:
        solver: Has the preconditioner.
        matrix: A matrix to take in place of the solver's own, which it must not exceed.

    Returns:
        The floor; 0 if the matrix is indefinite; None if no CG solver of the chain converges.
    """
    load = solver.matrix.layout.random(1)[0] * np.sqrt(np.abs(solver.matrix.diagonal))

    def values(current: LinearSolver) -> Array | None:
        if current.is_direct:
            return None
        return ritz_values(matrix or solver.matrix, current, load, _PROBE_RESIDUAL)

    try:
        ritz = solver.probe(values)
    except SolveError:
        return 0.0
    except ExhaustedError:
        return None
    if ritz is None:
        return None
    floor = ritz[0] / 2
    while floor > 0 and np.prod(1 - floor / ritz) < _LEAST_FACTOR:
        floor /= 2
    return max(float(floor), 0.0)


def _has_positive_pivots(pool: SolverPool, matrix: SparseMatrix) -> bool:
    comm = matrix.layout.comm
    for method in choices.direct(matrix, True, pool.dimension, count_pivots=True):
        is_complex_mumps = COMPLEX_BUILD and "mumps" in method.options.values()
        if method.options["pc_type"] in ("cholesky", "superlu") and not is_complex_mumps:
            with closing(pool.own_solver(matrix, [method])) as solver:
                try:
                    return solver.current.negative_pivots() == 0
                except ExhaustedError:
                    continue
    if comm.size == 1:
        return False
    rows = matrix.redistributed(to_first_rank)

    def on_one_rank() -> bool:  # No parallel factorisation here counts pivots.
        whole = SparseMatrix(Layout(MPI.COMM_SELF, matrix.layout.size), rows)
        with SolverPool(True, pool.dimension) as serial:
            return _has_positive_pivots(serial, whole)

    return on_first_rank(comm, on_one_rank)
