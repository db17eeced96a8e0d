"""What a single cell holds: a value, a stand-in for a missing one, or other text."""

import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...common.checks import Array
from .numerals import readings
from .timestamps import STAMP, Format

_NO_NUMBER = re.compile(r"[-+]?(nan|inf)|na|n/a|null|none|###+|#[a-z/0]+[!?]?|-+|\?", re.IGNORECASE)
_LONGEST = 400  # Characters. No double needs so many, so a longer cell is text.
_NINES = re.compile(r"[67]?9+")  # Campbell's loggers write 6999 and 7999.
_INTEGER_LIMITS = [2**bits + less for bits in (15, 16, 31, 32) for less in (0, -1)]
_FILL_VALUE = 1e20  # The mark of missing data in climate files.
_OVERLOAD = 1e30  # Instruments write such numbers for a reading out of range.
# The leading digits of 1e30 and the like, SCPI's NaN, NetCDF's fill value and the largest floats.
_OVERLOAD_DIGITS = re.compile(r"1$|991$|99692|340|179")
_FAR_ABOVE = 1000  # Times all other values. Else a huge number may be data, such as a density.


class Vocabulary:
    """The spellings of one file.

    Attributes:
        numbers: The numbers that mean no reading.
        time_format: The user's format of the timestamps, if any.
        trusts_numbers: Whether the user has said that nothing stands for a missing reading.
    """

    def __init__(self, missing: Any, time_format: str | None) -> None:
        is_many = isinstance(missing, Iterable) and not isinstance(missing, str | bytes)
        given = list(missing) if is_many else [] if missing is None else [missing]
        if not all(isinstance(entry, str | numbers.Real) for entry in given):
            raise TypeError(f"missing must be a cell's text, a number or a list, not {missing!r}.")
        self._given = given
        self._texts = {str(entry).strip().casefold() for entry in given}
        self.numbers = [
            float(text.replace(",", "."))
            for text in self._texts
            if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", text)
        ]
        self.time_format = None if time_format is None else Format(time_format)
        self.trusts_numbers = is_many and not given

    def is_value(self, cell: str) -> bool:
        """Whether a cell is a number, a date or a time."""
        if len(cell) >= _LONGEST:
            return False
        if readings(cell) or STAMP.fullmatch(cell):
            return True
        return self.time_format is not None and self.time_format.fits(cell)

    def is_missing(self, cell: str) -> bool:
        """Whether the user has named this text as no reading."""
        return cell.casefold() in self._texts

    def option(self, more: Sequence[str | float]) -> str:
        """The option that names these cells as no reading too."""
        spelled = [repr(e) if isinstance(e, str) else f"{e:.15g}" for e in (*self._given, *more)]
        return f"missing={spelled[0]}" if len(spelled) == 1 else f"missing=[{', '.join(spelled)}]"

    def missing_among(self, cells: list[str]) -> Array:
        """`is_missing` of each cell."""
        if not self._texts:
            return np.zeros(len(cells), bool)
        return np.array([self.is_missing(cell) for cell in cells], bool)

    def stands_for_value(self, cell: str) -> bool:
        """Whether a cell is a value, or what programs write in place of one."""
        return bool(cell) and bool(
            self.is_value(cell) or self.is_missing(cell) or _NO_NUMBER.fullmatch(cell)
        )

    def is_text(self, cell: str) -> bool:
        """Whether a cell is neither a value, nor a stand-in for one, nor empty."""
        return bool(cell) and not self.stands_for_value(cell)


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment, which an error code of a spreadsheet such as #N/A is not."""
    return cells[0].startswith(("#", "%")) and not re.fullmatch(r"###+|#[A-Z/0]+[!?]?", cells[0])


def stand_ins(values: Array) -> list[float]:
    """The extremes that look like a code such as -9999, and lie far from all other values."""
    distinct = np.unique(values).tolist()
    low, high = 0, len(distinct)
    while low < high and _is_code(distinct[low]):
        low += 1
    while low < high and _is_code(distinct[high - 1]):
        high -= 1
    codes, others = distinct[:low] + distinct[high:], distinct[low:high]
    level = max(map(abs, others), default=0)
    codes = [code for code in codes if abs(code) < _FILL_VALUE or abs(code) > _FAR_ABOVE * level]
    if len(others) < 2:  # A heater may well switch between 0 and 999.
        return [c for c in codes if (c < 0 or c >= _OVERLOAD) and abs(c) > 2 * level]
    spread = others[-1] - others[0]
    return [code for code in codes if max(others[0] - code, code - others[-1]) > spread]


def _is_code(value: float) -> bool:
    if abs(value) in _INTEGER_LIMITS or abs(value) == _FILL_VALUE:
        return True
    digits = f"{abs(value):.14e}".partition("e")[0].replace(".", "").rstrip("0")
    nines = _NINES.fullmatch(digits) and digits.count("9")
    if abs(value) >= _OVERLOAD:
        return bool(nines or _OVERLOAD_DIGITS.match(digits))
    if not nines or abs(value) < 9:
        return False
    return nines > 2 or (digits == "99" and (value < 0 or value == 99))
