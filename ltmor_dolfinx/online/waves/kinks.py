"""The spike of a damped reaction at a kink of a support's motion, which no mesh resolves."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import TIME_ROUNDING, TINY, Array
from ..excitation import Excitation
from ..readout import Readout

_LEAST_SPIKE = 1e-2  # Of the largest reaction. Below, it is like any other error of the mesh.
_SPIKE_LENGTH = 2.0  # In times of the fastest decay. After that, the mesh hardly shows.


def spike_warning(
    readout: Readout, excitation: Excitation, outputs: Array, names: Sequence[str]
) -> str | None:
    """Return a warning if a damped reaction is read at a kink of a support's motion, after t = 0.

    Args:
        readout: The outputs on the trial space.
        excitation: The signals of the run, which end with the slopes of the supports.
        outputs: The values of the outputs, by time and row.
        names: One for each row.
    """
    system, times = readout.dynamics.system, excitation.times
    if system.waves is None or not readout.is_flux.any() or not excitation.pieces or not times[-1]:
        return None
    of_slopes = readout.rows.on_signals[0][:, len(system.boundary_columns) :]
    fastest = max(readout.rates.real.max(initial=0), 1 / times[-1])
    # A dashpot on the support alone gives a jump, which is the same on every mesh.
    of_velocities = system.waves.output_damping[..., len(system.has_boundary_values) :]
    is_damped = readout.is_flux & readout.dynamics.output_rows(of_velocities).any(1)
    jumps, first = np.zeros(outputs.shape), -len(system.boundary_columns)
    for part in excitation.pieces:
        if first >= 0:
            pieces = part.locate(
                np.minimum(times * (1 + TIME_ROUNDING), np.nextafter(times[-1], 0))
            )
            starts = part.breaks[pieces]
            length = np.minimum(_SPIKE_LENGTH / fastest, np.diff(part.breaks)[pieces] / 4)
            is_near = (pieces > 0) & (times - starts < length)
            jumps += is_near[:, None] * (
                part.jumps[pieces] @ of_slopes[:, first:][:, : part.columns].T
            )
        first += part.columns
    shares = np.abs(jumps) * is_damped / np.abs(outputs).max(axis=0).clip(TINY)
    if shares.max() <= _LEAST_SPIKE:
        return None
    time, row = np.unravel_index(shares.argmax(), shares.shape)
    return (
        f"The reaction {names[row]!r} is read at a kink in the motion of a support, as at "
        f"t = {times[time]:.6g}. With damping it has a spike there, which grows without limit as "
        "the mesh is refined. Read it halfway between the rows of the Table, or give a smooth "
        "signal, such as scipy.interpolate.CubicSpline(table.times, table.values)."
    )
