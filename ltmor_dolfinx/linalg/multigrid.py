"""Smoothed-aggregation multigrid on distributed real matrices, whatever the PETSc build."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..common.checks import Array
from .ksp import SolveError
from .ranks import Layout, on_first_rank
from .sparse import SparseMatrix

_COARSEST = 400
_STRONG = 0.02  # Beside the diagonal.
_DAMPING = 1.5
_STEPS = (1.14, 3.6)  # Two Chebyshev steps for the eigenvalues from 0.15 to 1.


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: SparseMatrix
    smoother: SparseMatrix
    prolongation: SparseMatrix
    restriction: SparseMatrix


class Multigrid:
    """A V-cycle for a symmetric matrix. It is positive definite whenever its set-up succeeds."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._levels: list[_Level] = []
        matrix = matrix.thinned() or matrix
        while matrix.layout.size > _COARSEST:
            if matrix.layout.any(matrix.diagonal <= 0):
                raise SolveError("multigrid met a diagonal that is not positive")
            # With these weights no eigenvalue exceeds 1, so the smoother needs no estimate.
            weights = 1 / matrix.magnitude(np.ones(matrix.layout.local_size))
            prolongation = _prolongation(matrix, weights)
            if prolongation.columns.size >= matrix.layout.size:
                raise SolveError("multigrid cannot coarsen the matrix")
            restriction = prolongation.transposed
            self._levels.append(
                _Level(matrix, _smoother(matrix, weights), prolongation, restriction)
            )
            coarse = restriction.times_sparse(matrix.times_sparse(prolongation.rows))
            matrix = SparseMatrix(prolongation.columns, coarse)
        self._layout = layout = matrix.layout
        blocks = layout.comm.gather(matrix.rows.toarray()) or []
        self._root = on_first_rank(layout.comm, lambda: _inverse_root(np.vstack(blocks)))[
            :, layout.owned
        ]

    def __call__(self, load: Array, depth: int = 0) -> Array:
        """One cycle from zero, for one vector."""
        if depth == len(self._levels):
            return self._layout.sum(self._root @ load) @ self._root
        level = self._levels[depth]
        solution = level.smoother(load)
        coarse_load = level.restriction(load - level.matrix(solution))
        solution += level.prolongation(self(coarse_load, depth + 1))
        solution += level.smoother(load - level.matrix(solution))
        return solution


def _smoother(matrix: SparseMatrix, weights: Array) -> SparseMatrix:
    """Both steps from zero, as one matrix."""
    first, second = _STEPS
    return matrix.scaled(weights, -first * second).add_to_diagonal((first + second) * weights)


def _prolongation(matrix: SparseMatrix, weights: Array) -> SparseMatrix:
    """The indicators of aggregates, each within one rank, after a damped Jacobi step."""
    from pyamg.aggregation import standard_aggregation  # A slow import, which 2D seldom needs.

    weak = np.abs(matrix.rows.data) < matrix.beside_diagonal(_STRONG)
    if matrix.layout.any(weak):  # Else thin cells would fill the coarse matrices.
        matrix = matrix.lumped(weak)
    block = matrix.own_block()
    members, count = scipy.sparse.csr_array((0, 1)), 0
    if block.shape[0]:
        members, roots = standard_aggregation(block)
        count = len(roots)
    coarse = Layout(matrix.layout.comm, count)
    columns = members.indices.astype(matrix.rows.indices.dtype) + coarse.owned.start
    indicators = scipy.sparse.csr_array(
        (np.ones(members.nnz), columns, members.indptr), (block.shape[0], coarse.size)
    )
    step = matrix.times_sparse(indicators)
    step.data *= np.repeat(_DAMPING * weights, np.diff(step.indptr))
    return SparseMatrix(matrix.layout, indicators - step, coarse)


def _inverse_root(matrix: Array) -> Array:
    """`R` with `R.T @ R` the inverse of the matrix."""
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError as error:
        raise SolveError("the coarsest matrix of multigrid is indefinite") from error
    return np.linalg.inv(factor)
