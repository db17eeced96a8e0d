"""The state of the modes that repeats when their signals do."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...rom.inputs.excitation import Excitation
from .exact import ExactTrajectory
from .states import ModalStates


class PeriodicTrajectory(ExactTrajectory):
    """A `Trajectory` over one period, which ends as it starts. At t = 0 itself it reads as `u0`.

    Attributes:
        repeats: For each mode, the sum over all earlier periods of what is left of one.
    """

    def __init__(self, states: ModalStates, excitation: Excitation) -> None:
        arguments = states.rates, states.gains, excitation.signal, states.responses
        from_rest = ExactTrajectory(*arguments, with_moments=False)
        self.repeats: Array = -1 / np.expm1(-states.rates * excitation.end)
        start = self.repeats[:, None] * from_rest.states(np.array([from_rest.length]))
        super().__init__(*arguments, kicks=(np.zeros(1, int), start))


@dataclass(frozen=True)
class PeriodicIntegrator:
    """An `Integrator` that takes the signals of a run as one period."""

    theta = None
    states = ModalStates

    def __call__(self, states: ModalStates, excitation: Excitation) -> PeriodicTrajectory:
        """Return the trajectory of the modes."""
        return PeriodicTrajectory(states, excitation)
