"""The spike of a damped reaction at a kink of a support's motion, which no mesh resolves."""

from collections.abc import Sequence

import numpy as np

from ..common.checks import TIME_ROUNDING, TINY
from ..integrate.run import Run

_LEAST_SPIKE = 1e-2  # Of the largest reaction. Below, it is like any other error of the mesh.
_SPIKE_LENGTH = 2.0  # In times of the fastest decay. After that, the mesh hardly shows.


def spike_warning(run: Run, names: Sequence[str]) -> str | None:
    """Return a warning if a damped reaction is read at a kink of a support's motion, after t = 0.

    Args:
        run: The run. The signals of a wave end with the slopes of its supports.
        names: A name for each row of the outputs.
    """
    galerkin, excitation, outputs = run.model.galerkin, run.excitation, run.outputs
    system, times, is_flux = galerkin.system, excitation.times, galerkin.system.outputs.is_flux
    if system.waves is None or not is_flux.any() or not excitation.pieces or not times[-1]:
        return None
    of_slopes = run.model.space_readout.rows.on_signals[0][:, len(system.boundary_columns) :]
    fastest = max(run.model.space.modes.rates.real.max(initial=0), 1 / times[-1])
    # A dashpot on the support alone gives a jump, which is the same on every mesh.
    of_velocities = system.waves.output_damping[..., system.free]
    is_damped = is_flux & galerkin.mixing(of_velocities).any(1)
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
