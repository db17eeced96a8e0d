"""One run of the small model: its bound, its outputs and its coefficients."""

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from . import inputs
from .bound import small_model_bound
from .dynamics import SmallModel, combine
from .history import History
from .inputs import Channel
from .stepping import IMPLICIT_WEIGHT, SteppedHistory, blend


class Run:
    """The small model under given signals, at `times` that start at 0.

    Attributes:
        bound: The relative error bound.
        rank: That of the small model.
    """

    def __init__(
        self, small: SmallModel, channels: Sequence[Channel], times: Array, scheme: str
    ) -> None:
        self._small, self._times, self._weight = small, times, IMPLICIT_WEIGHT.get(scheme)
        dynamics, self.rank = small.dynamics, small.basis.shape[1]
        values = inputs.values_at(channels, times)
        self._signals = inputs.less_offsets(channels, values)
        # At t = 0 the field is u0, whatever the Dirichlet data are.
        self._signals[0, dynamics.system.boundary_columns] = 0
        self._history: History | None = None
        self.bound = 0.0
        if len(times) == 1:
            return
        if self._weight is None:
            self._pieces = inputs.as_pieces(channels, times[-1], dynamics.tol, (times, values))
            self._history = small.history(self._pieces)
        else:
            errors = inputs.errors_at(channels, times)
            self._history = SteppedHistory(
                small.rates, small.gains, times, self._signals, errors, self._weight
            )
        with np.errstate(over="ignore", invalid="ignore"):
            self.bound = small_model_bound(small, self._history)

    def _read(self, on_modes: Array) -> Array:
        if self._history is None or not on_modes.size:
            return np.zeros((len(self._times), len(on_modes)))
        values = self._history.read(self._times, self._small.own, on_modes)
        values[0] = 0
        return values

    def coefficients(self) -> Array:
        """By time: those of `u0`, the liftings, the shed part of `u0` and the basis."""
        small, known = self._small, self._small.dynamics.known
        shapes = small.modes.shapes
        coefficients = self._read(np.pad(shapes, [(len(known) + 1, 0), (0, 0)]))
        coefficients[:, : len(known)] = self._signals @ known.T
        coefficients[:, len(known)] = -1
        coefficients[:, len(known) + 1 :] += small.start
        return coefficients

    def outputs(self) -> Array:
        """By time and row."""
        small, system, modes = self._small, self._small.dynamics.system, self._small.modes
        on_signals, on_states = small.readout(system.output_fields)
        on_signals += combine(small.dynamics.weights, system.output_loads)
        if not system.output_rates.any() or self._history is None:
            return self._signals @ on_signals.T + self._read(on_states @ modes.shapes)

        # A flux holds the rate of change too.
        rate_signals, rate_states = small.readout(system.output_rates)
        rate_signals[:, 0] = 0
        rate_modes = rate_states @ modes.shapes
        if self._weight is None:
            both = self._read(np.vstack([on_states @ modes.shapes, -rate_modes * modes.rates]))
            values, rates = np.hsplit(both, 2)
            rates = rates[1:] + self._signals[1:] @ (rate_modes @ modes.gains).real.T
            rates += self._pieces.derivative()(self._times[1:]) @ rate_signals.T
            values = values + self._signals @ on_signals.T
        else:
            both = self._read(np.vstack([on_states @ modes.shapes, rate_modes]))
            values, stored = np.hsplit(
                both + self._signals @ np.vstack([on_signals, rate_signals]).T, 2
            )
            rates = np.diff(stored, axis=0) / np.diff(self._times)[:, None]
            fluxes = system.output_rates.any(axis=(0, 2))
            values[1:, fluxes] = blend(values[:, fluxes], self._weight)
        values[1:] += rates
        return values
