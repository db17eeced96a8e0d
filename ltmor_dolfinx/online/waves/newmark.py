"""Newmark's average acceleration on modes, where it is the trapezoidal rule."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..excitation import Excitation
from ..integrators.stepping import IMPLICIT_WEIGHT, SteppedHistory, blend
from .history import Extents, Kind, WaveHistory, real_product

_WEIGHT = IMPLICIT_WEIGHT["newmark"]
_SAMPLES = 1024  # Of the steps. They give only lower bounds and guesses.
_FIRST_SAMPLES = 16  # All of the first steps, where a start may have its peak.
_HELD = 2**23  # Numbers. A longer run is stepped again for each pass.
_MAX_EXPONENT = 300  # Leaves room for the products that follow, short of overflow.


class NewmarkHistory(WaveHistory, SteppedHistory):
    """Over each step, level 0 is the mean of the values at its ends and level 1 their slope.

    Args:
        rates: The rates of the modes.
        gains: Their gains.
        excitation: The signals at the steps.
        slopes: How many of the last signals are the slopes of supports.
    """

    def __init__(self, rates: Array, gains: Array, excitation: Excitation, slopes: int) -> None:
        self._excitation, self._slope_count = excitation, slopes
        self._values = values = excitation.values
        self._errors = errors = 0 * values if excitation.errors is None else excitation.errors
        SteppedHistory.__init__(self, rates, gains, excitation.times, values, errors, _WEIGHT)
        self._stride = 1 + self.length // _SAMPLES
        self._held = list(self._step()) if self.length * len(rates) <= _HELD else None

    def growth(self, shift: float) -> float:
        """That of Cayley's transform, over all steps."""
        halves = shift * self._steps / 2
        if halves.max() >= 1:
            return np.inf
        return float(np.exp(min(2 * np.arctanh(halves).sum(), _MAX_EXPONENT)))

    def _step(self) -> Iterator[tuple[Array, Array]]:
        """The lengths of some steps, and `s` before the first of them and after every one."""
        for span, states in self._march(slice(None)):
            signals = self._values[span.start : span.start + states.shape[1]]
            yield self._steps[span], np.vstack([signals.T, states])

    @cached_property
    def samples(self) -> Array:
        """At some of the steps."""
        blocks = [
            np.hstack([s[:, : _FIRST_SAMPLES * (number == 0)], s[:, :: -self._stride]])
            for number, (_, s) in enumerate(self._held or self._step())
        ]
        return np.hstack(blocks)

    @property
    def slopes(self) -> Array:
        """Over some of the steps."""
        blocks, first = [], 0
        for steps, s in self._held or self._step():
            picks = np.arange(-first % self._stride, len(steps), self._stride)
            blocks.append((s[:, picks + 1] - s[:, picks]) / steps[picks])
            first += len(steps)
        return np.hstack(blocks)

    @property
    def breaks(self) -> Array:
        """Only the start, with the slopes over the first step."""
        slopes = (self._values[1] - self._values[0]) / self._steps[0]
        return np.array([self._values[0], slopes])[..., None]

    def with_staircases(self, jumps: Array, rates: Array, gains: Array) -> "NewmarkHistory":
        """See `WaveHistory.with_staircases`."""
        values = np.hstack([self._values, jumps.T.repeat(len(self._values), axis=0)])
        return NewmarkHistory(
            rates, gains, replace(self._excitation, values=values, errors=None), 0
        )

    @property
    def jumps(self) -> Array:
        """Only that at t = 0: later ones are in the slopes over the steps."""
        return self._values[:1].T

    @cached_property
    def errors(self) -> tuple[Extents, Array]:
        """The error of a support's slope grows with each step, but that of its mean does not."""
        errors, slopes = self._errors, slice(len(self.peaks) - self._slope_count, None)
        means = blend(errors, _WEIGHT)
        means[:, slopes] = np.diff(errors[:, slopes], axis=0) / 2
        squares = np.sqrt(self._steps @ means**2)
        return Extents(errors.max(axis=0), 2 * errors.sum(axis=0), squares), self._steps @ means

    def _over_steps(
        self, values_of: Callable[[Array], Array], size: Callable[[Array], Array], level: int
    ) -> Extents:
        peak = variation = square = np.zeros(())
        last = None
        for steps, s in self._held or self._step():
            at_ends = values_of(s)
            values = np.diff(at_ends) / steps if level else blend(at_ends.T, _WEIGHT).T
            changes = np.diff(values, prepend=0 if last is None else last)
            sizes, last = size(values), values[:, -1:]
            peak = np.maximum(peak, (sizes if level else size(at_ends)).max(axis=-1))
            variation, square = variation + size(changes).sum(axis=-1), square + sizes**2 @ steps
        return Extents(peak, variation, np.sqrt(square))

    def _extents(self, level: int) -> Extents:
        return self._over_steps(lambda s: s, np.abs, level)

    def measure(self, operator: Array, level: int, kind: Kind, slack: float) -> float:
        """Exactly."""
        extents = self._over_steps(
            lambda s: real_product(operator, s[: operator.shape[1]]),
            lambda values: np.linalg.norm(values, axis=0),
            level,
        )
        return float(getattr(extents, kind))
