"""Exact steps of the modes, at one value of the parameters."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import TIME_ROUNDING, Array
from ..integrators.exact import ExactHistory
from ..integrators.response import Response
from ..small_model import SmallModel
from .drive import Drive

_KEPT_LENGTHS, _KEPT_FORECASTS = 64, 4  # For the memory.
_LONGEST_FORECAST = 2**17  # Numbers. Then its set-up costs a step hardly anything.
_FORECAST_GROWTH = 8  # After a forecast has been used up.


@dataclass(frozen=True, eq=False)
class Forecast:
    """What signals add over some equal steps, by step.

    Attributes:
        ends: Those of the steps.
        modes: To the modes.
        outputs: To the outputs, directly.
    """

    ends: list[float]
    modes: Array
    outputs: Array


class Stepper:
    """`z' + rates * z = gains @ b`, where each column of `b` is held or follows a signal.

    Attributes:
        on_modes, on_signals: The outputs are the real part of these times `z` and `b`.
    """

    def __init__(self, small: SmallModel) -> None:
        self.modes, rows = small.modes, small.dynamics.system.equation.readout(small).rows
        self.on_modes, (self.on_signals, self._on_slopes) = rows.on_modes, rows.on_signals
        self._factors: dict[float, tuple[Array, Array]] = {}
        self._responses: dict[tuple[float, int], Response] = {}
        self._forecasts: dict[tuple[float, Drive], Forecast] = {}

    def factors(self, length: float) -> tuple[Array, Array]:
        """Those on `z` and on a held `b`, for the modes after a step."""
        if length not in self._factors:
            if len(self._factors) == _KEPT_LENGTHS:
                self._factors.clear()
            exponents = -length * self.modes.rates
            means = np.ones(len(exponents), exponents.dtype)
            np.divide(np.expm1(exponents), exponents, out=means, where=exponents != 0)
            self._factors[length] = np.exp(exponents), (length * means)[:, None] * self.modes.gains
        return self._factors[length]

    def driven(self, start: float, end: float, length: float, drive: Drive) -> tuple[Array, Array]:
        """What the signals that vary add in a step: to the modes, and directly to the outputs."""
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
        history = ExactHistory(self.modes.rates, self.modes.gains, signal, self._responses)
        states = history.states(breaks).T
        return Forecast(ends.tolist(), states[1:] - self.factors(length)[0] * states[:-1], outputs)
