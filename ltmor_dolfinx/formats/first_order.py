"""The small model as real equations of first order, which is how other programs take it."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..online.small_model import SmallModel
from ..online.waves.dynamics import SmallWaveModel
from ..online.waves.output_bounds import on_velocity

_REAL = 1e-9  # Of a gain: a smaller imaginary part is the rounding of the eigenvectors.
SLOWEST_RATE = 1e-4  # Over `1 / T`. A slower mode has its equilibrium so far off that digits go.


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """`x' = a x + sum of b[k] u^(k)` and `y = c x + sum of d[k] u^(k)`, for the columns `u`.

    Attributes:
        start: `x(0)`.
        slowest: The slowest rate times `T`, to the power of the equation's order.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    start: Array
    slowest: float


def first_order(small: SmallModel, *, prefer_modes: bool = False) -> FirstOrder:
    """With `prefer_modes`, the states of a symmetric heat problem are uncoupled."""
    system = small.dynamics.system
    if isinstance(small, SmallWaveModel):
        return _of_wave(small)
    if not system.growth.is_proved or system.massless is not None:
        return _of_modes(small)
    return _of_modes(small) if prefer_modes and system.symmetric else _of_heat(small)


def _of_heat(small: SmallModel) -> FirstOrder:
    system = small.dynamics.system
    to_state = np.linalg.inv(np.linalg.cholesky(small.mass))  # Makes the mass the identity.
    a, b = -to_state @ small.stiffness @ to_state.T, to_state @ small.load
    d, c = small.readout(system.output_fields)
    d_rate, c_rate = small.readout(system.output_rates)
    c, c_rate = c @ to_state.T, c_rate @ to_state.T
    c, d = c + c_rate @ a, d + c_rate @ b + small.dynamics.output_loads()
    slowest = np.abs(small.modes.rates).min(initial=np.inf) * system.t_end
    return FirstOrder(a, np.array([b, 0 * b]), c, np.array([d, d_rate]), np.zeros(len(a)), slowest)


def _of_modes(small: SmallModel) -> FirstOrder:
    """Where the small mass may be singular, or the small pencil less stable than its modes."""
    system = small.dynamics.system
    rows = system.equation.readout(small).rows
    kept = rows.rates.imag >= 0  # Each conjugate pair becomes a real and an imaginary part.
    rates, gains, is_pair = rows.rates[kept], rows.gains[kept], rows.rates[kept].imag > 0
    on_modes = rows.on_modes[:, kept] * (1 + is_pair)
    real, imaginary = np.diag(rates.real), np.diag(rates.imag)
    is_complex = (np.abs(gains.imag) > _REAL * np.abs(gains)).any(axis=1)
    states = np.append(np.ones(len(rates), bool), is_pair | is_complex)
    a = np.block([[-real, imaginary], [-imaginary, -real]])[np.ix_(states, states)]
    b = np.vstack([gains.real, gains.imag])[states]
    c = np.hstack([on_modes.real, -on_modes.imag])[:, states]
    slowest = np.abs(rates).min(initial=np.inf) * system.t_end
    d = np.array(rows.on_signals)
    return FirstOrder(a, np.array([b, 0 * b]), c, d, np.zeros(len(a)), slowest)


def _of_wave(small: SmallWaveModel) -> FirstOrder:
    """The displacements of the undamped modes and then their velocities, in units of energy."""
    system, oscillators = small.dynamics.system, small.oscillators
    shapes, units, supports = oscillators.shapes, oscillators.units, system.boundary_columns
    # A rigid mode whose stiffness rounds below zero must not make the model unstable.
    squares = np.where(oscillators.squares * system.t_end**2 > -SLOWEST_RATE, 0, -np.inf)
    squares = np.maximum(oscillators.squares, squares)
    a = -oscillators.first_order(units.T @ small.damping @ units, squares)
    b = np.vstack([0 * small.load, units.T @ small.load])
    d, c = small.readout(system.output_fields)
    d_damping, c_damping = on_velocity(small, system.wave_arrays.output_damping)
    d_rate, c_rate = on_velocity(small, system.output_rates)
    c_rate = np.hstack([0 * c_rate, c_rate @ units])
    c = np.hstack([c @ shapes, c_damping @ units]) + c_rate @ a
    d = d + d_damping + c_rate @ b + small.dynamics.output_loads()

    def by_order(direct: Array, of_rates: Array) -> Array:
        result = np.zeros((3, len(direct), len(supports)))
        result[0] = direct[:, : len(supports)]
        result[1:, :, supports] = direct[:, len(supports) :], of_rates[:, len(supports) :]
        return result

    start = np.append(0 * squares, units.T @ small.momentum)
    slowest = np.abs(squares).min(initial=np.inf) * system.t_end**2
    return FirstOrder(a, by_order(b, 0 * b), c, by_order(d, d_rate), start, slowest)
