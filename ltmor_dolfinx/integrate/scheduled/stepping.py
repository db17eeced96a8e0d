"""Backward Euler and Crank-Nicolson with varying weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...common.checks import Array
from ...common.dense import outer_square
from ...rom.inputs.excitation import Excitation, blend
from ...rom.terms import Rows
from ..protocols import Moments, Trajectory
from .states import ScheduledStates, entries

_KEPT = 2**24  # Numbers in the states that are kept. A longer run is stepped again.
_CHUNK = 4096  # Steps of a scheme at a time.
_KEPT_FACTORS = 64
_LENGTH_DIGITS = 11  # Steps that agree to so many share a factorisation; the bound sees the rest.


class SteppedScheduledTrajectory:
    """A `Trajectory` under a theta scheme, which blends the weights as it blends the signals."""

    def __init__(self, system: ScheduledStates, excitation: Excitation) -> None:
        assert excitation.theta is not None
        self._system, self._steps, self._theta = system, excitation.steps, excitation.theta
        self._excitation = excitation
        self._signals, self.length = blend(excitation.values, self._theta), len(self._steps)
        setting, middle = system.galerkin.setting, system.galerkin.weights
        weights, self._errors = setting.over_steps(excitation.times, self._theta)
        self._deviations = weights - middle[setting.terms]
        is_short = len(excitation.times) * len(system.mass) <= _KEPT
        self._kept = list(self._integrate()) if is_short else None

    def _integrate(self) -> Iterator[tuple[slice, Array]]:
        """Ranges of steps, each with `y` before the first step and after every one."""
        system, state = self._system, np.zeros(len(self._system.mass))
        keys = np.column_stack([np.log(self._steps).round(_LENGTH_DIGITS), self._deviations])
        _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)

        @lru_cache(_KEPT_FACTORS)
        def factors(step: int) -> tuple[Array, Array, Array]:
            stiffness, load = system.at(self._deviations[step])
            matrix = system.mass / self._steps[step] + self._theta * stiffness
            return stiffness, load, np.linalg.inv(matrix)

        alike = firsts[kinds.ravel()].tolist()
        for first in range(0, self.length, _CHUNK):
            states = [state]
            for step in range(first, min(first + _CHUNK, self.length)):
                stiffness, load, inverse = factors(alike[step])
                state = state + inverse @ (load @ self._signals[step] - stiffness @ state)
                states.append(state)
            yield slice(first, first + _CHUNK), np.array(states)

    def _blended(self) -> Iterator[tuple[slice, Array, Array]]:
        """Ranges of steps, with their columns of `v` and `y'` times the roots of their lengths."""
        for span, states in self._kept or self._integrate():
            roots = np.sqrt(self._steps[span])
            values = np.hstack([self._signals[span], blend(states, self._theta)]).T * roots
            yield span, values, np.diff(states, axis=0).T / roots

    def read(self, times: Array, rows: Rows) -> Array:
        """Return the rows on `y`, by time and row, at the ends of steps."""
        assert not any(on_rate.any() for on_rate in rows.on_state[1:])
        result = np.zeros((len(times), rows.count))
        for span, states in self._kept or self._integrate():
            own, ends = self._excitation.ends_within(span, times)
            result[own] = states[ends] @ rows.on_state[0].T
        return result

    def expect(self, times: Array) -> None:
        """Do nothing, since each reading takes all steps."""

    def samples(self) -> Iterator[Array]:
        """Yield the blended `s` of some steps at a time, times the roots of their lengths."""
        for span, values, rates in self._blended():
            yield entries(values, rates, self._deviations[span].T)

    def moments(self) -> Moments:
        """Return the sums over the steps of the products of the entries of `s`."""
        covariance = np.asarray(sum(map(outer_square, self.samples())))
        squares = sum(v**2 @ self._errors[span] ** 2 for span, v, _ in self._blended())
        return Moments(covariance, covariance, weight_errors=np.sqrt(squares).T)


@dataclass(frozen=True)
class ScheduledThetaIntegrator:
    """An `Integrator` that steps a system with varying weights, by the implicit weight `theta`."""

    theta: float
    states = ScheduledStates

    def __call__(self, states: ScheduledStates, excitation: Excitation) -> Trajectory:
        """Return the trajectory of the states."""
        return SteppedScheduledTrajectory(states, excitation)
