"""Scales that are read off the matrices: the fastest rate, and where to take the norms."""

import numpy as np

from ...common.checks import Array
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.parameters.ranges import Parameters
from ...rom.parameters.signals import places
from .pencil import Pencil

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
    return 2 * float(pencil.layout.max(rates.max(initial=0)))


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
