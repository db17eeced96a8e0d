"""Columns of results with their headings, for CSV files and for pandas."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np

from ..common.checks import Array

Column = tuple[str, Array]

_NOT_TEXT = re.compile(
    r"[\t\r]|\s*([-=+@#.(0-9]|(true|false)\s*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[- ]?\d)",
    re.IGNORECASE,
)


def by_component(name: str, values: Array) -> Iterator[Column]:
    """Yield a column for an output, or one such as `tip[2]` for each of its components."""
    for i, column in enumerate(values.reshape(len(values), -1).T):
        yield name if values.ndim == 1 else f"{name}[{i}]", column


def write_csv(stream: BinaryIO, columns: Iterable[Column]) -> None:
    """Write columns under their headings, which a spreadsheet will take as text."""
    names, values = zip(*columns, strict=True)
    # An apostrophe keeps a spreadsheet from taking a name for a formula, a number or a date.
    cells = [f"'{name}" if _NOT_TEXT.match(name) else name for name in names]
    splits_elsewhere = re.search("[;\t\r]", "".join(names))
    header = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if splits_elsewhere else csv.QUOTE_MINIMAL
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(cells)
    text = header.getvalue()
    stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
    np.savetxt(stream, np.column_stack(values), fmt="%.15g", delimiter=",")
    stream.flush()


def data_frame(columns: Iterable[Column]) -> Any:
    """Return a `pandas.DataFrame`, whose index is the first column."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "to_pandas needs pandas. Install it with pip install pandas, or write a '.csv' file."
        ) from error
    (name, index), *others = columns
    values = np.reshape([column for _, column in others], (len(others), len(index))).T
    return pd.DataFrame(values, pd.Index(index, name=name), [heading for heading, _ in others])
