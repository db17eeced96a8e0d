"""Theta schemes on modes: backward Euler, Crank-Nicolson, and so Newmark's scheme too."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...common.dense import outer_square
from ...rom.inputs.excitation import Excitation, blend
from ...rom.terms import Rows
from ..protocols import Moments
from .recurrence import recur
from .states import ModalStates

_CHUNK, _LEAST_STEPS = 2**18, 256  # Numbers that stay in the cache; steps that outweigh overhead.


class SteppedTrajectory:
    """A `Trajectory` of modes under a theta scheme. Integrals take each step's blended value.

    Args:
        rates: The rates of the modes.
        gains: By mode and column of the signals.
        excitation: The steps, theta and the signals.
    """

    def __init__(self, rates: Array, gains: Array, excitation: Excitation) -> None:
        assert excitation.theta is not None
        self.rates, self.gains, self.excitation = rates, gains, excitation
        self._theta, self.length = excitation.theta, len(excitation.steps)
        self._signals = blend(excitation.values, excitation.theta)

    def march(self, modes: slice) -> Iterator[tuple[slice, Array]]:
        """Yield ranges of steps, each with the modes before the first step and after every one."""
        theta = self._theta
        rates, gains = self.rates[modes, None], self.gains[modes]
        state = np.zeros(len(rates), np.result_type(rates, gains))
        count = max(_LEAST_STEPS, _CHUNK // max(len(rates), 1))
        for first in range(0, len(self.excitation.steps), count):
            span = slice(first, first + count)
            steps = self.excitation.steps[span]
            scale = steps / (1 + theta * rates * steps)
            states = recur(1 - rates * scale, scale * (gains @ self._signals[span].T), state)
            state = states[:, -1]
            yield span, states

    def read(self, times: Array, rows: Rows) -> Array:
        """Return the real part of the rows on the modes, by time and row, at the ends of steps."""
        (on_modes,), result = rows.on_state, np.zeros((len(times), rows.count))
        for span, states in self.march(slice(rows.first, rows.first + on_modes.shape[1])):
            own, ends = self.excitation.ends_within(span, times)
            result[own] = (on_modes @ states[:, ends]).real.T
        return result

    def expect(self, times: Array) -> None:
        """Do nothing, since each reading takes all steps."""

    def samples(self) -> Iterator[Array]:
        """Yield the blended `s` of some steps at a time, times the roots of their lengths."""
        for span, states in self.march(slice(None)):
            rows = np.vstack([self._signals[span].T, blend(states.T, self._theta).T])
            yield rows * np.sqrt(self.excitation.steps[span])

    def moments(self) -> Moments:
        """Return the sums over the steps of the products of the entries of `s`."""
        covariance = np.asarray(sum(map(outer_square, self.samples())))
        return Moments(covariance, covariance)


@dataclass(frozen=True)
class ThetaIntegrator:
    """An `Integrator` that steps each mode with the implicit weight `theta`."""

    theta: float
    states = ModalStates

    def __call__(self, states: ModalStates, excitation: Excitation) -> SteppedTrajectory:
        """Return the trajectory of the modes."""
        return SteppedTrajectory(states.rates, states.gains, excitation)
