"""One series with several samples to a line, such as an earthquake record of PEER's."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common.checks import positive_number
from .captions import SECONDS_IN
from .cells import is_comment
from .decoding import SHOWN, TableError
from .layout import Row, Source
from .numerals import certain_marks, parse_numbers
from .reading import Column, Reading, check_time_options, located, tables_of
from .values import read_values

_HEADER_ROWS = 50  # PEER's header has four. Users add a few.
_SAME_STEP = 1e-9  # Two spellings of one number differ by rounding.
_NUMBER, _GAP = r"\d*[.,]?\d+(?:[ed][-+]?\d+)?", r"[\s,;|\"]"
_COUNT_AND_STEP = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\bNPTS\s*={_GAP}*(?P<count>\d+){_GAP}*DT\s*=(?:[\s;|\"]|,(?!\d+[\s;|\"]+[a-z]))*"
        rf"(?P<step>{_NUMBER}){_GAP}*(?P<milli>ms)?",
        rf"(?<![\d.])(?P<count>\d+){_GAP}+?(?P<step>{_NUMBER}){_GAP}+NPTS{_GAP}*DT\b(?P<milli>)",
    )
]
_DECIMAL_COMMA = re.compile(r",\d+(?:[eEdD][-+]?\d+)?\"?(?:[ \t;|]+|(?<=\"),)\"?[-+]?\d*,\d")
_RUN_TOGETHER = r"(?<=\d)(?=[-+]\d*[.,])"  # In fields of a fixed width, a sign may fill the gap.


@dataclass(frozen=True)
class Announcement:
    """The row of a record's header that gives the number of its samples, and their spacing."""

    row: int
    count: int
    step: float


class Series:
    """Evenly spaced samples, in the order of reading. It offers what a `TextTable` does."""

    def __init__(
        self,
        path: str,
        source: Source,
        rows: list[Row],
        decimal: str | None,
        step: float | None = None,
        doubts: Sequence[TableError] = (),
    ) -> None:
        self._path, self._source, self._decimal = path, source, decimal
        self._step, self._doubts, self._first = step, doubts, rows[0][0]
        rows = [row for row in rows if row[0] > source.skip]
        self._cells = [cell for _, cells in rows for cell in cells]
        self._numbers = [number for number, cells in rows for _ in cells]

    def has(self, name: str) -> bool:
        """Whether a column has this name: a series has no named columns."""
        return False

    def listing(self) -> str:
        """A sentence that says which columns there are."""
        return "It holds one series, which is column 0"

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
        """The series, once for each of `columns`. The arguments are as for a `TextTable`."""
        vocabulary, doubts = self._source.vocabulary, [(d, d.row) for d in self._doubts]
        check_time_options(time, step, unit, vocabulary)
        title = "".join(itertools.islice(self._source.lines(), self._first - 1)).casefold()
        hints = certain_marks(self._cells[: _HEADER_ROWS**2]) or {"."}
        try:
            for column in columns:
                if not (column.casefold() in title if isinstance(column, str) else column == 0):
                    raise TableError(f"it has no column {column!r}. {self.listing()}.")
            spacing = self._spacing(time, step, unit)
            numbers = partial(parse_numbers, decimal=self._decimal, hints=hints)
            values, doubt = read_values(self._cells, "the series", [], vocabulary, numbers)
        except TableError as error:
            row = None if error.row is None else self._numbers[error.row]
            raise ValueError(located(self._path, error, row)) from None
        if doubt is not None:
            doubts.append((doubt, self._numbers[doubt.row or 0]))
        if self._step is not None and abs(spacing - self._step) > _SAME_STEP * spacing:
            message = f"step= overrides the {self._step:g} s of its header. Leave it out."
            doubts.append((TableError(message), None))
        tables = tables_of(spacing * np.arange(len(values)), [values] * len(columns), from_zero)
        texts = [located(self._path, *pair) for pair in doubts]
        return Reading(tables, ["the series"] * len(columns), f"steps of {spacing:g}", texts)

    def _spacing(self, time: object, step: float | None, unit: str | None) -> float:
        if time is not None:
            raise TableError("it is one series, with no time column. Leave out time=.")
        if step is not None:
            return positive_number(step, "step") * SECONDS_IN[unit or "s"]
        if not self._step:
            raise TableError("it does not give the spacing of its samples. Give step=.")
        return self._step


