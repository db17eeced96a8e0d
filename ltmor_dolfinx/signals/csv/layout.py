"""Finding the separator, and the block of data between any header and footer."""

import csv
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .cells import Vocabulary, is_comment
from .decoding import TableError
from .timestamps import CLOCK, DATE

Row = tuple[int, list[str]]
"""The number of a row in the file, from 1, and its cells."""

_SAMPLE = 500  # Rows from which the layout is told: more than any usual preamble.
_LATE_ROWS = 50  # Of the sample, since the preamble may be long.
_BLOCKS = 6  # Shapes of rows that are tried as the table, the weightiest first.
_DELIMITERS = "\t;|, "
_CHUNK = re.compile(r".{1,65536}[^\r\n]*(?:\r\n?|\n)?", re.DOTALL)  # Up to the end of a line.
_VALUE, _TEXT, _BLANK = "v", "t", " "
_LONE_ROW = 0.9  # One row is no table, and weighs next to nothing.
_NAMED_ROWS = 0.5  # Rows that start with text may be settings, and weigh less.


@dataclass(frozen=True)
class Source:
    """The text of a file, and how many of its first rows hold no data."""

    text: str
    skip: int
    vocabulary: Vocabulary

    def lines(self) -> Iterator[str]:
        """The lines of the file, with any line ending. Most callers want only the first few."""
        chunks = (io.StringIO(chunk[0], newline=None) for chunk in _CHUNK.finditer(self.text))
        return itertools.chain.from_iterable(chunks)

    def rows(self, delimiter: str) -> Iterator[Row]:
        """The rows that are neither skipped nor empty."""
        reader = _reader(itertools.islice(self.lines(), self.skip, None), delimiter)
        number = self.skip
        try:
            for cells in reader:
                last = self.skip + reader.line_num
                if last > number + 1 and any(map(self.vocabulary.is_value, cells)):
                    raise TableError(
                        "a quotation mark is not closed in its line. Close it there.", number + 1
                    )
                number = last
                if cells := _trimmed(cells):
                    yield number, cells
        except csv.Error as error:
            raise TableError(
                f"{error}. Check the quotation marks, and delimiter=.", number + 1
            ) from None

    def skipped_rows(self, delimiter: str) -> Iterator[Row]:
        """The last skipped rows with text in them, which may still name the columns."""
        lines = enumerate(itertools.islice(self.lines(), self.skip), 1)
        for number, line in deque((r for r in lines if not r[1][:1].isdigit()), _SAMPLE):
            cells = _trimmed(next(_reader(iter([line[: csv.field_size_limit()]]), delimiter), []))
            if any(map(self.vocabulary.is_text, cells)):
                yield number, cells

    def line(self, number: int) -> str:
        """Return one row as it stands in the file."""
        return next(itertools.islice(self.lines(), number - 1, None)).rstrip()


