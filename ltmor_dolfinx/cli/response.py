"""`ltmor response`: the step or the frequency responses of a model, as a table or a picture."""

from argparse import Namespace

import numpy as np

from ..api.model import ReducedModel
from ..common.checks import positive_integer, positive_number
from ..rom.inputs.excitation import FLUX_DELAY
from .results import Results
from .simulate import numbers

_PER_DECADE = {1: 20, 2: 200}  # Points, by the order of the equation. A wave has sharp peaks.


def response(model: ReducedModel, options: Namespace) -> None:
    """Write the files, and print how accurate the responses are."""
    if options.output is None and options.plot is None:
        raise ValueError("Give --output for a table, or --plot for a picture, or both.")
    results, contents = Results(options, [options.model]), model._contents
    low, high = contents.t_min or FLUX_DELAY * model.t_end, model.t_end
    if options.kind == "frequency":
        low, high = 1 / (2 * np.pi * high), 1 / (2 * np.pi * low)
    low = low if options.start is None else positive_number(options.start, "--start")
    high = high if options.end is None else positive_number(options.end, "--end")
    if low >= high:
        raise ValueError(f"--start must be below --end, but they are {low:g} and {high:g}.")
    count = 1 + round(_PER_DECADE[contents.system.equation.order] * np.log10(high / low))
    count = (
        max(count, 2) if options.points is None else positive_integer(options.points, "--points")
    )
    find = model.frequency_response if options.kind == "frequency" else model.step_response
    found = find(
        np.geomspace(low, high, count), parameters=numbers(options.parameter, "--parameter")
    )

    results.write(
        found._columns(),
        lambda plot, figure: plot.response(found, ax=figure.subplots(1 + (found.times is None))),
    )
    word = "bound" if found.certified else "estimate"
    for name, _, bounds in found._curves():
        results.say(f"error {word} of {name!r}: {bounds.max():.2e} at any of these points")
    results.say(f"wrote {count} points from {low:g} to {high:g} to {results.description}")
