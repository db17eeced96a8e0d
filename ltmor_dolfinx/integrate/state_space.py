"""The small model as real equations of first order, which is how other programs take it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.checks import EPS, Array
from ..common.dense import combine
from .modal.states import ModalStates
from .protocols import States
from .scheduled.states import ScheduledStates
from .small_model import SmallModel

ORDERS = 3
"""An output may read a signal, its rate and its acceleration."""

SLOWEST_RATE = 1e-4
"""The least rate times `T` of a mode with an equilibrium that does not cost digits."""

_REAL = 1e-9  # Of a gain: a smaller imaginary part is the rounding of the eigenvectors.
_LEAST_MASS = 16 * EPS  # Of the largest. A field without mass then settles in no time that counts.


@dataclass(frozen=True, eq=False)
class StateSpace:
    """`x' = a x + sum of b[k] u^(k)` and `outputs = c x + sum of d[k] u^(k)`, for the inputs `u`.

    The first axis of each matrix runs over terms. The first term counts as it is, and each other
    one is multiplied by the deviation of a varying weight. The second axis of `b` and `d` is `k`.
    If there is a `Max`, the coefficients of the fields follow the outputs.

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


class _Coordinates(NamedTuple):
    """`x' = a x + b @ signals` by term, with `y = shapes @ x`; and the rest of a `StateSpace`."""

    a: Array
    b: Array
    shapes: Array
    start: Array
    slowest: float


def state_space_of(model: SmallModel) -> StateSpace:
    """Return the small model in state-space form.

    That of a nonlinear one is its linear part without the mass: `a x + b u` is then `M x'`.
    """
    galerkin, system = model.galerkin, model.galerkin.system
    a, b, shapes, start, slowest = _coordinates(model.own)
    rows, has_rates = galerkin.output_rows(model.own.ode), system.nonlinear is None
    c, *of_rates = (np.array(np.vsplit(part @ shapes, len(a))) for part in rows.on_state)
    d = np.stack([np.vsplit(part, len(a)) for part in rows.on_signals], axis=1)
    # Under a schedule a flux reads only the rounding of `y'`, which a fast state would magnify.
    for order, of_rate in enumerate(
        of_rates if has_rates and not galerkin.setting.varies else [], 1
    ):
        for lower in reversed(range(order)):
            d[:, lower] += of_rate @ b
            of_rate = of_rate @ a
        c += of_rate
    if system.maxima:
        fields, count = galerkin.field_rows(model.own.ode), c.shape[1]
        c, d = (np.insert(each, [count] * fields.count, 0, axis=-2) for each in (c, d))
        c[0, count:], d[0, 0, count:] = fields.on_state[0] @ shapes, fields.on_signals[0]
    supports = system.sloped_columns
    return StateSpace(
        a, _on_inputs(b[:, None], supports), c, _on_inputs(d, supports), start, slowest
    )


def _on_inputs(matrices: Array, supports: Array) -> Array:
    """Matrices on `ORDERS` derivatives of the inputs, from those on derivatives of the signals.

    The signals end with the slopes of some inputs, such as the `supports` of a wave.
    """
    (terms, orders, rows, _), count = matrices.shape, len(supports)
    result = np.zeros((terms, ORDERS, rows, count))
    result[:, :orders] = matrices[..., :count]
    if matrices.shape[-1] > count:
        result[:, 1 : orders + 1][..., supports] += matrices[..., count:]
    return result


