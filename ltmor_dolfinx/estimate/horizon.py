"""The energy in which the error of a heat problem is bounded, if its rate of decay is known.

The manual's page of proofs for heat derives it, under "Decay".
"""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..rom.system import ReducedSystem

_FAST = 1.1  # A rate times the length of a run. From here, `a_sym` alone gives the sharper bounds.


@dataclass(frozen=True)
class Horizon:
    """The energy `a_sym + shift * m` of a run, which is at least `share` times the model's.

    Attributes:
        norm_gain: A bound on the promised norm over the norm in that energy.
    """

    shift: float
    share: float
    norm_gain: float = 1.0


def horizon_for(system: ReducedSystem, values: Array, end: float) -> Horizon | None:
    """Return the energy for a run up to `end`, or None if the model's own serves as well.

    Args:
        system: The model, whose `decay_rate` holds within the ranges of its parameters.
        values: Two rows, with the least and the largest value of each parameter in the run.
        end: The last time.
    """
    rate, own = system.stability.decay_rate, 1 / system.t_end
    if not np.isfinite(rate) or system.parameters.outside(values):
        return None
    if rate * min(end, system.t_end) >= _FAST:
        return Horizon(0.0, rate / (rate + own), float(np.sqrt(1 + 1 / (rate * end))))
    if end <= system.t_end:
        return None
    shift = 1 / end + max(-rate, 0)
    return Horizon(shift, (rate + shift) / (rate + own)) if shift < own else None
