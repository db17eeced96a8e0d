"""Sparse matrices spread by rows, so that basis work stays real in a complex PETSc build."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import EPS, Array
from .parallel import Layout

_SMALL = 3e-3  # Beside the diagonal.


class SparseMatrix:
    """This rank's rows of a square matrix, with global column numbers."""

    def __init__(self, layout: Layout, rows: Any) -> None:
        self.layout, self.rows = layout, scipy.sparse.csr_array(rows)
        self.rows.sum_duplicates()  # Sorts now: a later sort in place would upset `_local`.

    def __call__(self, vectors: Array) -> Array:
        """The product with one vector, or with each row of a block."""
        return _double((self._local @ self._with_halo(vectors).T).T)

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

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        return _double(self.rows.diagonal(self.layout.owned.start))

    def magnitude(self, vectors: Array) -> Array:
        """The product of the absolute values: the scale of the rounding in the product."""
        local = self._local
        absolute = _like(local, np.abs(local.data), local.indices, local.shape[1])
        return _double((absolute @ np.abs(self._with_halo(vectors)).T).T)

    def scaled(self, scale: Array) -> "SparseMatrix":
        """`diag(scale) @ self @ diag(scale)`."""
        rows = self.rows
        data = _double(rows.data) * self._with_halo(scale)[self._local.indices]
        data *= np.repeat(scale, np.diff(rows.indptr))
        return SparseMatrix(self.layout, _like(rows, data, rows.indices, self.layout.size))

    def thinned(self) -> "SparseMatrix | None":
        """With its small positive entries moved to the diagonal, if they are many.

        They are the mass where the stiffness has no entry, and a preconditioner needs none.
        """
        rows, roots = self.rows, np.sqrt(np.abs(self.diagonal))
        relative = rows.data / self._with_halo(roots)[self._local.indices]
        small = (rows.data > 0) & (relative < np.repeat(_SMALL * roots, np.diff(rows.indptr)))
        if self.layout.sum(np.count_nonzero(small) - 0.2 * rows.nnz) <= 0:
            return None
        moved = _like(rows, rows.data * small, rows.indices, self.layout.size).sum(axis=1)
        kept = np.flatnonzero(~small)
        starts = np.searchsorted(kept, rows.indptr).astype(rows.indptr.dtype)
        result = scipy.sparse.csr_array((rows.data[kept], rows.indices[kept], starts), rows.shape)
        numbers = np.arange(self.layout.owned.start, self.layout.owned.stop)
        result.data[result.indices == np.repeat(numbers, np.diff(starts))] += moved
        return SparseMatrix(self.layout, result)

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
        flipped, layout = self.rows.T.tocsr(), self.layout
        if layout.comm.size == 1:
            return SparseMatrix(layout, flipped)
        blocks = [flipped[a:b] for a, b in zip(layout.starts, layout.starts[1:], strict=False)]
        return SparseMatrix(layout, scipy.sparse.hstack(layout.comm.alltoall(blocks), "csr"))

    def is_symmetric(self) -> bool:
        """Whether it is symmetric to the rounding of each row."""
        transposed = SparseMatrix(self.layout, self.rows).transposed  # Not kept: it is large.
        skew = abs(self.rows - transposed.rows).sum(axis=1)
        return not self.layout.any(skew > 64 * EPS * abs(self.rows).sum(axis=1))

    def symmetric_part(self) -> "SparseMatrix":
        """Half the sum with the transpose."""
        return 0.5 * (self + self.transposed)

    @cached_property
    def _halo(self) -> tuple[Array, Array, Array, Array]:
        """Other ranks' columns here and how many from each; own entries to send and how many."""
        layout, columns = self.layout, self.rows.indices
        wanted = np.unique(columns[(columns < layout.owned.start) | (columns >= layout.owned.stop)])
        cuts = np.searchsorted(wanted, layout.starts)
        asked = layout.comm.alltoall(np.split(wanted, cuts[1:-1]))
        sent = np.concatenate(asked) - layout.owned.start
        return wanted, np.diff(cuts), sent, np.array([len(part) for part in asked])

    @cached_property
    def _local(self) -> Any:
        """The rows with columns numbered as in `_with_halo`."""
        layout, rows = self.layout, self.rows
        if layout.comm.size == 1:
            return rows
        wanted = self._halo[0]
        columns = rows.indices - layout.owned.start
        remote = (columns < 0) | (columns >= layout.local_size)
        columns[remote] = layout.local_size + np.searchsorted(wanted, rows.indices[remote])
        return _like(rows, rows.data, columns, layout.local_size + len(wanted))

    def _with_halo(self, vectors: Array) -> Array:
        if self.layout.comm.size == 1:
            return vectors
        wanted, received_counts, sent, sent_counts = self._halo
        width = len(vectors) if vectors.ndim == 2 else 1
        outgoing = np.ascontiguousarray(vectors[..., sent].T)
        incoming = np.empty((len(wanted), *vectors.shape[:-1]), vectors.dtype)
        self.layout.comm.Alltoallv(
            [outgoing.ravel(), width * sent_counts], [incoming.ravel(), width * received_counts]
        )
        return np.concatenate([vectors, incoming.T], axis=-1)


def _double(array: Array) -> Array:
    return np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float)


def _like(rows: Any, data: Array, columns: Array, width: int) -> Any:
    if width < 2**31:
        columns = columns.astype(rows.indptr.dtype, copy=False)
    return scipy.sparse.csr_array((data, columns, rows.indptr), shape=(rows.shape[0], width))


def weighted_sum(terms: Mapping[int, Any], weights: Array) -> Any:
    """The sum of matrices or vectors, each times the weight of its term."""
    first, *others = (weights[term] * value for term, value in terms.items())
    return sum(others, first)
