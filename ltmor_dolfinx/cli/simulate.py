"""`ltmor simulate`: from a table of inputs to a table of outputs."""

import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from ..api.model import ReducedModel
from ..common.checks import (
    AccuracyWarning,
    Array,
    known_names,
    listing,
    positive_integer,
    positive_number,
)
from ..rom.contents import row_names
from ..rom.inputs.channels import input_names
from ..signals.csv.opening import open_table
from ..signals.table import Table
from ..simulate.tables import by_component
from .results import Results

_DEFAULT_POINTS = 1001  # Smooth in a plot, and at round times.
_TABLE_OPTIONS = (
    "column",
    "time",
    "step",
    "time_unit",
    "time_format",
    "missing",
    "skip",
    "from_zero",
    "wrapped",
)
_END_ROUNDING = 1e-12  # A row this near to the end is the end.


def simulate(model: ReducedModel, options: Namespace) -> None:
    """Write the files, and print what was read and how accurate the outputs are."""
    contents = model._contents
    if not contents.outputs:
        raise ValueError("The model has no outputs. Build it again with outputs={name: ...}.")
    results = Results(options, [options.model, options.inputs])
    say = results.say

    names = input_names([channel for channel in contents.channels if channel.replaceable])
    constants = known_names(numbers(options.constant, "--constant"), names, "input")
    if both := [name for name, _ in options.column if name in constants]:
        raise ValueError(f"The input {listing(both)} has both --column and --constant. Keep one.")
    parameters, space = numbers(options.parameter, "--parameter"), contents.system.parameters
    varying = [*input_names(space.signals), *(n for n, _ in options.column if n in space.names)]
    varying = [name for name in dict.fromkeys(varying) if name not in names]
    if both := [name for name, _ in options.column if name in varying and name in parameters]:
        raise ValueError(
            f"The parameter {listing(both)} has both --column and --parameter. Keep one."
        )
    varying = [name for name in varying if name not in parameters]
    tables = _tables([name for name in names if name not in constants] + varying, options, say)
    for name, value in constants.items():
        say(f"input {name!r}: constant at {value:g}")
    if kept := [name for name in names + varying if name not in tables | constants]:
        say(f"inputs that kept the model's own signal: {listing(kept)}")

    times = _times([table.times for table in tables.values()], contents.system.t_end, options)
    schedules = {name: tables.pop(name) for name in varying if name in tables}
    solution = model.solve(times, inputs=tables | constants, parameters=parameters | schedules)
    columns = [each for pair in solution.outputs.items() for each in by_component(*pair)]
    results.write(
        [("time", times), *columns],
        lambda plot, figure: plot.outputs(solution, ax=figure.add_subplot()),
    )
    if not solution.certified:
        say(f"not certified: the errors are estimated, because {contents.why_estimated}")
    error = f"error {contents.error_word}"
    say(f"{error} {solution.error_bound:.2e} (tol {contents.field_tol:.2e}) for the field")
    bounds = np.column_stack(list(solution.output_bounds.values())).max(axis=0)
    for name, bound in zip(row_names(contents.outputs), bounds, strict=True):
        known = f"{bound:.2e} at any of these times" if np.isfinite(bound) else "unknown"
        say(f"{error} of the output {name!r}: {known}")
    say(f"wrote {len(times)} times to {results.description}")


def _tables(names: list[str], options: Namespace, say: Callable[[str], None]) -> dict[str, Table]:
    chosen = known_names(dict(options.column), names, "input")
    if options.inputs is None:
        if given := [name for name in _TABLE_OPTIONS if getattr(options, name)]:
            flag = given[0].replace("_", "-")
            raise ValueError(f"--{flag} describes a table. Give it with --inputs.")
        return {}
    text = open_table(
        options.inputs,
        [chosen.get(name, name) for name in names],
        encoding=options.encoding,
        delimiter="\t" if options.delimiter in ("\\t", "tab") else options.delimiter,
        decimal=options.decimal,
        time_format=options.time_format,
        missing=options.missing,
        skip=options.skip,
        wrapped=options.wrapped,
    )

    def column(given: str) -> str | int:
        return int(given) if given.isdecimal() and not text.has(given) else given

    columns = {n: column(chosen.get(n, n)) for n in names if n in chosen or text.has(n)}
    if not columns:
        raise ValueError(
            f"No column of {options.inputs} matches an input of the model ({listing(names)}). "
            f"{text.listing()}. Match them with --column INPUT=COLUMN."
        )
    reading = text.read(
        list(columns.values()),
        time=options.time and list(map(column, options.time)),
        step=options.step,
        dayfirst=options.dayfirst,
        unit=options.time_unit,
        from_zero=options.from_zero,
        step_is_doubtful=True,
    )
    for doubt in reading.doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=1)
    say(f"time: {reading.clock}")
    tables = {}
    for name, label, (times, values) in zip(columns, reading.labels, reading.columns, strict=True):
        tables[name] = Table(times, values, interpolation=options.interpolation)
        say(
            f"input {name!r}: {label}, {len(times)} rows, t = {times[0]:.12g} to {times[-1]:.12g}, "
            f"values {values.min():g} to {values.max():g}"
        )
    return tables


def _times(columns: list[Array], t_end: float, options: Namespace) -> Array:
    end = min((times[-1] for times in columns), default=t_end)
    if options.end is not None:
        end = positive_number(options.end, "--end")
    if columns and options.points is None:
        rows = np.unique(np.concatenate(columns))
        return np.append(rows[(rows >= 0) & (rows < end * (1 - _END_ROUNDING))], end)
    count = (
        _DEFAULT_POINTS if options.points is None else positive_integer(options.points, "--points")
    )
    return np.linspace(0, end, count) if count > 1 else np.array([end])


def numbers(assignments: list[tuple[str, str]], flag: str) -> dict[str, float]:
    """The values of a flag that takes NAME=NUMBER."""
    try:
        return {name: float(value) for name, value in assignments}
    except ValueError as error:
        raise ValueError(f"{flag} takes NAME=NUMBER: {error}.") from None
