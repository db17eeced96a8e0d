"""Matrices of which only one triangle was given, as many programs export a symmetric one."""

from collections.abc import Iterator, Mapping

import numpy as np

from ...linalg.sparse import SparseMatrix

_PRINTED = 1e-5  # Of a row's entries: the rounding of a file with six digits.
_MOST = 0.5  # Of the rows. The others may touch a wall or a film.


def triangle_caveats(
    given: Mapping[str, SparseMatrix], solved: Mapping[str, SparseMatrix], is_wave: bool
) -> Iterator[str]:
    """Yield a warning for each triangular matrix of a heat problem that is no one-way chain.

    Args:
        given: The user's matrices, by what messages call them.
        solved: The matrices without their Dirichlet rows, which may be all that was unsymmetric.
        is_wave: Whether they must be symmetric.

    Raises:
        ValueError: If a wave has a triangular one.
    """
    sides = {label: side for label, matrix in given.items() if (side := _side(matrix))}
    sides = {label: side for label, side in sides.items() if not _is_symmetric(solved[label])}
    for label, side in sides.items():
        message = (
            f"{label} has entries only in its {side} triangle, as CalculiX and others export a "
            "symmetric matrix. Complete each such matrix X as X + X.T - "
            "scipy.sparse.diags_array(X.diagonal())."
        )
        if is_wave:
            raise ValueError(message)
        if "M" in sides or not _is_chain(given[label]):
            yield f"{message} It is solved as given, which is right only for a one-way coupling."
            return


def _is_symmetric(matrix: SparseMatrix) -> bool:
    return not matrix.layout.any(matrix.skew_part().rows.data)


def _side(matrix: SparseMatrix) -> str | None:
    """The one triangle that has entries beside the diagonal, if the other has none."""
    layout, rows = matrix.layout, matrix.rows
    own = layout.owned.start + np.arange(layout.local_size)
    offsets = (rows.indices - matrix.at_rows(own))[rows.data != 0]
    is_upper, is_lower = layout.any(offsets > 0), layout.any(offsets < 0)
    return None if is_upper == is_lower else "upper" if is_upper else "lower"


def _is_chain(matrix: SparseMatrix) -> bool:
    """Whether a triangular stiffness is more like a chain of decays or of upwind cells.

    The triangle of a symmetric one is semi-definite when it is completed, and most of its rows
    then add up to zero. In a chain, the rows or the columns do so as they are.
    """
    layout, diagonal, beside = matrix.layout, matrix.diagonal, matrix.off_diagonal_part()
    whole, ones = matrix + beside.transposed, np.ones(layout.local_size)
    minors = beside.at_rows(diagonal) * beside.at_columns(diagonal)
    if layout.any(beside.rows.data**2 > (1 + _PRINTED) * minors):
        return True
    if layout.sum(np.sum(whole.rows.data + _PRINTED * np.abs(whole.rows.data))) < 0:
        return True

    def conserves(rows: SparseMatrix) -> bool:
        is_coupled = rows.off_diagonal_part().row_magnitudes() > 0
        is_zero = np.abs(rows(ones)) <= _PRINTED * rows.row_magnitudes()
        return bool(layout.sum(np.sum(is_zero[is_coupled] - _MOST)) > 0)

    if layout.size > 2 and conserves(whole):
        return False
    return conserves(matrix) or conserves(matrix.transposed)
