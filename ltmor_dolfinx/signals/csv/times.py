"""From the cells of the time columns to seconds."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ..clocks import DAY, HOUR
from .captions import DAY_OF_YEAR, SECONDS_IN, names_date, names_time, unit_of
from .decoding import TableError
from .numerals import NumberReader, readings
from .time_column import TimeColumns
from .timestamps import NO_YEAR, STAMP, Format, Stamps, from_dates, full_year, parse_timestamps

_SERIAL_DAYS = (30_000, 50_000)  # A spreadsheet's dates, from 1982 to 2036.
_UNIX_SECONDS = (6e8, 4e9)  # From 1989 to 2096.
_PACKED_FORMATS = ("%H%M", "%H%M%S", "%y%m%d", "%Y%m", "%Y%j", "%y%m%d%H", "%y%m%d%H%M")
_PACKED_ROWS = 2000  # Enough to pass the end of an hour or a day, and quick for each format.
_SECONDS_IN_PART = {"hour": HOUR, "minute": 60, "second": 1}
_STANDARD_TIME = re.compile(r"(?i:utc|gmt|standard)|\b[ECMPL]ST\b")
_MOST_DECIMALS = 10  # With so many, a cell was not rounded when it was written.
_MONTH_SPREAD = 0.11  # Months differ in length by a tenth.


@dataclass(frozen=True)
class TimeOptions:
    """The options of `Table.read_csv` on time. `is_chosen` says if the user named the column."""

    dayfirst: bool | None
    unit: str | None
    spelling: Format | None
    from_zero: bool
    is_chosen: bool


@dataclass(frozen=True)
class Times:
    """The time of each row.

    Attributes:
        cells: The times as the file spells them.
        kind: What the cells were taken for.
        wall_clock: The time of day at 0, if the clocks may have changed.
        doubt: What may have been misread.
    """

    seconds: Array
    cells: list[str]
    kind: str
    is_numeric: bool = False
    wall_clock: float | None = None
    doubt: TableError | None = None


def read_times(
    columns: TimeColumns,
    cells: list[list[str]],
    names: Sequence[str],
    options: TimeOptions,
    numbers: NumberReader,
) -> Times:
    """The times in some columns, above the first of which stand `names`."""
    joined = cells[0] if len(cells) == 1 else list(map(" ".join, zip(*cells, strict=True)))
    if options.spelling is not None:
        stamps = options.spelling.parse(joined)
    elif len(cells) > 1 and columns.parts != ("date", "clock"):
        stamps = _from_parts(dict(zip(columns.parts, cells, strict=True)), options, numbers)
    elif len(cells) == 1 and readings(joined[0]) and not _are_packed(joined, options):
        return _from_numbers(joined, numbers(joined), names, options)
    else:
        stamps = parse_timestamps(joined, options.dayfirst)
    if options.unit is not None:
        raise TableError("its times are timestamps, not numbers. Leave out time_unit=.")
    is_standard = _STANDARD_TIME.search(" ".join(names))
    doubt = None
    if options.spelling is None and re.search(r"(?<![:\w])m+(in)?:s+", " ".join(names).lower()):
        doubt = TableError(
            f"{joined[-1]!r} was taken as hours and minutes, against the column's name. Give "
            "time_format='%M:%S'."
        )
    wall_clock = None if is_standard else stamps.wall_clock
    return Times(stamps.seconds, joined, "timestamps", wall_clock=wall_clock, doubt=doubt)


def _are_packed(cells: list[str], options: TimeOptions) -> bool:
    """Whether numbers such as 20210130 are dates."""
    return options.unit is None and all(map(STAMP.fullmatch, cells))


def _from_parts(parts: dict[str, list[str]], options: TimeOptions, numbers: NumberReader) -> Stamps:
    count = len(next(iter(parts.values())))
    clocks = np.zeros(count)
    for part, seconds in _SECONDS_IN_PART.items():
        if part in parts:
            clocks += seconds * numbers(parts[part])
    if "clock" in parts:
        midnight = [f"2001-01-01 {cell}" for cell in ["0:00", *parts["clock"]]]
        clocks += parse_timestamps(midnight, None).seconds[1:]
    if "date" in parts:
        days = parse_timestamps(parts["date"], options.dayfirst).seconds
        return Stamps(days + (clocks - clocks[0]), clocks[0])
    years, months, days = (
        numbers(parts[part]) if part in parts else np.full(count, default)
        for part, default in [("year", NO_YEAR), ("month", 1), ("day", 1)]
    )
    if DAY_OF_YEAR in parts or not parts.keys() & {"year", "month"}:  # Days that run on.
        days = numbers(parts[DAY_OF_YEAR]) if DAY_OF_YEAR in parts else days
        clocks, days = clocks + DAY * (days - 1), np.ones(count)
    if "year" in parts:
        years = np.array(list(map(full_year, years.tolist())))
    dates = []
    for row, date in enumerate(np.column_stack([years, months, days]).tolist()):
        try:
            dates.append(datetime.date(*map(int, date)))
        except (ValueError, OverflowError):
            raise TableError(
                "it has no such date. Correct it, or give time= as the columns of the year, the "
                "month, the day and so on.",
                row,
            ) from None
    return from_dates(dates, clocks, is_local=True)


def _from_numbers(
    cells: list[str], values: Array, names: Sequence[str], options: TimeOptions
) -> Times:
    doubt = None if options.unit else _doubt(cells, values, names, options)
    if options.from_zero:
        values = values - values[0]
        if not any("e" in cell.lower() for cell in cells):  # Drop the rounding of a large start.
            decimals = max(len(re.split("[.,]", f"{cell}.")[1]) for cell in cells)
            values = values.round(decimals) if decimals < _MOST_DECIMALS else values
    factor = SECONDS_IN[options.unit or "s"]
    seconds = values * factor if factor >= 1 else values / round(1 / factor)
    kind = f"numbers in {options.unit}" if options.unit else "numbers as they are"
    return Times(seconds, cells, kind, is_numeric=True, doubt=doubt)


def _doubt(
    cells: list[str], values: Array, names: Sequence[str], options: TimeOptions
) -> TableError | None:
    """Why these numbers may not be seconds."""
    unit, start = unit_of(names), values[0]
    as_they_are = "or time_unit='s' to keep the numbers"
    from_zero = "" if options.from_zero else " with from_zero=True"
    is_serial = _SERIAL_DAYS[0] <= start < _SERIAL_DAYS[1]
    if unit == "s":
        return None
    if unit in SECONDS_IN:
        return TableError(
            f"its times are in {unit}, but were taken as they are. Give time_unit={unit!r}"
            f"{from_zero * bool(is_serial and unit == 'd')} for seconds; {as_they_are}."
        )
    if unit is not None:
        return TableError(
            f"its times are in {unit}, but were taken as they are. Scale the table's times "
            f"yourself; {as_they_are}."
        )
    if spelling := _packed_format(cells, values, names):
        return TableError(
            f"{cells[-1]!r} may be a date or a time of day without its separators, but was taken "
            f"as a number. Give time_format={spelling!r}; {as_they_are}."
        )
    if is_serial:
        doubt = TableError(
            f"{cells[0]!r} may be a spreadsheet's date, which counts days. Give time_unit='d'"
            f"{from_zero}; {as_they_are}.",
            0,
        )
        if names_date(names) and not options.is_chosen:
            raise doubt
        if names_date(names) or names_time(names) or np.diff(values).max() <= 1:
            return doubt
    if _UNIX_SECONDS[0] <= start / 1000 < _UNIX_SECONDS[1]:
        return TableError(
            f"{cells[0]!r} may count milliseconds since 1970. Give time_unit='ms'{from_zero}; "
            f"{as_they_are}.",
            0,
        )
    if start / 1e6 >= _UNIX_SECONDS[0]:
        return TableError(
            f"{cells[0]!r} is too large for seconds. Scale the table's times yourself; "
            f"{as_they_are}.",
            0,
        )
    return None


def _packed_format(cells: list[str], values: Array, names: Sequence[str]) -> str | None:
    """A format of timestamps that the column's name spells, or that makes its steps even."""
    cells, name = cells[:_PACKED_ROWS], " ".join(names).casefold()
    if not all(cell.isdecimal() for cell in cells):
        return None
    are_even = not np.diff(values[:_PACKED_ROWS], 2).any()
    has_zeros = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    for pattern in _PACKED_FORMATS:
        letters = re.sub("%(.)", r"\1\1", pattern.replace("%Y", "%y%y")).casefold()
        digits = len(letters) + ("j" in letters)
        is_spelled = letters.replace("jj", "ddd") in re.findall("[a-z]+", name)
        is_as_long = {len(cell) for cell in cells} == {digits}
        if max(map(len, cells)) > digits or not (is_spelled or is_as_long or pattern[1] == "H"):
            continue
        if are_even and not (is_spelled or (is_as_long and (has_zeros or names_date(names)))):
            continue
        try:
            steps = np.diff(Format(pattern).parse(cells).seconds)
        except TableError:
            continue
        spread = _MONTH_SPREAD if pattern == "%Y%m" else 0
        if is_spelled or (steps.min() > 0 and np.ptp(steps) <= spread * steps.min()):
            return pattern
    return None
