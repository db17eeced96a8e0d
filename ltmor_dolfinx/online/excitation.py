"""The signals of a run at the times where its outputs are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..signals.fitting import golden_fractions
from ..signals.piecewise import Piecewise

EVEN_TIMES = {1: 160, 2: 1024}
"""By the order of the equation: enough for the range of an output, and cheap at each estimate."""
_TIMES_PER_DECADE = 4  # After a jump, an output moves on a log scale of time.
_MAX_BREAKS = 12  # A few jumps stand for all of a long record.
FLUX_DELAY = 1e-3
"""The share of a run after which a flux counts: at a jump it grows with the mesh, without limit."""
_LEAST_SPAN, _MOST_SPAN = 1e3, 1e14  # The run over the shortest delay: from a flux's to rounding.
_BEFORE_FASTEST = 3  # So that the delays start before the fastest mode has died.


@dataclass(frozen=True, eq=False)
class Excitation:
    """Columns by time, from t = 0.

    Attributes:
        values: The signals `b`. At t = 0 the field is u0, so there the Dirichlet data are zero.
        errors: Their errors, if they have any.
        weight: Theta, if the times are the steps of a scheme.
        pieces: For exact integration: the signals, in groups of columns.
        caveats: Warnings about events that the signals may lack.
    """

    times: Array
    values: Array
    errors: Array | None
    weight: float | None = None
    pieces: Sequence[Piecewise] = ()
    caveats: Sequence[str] = ()

    @classmethod
    def throughout(
        cls, pieces: Sequence[Piecewise], times: Array, boundary_columns: Array
    ) -> "Excitation":
        """Of exact integration, from the pieces alone."""
        values = np.hstack([part(times) for part in pieces])
        values[0, np.flatnonzero(boundary_columns)] = 0
        return cls(times, values, None, None, pieces)

    @property
    def has_rates(self) -> bool:
        """Whether the equation holds at each of the times, and not only over the steps."""
        return self.weight is None

    def derivative(self) -> "Excitation":
        """The rates of the signals: just after each time, but just before the last."""
        times = np.minimum(self.times, np.nextafter(self.times[-1], 0))
        pieces = [part.derivative() for part in self.pieces]
        slopes = np.hstack([part(times) for part in pieces])
        errors = np.hstack([part.errors[part.locate(times)] for part in pieces])
        return replace(self, values=slopes, errors=errors, pieces=pieces)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """Those rates and their errors, as a flux takes them. At t = 0 it takes none."""
        rates = self.derivative()
        assert rates.errors is not None
        rates.values[0] = rates.errors[0] = 0
        return rates.values, rates.errors


def even_times(end: float, count: int) -> Array:
    """One time in each of `count` equal parts of a run, in step with no oscillation."""
    return end * (np.arange(count) + golden_fractions(count + 1)[1:]) / max(count, 1)


def survey_times(signal: Piecewise, fastest_rate: float, count: int) -> Array:
    """Times that show the outputs of a run: `count` even ones, and graded after some breaks."""
    end, breaks = signal.breaks[-1], signal.breaks[:-1]
    breaks = breaks[:: 1 + len(breaks) // _MAX_BREAKS]
    decades = np.log10(np.clip(_BEFORE_FASTEST * fastest_rate * end, _LEAST_SPAN, _MOST_SPAN))
    steps = np.arange(_TIMES_PER_DECADE, _TIMES_PER_DECADE * decades)
    delays = end * 10 ** -(steps / _TIMES_PER_DECADE)
    even = even_times(end, count)
    later = (breaks[1:, None] + delays[::2]).ravel()
    times = np.concatenate([[0, FLUX_DELAY * end, end], even, delays, later])
    return np.unique(times[times <= end])