def _coordinates(states: States) -> _Coordinates:
    """Coordinates that keep the equations sparse and stable, as far as the problem allows."""
    system = states.galerkin.system
    if system.nonlinear is not None:
        ode, size = states.ode, system.dimension
        return _Coordinates(-ode.stiffness[None], ode.load[None], np.eye(size), np.zeros(size), 0.0)
    if isinstance(states, ScheduledStates):
        return _with_diagonal_mass(states, np.array([states.forcing, *states.terms]))
    if isinstance(states, ModalStates) and system.waves is not None:
        is_plain = system.waves.couplings is None and not system.has_singular_mass
        return _of_oscillators(states) if is_plain else _of_modes(states)
    # Outside the theorem the small matrices may be less stable than their modes.
    if system.symmetric or system.has_singular_mass or not system.stability.growth.is_proved:
        return _of_modes(states)
    return _with_diagonal_mass(states, np.hstack([states.ode.load, -states.ode.stiffness])[None])


def _slowest(states: States) -> float:
    return float(np.abs(states.modes.rates).min(initial=np.inf) * states.galerkin.system.t_end)


def _of_modes(states: States) -> _Coordinates:
    """The real modes, and the real and the imaginary part of each conjugate pair."""
    modes = states.modes
    has_both = states.galerkin.system.waves is None  # A wave keeps one mode of each pair.
    kept = (modes.rates.imag >= 0) | (not has_both)
    rates, gains, is_pair = modes.rates[kept], modes.gains[kept], modes.rates[kept].imag != 0
    shapes = modes.shapes[:, kept] * (1 + (is_pair & has_both))
    real, imaginary = np.diag(rates.real), np.diag(rates.imag)
    is_complex = (np.abs(gains.imag) > _REAL * np.abs(gains)).any(axis=1)
    used = np.append(np.ones(len(rates), bool), is_pair | is_complex)
    a = np.block([[-real, imaginary], [-imaginary, -real]])[np.ix_(used, used)]
    b, shapes = np.vstack([gains.real, gains.imag])[used], np.hstack([shapes.real, -shapes.imag])
    return _Coordinates(a[None], b[None], shapes[:, used], np.zeros(len(a)), _slowest(states))


def _with_diagonal_mass(states: States, forcing: Array) -> _Coordinates:
    """For `M y' = [B, -A] [b; y]` by term. A diagonal mass keeps fast states from slow ones."""
    if states.galerkin.system.symmetric_mass:
        masses, left = np.linalg.eigh(states.ode.mass)
        right = left
    else:
        left, masses, right = np.linalg.svd(states.ode.mass)
        right = right.T
    masses = masses.clip(_LEAST_MASS * masses.max(initial=0))
    b, a = np.split(left.T @ forcing / masses[:, None], [states.ode.load.shape[1]], axis=2)
    return _Coordinates(a @ right, b, right, np.zeros(len(masses)), _slowest(states))


def _of_oscillators(states: ModalStates) -> _Coordinates:
    """The displacements of the undamped modes and then their velocities, in units of energy."""
    oscillators, ode, t_end = states.oscillators, states.ode, states.galerkin.system.t_end
    units = oscillators.units
    # A rigid mode whose stiffness rounds below zero must not make the model unstable.
    squares = np.where(oscillators.squares * t_end**2 > -SLOWEST_RATE, 0, -np.inf)
    squares = np.maximum(oscillators.squares, squares)
    a = -oscillators.first_order(units.T @ ode.operators["damping"] @ units, squares)
    b = np.vstack([0 * ode.load, units.T @ ode.load])
    shapes = np.hstack([oscillators.shapes, 0 * units])
    start = np.append(0 * squares, units.T @ ode.momentum)
    return _Coordinates(
        a[None], b[None], shapes, start, np.abs(squares).min(initial=np.inf) * t_end**2
    )


def grows_within_ranges(model: SmallModel, form: StateSpace) -> bool:
    """Return whether `form` grows faster than the bounds allow, at an end of its schedule."""
    galerkin, system = model.galerkin, model.galerkin.system
    for deviations in (galerkin.extremes - galerkin.weights)[:, galerkin.setting.terms]:
        rates = np.linalg.eigvals(combine(np.append(1, deviations), form.a))
        if (rates.real > system.abscissa + _LEAST_MASS * np.abs(rates)).any():
            return True
    return False
