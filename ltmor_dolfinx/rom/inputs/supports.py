"""The motion of a wave's supports, which must be continuous."""

import numpy as np

from ...common.checks import EPS
from ...signals.piecewise import Piecewise
from .channels import Channel

START_MISFIT = 1e-3
"""The share of the data's range up to which a misfit at t = 0 is a pulse's tail, and no jump."""

_ROUNDING = 64 * EPS  # Of the values of a signal, where two of its pieces meet.


def jump_refusal(what: str, remedy: str) -> ValueError:
    """The error for a displacement that jumps."""
    return ValueError(
        f"{what}. A jump in a displacement takes an infinite velocity and an infinite energy, so "
        f"the wave equation has no solution that could be bounded. {remedy}"
    )


def refuse_jumps(label: str, pieces: Piecewise, end: float) -> None:
    """Refuse a jump before `end` in the `pieces` of an input that moves a support."""
    errors = pieces.errors.max(axis=1)
    allowed = 2 * (errors[1:] + errors[:-1]) + _ROUNDING * pieces.peaks.max()
    sizes, times = np.abs(pieces.jumps[1:]).max(axis=1), pieces.breaks[1:-1]
    if len(found := np.flatnonzero((sizes > allowed) & (times > 0) & (times <= end))):
        raise jump_refusal(
            f"The Dirichlet data of {label} jump at t = {times[found[0]]:.6g}",
            "Spread the change over a short time; in a Table, use linear interpolation.",
        )


def check_support(channel: Channel, pieces: Piecewise, end: float) -> None:
    """Refuse a signal for a support that jumps, or that does not start where `u0` has it."""
    refuse_jumps(channel.signal.label, pieces, end)
    if channel.replaceable:
        values = pieces.outline(pieces.breaks[-1])
        misfit = abs(pieces(np.zeros(1)).item() - channel.offset)
        if misfit > START_MISFIT * np.ptp(values) + _ROUNDING * np.abs(values).max():
            raise jump_refusal(
                f"The signal of {channel.signal.label} starts at {pieces(np.zeros(1)).item():.6g}, "
                f"but u0 has the support at {channel.offset:.6g}",
                "Shift the signal so that it starts there.",
            )
