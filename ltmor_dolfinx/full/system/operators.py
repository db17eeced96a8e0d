"""The operators of the assembled problem, and what is known of their structure."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import EPS, Array
from ...linalg.sparse import SparseMatrix
from .pencil import Pencil
from .unknowns import Unknowns

_BLOCK_ROUNDING = 256 * EPS  # Of a block's largest entry, which is less than the sum of a row.


@dataclass(frozen=True, eq=False)
class Operators:
    """A pencil on its unknowns. Each property is collective the first time that it is read.

    Attributes:
        has_hidden_null_space: Whether the mass is singular beyond its rows of zeros.
    """

    pencil: Pencil
    unknowns: Unknowns
    has_hidden_null_space: bool = False

    @cached_property
    def free(self) -> Pencil:
        """The pencil on the free unknowns."""
        is_free, layout = ~self.unknowns.fixed, self.unknowns.free_layout
        return self.pencil.mapped(lambda matrix: matrix.restricted(is_free, layout), layout)

    @cached_property
    def couplings(self) -> Array:
        """A square table of whether the equation of one component holds another."""
        matrices = [a for terms in self.pencil.operators.values() for a in terms.values()]
        return np.any(
            [
                a.block_peaks(self.unknowns.components, self.unknowns.component_count)
                for a in matrices
            ],
            0,
        )

    @property
    def is_coupled(self) -> bool:
        """Whether the equation of any component holds another."""
        return bool(self.couplings.sum() > self.couplings.trace())

    @cached_property
    def clusters(self) -> Array:
        """For each component, the lowest component that a chain of couplings ties it to."""
        linked = (
            self.couplings | self.couplings.T | np.eye(self.unknowns.component_count, dtype=bool)
        )
        return np.linalg.matrix_power(linked, self.unknowns.component_count).argmax(axis=1)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every term of `A` and `M` is symmetric."""
        stiffness = self.pencil.stiffness.values()
        return all(map(self.is_symmetric, stiffness)) and self.has_symmetric_mass

    @cached_property
    def has_symmetric_mass(self) -> bool:
        """Whether every term of `M` is symmetric."""
        return all(map(self.is_symmetric, self.pencil.mass.values()))

    @cached_property
    def massless(self) -> Array:
        """For each unknown, whether it has no mass of its own."""
        return ~np.any([matrix.diagonal for matrix in self.pencil.mass.values()], axis=0)

    @cached_property
    def has_singular_mass(self) -> bool:
        """Whether some free field has no mass."""
        return self.has_hidden_null_space or self.pencil.layout.any(
            self.massless & ~self.unknowns.fixed
        )

    @property
    def has_one_term(self) -> bool:
        """Whether neither the mass nor the stiffness has a parameter."""
        return {*self.pencil.mass, *self.pencil.stiffness} == {0}

    def is_symmetric(self, matrix: SparseMatrix) -> bool:
        """Return whether a matrix is symmetric to the rounding of each row and of each block."""
        if not matrix.is_symmetric():
            return False
        if self.unknowns.component_count == 1:
            return True
        skew = matrix.skew_part()
        gaps, peaks = (
            a.block_peaks(self.unknowns.components, self.unknowns.component_count)
            for a in (skew, matrix)
        )
        return bool((gaps <= _BLOCK_ROUNDING * peaks).all())

    def symmetric_part(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return the symmetric part of one term of an operator."""
        return matrix if self.symmetric else matrix.symmetric_part()

    def for_massless_fields(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return a matrix in extended precision if some fields have no mass, and else as it is.

        Beside a weak gauge, the products of such fields cancel.
        """
        return matrix.extended() if self.has_singular_mass else matrix

    def mapped(self, change: Callable[[SparseMatrix], SparseMatrix]) -> "Operators":
        """Return the operators with each matrix changed."""
        return replace(self, pencil=self.pencil.mapped(change))

    def extended(self) -> "Operators":
        """Return the operators with their products in extended precision."""
        if self.pencil.equation.order == 1:
            return self.mapped(SparseMatrix.extended)
        # Only a wave's stiffness cancels. What rounding leaves of a skew part would count as much.
        stiffness = {q: a.extended().symmetric_part() for q, a in self.free.stiffness.items()}
        result = copy.copy(self)  # This keeps the structure that has been found.
        vars(result)["free"] = self.free.with_stiffness(stiffness)
        return result
