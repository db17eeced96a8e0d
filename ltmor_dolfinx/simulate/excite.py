"""From the inputs of a model to the signals of one run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.checks import Array
from ..rom.inputs.channels import (
    Channel,
    approximations,
    errors_at,
    first_columns,
    first_span,
    less_offsets,
    prepared,
    values_at,
)
from ..rom.inputs.excitation import Excitation, driving
from ..rom.inputs.supports import check_support, refuse_jumps
from ..rom.system import ReducedSystem


def excite(
    system: ReducedSystem,
    channels: Sequence[Channel],
    times: Array,
    theta: float | None,
    tol: float,
) -> tuple[Excitation, Sequence[Channel]]:
    """Return the signals of a run, and the channels with the pieces that were fitted for it.

    Args:
        system: The reduced system.
        channels: The inputs.
        times: The times, from 0.
        theta: The implicit weight of a stepping scheme; None for exact integration.
        tol: The tolerance of the model, from which the accuracy of the fits follows.
    """
    values = values_at(channels, times)
    signals = less_offsets(channels, values)
    signals[0, system.boundary_columns] = 0
    pieces = []
    if len(times) == 1:
        theta, pieces = None, approximations(channels, first_span(channels, system.t_end), tol)
    elif theta is None:
        channels = prepared(channels, times, values, tol)
        pieces = approximations(channels, times[-1], tol)
    # Steps take a function's own values, so they need no search for its events.
    caveats = [c.signal.caveat for c in channels if pieces or c.signal.function is None]
    errors = errors_at(channels, times)
    excitation = Excitation(times, signals, errors, theta, pieces, list(filter(None, caveats)))
    if system.waves is not None:
        excitation = replace(excitation, first_slopes=system.waves.initial_slopes)
    return _with_slopes(excitation, system.sloped_columns), channels


def check_supports(
    system: ReducedSystem, channels: Sequence[Channel], end: float, tol: float, *, from_u0: bool
) -> None:
    """Refuse a support that jumps before `end` or, in a run `from_u0`, at its start."""
    for channel, first in zip(channels, first_columns(channels), strict=False):
        if system.supports[first] and end > 0:
            pieces = channel.signal.approximation(end, tol)
            refuse_jumps(channel.signal.label, pieces, end)
            if from_u0:
                check_support(channel, pieces, end)


def _with_slopes(given: Excitation, sloped: Array) -> Excitation:
    """The signals, followed by the slopes of some of them."""
    if not sloped.any():
        return given
    (slopes, errors), first = given.slopes, given.first_slopes
    return replace(
        given,
        values=np.hstack([given.values, slopes[:, sloped]]),
        errors=np.hstack([0 * errors if given.errors is None else given.errors, errors[:, sloped]]),
        pieces=given.pieces and driving(given.pieces, sloped),
        first_slopes=None if first is None else np.append(first, np.zeros(sloped.sum())),
    )
