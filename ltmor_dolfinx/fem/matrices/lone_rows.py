"""Rows that hold their own unknown alone, as a Dirichlet row replaced by the identity does.

With their columns kept, they make a symmetric problem look like one with no energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...full.system.ports import Input
from ...linalg.ranks import Layout
from ...linalg.sparse import SparseMatrix, diagonal_matrix
from ...signals.signal import Signal

MatricesByName = dict[str, dict[int, SparseMatrix]]
"""Matrices, by name and term."""

_OWN_MASS = 2.0  # A wall's own mass over that which it shares, as for a linear element in 1D.


@dataclass(frozen=True, eq=False)
class Equations:
    """Matrices and inputs, and which unknowns follow Dirichlet data."""

    layout: Layout
    operators: MatricesByName
    inputs: Sequence[Input]
    fixed: Array


def without_lone_rows(given: Equations, u0: Array | None, v0: Array | None) -> Equations:
    """Return the problem in a form that has an energy. `u0` is None for the steady state."""
    lone = _lone_rows([a for terms in given.operators.values() for a in terms.values()])
    if not given.layout.any(lone):
        return given
    mass, stiffness = (given.operators[name][0].diagonal for name in ("mass", "stiffness"))
    is_plain = lone.copy()  # No parameter stands in it.
    for terms in given.operators.values():
        for matrix in (matrix for term, matrix in terms.items() if term):
            is_plain &= matrix.diagonal == 0

    constant, varies = np.zeros(len(lone)), np.zeros(len(lone), bool)
    for source in given.inputs:
        if (value := source.constant_value) is None:
            varies |= source.vectors[0] != 0
        else:
            constant += value * source.vectors[0]
    u0 = _quotient(constant, stiffness) if u0 is None else u0
    is_balanced = np.abs(constant - stiffness * u0) <= ASSEMBLY_ROUNDING * np.abs(constant)
    follows = is_plain & (mass == 0) & (stiffness != 0)
    if v0 is not None:  # With a damping of its own, the unknown would lag.
        follows &= given.operators["damping"][0].diagonal == 0
    still = lone & ~follows & ~varies & is_balanced & (is_plain | (u0 == 0))
    still &= ((mass != 0) | (stiffness != 0)) & (True if v0 is None else v0 == 0)

    result = _with_walls(given, still * u0, _quotient(1.0 * follows, stiffness), still | follows)
    if v0 is None and given.layout.any(relaxing := is_plain & ~result.fixed & (mass != 0)):
        return _with_symmetric_mass(result, relaxing)
    return result


def _lone_rows(matrices: Sequence[SparseMatrix]) -> Array:
    """The rows that hold no other unknown, while other rows hold theirs."""
    beside = [matrix.off_diagonal_part() for matrix in matrices]
    holds_none = ~np.any([matrix.row_magnitudes() for matrix in beside], axis=0)
    if not matrices[0].layout.any(holds_none):
        return holds_none
    return holds_none & np.any([matrix.transposed.row_magnitudes() for matrix in beside], axis=0)


def _scaled(left: Array, matrix: SparseMatrix, right: Array) -> SparseMatrix:
    """`diag(left) @ matrix @ diag(right)`."""
    return matrix.times_entries(matrix.at_rows(left) * matrix.at_columns(1.0 * right))


def _quotient(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)


def _with_walls(given: Equations, held: Array, gains: Array, fixed: Array) -> Equations:
    """Dirichlet values: `held` ones, and `gains` times the loads. An input may get two parts."""
    layout = given.layout
    if not layout.any(fixed):
        return given
    inputs = [Input(None, True, {0: held}, Signal.of(1.0, "u0"))]
    for source in given.inputs:
        load, values = source.vectors[0] * ~fixed, source.vectors[0] * gains
        if layout.any(load) or not layout.any(values):
            inputs.append(replace(source, vectors={0: load}))
        if layout.any(values):
            inputs.append(replace(source, is_boundary=True, vectors={0: values}))
    ones = np.ones(len(fixed))

    def mirrored(matrix: SparseMatrix, share: float) -> SparseMatrix:
        """The matrix with the fixed rows mirrored from their columns. Only norms read them."""
        rows = _scaled(~fixed, matrix, fixed).transposed
        own = diagonal_matrix(layout, share * np.abs(rows(ones)))
        return _scaled(~fixed, matrix, ones) + rows + own

    operators = {
        name: {q: mirrored(a, _OWN_MASS if name == "mass" else 1) for q, a in terms.items()}
        for name, terms in given.operators.items()
    }
    return Equations(layout, operators, inputs, fixed)


def _with_symmetric_mass(given: Equations, lone: Array) -> Equations:
    """The problem with multiples of the lone rows taken from the others, to remove their rates."""
    mass, stiffness = (given.operators[name][0] for name in ("mass", "stiffness"))
    multiples = _scaled(~lone, mass, _quotient(1.0 * lone, mass.diagonal))
    operators = {name: dict(terms) for name, terms in given.operators.items()}
    operators["mass"][0] = mass.times_entries(1 - mass.at_rows(~lone) * mass.at_columns(1.0 * lone))
    operators["stiffness"][0] = stiffness + _scaled(~lone, multiples, -stiffness.diagonal)
    inputs = [
        source
        if source.is_boundary
        else replace(source, vectors={0: source.vectors[0] - multiples(source.vectors[0])})
        for source in given.inputs
    ]
    return Equations(given.layout, operators, inputs, given.fixed)
