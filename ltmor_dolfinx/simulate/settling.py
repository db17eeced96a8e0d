"""Refusing a steady, periodic or harmonic state that a model does not have."""

import numpy as np

from ..common.checks import Array
from ..integrate.protocols import States
from ..integrate.transfer import Pencil, Transfer

_SINGULAR = 1e-9  # An inf-sup constant. A time constant is then so many times beyond the run.
_NOISE_MARGIN = 4  # On the rounding of the small matrices, which may hide a zero.
_RESONANT = 1e-6  # A relative distance from an undamped frequency, which is known no better.
_SAME_PHASE = 1e-4  # Radians over a period. Higher harmonics would meet some mode by chance.
_GROWING = 0.05  # A rate times `T`. The roots that stand for a rigid mode stay below.
_UNDAMPED = 1e-10  # Of its frequency: the rounding of a mode's decay.


def require_harmonic_state(states: States, hertz: Array, what: str = "response at 0 Hz") -> None:
    """Refuse frequencies to which the model has no bounded response.

    Args:
        states: The states on the trial space, at fixed parameters.
        hertz: The frequencies.
        what: What to call the state that an insulated body lacks.
    """
    system, rates = states.galerkin.system, states.modes.rates
    is_exact = system.symmetric and system.waves is None
    growth = -rates.real.min(initial=0)
    if growth * system.t_end > (np.sqrt(_SINGULAR) if is_exact else _GROWING):
        raise ValueError(
            f"The solution grows like exp({growth:.3g} t), so it never settles to a steady, "
            "periodic or harmonic state. Use solve for its course in time."
        )
    if not hertz.all() and _is_singular(states):
        body, remedy = "is insulated, or keeps some total", "a film coefficient or a fixed value"
        if system.waves is not None:
            body, remedy = "is free to move", "a support or a spring"
        raise ValueError(
            f"The body {body}, so it has no {what}: a constant load moves it without end. Give it "
            f"{remedy} on a boundary, or use solve for its course in time."
        )
    for frequency in _undamped(states) / (2 * np.pi):
        if (np.abs(hertz - frequency) <= _RESONANT * frequency).any():
            raise _resonance(f"{frequency:.8g} Hz is an undamped resonance", "another frequency")


def require_periodic_state(states: States, period: float) -> None:
    """Refuse a period with which the model has no one state that repeats."""
    require_harmonic_state(states, np.zeros(1), "periodic state")
    for phase in _undamped(states) * period:
        turns = round(phase / (2 * np.pi))
        if turns and abs(phase - 2 * np.pi * turns) <= min(_RESONANT * phase, _SAME_PHASE):
            where = f"Harmonic {turns} of the period is an undamped resonance"
            raise _resonance(f"{where}, at {turns / period:.8g} Hz", "another period")


def _resonance(where: str, other: str) -> ValueError:
    return ValueError(
        f"{where}, so the motion grows without end and has no bounded response. Give the problem "
        f"damping=, or ask for {other}."
    )


def _undamped(states: States) -> Array:
    """The angular frequencies of the modes that do not decay."""
    rates = states.modes.rates
    return np.abs(rates.imag[np.abs(rates.real) < _UNDAMPED * np.abs(rates.imag)])


def _is_singular(states: States) -> bool:
    """Whether the stiffness is singular on a uniform field, or on the trial space."""
    galerkin, system = states.galerkin, states.galerkin.system
    anchors = system.stability.anchors
    if anchors is not None and not anchors[:, galerkin.weights != 0].any(axis=1).all():
        return True
    try:
        least = float(Transfer(Pencil(states), np.zeros(1)).inf_sup[0])
    except np.linalg.LinAlgError:
        return True
    return least < max(_SINGULAR, _NOISE_MARGIN * float(np.linalg.norm(system.noise)))
