"""The result of reading a file, and what the readers of tables and of series share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.checks import Array, listing
from .captions import SECONDS_IN
from .cells import Vocabulary
from .decoding import TableError
from .order import without_idle_rows

Column = str | int


@dataclass(frozen=True)
class Reading:
    """A table as it was read from a file, with what the reader found.

    Attributes:
        columns: For each, its times and its values.
        labels: What messages call each.
        clock: Where the times came from.
        doubts: Warnings.
    """

    columns: list[tuple[Array, Array]]
    labels: list[str]
    clock: str
    doubts: list[str]


def check_time_options(
    time: Any, step: float | None, unit: str | None, vocabulary: Vocabulary
) -> None:
    """Refuse options for the time that contradict each other, and an unknown unit."""
    if time is not None and step is not None:
        raise ValueError("Give either time= or step=, not both.")
    if unit is not None and unit not in SECONDS_IN:
        raise ValueError(f"time_unit must be one of {listing(SECONDS_IN)}, not {unit!r}.")
    if vocabulary.time_format is not None and (unit, step) != (None, None):
        raise ValueError("time_format= is for timestamps. Leave out time_unit= and step=.")


def located(path: str, error: TableError, row: int | None) -> str:
    """The text of an error or a doubt, after the name of the file and the number of the row."""
    return f"{path}: {error}" if row is None else f"{path}, row {row}: {error}"


def tables_of(seconds: Array, values: list[Array], from_zero: bool) -> list[tuple[Array, Array]]:
    """The readings of each column at their own times."""
    known = [~np.isnan(column) for column in values]
    if from_zero:  # From when every column has a reading.
        seconds = seconds - max(seconds[rows][0] for rows in known)
    tables = []
    for column, rows in zip(values, known, strict=True):
        kept = np.flatnonzero(rows)[without_idle_rows(seconds[rows])]
        if seconds[kept[0]] == seconds[kept[-1]]:
            raise TableError("a column has readings at one time only. Choose another column.")
        tables.append((seconds[kept], column[kept]))
    return tables
