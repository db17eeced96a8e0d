"""First and last rows that look like data and are none, and rows that are left empty."""

from contextlib import suppress

import numpy as np

from .block import Block
from .cells import Vocabulary
from .decoding import TableError
from .layout import Layout
from .numerals import NumberReader

_FAR = 10  # Times the size of all other rows: such a first row is of another kind.
_TOTAL_ROUNDING = 1e-3  # A printed total is the sum of values with more digits than their cells.


def drop_timeless_rows(block: Block, count: int, vocabulary: Vocabulary) -> None:
    """Drop the rows that have no time. The first `count` columns are values, and the rest time."""
    values, clock = block.columns[:count], block.columns[count:]
    timeless = np.zeros(len(block.numbers), bool)
    for cells in clock:  # A time may well be the number that means no reading.
        named = np.flatnonzero(vocabulary.missing_among(cells))
        timeless[[i for i in named if not vocabulary.is_value(cells[i])]] = True
    rows = np.flatnonzero(~timeless).tolist()
    while rows and not any(cells[rows[-1]] for cells in clock):
        rows.pop()
    # Notes before the first reading do not start the clock.
    while rows and rows[0] in block.notes and not any(cells[rows[0]] for cells in values):
        rows.pop(0)
    if len(rows) < len(block.numbers):
        block.keep(rows)


def fill_empty_rows(block: Block) -> None:
    """Mark each empty row of a file with one column as a gap, which would shift later times."""
    spacing = np.diff(block.numbers)
    if len(spacing) and spacing.max() > spacing.min():
        cells = dict(zip(block.numbers, block.columns[0], strict=True))
        block.numbers = sorted({*range(block.numbers[0], block.numbers[-1], spacing.min()), *cells})
        block.columns = [[cells.get(n, "") for n in block.numbers] for _ in block.columns]


def drop_unlabelled_total(block: Block, layout: Layout, numbers: NumberReader) -> None:
    """A last row whose first cells are empty, and which is the sum of the others."""
    if not any(block.last[: layout.positions[0] + 1]):
        with suppress(TableError):
            *rest, last = numbers([cell for cell in block.columns[0] if cell] or ["0"])
            if len(rest) > 1 and last and np.isclose(last, sum(rest), _TOTAL_ROUNDING, 0):
                block.keep(range(len(block.numbers) - 1))


def starts_oddly(layout: Layout, numbers: NumberReader) -> bool:
    """Whether the first row has another shape than the others, or other sizes."""
    if not layout.fits(layout.body[0][1]):
        return len(layout.body[0][1]) != layout.width
    rows, far = [cells for _, cells in layout.body if layout.fits(cells)], 0
    for position in layout.positions:
        with suppress(TableError):
            first, *rest = np.abs(numbers([cells[position] for cells in rows]))
            far += len(rest) > 1 and first > _FAR * max(rest) > 0
    return far > 1
