"""The setting of the parameters in one run: fixed values, or a schedule in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import EPS, TINY, Array
from ...signals.fitting import Effort, fit
from ...signals.piecewise import Piecewise, stack
from ..inputs.channels import Channel, errors_at
from ..inputs.excitation import blend
from .ranges import Parameters
from .signals import parameter_values, places

_FIT_ACCURACY = 1e-13  # Of a weight that is not linear in the signals: as for a signal itself.
_SPARE_PIECES = 2**16  # For that fit, beside those of the signals.
_ROUNDING = 64 * EPS  # Of the largest value, in the sum of a polynomial.


@dataclass(frozen=True, eq=False)
class Setting:
    """The parameters over a run. It is a *schedule* if some of them vary.

    Attributes:
        channels: The signals of the parameters that vary.
        sampled: Two rows: the least and the largest value of each parameter that was seen.
        limits: Two rows that also enclose what may lie between the samples.
        end: The last time of a schedule.
    """

    parameters: Parameters
    channels: Sequence[Channel]
    sampled: Array
    limits: Array
    end: float

    @classmethod
    def fixed(cls, parameters: Parameters, values: Array) -> "Setting":
        """Return the setting in which each parameter keeps one value."""
        both = np.array([values, values])
        return cls(parameters, (), both, both, np.inf)

    @property
    def varies(self) -> bool:
        """Whether any parameter varies in time."""
        return bool(self.channels)

    @property
    def middle(self) -> Array:
        """The values of the parameters or, for those that vary, the middle of their values."""
        return self.sampled.mean(axis=0)

    @cached_property
    def terms(self) -> Array:
        """The numbers of the terms whose weights vary."""
        return np.flatnonzero(self._exponents.any(axis=1) if self.varies else [])

    @property
    def _exponents(self) -> Array:
        return self.parameters.exponents[:, places(self.parameters, self.channels)]

    @cached_property
    def extremes(self) -> Array:
        """Two rows: the least and the largest weight of each term."""
        return self.parameters.weight_ranges(self.limits)

    def weights_at(self, times: Array) -> Array:
        """Return the weights of the affine terms, by time and term."""
        return self.parameters.weights(
            parameter_values(self.parameters, self.middle, self.channels, times)
        )

    def errors_at(self, times: Array) -> Array | None:
        """Return the errors of the varying weights, by time and term; None if they are exact."""
        errors = errors_at(self.channels, times)
        return None if errors is None else self._effect(errors)

    def _effect(self, errors: Array) -> Array:
        """The effect of errors in the signals on the weights. It is largest at a range's end."""
        parameters, effect = self.parameters, np.zeros((len(errors), len(self.terms)))
        largest = np.abs(self.limits).max(axis=0)
        for place, column in zip(places(parameters, self.channels), errors.T, strict=True):
            powers = parameters.exponents[self.terms]
            bases = np.where(powers < 0, np.abs(self.limits).min(axis=0), largest)
            own, bases[:, place] = powers[:, place], 1
            ends = np.abs(self.limits[:, place, None, None])
            with np.errstate(all="ignore"):
                changes = np.abs((ends + column[:, None]) ** own - ends**own).max(axis=0)
                effect += np.nan_to_num(changes) * np.prod(bases**powers, axis=1)
        return effect

    @cached_property
    def weight_pieces(self) -> Piecewise:
        """The varying weights as polynomial pieces."""
        parameters, where = self.parameters, places(self.parameters, self.channels)
        signals = stack([c.signal.approximation(self.end, 0) for c in self.channels], self.end)
        exponents = self._exponents[self.terms]

        def of(columns: Array) -> Array:
            values = np.tile(self.middle, (len(columns), 1))
            values[:, where] = columns.clip(*self.limits[:, where])
            return parameters.weights(values)[:, self.terms]

        if signals.is_constant.all():
            constants = of(signals.coefficients[:, 0])
            return Piecewise(signals.breaks, constants[:, None], 0 * constants)
        if ((exponents == 1).sum(axis=1) == 1).all() and np.isin(exponents, (0, 1)).all():
            ones = self.middle
            ones[where] = 1
            factors = exponents.T * parameters.weights(ones)[self.terms]
            return Piecewise(
                signals.breaks, signals.coefficients @ factors, signals.errors @ np.abs(factors)
            )
        units, most = (
            np.abs(self.extremes[:, self.terms]).max(axis=0).clip(TINY),
            len(signals.errors),
        )
        effort = Effort(1, _FIT_ACCURACY, 0.0, lambda: most + _SPARE_PIECES, int)
        fitted = fit(lambda times: of(signals(times)) / units, signals.breaks, effort, False)[0]
        errors = fitted.errors * units + self._effect(signals.peak_errors[None])
        return Piecewise(fitted.breaks, fitted.coefficients * units, errors)

    def over_steps(self, times: Array, theta: float) -> tuple[Array, Array]:
        """Return the varying weights as a theta scheme blends them, and their errors, by step."""
        weights, errors = self.weights_at(times)[:, self.terms], self.errors_at(times)
        return blend(weights, theta), blend(0 * weights if errors is None else errors, theta)


