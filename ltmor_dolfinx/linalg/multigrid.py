"""The levels of smoothed-aggregation multigrid. PETSc or PyAMG runs the cycle.

GAMG would find levels as good, but takes about twice as long to find them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..common.checks import Array
from .ranks import Layout
from .solver import SolveError, require_positive_diagonal
from .sparse import SparseMatrix

COARSEST = 400  # Unknowns. A factorisation of so many costs less than one more level.
_STRONG = 0.02  # Beside the diagonal: a weaker entry does not join two unknowns in an aggregate.
_DAMPING = 1.5  # Near the usual 4/3, but more, since the row sums overestimate the spectrum.


@dataclass(frozen=True, eq=False)
class Level:
    """A matrix, and the way to it from the next coarser level."""

    matrix: SparseMatrix
    prolongation: SparseMatrix


def coarsen(matrix: SparseMatrix) -> tuple[list[Level], SparseMatrix]:
    """The levels of a real symmetric matrix from the finest on, and the coarsest matrix."""
    levels, matrix = [], matrix.thinned()
    while matrix.layout.size > COARSEST:
        require_positive_diagonal(matrix, "multigrid")
        prolongation = _prolongation(matrix)
        if prolongation.columns.size >= matrix.layout.size:
            raise SolveError("multigrid cannot coarsen the matrix")
        levels.append(Level(matrix, prolongation))
        if not prolongation.columns.size:  # All is diagonal, and left to the smoother.
            return levels, SparseMatrix(prolongation.columns, scipy.sparse.csr_array((0, 0)))
        matrix = matrix.galerkin(prolongation)
    return levels, matrix


def _prolongation(matrix: SparseMatrix) -> SparseMatrix:
    """The indicators of aggregates, each within one rank, after a damped Jacobi step."""
    from pyamg.aggregation import standard_aggregation  # A slow import, which 2D seldom needs.

    magnitudes = matrix.row_magnitudes()  # Over these, no eigenvalue exceeds 1.
    weak = np.abs(matrix.rows.data) < matrix.beside_diagonal(_STRONG)
    if matrix.layout.any(weak):  # Else thin cells would fill the coarse matrices.
        matrix = matrix.lumped(weak)
    layout, block = matrix.layout, matrix.own_block()
    members, count = scipy.sparse.csr_array((0, 1)), 0
    if layout.local_size:
        members, roots = standard_aggregation(block)
        count = len(roots)
    coarse = Layout(layout.comm, count)
    columns = members.indices.astype(matrix.rows.indices.dtype) + coarse.owned.start
    parts = np.ones(members.nnz), columns, members.indptr
    indicators = SparseMatrix(
        layout, scipy.sparse.csr_array(parts, (layout.local_size, coarse.size)), coarse
    )
    if not coarse.size:
        return indicators
    step = matrix.times(indicators)
    step.rows.data *= step.at_rows(_DAMPING / magnitudes)
    return SparseMatrix(layout, indicators.rows - step.rows, coarse)


def require_positive_definite(coarsest: Array) -> None:
    """Refuse a coarsest level that is not positive definite, since the cycle would not be.

    CG would not notice a mode that both the matrix and the cycle get wrong.
    """
    try:
        np.linalg.cholesky(coarsest)
    except np.linalg.LinAlgError as error:
        raise SolveError("the coarsest matrix of multigrid is indefinite") from error
