"""What the trial space of a wave needs beyond that of heat: its damping and its precision."""

from dataclasses import replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, EPS, HAS_EXTENDED_FLOATS, Array
from ...estimate.waves.field import DAMPING_SHIFT
from ...full.outputs import OutputRows
from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...linalg.definiteness import IndefiniteError, is_positive_definite
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.system import ReducedSystem, WaveArrays
from ..residual.riesz import RieszBasis
from ..stability.coercivity import term_limits

# Of the tolerance: the worst drift that doubles may leave. The real one is 100 times smaller.
_DRIFT, _COUPLED_DRIFT = 10, 0.01  # A coupled component may be 1,000 times smaller than the whole.
_PROBES = 2  # Random vectors. A row that is not Rayleigh's passes both by a chance of rounding.
_DISSIPATION_SHARES = (0.3, 0.01)  # Of what the diagonals suggest. Each costs a factorisation.


def wave_basis(
    system: FullSystem, pool: SolverPool, energy: SparseMatrix, t_end: float, tol: float
) -> tuple[FullSystem, RieszBasis, float]:
    """Return the system in enough precision, an empty Riesz basis, and its lowest frequency.

    The precision follows from the condition of `E`. To find it out later would cost a second
    factorisation.
    """
    try:
        basis = RieszBasis(pool, energy)
    except IndefiniteError:
        raise IndefiniteError(
            "The stiffness is negative for some displacement: a(v, v) + m(v, v) / t_end^2 is not "
            "positive for every v, so the body is unstable. Check the signs in a. If it is a free "
            "body, t_end is so long that rounding hides its rigid motion: cut t_end."
        ) from None
    mass = weighted_sum(system.free.mass, system.reference)
    lowest = basis.lowest_frequency(mass)
    highest = float(system.layout.max((energy.diagonal / mass.diagonal).max(initial=0)))
    drift = EPS * highest * t_end / lowest  # Of the phase of the lowest mode.
    allowed = tol * (_COUPLED_DRIFT if system.operators.is_coupled else _DRIFT)
    if HAS_EXTENDED_FLOATS and not energy.is_extended and drift > allowed:
        system = system.extended()
        basis.refine_with(weighted_sum(energy_terms(system, system.free, t_end), system.reference))
    return system, basis, lowest


def wave_constants(
    system: FullSystem,
    pool: SolverPool,
    basis: RieszBasis,
    outputs: OutputRows,
    rayleigh: tuple[float, float] | None,
    t_end: float,
) -> dict[str, Array]:
    """Return the `WaveArrays` on the damping and the outputs that no trial space changes."""
    limits, dissipation = _bound_damping(system, pool, basis, rayleigh, t_end)
    rows = outputs.damping[..., ~system.unknowns.fixed]
    duals, used = np.zeros(rows.shape[:2]), system.layout.max(1.0 * rows.any(axis=2)) > 0
    duals[used] = basis.dual_norms(rows[used]) if used.any() else 0
    return {
        "source_norms": outputs.source_norms,
        "damping_limits": limits,
        "dissipation": np.array(float(dissipation)),
        "output_damping_norms": np.array([duals, outputs.damping_norms]),
    }


def _bound_damping(
    system: FullSystem,
    pool: SolverPool,
    basis: RieszBasis,
    rayleigh: tuple[float, float] | None,
    t_end: float,
) -> tuple[Array, float]:
    """`damping_limits` and `dissipation`."""
    shift = DAMPING_SHIFT / t_end
    if rayleigh is not None:
        alpha, beta = rayleigh
        if 0 <= beta <= (alpha + shift) * t_end**2:
            return np.eye(1, len(system.reference)).repeat(3, axis=0), beta
    terms = system.free.combined({"damping": 1, "mass": shift})
    whole, energy = weighted_sum(terms, system.reference), basis.energy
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


def with_damping(
    system: ReducedSystem, waves: WaveArrays, in_basis: Array, rayleigh: tuple[float, float] | None
) -> ReducedSystem:
    """Return the reduced system of a wave, with its damping and a more accurate residual.

    Args:
        system: The system without `waves`.
        waves: Its further arrays. A Rayleigh damping is still zero in them.
        in_basis: The coordinates of `W` in the Riesz basis.
        rayleigh: The factors on `M` and `A`, if the damping is their sum.
    """
    free, residual = system.free, dict(system.residual)
    tested = {"sources": system.loads, "damping": waves.damping}
    tested |= {"mass": system.mass[:, free, free], "stiffness": system.stiffness[:, free, free]}
    for name, products in tested.items():
        # Along `W` a product is more accurate than a solve, by the condition number of `E`.
        solved = residual[name].coordinates
        coordinates = solved + in_basis @ (products - in_basis.T @ solved)
        residual[name] = replace(residual[name], coordinates=coordinates)
    if rayleigh is not None:
        alpha, beta = rayleigh
        residual["damping"] = residual["mass"] * alpha + residual["stiffness"] * beta
        waves = replace(waves, damping=alpha * tested["mass"] + beta * tested["stiffness"])
    return replace(system, residual=residual, waves=waves)


def rayleigh_factors(system: FullSystem) -> tuple[float, float] | None:
    """Return `alpha` and `beta` if the damping is `alpha M + beta A` to each row's rounding."""
    free, layout = system.free, system.free.layout
    if not layout.any(np.array([matrix.rows.data.any() for matrix in free.damping.values()])):
        return 0.0, 0.0
    if any(set(terms) != {0} for terms in free.operators.values()):
        return None
    matrices: list[SparseMatrix] = [free.mass[0], free.stiffness[0], free.damping[0]]
    probes, sizes = layout.random(_PROBES), matrices[2].row_magnitudes()
    if layout.any(sizes == 0):
        return None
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
