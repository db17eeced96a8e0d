"""Scales that are read off the matrices: the fastest rate, and where to take the norms."""

import numpy as np

from ...common.checks import Array
from ...linalg.saddle import SaddleMatrix
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.parameters.ranges import Parameters
from ...rom.parameters.signals import places
from .operators import Operators
from .pencil import Pencil
from .structure import with_stores_as_mass

_WIDE_RANGE = 2e3  # From this ratio, a reference in the middle costs a bound more than a digit.
_FEW_ROWS = 0.5  # Of all. A term on fewer is a film or an inclusion, which `W` can show in full.


def fastest_rate(pencil: Pencil, weights: Array, massless: Array) -> float:
    """About the largest eigenvalue of a pencil, of which some unknowns have no mass."""

    def diagonal(terms: dict[int, SparseMatrix]) -> Array:
        return weighted_sum({q: np.abs(a.diagonal) for q, a in terms.items()}, weights)

    terms, mass = pencil.stiffness.items(), np.where(massless, np.inf, diagonal(pencil.mass))
    stiffness = weighted_sum({q: a.row_magnitudes() for q, a in terms}, weights)
    if pencil.layout.any(massless):  # Those unknowns pass a load on to their neighbours.
        own = diagonal(pencil.stiffness)
        passed = np.divide(stiffness, own, out=0 * own, where=massless & (own > 0))
        stiffness = stiffness + weighted_sum({q: a.magnitude(passed) for q, a in terms}, weights)
    rates = (stiffness / mass) ** (1 / pencil.equation.order)
    for term, matrix in pencil.damping.items():
        rates = rates + weights[term] * matrix.row_magnitudes() / mass
        if pencil.layout.any(massless):  # With damping, those relax.
            own = weights[term] * np.abs(matrix.diagonal)
            rates = rates + np.divide(stiffness, own, out=0 * own, where=massless & (own > 0))
    return 2 * float(pencil.layout.max(rates.max(initial=0)))


def constrained_rate(operators: Operators) -> float:
    """About the largest eigenvalue of a pencil on its constraint."""
    constraint, free = operators.constraint, ~operators.unknowns.fixed
    assert constraint is not None
    pencil = with_stores_as_mass(operators.free, constraint.stores[free])
    is_dynamic = ~constraint.rows[free] & (pencil.mass[0].row_magnitudes() > 0)
    is_weak = is_dynamic & pencil.layout.any(constraint.stores)
    mass = SaddleMatrix(pencil.mass[0], None, is_weak).pivot_sizes
    own = np.abs(pencil.stiffness[0].diagonal)
    inverse = np.divide(1, own, out=0 * own, where=own > 0)
    stiffness = pencil.stiffness[0].squared()(inverse) + own
    squares = np.divide(stiffness, mass, out=0 * mass, where=is_dynamic & (mass > 0))
    return 4 * float(pencil.layout.max(squares.max(initial=0))) ** (1 / pencil.equation.order)


def with_weakest_films(parameters: Parameters, free: Pencil) -> Array:
    """The reference values, but a film that varies widely or in time counts at its weak end."""
    values = parameters.reference
    varying = places(parameters, parameters.signals)
    for i, exponents in enumerate(parameters.exponents.T):
        low, high = parameters.low[i], parameters.high[i]
        terms = [q for q in free.stiffness if exponents[q]]
        is_wide = low > 0 and (_WIDE_RANGE * low < high or i in varying)
        if not terms or not is_wide:
            continue
        rows = free.layout.sum(np.any([free.stiffness[q].diagonal for q in terms], 0).sum())
        if rows < _FEW_ROWS * free.layout.size and not exponents[list(free.mass)].any():
            signs = np.sign(exponents[terms])
            values[i] = low if signs.min() > 0 else high if signs.max() < 0 else values[i]
    return values
