"""A lower bound on `a` as a multiple of `m`, by which the bounds hold long after `t_end`.

The manual's page of proofs for heat derives it, under "Other end times".
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..common.checks import Array
from ..common.dense import combine, ratios
from ..full.system.energy import energy_terms
from ..linalg.definiteness import is_dominant
from ..linalg.ranks import on_first_rank
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..rom.stability import Growth, coercivity_at
from ..rom.system import ReducedSystem
from .space.reductor import Reductor
from .tactics import tactics_for

# Rates, as multiples of `1 / T`.
_ENOUGH = 1.0  # A higher one would sharpen a bound by under a third, and cost more solves.
_FRACTIONS = (0.7, 0.1)  # Of the slowest rate in `W`, which may lack the slowest mode.
_NEGATIVE = (-1e-5, -0.03, -0.3)  # For an insulated body, which is not definite at 0; for growth.

# Iterations of CG, for all rates together.
_LEAST_BUDGET = {True: 16, False: 40}  # With a factorisation, and with multigrid or the like.
_BUDGET_SHARE = 0.25  # Of the solves so far, if that is more.
_CHEAP_WORK, _CHEAP_BUDGET = 5e5, 150  # Iterations times unknowns take about 0.05 s up to this.

_LEAST_PART = 1e-6  # A random vector has less of a given direction once in a million.


def with_decay_rate(system: ReducedSystem, reductor: Reductor) -> ReducedSystem:
    """Return a reduced system with the decay rate that its full problem shows. Collective."""
    return replace(system, stability=replace(system.stability, decay_rate=_decay_rate(reductor)))


def _decay_rate(reductor: Reductor) -> float:
    """Return a `rate` with `a_sym >= rate * m` over all the ranges of the parameters. Collective.

    It is negative for an insulated body, and minus infinity if none is shown.
    """
    system, own = reductor.system, 1 / reductor.t_end
    if not tactics_for(system).may_shift or system.growth != Growth():
        return -np.inf
    reductor.reduced  # noqa: B018  (on all ranks)
    slowest = on_first_rank(system.layout.comm, lambda: _slowest_rate(reductor)) / own
    rates = [
        min(share * slowest, _ENOUGH) for share in _FRACTIONS if share * slowest > -_NEGATIVE[0]
    ]
    rates = [*dict.fromkeys(rates), *(rate for rate in _NEGATIVE if rate < slowest)]
    budget = _budget(reductor)
    for rate in own * np.array(rates):
        energy, mass, least = _weakest_operators(reductor, rate)
        if rate < 0 and is_dominant(energy + -1 * mass):
            return float(rate)
        if least > 0 and _is_definite(reductor, energy, mass, least, budget):
            return float(rate)
    return -np.inf


def _budget(reductor: Reductor) -> Iterator[int]:
    """The iterations to spend, so that the search adds little to the time of `reduce`."""
    cheap = min(_CHEAP_WORK / reductor.system.free.layout.size, _CHEAP_BUDGET)
    least = _LEAST_BUDGET[reductor.space.basis.is_direct]
    return iter(range(int(max(least, _BUDGET_SHARE * reductor.pool.solves, cheap))))


def _weakest_weights(reductor: Reductor, rate: float) -> tuple[Array, Array]:
    """Weights on the terms of `E` and of `M` that make `E - (rate + 1 / T) M` its least.

    Each term is semi-definite but for a known multiple of the reference, which is taken off.
    """
    system, pencil = reductor.reduced, reductor.system.free
    parameters, (reference, lowest, _) = system.parameters, system.stability.energy_limits
    low, high = parameters.weight_ranges(np.array([parameters.low, parameters.high]))
    is_mass = np.isin(np.arange(len(low)), list(pencil.mass.keys() - pencil.stiffness.keys()))
    of_mass = np.where(is_mass & (rate < 0), low, high)
    of_energy = np.where(is_mass, of_mass, low) + (high - low) @ lowest.clip(None, 0) * reference
    reference, lowest, _ = system.stability.mass_limits
    return of_energy, of_mass - (high - low) @ lowest.clip(None, 0) * reference


def _weakest_operators(reductor: Reductor, rate: float) -> tuple[SparseMatrix, SparseMatrix, float]:
    """`E` and `(rate + 1 / T) M` at the weakest weights, and that `E` over the reference."""
    system, energy = reductor.system, reductor.space.basis.energy
    of_energy, of_mass = _weakest_weights(reductor, rate)
    if system.parameters.names:
        energy = weighted_sum(energy_terms(system, system.free, reductor.t_end), of_energy)
    mass = weighted_sum(system.free.mass, (rate + 1 / reductor.t_end) * of_mass)
    return energy, mass, coercivity_at(reductor.reduced.stability.energy_limits, of_energy)


def _slowest_rate(reductor: Reductor) -> float:
    """The least eigenvalue of `a_sym` over `m` on `W`, at the weakest weights."""
    system, (of_energy, of_mass) = reductor.reduced, _weakest_weights(reductor, 0.0)
    free = system.free
    energy = combine(of_energy, system.energy_terms)
    mass = combine(of_mass, system.mass)[free, free]
    if not mass.any():
        return 1 / reductor.t_end
    try:
        return 1 / scipy.linalg.eigvalsh(mass, (energy + energy.T) / 2)[-1] - 1 / reductor.t_end
    except np.linalg.LinAlgError:
        return -np.inf


def _is_definite(
    reductor: Reductor,
    energy: SparseMatrix,
    mass: SparseMatrix,
    least: float,
    budget: Iterator[int],
) -> bool:
    """Whether CG on a random load shows `energy - mass` to be positive definite.

    While every curvature is positive, CG shrinks no part of its residual that belongs to an
    eigenvalue below zero. Such an eigenvector has more mass than energy, which is at least `least`
    times the reference; so the load need be no rougher than the mass.
    """
    (solver, floor), layout = reductor.space.basis.preconditioner(), energy.layout
    masses = mass.row_magnitudes()
    residual = layout.random(1)[0] * np.sqrt(masses)
    direction, last = 0 * residual, np.inf
    for iteration in budget:
        reductor.pool.solves += solver.is_direct or not iteration
        smoothed = solver.precondition(residual[None])[0]
        square = float(layout.sum(residual @ smoothed))
        if square <= least * floor * _LEAST_PART**2:
            return True
        direction, last = smoothed + square / last * direction, square
        image = energy(direction) - mass(direction)
        curvature = float(layout.sum(direction @ image))
        if not curvature > 0:
            break
        residual = residual - square / curvature * image
        # This test needs no solve, and after a factorisation it is mostly met first.
        if layout.sum(np.sum(ratios(residual**2, masses))) <= _LEAST_PART**2:
            return True
    return False
