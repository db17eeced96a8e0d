"""Gronwall's constants, for exact integration and for theta schemes."""

import numpy as np

from ...rom.inputs.excitation import Excitation

_MAX_EXPONENT = 700  # exp overflows beyond.
_MAX_STEPPED_EXPONENT = 300  # Leaves room for the products that follow, short of overflow.
_ONE_STEP = 1 + 1e-14  # Of the run: the rounding of `1 / T` times `T`.


def gronwall(excitation: Excitation, shift: float) -> float:
    """Return the constant of the stability estimate in the norm of `a + shift * m`."""
    theta, ratios = excitation.theta, shift * excitation.steps
    if theta is None:
        return float(np.exp(min(shift * excitation.end, _MAX_EXPONENT)))
    if len(ratios) == 1 and ratios[0] <= _ONE_STEP:
        return 1.0
    if ratios.max() >= 1:
        return np.inf
    later = -np.log1p(-ratios[1:]) if theta == 1 else np.log1p(ratios[1:])
    products = np.exp(
        np.minimum(np.append(0, np.cumsum(later - np.log1p(-ratios[:-1]))), _MAX_STEPPED_EXPONENT)
    )
    # The weights must also pay for the mass, which is the norm where `a_sym` is negative.
    masses = theta * ratios + (1 - theta) * np.append(ratios[1:], 0)
    masses /= 1 - ratios
    last = max(1 / (1 + np.sqrt(1 - 1 / products[-1])), masses[-1])
    first = last * products[-1] + masses[:-1] @ products[:-1]
    return float(np.sqrt(max(products[-1], first / (2 - 1 / first))))


def step_gain(excitation: Excitation) -> float:
    """Return a bound on a value at one time over its norm in time; infinite with no steps."""
    if excitation.theta is None:
        return np.inf
    inverses = 1 / excitation.steps
    # Crank-Nicolson's values are alternating sums of twice those at the midpoints.
    return float(np.sqrt(inverses.max() if excitation.theta == 1 else 4 * inverses.sum()))


def step_room(excitation: Excitation, shift: float) -> float:
    """Return the share of the mass that the longest step leaves to the stability estimate."""
    return float(1 - shift * excitation.steps.max(initial=0))