def setting_of(
    parameters: Parameters,
    values: Array,
    channels: Sequence[Channel],
    times: Array,
    with_pieces: bool = True,
) -> Setting:
    """Return the setting of a run that is read at `times`. A constant signal counts as a value.

    Args:
        parameters: The parameters.
        values: Their values, for those without a signal.
        channels: The signals.
        times: The times, from 0.
        with_pieces: Whether the run sees the signals between the times. They then need pieces.
    """
    if not channels:
        return Setting.fixed(parameters, values)
    seen = parameter_values(parameters, values, channels, times)
    sampled = np.array([seen.min(axis=0), seen.max(axis=0)])
    limits = sampled.copy()
    for place, channel in zip(places(parameters, channels), channels, strict=True):
        if with_pieces and times[-1] > 0:
            pieces = channel.signal.approximation(times[-1], 0).between(0, times[-1])
            sampled[:, place], limits[:, place] = _enclosure(
                pieces, sampled[:, place], parameters.low[place], parameters.high[place]
            )
    varies = (limits[0] < limits[1])[places(parameters, channels)]
    if not varies.any():
        return Setting.fixed(parameters, sampled[0])
    varying = [channel for channel, is_kept in zip(channels, varies, strict=True) if is_kept]
    return Setting(parameters, varying, sampled, limits, float(times[-1]))


def own_setting(parameters: Parameters, values: Array, t_end: float) -> Setting:
    """Return the setting with `values`, or with a parameter's own signal where it has one."""
    channels = [replace(c, signal=c.signal.frozen()) for c in parameters.signals]
    return setting_of(parameters, values, channels, np.array([0, t_end]))


def beyond_ranges(setting: Setting) -> str | None:
    """Return a warning if a setting leaves the ranges of its parameters."""
    if outside := setting.parameters.outside(setting.sampled):
        return f"The model was not built for this: {'; '.join(outside)}. Widen the range."
    return None


def _enclosure(pieces: Piecewise, seen: Array, low: float, high: float) -> tuple[Array, Array]:
    """The range of a signal: as sampled, and with what may lie between the samples.

    A signal whose samples keep to `[low, high]` is taken to do so between them too.
    """
    ends, margins = pieces.extremes()
    sampled = np.array([min(ends[0, 0], seen[0]), max(ends[1, 0], seen[1])])
    slack = pieces.peak_errors[0] + _ROUNDING * np.abs(sampled).max()
    limits = sampled + margins * [-1, 1]
    if sampled[0] >= low - slack:
        sampled, limits = sampled.clip(low), limits.clip(low)
    if sampled[1] <= high + slack:
        sampled, limits = sampled.clip(None, high), limits.clip(None, high)
    return sampled, limits
