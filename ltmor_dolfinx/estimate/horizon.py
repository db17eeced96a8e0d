"""The energy in which the error of a heat problem is bounded over a run that passes `t_end`.

The manual's page of proofs for heat derives it, under "Other end times".
"""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..rom.system import ReducedSystem


@dataclass(frozen=True)
class Horizon:
    """The energy `a_sym + shift * m` of a long run, which is at least `share` times the model's."""

    shift: float
    share: float


def horizon_for(system: ReducedSystem, values: Array, end: float) -> Horizon | None:
    """Return the energy for a run up to `end`, or None if the model's own serves as well.

    Args:
        system: The model, whose `decay_rate` holds within the ranges of its parameters.
        values: Two rows, with the least and the largest value of each parameter in the run.
        end: The last time.
    """
    rate, own = system.stability.decay_rate, 1 / system.t_end
    if end <= system.t_end or not np.isfinite(rate) or system.parameters.outside(values):
        return None
    shift = 1 / end + max(-rate, 0)
    return Horizon(shift, (rate + shift) / (rate + own)) if shift < own else None
