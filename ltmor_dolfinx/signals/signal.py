"""One interface over the things that users may give as a signal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.checks import EPS, Array, real_array, real_number
from .events import agrees, approximate
from .fitting import Effort, golden_fractions
from .piecewise import Piecewise
from .table import Table

_FIRST_PIECES = 128  # Their samples find a lone pulse of a thousandth of the run.
_MAX_PIECES = 2**16  # Beyond, the signal is noise, or a record that should be a table.
_MAX_SEARCH = 2**22  # Finds pulses of 3e-7 of the run, in a second or two of Python calls.
_RECORDED_TIMES = 256  # Values that tell whether a function has changed; cheap at each solve.
_SPOT_CHECKS = 11  # Single calls that tell whether a function takes arrays rightly.
_ACCURACY = 1e-13  # Near rounding, so that one fit serves every tolerance.
_NOISE_SHARE = 1e-3  # Of the tolerance: noise below this is not resolved, but counted as error.
_OFF_CENTRE = 0.381966  # The golden section of a piece, where no symmetry hides a change.
_SAME_CALL, _SAME_BY_ARRAY = 16 * EPS, 1e-12  # Vectorised functions round in their own way.


@dataclass(frozen=True)
class Analytic:
    """A function of time together with its Laplace transform.

    `MobiusRule` uses the transform. Everything else uses `f` alone.

    Args:
        f: The signal, a function of `t`.
        laplace: Its transform, a function of one complex `s`.
    """

    f: Callable[[Any], Any]
    laplace: Callable[[complex], complex]

    def __post_init__(self) -> None:
        if not callable(self.f) or not callable(self.laplace):
            raise TypeError("Analytic takes two functions: f(t) and its transform laplace(s).")

    def __call__(self, t: Any) -> Any:
        """Return the signal at the time `t`."""
        return self.f(t)


@dataclass(frozen=True, eq=False)
class Signal:
    """A function of time, its polynomial pieces, or both.

    Attributes:
        label: What error messages call it.
        function: The user's callable, if there is one.
        pieces: The signal itself or, beside a callable, its approximation.
        caveat: Why that may lack events, if so.
        obstacle: Why it has large errors, if a limit is the cause.
        record: Times, and the values that the callable had there when a model was built.
    """

    label: str
    function: Callable[[Any], Any] | None = None
    pieces: Piecewise | None = None
    caveat: str | None = None
    obstacle: str | None = None
    record: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, given: Any, label: str) -> "Signal":
        """Return the signal of a number, a callable, an `Analytic` or a `Table`."""
        if isinstance(given, Table):
            if given.times[0] > 0:
                raise ValueError(
                    f"The table for {label} starts at t = {given.times[0]:g}. "
                    "Add a row for t = 0, or subtract the first time from all of them: for a "
                    "file, give from_zero=True."
                )
            return cls(label, pieces=given._pieces())
        if hasattr(given, "ufl_shape") or not (callable(given) or np.ndim(given) == 0):
            raise TypeError(
                f"The signal of {label} must be a number, a function of t or a Table, not "
                f"{type(given).__name__}. For data set inside the forms, use update=."
            )
        if callable(given):
            return cls(label, function=given)
        value = real_number(given, f"The signal of {label}")
        return cls(label, pieces=Piecewise.constant(np.array([value])))

    @property
    def laplace(self) -> Callable[[complex], complex] | None:
        """The Laplace transform, where the user gave it."""
        return self.function.laplace if isinstance(self.function, Analytic) else None

    def values(self, times: Array) -> Array:
        """Values by time and column."""
        if self.function is None:
            return self._stored(times[-1])(times)
        values = _call(self.function, times)
        if values.shape != times.shape or values.dtype.kind not in "biufc":
            raise TypeError(f"The signal of {self.label} must return one real number for a time.")
        if not np.isfinite(values).all():
            raise ValueError(
                f"The signal of {self.label} is not finite (NaN or infinity) at "
                f"t = {times[~np.isfinite(values)][0]:g}. Define it for all times from 0 on."
            )
        return real_array(values, f"The signal of {self.label}")[:, None]

    def prepared(self, end: float, tol: float, seen: tuple[Array, Array] | None = None) -> "Signal":
        """Return the signal with pieces on (0, end), which meet the (times, values) `seen`."""
        if self.function is None:
            self._stored(end)
            return self
        if seen is not None:
            seen = seen[0][seen[0] < end], seen[1][seen[0] < end]
        if self.pieces is not None and self.pieces.covers(end):
            if seen is None or agrees(self.pieces, *seen):
                return self
            end = self.pieces.breaks[-1]
        effort = Effort(
            _FIRST_PIECES, _ACCURACY, _NOISE_SHARE * tol, lambda: _MAX_PIECES, lambda: _MAX_SEARCH
        )
        approximation = approximate(self.values, end, effort, seen)
        caveat = approximation.caveat(f"The signal of {self.label}")
        obstacle = approximation.obstacle(f"the signal of {self.label}")
        return replace(self, pieces=approximation.pieces, caveat=caveat, obstacle=obstacle)

    def approximation(self, end: float, tol: float) -> Piecewise:
        """Pieces that cover (0, end)."""
        return self.prepared(end, tol)._stored(end)

    def remembered(self) -> "Signal":
        """Return the signal with a record that tells later whether its function has changed."""
        if self.function is None or self.pieces is None:
            return self
        breaks = self.pieces.breaks
        spread = breaks[-1] * golden_fractions(_RECORDED_TIMES)[1:]
        times = np.union1d(spread, breaks[:-1] + _OFF_CENTRE * np.diff(breaks))
        return replace(self, record=(times, self.values(times)))

    def has_changed(self) -> bool:
        """Whether the function no longer gives the values of its record."""
        if self.record is None:
            return False
        times, values = self.record
        return bool(np.abs(self.values(times) - values).max() > _SAME_CALL * np.abs(values).max())

    def frozen(self) -> "Signal":
        """Return the signal as its pieces alone, without its function."""
        return replace(self, function=None, record=None)

    def _stored(self, end: float) -> Piecewise:
        assert self.pieces is not None
        if not self.pieces.covers(end):
            raise ValueError(
                f"The table or stored signal for {self.label} ends at t = "
                f"{self.pieces.breaks[-1]:.12g}, before the last time {end:.12g}. "
                "Give a signal that reaches that time, or stop earlier."
            )
        return self.pieces


def _call(function: Callable[[Any], Any], times: Array) -> Array:
    """`function` at all `times`: in one call if it proves to be vectorised, else one by one."""
    if len(times) > 3:
        try:
            with np.errstate(all="ignore"):  # The filters of `warnings` are not safe in threads.
                values = np.asarray(function(times.copy()))
            spots = np.linspace(0, len(times) - 1, _SPOT_CHECKS).astype(int)
            spots = np.append(spots, [values.argmin(), values.argmax()])
            singly = np.array([function(float(t)) for t in times[spots]])
            agree = np.abs(1.0 * values[spots] - singly) <= _SAME_BY_ARRAY * np.abs(values).max()
            if values.shape == times.shape and agree.all():
                return values
        except Exception:  # A real fault comes up again below, with a plain time.
            pass
    return np.array([function(t) for t in times.tolist()])
