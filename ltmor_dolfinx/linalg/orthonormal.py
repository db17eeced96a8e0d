"""A growing orthonormal basis of real distributed vectors.

SLEPc's `BV` would hold these in complex numbers in a complex build, at four times the work.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..common.checks import Array
from .ranks import Layout

_BLOCK = 64  # Rows at a time: enough for matrix products, few for the loop within them.
_GROWTH = 4  # So that a basis is seldom copied.
_MAX_PASSES = 8  # Each gains many digits, unless the inner product itself is mostly rounding.
# The first capacity: in vectors, and in numbers. Pages take no memory until they are written.
_FIRST_VECTORS, _FIRST_NUMBERS = (64, 512), 2**25
ROUNDING = 4e-15  # Of a row. What orthogonalisation leaves below this is noise.
_LOST = 1e-8  # A unit row that a later pass shrinks to this was such noise.
_SURVIVING = 0.03  # The same after a projection, which must keep nearly all its digits.
_KEPT = 0.5  # A pass that leaves this share of every norm has lost no digits.
_SMALL_OVERLAP = 0.01  # Of a row's square. So small a correction needs no second one.
_TRACE = 1e-9  # Of a row: an overlap whose square is below rounding.
_COMPLEMENT_FLOORS = (1e-12, 0.5)  # What is new at all; then what survives a second pass.
_INDEPENDENT = 1e-9  # The least eigenvalue of a Gram matrix of unit rows that Cholesky resolves.


class VectorArray:
    """A growing list of distributed vectors."""

    def __init__(self, layout: Layout, width: int) -> None:
        self._layout = layout
        capacity = np.clip(_FIRST_NUMBERS // max(width, 1), *_FIRST_VECTORS)
        self._storage = np.empty((capacity, width))
        self.size = 0

    @property
    def rows(self) -> Array:
        """The vectors, one in each row."""
        return self._storage[: self.size]

    def test(self, functionals: Array) -> Array:
        """The products with other rows, by basis vector and row."""
        return self._layout.sum(self.rows @ functionals.T)

    def append(self, block: Array) -> None:
        """Add rows as they are."""
        if self.size + len(block) > len(self._storage):
            grown = np.empty((_GROWTH * len(self._storage) + len(block), self._storage.shape[1]))
            grown[: self.size] = self.rows
            self._storage = grown
        self._storage[self.size : self.size + len(block)] = block
        self.size += len(block)


class OrthonormalBasis(VectorArray):
    """Rows that are orthonormal in the inner product of a matrix, or in the Euclidean one.

    With a `projector`, they stay in its range: each cancellation would magnify their drift from it.
    """

    def __init__(
        self,
        layout: Layout,
        width: int,
        metric: Callable[[Array], Array] | None = None,
        projector: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(layout, width)
        self._metric, self.projector = metric or (lambda rows: rows), projector

    def empty_twin(self) -> "OrthonormalBasis":
        """Return an empty basis with the same inner product and projector."""
        return OrthonormalBasis(self._layout, self._storage.shape[1], self._metric, self.projector)

    def extend_recurrence(self, block: Array, relative: float, count: int) -> tuple[Array, Array]:
        """As `extend`, for rows that lie mostly along the last `count` basis vectors.

        With those parts taken out first, one pass over the whole basis is enough.
        """
        last = self.rows[max(self.size - count, 0) :]
        if not count or not len(last):
            return self.extend(block, relative)
        first, overlap = self.size - len(last), self._layout.sum(last @ self._metric(block).T)
        floors = max(relative, ROUNDING) * np.linalg.norm(overlap, axis=0)
        coordinates, left_out = self.extend(block - overlap.T @ last, relative, floors)
        coordinates[first : first + len(last)] += overlap
        return coordinates, left_out

    def extend(
        self, block: Array, relative: float, absolute: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Add what is new in each row, if its norm is over `absolute + relative * |row|`.

        Returns:
            The coordinates of the rows, by basis vector and row, and the norms left out.
        """
        floors = np.broadcast_to(absolute, len(block))
        parts = [
            self._extend(block[first : first + _BLOCK], relative, floors[first : first + _BLOCK])
            for first in range(0, len(block), _BLOCK)
        ]
        coordinates = [padded(part[0], self.size) for part in parts]
        left_out = [part[1] for part in parts]
        return np.hstack([np.zeros((self.size, 0)), *coordinates]), np.hstack([[], *left_out])

    def extend_within(
        self, project: Callable[[Array], Array], block: Array, relative: float
    ) -> None:
        """Add rows of a subspace. What is left of a nearly dependent one would stray from it."""
        known = self.size
        self.extend(block, relative)
        new, self.size = self.rows[known:].copy(), known
        self.extend(project(new), 0, _SURVIVING)

    def _extend(self, block: Array, relative: float, absolute: Array) -> tuple[Array, Array]:
        images = self._metric(block)
        floors = absolute + max(relative, ROUNDING) * self._norms(block, images)
        coordinates, left_out = np.zeros((self.size, len(block))), np.zeros(len(block))
        mixture = np.eye(len(block))  # The given rows are `coordinates` plus this mix of `block`.
        # Two passes are not always enough for nearly dependent rows: go on until nothing shrinks.
        for number in range(_MAX_PASSES):
            before = self._norms(block, images)
            if number and self.projector is not None:
                images = self._metric(block := self.projector(block))
            if self.size:
                overlap = self.test(images)
                coordinates += overlap @ mixture
                block = block - overlap.T @ self.rows
                # The rest is orthogonal to what its images lose, so they serve if little cancels.
                if (np.sum(overlap**2, axis=0) > (_TRACE * before) ** 2).any():
                    images = self._metric(block)
            block, triangle, dropped, shrink = self._by_cholesky(
                block, images, floors, before
            ) or self._by_gram_schmidt(block.copy(), images.copy(), floors, before)
            left_out += dropped @ np.abs(mixture)
            mixture, floors = triangle @ mixture, np.full(len(block), _LOST)
            if shrink > _KEPT and (number or self.projector is None or not len(block)):
                break
            # A single row has only been scaled.
            images = images / triangle if triangle.size == 1 else self._metric(block)
        else:
            return coordinates, left_out + np.abs(mixture).sum(axis=0)
        self.append(block)
        return np.vstack([coordinates, mixture]), left_out

    def _by_cholesky(
        self, block: Array, images: Array, floors: Array, before: Array
    ) -> tuple[Array, Array, Array, float] | None:
        """As `_by_gram_schmidt`, in two matrix products; None if a row is nearly dependent."""
        if len(block) < 2:
            return None
        gram = self._layout.sum(block @ images.T)
        triangle, failed = scipy.linalg.lapack.dpotrf(gram)
        if failed or not (triangle.diagonal() > floors).all():
            return None
        least = np.linalg.svd(triangle / np.sqrt(gram.diagonal()), compute_uv=False)[-1]
        if least**2 < _INDEPENDENT:
            return None
        shrink = least * (np.sqrt(gram.diagonal()) / before).min()
        if block.size:
            block = scipy.linalg.blas.dtrsm(1.0, triangle, block.T, side=1).T
        return block, triangle, np.zeros(len(block)), float(shrink)

    def _by_gram_schmidt(
        self, block: Array, images: Array, floors: Array, before: Array
    ) -> tuple[Array, Array, Array, float]:
        """Gram-Schmidt inside a block: kept rows, their mixture, dropped norms, least ratio."""
        triangle, dropped = np.zeros((len(block), len(block))), np.zeros(len(block))
        kept, shrink = 0, 1.0
        for i, (row, image) in enumerate(zip(block, images, strict=True)):
            for _ in range(2 if kept else 0):
                overlap = self._layout.sum(images[:kept] @ row)
                triangle[:kept, i] += overlap
                row -= overlap @ block[:kept]
                image -= overlap @ images[:kept]
                if overlap @ overlap < _SMALL_OVERLAP * before[i] ** 2:
                    break
            norm = float(self._norms(row, image))
            if norm <= floors[i]:
                dropped[i] = norm
                continue
            triangle[kept, i], shrink = norm, min(shrink, norm / before[i])
            block[kept], images[kept] = row / norm, image / norm
            kept += 1
        return block[:kept], triangle[:kept], dropped, shrink

    def _norms(self, rows: Array, images: Array) -> Array:
        return np.sqrt(np.abs(self._layout.sum(np.einsum("...i,...i->...", rows, images))))


def complement(basis: Array, columns: Array) -> Array:
    """Orthonormal columns for what `columns` add to the orthonormal `basis`."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    for floor in _COMPLEMENT_FLOORS:
        if not columns.size:
            break
        columns = columns - basis @ (basis.T @ columns)
        vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
        columns = vectors[:, values > floor]
    return columns


def padded(array: Array, *shape: int) -> Array:
    """`array` with zeros up to `shape` on its first axes: coordinates in a basis that has grown."""
    result = np.zeros((*shape, *array.shape[len(shape) :]))
    result[tuple(map(slice, array.shape))] = array
    return result
