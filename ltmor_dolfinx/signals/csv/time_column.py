"""Choosing the columns that hold the time."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ...common.checks import Array
from .captions import CALENDAR, DAY_OF_YEAR, names_counter, names_time, part_of_date, unit_of
from .decoding import TableError
from .header import Header
from .layout import Layout
from .numerals import readings
from .timestamps import CLOCK, DATE, STAMP

_PLAIN_NAMES = ("time", "timestamp", "date", "datetime")
_FEWEST_COUNTED = 3  # Two whole numbers in a row may follow each other by chance.
_RANGES = dict(
    zip(CALENDAR, [(1800, 2200), (1, 12), (1, 31), (0, 24), (0, 60), (0, 60)], strict=True)
)


@dataclass(frozen=True)
class TimeColumns:
    """The column of the time, or several columns that make up a timestamp.

    Attributes:
        parts: For each of several: "date", "clock", or a part of the calendar.
        is_certain: Whether they can be nothing but a time.
    """

    positions: tuple[int, ...]
    parts: tuple[str, ...] = field(default=(), compare=False)
    is_certain: bool = field(default=False, compare=False)

    @property
    def option(self) -> str:
        """Return the option of the reader that chooses these time columns."""
        return f"time={self.positions if len(self.positions) > 1 else self.positions[0]}"


class TimeFinder:
    """Judges the columns by their names and their first rows."""

    def __init__(self, layout: Layout, header: Header) -> None:
        self._layout, self._header = layout, header
        self._vocabulary = layout.source.vocabulary
        rows = [cells for _, cells in layout.body if layout.fits(cells) and not layout.label(cells)]
        self._columns = [
            [cells[i] for cells in rows if i < len(cells)] for i in range(layout.width)
        ]

    def given(self, positions: tuple[int, ...]) -> TimeColumns:
        """Return the time columns that the user chose."""
        if len(positions) == 1 or self._vocabulary.time_format is not None:
            return TimeColumns(positions)
        parts = [self._part(position) for position in positions]
        if None in parts or len(set(parts)) < len(parts):
            if len(positions) == 2:
                parts = ["date", "hour" if self._holds(positions[1], "hour") else "clock"]
            else:
                parts = list(CALENDAR[: len(positions)])
        return TimeColumns(positions, tuple(map(str, parts)))

    def default(self, taken: Collection[int]) -> tuple[TimeColumns, TableError | None]:
        """Return the first column as the time, unless the file shows otherwise; and any warning."""
        first, names, row = TimeColumns((0,)), self._header.at(0), self._layout.typical[0]
        candidates = self.candidates(taken)
        if leading := [c for c in candidates if 0 in c.positions]:
            return leading[0], None
        is_named = names_time(names) or unit_of(names) or any(n.lower() == "t" for n in names)
        if is_named and 0 not in taken:
            return first, None
        is_counter = self._is_counter()
        is_no_time = 0 in taken or not self._is_monotone(0) or (is_counter and names_counter(names))
        if is_no_time and len(candidates) == 1:
            return candidates[0], None
        options = " or ".join(f"{c.option} for {self.describe(c)}" for c in candidates)
        if candidates and (is_no_time or any(c.is_certain for c in candidates)):
            raise TableError(
                f"its times seem to be in column {candidates[0].positions[0]} (from 0), not in the "
                f"first. Give {options}; or time=0 if the first is right.",
                row,
            )
        if 0 in taken:
            raise TableError(
                "its first column cannot be both time and values. Give time= or step=."
            )
        if not any(self._columns[0]):
            raise TableError("its first column is empty. Give time= or step=.", row)
        if not candidates and not is_counter:
            return first, None
        return first, TableError(
            f"{self._header.describe(0)} was taken as the time in seconds, but "
            f"{'it counts the rows' if is_counter else 'another column looks like one'}. "
            f"Give {options or 'their spacing with step='}; or time=0 if it is right."
        )

    def is_time(self, columns: TimeColumns) -> bool:
        """Whether the file itself shows these columns to be the time."""
        return columns in self.candidates(()) or "t" in self._header.at(columns.positions[0])

    def describe(self, columns: TimeColumns) -> str:
        """Return the names of time columns as a message gives them."""
        return " with ".join(map(self._header.describe, columns.positions))

    def candidates(self, taken: Collection[int]) -> list[TimeColumns]:
        """Return all columns that look like the time, other than the columns of values."""
        free = [i for i in range(self._layout.width) if i not in taken]
        parts: dict[str, int] = {}
        for position in free:
            if part := self._part(position):
                parts.setdefault(part, position)
        found = [group] if (group := self._group(parts) or self._unnamed_calendar(free)) else []
        for position in free:
            names = self._header.at(position)
            if group and position in group.positions:
                continue
            if self._is_stamp(position):
                found.append(TimeColumns((position,), is_certain=True))
            elif self._is_named_time(position) and self._is_monotone(position):
                is_plain = any(name.casefold().split(" (")[0] in _PLAIN_NAMES for name in names)
                found.append(TimeColumns((position,), is_certain=is_plain))
        # The date of the test, in every row, is no clock.
        moving = [c for c in found if any(len(set(self._columns[i])) > 1 for i in c.positions)]
        return moving or found

    def _is_named_time(self, position: int) -> bool:
        """A bare t may be a temperature, and bare hours a duration, unless they start at zero."""
        names, numbers = self._header.at(position), self._numbers(position)
        is_bare = "t" in names or any(name.isalpha() and unit_of([name]) for name in names)
        return names_time(names) or (is_bare and numbers is not None and not numbers[0])

    def _group(self, parts: dict[str, int]) -> TimeColumns | None:
        """A date with its time of day, or a run of the parts of the calendar."""
        if "date" in parts:
            run = ["date", "clock"] if "clock" in parts else ["date", *CALENDAR[3:]]
        elif DAY_OF_YEAR in parts:
            run = ["year", DAY_OF_YEAR, *CALENDAR[3:]]
        else:
            run = list(CALENDAR)
        if "clock" in parts and "hour" in run:
            run[run.index("hour") :] = ["clock"]
        run = list(itertools.dropwhile(lambda part: part not in parts, run))
        run = list(itertools.takewhile(parts.__contains__, run))
        # Beside an hour alone, "min" is more likely the least of something.
        if len(run) < 2 or (run[0] in CALENDAR[3:] and "min" in self._header.at(parts[run[1]])):
            return None
        return TimeColumns(tuple(parts[part] for part in run), tuple(run), "date" in parts)

    def _unnamed_calendar(self, free: list[int]) -> TimeColumns | None:
        """A year, a month, a day and so on in the first columns, where the year repeats."""
        if len(self._columns[0]) < 2 or len(set(self._columns[0][:2])) > 1:
            return None
        parts = tuple(
            part
            for _, part in itertools.takewhile(
                lambda pair: pair[0] in free and self._holds(*pair), enumerate(CALENDAR)
            )
        )
        # As many as tell the rows apart: the next may be a reading that happens to fit.
        for count in range(3, len(parts) + 1):
            rows = list(zip(*self._columns[:count], strict=False))
            if len(set(rows)) == len(rows):
                return TimeColumns(tuple(range(count)), parts[:count])
        return None

    def _part(self, position: int) -> str | None:
        if position >= self._layout.width or not (cells := self._columns[position]):
            return None
        if DATE.fullmatch(cells[0]) and self._is_stamp(position):
            return "date"
        if CLOCK.fullmatch(cells[0]):
            return "clock"
        part = part_of_date(self._header.at(position))
        return part if part and self._holds(position, part) else None

    def _holds(self, position: int, part: str) -> bool:
        numbers = self._numbers(position)
        if numbers is None:
            return False
        low, high = _RANGES.get(part, (1, 367))
        is_whole = part not in CALENDAR[:3] or not (numbers % 1).any()
        if part == "year" and numbers.max() < 100 and part_of_date(self._header.at(position)):
            return is_whole
        return bool(is_whole and low <= numbers.min() and numbers.max() <= high)

    def _is_stamp(self, position: int) -> bool:
        cells, spelling = self._columns[position], self._vocabulary.time_format
        if not cells:
            return False
        if spelling is not None:
            return all(map(spelling.fits, cells))
        return all(map(STAMP.fullmatch, cells if readings(cells[0]) else cells[:1]))

    def _numbers(self, position: int) -> Array | None:
        column = self._columns[position] if position < self._layout.width else []
        cells = list(filter(self._vocabulary.is_value, column))
        try:
            return np.array([cell.replace(",", ".") for cell in cells], float) if cells else None
        except ValueError:
            return None

    def _is_monotone(self, position: int) -> bool:
        """Whether a column could be a time. Numbers in other spellings are taken to be."""
        numbers = self._numbers(position)
        if numbers is None:
            return any(map(readings, self._columns[position][:1]))
        steps = np.diff(numbers[np.isfinite(numbers)])
        return not len(steps) or bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0))

    def _is_counter(self) -> bool:
        cells, numbers, names = self._columns[0], self._numbers(0), self._header.at(0)
        if numbers is None or not np.isfinite(numbers).all() or (numbers % 1).any():
            return False
        is_consecutive = bool((np.diff(numbers) == 1).all())
        if names_counter(names):  # An index without a name may well be the time.
            return is_consecutive or any(names) or len(self.candidates(())) > 0
        return is_consecutive and len(cells) >= _FEWEST_COUNTED and all(map(str.isdecimal, cells))
