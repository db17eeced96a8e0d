"""Columns of readings, with their gaps."""

import numpy as np

from ...common.checks import Array
from ..clocks import JITTER, usual_step
from .block import Block
from .cells import Vocabulary, stand_ins
from .decoding import SHOWN, TableError
from .numerals import NumberReader, readings

_LISTED = 5  # Up to so many kinds of text in a column may be marks for no reading.


def read_values(
    cells: list[str], label: str, notes: list[int], vocabulary: Vocabulary, numbers: NumberReader
) -> tuple[Array, TableError | None]:
    """The readings, with NaN where there is none; and any doubt."""
    absent = vocabulary.missing_among(cells)
    absent[[i for i in notes if not cells[i]]] = True
    rows = np.flatnonzero(~absent)
    present = [cells[i] for i in rows] if absent.any() else cells
    values = np.full(len(cells), np.nan)
    try:
        values[rows] = numbers(present)
    except TableError as error:
        row = int(rows[error.row or 0])
        if readings(cells[row]):
            raise TableError(str(error), row) from None
        raise _no_number(present, label, vocabulary, row) from None
    values[np.isin(values, vocabulary.numbers)] = np.nan
    known = values[~np.isnan(values)]
    if len(known) < 2:
        raise TableError(f"{label} has fewer than two readings. Choose another column.")
    if vocabulary.trusts_numbers or not (codes := stand_ins(known)):
        return values, None
    row = int(np.isin(values, codes).argmax())
    return values, TableError(
        f"{cells[row]!r} in {label} looks like a code for no reading, but was taken as a value. "
        f"To bridge such rows, give {vocabulary.option(codes)}.",
        row,
    )


def _no_number(cells: list[str], label: str, vocabulary: Vocabulary, row: int) -> TableError:
    others = [cell for cell in dict.fromkeys(cells) if not readings(cell)]
    problem = f"{others[0][:SHOWN]!r} is not a number" if others[0] else f"{label} has a gap"
    if len(others) > _LISTED or len(others) == len(set(cells)):
        return TableError(f"{problem}. Choose a column that holds plain numbers.", row)
    codes = stand_ins(np.array([float(c) for c in set(cells) if _is_plain(c)]))
    option = vocabulary.option([*others, *codes])
    return TableError(f"{problem}. Correct it, or give {option} to bridge such rows.", row)


def _is_plain(cell: str) -> bool:
    return cell.isascii() and bool(readings(cell)) and not set(cell) & set(",' dD")


def refuse_notes_for_readings(
    block: Block, seconds: Array, values: Array, label: str, vocabulary: Vocabulary
) -> None:
    """A note between two readings is an event. One in the place of a reading is a gap."""
    if not block.notes or vocabulary.is_missing(""):
        return
    known = np.flatnonzero(~np.isnan(values))
    steps = np.abs(np.diff(seconds[known]))
    widest = (1 + JITTER) * usual_step(steps)
    for row in block.notes:
        if np.isnan(values[row]) and known[0] < row < known[-1]:
            gap = steps[np.searchsorted(known, row) - 1]
            if len(steps) < 2 or gap > widest:
                option = vocabulary.option([""])
                raise TableError(f"{label} has a gap. Fill it, or give {option} to bridge it.", row)
