"""The operators of an equation, and their matrix at a Laplace point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import Layout
from ...linalg.saddle import SaddleMatrix
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.equation import Equation


@dataclass(frozen=True, eq=False)
class Saddle:
    """What makes a pencil with constraints symmetric, by unknown. A `Constraint` explains it.

    Attributes:
        signs: None if the pencil is not symmetric on its constraint.
        is_dynamic: Whether the equation is no constraint.
    """

    signs: Array | None = None
    stores: Array | bool = False
    is_dynamic: Array | bool = False
    pattern: SparseMatrix | None = None

    def matrix(self, entries: SparseMatrix, shift: complex) -> SaddleMatrix:
        """Return the matrix of the pencil at a `shift`, for the solvers. Collective."""
        has_stores = entries.layout.any(np.array(self.stores))
        factors = None
        if self.signs is not None and (shift or not has_stores):
            factors = self.signs * np.where(self.stores, shift, 1)
        is_weak = self.is_dynamic & (has_stores and shift != 0)
        return SaddleMatrix(entries, factors, is_weak, self.pattern)


@dataclass(frozen=True, eq=False)
class Pencil:
    """The operators of an equation on one set of unknowns, by name and term."""

    equation: Equation
    layout: Layout
    operators: dict[str, dict[int, SparseMatrix]]
    saddle: Saddle | None = None

    @property
    def mass(self) -> dict[int, SparseMatrix]:
        """The mass matrix `M`, by affine term."""
        return self.operators["mass"]

    @property
    def stiffness(self) -> dict[int, SparseMatrix]:
        """The stiffness matrix `A`, by affine term."""
        return self.operators["stiffness"]

    @property
    def damping(self) -> dict[int, SparseMatrix]:
        """The damping matrix `C` by affine term, which only an equation of second order has."""
        return self.operators.get("damping", {})

    def combined(self, factors: Mapping[str, float]) -> dict[int, SparseMatrix]:
        """A sum of multiples of the operators, by term."""
        terms: dict[int, SparseMatrix] = {}
        for name, factor in factors.items():
            for term, matrix in self.operators[name].items():
                terms[term] = terms[term] + factor * matrix if term in terms else factor * matrix
        return terms

    def mapped(
        self, change: Callable[[SparseMatrix], SparseMatrix], layout: Layout | None = None
    ) -> "Pencil":
        """Return the pencil with each matrix changed, and perhaps moved to another layout."""
        operators = {
            name: {term: change(matrix) for term, matrix in terms.items()}
            for name, terms in self.operators.items()
        }
        saddle = Saddle() if layout and self.saddle else self.saddle
        return Pencil(self.equation, layout or self.layout, operators, saddle)

    def with_stiffness(self, terms: dict[int, SparseMatrix]) -> "Pencil":
        """Return the pencil with another `A`."""
        return replace(self, operators=self.operators | {"stiffness": terms})

    def shifted(self, weights: Array, shift: complex) -> SparseMatrix:
        """The matrix at a Laplace point, such as `shift * M + A`."""
        factors = self.equation.pencil(shift).items()
        first, *others = (weighted_sum(self.operators[name], f * weights) for name, f in factors)
        matrix = sum(others, first)
        return matrix if self.saddle is None else self.saddle.matrix(matrix, shift)

    def derivative_times(self, weights: Array, shift: complex, rows: Array) -> Array:
        """The derivative of that matrix in the shift, applied to each row."""
        factors = self.equation.pencil_derivative(shift if shift.imag else shift.real)
        return self.times(factors, weights, rows)

    def times(self, factors: Mapping[str, complex], weights: Array, rows: Array) -> Array:
        """A sum of multiples of the operators, applied to each row."""
        first, *others = (
            weighted_sum({q: a(rows) for q, a in self.operators[name].items()}, factor * weights)
            for name, factor in factors.items()
        )
        return sum(others, first)
