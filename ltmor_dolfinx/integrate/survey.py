"""The ranges of the outputs over a run, and the times that show them."""

import numpy as np

from ..common.checks import Array
from ..rom.inputs.excitation import EVEN_TIMES, FLUX_DELAY, Excitation, survey_times
from ..rom.system import ReducedSystem
from ..signals.piecewise import Stacked


def output_extremes(values: Array, times: Array, is_flux: Array) -> Array:
    """Return the least and the largest value of each row. A flux counts only after its start."""
    result = np.array([values.min(axis=0), values.max(axis=0)])
    if is_flux.any():
        late = values[np.searchsorted(times, FLUX_DELAY * times[-1]) :, is_flux]
        result[:, is_flux] = late.min(axis=0), late.max(axis=0)
    return result


def survey_of(system: ReducedSystem, signal: Stacked) -> Excitation:
    """Return a signal at times that show the ranges of the outputs."""
    order = system.equation.order
    fastest = float(system.stability.fastest_rate) ** (1 / order)
    times = survey_times(signal, fastest, EVEN_TIMES[order])
    return Excitation.throughout(signal.parts, times, system.boundary_columns)
