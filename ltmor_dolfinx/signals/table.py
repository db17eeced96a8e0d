"""A signal given by values at times."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.checks import AccuracyWarning, Array, real_array
from .clocks import clock_changes, in_seconds
from .piecewise import Piecewise

_END_ROUNDING = 1e-12  # Sums of time steps miss the ends of a table by this much.


class Table:
    """Measured or scheduled values, integrated exactly however unevenly they are spaced.

    A table is never extrapolated: it must cover the times from 0 to the end of the solve.

    Args:
        times: Ascending times. One that stands twice is a jump, and has the later value.
            Timestamps (`datetime64`, `datetime`, a pandas index) become seconds from the first,
            and durations become seconds.
        values: One value for each time.
        interpolation: `"linear"`, or `"previous"` to hold each value until the next time.

    Attributes:
        times: The times, read-only.
        values: The values, read-only.
        interpolation: `"linear"` or `"previous"`.

    Warns:
        AccuracyWarning: If timestamps without a time zone seem to pass a change of the clocks.
    """

    def __init__(self, times: Any, values: Any, *, interpolation: str = "linear") -> None:
        if interpolation not in ("linear", "previous"):
            raise ValueError(
                f"interpolation must be 'linear' or 'previous', not {interpolation!r}."
            )
        seconds, wall_clock = in_seconds(times)
        self.times = _with_jumps(seconds)
        self.values = np.array(real_array(values, "A table's column of values"))
        self.interpolation = interpolation
        if self.values.shape != self.times.shape or len(self.times) < 2:
            raise ValueError(
                "A table needs at least two times and one value for each, but has "
                f"{len(self.times)} times and values of shape {self.values.shape}."
            )
        self.times.flags.writeable = self.values.flags.writeable = False
        if wall_clock is not None and len(changes := clock_changes(self.times, wall_clock)[0]):
            warnings.warn(
                f"The table's timestamps are an hour off their even steps at entry {changes[0]}, "
                "as at a change of the clocks. Give them their time zone, or give seconds.",
                AccuracyWarning,
                stacklevel=2,
            )

    @classmethod
    def read_csv(
        cls,
        path: str | os.PathLike[str],
        column: str | int,
        *,
        time: str | int | Sequence[str | int] | None = None,
        step: float | None = None,
        interpolation: str = "linear",
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        time_unit: str | None = None,
        time_format: str | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        skip: int = 0,
        from_zero: bool = False,
        wrapped: bool | None = None,
    ) -> "Table":
        """Read one column of a text table.

        The encoding, separator, decimal mark, header, footer, time column and date order are found
        from the file. Where it does not settle one of them, an error or a warning names the row
        and the option that does. An earthquake record of PEER's (`.AT2`, `.VT2`, `.DT2`) is
        column 0, in the units of its file and with the step of its header.

        Args:
            path: The file.
            column: The name of the column of values, or its position from 0.
            time: The time column; or those of a date and a time of day; or those of the year,
                month, day and so on. The default is the first column, unless the file shows
                another. Numbers are taken as they are; timestamps become seconds from the first.
            step: Equal spacing of the rows from time 0, in place of `time`.
            interpolation: `"linear"`, or `"previous"` to hold each value until the next.
            encoding: The text encoding, such as `"cp1251"`.
            delimiter: The separator; `" "` stands for any run of blanks.
            decimal: The decimal mark, `"."` or `","`. The other one may then group thousands.
            dayfirst: Whether 01/02/2024 is the first of February.
            time_unit: `"ms"`, `"s"`, `"min"`, `"h"` or `"d"`: the unit of numbers in the time
                column, or of `step`. They are converted to seconds.
            time_format: The spelling of the timestamps, as for `strptime`. The cells of several
                time columns are joined by blanks.
            missing: The cells that mean no reading, such as `-9999`, `"NAN"` or `""`; their rows
                are bridged. An empty list says that every number is a reading.
            skip: How many rows at the top hold no data. They may still hold the names.
            from_zero: Whether to subtract the first time from all.
            wrapped: Whether the file is one series with several samples to a line. That series
                is column 0, and needs `step`.

        Warns:
            AccuracyWarning: If the file could mean another table.
        """
        from .csv.opening import open_table

        text = open_table(
            path,
            [column],
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            time_format=time_format,
            missing=missing,
            skip=skip,
            wrapped=wrapped,
        )
        reading = text.read(
            [column], time=time, step=step, dayfirst=dayfirst, unit=time_unit, from_zero=from_zero
        )
        for doubt in reading.doubts:
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        return cls(*reading.columns[0], interpolation=interpolation)

    def __call__(self, t: Any) -> Any:
        """The value at a time, or at an array of times."""
        t = real_array(t, "t")
        first, last = self.times[[0, -1]]
        slack = _END_ROUNDING * max(abs(first), abs(last))
        if np.any(t < first - slack) or np.any(t > last + slack):
            raise ValueError(f"The table covers only the times from {first:g} to {last:g}.")
        row = np.searchsorted(self.times[1:], np.maximum(t, first), side="right")
        if self.interpolation == "previous":
            return self.values[row]
        following = np.minimum(row + 1, len(self.times) - 1)
        width = np.where(following > row, self.times[following] - self.times[row], np.inf)
        share = np.maximum(t - self.times[row], 0) / width
        return self.values[row] + share * (self.values[following] - self.values[row])

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]]
        return f"<Table of {len(self.times)} rows, t = {first:g} to {last:g}, {self.interpolation}>"

    def _pieces(self) -> Piecewise:
        times, values = self.times, self.values
        if self.interpolation == "previous" or times[-1] == times[-2]:  # Hold the last value.
            times = np.append(times, np.nextafter(times[-1], np.inf))
            values = np.append(values, values[-1])
        if self.interpolation == "linear":
            halves = values / 2
            coefficients = np.stack([halves[1:] + halves[:-1], np.diff(halves)], axis=1)
        else:
            coefficients = values[:-1, None]
        lasts = np.diff(times) > 0
        breaks = np.append(times[:-1][lasts], times[-1])
        return Piecewise(breaks, coefficients[lasts, :, None], np.zeros((len(breaks) - 1, 1)))


def _with_jumps(given: Any) -> Array:
    """A copy of times that ascend, but may stand twice."""
    times = np.array(real_array(given, "A table's times"))
    if times.ndim != 1:
        raise ValueError(f"A table's times must be a 1D sequence, but have shape {times.shape}.")
    if len(falls := np.flatnonzero(np.diff(times) < 0) + 1):
        raise ValueError(
            f"A table's times must ascend, but entry {falls[0]} is {times[falls[0]]:.15g} after "
            f"{times[falls[0] - 1]:.15g}. Sort them."
        )
    if len(triples := np.flatnonzero(times[2:] == times[:-2])):
        raise ValueError(
            f"A table has the time {times[triples[0]]:.15g} three times, from entry {triples[0]}. "
            "A jump takes two rows: keep the first and the last."
        )
    if len(times) == 2 and times[0] == times[1]:
        raise ValueError(f"A table needs two different times, but has only {times[0]:.15g}.")
    return times
