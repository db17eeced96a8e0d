"""Columns of dates and times of day, as seconds from the first row."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ..clocks import DAY, HOUR
from .decoding import SHOWN, TableError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_PACKED_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-/ ]{_MONTH}[-/ ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}|{_PACKED_DATE}"
)
_WITHOUT_YEAR = r"\d\d?[-/]\d\d?(?=\s+\d\d?:)"
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?"
_CLOCK = (
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+|:\d{3})?))?\s*(?:([ap])\.?m\.?)?"
    rf"\s*({_ZONE})?"
)
_SPACED = rf"(?=\w)({_DATE}|{_WITHOUT_YEAR})?(?:(?(1)(?:t|,?\s+)){_CLOCK})?"
_PACKED = rf"({_PACKED_DATE})[:t_ ]?([01]\d|2[0-4]):?([0-5]\d)?([0-5]\d(?:\.\d+)?)?()({_ZONE})?"
STAMP = re.compile(f"{_SPACED}|{_PACKED}", re.IGNORECASE)
DATE, CLOCK = re.compile(_DATE, re.IGNORECASE), re.compile(_CLOCK, re.IGNORECASE)
_LEAP_YEAR, _COMMON_YEAR = 2004, 2001
NO_YEAR = 4
"""Marks a date without a year; it is a leap year, so that it holds every date."""


@dataclass(frozen=True)
class Stamps:
    """Seconds from the first row, and its time of day if they are local dates and times."""

    seconds: Array
    wall_clock: float | None


def parse_timestamps(cells: Sequence[str], dayfirst: bool | None) -> Stamps:
    """Cells in any of the usual spellings."""
    dates: dict[str, tuple[int, int]] = {}  # The number of each distinct date, and its first row.
    which, clocks, fractions = np.zeros(len(cells), int), np.zeros(len(cells)), np.zeros(len(cells))
    kind = None
    for i, cell in enumerate(cells):
        match = STAMP.fullmatch(cell.replace("\u2212", "-"))
        if not match:
            raise TableError(
                f"{cell[:SHOWN]!r} is neither a number nor a timestamp. Name the time column with "
                "time=, or its spelling with time_format=, as for strptime.",
                i,
            )
        groups = match.groups()
        date, hour, minute, second, half, zone = groups[6:] if groups[6] else groups[:6]
        kind = kind or (date is None, zone is None)
        if kind != (date is None, zone is None):
            raise TableError("either all rows or none must have a date, and an offset from UTC.", i)
        if date:
            which[i] = dates.setdefault(date, (len(dates), i))[0]
        if hour:
            hours = int(hour)
            if (half and hours > 12) or (date and hours > 24):
                raise TableError(f"{cell!r} has no such hour. Correct it.", i)
            if half:
                hours = hours % 12 + 12 * (half in "pP")
            second = second or "0"
            clocks[i] = HOUR * hours + 60 * int(minute or 0) + int(second[:2]) - _offset(zone)
            fractions[i] = float(f"0.{second[3:]}")
    if not dates:
        return _from_first(_past_midnight(clocks), fractions, None)
    rows = {date: row for date, (_, row) in dates.items()}
    seconds = _with_dates(_calendar(rows, dayfirst, which, clocks), which, clocks)
    return _from_first(seconds, fractions, clocks[0] if kind == (False, True) else None)


def from_dates(dates: Sequence[datetime.date], clocks: Array, is_local: bool) -> Stamps:
    """Return timestamps, given a date for each row and the seconds since its midnight."""
    distinct = {date: i for i, date in enumerate(dict.fromkeys(dates))}
    whole = np.floor(clocks)
    seconds = _with_dates(list(distinct), np.array([distinct[date] for date in dates]), whole)
    return _from_first(seconds, np.round(clocks - whole, 9), clocks[0] if is_local else None)


def _from_first(seconds: Array, fractions: Array, wall_clock: float | None) -> Stamps:
    return Stamps((seconds - seconds[0]) + (fractions - fractions[0]), wall_clock)


def _past_midnight(clocks: Array) -> Array:
    """A time of day that falls by over half a day is on the next day."""
    if clocks.max() > DAY:
        return clocks
    return clocks + DAY * np.append(0, np.cumsum(np.diff(clocks) < -DAY / 2))


class Format:
    """A spelling of timestamps, as for `strptime`. It also reads the hour 24."""

    def __init__(self, pattern: str) -> None:
        directives = re.findall("%(.)", pattern) if isinstance(pattern, str) else []
        if not directives:
            raise ValueError(f"time_format must be like '%d.%m.%y %H:%M', not {pattern!r}.")
        try:
            sample = datetime.datetime(_LEAP_YEAR, 1, 2, tzinfo=datetime.UTC)
            self._has_date = not set(directives).isdisjoint("dmbBjyYcxG")
            has_year = not set(directives).isdisjoint("yYcxG")
            self._year = "" if has_year else f"{_LEAP_YEAR if 'j' in directives else NO_YEAR:04} "
            self._pattern = "%Y " * (not has_year) + pattern
            datetime.datetime.strptime(sample.strftime(self._pattern), self._pattern)
        except (ValueError, re.error) as error:
            raise ValueError(f"time_format={pattern!r} is not for strptime: {error}.") from None
        self.text = pattern
        is_packed = re.fullmatch("(%[YymdjHMS])+", pattern)
        self._digits = len(sample.strftime(pattern)) if is_packed else 0

    def _moment(self, cell: str) -> datetime.datetime | None:
        if cell.isdecimal():  # As a number, 0030 has lost its zeros.
            cell = cell.zfill(self._digits)
        for pattern, days in ((self._pattern, 0), (self._pattern.replace("%H", "24"), 1)):
            try:
                moment = datetime.datetime.strptime(self._year + cell, pattern)
            except ValueError:
                continue
            # strptime would also take 2400 for 2:40, by reading single digits.
            if not self._digits or days or moment.strftime(self.text) == cell:
                return moment + datetime.timedelta(days)
        return None

    def fits(self, cell: str) -> bool:
        """Whether a cell is spelled in this format."""
        return self._moment(cell) is not None

    def parse(self, cells: Sequence[str]) -> Stamps:
        """Cells that are all spelled so."""
        dates, clocks, is_local = [], np.empty(len(cells)), True
        for i, cell in enumerate(cells):
            if (moment := self._moment(cell)) is None:
                raise TableError(
                    f"{cell[:SHOWN]!r} does not fit time_format={self.text!r}. Correct either, or "
                    "name the time column with time=.",
                    i,
                )
            dates.append(moment.date())
            clock = moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)
            clocks[i] = (clock - (moment.utcoffset() or datetime.timedelta())).total_seconds()
            is_local = moment.tzinfo is None
        if self._has_date:
            return from_dates(dates, clocks, is_local)
        whole = np.floor(clocks)
        return _from_first(_past_midnight(whole), np.round(clocks - whole, 6), None)


def _offset(zone: str | None) -> int:
    match = zone and re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if not match:
        return 0
    return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def _calendar(
    rows: dict[str, int], dayfirst: bool | None, which: Array, clocks: Array
) -> list[datetime.date]:
    """The date that each spelling means."""
    orders = [True, False] if dayfirst is None else [dayfirst]
    calendars, failures = [], []
    for order in orders:
        try:
            calendars.append([_date(text, row, order) for text, row in rows.items()])
        except TableError as failure:
            failures.append(failure)
    if not calendars:
        raise max(failures, key=lambda failure: failure.row or 0)
    if calendars[0][0].year == NO_YEAR and len(rows) < len(which):
        # Few write dates so, and those who do write every hour: even steps then show the order.
        even = [c for c in calendars if not np.diff(_with_dates(c, which, clocks), 2).any()]
        if len(even) == 1:
            return even[0]
    if dayfirst is None and len(rows) > 1:
        text, row = list(rows.items())[1]
        if re.fullmatch(r"\d\d\D\d\d\D\d\d", text):
            raise TableError(
                f"in {text!r} any part may be the year. If it is the last, give dayfirst=True or "
                "dayfirst=False; if not, give time_format=, as for strptime.",
                row,
            )
        for (text, row), one, other in zip(rows.items(), calendars[0], calendars[-1], strict=True):
            if one - calendars[0][0] != other - calendars[-1][0]:
                raise TableError(
                    f"{text!r} may have the day or the month first. Give dayfirst=True or "
                    "dayfirst=False.",
                    row,
                )
    return calendars[0]


def full_year(year: int) -> int:
    """A year of two digits is one from 1969 to 2068, as for `strptime`."""
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def _date(text: str, row: int, dayfirst: bool) -> datetime.date:
    numbers = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text.lower()):
        day, month, year = int(numbers[0]), 1 + _MONTHS.index(name[0][:3]), int(numbers[1])
    elif len(numbers) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif len(numbers[0]) == 4:
        year, month, day = map(int, numbers)
    else:
        month, day, year = [*map(int, numbers), NO_YEAR][:3]
        if dayfirst:
            day, month = month, day
    if name or len(numbers) > 2:
        year = full_year(year)
    try:
        return datetime.date(year, month, day)
    except ValueError:
        raise TableError(f"{text!r} is not a date. Correct it, or check dayfirst=.", row) from None


def _with_dates(dates: list[datetime.date], which: Array, clocks: Array) -> Array:
    def seconds(calendar: list[datetime.date]) -> Array:
        return DAY * np.array([date.toordinal() for date in calendar])[which] + clocks

    if dates[0].year != NO_YEAR and (len({date.year for date in dates}) == 1 or len(which) < 3):
        return seconds(dates)
    is_leap = any((date.month, date.day) == (2, 29) for date in dates)
    one_year = seconds([d.replace(year=_LEAP_YEAR if is_leap else _COMMON_YEAR) for d in dates])
    steps = np.diff(one_year)
    if dates[0].year == NO_YEAR:
        months = np.array([date.month for date in dates])[which]
        new_years = np.cumsum((months[:-1] == 12) & (months[1:] == 1))
        return one_year + (365 + is_leap) * DAY * np.append(0, new_years)
    # A typical year takes its months from several years, and is evenly spaced without them.
    return one_year if 0 < steps[0] <= DAY and (steps == steps[0]).all() else seconds(dates)
