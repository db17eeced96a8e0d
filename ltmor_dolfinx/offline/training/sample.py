"""The settings of the parameters that a model is trained on, and checked at."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...rom.parameters.ranges import Parameters, corners, fresh_points
from ...rom.parameters.setting import Setting, own_setting, setting_of
from ...rom.parameters.signals import places
from ...signals.signal import Signal
from ...signals.table import Table
from ..settings import Settings

_FRESH_POINTS = 48  # Each costs a diagonalisation at every check.
_POINTS = 6  # For each parameter that varies; half of them in schedules, which show several values.
_LEVELS = 3  # In a schedule: both ends of the range, and one value between.
_INTERVALS = 12  # In a schedule. Each level then follows each other one.
_BRIEFEST = 1e-3  # Of the longest interval. Brief ones show the layers that a switch starts.
_SQUARE_WAVES = (2, 16)  # Intervals of equal length: the body follows, or it feels their mean.


class ParameterSample:
    """With `any_input`, a parameter that has a signal takes others too: constant and switching.

    Args:
        parameters: The parameters.
        reference: Their values where the norms are taken.
        settings: The arguments of `reduce`.
    """

    def __init__(self, parameters: Parameters, reference: Array, settings: Settings) -> None:
        self._parameters, self._reference, self._t_end = parameters, reference, settings.t_end
        self._varying = places(parameters, parameters.signals)
        self._has_fixed = len(self._varying) < len(parameters.names)
        self._switches = settings.any_input and bool(self._varying)

    @property
    def is_single(self) -> bool:
        """Whether there is only one setting."""
        return not (self._has_fixed or self._switches)

    def first_batches(self) -> list[list[Setting]]:
        """Return the reference and then the extremes to train on, in batches."""
        parameters = self._parameters
        batches = [[self._own(self._reference)]]
        if self.is_single:
            return batches
        if not self._switches:
            ends = np.array(corners(parameters))
            ends[:, self._varying] = 0
            _, firsts = np.unique(ends, axis=0, return_index=True)
            chosen = np.sort(firsts) if self._varying else range(len(ends))
            return [*batches, [self._own(ends[i]) for i in chosen]]
        ranges = np.array([parameters.low, parameters.high])
        waves = [
            self._steps(self._reference, ranges[(np.arange(count) + first) % 2], np.ones(count))
            for first, count in enumerate(_SQUARE_WAVES)
        ]
        return [*batches, [*waves, *map(self._fixed, corners(parameters))]]

    def inner(self, most: int) -> list[Setting]:
        """Return the problem's own setting, and at `most` so many random ones to train on."""
        parameters = self._parameters
        inside = np.clip(parameters.default, parameters.low, parameters.high)
        return [*[self._own(inside)] * self._has_fixed, *self.fresh(0, most)]

    def fresh(self, seed: int, most: int) -> list[Setting]:
        """Return random settings, at `most` so many, which no other seed gives."""
        parameters = self._parameters
        if self.is_single:
            return []
        count = _FRESH_POINTS if self._has_fixed else _POINTS * len(self._varying)
        points = fresh_points(parameters, seed, min(count, most))
        if not self._switches:
            return [self._own(values) for values in points]
        random = np.random.default_rng(seed)
        return [
            *map(self._fixed, points[::2]),
            *(self._random_steps(values, random) for values in points[1::2]),
        ]

    def _fixed(self, values: Array) -> Setting:
        return Setting.fixed(self._parameters, values)

    def _own(self, values: Array) -> Setting:
        return own_setting(self._parameters, values, self._t_end)

    def _random_steps(self, values: Array, random: np.random.Generator) -> Setting:
        """A random schedule of two corners and `values`. Each level costs a diagonalisation."""
        parameters = self._parameters
        is_high = random.random(len(values)) < 0.5
        levels = np.where([is_high, ~is_high], parameters.high, parameters.low)
        intervals = np.cumsum(random.integers(1, _LEVELS, _INTERVALS)) % _LEVELS
        lengths = _BRIEFEST ** random.random(_INTERVALS)
        return self._steps(values, np.vstack([levels, values])[intervals], lengths)

    def _steps(self, values: Array, levels: Array, lengths: Array) -> Setting:
        times = self._t_end * (np.append(0, np.cumsum(lengths)) / np.cumsum(lengths)[-1])
        tables = (
            Table(times, np.append(column, column[-1]), interpolation="previous")
            for column in levels.T[self._varying]
        )
        pairs = zip(self._parameters.signals, tables, strict=True)
        channels = [replace(c, signal=Signal.of(table, c.signal.label)) for c, table in pairs]
        return setting_of(self._parameters, values, channels, times[[0, -1]])
