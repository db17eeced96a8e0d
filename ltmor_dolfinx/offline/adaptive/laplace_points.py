"""Where on the Laplace line to solve next, and whether a new factorisation pays."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import Array
from ...full.system import FullSystem
from ..settings import Settings
from ..shifted_solves import LaplacePoint, ShiftedSolves
from ..trial_space import TrialSpace
from .estimator import Estimate

# Ratios of frequencies.
_REAL_REACH = 4.0  # How far a real point serves to either side.
_COMPLEX_REACH = 1.8  # A complex one is nearer to the poles, and so serves less far.
_DISTANT = 100.0  # So far from every point, the impulse that starts an adjoint is not resolved.

# What a new point costs, in vectors with their estimates.
_TINY = 1_500  # Unknowns. Below, it costs less than one.
_MULTIGRID_COST = 2
_FACTORISATION_COST = 14
_UNKNOWNS_PER_VECTOR = 1_500  # In 3D a factorisation grows faster than its solves.

_RATE_WINDOW = 3  # Vectors, and estimates, over which a rate of convergence is measured.
_LEAST_RATE = 1e-9  # In place of none, so that the forecast stays finite.


class PointChooser:
    """Picks points from the spectrum of the residual.

    A symmetric problem has real poles, so the real point `s = |omega|` serves the frequency
    `omega` and keeps the arithmetic real. Any other gets the point `1 / T + i omega` itself.

    Args:
        space: The trial space.
        solves: The solvers.
        frequencies: Those of the spectra; the first is `1 / T`.
        settings: Those of `reduce`.
    """

    def __init__(
        self, space: TrialSpace, solves: ShiftedSolves, frequencies: Array, settings: Settings
    ) -> None:
        system, self._solves, self._frequencies = space.system, solves, frequencies
        self._set_up_cost = _set_up_cost(system, space.basis.is_direct)
        if settings.output_tolerances.wanted.any():
            self._set_up_cost /= 2  # They ask for digits that the first estimates do not foresee.
        self._symmetric = system.symmetric
        self._operators = {term for terms in system.free.operators.values() for term in terms}
        self._reference = self._key(system.reference)
        self._reach = _REAL_REACH if system.symmetric else _COMPLEX_REACH

    def _key(self, weights: Array) -> tuple[float, ...]:
        """The weights without those of terms that only the loads have."""
        return tuple(float(w) if q in self._operators else 0.0 for q, w in enumerate(weights))

    def choose(
        self,
        weights: Array,
        estimate: Estimate,
        convergence: Sequence[tuple[int, float]],
        count: int,
    ) -> list[LaplacePoint | None]:
        """Up to `count` points; None stands for the matrix `E`, which needs no further solve."""
        assert estimate.spectrum is not None
        key, frequencies, is_adjoint = self._key(weights), self._frequencies, estimate.is_adjoint
        flipped = is_adjoint and not self._symmetric
        held: list[LaplacePoint | None] = [
            p for ps in self._solves.held for p in ps if (p.weights, p.transposed) == (key, flipped)
        ]
        if self._symmetric and key == self._reference:
            held.append(None)
        chosen: list[LaplacePoint | None] = []
        spectrum = estimate.spectrum.copy()
        while len(chosen) < count and spectrum.max() > 0:
            frequency = frequencies[spectrum.argmax()]
            spectrum[np.abs(np.log(frequencies / frequency)) < np.log(2 * self._reach)] = 0
            if not chosen and convergence[-1][0] == 0:
                frequency = frequencies[0]
            gaps = [abs(np.log(abs(p.shift if p else frequencies[0]) / frequency)) for p in held]
            pays = self._pays(convergence) or (
                is_adjoint and min(gaps, default=0) > np.log(_DISTANT)
            )
            if gaps and (min(gaps) < np.log(self._reach) or not pays):
                point = held[int(np.argmin(gaps))]
            elif self._symmetric or frequency == frequencies[0]:
                point = LaplacePoint(key, complex(frequency), flipped)
            else:
                point = LaplacePoint(key, complex(frequencies[0], frequency), flipped)
            if point not in chosen:
                chosen.append(point)
        return chosen or [LaplacePoint(key, complex(frequencies[0]), flipped)]

    def _pays(self, convergence: Sequence[tuple[int, float]]) -> bool:
        """Whether, at the recent rate, more vectors remain to be found than a new point costs."""
        return self._set_up_cost == 0 or vectors_to_go(convergence) > self._set_up_cost


def _set_up_cost(system: FullSystem, direct: bool) -> float:
    size = system.free.layout.size
    if size < _TINY:
        return 0
    if not direct:
        return _MULTIGRID_COST
    return max(_FACTORISATION_COST, size / _UNKNOWNS_PER_VECTOR * (system.dimension == 3))


def vectors_to_go(convergence: Sequence[tuple[int, float]]) -> float:
    """How many more vectors the recent rate asks for; 0 while there is no rate yet."""
    sizes, excesses = np.array(convergence).T
    earlier = np.flatnonzero(sizes <= sizes[-1] - _RATE_WINDOW)
    if len(convergence) < _RATE_WINDOW or not len(earlier):
        return 0.0
    best = np.minimum.accumulate(excesses)  # A Galerkin residual does not fall steadily.
    gained = np.log(best[earlier[-1]] / best[-1])
    return float((sizes[-1] - sizes[earlier[-1]]) * np.log(best[-1]) / max(gained, _LEAST_RATE))