def _reader(lines: Iterator[str], delimiter: str) -> Any:
    """A blank as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
        lines = (line[1:-1] if line[:2] + line[-2:] == '("")' else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True)
class Layout:
    """A block of like rows near the start of a file, under one delimiter.

    Attributes:
        above: The rows before the block.
        body: Its rows and those after it, within the sample.
        shape: For each cell of a typical row, whether it is a value, text or blank.
        positions: Where such a row has values.
        typical: The first such row.
    """

    source: Source
    delimiter: str
    above: list[Row]
    body: list[Row]
    shape: str
    positions: tuple[int, ...]
    typical: Row

    @property
    def width(self) -> int:
        """The number of cells of a typical row."""
        return len(self.shape)

    def label(self, cells: list[str]) -> str:
        """Text where a typical row has its first value, or nothing before that."""
        leading = zip(cells[: self.positions[0] + 1], self.shape, strict=False)
        is_text = self.source.vocabulary.is_text
        return next((cell for cell, kind in leading if kind != _TEXT and is_text(cell)), "")

    def fits(self, cells: list[str]) -> bool:
        """Whether a row has a value wherever a typical one has."""
        stands = self.source.vocabulary.stands_for_value
        return len(cells) > self.positions[-1] and all(stands(cells[i]) for i in self.positions)

    def may_be_data(self, cells: list[str]) -> bool:
        """Whether a row could be data with gaps or faults, as opposed to names, units or notes."""
        vocabulary = self.source.vocabulary
        present = [cells[i] for i in self.positions if i < len(cells)]
        # A dash is also the unit of a pure number.
        marks = [cell for cell in present if cell.strip("-") or vocabulary.is_missing(cell)]
        if is_comment(cells) or not any(map(vocabulary.stands_for_value, marks)):
            return False
        if self.label(cells):
            return len(cells) == self.width and sum(map(vocabulary.is_text, present)) < 2
        return True

    def may_be_header(self, number: int | None) -> bool:
        """Whether a row comes before the first typical one, and starts or ends unlike that."""
        rows = dict([*self.above, *self.body])
        if number is None or number >= self.typical[0] or number not in rows:
            return False
        return (
            bool(self.label(rows[number])) or not rows[number][0] or len(rows[number]) != self.width
        )

    def is_note(self, cells: list[str]) -> bool:
        """Whether a row has text where a typical one has nothing."""
        pairs = itertools.zip_longest(cells, self.shape, fillvalue=_BLANK)
        is_text = self.source.vocabulary.is_text
        return any(kind == _BLANK and is_text(cell.strip()) for cell, kind in pairs)

    def names(self, cells: list[str]) -> list[str]:
        """The cells of a header row, in line with those of the data where that can be told."""
        names = [cells[0].lstrip("#% "), *cells[1:]] if cells[0][:1] in ("#", "%") else cells
        if self.delimiter != " ":
            return ["#", *names[1:]] if cells[0] == "#" else names
        joined: list[str] = []
        for name in filter(None, names):
            unclosed = joined and sum(map(joined[-1].count, "([")) > sum(
                map(joined[-1].count, ")]")
            )
            if joined and (name[0] in "([" or unclosed):
                joined[-1] += f" {name}"
            else:
                joined.append(name)
        if len(joined) == self.width - 1:  # One name may stand over a date and its time of day.
            for i, (date, clock) in enumerate(itertools.pairwise(self.typical[1])):
                if DATE.fullmatch(date) and CLOCK.fullmatch(clock):
                    return [*joined[: i + 1], "", *joined[i + 1 :]]
        return joined


def find_layouts(source: Source, delimiter: str | None) -> list[Layout]:
    """The blocks, the likeliest first, under the delimiter that best explains the text."""
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', source.text, re.IGNORECASE)
    if delimiter is None and declared:
        delimiter = declared[1]
    options = "delimiter= and skip=" if source.skip else "delimiter="
    choices, failure = [], TableError(f"it has no rows of numbers. Check the file, and {options}.")
    for candidate in delimiter or _DELIMITERS:
        try:
            choices.append(_layouts(source, candidate))
        except TableError as error:
            failure = error
    best = max(filter(None, choices), key=lambda layouts: _fitness(layouts[0]), default=None)
    # A poor fit under another delimiter would hide the row that is at fault.
    if best is None or (failure.row is not None and best[0].above and not _has_header(best[0])):
        raise failure
    return best


def _layouts(source: Source, delimiter: str) -> list[Layout]:
    is_value = source.vocabulary.is_value
    rows = list(itertools.islice(source.rows(delimiter), _SAMPLE))
    shapes = [
        "".join(_VALUE if is_value(cell) else _TEXT if cell else _BLANK for cell in cells)
        * (not is_comment(cells))
        for _, cells in rows
    ]
    with_values = [shape for shape in reversed(shapes) if _VALUE in shape]
    late, everywhere = Counter(with_values[:_LATE_ROWS]), Counter(with_values)
    ranked = sorted(late, key=lambda shape: -_weight(shape, late[shape]))
    ranked += [shape for shape in everywhere if shape not in late]
    skipped = list(source.skipped_rows(delimiter)) if ranked else []
    layouts = []
    for shape in ranked[:_BLOCKS]:
        positions = tuple(i for i, kind in enumerate(shape) if kind == _VALUE)
        start = typical = shapes.index(shape)
        for i in reversed(range(typical)):  # Rows with gaps or with more cells may come first.
            if shapes[i][: positions[0] + 1] == shape[: positions[0] + 1]:
                start = i
            elif shapes[i]:
                break
        above, body = skipped + rows[:start], rows[start:]
        layouts.append(Layout(source, delimiter, above, body, shape, positions, rows[typical]))
    return layouts


def _weight(shape: str, rows: int) -> float:
    """The values in such rows."""
    return (rows - _LONE_ROW) * shape.count(_VALUE) * (_NAMED_ROWS if shape[0] == _TEXT else 1)


def _has_header(layout: Layout) -> bool:
    return any(len(layout.names(cells)) >= layout.width for _, cells in layout.above)


def _fitness(layout: Layout) -> tuple[bool, bool, bool, float, bool]:
    """A tab or semicolon in the data settles it. Commas and blanks also occur inside cells."""
    splits = layout.width > 1
    rows = [row for _, row in layout.body if not is_comment(row)]
    while not layout.fits(rows[-1]):  # A footer.
        rows.pop()
    cells = [cell for row in rows[:_LATE_ROWS] for cell in row if cell]
    whole = [cell for cell in cells if cell[-1] != ","]  # More likely an empty cell than 6,0.
    share = sum(map(layout.source.vocabulary.stands_for_value, whole)) / len(cells)
    pads_another = any(cell.endswith((",", ";")) for cell in layout.typical[1][:-1])
    return (
        len(rows) > 1,
        layout.delimiter in "\t;|" and any(len(row) > 1 for row in rows) and not pads_another,
        _has_header(layout) or not layout.above,
        round(share, 1),
        splits,
    )
