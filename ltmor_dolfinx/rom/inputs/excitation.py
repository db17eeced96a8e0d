"""The signals of a run at the times where its outputs are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import TIME_ROUNDING, Array
from ...signals.fitting import golden_fractions
from ...signals.piecewise import Piecewise, Stacked, stack

EVEN_TIMES = {1: 160, 2: 1024}
"""The number of times that show the range of an output cheaply, by the order of the equation."""
_TIMES_PER_DECADE = 4  # After a jump, an output moves on a log scale of time.
_MAX_BREAKS = 12  # A few jumps stand for all of a long record.
FLUX_DELAY = 1e-3
"""The share of a run after which a flux counts: at a jump it grows with the mesh, without limit."""
_LEAST_SPAN, _MOST_SPAN = 1e3, 1e14  # The run over the shortest delay: from a flux's to rounding.
_BEFORE_FASTEST = 3  # So that the delays start before the fastest mode has died.


@dataclass(frozen=True, eq=False)
class Excitation:
    """The signals `b` of one run, which starts at t = 0.

    Attributes:
        times: The times at which the run is read, from 0.
        values: The signals by time and column. At t = 0 the field is `u0`, so there the Dirichlet
            data are zero.
        errors: Their errors in the same shape; None if they are exact.
        theta: The implicit weight of a scheme whose steps are `times`; None for exact integration.
        pieces: For exact integration, the signals as polynomials, in groups of columns.
        caveats: Warnings about events that the signals may lack.
        first_slopes: For an equation of second order, the rates of the signals at t = 0.
    """

    times: Array
    values: Array
    errors: Array | None
    theta: float | None = None
    pieces: Sequence[Piecewise] = ()
    caveats: Sequence[str] = ()
    first_slopes: Array | None = None

    @classmethod
    def throughout(
        cls, pieces: Sequence[Piecewise], times: Array, boundary_columns: Array
    ) -> "Excitation":
        """Return the excitation for exact integration, from polynomial pieces alone."""
        values = np.hstack([part(times) for part in pieces])
        values[0, np.flatnonzero(boundary_columns)] = 0
        return cls(times, values, None, None, pieces)

    @property
    def end(self) -> float:
        """The last time."""
        return float(self.times[-1])

    @cached_property
    def signal(self) -> Stacked:
        """For exact integration, all columns on common pieces."""
        return stack(self.pieces, self.end)

    @cached_property
    def steps(self) -> Array:
        """The lengths of the steps of a scheme. Exact integration has none."""
        return np.zeros(0) if self.theta is None else np.diff(self.times)

    def ends_within(self, steps: slice, times: Array) -> tuple[slice, Array | slice]:
        """Return which of `times` end one of a range of steps, and after how many of those."""
        if len(times) == len(self.times):
            return slice(steps.start + 1, steps.stop + 1), slice(1, None)
        ends = self.times[1:][steps]
        own = slice(np.searchsorted(times, ends[0]), np.searchsorted(times, ends[-1], "right"))
        return own, 1 + np.searchsorted(ends, times[own])

    @cached_property
    def error_norms(self) -> Array:
        """For each column, the norm in time of its error."""
        if self.theta is None:
            return np.sqrt(np.diff(self.signal.breaks) @ self.signal.errors**2)
        if self.errors is None:
            return np.zeros(self.values.shape[1])
        return np.sqrt(self.steps @ blend(self.errors, self.theta) ** 2)

    @cached_property
    def peaks(self) -> Array:
        """For each column, a bound on its magnitude over the run."""
        return self.signal.peaks if self.theta is None else np.abs(self.values).max(axis=0)

    @property
    def has_rates(self) -> bool:
        """Whether the equation holds at each time, as it does for Newmark's accelerations too.

        Under a theta scheme for heat, it holds only over each step.
        """
        return self.theta is None or self.first_slopes is not None

    @property
    def memory(self) -> Array:
        """At each time, the share that is left of `u0`'s misfit where there is no mass.

        It is gone at once, but for Crank-Nicolson's steps, under which it alternates for good.
        """
        factor = 0.0 if self.has_rates or self.theta is None else 1 - 1 / self.theta
        return factor ** np.arange(len(self.times))

    def derivative(self) -> "Excitation":
        """Return the rates of the signals, just after each time but just before the last.

        Under a scheme, the signals get their rates as the unknowns do.
        """
        if self.theta is not None:
            return self._stepped_rates()
        # A time that rounding puts just before a kink is at it, as those of a record should be.
        times = self.times if self.first_slopes is None else self.times * (1 + TIME_ROUNDING)
        times = np.minimum(times, np.nextafter(self.times[-1], 0))
        pieces = [part.derivative() for part in self.pieces]
        slopes = np.hstack([part(times) for part in pieces])
        errors = np.hstack([part.errors[part.locate(times)] for part in pieces])
        return replace(self, values=slopes, errors=errors, pieces=pieces)

    def _stepped_rates(self) -> "Excitation":
        """Rates whose blend over each step is the quotient of differences."""
        assert self.theta is not None
        steps, first, values = self.theta * self.steps[:, None], self.first_slopes, self.values
        if first is None:  # What follows the loads of a heat problem at once starts from rest.
            values = values - np.outer(self.memory, values[0])
        rates = np.vstack(
            [0 * values[0] if first is None else first, np.diff(values, 1, 0) / steps]
        )
        errors = np.zeros(rates.shape)
        if self.errors is not None:
            errors[1:] = (self.errors[1:] + self.errors[:-1]) / steps
        if self.theta < 1:
            signs = (-1) ** np.arange(len(self.times))[:, None]
            rates, errors = signs * np.cumsum(signs * rates, axis=0), np.cumsum(errors, axis=0)
        first = None if first is None else 0 * first
        return replace(self, values=rates, errors=errors, first_slopes=first)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """The rates of the signals and their errors, as a flux takes them: for heat, 0 at t = 0."""
        rates = self.derivative()
        assert rates.errors is not None
        if self.first_slopes is None:
            rates.values[0] = rates.errors[0] = 0
        return rates.values, rates.errors


def driving(parts: Sequence[Piecewise], sloped: Array) -> list[Piecewise]:
    """Return the signals `b` that drive a reduced system: the inputs, and then some slopes.

    Args:
        parts: The signals of the inputs, in groups of columns.
        sloped: For each of their columns, whether its slope is a signal too.
    """
    masks = np.split(sloped, np.cumsum([part.columns for part in parts[:-1]], dtype=int))
    pairs = zip(parts, masks, strict=True)
    return [*parts, *(part.selected(mask).derivative() for part, mask in pairs if mask.any())]


def blend(values: Array, theta: float) -> Array:
    """Return values at the times (the first axis) as a theta scheme weighs them over each step."""
    return values[1:] if theta == 1 else theta * values[1:] + (1 - theta) * values[:-1]


def even_times(end: float, count: int) -> Array:
    """Return one time in each of `count` equal parts of a run, in step with no oscillation."""
    return end * (np.arange(count) + golden_fractions(count + 1)[1:]) / max(count, 1)


def delays(end: float, fastest_rate: float) -> Array:
    """Return times after a jump, on a log scale from a tenth of a run down to its fastest mode."""
    decades = np.log10(np.clip(_BEFORE_FASTEST * fastest_rate * end, _LEAST_SPAN, _MOST_SPAN))
    steps = np.arange(_TIMES_PER_DECADE, _TIMES_PER_DECADE * decades)
    return end * 10 ** -(steps / _TIMES_PER_DECADE)


def survey_times(signal: Piecewise, fastest_rate: float, count: int) -> Array:
    """Times that show the outputs of a run: `count` even ones, and graded after some breaks."""
    end, breaks = signal.breaks[-1], signal.breaks[:-1]
    breaks = breaks[:: 1 + len(breaks) // _MAX_BREAKS]
    even, after = even_times(end, count), delays(end, fastest_rate)
    later = (breaks[1:, None] + after[::2]).ravel()
    times = np.concatenate([[0, FLUX_DELAY * end, end], even, after, later])
    return np.unique(times[times <= end])
