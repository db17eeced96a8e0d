"""Backward Euler and Crank-Nicolson with varying weights."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..excitation import Excitation
from ..integrators.stepping import SteppedHistory, blend
from .affine import AffineSystem, entries

_KEPT = 2**24  # Numbers in the states that are kept. A longer run is stepped again.
_CHUNK = 4096  # Steps of a scheme at a time.
_KEPT_FACTORS = 64
_LENGTH_DIGITS = 11  # Steps that agree to so many share a factorisation; the bound sees the rest.


class SteppedVaryingHistory(SteppedHistory):
    """Under a theta scheme, which blends the weights over each step as it does the signals.

    Args:
        system: The system.
        excitation: The steps and the signals.
        departures: By step and term.
        errors: Theirs.
    """

    def __init__(
        self, system: AffineSystem, excitation: Excitation, departures: Array, errors: Array
    ) -> None:
        assert excitation.weight is not None
        times, values = excitation.times, excitation.values
        signal_errors = np.zeros(values.shape) if excitation.errors is None else excitation.errors
        nothing = np.zeros((0, system.columns))
        super().__init__(nothing[:, 0], nothing, times, values, signal_errors, excitation.weight)
        self.scheme = times, excitation.weight
        self._system, self._departures, self._errors = system, departures, errors
        is_short = len(times) * len(system.mass) <= _KEPT
        self._kept = list(self._integrate()) if is_short else None

    def _integrate(self) -> Iterator[tuple[slice, Array]]:
        system, state = self._system, np.zeros(len(self._system.mass))
        factors: dict[bytes, tuple[Array, Array, Array]] = {}
        keys = np.column_stack([np.log(self._steps).round(_LENGTH_DIGITS), self._departures])
        for first in range(0, self.length, _CHUNK):
            states = [state]
            for step in range(first, min(first + _CHUNK, self.length)):
                if (key := keys[step].tobytes()) not in factors:
                    if len(factors) == _KEPT_FACTORS:
                        factors.clear()
                    stiffness, load = system.at(self._departures[step])
                    matrix = system.mass / self._steps[step] + self._weight * stiffness
                    factors[key] = stiffness, load, np.linalg.inv(matrix)
                stiffness, load, inverse = factors[key]
                state = state + inverse @ (load @ self._signals[step] - stiffness @ state)
                states.append(state)
            yield slice(first, first + _CHUNK), np.array(states)

    def _blended(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some steps, with their weighted columns of `v` and `y'`."""
        for span, states in self._kept or self._integrate():
            roots = np.sqrt(self._steps[span])
            values = np.hstack([self._signals[span], blend(states, self._weight)]).T * roots
            yield span, values, np.diff(states, axis=0).T / roots

    def _samples(self) -> Iterator[Array]:
        for span, values, rates in self._blended():
            yield entries(values, rates, self._departures[span].T)

    @cached_property
    def term_errors(self) -> Array:
        """As for a `VaryingHistory`."""
        return np.sqrt(sum(v**2 @ self._errors[span] ** 2 for span, v, _ in self._blended())).T

    def read(self, times: Array, modes: slice, readout: Array) -> Array:
        """`readout @ y`; `times` are the steps themselves."""
        result = np.zeros((len(times), len(readout)))
        for span, states in self._kept or self._integrate():
            result[1:][span] = states[1:] @ readout.T
        return result
