"""`ltmor simulate`: from a table of inputs to a table of outputs."""

import csv
import io
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ._checks import Array, known_names, listing, positive_integer, positive_number
from ._files import replacing
from .online.contents import row_names
from .online.model import ReducedModel
from .signals.csv.reader import TextTable
from .signals.table import Table

_DEFAULT_POINTS = 1001
_NOT_TEXT = re.compile(
    r"[\t\r]|\s*([-=+@#.(0-9]|(true|false)\s*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[- ]?\d)",
    re.IGNORECASE,
)


def simulate(model: ReducedModel, options: Namespace) -> str:
    """Write the files, and return what to print."""
    contents = model._contents
    if not contents.outputs:
        raise ValueError("The model has no outputs. Build it again with outputs={name: ...}.")
    paths = [
        Path(p).resolve()
        for p in (options.model, options.inputs, options.output, options.plot)
        if p
    ]
    if len(set(paths)) < len(paths):
        raise ValueError("The model, --inputs, --output and --plot must be different files.")
    if options.plot:
        from . import plot  # Fails now, not after the work, if Matplotlib is missing.

    names = [channel.name for channel in contents.channels if channel.replaceable]
    tables = _tables(list(map(str, names)), options)
    times = _times(
        next(iter(tables.values())).times if tables else None, contents.system.t_end, options
    )
    solution = model.solve(times, inputs=tables, parameters=_parameters(options.parameter))
    _write_csv(
        options.output, ["time", *row_names(contents.outputs)], [times, *solution.outputs.values()]
    )
    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        plot.outputs(solution, ax=figure.add_subplot())
        with replacing(options.plot) as stream:
            figure.savefig(stream, format=Path(options.plot).suffix[1:] or "png", dpi=150)
    lines = [f"error bound {solution.error_bound:.2e} (tol {contents.tol:.2e}) for the field"]
    bounds = np.column_stack(list(solution.output_bounds.values())).max(axis=0)
    for name, bound in zip(row_names(contents.outputs), bounds, strict=True):
        known = f"{bound:.2e} at any of these times" if np.isfinite(bound) else "unknown"
        lines.append(f"error bound of the output {name!r}: {known}")
    if kept := [str(name) for name in names if name not in tables]:
        lines.append(f"inputs that kept the model's own signal: {listing(kept)}")
    return "\n".join([*lines, f"wrote {len(times)} times to {options.output}"])


def _tables(names: list[str], options: Namespace) -> dict[str, Table]:
    chosen = known_names(dict(options.column), names, "input")
    if options.inputs is None:
        if chosen or options.time or options.step:
            raise ValueError("--column, --time and --step describe a table. Give it with --inputs.")
        return {}
    delimiter = "\t" if options.delimiter in ("\\t", "tab") else options.delimiter
    text = TextTable(
        options.inputs, encoding=options.encoding, delimiter=delimiter, decimal=options.decimal
    )

    def column(given: str) -> str | int:
        return int(given) if given.isdecimal() and not text.has(given) else given

    columns = {n: column(chosen.get(n, n)) for n in names if n in chosen or text.has(n)}
    if not columns:
        raise ValueError(
            f"No column of {options.inputs} matches an input of the model ({listing(names)}). "
            f"{text.listing()}. Match them with --column INPUT=COLUMN."
        )
    time = options.time and list(map(column, options.time))
    times, values = text.read(
        list(columns.values()), time=time, step=options.step, dayfirst=options.dayfirst
    )
    return {
        name: Table(times, signal, interpolation=options.interpolation)
        for name, signal in zip(columns, values, strict=True)
    }


def _times(rows: Array | None, t_end: float, options: Namespace) -> Array:
    end = t_end if rows is None else rows[-1]
    if options.end is not None:
        end = positive_number(options.end, "--end")
    if rows is not None and options.points is None:
        return np.append(rows[(rows >= 0) & (rows < end * (1 - 1e-12))], end)
    count = (
        _DEFAULT_POINTS if options.points is None else positive_integer(options.points, "--points")
    )
    return np.linspace(0, end, count) if count > 1 else np.array([end])


def _parameters(assignments: list[tuple[str, str]]) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in assignments}
    except ValueError as error:
        raise ValueError(f"--parameter takes NAME=NUMBER: {error}.") from None


def _write_csv(path: str, names: list[str], columns: list[Array]) -> None:
    # An apostrophe keeps a spreadsheet from taking a name for a formula, a number or a date.
    cells = [f"'{name}" if _NOT_TEXT.match(name) else name for name in names]
    splits_elsewhere = re.search("[;\t\r]", "".join(names))
    header = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if splits_elsewhere else csv.QUOTE_MINIMAL
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(cells)
    table = np.column_stack(columns)
    with replacing(path) as stream:
        stream.write(
            header.getvalue().encode("ascii" if header.getvalue().isascii() else "utf-8-sig")
        )
        np.savetxt(stream, table, fmt="%.15g", delimiter=",")
