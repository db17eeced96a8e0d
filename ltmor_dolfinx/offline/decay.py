"""A lower bound on `a` as a multiple of `m`. It sharpens the bounds, and extends them past `t_end`.

The manual's page of proofs for heat derives both, under "Decay".
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.linalg

from ..common.checks import Array
from ..common.dense import combine, ratios
from ..full.system.energy import energy_terms
from ..linalg.definiteness import is_dominant
from ..linalg.lanczos import cg_steps
from ..linalg.ranks import on_first_rank
from ..linalg.solver import SolveError
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..rom.stability import Growth, coercivity_at
from ..rom.system import ReducedSystem
from .residual.constrained import ConstrainedBasis
from .space.reductor import Reductor
from .tactics import tactics_for

# Rates, as multiples of `1 / T`.
_FAST = 1.5, 8.0  # Below, a rate hardly sharpens a bound up to `T`; above, hardly more.
_FAST_FRACTION = 0.25  # Of a guess at the slowest rate. With more, CG takes long to show it.
_ENOUGH = 1.0  # For the runs beyond `T`. A higher one would sharpen their bound by under a third.
_FRACTIONS = (0.7, 0.1)  # Of the slowest rate in `W`, which may lack the slowest mode.
_NEGATIVE = (-1e-5, -0.03, -0.3)  # For an insulated body, which is not definite at 0; for growth.

# Iterations of CG, for all rates together.
_LEAST_BUDGET = {True: 16, False: 40}  # With a factorisation, and with multigrid or the like.
_BUDGET_SHARE = 0.25  # Of the solves so far, if that is more.
_CHEAP_WORK, _CHEAP_BUDGET = 5e5, 150  # Iterations times unknowns take about 0.05 s up to this.

_POWER_STEPS = 3  # After these, the slowest rate is known to a factor of about 2.5.
_DIVERGED = 1e16  # The square of a residual, over the first: the rate is an eigenvalue itself.
_GUESS_RTOL = 0.1
_LEAST_PART = 1e-6  # A random vector has less of a given direction once in a million.


def find_fast_decay(reductor: Reductor) -> None:
    """Before the space grows, see whether all modes die well within the run. Collective.

    With an iterative solver, the same run of CG gives the constant that dual norms need anyway.
    """
    system, basis, own = reductor.system, reductor.space.basis, 1 / reductor.t_end
    if not _may_decay(reductor) or system.parameters.names or np.isfinite(reductor.decay_rate):
        return
    if system.operators.constraint is not None:  # Its solves cost more than the rate would save.
        return
    mass, ones = system.free.mass[0], np.ones(basis.energy.layout.local_size)
    sums = mass.layout.sum(np.array([basis.energy(ones).sum(), mass(ones).sum()]))
    if _FAST_FRACTION * (sums[0] - own * sums[1]) < _FAST[0] * own * sums[1]:
        return  # Even a uniform field is too slow.
    search = _by_power_steps if basis.is_direct else _by_cg
    if (rate := search(reductor, mass)) >= _FAST[0]:
        reductor.use_decay_rate(rate * own)


def _by_power_steps(reductor: Reductor, mass: SparseMatrix) -> float:
    """A lower bound on the slowest rate times `T`, from a few solves with a factorisation."""
    rate, brackets = 0.0, reductor.space.basis.lowest_eigenvalues(mass.row_magnitudes())
    for below, above in islice(brackets, _POWER_STEPS):
        rate, most = below * reductor.t_end - 1, above * reductor.t_end - 1
        if rate > _FAST[1] / 2 or _FAST_FRACTION * most < _FAST[0]:
            break
    return rate


def _by_cg(reductor: Reductor, mass: SparseMatrix) -> float:
    """The same from CG on `E` less a multiple of the mass, which one loose solve suggests."""
    basis, load = reductor.space.basis, mass(np.ones(mass.layout.local_size))
    reductor.pool.solves += 1
    try:
        (field,) = basis.solver.probe(lambda solver: solver.solve(load[None], _GUESS_RTOL))
    except SolveError:
        return 0.0
    energy, size = mass.layout.sum(np.array([field @ load, field @ mass(field)]))
    guess = float(energy / size) * reductor.t_end - 1 if size > 0 else 0.0
    if not (rate := min(_FAST_FRACTION * guess, _FAST[1])) >= _FAST[0]:
        return 0.0
    return rate * basis.shows_definite(basis.energy + -(rate + 1) / reductor.t_end * mass)


def _may_decay(reductor: Reductor) -> bool:
    return tactics_for(reductor.system).may_shift and reductor.system.growth == Growth()


def with_decay_rate(system: ReducedSystem, reductor: Reductor) -> ReducedSystem:
    """Return a reduced system with the decay rate that its full problem shows. Collective."""
    return replace(system, stability=replace(system.stability, decay_rate=_decay_rate(reductor)))


def _decay_rate(reductor: Reductor) -> float:
    """Return a `rate` with `a_sym >= rate * m` over all the ranges of the parameters. Collective.

    It is negative for an insulated body, and minus infinity if none is shown.
    """
    system, own = reductor.system, 1 / reductor.t_end
    if not _may_decay(reductor) or np.isfinite(reductor.decay_rate):
        return reductor.decay_rate
    if isinstance(basis := reductor.space.basis, ConstrainedBasis):
        return _NEGATIVE[0] * own if basis.has_positive_stiffness else -np.inf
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
    load = layout.random(1)[0] * np.sqrt(masses)
    steps = cg_steps(layout, lambda field: energy(field) - mass(field), solver, load)
    first = 0.0
    for iteration, step in zip(budget, steps, strict=False):
        reductor.pool.solves += solver.is_direct or not iteration
        if step.square <= least * floor * _LEAST_PART**2:
            return True
        if not step.curvature > 0:
            break
        # This test needs no solve, and after a factorisation it is mostly met first.
        if layout.sum(np.sum(ratios(step.residual**2, masses))) <= _LEAST_PART**2:
            return True
        if step.square > _DIVERGED * (first := first or step.square):
            break
    return False
