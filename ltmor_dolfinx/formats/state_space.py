"""The small model in the form that control libraries take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal

from ..common.checks import Array
from ..online.contents import Contents, row_names
from ..online.dynamics import SmallModel
from ..online.inputs import Channel
from ..online.waves.dynamics import SmallWaveModel
from ..online.waves.output_bounds import on_velocity

_NAMES = ("{}", "d({})/dt", "d2({})/dt2")
_REAL = 1e-9  # Of a gain: a smaller imaginary part is the rounding of the eigenvectors.
_SLOWEST_RATE = 1e-4  # Over `1 / T`. A slower mode has its equilibrium so far off that digits go.


@dataclass(frozen=True, eq=False)
class _FirstOrder:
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


def _of_heat(small: SmallModel) -> _FirstOrder:
    system = small.dynamics.system
    if not system.growth.is_proved or system.massless is not None:
        return _of_modes(small)
    to_state = np.linalg.inv(np.linalg.cholesky(small.mass))  # Makes the mass the identity.
    a, b = -to_state @ small.stiffness @ to_state.T, to_state @ small.load
    d, c = small.readout(system.output_fields)
    d_rate, c_rate = small.readout(system.output_rates)
    c, c_rate = c @ to_state.T, c_rate @ to_state.T
    c, d = c + c_rate @ a, d + c_rate @ b + small.dynamics.output_loads()
    slowest = np.abs(small.modes.rates).min(initial=np.inf) * system.t_end
    return _FirstOrder(a, np.array([b, 0 * b]), c, np.array([d, d_rate]), np.zeros(len(a)), slowest)


def _of_modes(small: SmallModel) -> _FirstOrder:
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
    return _FirstOrder(a, np.array([b, 0 * b]), c, d, np.zeros(len(a)), slowest)


def _of_wave(small: SmallWaveModel) -> _FirstOrder:
    """The displacements of the undamped modes and then their velocities, in units of energy."""
    system, oscillators = small.dynamics.system, small.oscillators
    shapes, units, supports = oscillators.shapes, oscillators.units, system.boundary_columns
    # A rigid mode whose stiffness rounds below zero must not make the model unstable.
    squares = np.where(oscillators.squares * system.t_end**2 > -_SLOWEST_RATE, 0, -np.inf)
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
    return _FirstOrder(a, by_order(b, 0 * b), c, by_order(d, d_rate), start, slowest)


def state_space(small: SmallModel, contents: Contents) -> Any:
    """See `ReducedModel.to_state_space`."""
    if not contents.outputs:
        raise ValueError("The model has no outputs. Give the problem outputs={name: ...}.")
    form = _of_wave(small) if isinstance(small, SmallWaveModel) else _of_heat(small)
    a, b, c, d, start = form.a, form.b, form.c, form.d, form.start

    # The columns are `fixed` plus the inputs.
    fixed, inputs, first = np.zeros(b.shape[2]), list[tuple[str, int, Channel, int]](), 0
    merging = np.eye(len(fixed))
    for number, channel in enumerate(contents.channels):
        pieces = channel.signal.pieces
        assert pieces is not None
        steady = (
            pieces.degree == 0 and (pieces.coefficients == pieces.coefficients[0]).all(axis=0)[0]
        )
        for j, is_steady in enumerate(np.broadcast_to(steady, channel.columns)):
            fixed[first + j] = -channel.offset
            if not channel.replaceable and (is_steady or not pieces.coefficients[..., j].any()):
                fixed[first + j] += pieces.coefficients[0, 0, j]
            else:
                name = (channel.name or f"input_{number}") + (
                    f"[{j}]" if channel.has_update else ""
                )
                twin = next((entry[1] for entry in inputs if entry[0] == name), None)
                if twin is None or not channel.replaceable:
                    inputs.append((name, first + j, channel, j))
                else:  # One signal drives both. `fixed` is for the columns as they were.
                    merging[first + j, twin] = 1
        first += channel.columns
    forcing, offset = b[0] @ fixed, d[0] @ fixed
    b, d = b @ merging, d @ merging
    entries = [
        (order, *entry)
        for order in range(len(b))
        for entry in inputs
        if not order or b[order, :, entry[1]].any() or d[order, :, entry[1]].any()
    ]
    orders, columns = (np.array([entry[i] for entry in entries], int) for i in (0, 2))
    b, d = b[orders, :, columns].T, d[orders, :, columns].T

    if len(a) and form.slowest > _SLOWEST_RATE:
        shift = np.linalg.solve(a, forcing)  # States count from the equilibrium with no input.
        start, offset = start + shift, offset - c @ shift
    elif forcing.any() or not len(a):  # No equilibrium: one more state holds the constant 1.
        a = np.pad(np.column_stack([a, forcing]), [(0, 1), (0, 0)])
        b, c = np.pad(b, [(0, 1), (0, 0)]), np.pad(c, [(0, 0), (0, 1)])
        start = np.append(start, 1.0)

    result = scipy.signal.StateSpace(a, b, c, d)
    result.initial_state, result.output_offset = start, offset
    result.input_names = [_NAMES[order].format(name) for order, name, *_ in entries]
    result.input_signals = [_signal(channel, j, order) for order, _, _, channel, j in entries]
    result.output_names = row_names(contents.outputs)
    return result


def _signal(channel: Channel, column: int, order: int) -> Callable[[Any], Array]:
    def values(times: Any) -> Array:
        times = np.atleast_1d(np.asarray(times, float))
        if not order:
            return channel.signal.values(times)[:, column]
        pieces = channel.signal.approximation(times.max(), 0)
        for _ in range(order):
            pieces = pieces.derivative()
        return pieces(times)[:, column]

    return values
