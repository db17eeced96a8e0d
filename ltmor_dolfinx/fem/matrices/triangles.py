"""Matrices of which only one triangle was given, as many programs export a symmetric one."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

_PRINTED = 1e-5  # Of a row's entries: the rounding of a file with six digits.
_MOST = 0.5  # Of the rows. The others may touch a wall or a film.


def triangle_caveats(
    given: Mapping[str, Any], solved: Mapping[str, Any], is_wave: bool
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


def _is_symmetric(matrix: Any) -> bool:
    return not (matrix - matrix.T).count_nonzero()


def _side(matrix: Any) -> str | None:
    """The one triangle that has entries beside the diagonal, if the other has none."""
    entries = scipy.sparse.coo_array(matrix)
    offsets = (entries.col - entries.row)[entries.data != 0]
    is_upper, is_lower = (offsets > 0).any(), (offsets < 0).any()
    return None if is_upper == is_lower else "upper" if is_upper else "lower"


def _is_chain(matrix: Any) -> bool:
    """Whether a triangular stiffness is more like a chain of decays or of upwind cells.

    The triangle of a symmetric one is semi-definite when it is completed, and most of its rows
    then add up to zero. In a chain, the rows or the columns do so as they are.
    """
    diagonal = matrix.diagonal()
    beside = matrix - scipy.sparse.diags_array(diagonal)
    entries, whole = scipy.sparse.coo_array(beside), matrix + beside.T
    minors = diagonal[entries.row] * diagonal[entries.col]
    if (entries.data**2 > (1 + _PRINTED) * minors).any():
        return True
    if whole.sum() < -_PRINTED * abs(whole).sum():
        return True

    def conserves(rows: Any, coupled: Any) -> bool:
        is_zero = np.abs(rows.sum(axis=1)) <= _PRINTED * abs(rows).sum(axis=1)
        return bool(is_zero[abs(coupled).sum(axis=1) > 0].mean() > _MOST)

    if len(diagonal) > 2 and conserves(whole, beside + beside.T):
        return False
    return conserves(matrix, beside) or conserves(matrix.T, beside.T)
