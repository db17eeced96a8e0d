"""The real Laplace points among which a round of growth may choose."""

import numpy as np

from ...common.dense import combine
from ..enrich.laplace_points import set_up_cost
from ..space.reductor import Reductor
from .rounds import FIRST_ROUND, Round

_RATIO = 40.0  # Between the points of a diffusion.
_FLOW_RATIO = 12.0  # Poles near the imaginary axis are more particular.
_ABOVE_BAND = 4.0  # For those, the best point is at the top of a band, not in its middle.
_POINT_PER_STEP = 0.5  # Over `T`: the least point of a flow, for each step of its Krylov runs.
_ABOVE_MEAN, _WAVE_RATIO = 2.0, 2.0  # A wave's point over its mean frequency, and its reach.


class Points:
    """One point for a wave, and else a ladder up to the fastest rate.

    Attributes:
        first: The point at which the energy is solved.
        used: The points whose solvers have been set up.
        fastest: The rate up to which the ladder reaches.
        is_flow: Whether the problem is of first order, and not symmetric.
    """

    def __init__(self, reductor: Reductor) -> None:
        system, self._reductor = reductor.system, reductor
        self.first = reductor.reduced.first_point
        self.used, self.fastest = {self.first}, system.fastest_rate
        self.is_flow = not system.operators.symmetric and not system.is_wave
        self._set_up_cost = set_up_cost(system, reductor.space.basis.is_direct)

    def candidates(self, frequency: float, round_: Round) -> list[float]:
        """Return the points for a round, ascending; `frequency` is a wave's mean. Collective."""
        if self._reductor.system.is_wave:
            return [self._of_wave(frequency)]
        ladder, size = self._ladder(), self._reductor.space.size
        final = size + max(round_.count, round_.to_go)
        # A small first round stays at the first point, which shows the slowest rate.
        if (size or final > FIRST_ROUND) and final > len(self.used) * self._set_up_cost:
            return ladder
        return [shift for shift in ladder if shift in self.used] or [max(self.used)]

    def frequency(self, shift: float) -> float:
        """Return the middle of the band of frequencies that a point serves."""
        return shift / _ABOVE_BAND if self.is_flow else shift

    def _of_wave(self, frequency: float) -> float:
        if (rayleigh := self._reductor.rayleigh) and not rayleigh[1]:
            return self.first  # Lanczos finds its modes in order, as fast from any point.
        wanted = max(_ABOVE_MEAN * frequency, self.first)
        nearest = min(self.used, key=lambda shift: abs(np.log(shift / wanted)))
        return nearest if 1 / _WAVE_RATIO < nearest / wanted < _WAVE_RATIO else wanted

    def _ladder(self) -> list[float]:
        reductor, ratio = self._reductor, _FLOW_RATIO if self.is_flow else _RATIO
        count = np.log(max(self.fastest / self.first, 1)) / np.log(ratio)
        ladder = (self.first * ratio ** np.arange(int(count + 0.7) + 1)).tolist()
        if self.is_flow:  # With `s T` below the depth of Krylov, its steps reach beyond `T`.
            depth = reductor.space.size / max(len(reductor.sources.columns.vectors) - 1, 1)
            least = min(_POINT_PER_STEP * depth * self.first, ladder[-1])
            return [shift for shift in ladder if shift >= least]
        # Below the slowest rate, all points give much the same vectors as the first.
        slowest = self._slowest_rate()
        return [self.first, *(shift for shift in ladder[1:] if shift > slowest)]

    def _slowest_rate(self) -> float:
        """A guess from above at the slowest rate; 0 if it depends on parameters."""
        full, reduced = self._reductor.system, self._reductor.reduced
        masses = combine(full.reference, reduced.mass).diagonal()[reduced.free]
        heaviest = float(full.layout.max(masses.max(initial=0)))
        return 1 / heaviest if heaviest and not full.parameters.names else 0.0