def announced_series(path: str, source: Source, decimal: str | None) -> Series | None:
    """The record that a header with `NPTS` and `DT` announces; None if the file is no such record.

    Raises:
        TableError: If it has another number of samples.
    """
    if (header := _announcement(source)) is None:
        return None
    runs = _runs(source, header.row, None, decimal)
    is_numbers, rows = runs[0] if runs else (True, [])
    if not is_numbers and len(runs) > 1 and len(runs[1][1]) == header.count:
        return None  # A table, with names for its columns.
    if not is_numbers:
        rows = runs[1][1] if len(runs) > 1 else []
    if len(rows) == header.count and len(rows[0][1] if rows else ()) > 1:
        return None  # A table, with a row for each sample.
    rows = [(number, list(filter(None, cells))) for number, cells in rows]
    if (count := sum(len(cells) for _, cells in rows)) != header.count or not count:
        problem = f"its header announces {header.count} samples, but it has {count}"
        if rest := [run for is_numbers, run in runs[1:] if not is_numbers]:
            number, cells = rest[0][0]
            text = next(filter(source.vocabulary.is_text, cells), "")
            problem += f" before {text[:SHOWN]!r} in row {number}"
        raise TableError(f"{problem}. Fetch the record again, or correct it.", header.row)
    return Series(path, source, rows, decimal, header.step)


def wrapped_series(path: str, source: Source, delimiter: str | None, decimal: str | None) -> Series:
    """The longest block of numbers, with a doubt if others may belong to it, or some do not."""
    runs = _runs(source, source.skip, delimiter, decimal)
    blocks = [rows for is_numbers, rows in runs if is_numbers]
    if not blocks:
        raise TableError("it has no rows of numbers. Check the file, and delimiter= and skip=.")
    rows = max(blocks, key=lambda rows: sum(len(cells) for _, cells in rows))
    width, doubts = len(rows[(len(rows) - 1) // 2][1]), []
    for other in blocks:
        if other is not rows and (other[0][0] > rows[0][0] or len(other[-1][1]) == width):
            message = (
                f"these numbers were left out: the series was taken from the rows {rows[0][0]} to "
                f"{rows[-1][0]}. Delete the text between them, or the rows that are not wanted."
            )
            doubts.append(TableError(message, other[0][0]))
    for number, cells in (row for is_numbers, run in runs if not is_numbers for row in run):
        is_alike = len(cells) == width or (number > rows[0][0] and len(cells) < width)
        if is_alike and 2 * sum(map(source.vocabulary.is_value, cells)) >= len(cells):
            text = next(filter(source.vocabulary.is_text, cells))[:SHOWN]
            message = f"it was left out, since {text!r} is not a number. Correct or delete it."
            doubts.append(TableError(message, number))
    for number, cells in rows[:-1]:
        if len(cells) != width:
            remedy = f"give skip={number}" if number == rows[0][0] else "correct it"
            message = f"it has {len(cells)} samples, but others have {width}. If that is wrong,"
            doubts.append(TableError(f"{message} {remedy}.", number))
    return Series(path, source, rows, decimal, doubts=doubts[:1])


def _announcement(source: Source) -> Announcement | None:
    for number, line in enumerate(itertools.islice(source.lines(), _HEADER_ROWS), 1):
        for match in filter(None, (p.search(line[: 10 * SHOWN]) for p in _COUNT_AND_STEP)):
            step = float(match["step"].lower().replace(",", ".").replace("d", "e"))
            return Announcement(number, int(match["count"]), step / (1000 if match["milli"] else 1))
    return None


def _runs(
    source: Source, skip: int, delimiter: str | None, decimal: str | None
) -> list[tuple[bool, list[Row]]]:
    """The rows after the first `skip`, in runs that are all numbers or all not."""
    lines = list(enumerate(source.lines(), 1))[skip:]
    marks = delimiter or ";|\t,"
    if decimal == "," or (decimal is None and any(_DECIMAL_COMMA.search(s) for _, s in lines)):
        marks = delimiter or ";|\t"
    gap = re.compile(rf"\"?(?: *[{re.escape(marks)}] *|\s+|(?<=\"),)\"?|{_RUN_TOGETHER}")
    rows = [(n, gap.split(line.rstrip(f'{marks} \n"').lstrip(' "'))) for n, line in lines]
    stands = source.vocabulary.stands_for_value
    runs = itertools.groupby(
        (row for row in rows if any(row[1]) and not is_comment(row[1])),
        key=lambda row: all(stands(cell) for cell in row[1] if cell),
    )
    return [(is_numbers, list(run)) for is_numbers, run in runs]
