"""Matrices with zeros or both signs on the diagonal, whose factorisation must pivot."""

from functools import cached_property

import numpy as np

from ..common.checks import Array
from .sparse import SparseMatrix

_TRACE = 1e-30  # Beside pivots of 1.
_CHAIN = 2  # A pressure has its size from the velocity, and a multiplier for its mean from that.


class SaddleMatrix(SparseMatrix):
    """A matrix like Stokes's or Biot's.

    Args:
        matrix: Its entries.
        row_factors: Factors on its rows that make it symmetric, if there are any.
        is_weak: For each unknown, whether its diagonal entry may be far below its pivot.
        pattern: 1 between all unknowns that share a cell. Where assembly leaves rounding in place
            of some zeros and not of others, an ordering by minimum fill goes astray without it.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        row_factors: Array | None = None,
        is_weak: Array | bool = False,
        pattern: SparseMatrix | None = None,
    ) -> None:
        super().__init__(matrix.layout, matrix.rows)
        self.row_factors, self._is_weak, self._pattern = row_factors, is_weak, pattern

    def symmetrised(self) -> "SaddleMatrix":
        """Return the matrix with `row_factors` on its rows."""
        if self.row_factors is None:
            return self
        matrix = self._like(self.rows.data * self.at_rows(self.row_factors))
        return SaddleMatrix(matrix, None, self._is_weak, self._pattern)

    def scaled(self, scale: Array) -> SparseMatrix:
        """Return the matrix that is factorised, with an entry wherever `pattern` has one."""
        matrix = super().scaled(scale)
        return matrix if self._pattern is None else matrix + _TRACE * self._pattern

    @cached_property
    def pivot_sizes(self) -> Array:
        """The size of each diagonal entry or, for a weak one, of that in its Schur complement."""
        own = np.abs(self.diagonal)
        sizes, squares = own * np.logical_not(self._is_weak), self.squared()
        for _ in range(_CHAIN):
            passed = squares(np.divide(1, sizes, out=0 * sizes, where=sizes > 0))
            sizes = np.where(sizes > 0, sizes, own + passed)
        return sizes
