"""Exact steps of the modes, at one value of the parameters."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...common.checks import TIME_ROUNDING, Array
from ...common.memo import Memo
from ...integrate.modal.exact import ExactTrajectory
from ...integrate.modal.response import response_tables
from ...integrate.modes import Modes
from ...integrate.small_model import SmallModel
from .drive import Drive

_KEPT_LENGTHS, _KEPT_FORECASTS = 64, 4  # For the memory.
_LONGEST_FORECAST = 2**17  # Numbers. Then its set-up costs a step hardly anything.
_FORECAST_GROWTH = 8  # After a forecast has been used up.


@dataclass(frozen=True, eq=False)
class Forecast:
    """What signals add over some equal steps, by step.

    Attributes:
        ends: The time at the end of each step.
        modes: What they add to the modes, by step and mode.
        outputs: What they add directly to the outputs, by step and row.
    """

    ends: list[float]
    modes: Array
    outputs: Array


class Stepper:
    """Steps the modes `z' + rates * z = gains @ b`. Each column of `b` is held or has a signal.

    Attributes:
        modes: The modes, with their shapes as coefficients of the model's basis.
        on_modes, on_signals: The outputs are the real part of these times `z` and `b`. If there is
            a `Max`, the coefficients of the fields follow them.
        factors: From the length of a step to the factors on `z` and on a held `b` in the next `z`.
    """

    def __init__(self, small: SmallModel) -> None:
        modes, rows = small.own.modes, small.readout.rows
        if small.galerkin.system.maxima:
            rows = rows.above(small.own.express(small.galerkin.field_rows(small.own.ode)))
        self.modes = replace(modes, shapes=small.to_basis @ modes.shapes)
        (self.on_modes,), (self.on_signals, self._on_slopes) = rows.on_state, rows.on_signals
        self.factors = Memo(partial(_step_factors, self.modes), _KEPT_LENGTHS)
        self._responses = response_tables(self.modes.rates)
        self._forecasts: dict[tuple[float, Drive], Forecast] = {}

    def driven(self, start: float, end: float, length: float, drive: Drive) -> tuple[Array, Array]:
        """Return what varying signals add in a step: to the modes, and directly to outputs."""
        known, count = self._forecasts.get((length, drive)), 1
        if known is not None:
            step = round((end - known.ends[0]) / length)
            if 0 <= step < len(known.ends) and abs(known.ends[step] - end) <= TIME_ROUNDING * end:
                return known.modes[step], known.outputs[step]
            count = (
                _FORECAST_GROWTH * len(known.ends) if step >= len(known.ends) else len(known.ends)
            )
            count = count if abs(known.ends[0] + step * length - end) <= TIME_ROUNDING * end else 1
        if len(self._forecasts) >= _KEPT_FORECASTS:
            self._forecasts.clear()
        count = max(min(count, _LONGEST_FORECAST // (len(self.modes.rates) + 1)), 1)
        forecast = self._forecast(start, end + length * np.arange(count), length, drive)
        self._forecasts[length, drive] = forecast
        return forecast.modes[0], forecast.outputs[0]

    def _forecast(self, start: float, ends: Array, length: float, drive: Drive) -> Forecast:
        columns = drive.columns(ends[0])
        ends = ends[: max(np.searchsorted(ends, columns.reach, "right"), 1)]
        before = np.nextafter(ends, 0)  # A step ends before any jump at its end.
        outputs = np.hstack([part(before) for part in columns.parts]) @ self.on_signals.T
        if self._on_slopes.any():
            outputs += np.hstack([part(before) for part in columns.slopes]) @ self._on_slopes.T
        signal = columns.during(start, ends)
        breaks = np.searchsorted(signal.breaks, np.append(start, ends))
        even = signal.breaks - start
        even[breaks] = length * np.arange(len(breaks))  # Equal steps share their closed forms.
        signal = replace(signal, breaks=even) if (np.diff(even) > 0).all() else signal.from_zero()
        trajectory = ExactTrajectory(self.modes.rates, self.modes.gains, signal, self._responses)
        states = trajectory.states(breaks).T
        return Forecast(ends.tolist(), states[1:] - self.factors(length)[0] * states[:-1], outputs)


def _step_factors(modes: Modes, length: float) -> tuple[Array, Array]:
    exponents = -length * modes.rates
    means = np.ones(len(exponents), exponents.dtype)
    np.divide(np.expm1(exponents), exponents, out=means, where=exponents != 0)
    return np.exp(exponents), (length * means)[:, None] * modes.gains
