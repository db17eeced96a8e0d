"""Norms in the inverse mass, which the bounds on outputs and on waves need."""

from contextlib import closing

import numpy as np

from ...common.checks import UNBOUNDED, Array
from ...full.system.full_system import FullSystem
from ...full.system.mass import norm_terms
from ...linalg.definiteness import SINGULAR_MASS, is_positive_definite, spectral_floor
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum

_FEW_ENTRIES = 20_000  # In all rows together: then accurate mass solves cost nothing.
_ACCURATE, _ROUGH = 1e-8, 2e-2  # Of those solves. Their error is added to the norms, squared.
_FLOORS = (1e-4, 1e-7, 1e-10)  # Each trial costs a factorisation.


def mass_norms(
    system: FullSystem,
    pool: SolverPool,
    rows: Array,
    energy: SparseMatrix,
    rayleigh: tuple[float, float] | None,
) -> tuple[Array, float]:
    """Return upper bounds on the norms of `rows` in the inverse mass, and on `E` over the mass.

    They start with the rows of the outputs. That of a `Max` gets the largest norm of its nodes.
    The fields of a wave that have damping but no mass are not bound by the mass. With the factors
    of a `rayleigh` damping, they relax at the rate `1 / beta`.
    """
    if not rows.shape[1]:
        return np.zeros(rows.shape[:2]), 0.0
    layout, has_mass = system.free.layout, ~system.operators.massless[~system.unknowns.fixed]
    mass = weighted_sum(norm_terms(system, system.free.mass), system.reference)
    used = layout.nonzero(rows)
    relaxes = ~has_mass & ~system.operators.instant[~system.unknowns.fixed]
    is_unbounded = layout.nonzero(rows * relaxes)
    rows = rows[used] * has_mass
    with closing(pool.mass_solver(mass)) as solver:
        floor = spectral_floor(solver) or _floor_by_pivots(pool, mass)
        is_cheap = len(rows) * layout.size <= _FEW_ENTRIES
        solved = solver.solve(rows, _ACCURATE if is_cheap else _ROUGH)
    remainder = rows - mass(solved)
    terms = (rows + remainder) * solved + remainder**2 / (floor * mass.diagonal)
    norms = np.zeros(used.shape)
    norms[used] = np.sqrt(layout.sum(terms.sum(axis=1)))
    for row, nodes in system.maxima.items():  # The mass is at least `floor` times its diagonal.
        of_nodes = system.units * nodes
        of_nodes = np.abs(of_nodes[~system.unknowns.fixed]) / np.sqrt(floor * mass.diagonal)
        norms[0, row] = layout.max(of_nodes.max(initial=0))

    scale = has_mass / np.sqrt(mass.diagonal)
    gershgorin = layout.max((scale * energy.magnitude(scale)).max(initial=0))
    norms[is_unbounded], relaxation = UNBOUNDED, 0.0
    if layout.any(relaxes):
        relaxation = rayleigh[1] ** -2 if rayleigh else UNBOUNDED
    return norms, float(gershgorin / floor) + relaxation


def _floor_by_pivots(pool: SolverPool, mass: SparseMatrix) -> float:
    """A lower bound on a mass over its diagonal, for one too ill-conditioned for CG."""
    for floor in _FLOORS:
        if is_positive_definite(pool, mass + -floor * mass.diagonal_part()):
            return floor
    return SINGULAR_MASS  # Shown when the problem was made.
