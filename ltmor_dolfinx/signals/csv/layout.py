"""Finding the separator, the header and the first row of data."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from .decoding import TableError
from .numerals import readings
from .timestamps import STAMP

Row = tuple[int, list[str]]
"""The number of a row in the file, from 1, and its cells."""

_SAMPLE = 500
_DELIMITERS = "\t;|, "
_MISSING = {"nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf"}


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty. A blank as the delimiter stands for any run of blanks."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 0
    try:
        for cells in reader:
            if reader.line_num > number + 1 and any(map(is_value, cells)):
                raise TableError(
                    "a quotation mark is not closed in its line. Close it there.", number + 1
                )
            number, cells = reader.line_num, [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells
    except csv.Error as error:
        raise TableError(
            f"{error}. Check the quotation marks, and delimiter=.", number + 1
        ) from None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time."""
    return len(cell) < 400 and bool(readings(cell) or STAMP.fullmatch(cell))


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment, which an error code of a spreadsheet such as #N/A is not."""
    return cells[0].startswith("#") and not re.fullmatch(r"###+|#[A-Z/0]+[!?]?", cells[0])


@dataclass(frozen=True)
class Layout:
    """What the start of a file looks like under one delimiter.

    Attributes:
        above: The rows before the first one with a value wherever a typical row has one.
        body: That row and those after it, within the sample.
        positions: Where a typical row has values.
        width: The number of cells of a typical row.
    """

    delimiter: str
    above: list[Row]
    body: list[Row]
    positions: tuple[int, ...]
    width: int

    def may_be_data(self, cells: list[str]) -> bool:
        """Whether a row could be data with gaps or faults, as opposed to names or units."""
        present = [cells[i] for i in self.positions if i < len(cells)]
        return not is_comment(cells) and any(is_value(c) or c.lower() in _MISSING for c in present)

    def names(self, cells: list[str]) -> list[str]:
        """The cells of a header row, in line with those of the data where that can be told."""
        names = [cells[0].lstrip("#% "), *cells[1:]] if cells[0][:1] in ("#", "%") else cells
        if self.delimiter != " ":
            return names
        joined: list[str] = []
        for name in filter(None, names):
            unclosed = joined and sum(map(joined[-1].count, "([")) > sum(
                map(joined[-1].count, ")]")
            )
            if joined and (name[0] in "([" or unclosed):
                joined[-1] += f" {name}"
            else:
                joined.append(name)
        return joined


def find_layout(text: str, delimiter: str | None) -> Layout:
    """The layout under the delimiter that best explains the start of the text."""
    if delimiter is None and (declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE)):
        delimiter = declared[1]
    start = text[: 2**22]
    layouts, failure = [], TableError("it has no rows of numbers. Check the file, and delimiter=.")
    for candidate in delimiter or _DELIMITERS:
        try:
            layouts.append(
                _layout(list(itertools.islice(rows_of(start, candidate), _SAMPLE)), candidate)
            )
        except TableError as error:
            failure = error
    best = max(filter(None, layouts), key=_fitness, default=None)
    # A poor fit under another delimiter would hide the row that is at fault.
    if best is None or (failure.row is not None and best.above and not _has_header(best)):
        raise failure
    return best


def _layout(rows: list[Row], delimiter: str) -> Layout | None:
    patterns = [
        () if is_comment(cells) else tuple(i for i, cell in enumerate(cells) if is_value(cell))
        for _, cells in rows
    ]
    counts = Counter(
        filter(None, patterns[-50:][::-1])
    )  # Late rows, since the preamble may be long.
    if not counts:
        return None
    positions = counts.most_common(1)[0][0]
    first = next(i for i, pattern in enumerate(patterns) if set(pattern) >= set(positions))
    width = Counter(len(cells) for _, cells in rows[first:]).most_common(1)[0][0]
    return Layout(delimiter, rows[:first], rows[first:], positions, width)


def _has_header(layout: Layout) -> bool:
    return any(len(layout.names(cells)) >= layout.width for _, cells in layout.above)


def _fitness(layout: Layout) -> tuple[bool, bool, float, bool]:
    """A tab or semicolon in the data settles it. Commas and blanks also occur inside cells."""
    splits = layout.width > 1
    cells = [cell for _, row in layout.body[:50] for cell in row if cell]
    share = sum(map(is_value, cells)) / len(cells)
    return (
        splits and layout.delimiter in "\t;|",
        _has_header(layout) or not layout.above,
        round(share, 1),
        splits,
    )
