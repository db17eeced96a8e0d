"""The rows of data, without the notes among them and the footer below."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from .cells import is_comment
from .decoding import SHOWN, TableError
from .layout import Layout, Row

WRAPPED_ADVICE = "If the file is one series with several samples to a line, give wrapped=True"

_TOTAL = re.compile(r"(sub|grand )?totals?\b|sum(me)?\b|mean\b|average\b|gesamt\b", re.IGNORECASE)
_EXTREME = re.compile(r"(min|max)(imum)?\b|avg\b|std", re.IGNORECASE)


@dataclass
class Block:
    """Some columns of the rows of data.

    Attributes:
        numbers: The row of the file, for each of them.
        notes: Which of them lack a cell, but have text where others have none.
        doubt: The first thing that may have been misread.
        last: All cells of the last row that was taken.
    """

    columns: list[list[str]]
    numbers: list[int] = field(default_factory=list)
    notes: list[int] = field(default_factory=list)
    doubt: TableError | None = None
    last: list[str] = field(default_factory=list)

    def keep(self, rows: Sequence[int]) -> None:
        """Drop all other rows."""
        noted = set(self.notes)
        self.notes = [new for new, old in enumerate(rows) if old in noted] if noted else []
        self.numbers = [self.numbers[i] for i in rows]
        self.columns = [[column[i] for i in rows] for column in self.columns]


class BlockReader:
    """Reads the cells at some positions.

    Args:
        layout: The block.
        header: The row in which the columns were found by name, if they were.
        most: How many cells a row may have.
        positions: The columns.
        timed: Whether rows have their own times, so that one can be left out.
    """

    def __init__(
        self, layout: Layout, header: Row | None, most: int, positions: Sequence[int], timed: bool
    ) -> None:
        self._layout, self._header, self._most, self._timed = layout, header, most, timed
        self._block = Block([[] for _ in positions])
        self._wanted = list(zip(positions, self._block.columns, strict=True))
        self._last = max(positions)

    def read(self) -> Block:
        """Return the block of data."""
        layout, first, key = self._layout, self._first_row(), self._layout.positions[0]
        aside: list[Row] = []  # A footer, unless more data follow.
        for row in layout.source.rows(layout.delimiter):
            number, cells = row
            starts_plainly = not key and cells[0][:1].isdigit() and cells[0][-1].isdigit()
            if starts_plainly and not aside and number >= first:
                self._take(row)  # Nearly every row, at the least cost.
            elif number < first or is_comment(cells):
                continue
            elif layout.label(cells) or _TOTAL.match(_first(cells)):
                aside.append(row)
            elif not aside:
                self._take(row)
            elif not self._is_wanted(cells):
                aside.append(row)
            elif self._resumes_after(aside, number):
                self._take(row)
                aside = []
            else:
                return self._block
        self._footer(aside)
        return self._block

    def _first_row(self) -> int:
        layout, header = self._layout, self._header
        first = layout.body[0][0]
        for number, cells in reversed(layout.above):
            if number <= max(layout.source.skip, header[0] if header else 0):
                break
            if layout.may_be_data(cells):
                first = number
            elif header is None and not is_comment(cells):
                break
        return first

    def _is_wanted(self, cells: list[str]) -> bool:
        """Whether a row is data, at least as far as it is read."""
        layout = self._layout
        needed = [layout.positions[0], *(position for position, _ in self._wanted)]
        stands = layout.source.vocabulary.stands_for_value
        has_them = len(cells) > max(needed) and all(stands(cells[i]) for i in needed)
        return len(cells) <= self._most and (has_them or layout.fits(cells))

    def _take(self, row: Row) -> None:
        number, cells = row
        layout, block, count = self._layout, self._block, len(cells)
        if (count > self._most and not self._ends_in_a_note(cells)) or (
            count < self._most and layout.delimiter == " "
        ):
            remedy = "Put names and numbers that hold the separator in quotes, or give delimiter="
            if count == layout.width:
                remedy += "; if the names do not fit the data, give positions from 0"
            if self._may_be_wrapped():
                remedy = WRAPPED_ADVICE if count < layout.width else f"{remedy}. {WRAPPED_ADVICE}"
            raise TableError(
                f"it has {count} cells where {self._most} are expected. {remedy}.", number
            )
        padded = cells if count > self._last else cells + [""] * (self._last + 1 - count)
        has_gap = False
        for position, column in self._wanted:
            column.append(padded[position])
            has_gap = has_gap or not padded[position]
        if has_gap and layout.is_note(cells):
            block.notes.append(len(block.numbers))
        block.numbers.append(number)
        block.last = cells

    def _may_be_wrapped(self) -> bool:
        """Whether only the first column is read, from lines of numbers with no time."""
        layout = self._layout
        return not self._timed and not self._last and len(layout.positions) == layout.width > 1

    def _ends_in_a_note(self, cells: list[str]) -> bool:
        """Whether a whole row is followed by text, which is harmless where no names are counted."""
        layout = self._layout
        is_text = layout.source.vocabulary.is_text
        return self._header is None and layout.fits(cells) and is_text(cells[layout.width])

    def _take_labelled(self, row: Row) -> None:
        self._take(row)
        if not self._timed:
            label = self._layout.label(row[1]) or _first(row[1])
            remedy = f"give skip={row[0]}" if row[0] < self._layout.typical[0] else "delete it"
            self._doubt(
                f"it starts with {label[:SHOWN]!r}, but was read as data. If it is none, {remedy}.",
                row[0],
            )

    def _resumes_after(self, aside: list[Row], following: int) -> bool:
        """Deal with the rows between two rows of data, and say whether the block goes on."""
        layout = self._layout
        headers = [cells for _, cells in layout.above if len(cells) >= layout.width]
        if self._block.numbers and any(cells in headers for _, cells in aside):
            if not self._timed:
                self._doubt(
                    "the header comes again, but the rows were taken as evenly spaced. If the "
                    f"logger paused, give time=, or skip={following - 1} for the later rows alone.",
                    aside[0][0],
                )
            return True
        for number, cells in aside:
            is_data = layout.may_be_data(cells)
            if self._block.numbers and not is_data and len(cells) >= layout.width > 1:
                self._doubt(
                    f"another table starts, and was left out. To read it, give skip={number - 1}.",
                    number,
                )
                return False
            if is_data or not self._timed:
                self._take_labelled((number, cells))
        return True

    def _footer(self, aside: list[Row]) -> None:
        layout = self._layout
        for number, cells in aside:
            if _TOTAL.match(_first(cells)) or _EXTREME.match(_first(cells)):
                return
            if not layout.fits(cells):
                if layout.may_be_data(cells):
                    self._doubt(
                        f"it starts with {layout.label(cells)[:SHOWN]!r}, so the table was ended "
                        "before it. If it is data, correct it.",
                        number,
                    )
                return
            self._take_labelled((number, cells))

    def _doubt(self, message: str, number: int) -> None:
        self._block.doubt = self._block.doubt or TableError(message, number)


def _first(cells: list[str]) -> str:
    return next(filter(None, cells))
