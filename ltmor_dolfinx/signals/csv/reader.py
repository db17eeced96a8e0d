"""Reading times and columns of values from a text table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...common.checks import Array, positive_number
from .block import Block, BlockReader
from .captions import CALENDAR, SECONDS_IN
from .decoding import SHOWN, TableError
from .ends import drop_timeless_rows, drop_unlabelled_total, fill_empty_rows, starts_oddly
from .header import Header
from .layout import Layout, Row
from .numerals import certain_marks, parse_numbers
from .order import check_order, have_step
from .reading import Column, Reading, check_time_options, located, tables_of
from .time_column import TimeColumns, TimeFinder
from .times import TimeOptions, Times, read_times
from .values import read_values, refuse_notes_for_readings
from .wrapping import wrapping_doubt


class TextTable:
    """A table in a text file, as `open_table` finds it.

    Args:
        path: The file, for messages.
        layouts: Its blocks of data. The table is the one under most of `names`.
        names: The columns that will be asked for.
        decimal: The decimal mark, if the user gave it.
        unknown_code_page: Whether the text was read byte for byte.
        may_wrap: Whether the user has left open that it is one series.
    """

    def __init__(
        self,
        path: str,
        layouts: Sequence[Layout],
        names: Sequence[Column],
        decimal: str | None,
        unknown_code_page: bool,
        may_wrap: bool,
    ) -> None:
        self._path, self._decimal, self._may_wrap = path, decimal, may_wrap
        self._vocabulary = layouts[0].source.vocabulary
        self._doubts: list[str] = []
        layout, self._header = max(
            ((layout, Header(layout, unknown_code_page)) for layout in layouts),
            key=lambda pair: sum(pair[1].heads(n) for n in names if isinstance(n, str)),
        )
        self._layout, self._finder = layout, TimeFinder(layout, self._header)
        self._hints = certain_marks(c for _, row in layout.body if layout.fits(row) for c in row)
        if not self._hints and layout.delimiter != ";":  # Semicolons go with decimal commas.
            self._hints = {"."}

    def has(self, name: str) -> bool:
        """Whether a column has this name. A number must head one, and not be part of a title."""
        with self._naming_the_file():
            found = self._header.find(name)
        return found is not None and (not name.isdecimal() or self._header.is_caption(found[0]))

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
        unit: str | None,
        from_zero: bool,
        step_is_doubtful: bool = False,
    ) -> Reading:
        """The given columns. With `step_is_doubtful`, any time column beside `step` is a doubt."""
        clock = self._checked(time, step, unit)
        options = TimeOptions(
            dayfirst, unit, self._vocabulary.time_format, bool(from_zero), time is not None
        )
        self._doubts, count = [], len(columns)
        with self._naming_the_file():
            header, positions = self._locate([*columns, *clock])
            timing = None
            if clock:
                timing = self._finder.given(tuple(positions[count:]))
            elif step is None:
                timing, doubt = self._finder.default(positions)
                self._note(doubt)
            positions = positions[:count]
            block = self._block(header, positions, timing)
        labels = [
            f"column {column!r}" if isinstance(column, str) else self._header.describe(column)
            for column in columns
        ]
        with self._naming_the_file(block.numbers):
            values = []
            for cells, label in zip(block.columns, labels, strict=False):
                column, doubt = read_values(
                    cells, label, block.notes, self._vocabulary, self._numbers
                )
                values.append(column)
                self._note(doubt, block.numbers)
        if timing is None:
            step = positive_number(step, "step") * SECONDS_IN[unit or "s"]
            seconds, source = step * np.arange(len(block.numbers)), f"steps of {step:g}"
            self._compare(step, header, positions, options, step_is_doubtful)
            is_named = header is not None and len(header[1]) == self._layout.width
            if self._may_wrap and len(set(positions)) == 1 and not is_named:
                self._note(wrapping_doubt(self._layout, self._header, positions[0], self._numbers))
        else:
            times, values = self._times(block, timing, values, options)
            seconds, source = times.seconds, f"{self._finder.describe(timing)}, {times.kind}"
        with self._naming_the_file(block.numbers):
            for column, label in zip(values, labels, strict=True):
                refuse_notes_for_readings(block, seconds, column, label, self._vocabulary)
            return Reading(tables_of(seconds, values, from_zero), labels, source, self._doubts)

    def _checked(self, time: Any, step: float | None, unit: str | None) -> list[Column]:
        """The time columns that the user gave."""
        check_time_options(time, step, unit, self._vocabulary)
        if time is None:
            return []
        clock = list(time) if isinstance(time, list | tuple) else [time]
        if not 1 <= len(clock) <= len(CALENDAR):
            raise ValueError(
                "time must be one column, a date column and a time column, or the columns of the "
                "year, the month and so on."
            )
        return clock

    def _numbers(self, cells: Sequence[str]) -> Array:
        return parse_numbers(cells, self._decimal, self._hints)

    def _locate(self, columns: Sequence[Column]) -> tuple[Row | None, list[int]]:
        header, positions = None, []
        most = max(self._layout.width, self._header.width)
        for column in columns:
            if isinstance(column, str):
                if (found := self._header.find(column)) is None:
                    raise TableError(f"it has no column {column!r}. {self._header.advice(column)}.")
                header, column = found
            elif not isinstance(column, int | np.integer) or column < 0:
                raise TypeError(f"A column is a name or a position from 0, not {column!r}.")
            elif column >= most:
                raise TableError(f"it has no column {column}, but only 0 to {most - 1}.")
            positions.append(int(column))
        return header, positions

    def _most(self, header: Row | None) -> int:
        """How many cells a row may have."""
        if header is not None:
            return len(header[1])
        layout = self._layout
        return layout.width if layout.delimiter == " " else max(layout.width, self._header.width)

    def _block(self, header: Row | None, positions: list[int], timing: TimeColumns | None) -> Block:
        """The block of cells: first of the values, and then of the time."""
        layout, count = self._layout, len(positions)
        wanted = [*positions, *(timing.positions if timing else ())]
        block = BlockReader(layout, header, self._most(header), wanted, timing is not None).read()
        self._note(block.doubt)
        if timing is not None:
            drop_timeless_rows(block, count, self._vocabulary)
        elif layout.width == 1:
            fill_empty_rows(block)
        else:
            drop_unlabelled_total(block, layout, self._numbers)
        if len(block.numbers) < 2:
            raise TableError("it has fewer than two rows of data. Add rows.")
        if not self._header.width and header is None and starts_oddly(layout, self._numbers):
            number = block.numbers[0]
            message = f"it is unlike the other rows. If it is a header, give skip={number}."
            self._note(TableError(message, number))
        return block

    def _times(
        self, block: Block, timing: TimeColumns, values: list[Array], options: TimeOptions
    ) -> tuple[Times, list[Array]]:
        """The times in ascending order, and the values in the order of the file."""
        count = len(values)
        with self._naming_the_file(block.numbers):
            times = self._parse_times(timing, block.columns[count:], options)
        self._note(times.doubt, block.numbers)
        steps = np.diff(times.seconds)
        if len(steps) > 1 and steps.max() < 0 and self._finder.is_time(timing):  # Newest first.
            block.keep(range(len(block.numbers))[::-1])
            with self._naming_the_file(block.numbers):
                times = self._parse_times(timing, block.columns[count:], options)
            values = [column[::-1] for column in values]
        with self._naming_the_file(block.numbers):
            self._note(check_order(times, values, block.numbers), block.numbers)
        return times, values

    def _parse_times(
        self, timing: TimeColumns, cells: list[list[str]], options: TimeOptions
    ) -> Times:
        names = [name for position in timing.positions for name in self._header.at(position)]
        try:
            return read_times(timing, cells, names, options, self._numbers)
        except TableError as error:
            texts = [c[error.row] for c in cells if error.row is not None]
            odd = [text for text in texts if not self._vocabulary.is_value(text)]
            if not odd or not set(timing.positions) <= set(self._layout.positions):
                raise
            raise TableError(
                f"{odd[0][:SHOWN]!r} is no time. Correct it, or give "
                f"{self._vocabulary.option([odd[0]])} to leave out such rows.",
                error.row,
            ) from None

    def _compare(
        self,
        step: float,
        header: Row | None,
        positions: list[int],
        options: TimeOptions,
        always: bool,
    ) -> None:
        """Doubt a step that the file's own times contradict."""
        for timing in self._finder.candidates(positions)[:1]:
            ignored = f"step= overrides the times in {self._finder.describe(timing)}"
            remedy = f"To use them, give {timing.option} in its place."
            try:
                reader = BlockReader(
                    self._layout, header, self._most(header), timing.positions, True
                )
                cells = reader.read().columns
                times = self._parse_times(timing, cells, replace(options, is_chosen=True))
            except (TableError, IndexError):  # A step is the way round times that cannot be read.
                times = None
            if times is not None and not have_step(times, step):
                self._note(TableError(f"{ignored}, which are spaced otherwise. {remedy}"))
            elif always:
                self._note(TableError(f"{ignored}. {remedy}"))

    def _note(self, doubt: TableError | None, numbers: Sequence[int] | None = None) -> None:
        if doubt is not None:
            self._doubts.append(located(self._path, doubt, _row(doubt, numbers)))

    @contextmanager
    def _naming_the_file(self, numbers: Sequence[int] | None = None) -> Iterator[None]:
        try:
            yield
        except TableError as error:
            row = _row(error, numbers)
            message = located(self._path, error, row)
            if self._layout.may_be_header(row):
                message += f" If the row is no data, give skip={row}."
            raise ValueError(message) from None


def _row(error: TableError, numbers: Sequence[int] | None) -> int | None:
    """The row of the file. With `numbers`, the error's counts the rows of data."""
    return error.row if numbers is None or error.row is None else numbers[error.row]
