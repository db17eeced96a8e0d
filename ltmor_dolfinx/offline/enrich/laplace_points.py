"""Where on the Laplace line to solve next, and whether a new factorisation pays."""

import numpy as np

from ...common.checks import Array
from ...full.system.full_system import FullSystem
from ..advice.advice import Advice
from ..advice.convergence import Convergence, vectors_to_go
from ..settings import Settings
from ..space.reductor import Reductor
from .shifted_solves import MASS_DOMINATES, LaplacePoint, ShiftedSolves

# Ratios of frequencies.
_REAL_REACH = 4.0  # How far a real point serves to either side.
_FLOW_REACH = 1.8  # Poles near the imaginary axis are more particular.
_ABOVE_PEAK = 4.0  # For those, the best real point is at the top of the band, not at its peak.
_DISTANT = 100.0  # So far from every point, the impulse that starts an adjoint is not resolved.

# What a new point costs, in vectors with their estimates.
_TINY = 1_500  # Unknowns. Below, it costs less than one.
_MULTIGRID_COST = 2
_FACTORISATION_COST = 14
_UNKNOWNS_PER_VECTOR = 1_500  # In 3D a factorisation grows faster than its solves.

_JACOBI = 1 / MASS_DOMINATES  # Of the fastest rate.

_POINT_PER_STEP = 2.0  # Over T. With `s T` below the depth of Krylov, its steps reach beyond T.


class PointChooser:
    """Picks points from the spectrum of the residual.

    A symmetric problem has real poles, so the real point `s = |omega|` serves the frequency
    `omega`. Any other takes a real point above its band: over a finite time, single poles need not
    be told apart. Only where a signal dwells on one frequency is the point `1 / T + i omega`.

    Args:
        reductor: The trial space, with its problem.
        solves: The solvers.
        frequencies: The frequencies of the spectra; the first is `1 / T`.
        settings: The arguments of `reduce`.
    """

    def __init__(
        self, reductor: Reductor, solves: ShiftedSolves, frequencies: Array, settings: Settings
    ) -> None:
        system, self._solves, self._frequencies = reductor.system, solves, frequencies
        self._set_up_cost = set_up_cost(system, reductor.space.basis.is_direct)
        if settings.output_tolerances.wanted.any():
            self._set_up_cost /= 2  # They ask for digits that the first estimates do not foresee.
        is_iterative = not reductor.space.basis.is_direct and system.operators.symmetric
        # Above this, a point needs no set-up, and its solves are cheaper than the first one's.
        self._free_from = (
            _JACOBI * system.fastest_rate if is_iterative and not system.is_wave else np.inf
        )
        self._has_own_damping = reductor.has_own_damping
        if reductor.rayleigh and not reductor.rayleigh[1]:
            self._set_up_cost = np.inf  # Lanczos finds its modes in order, as fast from any point.
        self._symmetric = system.operators.symmetric
        self._operators = {term for terms in system.free.operators.values() for term in terms}
        self._reference = self._key(system.reference)
        self._reach = _REAL_REACH if system.operators.symmetric else _FLOW_REACH

    def _key(self, weights: Array) -> tuple[float, ...]:
        """The weights without those of terms that only the loads have."""
        return tuple(float(w) if q in self._operators else 0.0 for q, w in enumerate(weights))

    def choose(
        self,
        weights: Array,
        advice: Advice,
        convergence: Convergence,
        count: int,
    ) -> list[LaplacePoint | None]:
        """Return up to `count` points. None stands for the first, whose solves are done already."""
        assert advice.spectrum is not None
        key, frequencies, is_adjoint = self._key(weights), self._frequencies, advice.is_adjoint
        flipped = is_adjoint and not self._symmetric
        held: list[LaplacePoint | None] = [
            p for ps in self._solves.held for p in ps if (p.weights, p.transposed) == (key, flipped)
        ]
        is_first = convergence[-1][0] == 0
        # `E` lacks the damping, which only Rayleigh's leaves with the same Krylov space.
        serves = is_first or not self._has_own_damping
        if self._symmetric and key == self._reference and serves:
            held.append(None)
        chosen: list[LaplacePoint | None] = []
        spectrum = advice.spectrum.copy()
        while len(chosen) < count and spectrum.max() > 0:
            frequency = frequencies[spectrum.argmax()]
            spectrum[np.abs(np.log(frequencies / frequency)) < np.log(2 * self._reach)] = 0
            shift = self._shift(frequency, advice, convergence)
            if not chosen and is_first:
                shift = complex(frequencies[0])
            shifts = [p.shift if p else frequencies[0] for p in held]
            gaps = [abs(np.log(other / shift)) for other in shifts]
            pays = self._pays(convergence) or (
                is_adjoint and min(gaps, default=0) > np.log(_DISTANT)
            )
            pays |= abs(shift) > self._free_from
            if gaps and (min(gaps) < np.log(self._reach) or not pays):
                point = held[int(np.argmin(gaps))]
            else:
                point = LaplacePoint(key, shift, flipped)
            if point not in chosen:
                chosen.append(point)
        return chosen or [LaplacePoint(key, complex(frequencies[0]), flipped)]

    def _shift(self, frequency: float, advice: Advice, convergence: Convergence) -> complex:
        """The point that best serves the frequency at which the residual peaks."""
        assert advice.directions is not None
        lowest = self._frequencies[0]
        if self._symmetric:
            return complex(frequency)
        if any(abs(np.log(tone / frequency)) < np.log(self._reach) for tone in advice.tones):
            return complex(lowest, frequency)
        depth = (convergence[-1][0] - convergence[0][0]) / advice.directions.shape[1]
        return complex(max(_ABOVE_PEAK * frequency, _POINT_PER_STEP * depth * lowest))

    def _pays(self, convergence: Convergence) -> bool:
        """Whether, at the recent rate, more vectors remain to be found than a new point costs."""
        return self._set_up_cost == 0 or vectors_to_go(convergence) > self._set_up_cost


def set_up_cost(system: FullSystem, direct: bool) -> float:
    """Return what a new point costs, in vectors with their estimates."""
    size = system.free.layout.size
    if size < _TINY:
        return 0
    if not direct:
        return _MULTIGRID_COST
    return max(_FACTORISATION_COST, size / _UNKNOWNS_PER_VECTOR * (system.unknowns.dimension == 3))
