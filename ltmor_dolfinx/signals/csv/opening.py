"""Opening a text file as a table, or as one series with several samples to a line."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells import Vocabulary
from .decoding import TableError, read_text
from .layout import Source, find_layouts
from .reader import TextTable
from .reading import Column, located
from .series import Series, announced_series, wrapped_series


def open_table(
    path: str | os.PathLike[str],
    names: Sequence[Column],
    *,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    time_format: str | None,
    missing: Any,
    skip: int,
    wrapped: bool | None,
) -> TextTable | Series:
    """Find the layout of a file. The options are those of `Table.read_csv`.

    Of several blocks of data, the table is the one under most of `names`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character such as ';', not {delimiter!r}.")
    if isinstance(skip, bool) or not isinstance(skip, int | np.integer) or skip < 0:
        raise ValueError(f"skip must be a number of rows, not {skip!r}.")
    if wrapped not in (None, True, False):
        raise ValueError(f"wrapped must be True or False, not {wrapped!r}.")
    name, vocabulary, may_wrap = os.fspath(path), Vocabulary(missing, time_format), wrapped is None
    try:
        text, unknown_code_page = read_text(path, encoding)
        source = Source(text, int(skip), vocabulary)
        if (wrapped or may_wrap) and (record := announced_series(name, source, decimal)):
            return record
        if wrapped:
            return wrapped_series(name, source, delimiter, decimal)
        layouts = find_layouts(source, delimiter)
    except TableError as error:
        raise ValueError(located(name, error, error.row)) from None
    return TextTable(name, layouts, names, decimal, unknown_code_page, may_wrap)
