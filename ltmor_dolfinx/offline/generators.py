"""The vectors that the residual is made of, held by their Riesz representatives."""

import numpy as np

from .._checks import Array
from .orthonormal import padded
from .riesz import RieszBasis


class Generators:
    """Coordinates and defects of a growing list of functionals, each a sum of terms.

    Attributes:
        coordinates: By term, basis vector and functional.
        defects: By term and functional.
    """

    def __init__(self, basis: RieszBasis, terms: int) -> None:
        self._basis = basis
        self._coordinates = np.zeros((terms, 0, 0))
        self.defects = np.zeros((terms, 0))

    @property
    def coordinates(self) -> Array:
        """By term, basis vector and functional."""
        if self._basis.size > self._coordinates.shape[1]:
            self._coordinates = padded(self._coordinates, len(self.defects), self._basis.size)
        return self._coordinates

    def append(
        self, count: int, functionals: dict[int, Array], relative: float, likely_known: bool = False
    ) -> None:
        """Add `count` functionals, given by term, to a relative accuracy."""
        terms, first = self.defects.shape
        self._coordinates = padded(self._coordinates, terms, self._basis.size, first + count)
        self.defects = padded(self.defects, terms, first + count)
        self.store(np.arange(first, first + count), functionals, relative, likely_known)

    def store(
        self,
        indices: Array,
        functionals: dict[int, Array],
        relative: float,
        likely_known: bool = False,
    ) -> None:
        """Represent the functionals at `indices`, all terms in one block solve."""
        if not functionals or not len(indices):
            return
        block = np.vstack(list(functionals.values()))
        nonzero = self._basis.energy.layout.max(1.0 * block.any(axis=1)) > 0
        if nonzero.any():
            terms = np.repeat(list(functionals), len(indices))[nonzero]
            where = np.tile(indices, len(functionals))[nonzero]
            coordinates, self.defects[terms, where] = self._basis.represent(
                block[nonzero], relative, likely_known
            )
            self.coordinates[terms, :, where] = coordinates.T

    def accuracy(self, indices: Array) -> Array:
        """The largest relative defect among the terms of each functional."""
        norms = np.linalg.norm(self.coordinates[:, :, indices], axis=1) + self.defects[:, indices]
        return (self.defects[:, indices] / np.where(norms > 0, norms, 1)).max(axis=0)
