"""The convergence at one value of the parameters, and whether it has stalled."""

from dataclasses import dataclass, field

import numpy as np

from ...full.system.full_system import FullSystem
from ...online.varying.schedule import Setting
from .advisor import Estimate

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
        convergence: The size of the space and the excess, at each estimate of the present aim.
        is_adjoint: Whether that aim is the adjoints of the outputs.
        goal: The relative error that the last estimate asked for.
        for_outputs: Whether only the outputs asked for it.
    """

    setting: Setting
    convergence: list[tuple[int, float]] = field(default_factory=list)
    is_adjoint: bool = False
    goal: float = 1.0
    for_outputs: bool = False

    def record(self, size: int, estimate: Estimate) -> None:
        """Take in the estimate for a space of this size."""
        if estimate.is_adjoint != self.is_adjoint:
            self.convergence, self.is_adjoint = [], estimate.is_adjoint
        # The goal moves as components and outputs come into sight; that is no loss of progress.
        earlier = [(n, excess * self.goal / estimate.goal) for n, excess in self.convergence]
        self.convergence = [*earlier, (size, estimate.excess)]
        self.goal, self.for_outputs = estimate.goal, estimate.for_outputs

    def has_stalled(self, error: float, system: FullSystem) -> bool:
        """Whether the bound, now at `error`, has stopped falling for good."""
        # The first entry may be for an empty space, whose bound means little.
        sizes, excesses = np.array(self.convergence[1:] or self.convergence).T
        last_gain = int(np.argmax(_GAIN * excesses <= excesses.min()))
        has_doubled = sizes[-1] - sizes[last_gain] > sizes[last_gain] - sizes[0]
        if self.for_outputs and error < _ADJOINTS_TAKE_OVER:
            return len(sizes) - last_gain > 2
        if system.is_wave:  # Its bound may pause at any higher level.
            return error < _NEAR_ROUNDING and sizes[-1] > _WAVE_PATIENCE * sizes[last_gain]
        is_final = error < _NEAR_ROUNDING or (
            has_doubled and (system.operators.symmetric or error < _FRONT_RESOLVED)
        )
        return len(sizes) - last_gain > _PATIENCE and is_final
