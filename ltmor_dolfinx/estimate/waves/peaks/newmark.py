"""The peaks of a wave under Newmark's average acceleration."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....common.checks import Array
from ....common.dense import real_part_of_product
from ....integrate.modal.stepping import SteppedTrajectory
from ....rom.inputs.excitation import blend
from .extents import Extents, Kind, Peaks

_WEIGHT = 0.5  # Of each end of a step.
_SAMPLES = 1024  # Of the steps. They give only lower bounds and guesses.
_FIRST_SAMPLES = 16  # All of the first steps, where a start may have its peak.
_HELD = 2**23  # Numbers. A longer run is stepped again for each pass.
_MAX_EXPONENT = 300  # Leaves room for the products that follow, short of overflow.


class NewmarkPeaks(Peaks):
    """`Peaks` over steps. Order 0 is the mean of the two ends of a step, and order 1 their slope.

    Args:
        trajectory: The modes under the trapezoidal rule.
        slopes: How many of the last signals are the slopes of supports.
    """

    def __init__(self, trajectory: SteppedTrajectory, slopes: int) -> None:
        self._trajectory, self._slope_count = trajectory, slopes
        self._excitation = excitation = trajectory.excitation
        super().__init__(excitation.end)
        self._values, self._steps = excitation.values, excitation.steps
        self._errors = 0 * self._values if excitation.errors is None else excitation.errors
        self._stride = 1 + trajectory.length // _SAMPLES
        is_short = trajectory.length * len(trajectory.rates) <= _HELD
        self._held = list(self._step()) if is_short else None

    def growth(self, rate: float) -> float:
        """Return the growth at this rate under Cayley's transform, over all steps."""
        halves = rate * self._steps / 2
        if halves.max() >= 1:
            return np.inf
        return float(np.exp(min(2 * np.arctanh(halves).sum(), _MAX_EXPONENT)))

    def _step(self) -> Iterator[tuple[Array, Array]]:
        """The lengths of some steps, and `s` before the first of them and after every one."""
        for span, states in self._trajectory.march(slice(None)):
            signals = self._values[span.start : span.start + states.shape[1]]
            yield self._steps[span], np.vstack([signals.T, states])

    @cached_property
    def samples(self) -> Array:
        """`s` at some of the steps, by entry and time."""
        blocks = [
            np.hstack([s[:, : _FIRST_SAMPLES * (number == 0)], s[:, :: -self._stride]])
            for number, (_, s) in enumerate(self._held or self._step())
        ]
        return np.hstack(blocks)

    @property
    def slopes(self) -> Array:
        """The slopes of `s` over some of the steps, by entry and step."""
        blocks, first = [], 0
        for steps, s in self._held or self._step():
            picks = np.arange(-first % self._stride, len(steps), self._stride)
            blocks.append((s[:, picks + 1] - s[:, picks]) / steps[picks])
            first += len(steps)
        return np.hstack(blocks)

    @property
    def breaks(self) -> Array:
        """The jumps at the start alone: the first values, and their slopes over the first step."""
        slopes = (self._values[1] - self._values[0]) / self._steps[0]
        return np.array([self._values[0], slopes])[..., None]

    def with_staircases(self, jumps: Array, rates: Array, gains: Array) -> "NewmarkPeaks":
        """Return the peaks of other modes, under the signals and the running sums of `jumps`."""
        values = np.hstack([self._values, jumps.T.repeat(len(self._values), axis=0)])
        excitation = replace(self._excitation, values=values, errors=None)
        return NewmarkPeaks(SteppedTrajectory(rates, gains, excitation), 0)

    @property
    def jumps(self) -> Array:
        """The jumps at t = 0 alone, since later ones are in the slopes over the steps."""
        return self._values[:1].T

    @cached_property
    def errors(self) -> tuple[Extents, Array]:
        """The extents of the errors of the signals, and the integrals of those errors."""
        errors, slopes = self._errors, slice(self._values.shape[1] - self._slope_count, None)
        means = blend(errors, _WEIGHT)
        # The error of a support's slope grows with each step, but that of its mean does not.
        means[:, slopes] = np.diff(errors[:, slopes], axis=0) / 2
        squares = np.sqrt(self._steps @ means**2)
        return Extents(errors.max(axis=0), 2 * errors.sum(axis=0), squares), self._steps @ means

    def _over_steps(
        self, values_of: Callable[[Array], Array], size: Callable[[Array], Array], order: int
    ) -> Extents:
        peak = variation = square = np.zeros(())
        last = None
        for steps, s in self._held or self._step():
            at_ends = values_of(s)
            values = np.diff(at_ends) / steps if order else blend(at_ends.T, _WEIGHT).T
            changes = np.diff(values, prepend=0 if last is None else last)
            sizes, last = size(values), values[:, -1:]
            peak = np.maximum(peak, (sizes if order else size(at_ends)).max(axis=-1))
            variation, square = variation + size(changes).sum(axis=-1), square + sizes**2 @ steps
        return Extents(peak, variation, np.sqrt(square))

    def extents(self, order: int) -> Extents:
        """Return the extents of each entry of `s`."""
        return self._over_steps(lambda s: s, np.abs, order)

    def guess(self, operator: Array, order: int, kind: Kind) -> float:
        """Return 0, since `measure` costs no more than a guess would."""
        return 0.0

    def measure(self, operator: Array, order: int, kind: Kind, slack: float) -> float:
        """Return one extent of the norm of `operator @ s` exactly."""
        extents = self._over_steps(
            lambda s: real_part_of_product(operator, s[: operator.shape[1]]),
            lambda values: np.linalg.norm(values, axis=0),
            order,
        )
        return float(getattr(extents, kind))
