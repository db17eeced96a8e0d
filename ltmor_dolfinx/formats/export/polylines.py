"""The signals that are built into a subcircuit, as straight lines between as few points as do."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import TINY, Array
from ...integrate.choice import integrator_for
from ...integrate.small_model import SmallModel
from ...integrate.state_space import ORDERS
from ...rom.inputs.excitation import EVEN_TIMES, Excitation, driving, even_times
from ...signals import legendre
from ...signals.piecewise import Piecewise, stack
from .block import Block, resampled

_ACCURACIES = np.geomspace(1e-2, 1e-6, 8)  # Of a signal's range. Each nearly doubles the points.
_SHARE = 0.25  # Of an output's tolerance. The model itself and the simulator need the rest.
_STILL = 1e-9  # Of an output's size: a smaller change is no motion.
_SAMPLED_PIECES = 500  # Of each signal. Short pieces show events that even times would miss.


@dataclass(frozen=True, eq=False)
class Polylines:
    """Piecewise linear stand-ins for the built-in signals of a block.

    Attributes:
        lines: By stored port: one for the signal, and one for each derivative that an output reads.
        deviation: The most that they move an output at sampled times, as a share of its range.
        meets_tolerances: Whether that leaves all outputs within their tolerances.
    """

    lines: list[list[Piecewise]]
    deviation: float
    meets_tolerances: bool


def polylines(small: SmallModel, block: Block) -> Polylines:
    """Refine the lines until the model's outputs under them are near enough to its own."""
    if not block.stored:
        return Polylines([], 0.0, True)
    contents, own = block.contents, [port.pieces for port in block.stored]
    end, tolerances = contents.system.t_end, contents.output_tolerances
    even = np.append([0, end], even_times(end, EVEN_TIMES[contents.system.equation.order]))
    for accuracy in _ACCURACIES.tolist():
        lines = [
            [_centred(resampled(port, 1, accuracy, order)) for order in range(block.orders(j))]
            for j, port in enumerate(block.stored, len(block.pins))
        ]
        times = np.unique(np.concatenate([even, *(_inner_times(each[0], end) for each in lines)]))
        exact = _outputs(small, block, own, times)
        misfit = _outputs(small, block, [each[0] for each in lines], times) - exact
        misfit += _rate_corrections(block, lines, times)
        errors = np.abs(misfit[1:]).max(axis=0)
        ranges = np.maximum(np.ptp(exact, axis=0), _STILL * np.abs(exact).max(axis=0)).clip(TINY)
        limits = tolerances.limits(ranges, 0 * ranges)
        limits = np.where(tolerances.wanted, limits, contents.tol * ranges)
        if (errors <= _SHARE * limits).all():
            break
    return Polylines(lines, float((errors / ranges).max()), bool((errors <= limits).all()))


def _centred(pieces: Piecewise) -> Piecewise:
    """Chords of the pieces, with each corner moved so that the lines keep the signal's mean.

    A body that smooths its input then hardly sees the difference.
    """
    starts, ends = legendre.values(np.array([0.0, 1.0]), pieces.degree) @ pieces.coefficients.T[0]
    lengths = np.diff(pieces.breaks)
    areas = lengths * (pieces.coefficients[:, 0, 0] - (starts + ends) / 2)
    shifts = np.pad((areas[1:] + areas[:-1]) / (lengths[1:] + lengths[:-1]), 1)
    starts, ends = starts + shifts[:-1], ends + shifts[1:]
    coefficients = np.stack([ends + starts, ends - starts], axis=1)[..., None] / 2
    return Piecewise(pieces.breaks, coefficients, 0 * pieces.errors)


def _inner_times(line: Piecewise, end: float) -> Array:
    """Times near the start and in the middle of some pieces, where a line is furthest off."""
    stride = 1 + len(line.errors) // _SAMPLED_PIECES
    times = line.breaks[:-1:stride] + np.outer([0.01, 0.5], np.diff(line.breaks)[::stride])
    return times[times < end]


def _outputs(small: SmallModel, block: Block, stored: list[Piecewise], times: Array) -> Array:
    """The outputs by time and row, under these built-in signals and the pins' own signals."""
    system, end = block.contents.system, block.contents.system.t_end
    ports = stack([Piecewise.constant(np.ones(1)), *(p.pieces for p in block.pins), *stored], end)
    columns = ports.coefficients @ block.to_columns.T
    signal = Piecewise(ports.breaks, columns, np.zeros(columns.shape[::2]))
    parts = driving([signal], system.sloped_columns)
    excitation = Excitation.throughout(parts, times, system.boundary_columns)
    integrator = integrator_for(system, small.galerkin.setting)
    return small.readout(integrator(small.own, excitation), excitation)


def _rate_corrections(block: Block, lines: list[list[Piecewise]], times: Array) -> Array:
    """What the outputs gain by reading a line for a signal's rate, not the slope of its line."""
    corrections = np.zeros((len(times), block.d.shape[2]))
    before = np.minimum(times, np.nextafter(times[-1], 0))
    for column, (slopes, *of_rates) in enumerate(lines, 1 + len(block.pins)):
        for order, line in zip(range(1, ORDERS), of_rates, strict=False):
            slopes = slopes.derivative()
            corrections += (line(before) - slopes(before)) * block.d[0, order, :, column]
    return corrections
