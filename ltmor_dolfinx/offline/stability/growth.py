"""Problems whose energy at `s = 1 / T` is not positive: a shift, an estimate, or a refusal."""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.mass import lifted
from ...full.system.scales import fastest_rate
from ...full.system.solvers import prefers_direct, solver_pool
from ...linalg.definiteness import IndefiniteError, is_positive_definite
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...linalg.spectral import largest_eigenvalue
from ...rom.parameters.ranges import corners
from ...rom.stability import MOST_GROWTH, Growth
from .coercivity import energy_limits
from .poles import growth_rate

LEAST_MARGIN = 0.02
"""The share of `m / T` by which the energy must be positive, for its dual norms to be of use."""

# The largest shift times `t_end` where the solution does not grow, and so hides no rounding.
_MOST_UNREAL_GROWTH = 10.5
_SEARCH_STEP = 8.0  # Between trial shifts. Lanczos finds the least from any that is this near.
_MOST_SHIFT = 1e4  # Times the fastest rate. A larger shift mends nothing.
_RAISES = (1, 1.5, 2.5, 5, 20)  # The bounds on the terms may need more than each corner does.
_MOST_CORNERS = 8  # At which an estimate is made. Each costs a dozen factorisations.
_LIKE_THE_MESH = 0.01  # Of the fastest rate: faster growth is that of the finest modes.
_LUMPED = 100  # Unknowns. So few may be a network, which has no diffusion.


NONLINEAR = "the problem is nonlinear, or an update changes its operator"
"""A clause on why there is no proof."""

_UNSYMMETRIC_FLOW = "a is not symmetric on the constraint"
_NEGATIVE_ON_CONSTRAINT = "the energy is not positive for all fields, on the constraint and off it"
_WIDE_RANGES = "a(v, v) cannot be bounded from below over the ranges of the parameters"
_NO_ENERGY = "No multiple of m makes a(v, v) positive for all v, so no error can be measured."
_LOCAL_SIGNS = "Check the signs in a where there is no mass, and that no stabilisation outweighs m."


def with_growth(weightings: Iterable[FullSystem], t_end: float) -> FullSystem:
    """The weighting of the equations that needs the least shift, with its `Growth`.

    Raises:
        ValueError: If the solution grows too fast, or no shift gives a positive energy.
    """
    found: list[tuple[float, FullSystem]] = []
    for system in weightings:
        with _pool(system) as pool:
            shifts = [_least_shift(system, pool, values, t_end) for values in _sample(system)]
        found.append((max(shifts), system))
        if found[-1][0] == 0:
            break
    least, system = min(found, key=lambda pair: pair[0])
    if least == np.inf:
        diagonal = weighted_sum(system.free.stiffness, system.reference).diagonal
        advice = _LOCAL_SIGNS if system.layout.any(diagonal > 0) else system.origin.sign_advice
        raise ValueError(f"{_NO_ENERGY} {advice}")
    if system.nonlinear:  # Its growth may level off, and the runs show whether it does.
        return replace(system, growth=Growth(2 * least, why_estimated=NONLINEAR))
    with _pool(system) as pool:
        reason = _why_estimated(system, pool, least, t_end)
        shift = np.inf if reason else next(_raised(system, pool, least, t_end), np.inf)
        if shift * t_end <= MOST_GROWTH:
            return replace(system, growth=Growth(shift, shift))
        return _estimated(system, pool, least, t_end, reason or _WIDE_RANGES)


def _pool(system: FullSystem) -> SolverPool:
    return solver_pool(system, prefers_direct(system, 1))


def _sample(system: FullSystem) -> list[Array]:
    """The reference and the corners. For terms linear in the parameters, a corner is the worst."""
    parameters = system.parameters
    return [system.reference_values, *(corners(parameters) if parameters.names else [])]


def _energy_terms(system: FullSystem, shift: float, t_end: float) -> dict[int, SparseMatrix]:
    terms = energy_terms(replace(system, growth=Growth(shift)), system.free, t_end)
    return {0: lifted(terms[0])} if system.operators.constraint else terms


def _energy(system: FullSystem, values: Array, shift: float, t_end: float) -> SparseMatrix:
    return weighted_sum(_energy_terms(system, shift, t_end), system.parameters.weights(values))


def _least_shift(system: FullSystem, pool: SolverPool, values: Array, t_end: float) -> float:
    """The shift that makes `a_sym` semi-definite; 0 if `1 / T` does, and infinite if none does."""
    shift, most = -LEAST_MARGIN / t_end, _MOST_SHIFT * system.fastest_rate
    while not is_positive_definite(pool, energy := _energy(system, values, shift, t_end)):
        if shift > most:
            return np.inf
        shift = max(_SEARCH_STEP * shift, 1 / t_end)
    if shift < 0:
        return 0.0
    mass = weighted_sum(system.operators.free_norms.mass, system.parameters.weights(values))
    with closing(pool.solver(energy, True)) as solver:
        return max(shift + 1 / t_end - 1 / largest_eigenvalue(mass, solver), 1 / t_end)


