"""Reading times and columns of values from a text table."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._checks import Array, positive_number
from .decoding import TableError, read_text
from .header import Header
from .layout import Row, find_layout, is_comment, rows_of
from .numerals import certain_marks, parse_numbers, readings
from .timestamps import CLOCK, DATE, STAMP, parse_timestamps

Column = str | int

_TIME_NAMES = ("time", "timestamp", "date", "datetime")
_SERIAL_DATE = re.compile(r"[34]\d{4}([.,]\d+)?")  # The years 1982 to 2036.


class TextTable:
    """A file whose layout is known. The arguments are those of `Table.read_csv`."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None,
        delimiter: str | None,
        decimal: str | None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character such as ';', not {delimiter!r}.")
        self._path, self._decimal = os.fspath(path), decimal
        with self._naming_the_file():
            self._text, unknown_code_page = read_text(path, encoding)
            self._layout = layout = find_layout(self._text, delimiter)
        self._header = Header(layout, unknown_code_page)
        self._hints = certain_marks(cell for _, cells in layout.body for cell in cells)
        if not self._hints and layout.delimiter != ";":  # Semicolons go with decimal commas.
            self._hints = {"."}

    def has(self, name: str) -> bool:
        """Whether a column has this name."""
        with self._naming_the_file():
            return self._header.find(name) is not None

    def listing(self) -> str:
        """A sentence that lists the columns."""
        return self._header.listing()

    def read(
        self,
        columns: Sequence[Column],
        *,
        time: Column | Sequence[Column] | None,
        step: float | None,
        dayfirst: bool | None,
    ) -> tuple[Array, list[Array]]:
        """The times, and the values of each column."""
        if time is not None and step is not None:
            raise ValueError("Give either time= or step=, not both.")
        clock: list[Any] = []
        if time is not None:
            clock = list(time) if isinstance(time, list | tuple) else [time]
        if time is not None and not 1 <= len(clock) <= 2:
            raise ValueError("time must be one column, or a date column and a time column.")
        with self._naming_the_file():
            if time is None and step is None:
                clock = self._default_time()
            header, positions = self._locate([*columns, *clock])
            if set(positions[: len(columns)]) & set(positions[len(columns) :]) and time is None:
                raise TableError(
                    "its first column cannot be both time and values. Give time= or step=."
                )
            numbers, cells = self._cells(header, positions, [*columns, *clock])
            if step is not None and self._layout.width == 1:
                _refuse_empty_rows(numbers)
        with self._naming_the_file(numbers):
            values = [
                parse_numbers(column, self._decimal, self._hints)
                for column in cells[: len(columns)]
            ]
            if step is not None:
                return positive_number(step, "step") * np.arange(len(numbers)), values
            return self._times(cells[len(columns) :], dayfirst), values

    def _default_time(self) -> list[Column]:
        """The first column, unless the file shows that this would be a misreading."""
        number, cells = self._layout.body[0]
        if len(cells) > 1 and DATE.fullmatch(cells[0]) and CLOCK.fullmatch(cells[1]):
            return [0, 1]
        if cells[0] and STAMP.fullmatch(cells[0]):
            return [0]
        named = {found[1] for name in _TIME_NAMES if (found := self._header.find(name))}
        stamped = {
            i for i, cell in enumerate(cells) if STAMP.fullmatch(cell) and not readings(cell)
        }
        if 0 not in named and (others := named | stamped) and not self._is_first("t"):
            raise TableError(
                f"its times seem to be in column {min(others)} (from 0), not in the first. "
                "Name the time column with time=.",
                number,
            )
        if any(map(self._is_first, _TIME_NAMES)) and _SERIAL_DATE.fullmatch(cells[0]):
            raise TableError(
                f"{cells[0]!r} may be a spreadsheet's date, which counts days. Format the column "
                "as dates and save it; or name it with time= to take the numbers as they are.",
                number,
            )
        return [0]

    def _is_first(self, name: str) -> bool:
        found = self._header.find(name)
        return found is not None and found[1] == 0

    def _locate(self, columns: Sequence[Column]) -> tuple[Row | None, list[int]]:
        header, positions = None, []
        for column in columns:
            if isinstance(column, str):
                if (found := self._header.find(column)) is None:
                    raise TableError(f"it has no column {column!r}. {self.listing()}.")
                header, column = found
            elif not isinstance(column, int | np.integer) or column < 0:
                raise TypeError(f"A column is a name or a position from 0, not {column!r}.")
            positions.append(column)
        return header, positions

    def _cells(
        self, header: Row | None, positions: Sequence[int], labels: Sequence[Column]
    ) -> tuple[list[int], list[list[str]]]:
        """The row numbers of the data, and the cells of each wanted column."""
        layout = self._layout
        first, most = layout.body[0][0], layout.width
        for number, cells in reversed(layout.above):
            if header is None and not (layout.may_be_data(cells) or is_comment(cells)):
                break
            if (header is None or number > header[0]) and layout.may_be_data(cells):
                first = number
        if header is not None:
            most = len(header[1])
        least = most if layout.delimiter == " " else 0
        numbers: list[int] = []
        columns: list[list[str]] = [[] for _ in positions]
        wanted = list(zip(positions, columns, labels, strict=True))
        for number, cells in rows_of(self._text, layout.delimiter):
            if number < first or is_comment(cells):
                continue
            if not least <= len(cells) <= most:
                raise TableError(
                    f"it has {len(cells)} cells where {most} are expected. Correct it: put names "
                    "and numbers that hold the separator in quotes. Or give delimiter=.",
                    number,
                )
            numbers.append(number)
            for position, column, label in wanted:
                if position >= len(cells) or not cells[position]:
                    raise TableError(
                        f"the column {label!r} has a gap. Fill it, or delete the row.", number
                    )
                column.append(cells[position])
        if len(numbers) < 2:
            raise TableError("it has fewer than two rows of data. Add rows.")
        return numbers, columns

    def _times(self, columns: list[list[str]], dayfirst: bool | None) -> Array:
        cells = columns[0] if len(columns) == 1 else list(map(" ".join, zip(*columns, strict=True)))
        if len(columns) == 1 and readings(cells[0]):
            times = parse_numbers(cells, self._decimal, self._hints)
        else:
            times = parse_timestamps(cells, dayfirst)
        if len(stalls := np.flatnonzero(np.diff(times) <= 0)):
            i = int(stalls[0]) + 1
            raise TableError(
                f"time {'stands still' if times[i] == times[i - 1] else 'runs backwards'}, from "
                f"{cells[i - 1]!r} to {cells[i]!r}. Sort the rows, name the right column in time=, "
                "or give step= for equal spacing (as across a change of the clocks).",
                i,
            )
        return times

    @contextmanager
    def _naming_the_file(self, numbers: Sequence[int] | None = None) -> Iterator[None]:
        """Add the file and the row to errors. With `numbers`, theirs count the rows of data."""
        try:
            yield
        except TableError as error:
            row = error.row if numbers is None or error.row is None else numbers[error.row]
            where = self._path if row is None else f"{self._path}, row {row}"
            raise ValueError(f"{where}: {error}") from None


def _refuse_empty_rows(numbers: list[int]) -> None:
    spacing = np.diff(numbers)
    if len(wider := np.flatnonzero(spacing > spacing.min())):
        raise TableError(
            "the only column has a gap, which would shift all later times. Fill it in.",
            numbers[wider[0]] + 1,
        )
