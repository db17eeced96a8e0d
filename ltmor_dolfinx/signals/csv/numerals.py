"""Columns of numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...common.checks import Array
from .decoding import SHOWN, TableError

NumberReader = Callable[[Sequence[str]], Array]
"""`parse_numbers` with the decimal mark of a file."""

_SPELLING = str.maketrans("\u2212\u2013\x96dD\u00a0\u202f\u2009\u2019'", "---ee     ")
_PLAIN = re.compile(r"[-+0-9.eE]*")
_OTHER = {".": ",", ",": "."}
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} ][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in _OTHER.items()
}


def readings(cell: str) -> set[str]:
    """The decimal marks with which `cell` is a number."""
    cell = cell.translate(_SPELLING)
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)}


def certain_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell needs."""
    return {mark for cell in cells if len(marks := readings(cell)) == 1 for mark in marks}


def parse_numbers(cells: Sequence[str], decimal: str | None, hints: set[str]) -> Array:
    """The values of a column.

    Args:
        cells: The column.
        decimal: The decimal mark, if the user gave it.
        hints: The marks that the rest of the file suggests, for cells such as `1,234`.
    """
    mark = decimal or _decimal_mark(cells, hints)
    try:
        if mark != "." or not _PLAIN.fullmatch("".join(cells)):
            raise ValueError
        values = np.array(cells, float)
    except ValueError:
        values = np.empty(len(cells))
        plain = str.maketrans({mark: ".", _OTHER[mark]: None, " ": None})
        for i, cell in enumerate(cells):
            spelled = cell.translate(_SPELLING)
            if not _NUMBER[mark].fullmatch(spelled):
                problem = f"{cell[:SHOWN]!r} is not a number"
                if readings(cell):
                    problem += f" with the decimal mark {mark!r} of the other rows or of decimal="
                raise TableError(f"{problem}. Correct it.", i) from None
            values[i] = float(spelled.translate(plain))
    if not np.isfinite(values).all():
        raise TableError("the number is too large. Correct it.", int(np.isfinite(values).argmin()))
    return values


def _decimal_mark(cells: Sequence[str], hints: set[str]) -> str:
    doubtful = None
    for i, cell in enumerate(cells):
        if "." in cell or "," in cell:
            marks = readings(cell)
            if len(marks) == 1:
                return marks.pop()
            if marks and doubtful is None:
                doubtful = i
    if doubtful is None:
        return "."
    cell = cells[doubtful]
    mark = "." if "." in cell else ","
    if hints != {mark}:
        raise TableError(
            f"{cell!r} may be a fraction or a whole number with its thousands marked. "
            "Give decimal='.' or decimal=','.",
            doubtful,
        )
    return mark
