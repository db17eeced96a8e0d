"""The doubt whether the columns of a table are one series, with several samples to a line."""

from contextlib import suppress

import numpy as np

from .block import WRAPPED_ADVICE
from .decoding import TableError
from .header import Header
from .layout import Layout
from .numerals import NumberReader

_SMOOTHER = 0.8  # Steps along the lines over steps down the columns. For noise that is 1.
_FEWEST_COLUMNS = 3  # Two sensors may well be nearer to each other than to their next readings.


def wrapping_doubt(
    layout: Layout, header: Header, position: int, numbers: NumberReader
) -> TableError | None:
    """Return a doubt if the column at `position` of a table without times may be part of a series.

    No data can rule a series out: one that repeats with each line looks like any table. So the
    first column is always in doubt, unless the columns have names. Between blanks, a title may
    pass for those.
    """
    has_names = header.width == layout.width and layout.delimiter != " "
    if has_names or layout.width < 2 or (position and not _runs_along(layout, numbers)):
        return None
    if not position and len(layout.positions) < 2:  # Its other cells are text.
        return None
    return TableError(
        f"only column {position} of its {layout.width} was read. {WRAPPED_ADVICE}; if it is a "
        "table, wrapped=False.",
        layout.typical[0],
    )


def _runs_along(layout: Layout, numbers: NumberReader) -> bool:
    """Whether the values, but for any label at the start, are smoother by line than by column."""
    rows = [cells[1:] for _, cells in layout.body if len(cells) == layout.width]
    if len(rows) > 1 and layout.width > _FEWEST_COLUMNS:
        with suppress(TableError):
            values = numbers([cell for cells in rows for cell in cells]).reshape(len(rows), -1)
            along, down = (np.abs(np.diff(v, axis=0)).mean() for v in (values.ravel(), values))
            return bool(along < _SMOOTHER * down)
    return False
