"""Rows that hold their own unknown alone, as a Dirichlet row replaced by the identity does.

With their columns kept, they make a symmetric problem look like one with no energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...full.system.ports import Input
from ...signals.signal import Signal

MatricesByName = dict[str, dict[int, Any]]
"""Whole SciPy matrices, by name and term."""

_OWN_MASS = 2.0  # A wall's own mass over that which it shares, as for a linear element in 1D.


@dataclass(frozen=True, eq=False)
class Equations:
    """Whole matrices and inputs, and which unknowns follow Dirichlet data."""

    operators: MatricesByName
    inputs: Sequence[Input]
    fixed: Array


def without_lone_rows(given: Equations, u0: Array | None, v0: Array | None) -> Equations:
    """Return the problem in a form that has an energy. `u0` is None for the steady state."""
    lone = _lone_rows([a for terms in given.operators.values() for a in terms.values()])
    if not lone.any():
        return given
    mass, stiffness = (given.operators[name][0].diagonal() for name in ("mass", "stiffness"))
    is_plain = lone.copy()  # No parameter stands in it.
    for terms in given.operators.values():
        for matrix in (matrix for term, matrix in terms.items() if term):
            is_plain &= matrix.diagonal() == 0

    constant, varies = np.zeros(len(lone)), np.zeros(len(lone), bool)
    for source in given.inputs:
        if (value := source.constant_value) is None:
            varies |= source.vectors[0] != 0
        else:
            constant += value * source.vectors[0]
    u0 = _quotient(constant, stiffness) if u0 is None else u0
    is_balanced = np.abs(constant - stiffness * u0) <= ASSEMBLY_ROUNDING * np.abs(constant)
    follows = is_plain & (mass == 0) & (stiffness != 0) & (v0 is None)
    still = lone & ~follows & ~varies & is_balanced & (is_plain | (u0 == 0))
    still &= ((mass != 0) | (stiffness != 0)) & (True if v0 is None else v0 == 0)

    result = _with_walls(given, still * u0, _quotient(1.0 * follows, stiffness), still | follows)
    if v0 is None and (relaxing := is_plain & ~result.fixed & (mass != 0)).any():
        return _with_symmetric_mass(result, relaxing)
    return result


def _lone_rows(matrices: Sequence[Any]) -> Array:
    """The rows that hold no other unknown, while other rows hold theirs."""
    pattern = scipy.sparse.coo_array(sum(abs(matrix) for matrix in matrices))
    beside = (pattern.row != pattern.col) & (pattern.data != 0)
    rows, columns = (
        np.bincount(index[beside], minlength=pattern.shape[0])
        for index in (pattern.row, pattern.col)
    )
    return (rows == 0) & (columns > 0)


def _quotient(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)


def _with_walls(given: Equations, held: Array, gains: Array, fixed: Array) -> Equations:
    """Dirichlet values: `held` ones, and `gains` times the loads. An input may get two parts."""
    if not fixed.any():
        return given
    inputs = [Input(None, True, {0: held}, Signal.of(1.0, "u0"))]
    for source in given.inputs:
        load, values = source.vectors[0] * ~fixed, source.vectors[0] * gains
        if load.any() or not values.any():
            inputs.append(replace(source, vectors={0: load}))
        if values.any():
            inputs.append(replace(source, is_boundary=True, vectors={0: values}))
    free, walls = (scipy.sparse.diags_array(1.0 * mask) for mask in (~fixed, fixed))

    def mirrored(matrix: Any, share: float) -> Any:
        """The matrix with the fixed rows mirrored from their columns. Only norms read them."""
        columns = free @ matrix @ walls
        own = scipy.sparse.diags_array(share * np.abs(columns.sum(axis=0)))
        return free @ matrix + columns.T + own

    operators = {
        name: {q: mirrored(a, _OWN_MASS if name == "mass" else 1) for q, a in terms.items()}
        for name, terms in given.operators.items()
    }
    return Equations(operators, inputs, fixed)


def _with_symmetric_mass(given: Equations, lone: Array) -> Equations:
    """The problem with multiples of the lone rows taken from the others, to remove their rates."""
    mass = given.operators["mass"][0]
    others = scipy.sparse.diags_array(1.0 * ~lone)
    columns = others @ mass @ scipy.sparse.diags_array(1.0 * lone)
    multiples = columns @ scipy.sparse.diags_array(_quotient(1.0 * lone, mass.diagonal()))
    operators = {name: dict(terms) for name, terms in given.operators.items()}
    operators["mass"][0] = mass - columns
    operators["stiffness"][0] = operators["stiffness"][0] - multiples @ operators["stiffness"][0]
    inputs = [
        source
        if source.is_boundary
        else replace(source, vectors={0: source.vectors[0] - multiples @ source.vectors[0]})
        for source in given.inputs
    ]
    return Equations(operators, inputs, given.fixed)
