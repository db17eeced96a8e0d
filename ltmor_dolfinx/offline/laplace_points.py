"""Where on the Laplace line to solve next, and whether a new factorisation pays."""

from collections.abc import Sequence

import numpy as np

from ..common.checks import Array
from ..full.system import FullSystem
from .shifted_solves import LaplacePoint, ShiftedSolves

_DISTANT = 100.0  # A ratio of frequencies.


class PointChooser:
    """Picks points from the spectrum of the residual.

    A symmetric problem has real poles, so the real point `s = |omega|` serves the frequency
    `omega` and keeps the arithmetic real. Any other gets the point `1 / T + i omega` itself.

    Args:
        system: The problem.
        groups: The solvers.
        frequencies: Those of the spectra; the first is `1 / T`.
        set_up_cost: What a new point costs, in vectors.
    """

    def __init__(
        self, system: FullSystem, groups: ShiftedSolves, frequencies: Array, set_up_cost: float
    ) -> None:
        self._groups, self._frequencies, self._set_up_cost = groups, frequencies, set_up_cost
        self._symmetric = system.symmetric
        self._operators = sorted({*system.free.mass, *system.free.stiffness})
        self._reference = self._key(system.reference)
        self._reach = 4.0 if system.symmetric else 1.8

    def _key(self, weights: Array) -> tuple[float, ...]:
        """The weights without those of terms that only the loads have."""
        return tuple(float(w) if q in self._operators else 0.0 for q, w in enumerate(weights))

    def choose(
        self,
        weights: Array,
        spectrum: Array,
        convergence: Sequence[tuple[int, float]],
        count: int,
        is_adjoint: bool,
    ) -> list[LaplacePoint | None]:
        """Up to `count` points; None stands for the matrix `E`, which needs no further solve."""
        key, frequencies = self._key(weights), self._frequencies
        flipped = is_adjoint and not self._symmetric
        held: list[LaplacePoint | None] = [
            p for ps in self._groups.held for p in ps if (p.weights, p.transposed) == (key, flipped)
        ]
        if self._symmetric and key == self._reference:
            held.append(None)
        chosen: list[LaplacePoint | None] = []
        spectrum = spectrum.copy()
        while len(chosen) < count and spectrum.max() > 0:
            frequency = frequencies[spectrum.argmax()]
            spectrum[np.abs(np.log(frequencies / frequency)) < np.log(2 * self._reach)] = 0
            if not chosen and convergence[-1][0] == 0:
                frequency = frequencies[0]
            gaps = [abs(np.log(abs(p.shift if p else frequencies[0]) / frequency)) for p in held]
            # An adjoint starts with an impulse, which no distant point resolves.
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


def vectors_to_go(convergence: Sequence[tuple[int, float]]) -> float:
    """How many more vectors the recent rate asks for; 0 while there is no rate yet."""
    sizes, excesses = np.array(convergence).T
    earlier = np.flatnonzero(sizes <= sizes[-1] - 3)
    if len(convergence) < 3 or not len(earlier):
        return 0.0
    best = np.minimum.accumulate(excesses)  # A Galerkin residual does not fall steadily.
    gained = np.log(best[earlier[-1]] / best[-1])
    return float((sizes[-1] - sizes[earlier[-1]]) * np.log(best[-1]) / max(gained, 1e-9))
