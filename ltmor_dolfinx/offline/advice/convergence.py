"""The convergence at one value of the parameters, and whether it has stalled."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...full.system.full_system import FullSystem
from ...rom.parameters.setting import Setting
from ..tactics import tactics_for
from .advice import Advice

_RATE_WINDOW = 3  # Vectors, and estimates, over which a rate of convergence is measured.
_LEAST_RATE = 1e-9  # In place of none, so that the forecast stays finite.
_GAIN = 0.7  # A smaller fall is within the ups and downs of a Galerkin residual.
_PATIENCE = 12  # Estimates with no gain.
_WAVE_PATIENCE = 2.0  # The growth of a wave's space with no gain.
_NEAR_ROUNDING = 1e-6  # A bound below this does not pause for any other reason.
_FRONT_RESOLVED = 0.05  # Above this, the bound of a flow may pause and then fall again.
_ADJOINTS_TAKE_OVER = 1e-7  # Below, the outputs have no need to wait for a smaller residual.


@dataclass(eq=False)
class Task:
    """One setting of the parameters that is being worked on.

    Attributes:
        convergence: The size of the space and the bound ratio, at each estimate of the present aim.
        is_adjoint: Whether that aim is the adjoints of the outputs.
        goal: The relative error that the last estimate asked for.
        for_outputs: Whether only the outputs asked for it.
    """

    setting: Setting
    convergence: list[tuple[int, float]] = field(default_factory=list)
    is_adjoint: bool = False
    goal: float = 1.0
    for_outputs: bool = False

    def record(self, size: int, advice: Advice) -> None:
        """Take in the advice for a space of this size."""
        if advice.is_adjoint != self.is_adjoint:
            self.convergence, self.is_adjoint = [], advice.is_adjoint
        # The goal moves as components and outputs come into sight; that is no loss of progress.
        earlier = [
            (n, bound_ratio * self.goal / advice.goal) for n, bound_ratio in self.convergence
        ]
        self.convergence = [*earlier, (size, advice.bound_ratio)]
        self.goal, self.for_outputs = advice.goal, advice.for_outputs

    def has_stalled(self, error: float, system: FullSystem) -> bool:
        """Whether the bound, now at `error`, has stopped falling for good."""
        # The first entry may be for an empty space, whose bound means little.
        sizes, bound_ratios = np.array(self.convergence[1:] or self.convergence).T
        last_gain = int(np.argmax(_GAIN * bound_ratios <= bound_ratios.min()))
        has_doubled = sizes[-1] - sizes[last_gain] > sizes[last_gain] - sizes[0]
        if self.for_outputs and error < _ADJOINTS_TAKE_OVER:
            return len(sizes) - last_gain > 2
        if tactics_for(system).oscillates:  # Its bound may pause at any higher level.
            return error < _NEAR_ROUNDING and sizes[-1] > _WAVE_PATIENCE * sizes[last_gain]
        is_final = error < _NEAR_ROUNDING or (
            has_doubled and (system.operators.symmetric or error < _FRONT_RESOLVED)
        )
        return len(sizes) - last_gain > _PATIENCE and is_final


Convergence = Sequence[tuple[int, float]]
"""The size of the space, and the ratio of its bound to the target, at each estimate."""


def vectors_to_go(convergence: Convergence) -> float:
    """Return how many more vectors the recent rate asks for; 0 while there is no rate yet."""
    sizes, bound_ratios = np.array(convergence).T
    earlier = np.flatnonzero(sizes <= sizes[-1] - _RATE_WINDOW)
    if len(convergence) < _RATE_WINDOW or not len(earlier):
        return 0.0
    best = np.minimum.accumulate(bound_ratios)  # A Galerkin residual does not fall steadily.
    gained = np.log(best[earlier[-1]] / best[-1])
    return float((sizes[-1] - sizes[earlier[-1]]) * np.log(best[-1]) / max(gained, _LEAST_RATE))
