"""The energy in which the error of a heat problem is bounded, if its rate of decay is known.

The manual's page of proofs for heat derives it, under "Decay".
"""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..rom.system import ReducedSystem

_FAST = 1.1  # A rate times the length of a run. From here, `a_sym` alone gives the sharper bounds.
_FADING = 0.3  # Of the rate of decay. More would weaken the energy, and less count more periods.


@dataclass(frozen=True)
class Horizon:
    """The energy `a_sym + shift * m` of a run, which is at least `share` times the model's.

    Attributes:
        norm_gain: A bound on the promised norm over the norm in that energy.
        output_gains: Further factors on the bounds of the outputs, for what came before the run.
    """

    shift: float
    share: float
    norm_gain: float = 1.0
    output_gains: tuple[float, ...] = (1.0,)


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


def periodic_horizon(
    system: ReducedSystem, values: Array, period: float, mean_share: float = 1.0
) -> Horizon | None:
    """Return the energy for a run that repeats; None unless all errors are known to decay.

    Its shift is negative, so that the residuals of earlier periods count less and less. The
    `mean_share` is at least the share of the residual's norm that its mean has.
    """
    rate = system.stability.decay_rate
    if not rate > 0 or system.parameters.outside(values):
        return None
    fading = min(_FADING * rate, 1 / period)
    of_mass = 1 / (rate * period)  # The mean of `m(e, e)`, over the square of the residual.
    if system.symmetric:
        of_mass = min(of_mass, mean_share**2 * of_mass + 1 / (2 * np.pi))
    gains = np.where(system.is_max, 1 + 2 * of_mass, -1 / np.expm1(-2 * fading * period))
    share = (rate - fading) / (rate + 1 / system.t_end)
    return Horizon(-fading, share, float(np.sqrt(1 + of_mass)), tuple(np.sqrt(gains).tolist()))
