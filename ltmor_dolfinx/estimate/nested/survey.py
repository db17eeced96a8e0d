"""The times at which two solutions are compared: after the roughest breaks, and all over a run."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import TINY, Array
from ...rom.inputs.excitation import EVEN_TIMES, FLUX_DELAY, Excitation, delays, even_times
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ...signals.fitting import golden_fractions
from ...signals.piecewise import Piecewise, stack

_ROUGHEST = 12  # Breaks that are followed down to the fastest rate.
_IN_PIECES, _IN_ONE_PIECE = 2048, 6  # Times within the pieces, so that no burst goes unseen.
_STEPS = 2048  # Of a scheme: so many at even intervals, and as many after its roughest steps.


@dataclass(frozen=True, eq=False)
class Survey:
    """Sample times of a run.

    Attributes:
        run: The signals of the run.
        excitation: The signals at the sample times. Under a scheme they are the ends of some steps.
        weights: The share of the run that each time stands for or, under a scheme for heat, that
            the step from each time to the next does.
    """

    run: Excitation
    excitation: Excitation
    weights: Array

    @property
    def times(self) -> Array:
        """The times, from 0."""
        return self.excitation.times


def survey_for(system: ReducedSystem, setting: Setting, excitation: Excitation) -> Survey:
    """Return the survey of a run. It does not depend on the trial space."""
    if excitation.theta is not None:
        return _of_steps(excitation)
    end, order, data = excitation.end, system.equation.order, excitation.signal
    if setting.varies:
        data = stack([data, setting.weight_pieces], end)
    starts, lengths = data.breaks[:-1], np.diff(data.breaks)
    after = delays(end, float(system.stability.fastest_rate) ** (1 / order))
    rough = np.argsort(-_roughness(data), kind="stable")[:_ROUGHEST]
    later = (starts[rough, None] + after[::2])[after[::2] < lengths[rough, None]]
    count = min(_IN_ONE_PIECE * len(starts), _IN_PIECES)
    places = even_times(len(starts), count)
    within = np.interp(places, np.arange(len(starts) + 1), data.breaks)
    parts = [0, FLUX_DELAY * end, end], even_times(end, EVEN_TIMES[order]), after
    sides = starts[rough], np.nextafter(starts[rough], 0)
    times = np.unique(np.concatenate([*parts, *sides, later, within]).clip(0, end))
    sampled = Excitation.throughout(excitation.pieces, times, system.boundary_columns)
    return Survey(excitation, sampled, _shares(times))


def _roughness(data: Piecewise) -> Array:
    """For each piece: how far its start departs from the piece before, over the signals' ranges."""
    lengths = np.diff(data.breaks)
    reach = np.minimum(lengths, np.append(np.inf, lengths[:-1]))[:, None]
    spans = np.ptp(data.coefficients[:, 0], axis=0) + np.abs(data.coefficients[:, 1:]).sum(1).max(0)
    changes = np.abs(data.jumps) + reach * np.abs(data.derivative().jumps)
    return np.append(0, (changes[1:] / spans.clip(TINY) * (spans > 0)).max(axis=1))


def _shares(times: Array) -> Array:
    """The share of the run that is nearest to each time."""
    return (
        np.diff(np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])) / times[-1]
    )


def _of_steps(excitation: Excitation) -> Survey:
    times, values, count = excitation.times, excitation.values, len(excitation.steps)
    steps = np.arange(count)
    if count > 2 * _STEPS:
        bends = np.abs(np.diff(values, 2, axis=0)) / np.ptp(values, axis=0).clip(TINY)
        rough = np.append(0, 1 + np.argsort(-bends.max(axis=1), kind="stable")[:_ROUGHEST])
        after = np.geomspace(1, count, _STEPS // len(rough)).astype(int) - 1
        even = (np.arange(_STEPS) + golden_fractions(_STEPS)) * count / _STEPS
        steps = np.union1d(even.astype(int), np.minimum(rough[:, None] + after, count - 1))
    kept = np.union1d(steps, steps + 1)
    sampled = replace(excitation, times=times[kept], values=values[kept], errors=None)
    if excitation.has_rates:
        return Survey(excitation, sampled, _shares(times[kept]))
    weights = np.zeros(len(kept) - 1)
    starts = times[steps]
    weights[np.searchsorted(kept, steps)] = np.diff(starts, append=times[-1]) / times[-1]
    return Survey(excitation, sampled, weights)
