"""Sparse matrices spread by rows, so that basis work stays real in a complex PETSc build."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..common.checks import EPS, Array
from .halo import Halo
from .ranks import Layout

_SMALL = 3e-3  # Beside the diagonal.
_WIDE = 8  # SciPy multiplies a narrower block more slowly than its vectors one by one.


class SparseMatrix:
    """This rank's rows of a matrix, with global column numbers.

    It is square, unless `columns` gives another layout for the vectors that it multiplies.
    """

    def __init__(self, layout: Layout, rows: Any, columns: Layout | None = None) -> None:
        self.layout, self.columns = layout, columns or layout
        self.rows = scipy.sparse.csr_array(rows)
        if columns is None:
            self.rows.sum_duplicates()  # Sorts now: a later sort in place would upset `_local`.

    def __call__(self, vectors: Array) -> Array:
        """The product with one vector, or with each row of a block."""
        vectors = self._with_halo(vectors)
        if vectors.ndim == 2 and 1 < len(vectors) < _WIDE:
            return _double(np.array([self._local @ vector for vector in vectors]))
        return _double((self._local @ vectors.T).T)

    def __add__(self, other: "SparseMatrix") -> "SparseMatrix":
        return SparseMatrix(self.layout, self.rows + other.rows)

    def __rmul__(self, factor: complex) -> "SparseMatrix":
        return self if factor == 1 else SparseMatrix(self.layout, factor * self.rows)

    __array_ufunc__ = None  # NumPy scalars defer to `__rmul__`.

    @property
    def is_extended(self) -> bool:
        """Whether its products are summed in more than double precision."""
        return bool(np.finfo(self.rows.dtype).eps < EPS)

    def extended(self) -> "SparseMatrix":
        """The same matrix in the widest floats of this machine. Vectors stay doubles."""
        return SparseMatrix(self.layout, self.rows.astype(np.longdouble))

    def in_doubles(self) -> "SparseMatrix":
        """The same matrix, without the cost of `extended`."""
        return SparseMatrix(self.layout, self.rows.astype(float)) if self.is_extended else self

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        return _double(self.rows.diagonal(self.layout.owned.start))

    def magnitude(self, vectors: Array) -> Array:
        """The product of the absolute values: the scale of the rounding in the product."""
        absolute = with_data(self._local, np.abs(self._local.data))
        return _double((absolute @ np.abs(self._with_halo(vectors)).T).T)

    def scaled(self, scale: Array, factor: float = 1.0) -> "SparseMatrix":
        """`factor * diag(scale) @ self @ diag(scale)`."""
        rows = self.rows
        data = _double(rows.data) * self._with_halo(scale).take(self._local.indices)
        data *= np.repeat(factor * scale, np.diff(rows.indptr))
        result = SparseMatrix(self.layout, with_data(rows, data))
        if self.layout.comm.size > 1:
            result._halo, result._local = self._halo, with_data(self._local, data)
        return result

    def thinned(self) -> "SparseMatrix | None":
        """With its small positive entries moved to the diagonal, if they are many.

        They are the mass where the stiffness has no entry, and a preconditioner needs none.
        """
        data = self.rows.data
        small = (data > 0) & (data < self.beside_diagonal(_SMALL))
        many = self.layout.sum(np.count_nonzero(small) - 0.2 * len(data)) > 0
        return self.lumped(small) if many else None

    def beside_diagonal(self, share: float) -> Array:
        """For each entry, a share of the geometric mean of its two diagonal entries."""
        roots = np.sqrt(np.abs(self.diagonal))
        sizes = np.repeat(share * roots, np.diff(self.rows.indptr))
        sizes *= self._with_halo(roots).take(self._local.indices)
        return sizes

    def lumped(self, chosen: Array) -> "SparseMatrix":
        """With the entries of a mask moved to the diagonal, so that the row sums stay."""
        rows = self.rows
        moved = rows.data * chosen
        sums = with_data(self._local, moved) @ np.ones(self._local.shape[1])
        kept = np.subtract(rows.data, moved, out=moved)
        result = scipy.sparse.csr_array((kept, rows.indices.copy(), rows.indptr.copy()), rows.shape)
        result.eliminate_zeros()
        return SparseMatrix(self.layout, result).add_to_diagonal(sums)

    def add_to_diagonal(self, values: Array) -> "SparseMatrix":
        """Change a fresh matrix in place, and return it. Its pattern must hold the diagonal."""
        first = self.layout.owned.start
        self.rows.setdiag(self.rows.diagonal(first) + values, first)
        return self

    def entry_labels(self, labels: Array) -> tuple[Array, Array]:
        """For each entry, the labels of its row and of its column."""
        columns = self._with_halo(labels).take(self._local.indices)
        return np.repeat(labels, np.diff(self.rows.indptr)), columns

    def times_entries(self, factors: Array) -> "SparseMatrix":
        """With a factor on each entry."""
        rows = with_data(self.rows, self.rows.data * factors).copy()
        rows.eliminate_zeros()
        return SparseMatrix(self.layout, rows)

    def within(self, labels: Array) -> "SparseMatrix":
        """The entries between unknowns of one label."""
        return self.times_entries(np.equal(*self.entry_labels(labels)))

    def block_peaks(self, labels: Array, count: int) -> Array:
        """The largest magnitude in each block, by the labels of its rows and of its columns."""
        peaks = np.zeros((count, count))
        np.maximum.at(peaks, self.entry_labels(labels), np.abs(_double(self.rows.data)))
        return self.layout.max(peaks)

    def diagonal_part(self) -> "SparseMatrix":
        """The diagonal, as a matrix."""
        first, shape = self.layout.owned.start, self.rows.shape
        return SparseMatrix(
            self.layout, scipy.sparse.diags_array(self.diagonal, offsets=first, shape=shape)
        )

    def own_block(self) -> Any:
        """The square block of this rank, with 32-bit indices."""
        local, size = self._local, self.layout.local_size
        block = local[:, :size] if local.shape[1] > size else local
        pattern = (a.astype(np.int32, copy=False) for a in (block.indices, block.indptr))
        return scipy.sparse.csr_array((block.data, *pattern), block.shape)

    def times_sparse(self, rows: Any) -> Any:
        """The product with a sparse matrix, of which each rank gives and gets its own rows."""
        return self._local @ (rows if self.layout.comm.size == 1 else self._halo.of_sparse(rows))

    def restricted(self, kept: Array, layout: Layout) -> "SparseMatrix":
        """The rows and columns of a mask, on `layout`."""
        if layout.size == self.layout.size:
            return SparseMatrix(layout, self.rows)
        numbers = self._with_halo(np.where(kept, layout.owned.start + np.cumsum(kept) - 1, -1))
        rows = self._local[kept][:, numbers >= 0]
        columns = numbers[numbers >= 0][rows.indices]
        return SparseMatrix(layout, _like(rows, rows.data, columns, layout.size))

    @cached_property
    def transposed(self) -> "SparseMatrix":
        """The transpose."""
        flipped, layout = self.rows.T.tocsr(), self.columns
        if layout.comm.size > 1:
            blocks = [flipped[a:b] for a, b in pairwise(layout.starts)]
            flipped = scipy.sparse.hstack(layout.comm.alltoall(blocks), "csr")
        return SparseMatrix(layout, flipped, None if layout is self.layout else self.layout)

    def is_symmetric(self) -> bool:
        """Whether it is symmetric to the rounding of each row."""
        transposed = SparseMatrix(self.layout, self.rows).transposed  # Not kept: it is large.
        skew = abs(self.rows - transposed.rows).sum(axis=1)
        return not self.layout.any(skew > 64 * EPS * abs(self.rows).sum(axis=1))

    def symmetric_part(self) -> "SparseMatrix":
        """Half the sum with the transpose."""
        return 0.5 * (self + self.transposed)

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.columns, self.rows.indices)

    @cached_property
    def _local(self) -> Any:
        """The rows with columns numbered as in `_with_halo`."""
        rows = self.rows
        if self.layout.comm.size == 1:
            return rows
        return _like(rows, rows.data, self._halo.renumbered(rows.indices), self._halo.width)

    def _with_halo(self, vectors: Array) -> Array:
        return vectors if self.layout.comm.size == 1 else self._halo.of_vectors(vectors)


def _double(array: Array) -> Array:
    return np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float)


def with_data(rows: Any, data: Array) -> Any:
    """Other values on the same pattern, which is shared."""
    return _like(rows, data, rows.indices, rows.shape[1])


def _like(rows: Any, data: Array, columns: Array, width: int) -> Any:
    if width < 2**31:
        columns = columns.astype(rows.indptr.dtype, copy=False)
    return scipy.sparse.csr_array((data, columns, rows.indptr), shape=(rows.shape[0], width))


def weighted_sum(terms: Mapping[int, Any], weights: Array) -> Any:
    """The sum of matrices or vectors, each times the weight of its term."""
    first, *others = (weights[term] * value for term, value in terms.items())
    return sum(others, first)
