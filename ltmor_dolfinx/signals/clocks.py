"""Timestamps as seconds, and the changes of the clocks that local ones hide."""

import datetime
from typing import Any

import numpy as np

from ..common.checks import Array

HOUR, DAY = 3600, 86_400
JITTER = 0.1
"""The share of a step by which a logger may be early or late."""

_NIGHT = (-2 * HOUR, 4 * HOUR)  # Around midnight: every country changes its clocks then.
_SECOND = np.timedelta64(1, "s")


def in_seconds(times: Any) -> tuple[Any, float | None]:
    """Timestamps as seconds from the first, durations as seconds, and anything else as it is.

    For timestamps without a time zone, the second result is the time of day of the first.
    """
    array = np.asarray(times)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "mMOUS":
        return times, None
    if array.dtype.kind in "OUS":
        return _from_objects(array.tolist())
    _refuse_unknown(np.isnat(array))
    if array.dtype.kind == "m":
        return array / _SECOND, None
    array = array + 0 * _SECOND  # Months and years have no fixed length.
    return (array - array[0]) / _SECOND, (array[0] - array[0].astype("M8[D]")) / _SECOND


def _from_objects(items: list[Any]) -> tuple[Array, float | None]:
    if not all(isinstance(item, datetime.date | datetime.timedelta) for item in items):
        raise TypeError(
            f"A table's times must hold real numbers or timestamps, not {type(items[0]).__name__}. "
            "Convert them, as with np.array(times, 'datetime64[ms]') or pandas.to_datetime."
        )
    _refuse_unknown(np.array([item != item for item in items]))
    second, first, time_of_day = datetime.timedelta(seconds=1), items[0], None
    if isinstance(first, datetime.timedelta):
        return np.array([item / second for item in items]), None
    zoned = {getattr(item, "tzinfo", None) is not None for item in items}
    if len(zoned) > 1:
        raise ValueError("Either all of a table's timestamps or none must have a time zone.")
    if zoned.pop():  # Within one zone, Python subtracts what the wall clock shows.
        items = [item.astimezone(datetime.UTC) for item in items]
    elif isinstance(first, datetime.datetime):
        time_of_day = HOUR * first.hour + 60 * first.minute + first.second
    return np.array([(item - items[0]) / second for item in items]), time_of_day


def _refuse_unknown(unknown: Array) -> None:
    if unknown.any():
        raise ValueError(f"Entry {unknown.argmax()} of a table's times is NaT. Drop that row.")


def usual_step(steps: Array) -> float:
    """Return the median of the steps, which is one of them: a mean of two would hide a gap."""
    return float(np.quantile(steps, 0.5, method="lower"))


def clock_changes(times: Array, time_of_day: float) -> tuple[Array, Array]:
    """The entries that are an hour off the usual step at night, and the times without those hours.

    Args:
        times: Seconds on a wall clock, from 0.
        time_of_day: What the clock showed at 0.
    """
    steps = np.diff(times)
    usual = usual_step(steps[steps > 0]) if (steps > 0).any() else DAY
    if usual >= DAY:
        return np.zeros(0, int), times
    slack = JITTER * min(usual, HOUR)
    is_usual = np.pad(np.abs(steps - usual) <= slack, 1, constant_values=True)
    since_evening = (time_of_day + times[:-1] + usual - _NIGHT[0]) % DAY
    at_night = since_evening <= _NIGHT[1] - _NIGHT[0] + usual
    off = np.abs(np.abs(steps - usual) - HOUR) <= slack
    changed = off & at_night & is_usual[:-2] & is_usual[2:] & is_usual[1:-1].any()
    shifts = np.where(changed, HOUR * np.sign(steps - usual), 0)
    return np.flatnonzero(changed) + 1, times - np.append(0, np.cumsum(shifts))
