"""The course of the parameters over a run, and the weights that it gives to the terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import EPS, TINY, Array
from ...signals.fitting import Effort, fit
from ...signals.piecewise import Piecewise, stack
from .. import inputs
from ..inputs import Channel
from ..integrators.stepping import blend
from ..parameters import Parameters
from .signals import places, values_at

_FIT_ACCURACY = 1e-13  # Of a weight that is not linear in the signals: as for a signal itself.
_SPARE_PIECES = 2**16  # For that fit, beside those of the signals.
_ROUNDING = 64 * EPS  # Of the largest value, in the sum of a polynomial.


@dataclass(frozen=True, eq=False)
class Schedule:
    """The parameters over a run in which some of them vary.

    Attributes:
        channels: The signals of those.
        sampled: Two rows: the least and the largest value of each parameter that was seen.
        limits: The same, with what may lie between the samples.
        end: The last time.
    """

    parameters: Parameters
    channels: Sequence[Channel]
    sampled: Array
    limits: Array
    end: float

    @property
    def middle(self) -> Array:
        """The values from which the weights are taken to depart."""
        return self.sampled.mean(axis=0)

    @cached_property
    def terms(self) -> Array:
        """The numbers of the terms whose weights vary."""
        return np.flatnonzero(self._exponents.any(axis=1))

    @property
    def _exponents(self) -> Array:
        return self.parameters.exponents[:, places(self.parameters, self.channels)]

    @cached_property
    def extremes(self) -> Array:
        """Two rows: the least and the largest weight of each term."""
        return self.parameters.weight_ranges(self.limits)

    def weights_at(self, times: Array) -> Array:
        """Those of all terms, by time."""
        return self.parameters.weights(
            values_at(self.parameters, self.middle, self.channels, times)
        )

    def errors_at(self, times: Array) -> Array | None:
        """The errors of the varying ones, by time; None if they are exact."""
        errors = inputs.errors_at(self.channels, times)
        return None if errors is None else self._effect(errors)

    def _effect(self, errors: Array) -> Array:
        """That of errors in the signals on the weights, which is largest at an end of a range."""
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
    def weights(self) -> Piecewise:
        """The varying ones, as polynomial pieces."""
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

    def over_steps(self, times: Array, weight: float) -> tuple[Array, Array]:
        """By step of a scheme: the varying weights as it blends them, and their errors."""
        weights, errors = self.weights_at(times)[:, self.terms], self.errors_at(times)
        return blend(weights, weight), blend(0 * weights if errors is None else errors, weight)


Setting = Array | Schedule
"""The values of the parameters, or their course."""


def setting(
    parameters: Parameters,
    values: Array,
    channels: Sequence[Channel],
    times: Array,
    with_pieces: bool = True,
) -> Setting:
    """For a run that is read at `times`: a schedule, or plain values if nothing varies after all.

    The channels need pieces up to the last time, unless the run sees nothing between the times.
    """
    if not channels:
        return values
    seen = values_at(parameters, values, channels, times)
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
        return sampled[0]
    varying = [channel for channel, is_kept in zip(channels, varies, strict=True) if is_kept]
    return Schedule(parameters, varying, sampled, limits, float(times[-1]))


def own_setting(parameters: Parameters, values: Array, t_end: float) -> Setting:
    """`values`, but for the parameters that have signals of their own."""
    channels = [replace(c, signal=c.signal.frozen()) for c in parameters.signals]
    return setting(parameters, values, channels, np.array([0, t_end]))


def beyond_ranges(parameters: Parameters, setting: Setting) -> str | None:
    """A warning, if it leaves them."""
    if outside := parameters.outside(setting.sampled if isinstance(setting, Schedule) else setting):
        return f"The model was not built for this: {'; '.join(outside)}. Widen the range."
    return None


def _enclosure(pieces: Piecewise, seen: Array, low: float, high: float) -> tuple[Array, Array]:
    """A signal whose samples keep to its range is taken to do so between them too."""
    ends, margins = pieces.extremes()
    sampled = np.array([min(ends[0, 0], seen[0]), max(ends[1, 0], seen[1])])
    slack = pieces.peak_errors[0] + _ROUNDING * np.abs(sampled).max()
    limits = sampled + margins * [-1, 1]
    if sampled[0] >= low - slack:
        sampled, limits = sampled.clip(low), limits.clip(low)
    if sampled[1] <= high + slack:
        sampled, limits = sampled.clip(None, high), limits.clip(None, high)
    return sampled, limits
