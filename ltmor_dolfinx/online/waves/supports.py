"""Dirichlet data that move: their slopes drive the body too, and they must not jump."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import EPS, TIME_ROUNDING, Array
from ...signals.piecewise import Piecewise
from ..excitation import Excitation
from ..inputs import Channel
from ..system import ProjectedSystem

START_MISFIT = 1e-3
"""Of the range of the data. A smaller misfit at t = 0 is the tail of a pulse, and no jump."""

_ROUNDING = 64 * EPS  # Of the values of a signal, where two of its pieces meet.


def jump_refusal(what: str, remedy: str) -> ValueError:
    """The error for a displacement that jumps."""
    return ValueError(
        f"{what}. A jump in a displacement takes an infinite velocity and an infinite energy, so "
        f"the wave equation has no solution that could be bounded. {remedy}"
    )


def refuse_jumps(label: str, pieces: Piecewise, end: float) -> None:
    """Those within the run, of one input that moves a support."""
    errors = pieces.errors.max(axis=1)
    allowed = 2 * (errors[1:] + errors[:-1]) + _ROUNDING * pieces.peaks.max()
    sizes, times = np.abs(pieces.jumps[1:]).max(axis=1), pieces.breaks[1:-1]
    if len(found := np.flatnonzero((sizes > allowed) & (times > 0) & (times <= end))):
        raise jump_refusal(
            f"The Dirichlet data of {label} jump at t = {times[found[0]]:.6g}",
            "Spread the change over a short time; in a Table, use linear interpolation.",
        )


def with_slopes(parts: Sequence[Piecewise], supports: Array) -> list[Piecewise]:
    """Groups of columns, followed by the slopes of the columns that `supports` marks."""
    masks = np.split(supports, np.cumsum([part.columns for part in parts[:-1]], dtype=int))
    pairs = zip(parts, masks, strict=True)
    return [*parts, *(part.selected(mask).derivative() for part, mask in pairs if mask.any())]


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveExcitation(Excitation):
    """Under Newmark's scheme, the signals get their rates as the unknowns do.

    Attributes:
        first_slopes: Under that scheme, the rates at t = 0.
    """

    first_slopes: Array

    @property
    def has_rates(self) -> bool:
        """Newmark's accelerations satisfy the equation at each step."""
        return True

    def derivative(self) -> "WaveExcitation":
        """The rates of the signals."""
        if self.weight is None:
            # A time that rounding puts just before a kink is at it, as those of a record should be.
            later = np.minimum(self.times * (1 + TIME_ROUNDING), self.times[-1])
            rates = Excitation.derivative(replace(self, times=later))
            return replace(self, values=rates.values, errors=rates.errors, pieces=rates.pieces)
        steps, signs = np.diff(self.times)[:, None], (-1) ** np.arange(len(self.times))[:, None]
        terms = np.vstack([self.first_slopes, 2 * np.diff(self.values, axis=0) / steps])
        errors = np.zeros(terms.shape)
        if self.errors is not None:
            errors[1:] = np.cumsum(2 * (self.errors[1:] + self.errors[:-1]) / steps, axis=0)
        values = signs * np.cumsum(signs * terms, axis=0)
        return replace(self, values=values, errors=errors, first_slopes=0 * self.first_slopes)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """Those rates and their errors, at t = 0 too."""
        rates = self.derivative()
        assert rates.errors is not None
        return rates.values, rates.errors


def wave_excitation(
    given: Excitation, channels: Sequence[Channel], system: ProjectedSystem, tol: float
) -> WaveExcitation:
    """The signals of a run, followed by the slopes of the supports."""
    supports, end = system.boundary_columns, given.times[-1]
    firsts = np.cumsum([0, *(channel.columns for channel in channels)])
    for channel, first in zip(channels, firsts, strict=False):
        if supports[first] and end > 0:
            _check_support(channel, channel.signal.approximation(end, tol), end)
    excitation = WaveExcitation(**vars(given), first_slopes=system.wave_arrays.initial_slopes)
    if not supports.any():
        return excitation
    slopes, errors = excitation.slopes
    return replace(
        excitation,
        values=np.hstack([given.values, slopes[:, supports]]),
        errors=np.hstack(
            [0 * errors if given.errors is None else given.errors, errors[:, supports]]
        ),
        pieces=given.pieces and with_slopes(given.pieces, supports),
        first_slopes=np.append(excitation.first_slopes, np.zeros(supports.sum())),
    )


def _check_support(channel: Channel, pieces: Piecewise, end: float) -> None:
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
