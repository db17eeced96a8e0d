"""A signal given by values at times."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array, ascending, real_array
from .piecewise import Piecewise


class Table:
    """Measured or scheduled values, integrated exactly however unevenly they are spaced.

    A table is never extrapolated: it must cover the times from 0 to the end of the solve.

    Args:
        times: Ascending times.
        values: One value for each time.
        interpolation: `"linear"`, or `"previous"` to hold each value until the next time.

    Attributes:
        times: The times, read-only.
        values: The values, read-only.
        interpolation: As given.
    """

    def __init__(self, times: Any, values: Any, *, interpolation: str = "linear") -> None:
        if interpolation not in ("linear", "previous"):
            raise ValueError(
                f"interpolation must be 'linear' or 'previous', not {interpolation!r}."
            )
        self.times = ascending(times, "A table's times")
        self.values = np.array(real_array(values, "A table's column of values"))
        self.interpolation = interpolation
        if self.values.shape != self.times.shape or len(self.times) < 2:
            raise ValueError(
                "A table needs at least two times and one value for each, but has "
                f"{len(self.times)} times and values of shape {self.values.shape}."
            )
        self.times.flags.writeable = self.values.flags.writeable = False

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
    ) -> "Table":
        """Read one column of a text table.

        The encoding, separator, decimal mark, header row and date order are found from the file.
        Where it does not settle one of them, the error names the row and the option that does.

        Args:
            path: The file.
            column: The name of the column of values, or its position from 0.
            time: The time column, or a date column and a time column. The default is the first
                column, with the second if they hold a date and a time of day. Numbers are taken
                as they are; timestamps become seconds from the first row.
            step: Equal spacing of the rows from time 0, in place of `time`.
            interpolation: As for `Table`.
            encoding: The text encoding, such as `"cp1251"`.
            delimiter: The separator; `" "` stands for any run of blanks.
            decimal: The decimal mark, `"."` or `","`. The other one may then group thousands.
            dayfirst: Whether 01/02/2024 is the first of February.
        """
        from .csv.reader import TextTable

        text = TextTable(path, encoding=encoding, delimiter=delimiter, decimal=decimal)
        times, (values,) = text.read([column], time=time, step=step, dayfirst=dayfirst)
        return cls(times, values, interpolation=interpolation)

    def __call__(self, t: Any) -> Any:
        """The value at a time, or at an array of times."""
        t = real_array(t, "t")
        first, last = self.times[[0, -1]]
        slack = 1e-12 * max(abs(first), abs(last))
        if np.any(t < first - slack) or np.any(t > last + slack):
            raise ValueError(f"The table covers only the times from {first:g} to {last:g}.")
        if self.interpolation == "linear":
            return np.interp(t, self.times, self.values)
        return self.values[np.searchsorted(self.times[1:], t, side="right")]

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]]
        return f"<Table of {len(self.times)} rows, t = {first:g} to {last:g}, {self.interpolation}>"

    def _pieces(self) -> Piecewise:
        breaks: Array = self.times
        if self.interpolation == "linear":
            halves = self.values / 2
            coefficients = np.stack([halves[1:] + halves[:-1], np.diff(halves)], axis=1)
        else:
            breaks = np.append(breaks, np.nextafter(breaks[-1], np.inf))  # Holds the last value.
            coefficients = self.values[:, None]
        return Piecewise(breaks, coefficients[..., None], np.zeros((len(breaks) - 1, 1)))
