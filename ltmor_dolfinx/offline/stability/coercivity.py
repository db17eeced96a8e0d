"""Bounds on the terms of an operator, from which its coercivity follows at any parameters."""

from collections.abc import Iterable
from contextlib import closing

import numpy as np

from ...common.checks import Array
from ...full.system.full_system import FullSystem
from ...linalg import choices
from ...linalg.definiteness import IndefiniteError, is_positive_definite, spectral_floor
from ...linalg.pool import SolverPool
from ...linalg.ranks import Layout
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.parameters.ranges import Parameters, corners
from ...rom.stability import coercivity_at

_NEGLIGIBLE = 1e-7  # Of the whole: a term that is negative by less counts as semi-definite.
_LARGEST = 1e4  # Of the whole: a bound beyond this would be of no use.
_UNKNOWN = 1e100  # In place of infinity, which a weight of zero would turn into NaN.
_FEW_ROWS = 0.2  # Of all. On fewer, CG costs little beside a factorisation.
_LEAST_FLOOR = 1e-6  # Of its diagonal. A term with a lower one may be singular.
_BISECTIONS = 10  # Each costs a factorisation. So many leave the eleven decades tight to 3%.
_ROUNDED_NEGLIGIBLE = 1.01 * _NEGLIGIBLE  # With room for a division and a product to round.


def energy_limits(pool: SolverPool, terms: dict[int, SparseMatrix], system: FullSystem) -> Array:
    """`term_limits` for the energy."""
    return term_limits(pool, terms, system, "a(v, v) + m(v, v) / t_end" + "^2" * system.is_wave)


def unknown_limits(terms: Iterable[int], reference: Array) -> Array:
    """Return rows for `coercivity_at` that say which terms an operator has, and bound none."""
    limits, present = np.zeros((3, len(reference))), list(terms)
    limits[0, present], limits[1:, present] = reference[present], [[-_UNKNOWN], [_UNKNOWN]]
    return limits


def term_limits(
    pool: SolverPool,
    terms: dict[int, SparseMatrix],
    system: FullSystem,
    form: str,
    *,
    is_mass: bool = False,
) -> Array:
    """The rows that `coercivity_at` takes. The operator, or `form`, is definite at the reference.

    Raises:
        ValueError: If they do not show it positive definite at every corner of the ranges.
    """
    parameters, reference = system.parameters, system.reference
    limits = np.zeros((3, len(reference)))
    present = list(terms)
    limits[0, present] = reference[present]
    if len(terms) == 1:
        limits[1:, present] = 1 / reference[present]
    else:
        limits[1:, present] = _limits(pool, terms, parameters, reference, is_mass)
    for values in corners(parameters):
        if coercivity_at(limits, parameters.weights(values)) <= 0:
            raise IndefiniteError(
                f"{form} cannot be shown to be positive at {parameters.describe(values)}, so no "
                "bound would hold there. Narrow the ranges of the parameters."
            )
    return limits


def _is_mass_like(pool: SolverPool, term: SparseMatrix) -> bool:
    """Whether a term is like a film: on few rows, and shown by CG to be definite on them."""
    used, layout = term.row_magnitudes() > 0, term.layout
    if not 0 < layout.sum(used.sum()) < _FEW_ROWS * layout.size or layout.any(
        term.diagonal[used] <= 0
    ):
        return False
    own = term.restricted(used, Layout(layout.comm, int(used.sum())))
    with closing(pool.own_solver(own, [choices.jacobi()])) as solver:
        return (spectral_floor(solver) or 0) > _LEAST_FLOOR


def _limits(
    pool: SolverPool,
    terms: dict[int, SparseMatrix],
    parameters: Parameters,
    reference: Array,
    is_mass: bool,
) -> Array:
    whole = weighted_sum(terms, reference)
    extremes = np.array([parameters.weights(values) for values in corners(parameters)])
    largest = np.where(extremes.any(axis=0), np.abs(extremes).max(axis=0), 1)

    def depth(term: int, sign: int) -> float:
        """Nearly the least `c` for which `sign * term + c * whole` is positive definite."""

        def holds(c: float) -> bool:
            matrix = sign * terms[term] + c * whole
            return is_positive_definite(pool, matrix, is_mass=is_mass)

        low, high = _NEGLIGIBLE / largest[term], _LARGEST / largest[term]
        if _is_mass_like(pool, sign * terms[term]) or holds(low):
            return float(low)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if holds(middle) else (middle, high)
        return float(high) if high < _LARGEST / largest[term] else _UNKNOWN

    present = list(terms)
    lowest = -np.array([depth(term, 1) for term in terms])
    weights = reference[present]
    if (extremes[:, present] >= 0).all() and (
        -lowest * largest[present] <= _ROUNDED_NEGLIGIBLE
    ).all():
        # No term exceeds the sum.
        highest = np.divide(
            1 - lowest @ weights, weights, out=np.full(len(weights), _UNKNOWN), where=weights > 0
        )
        return np.array([lowest, highest])
    return np.array([lowest, [depth(term, -1) for term in terms]])
