"""Sparse matrices spread by rows. All that crosses ranks is done by PETSc.

The entries stay in SciPy's arrays, since a build of PETSc has one kind of number and the method
needs three: real, complex and extended. So SciPy multiplies them with vectors too, once PETSc has
fetched the entries of other ranks.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.checks import ASSEMBLY_ROUNDING, EPS, Array
from .exchange import Exchange
from .petsc import held, to_mat, to_rows, with_data
from .ranks import Layout

_SMALL = 3e-3  # Beside the diagonal: an entry that a preconditioner does not miss.
_MANY_SMALL = 0.2  # The share of such entries from which a thinner copy repays its making.
_WIDE = 8  # SciPy multiplies a narrower block more slowly than its vectors one by one.
_CACHED = 16  # Vectors whose transposition, for SciPy, stays in the cache.


class SparseMatrix:
    """This rank's rows of a matrix, with global column numbers. Its methods are collective.

    It is square, unless `columns` gives another layout for the vectors that it multiplies.
    """

    def __init__(self, layout: Layout, rows: Any, columns: Layout | None = None) -> None:
        self.layout, self.columns = layout, columns or layout
        self.rows = scipy.sparse.csr_array(rows)
        if getattr(rows, "format", None) == "csr":  # Else SciPy would check what it knows.
            self.rows.has_canonical_format = rows.has_canonical_format
        self.rows.sum_duplicates()  # Sorts now: a later sort in place would upset shared patterns.
        self._is_serial = layout.comm.size == 1

    def __call__(self, vectors: Array) -> Array:
        """The product with one vector, or with each row of a block."""
        rows = self.rows
        if not self._is_serial:
            exchange, rows = self._with_ghosts
            vectors = np.concatenate([vectors, exchange.fetch(vectors)], axis=-1)
        if vectors.ndim == 1 or len(vectors) < 2 or vectors.flags.f_contiguous:
            return _double((rows @ vectors.T).T)
        kind = complex if self.is_complex or np.iscomplexobj(vectors) else float
        result = np.empty((len(vectors), self.layout.local_size), kind)
        for first in range(0, len(vectors), _CACHED):
            block, images = vectors[first : first + _CACHED], result[first : first + _CACHED]
            if len(block) < _WIDE:
                for vector, image in zip(block, images, strict=True):
                    image[:] = rows @ vector
            else:
                images[:] = (rows @ block.T).T
        return result

    @property
    def mat(self) -> PETSc.Mat:
        """A real matrix as PETSc's, in doubles. It lasts to the end of the `petsc_scope`."""
        return held(self, "mat", lambda: to_mat(self.rows, self.layout, self.columns))

    def __add__(self, other: "SparseMatrix") -> "SparseMatrix":
        own, theirs = self.rows, other.rows
        if np.array_equal(own.indptr, theirs.indptr) and np.array_equal(
            own.indices, theirs.indices
        ):
            return self._like(own.data + theirs.data)
        return SparseMatrix(self.layout, own + theirs)

    def __rmul__(self, factor: complex) -> "SparseMatrix":
        return self if factor == 1 else self._like(factor * self.rows.data)

    __array_ufunc__ = None  # NumPy scalars defer to `__rmul__`.

    @property
    def is_complex(self) -> bool:
        """Whether the entries are complex."""
        return bool(np.iscomplexobj(self.rows.data))

    @property
    def is_extended(self) -> bool:
        """Whether products with the matrix are summed in more than double precision."""
        return bool(np.finfo(self.rows.dtype).eps < EPS)

    def extended(self) -> "SparseMatrix":
        """Return the matrix in the widest floats of this machine. Vectors stay doubles."""
        return SparseMatrix(self.layout, self.rows.astype(np.longdouble))

    def in_doubles(self) -> "SparseMatrix":
        """Return the matrix in doubles, without the cost of `extended`."""
        return self._like(_double(self.rows.data)) if self.is_extended else self

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        return _double(self.rows.diagonal(self.layout.owned.start))

    @cached_property
    def pivot_sizes(self) -> Array:
        """The sizes by which a solver scales the rows and the columns."""
        return np.abs(self.diagonal)

    def squared(self) -> "SparseMatrix":
        """Return the matrix of the squares of the sizes of the entries, in doubles."""
        return self._like(_double(np.abs(self.rows.data)) ** 2)

    def magnitude(self, vectors: Array) -> Array:
        """The product of the absolute values: the scale of the rounding in the product."""
        if not self.layout.any(vectors):  # As for u0 = 0.
            return np.zeros((*vectors.shape[:-1], self.layout.local_size))
        return self._like(_double(np.abs(self.rows.data)))(np.abs(vectors))

    def row_magnitudes(self) -> Array:
        """The sum of the absolute values in each row."""
        return self._row_magnitudes.copy()

    @cached_property
    def _row_magnitudes(self) -> Array:
        return self._row_sums(np.abs(self.rows.data))

    def _row_sums(self, data: Array) -> Array:
        sums, used = np.zeros(self.layout.local_size), np.diff(self.rows.indptr) > 0
        sums[used] = np.add.reduceat(data, self.rows.indptr[:-1][used])
        return sums

    def at_rows(self, values: Array) -> Array:
        """Return for each stored entry the value that a distributed vector has in its row."""
        return np.repeat(values, np.diff(self.rows.indptr))

    def at_columns(self, values: Array) -> Array:
        """Return for each stored entry the value that a distributed vector has in its column."""
        if self._is_serial:
            return values.take(self.rows.indices)
        exchange, rows = self._with_ghosts
        return np.concatenate([values, exchange.fetch(values)]).take(rows.indices)

    @property
    def _with_ghosts(self) -> tuple[Exchange, Any]:
        """The exchange for other ranks' columns, and the rows with those columns numbered last."""
        return held(self, "ghosts", self._find_ghosts)

    def _find_ghosts(self) -> tuple[Exchange, Any]:
        rows, size = self.rows, self.columns.local_size
        remote = np.flatnonzero(self._is_remote())
        ghosts, positions = np.unique(rows.indices[remote], return_inverse=True)
        places = rows.indices - self.columns.owned.start
        places[remote] = size + positions
        shape = self.layout.local_size, size + len(ghosts)
        local = scipy.sparse.csr_array((rows.data, places, rows.indptr), shape)
        return Exchange(self.columns, ghosts), local

    def _is_remote(self) -> Array:
        columns, owned = self.rows.indices, self.columns.owned
        return (columns < owned.start) | (columns >= owned.stop)

    def across_ranks(self) -> "SparseMatrix":
        """The entries in the columns of other ranks."""
        return SparseMatrix(self.layout, _with_entries(self.rows, self._is_remote()), self.columns)

    def scaled(self, scale: Array) -> "SparseMatrix":
        """Return `diag(scale) @ self @ diag(scale)`, in doubles."""
        data = _double(self.rows.data) * self.at_columns(scale)
        data *= self.at_rows(scale)
        return self._like(data)

    def thinned(self) -> "SparseMatrix":
        """Return the matrix with its small positive entries moved to the diagonal, if many.

        They are the mass where the stiffness has no entry, and a preconditioner needs none.
        """
        data = self.rows.data
        small = (data > 0) & (data < self.beside_diagonal(_SMALL))
        many = self.layout.sum(np.count_nonzero(small) - _MANY_SMALL * len(data)) > 0
        return self.lumped(small) if many else self

    def beside_diagonal(self, share: float) -> Array:
        """Return for each entry a share of the geometric mean of its two diagonal entries."""
        roots = np.sqrt(np.abs(self.diagonal))
        sizes = self.at_rows(share * roots)
        sizes *= self.at_columns(roots)
        return sizes

    def lumped(self, chosen: Array) -> "SparseMatrix":
        """Return the matrix with some entries moved to the diagonal, so that the row sums stay."""
        rows, first = self.rows, self.layout.owned.start
        moved = rows.data * chosen
        sums = self._row_sums(moved)
        kept = np.subtract(rows.data, moved, out=moved)
        result = scipy.sparse.csr_array((kept, rows.indices.copy(), rows.indptr.copy()), rows.shape)
        result.eliminate_zeros()
        if len(sums):
            result.setdiag(result.diagonal(first) + sums, first)
        return SparseMatrix(self.layout, result)

    def times_entries(self, factors: Array) -> "SparseMatrix":
        """Return the matrix with a factor on each stored entry."""
        rows = with_data(self.rows, self.rows.data * factors).copy()
        rows.eliminate_zeros()
        return SparseMatrix(self.layout, rows)

    def within(self, labels: Array) -> "SparseMatrix":
        """The entries between unknowns of one label."""
        return self.times_entries(self.at_rows(labels) == self.at_columns(labels))

    def among(self, mask: Array) -> "SparseMatrix":
        """The entries between the unknowns of a mask."""
        return self.times_entries(self.at_rows(mask) * self.at_columns(1.0 * mask))

    def block_peaks(self, labels: Array, count: int) -> Array:
        """The largest magnitude in each block, by the labels of its rows and of its columns."""
        peaks, blocks = np.zeros(count**2), self.at_rows(count * labels) + self.at_columns(labels)
        np.maximum.at(peaks, blocks, np.abs(_double(self.rows.data)))  # Flat, it is far faster.
        return self.layout.max(peaks.reshape(count, count))

    def diagonal_part(self) -> "SparseMatrix":
        """The diagonal, as a matrix."""
        return diagonal_matrix(self.layout, self.diagonal)

    def off_diagonal_part(self) -> "SparseMatrix":
        """The entries beside the diagonal that are not zero."""
        own = self.layout.owned.start + np.arange(self.layout.local_size)
        return self.times_entries(self.rows.indices != self.at_rows(own))

    def own_block(self) -> Any:
        """The block of this rank's own columns, with 32-bit indices."""
        block = self.rows if self._is_serial else self.rows[:, self.columns.owned]
        pattern = (a.astype(np.int32, copy=False) for a in (block.indices, block.indptr))
        return scipy.sparse.csr_array((block.data, *pattern), block.shape)

    def times(self, other: "SparseMatrix") -> "SparseMatrix":
        """The product with another real matrix."""
        return SparseMatrix(self.layout, self._times(other.rows, other.columns), other.columns)

    def galerkin(self, basis: "SparseMatrix") -> "SparseMatrix":
        """Return `basis^T @ self @ basis`, for real matrices."""
        images = self._times(basis.rows, basis.columns)  # Too many entries to be worth sorting.
        return SparseMatrix(basis.columns, basis.transposed._times(images, basis.columns))

    def _times(self, rows: Any, columns: Layout) -> Any:
        """The product with distributed CSR rows. PETSc takes the part that crosses ranks."""
        if self._is_serial:
            return self.rows @ rows
        across = self.across_ranks()
        is_wanted = np.repeat(across.transposed.row_magnitudes() > 0, np.diff(rows.indptr))
        wanted = SparseMatrix(self.columns, _with_entries(rows, is_wanted), columns)
        return self.own_block() @ rows + to_rows(across.mat.matMult(wanted.mat))

    def restricted(self, kept: Array, layout: Layout) -> "SparseMatrix":
        """The rows and columns of a mask, on `layout`."""
        if layout.size == self.layout.size:
            return SparseMatrix(layout, self.rows)
        numbers = np.where(kept, layout.owned.start + np.cumsum(kept) - 1, -1)
        columns = self.at_columns(numbers.astype(self.rows.indices.dtype))
        stays = (columns >= 0) & self.at_rows(kept)
        ends = np.append(0, np.cumsum(stays))[self.rows.indptr[np.append(True, kept)]]
        parts = self.rows.data[stays], columns[stays], ends.astype(columns.dtype)
        return SparseMatrix(layout, scipy.sparse.csr_array(parts, (layout.local_size, layout.size)))

    @cached_property
    def transposed(self) -> "SparseMatrix":
        """The transposed matrix."""
        if self._is_serial:
            return SparseMatrix(self.columns, self.rows.T.tocsr(), self.layout)
        rows = self.redistributed(lambda mat: mat.transpose(PETSc.Mat()))
        return SparseMatrix(self.columns, rows, self.layout)

    def redistributed(self, move: Callable[[PETSc.Mat], PETSc.Mat]) -> Any:
        """Return this rank's rows once PETSc has moved the entries, with no digit lost."""
        parts = []
        for factor, data in self._real_doubles():
            mat = to_mat(with_data(self.rows, data), self.layout, self.columns)
            parts.append(factor * to_rows(move(mat)).astype(self.rows.dtype, copy=False))
            mat.destroy()
        return sum(parts[1:], parts[0])

    def _real_doubles(self) -> Iterator[tuple[complex, Array]]:
        """Factors, and arrays that any build can hold, whose sum is the entries."""
        data = self.rows.data
        for factor, part in [(1, data.real), (1j, data.imag)] if self.is_complex else [(1, data)]:
            yield factor, _double(part)
            if self.is_extended:
                yield factor, _double(part - _double(part))

    def skew_part(self) -> "SparseMatrix":
        """The difference from the transpose, which is not kept since it is large."""
        transposed = SparseMatrix(self.layout, self.rows).transposed
        return SparseMatrix(self.layout, self.rows - transposed.rows)

    def is_symmetric(self) -> bool:
        """Return whether the matrix is symmetric to the rounding of each row."""
        skew = self.skew_part().row_magnitudes()
        return not self.layout.any(skew > ASSEMBLY_ROUNDING * self.row_magnitudes())

    def symmetric_part(self) -> "SparseMatrix":
        """Half the sum with the transpose."""
        return 0.5 * (self + self.transposed)

    def _like(self, data: Array) -> "SparseMatrix":
        rows = with_data(self.rows, data)
        rows.has_canonical_format = True
        return SparseMatrix(self.layout, rows, self.columns)


def _with_entries(rows: Any, is_kept: Array) -> Any:
    kept = np.flatnonzero(is_kept)
    starts = np.searchsorted(kept, rows.indptr).astype(rows.indptr.dtype)
    return scipy.sparse.csr_array((rows.data[kept], rows.indices[kept], starts), rows.shape)


def _double(array: Array) -> Array:
    return np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float)


def diagonal_matrix(layout: Layout, values: Array) -> SparseMatrix:
    """The matrix with this rank's part of its diagonal given."""
    index = np.int32 if layout.size < 2**31 else np.int64
    starts = np.arange(layout.local_size + 1, dtype=index)
    parts = values, starts[:-1] + layout.owned.start, starts
    return SparseMatrix(layout, scipy.sparse.csr_array(parts, (layout.local_size, layout.size)))


def weighted_sum(terms: Mapping[int, Any], weights: Array) -> Any:
    """The sum of matrices or vectors, each times the weight of its term."""
    first, *others = (weights[term] * value for term, value in terms.items())
    return sum(others, first)
