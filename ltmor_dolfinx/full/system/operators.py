"""The operators of the assembled problem, and what is known of their structure."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from ...common.checks import Array
from ...linalg.sparse import SparseMatrix
from .pencil import Pencil
from .structure import BLOCK_ROUNDING, Asymmetry, Constraint
from .unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class Operators:
    """A pencil on its unknowns. Each property is collective the first time that it is read.

    Attributes:
        has_hidden_null_space: Whether the mass is singular beyond its rows of zeros.
        damps_null_space: Whether a wave's damping acts on every field of that null space.
        constraint: The constraints, unless the stiffness is positive wherever there is no mass.
        asymmetry: The norms of a wave whose mass and stiffness make no energy.
    """

    pencil: Pencil
    unknowns: Unknowns
    has_hidden_null_space: bool = False
    damps_null_space: bool = False
    constraint: Constraint | None = None
    asymmetry: Asymmetry | None = None

    @cached_property
    def free(self) -> Pencil:
        """The pencil on the free unknowns."""
        saddle = self.constraint.saddle(self.unknowns) if self.constraint else None
        return replace(self._on_free(self.pencil), saddle=saddle)

    def _on_free(self, pencil: Pencil) -> Pencil:
        is_free, layout = ~self.unknowns.fixed, self.unknowns.free_layout
        return pencil.mapped(lambda matrix: matrix.restricted(is_free, layout), layout)

    @cached_property
    def pivot_sizes(self) -> Callable[[float], Array]:
        """From a factor to the sizes of the pivots of `A + factor M`. It keeps its last result."""
        assert self.constraint is not None
        return lru_cache(1)(partial(self.constraint.pivot_sizes, self.pencil))

    @property
    def structure(self) -> Constraint | Asymmetry | None:
        """What gives the `norms`, if those are not the symmetric parts of the operators."""
        return self.constraint or self.asymmetry

    @cached_property
    def norms(self) -> Pencil:
        """The symmetric forms that stand for the mass and the stiffness in the norms."""
        if self.structure is None:
            return self._symmetric_parts(self.pencil)
        return self.structure.norms(self.pencil, self.unknowns)

    @property
    def quadratic_forms(self) -> Pencil:
        """Operators with the quadratic forms of the `norms`. They may keep a skew part."""
        return self.norms if self.structure else self.pencil

    @cached_property
    def free_norms(self) -> Pencil:
        """The `norms` on the free unknowns."""
        return self._on_free(self.norms) if self.structure else self._symmetric_parts(self.free)

    def _symmetric_parts(self, pencil: Pencil) -> Pencil:
        operators = dict(pencil.operators)
        for name in ["stiffness"] + ["mass"] * (not self.has_symmetric_mass):
            operators[name] = {q: self.symmetric_part(a) for q, a in operators[name].items()}
        return replace(pencil, operators=operators)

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
        """Whether every term of `A` and `M` is symmetric, at least on the constraint."""
        return self._is_symmetric("stiffness") and self.has_symmetric_mass

    @cached_property
    def has_symmetric_mass(self) -> bool:
        """Whether every term of `M` is symmetric, at least on the constraint."""
        return self._is_symmetric("mass")

    @cached_property
    def has_symmetric_damping(self) -> bool:
        """Whether every term of the damping is symmetric, if there is one."""
        return not self.pencil.damping or self._is_symmetric("damping")

    @property
    def has_symmetric_pencil(self) -> bool:
        """Whether all operators are symmetric, and so the matrix at each Laplace point."""
        return self.symmetric and self.has_symmetric_damping

    def _is_symmetric(self, name: str) -> bool:
        if self.constraint is not None:
            return self.constraint.symmetric[name]
        return all(map(self.is_symmetric, self.pencil.operators[name].values()))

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

    @cached_property
    def instant(self) -> Array:
        """For each unknown, whether it has neither mass nor damping, and so follows at once."""
        rows = [matrix.row_magnitudes() for matrix in self.pencil.damping.values()]
        return self.massless & ~np.any(rows, axis=0)

    @cached_property
    def has_instant_fields(self) -> bool:
        """Whether some free field may have neither mass nor damping."""
        if self.has_hidden_null_space:
            return not self.damps_null_space
        return self.pencil.layout.any(self.instant & ~self.unknowns.fixed)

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
        return bool((gaps <= BLOCK_ROUNDING * peaks).all())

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
        if self.pencil.equation.order == 1 or self.structure is not None:
            return self.mapped(SparseMatrix.extended)
        # Only a wave's stiffness cancels. What rounding leaves of a skew part would count as much.
        stiffness = {q: a.extended().symmetric_part() for q, a in self.free.stiffness.items()}
        result = copy.copy(self)  # This keeps the structure that has been found.
        vars(result)["free"] = self.free.with_stiffness(stiffness)
        vars(result).pop("free_norms", None)
        return result
