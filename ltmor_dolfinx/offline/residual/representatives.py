"""The Riesz representatives of one part of the residual, as the trial space grows."""

from collections.abc import Callable

import numpy as np

from ...common.checks import Array
from ...full.system.ports import Vectors
from ...linalg.orthonormal import padded
from ...linalg.pool import BEST_RTOL
from ...rom.residual import Functionals
from .riesz import RieszBasis

_SHRUNK = 0.5  # A second solve that does not halve a solver error has met rounding.


class Representatives:
    """A growing list of functionals in a Riesz basis, each a sum of affine terms.

    Attributes:
        solver_errors: By affine term and functional.
    """

    def __init__(self, basis: RieszBasis, terms: int) -> None:
        self._basis = basis
        self._coordinates = np.zeros((terms, 0, 0))
        self.solver_errors = np.zeros((terms, 0))

    @property
    def coordinates(self) -> Array:
        """The coordinates, by affine term, basis vector and functional."""
        if self._basis.size > self._coordinates.shape[1]:
            self._coordinates = padded(self._coordinates, len(self.solver_errors), self._basis.size)
        return self._coordinates

    def functionals(self) -> Functionals:
        """Return a copy of the coordinates and the solver errors as they are now."""
        return Functionals(self.coordinates.copy(), self.solver_errors.copy())

    def append(
        self,
        count: int,
        functionals: Vectors,
        relative: float,
        likely_known: bool = False,
        recurrence: int = 0,
    ) -> None:
        """Add `count` functionals, given by term. `RieszBasis.represent` explains the options."""
        terms, first = self.solver_errors.shape
        self._coordinates = padded(self._coordinates, terms, self._basis.size, first + count)
        self.solver_errors = padded(self.solver_errors, terms, first + count)
        self._store(
            np.arange(first, first + count), functionals, relative, likely_known, recurrence
        )

    def _store(
        self,
        indices: Array,
        functionals: Vectors,
        relative: float,
        likely_known: bool = False,
        recurrence: int = 0,
    ) -> None:
        """Represent the functionals at `indices`, all terms in one block solve."""
        if not functionals or not len(indices):
            return
        block = np.vstack(list(functionals.values()))
        nonzero = self._basis.energy.layout.nonzero(block)
        if nonzero.any():
            terms = np.repeat(list(functionals), len(indices))[nonzero]
            where = np.tile(indices, len(functionals))[nonzero]
            coordinates, self.solver_errors[terms, where] = self._basis.represent(
                block[nonzero], relative, likely_known, recurrence
            )
            self.coordinates[terms, :, where] = coordinates.T

    def tighten(self, factors: Array, functionals: Callable[[Array], dict[int, Array]]) -> bool:
        """Solve again, so that each solver error shrinks by its factor.

        Args:
            factors: One for each functional.
            functionals: From some indices to those functionals, by term.

        Returns:
            Whether any error could shrink.
        """
        if not self.solver_errors.size:
            return False
        indices = np.flatnonzero((factors < 1) & self.solver_errors.any(axis=0))
        before = self.solver_errors[:, indices]
        norms = np.linalg.norm(self.coordinates[:, :, indices], axis=1) + before
        goals = (before / np.where(norms > 0, norms, 1)).max(axis=0) * factors[indices]
        decades = np.floor(np.log10(np.maximum(goals, BEST_RTOL)))
        for decade in np.unique(decades):
            chosen = indices[decades == decade]
            self._store(chosen, functionals(chosen), 10.0**decade)
        return bool(
            (self.solver_errors[:, indices].sum(axis=0) < _SHRUNK * before.sum(axis=0)).any()
        )
