"""Columns of dates and times of day, as seconds from the first row."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from .decoding import TableError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-/ ]{_MONTH}[-/ ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = (
    r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?"
)
STAMP = re.compile(rf"(?=\w)({_DATE})?(?:(?(1)(?:t|,?\s+)){_CLOCK})?", re.IGNORECASE)
DATE, CLOCK = re.compile(_DATE, re.IGNORECASE), re.compile(_CLOCK, re.IGNORECASE)
_DAY = 86_400


def parse_timestamps(cells: Sequence[str], dayfirst: bool | None) -> Array:
    """Seconds from the first cell."""
    dates: dict[str, tuple[int, int]] = {}  # The number of each distinct date, and its first row.
    which, clocks, fractions = np.zeros(len(cells), int), np.zeros(len(cells)), np.zeros(len(cells))
    kind = None
    for i, cell in enumerate(cells):
        match = STAMP.fullmatch(cell.replace("\u2212", "-"))
        if not match:
            raise TableError(
                f"{cell[:40]!r} is neither a number nor a timestamp. Correct or delete the row.",
                i,
            )
        date, hour, minute, second, half, zone = match.groups()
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
            whole, _, fraction = (second or "0").replace(",", ".").partition(".")
            clocks[i] = 3600 * hours + 60 * int(minute) + int(whole) - _offset(zone)
            fractions[i] = float(f"0.{fraction}")
    if dates:
        rows = {date: row for date, (_, row) in dates.items()}
        clocks = _with_dates(_calendar(rows, dayfirst), which, clocks)
    return (clocks - clocks[0]) + (fractions - fractions[0])


def _offset(zone: str | None) -> int:
    match = zone and re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if not match:
        return 0
    return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def _calendar(rows: dict[str, int], dayfirst: bool | None) -> list[datetime.date]:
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
    if dayfirst is None and len(rows) > 1:
        text, row = list(rows.items())[1]
        if re.fullmatch(r"\d\d\D\d\d\D\d\d", text):
            raise TableError(
                f"in {text!r} any part may be the year. If it is the last, give dayfirst=True or "
                "dayfirst=False; if not, write it with four digits.",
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


def _date(text: str, row: int, dayfirst: bool) -> datetime.date:
    numbers = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text.lower()):
        day, month, year = int(numbers[0]), 1 + _MONTHS.index(name[0][:3]), int(numbers[1])
    elif len(numbers[0]) == 4:
        year, month, day = map(int, numbers)
    else:
        month, day, year = map(int, numbers)
        if dayfirst:
            day, month = month, day
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return datetime.date(year, month, day)
    except ValueError:
        raise TableError(f"{text!r} is not a date. Correct it, or check dayfirst=.", row) from None


def _with_dates(dates: list[datetime.date], which: Array, clocks: Array) -> Array:
    def seconds(calendar: list[datetime.date]) -> Array:
        return _DAY * np.array([date.toordinal() for date in calendar])[which] + clocks

    if len({date.year for date in dates}) > 1 and len(which) > 2:
        # A typical year takes its months from several years, and is evenly spaced without them.
        year = 2004 if any((date.month, date.day) == (2, 29) for date in dates) else 2001
        typical = seconds([date.replace(year=year) for date in dates])
        steps = np.diff(typical)
        if 0 < steps[0] <= _DAY and (steps == steps[0]).all():
            return typical
    return seconds(dates)
