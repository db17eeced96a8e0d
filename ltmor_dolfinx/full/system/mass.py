"""Solves and norms with a mass that may be singular, or not symmetric."""

import numpy as np

from ...common.checks import Array
from ...linalg.definiteness import SINGULAR_MASS
from ...linalg.pool import CheckedSolver, SolverPool
from ...linalg.sparse import SparseMatrix, diagonal_matrix, weighted_sum
from .full_system import FullSystem

MASS_ROUNDING = 20 * SINGULAR_MASS
"""The share of its diagonal that, added to a semi-definite mass, makes it pass for definite."""


def invertible(system: FullSystem, terms: dict[int, SparseMatrix]) -> dict[int, SparseMatrix]:
    """The terms of a mass, changed only in what they do to the fields that have none."""
    if system.operators.has_hidden_null_space:
        terms = {q: a + MASS_ROUNDING * a.diagonal_part() for q, a in terms.items()}
    if system.layout.any(system.operators.massless):
        first = min(terms, key=lambda term: (system.reference[term] <= 0, term))
        layout = terms[first].layout
        massless = system.operators.massless[
            slice(None) if layout is system.layout else ~system.unknowns.fixed
        ]
        terms = terms | {first: terms[first] + diagonal_matrix(layout, 1.0 * massless)}
    return terms


def lifted(matrix: SparseMatrix) -> SparseMatrix:
    """Return a symmetric matrix that is definite if this one is semi-definite, to rounding."""
    diagonal = matrix.diagonal
    return matrix + diagonal_matrix(matrix.layout, np.where(diagonal, MASS_ROUNDING * diagonal, 1))


def norm_terms(system: FullSystem, terms: dict[int, SparseMatrix]) -> dict[int, SparseMatrix]:
    """Return by term a symmetric positive definite matrix that stands for the mass in norms."""
    if system.operators.constraint is not None:
        return {0: lifted(system.operators.free_norms.mass[0])}
    if not system.operators.has_symmetric_mass:  # Its symmetric part need not be definite.
        terms = {q: diagonal_matrix(a.layout, a.row_magnitudes()) for q, a in terms.items()}
        terms = {q: (-1 if system.reference[q] < 0 else 1) * a for q, a in terms.items()}
    return invertible(system, terms)


def mass_solver(system: FullSystem, pool: SolverPool, weights: Array) -> CheckedSolver:
    """Return a solver for the free mass. Its loads must do no work on fields without mass."""
    matrix = weighted_sum(invertible(system, system.free.mass), weights)
    return pool.mass_solver(matrix, system.operators.has_symmetric_mass)
