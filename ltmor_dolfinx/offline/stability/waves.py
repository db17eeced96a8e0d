"""Waves that no energy shows to be stable: norms for their estimates, or their rate of growth."""

from dataclasses import replace

import numpy as np

from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.poles import ALL_POLES_UP_TO, growth_clause, wave_growth_rate
from ...full.system.solvers import prefers_direct, solver_pool
from ...full.system.structure import Asymmetry
from ...linalg.definiteness import IndefiniteError, is_positive_definite
from ...linalg.sparse import weighted_sum
from ...rom.parameters.ranges import corners
from ...rom.stability import MOST_GROWTH, Growth, growth_refusal

_SEARCH_STEP = 8.0  # Between trial shifts.
_MOST_SHIFT = 1e4  # Times the square of the fastest rate. A larger shift mends nothing.
_MOST_CORNERS = 8  # At which the poles are sought.
_ODD = 1.0837  # Keeps the point off a round rate.
_NO_ENERGY = (
    "Some field has no mass, and neither a positive stiffness nor a positive damping of its own, "
    "so no error can be measured. Check the signs in its equation."
)


def without_energy(system: FullSystem, t_end: float, error: IndefiniteError | None) -> FullSystem:
    """Return a wave with norms for its estimates, if it is not symmetric or its proof has failed.

    Raises:
        ValueError: If it grows too fast. A symmetric wave whose proof has failed always grows.
    """
    operators, point = system.operators, _ODD * MOST_GROWTH / t_end
    if error is not None and (operators.has_symmetric_pencil or operators.constraint):
        clause = growth_clause(system, point)
        raise IndefiniteError(f"{error} It grows{clause}." if clause else str(error)) from None
    parameters = system.parameters
    sample = [system.reference_values, *(corners(parameters) if parameters.names else [])]
    for values in sample[:: -(-len(sample) // (1 + _MOST_CORNERS))]:
        rate = wave_growth_rate(system, parameters.weights(values), point)
        if rate * t_end > MOST_GROWTH:
            raise growth_refusal(rate, parameters.describe(values)) from None
    reason = "the stiffness or the damping is negative for some motion"
    if not operators.symmetric:
        reason = f"the {'stiffness' if operators.has_symmetric_mass else 'mass'} is not symmetric"
    if system.free.layout.size > ALL_POLES_UP_TO:
        reason += " (an unstable mode far above the lowest ones could go unseen)"
    system = replace(system, growth=Growth(why_estimated=reason))
    return _with_positive_norms(system, sample, t_end)


def _with_positive_norms(system: FullSystem, sample: list[np.ndarray], t_end: float) -> FullSystem:
    operators, shift = system.operators, 0.0
    asymmetry = operators.asymmetry or Asymmetry(0 * system.unknowns.components)

    def with_shift(shift: float) -> FullSystem:
        shifted = replace(asymmetry, shift=shift, relaxation=shift**0.5)
        return replace(system, operators=replace(operators, asymmetry=shifted))

    with solver_pool(system, prefers_direct(system, 1)) as pool:
        while shift <= _MOST_SHIFT * max(system.fastest_rate, 1 / t_end) ** 2:
            terms = energy_terms(trial := with_shift(shift), trial.free, t_end)
            energies = (weighted_sum(terms, system.parameters.weights(v)) for v in sample)
            if all(is_positive_definite(pool, energy) for energy in energies):
                return with_shift(2 * shift) if shift else trial
            shift = max(_SEARCH_STEP * shift, t_end**-2)
    raise ValueError(_NO_ENERGY) from None
