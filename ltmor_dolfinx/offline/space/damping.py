"""What is known of a wave's damping: whether it is Rayleigh's, and how much it dissipates."""

from dataclasses import replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...estimate.waves.field import DAMPING_SHIFT
from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...linalg.definiteness import IndefiniteError, is_positive_definite
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, diagonal_matrix, weighted_sum
from ..stability.coercivity import term_limits

_PROBES = 2  # Random vectors. A row that is not Rayleigh's passes both by a chance of rounding.
_DISSIPATION_SHARES = (0.3, 0.01)  # Of what the diagonals suggest. Each costs a factorisation.


def damping_bounds(
    system: FullSystem,
    pool: SolverPool,
    rayleigh: tuple[float, float] | None,
    t_end: float,
) -> tuple[Array, float]:
    """Return `WaveArrays.damping_limits` and `WaveArrays.dissipation`, or refuse the damping."""
    shift = DAMPING_SHIFT / t_end
    if rayleigh is not None:
        alpha, beta = rayleigh
        if 0 <= beta <= (alpha + shift) * t_end**2:
            return np.eye(1, len(system.reference)).repeat(3, axis=0), beta
    operators, norms = system.operators, system.operators.free_norms
    if not operators.has_symmetric_damping:  # A skew part does no work.
        damping = {q: matrix.symmetric_part() for q, matrix in norms.damping.items()}
        norms = replace(norms, operators=norms.operators | {"damping": damping})
    terms = norms.combined({"damping": 1, "mass": shift})
    if operators.has_singular_mass:
        terms = _filled(terms, system.reference)
    whole = weighted_sum(terms, system.reference)
    energy = weighted_sum(energy_terms(system, system.free, t_end), system.reference)
    trials = []
    if not system.layout.any(weighted_sum(system.free.damping, system.reference).diagonal <= 0):
        ratio = -system.layout.max((-whole.diagonal / energy.diagonal).max(initial=-np.inf))
        trials = [share * float(ratio) for share in _DISSIPATION_SHARES]
    dissipation = next((c for c in trials if is_positive_definite(pool, whole + -c * energy)), 0)
    if not dissipation and not is_positive_definite(pool, whole, is_mass=True):
        raise IndefiniteError(
            "The damping is negative for some velocity, so it feeds energy in and no bound "
            "holds. Check its signs: it stands on the left, beside m and a."
        )
    return term_limits(pool, terms, system, "The damping"), dissipation


def _filled(terms: dict[int, SparseMatrix], reference: Array) -> dict[int, SparseMatrix]:
    """The terms of a semi-definite matrix, with 1 on the diagonal of its rows of zeros."""
    first = min(terms, key=lambda term: (reference[term] <= 0, term))
    is_empty = ~np.any([matrix.row_magnitudes() for matrix in terms.values()], axis=0)
    return terms | {first: terms[first] + diagonal_matrix(terms[first].layout, 1.0 * is_empty)}


def rayleigh_factors(system: FullSystem) -> tuple[float, float] | None:
    """Return `alpha` and `beta` if the damping is `alpha M + beta A` to each row's rounding."""
    free, layout = system.free, system.free.layout
    if system.operators.asymmetry is not None:  # Its modes are coupled anyway.
        return None
    if not layout.any(np.array([matrix.rows.data.any() for matrix in free.damping.values()])):
        return 0.0, 0.0
    if any(set(terms) != {0} for terms in free.operators.values()):
        return None
    matrices: list[SparseMatrix] = [free.mass[0], free.stiffness[0], free.damping[0]]
    probes, sizes = layout.random(_PROBES), matrices[2].row_magnitudes()
    if layout.any((sizes == 0) & (matrices[0].row_magnitudes() > 0)):
        return None
    if layout.any(sizes == 0):  # Without mass and damping, a row shows that `beta` is 0.
        matrices[1], sizes = 0 * matrices[1], np.where(sizes > 0, sizes, 1)
    *parts, rest = ((matrix(probes) / sizes).ravel() for matrix in matrices)
    lengths = layout.norms(np.array(parts)).clip(np.finfo(float).tiny)
    units, factors = np.array(parts) / lengths[:, None], np.zeros(2)
    inverse = np.linalg.pinv(layout.sum(units @ units.T))
    for _ in range(2):  # The second pass mends the rounding of the normal equations.
        factors += inverse @ layout.sum(units @ (rest - factors @ units))
    factors *= (
        layout.max(np.abs(units).max(axis=1, initial=0)) * np.abs(factors) > ASSEMBLY_ROUNDING / 8
    )
    if layout.any(np.abs(rest - factors @ units) > ASSEMBLY_ROUNDING):
        return None
    alpha, beta = layout.comm.bcast(factors / lengths).tolist()
    return alpha, beta
