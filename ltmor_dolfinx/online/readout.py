"""The outputs of a solution, on `W` or of the small model."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..common.checks import Array
from .dynamics import Dynamics
from .excitation import FLUX_DELAY, Excitation
from .integrators.history import ROUNDING, History
from .integrators.rows import Rows
from .integrators.stepping import blend
from .small_model import SmallModel

_FEW_ROWS = 4  # Up to this, one pass over the modes of both models beats two.


@dataclass(frozen=True, eq=False)
class Readout:
    """`y = signals @ b + states @ z + d/dt (signal_rates @ b + state_rates @ z)`.

    Attributes:
        place: Where `z` stands among the modes of a history.
    """

    dynamics: Dynamics
    rates: Array
    gains: Array
    place: slice
    is_flux: Array
    signals: Array
    states: Array
    signal_rates: Array
    state_rates: Array

    @classmethod
    def of(cls, model: Dynamics | SmallModel) -> Self:
        """That of the solution on `W`, or of the small model."""
        dynamics = model if isinstance(model, Dynamics) else model.dynamics
        system, modes = dynamics.system, model.modes
        signals, states = model.readout(system.output_fields)
        signal_rates, state_rates = model.readout(system.output_rates)
        signal_rates[:, 0] = 0
        return cls(
            dynamics,
            modes.rates,
            modes.gains,
            model.own,
            system.is_flux,
            signals + dynamics.output_loads(),
            states @ model.shapes,
            signal_rates,
            state_rates @ model.shapes,
        )

    def __call__(self, history: History | None, excitation: Excitation) -> Array:
        """The outputs by time and row."""
        signals, is_flux = excitation.values, self.is_flux

        def read(rows: Array) -> Array:
            return read_modes(history, excitation.times, self.place, rows)

        values = signals @ self.signals.T
        if not is_flux.any():
            return values + read(self.states)
        driven = (self.state_rates @ self.gains).real
        if excitation.weight is None or excitation.has_rates:
            values += read(self.states - self.state_rates * self.rates) + signals @ driven.T
            return values + excitation.slopes[0] @ self.signal_rates.T
        both = read(np.vstack([self.states, self.state_rates[is_flux]]))
        values += both[:, : len(is_flux)]
        stored = both[:, len(is_flux) :] + signals @ self.signal_rates[is_flux].T
        rates = np.diff(stored, axis=0) / np.diff(excitation.times)[:, None]
        values[1:, is_flux] = blend(values[:, is_flux], excitation.weight) + rates
        values[0] += driven @ signals[0]
        return values

    @property
    def rows(self) -> Rows:
        """The outputs, wherever the equation holds."""
        on_signals = self.signals + (self.state_rates @ self.gains).real, self.signal_rates
        return Rows(on_signals, self.states - self.state_rates * self.rates, self.rates, self.gains)

    def beside(
        self, small: "Readout", history: History | None, excitation: Excitation
    ) -> list[Array]:
        """The outputs on `W` and those of a small model; in one pass, where that is faster."""
        if len(self.is_flux) > _FEW_ROWS:
            return [readout(history, excitation) for readout in (self, small)]
        both = Readout(
            self.dynamics,
            np.append(self.rates, small.rates),
            np.vstack([self.gains, small.gains]),
            slice(None),
            np.tile(self.is_flux, 2),
            np.vstack([self.signals, small.signals]),
            _side_by_side(self.states, small.states),
            np.vstack([self.signal_rates, small.signal_rates]),
            _side_by_side(self.state_rates, small.state_rates),
        )
        return np.hsplit(both(history, excitation), 2)

    def rounding(self, excitation: Excitation) -> Array:
        """By row, an allowance for the rounding of the part that the signals give directly."""
        dynamics, system = self.dynamics, self.dynamics.system
        sizes = dynamics.output_rows(system.output_sizes, magnitudes=True) @ np.abs(dynamics.known)
        sizes += dynamics.output_loads(magnitudes=True)
        if excitation.weight is not None and len(excitation.times) > 1:
            sizes += np.abs(self.signal_rates) / np.diff(excitation.times).min()
        return ROUNDING * sizes @ np.maximum(excitation.values.max(0), -excitation.values.min(0))

    def signal_errors(self, excitation: Excitation) -> Array | float:
        """By time and row, what the errors of the signals do to that part."""
        errors, is_flux = excitation.errors, self.is_flux
        result = 0.0 if errors is None else errors @ np.abs(self.signals).T
        if not is_flux.any() or len(excitation.times) == 1:
            return result
        rates = np.abs(self.signal_rates).T
        if excitation.weight is None or excitation.has_rates:
            return result + excitation.slopes[1] @ rates
        if errors is not None and isinstance(result, np.ndarray):
            result[1:, is_flux] = blend(result[:, is_flux], excitation.weight)
            result[1:] += (errors[1:] + errors[:-1]) / np.diff(excitation.times)[:, None] @ rates
        return result


def _side_by_side(first: Array, second: Array) -> Array:
    """Their block diagonal. SciPy's takes a twentieth of a whole solve."""
    result = np.zeros(np.add(first.shape, second.shape), np.result_type(first, second))
    result[: len(first), : first.shape[1]], result[len(first) :, first.shape[1] :] = first, second
    return result


def read_modes(history: History | None, times: Array, place: slice, rows: Array) -> Array:
    """The real part of `rows @ z[place]`, by time and row, at times that start at 0."""
    if history is None or not rows.size:
        return np.zeros((len(times), len(rows)))
    values = history.read(times, place, rows)
    values[0] = 0
    return values


def read_rows(
    rows: Rows, place: slice, history: History | None, excitation: Excitation
) -> tuple[Array, Array]:
    """By time and row: the values, and what the errors of the signals add to them directly."""
    values = read_modes(history, excitation.times, place, rows.on_modes)
    errors = np.zeros(values.shape)
    for order, on_signals in enumerate(rows.on_signals):
        excitation = excitation.derivative() if order else excitation
        values += excitation.values @ on_signals.T
        if excitation.errors is not None:
            errors += excitation.errors @ np.abs(on_signals).T
    return values, errors


def extremes(values: Array, times: Array, is_flux: Array) -> Array:
    """The least and the largest value of each row, over the times at which it counts."""
    result = np.array([values.min(axis=0), values.max(axis=0)])
    if is_flux.any():
        late = values[np.searchsorted(times, FLUX_DELAY * times[-1]) :, is_flux]
        result[:, is_flux] = late.min(axis=0), late.max(axis=0)
    return result
