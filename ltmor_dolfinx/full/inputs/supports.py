"""The Dirichlet data of a wave at t = 0, which must continue its initial displacement."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...linalg.sparse import weighted_sum
from ...rom.inputs.supports import START_MISFIT, jump_refusal, refuse_jumps
from ..system.full_system import FullSystem
from ..system.ports import Input
from .equilibrium import extremes
from .replay import survey

_ROUNDING = 1e-12  # Of the largest value: what an interpolation leaves of a zero.


def moves_mass(system: FullSystem, source: Input) -> bool:
    """Return whether an input is a support that must not jump, unlike a voltage. Collective."""
    if not source.is_boundary or not system.layout.any(system.operators.instant):
        return source.is_boundary
    return source.has_update or system.layout.any(source.vectors[0] * ~system.operators.instant)


def on_its_supports(system: FullSystem, t_end: float) -> FullSystem:
    """Return a wave whose `u0` has the Dirichlet values of the data, which need their pieces.

    Raises:
        ValueError: If that, or a signal, would make the displacement jump.
    """
    supports = [source for source in system.inputs if moves_mass(system, source)]
    start, span = np.zeros((2, system.layout.local_size))
    for source in supports:
        pieces, vector = source.signal.approximation(t_end, 0), source.vectors[0]
        refuse_jumps(source.signal.label, pieces, t_end)
        if source.updater is not None:
            with source.updater() as updater:
                updater.run(0.0)
                vector = weighted_sum(source.assembled(updater), system.reference)
        start += source.signal.values(np.zeros(1)).item() * vector
        span += np.ptp(pieces.outline(t_end)) * np.abs(vector)
    # Where nothing has mass, the data may jump away from u0.
    start = np.where(system.operators.instant & (start == 0), system.initial, start)
    misfit = _largest_misfit(system, start, span)
    if misfit:  # Only then are updates called ahead, for the range of their data.
        for source in (source for source in supports if source.has_update):
            span += np.ptp(survey(source, system.reference, t_end, system.layout), axis=0)
        misfit = _largest_misfit(system, start, span)
    if misfit:
        raise jump_refusal(
            f"At t = 0 the Dirichlet data differ from u0, by up to {misfit:.3g}",
            "Give u0 the values of the boundary conditions, or let their signals start from it.",
        )
    return replace(system, initial=np.where(system.unknowns.walls, start, system.initial))


def _largest_misfit(system: FullSystem, start: Array, span: Array) -> float:
    """The largest jump at t = 0, among components in which it is more than a pulse's tail."""
    misfits = extremes(system, np.abs(start - system.initial) * system.unknowns.walls)[0]
    initial = extremes(system, system.initial)
    ranges = np.maximum(initial[0] - initial[1], extremes(system, span)[0])
    allowed = START_MISFIT * ranges + _ROUNDING * np.abs(initial).max()
    return float(misfits[misfits > allowed].max(initial=0))