def _raised(system: FullSystem, pool: SolverPool, least: float, t_end: float) -> Iterator[float]:
    """Shifts from `least` up, at which the energy is positive over all the ranges."""
    for factor in _RAISES:
        shift = factor * least or (factor - 1) / t_end
        terms = _energy_terms(system, shift, t_end)
        if is_positive_definite(pool, weighted_sum(terms, system.reference)):
            with suppress(IndefiniteError):
                energy_limits(pool, terms, system)
                yield shift


def _why_estimated(system: FullSystem, pool: SolverPool, least: float, t_end: float) -> str | None:
    """Why the theorem would not serve with this shift, if so."""
    if not system.operators.has_symmetric_mass:
        return "the mass is not symmetric"
    if system.operators.constraint is not None:
        return _UNSYMMETRIC_FLOW if not system.operators.symmetric else _NEGATIVE_ON_CONSTRAINT
    unreal = least
    if _MOST_UNREAL_GROWTH < least * t_end <= MOST_GROWTH:
        unreal -= _rate(system, pool, system.reference_values, least, t_end)
    if unreal * t_end <= _MOST_UNREAL_GROWTH:
        return None
    return (
        f"a(v, v) goes down to {-least:.3g} m(v, v), so the theorem would allow for a growth of "
        f"exp({least * t_end:.3g})"
    )


def _estimated(
    system: FullSystem, pool: SolverPool, least: float, t_end: float, reason: str
) -> FullSystem:
    """The system with an estimated growth, which is that of its rightmost pole."""
    sample = _sample(system)
    sample = sample[:: -(-len(sample) // (1 + _MOST_CORNERS))]
    reach = (
        2 * least if system.operators.has_symmetric_mass else max(2 * least, system.fastest_rate)
    )
    rate = 0.0
    if least or not system.operators.has_symmetric_mass:  # Else the energy shows it to be stable.
        rate = max(_rate(system, pool, values, reach, t_end) for values in sample)
    # Twice the least shift keeps the energy above half of the shifted mass.
    starts = [2 * least] + [least] * (not system.operators.has_symmetric_mass)
    shift = next((s for start in starts for s in _raised(system, pool, start, t_end)), None)
    if shift is None:
        energy_limits(pool, _energy_terms(system, 2 * least, t_end), system)  # It names the corner.
        raise ValueError(f"{_NO_ENERGY} {_LOCAL_SIGNS}")
    return replace(system, growth=Growth(max(shift, rate), rate, why_estimated=reason))


def _rate(system: FullSystem, pool: SolverPool, values: Array, reach: float, t_end: float) -> float:
    """The rate of growth at some values of the parameters. One that is too fast is refused."""
    weights, limit = system.parameters.weights(values), MOST_GROWTH / t_end
    if system.operators.symmetric and system.operators.constraint is None:
        rate = _least_shift(system, pool, values, t_end)  # It is the rate itself.
    else:
        reach = max(reach, _highest_frequency(system, weights))
        rate = growth_rate(pool, system.free, weights, limit, reach)
    if rate > limit:
        raise ValueError(_too_fast(system, pool, values, rate, t_end))
    return rate


def _highest_frequency(system: FullSystem, weights: Array) -> float:
    """About the largest imaginary part of a pole, which the skew part of `a` limits."""
    pencil, massless = system.free, system.operators.massless[~system.unknowns.fixed]
    if system.layout.any(massless):  # Those unknowns may turn a symmetric coupling into a skew one.
        return system.fastest_rate
    skew = {term: matrix.skew_part() for term, matrix in pencil.stiffness.items()}
    pencil = pencil.with_stiffness(skew)
    return min(fastest_rate(pencil, np.abs(weights), massless), system.fastest_rate)


def _too_fast(
    system: FullSystem, pool: SolverPool, values: Array, rate: float, t_end: float
) -> str:
    weights, pencil = system.parameters.weights(values), system.free
    if rate < ASSEMBLY_ROUNDING * system.fastest_rate:
        return "The problem is singular to rounding. Shorten t_end, or rescale the forms."
    place = f" at {system.parameters.describe(values)}" if len(values) else ""
    or_faster = "" if system.operators.symmetric else " or faster"
    cause = (
        f"The solution grows like exp({rate:.3g} t){or_faster}{place}, "
        f"beyond the limit of exp({MOST_GROWTH:g}) by t_end."
    )
    negated = {term: -1 * matrix for term, matrix in pencil.stiffness.items()}
    pencil = pencil.with_stiffness(negated)
    if growth_rate(pool, pencil, weights, 1 / t_end, system.fastest_rate) <= 1 / t_end:
        return f"{cause} {system.origin.sign_advice}"
    narrow = " or narrow the ranges" * bool(len(values))
    if rate > _LIKE_THE_MESH * system.fastest_rate and pencil.layout.size > _LUMPED:
        return f"{cause} That is as fast as the mesh allows: check the sign of the diffusion."
    return f"{cause} Check the sign of the reaction. If the growth is real, cut t_end{narrow}."
