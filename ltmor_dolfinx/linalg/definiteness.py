"""Showing that a symmetric matrix is positive definite."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..common.checks import EPS
from . import cg, choices
from .ksp import COMPLEX_BUILD, SolveError
from .pool import CheckedSolver, ExhaustedError, SolverPool
from .ranks import Layout, on_first_rank
from .sparse import SparseMatrix

_PROBE_RESIDUAL = 1e-8


class IndefiniteError(ValueError):
    """The energy is not positive, so the theorem does not hold."""


def is_dominant(matrix: SparseMatrix) -> bool:
    """Whether the diagonal is positive and strictly dominant, which settles it with no solve."""
    sums = matrix.magnitude(np.ones(matrix.layout.local_size))
    return not matrix.layout.any(2 * matrix.diagonal <= (1 + 16 * EPS) * sums)


def is_positive_definite(pool: SolverPool, matrix: SparseMatrix, *, is_mass: bool = False) -> bool:
    """Decide by dominance, by a probe with CG, or by the signs of the pivots."""
    if matrix.layout.any(matrix.diagonal <= 0):
        return False
    if is_dominant(matrix):
        return True
    serial_and_cheap = matrix.layout.comm.size == 1 and pool.dimension < 3
    pivots_at_hand = pool.direct and (not COMPLEX_BUILD or serial_and_cheap)
    if is_mass or not pivots_at_hand:
        chain = [cg.JACOBI] if is_mass else choices.iterative(matrix, True, False)
        with closing(pool.own_solver(matrix, chain)) as solver:
            floor = spectral_floor(solver)
        if floor is not None:
            return floor > (1e-13 if is_mass else 0)
    if is_mass:  # Rounding may leave the zero pivots of a singular matrix positive.
        matrix = matrix + -1e-13 * matrix.diagonal_part()
    return _has_positive_pivots(pool, matrix)


def spectral_floor(solver: CheckedSolver) -> float | None:
    """A lower bound on the eigenvalues of the preconditioned matrix, from CG on a random load.

    CG's residual is `p(matrix)` times the load, where `p(0) = 1` and the roots of `p` are the Ritz
    values. Below the floor `p` exceeds 0.1, so an eigenvector there would have stayed in the
    residual, unless the load had almost none of it: a chance of about one in a million.

    Returns:
        The floor; 0 if the matrix is indefinite; None if no CG solver of the chain converges.
    """
    matrix = solver.matrix
    load = matrix.layout.random(1)[0] * np.sqrt(np.abs(matrix.diagonal))
    while True:
        try:
            ksp = solver.ksp
        except ExhaustedError:
            return None
        if ksp.exact:
            return None
        try:
            ritz = ksp.ritz_values(load, _PROBE_RESIDUAL)
        except SolveError as error:
            if error.indefinite:
                return 0.0
            solver.give_up(error)
            continue
        floor = ritz[0] / 2
        while floor > 0 and np.prod(1 - floor / ritz) < 0.1:
            floor /= 2
        return max(float(floor), 0.0)


def _has_positive_pivots(pool: SolverPool, matrix: SparseMatrix) -> bool:
    comm = matrix.layout.comm
    for options in choices.direct(matrix, True, pool.dimension, count_pivots=True):
        is_mumps = "mumps" in options.values()
        if options["pc_type"] in ("cholesky", "superlu") and not (COMPLEX_BUILD and is_mumps):
            with closing(pool.own_solver(matrix, [options])) as solver:
                try:
                    return solver.ksp.negative_pivots() == 0
                except ExhaustedError:
                    continue
    if comm.size == 1:
        return False
    blocks = comm.gather(matrix.rows)

    def on_one_rank() -> bool:  # No parallel factorisation here counts pivots.
        whole = SparseMatrix(Layout(MPI.COMM_SELF, matrix.layout.size), scipy.sparse.vstack(blocks))
        with SolverPool(MPI.COMM_SELF, True, pool.dimension) as serial:
            return _has_positive_pivots(serial, whole)

    return on_first_rank(comm, on_one_rank)
