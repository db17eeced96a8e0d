"""The derivatives of the outputs in the parameters, from the derivative of the small equations.

The derivative `s` of the state solves the same equations as `y`, under the load
`dB b - dA y - dM y'`. In modes, each mode of `y` drives each mode of `s`. Partial fractions turn
that chain into modes again, which any integrator of modes then solves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.checks import Array
from ..rom.galerkin import GalerkinSystem, Ode
from ..rom.inputs.excitation import Excitation
from ..rom.terms import Rows
from .modal.states import ModalStates
from .modes import Modes
from .protocols import Integrator, Trajectory
from .readout import Readout, linear_parts, read_fields

_SAME_RATE = 1e-7  # Of their decay. Two such rates are a double pole, or their fractions cancel.
_SPLIT = 1e-5  # Of its decay: the gap between the two simple poles that stand for a double one.
_STEP = 1e-4  # Relative, for a central difference of matrices. It leaves about 1e-8.


def output_sensitivities(
    states: ModalStates, integrator: Integrator, excitation: Excitation, places: Sequence[int]
) -> Array:
    """Return the derivatives of a run's outputs, by parameter, time and row.

    Args:
        states: The states of the small model, at fixed parameters.
        integrator: That of the run.
        excitation: Its signals.
        places: The numbers of the parameters.
    """
    galerkin, ode, system = states.galerkin, states.ode, states.galerkin.system
    columns, size = ode.load.shape[1], len(ode.mass)
    # With a unit load on each equation too, the gains take any load to the modes.
    loaded = states.on(replace(ode, load=np.hstack([ode.load, np.eye(size)])))
    modes = _with_conjugates(loaded.modes) if system.waves is not None else loaded.modes
    gains, to_modes = np.hsplit(modes.gains, [columns])
    modes = replace(modes, gains=gains)
    decays = np.maximum(modes.rates.real, 1 / max(excitation.end, system.t_end))
    gaps = modes.rates[:, None] - modes.rates
    is_double = np.abs(gaps) < _SAME_RATE * decays

    all_rates = [modes.rates, modes.rates - _SPLIT * decays, modes.rates + _SPLIT * decays]
    all_gains, tangents = [gains] * 3, []
    for place in places:
        slopes = _Slopes(galerkin, ode, place)
        on_signals, on_modes = (to_modes @ part for part in slopes.load_on(modes))
        fractions = np.divide(on_modes, gaps, out=0 * on_modes, where=~is_double)
        doubles = modes.shapes @ (on_modes * is_double) / (2 * _SPLIT * decays)
        shapes = np.zeros((size, 3 + len(places), len(gaps)), doubles.dtype)
        shapes[:, 0], shapes[:, 1], shapes[:, 2] = modes.shapes @ fractions, doubles, -doubles
        shapes[:, len(all_rates)] = modes.shapes
        all_rates.append(modes.rates)
        all_gains.append(on_signals - fractions @ gains)
        tangents.append((slopes, shapes.reshape(size, (3 + len(places)) * len(gaps))))

    rates, gains = np.concatenate(all_rates), np.vstack(all_gains)
    own = np.pad(modes.shapes, [(0, 0), (0, len(rates) - len(gaps))])
    trajectory = None
    if excitation.end:
        trajectory = integrator(states.on(ode, Modes(rates, gains, own)), excitation)
    pairs = [(s, states.on(ode, Modes(rates, gains, np.vstack([own, x])))) for s, x in tangents]
    return _read(pairs, trajectory, excitation)


def _read(
    pairs: list[tuple["_Slopes", ModalStates]],
    trajectory: Trajectory | None,
    excitation: Excitation,
) -> Array:
    """The outputs' derivatives, from states that hold `y` and then its derivative."""
    galerkin, ode = pairs[0][1].galerkin, pairs[0][1].ode
    system, of_outputs = galerkin.system, galerkin.output_rows(ode)
    readouts = [Readout(both, _tangent(of_outputs, slopes.outputs)) for slopes, both in pairs]
    result = np.array(linear_parts(readouts, trajectory, excitation))
    for values, (slopes, both) in zip(result, pairs, strict=True):
        if system.maxima:
            rows = galerkin.field_rows(ode)
            alone = Rows(rows.on_signals, (np.hstack([rows.on_state[0], 0 * rows.on_state[0]]),))
            fields, moved = (
                read_fields(galerkin, both.express(each), trajectory, excitation, 0)
                for each in (alone, _tangent(rows, slopes.fields))
            )
            for maximum in system.maxima:
                values[:, maximum.row] = maximum(fields, moved)[0]
        if system.has_singular_mass:  # At t = 0 the field is `u0`, as in a `Run`.
            misfit = slopes.weights @ system.outputs.start - values[0]
            values += np.outer(excitation.memory, misfit * ~system.outputs.is_flux)
    return result


def _tangent(rows: Rows, slopes: Rows) -> Rows:
    """The derivative of some rows, as functions of the state and then of its derivative."""
    pairs = zip(slopes.on_state, rows.on_state, strict=True)
    return Rows(slopes.on_signals, tuple(np.hstack(pair) for pair in pairs))


def _with_conjugates(modes: Modes) -> Modes:
    """A wave's modes with both of each pair, so that their sum is real by itself."""
    rates, gains = (np.concatenate([a, a.conj()]) for a in (modes.rates, modes.gains))
    return Modes(rates, gains, np.hstack([modes.shapes, modes.shapes.conj()]) / 2)


class _Slopes:
    """The derivatives of the small matrices in one parameter.

    They are linear in the weights of the affine terms, unless a parameter changes which known
    fields or test fields count. Those few small matrices then get a central difference.

    Attributes:
        weights: The derivatives of the weights.
    """

    def __init__(self, galerkin: GalerkinSystem, ode: Ode, place: int) -> None:
        system, setting, parameters = galerkin.system, galerkin.setting, galerkin.system.parameters
        self._orders = system.equation.derivatives
        self.weights = parameters.slopes(setting.middle, place)
        self._factors, sides = [1.0], [self.weights]
        if not galerkin.is_linear_in_weights:
            span = parameters.high[place] - parameters.low[place]
            step = _STEP * (abs(setting.middle[place]) or span or 1)
            self._factors = [0.5 / step, -0.5 / step]
            sides = [galerkin.weights + sign * step * self.weights for sign in (1, -1)]
        systems = [GalerkinSystem(system, setting, weights) for weights in sides]
        self._sides = [
            (g, g.ode if ode.basis is None else g.restricted(ode.basis)) for g in systems
        ]

    def _slope(self, by_side: Sequence[Array]) -> Array:
        return np.asarray(sum(f * each for f, each in zip(self._factors, by_side, strict=True)))

    def _of_rows(self, by_side: Sequence[Rows]) -> Rows:
        parts = zip(*((rows.on_signals, rows.on_state) for rows in by_side), strict=True)
        on_signals, on_state = (tuple(map(self._slope, zip(*p, strict=True))) for p in parts)
        return Rows(on_signals, on_state)

    @property
    def outputs(self) -> Rows:
        """The derivatives of the rows that read the outputs."""
        return self._of_rows([side.output_rows(ode) for side, ode in self._sides])

    @property
    def fields(self) -> Rows:
        """The derivatives of the rows that read the fields, which hold no weight themselves."""
        rows = [side.field_rows(ode) for side, ode in self._sides]
        if len(rows) == 1:
            return Rows((0 * rows[0].on_signals[0],), (0 * rows[0].on_state[0],))
        return self._of_rows(rows)

    def load_on(self, modes: Modes) -> tuple[Array, Array]:
        """The load on the state's derivative, as matrices on the signals and on the modes."""
        on_signals, on_modes = self._slope([ode.load for _, ode in self._sides]), np.zeros(())
        for name in self._sides[0][1].operators:
            operator = self._slope([ode.operators[name] for _, ode in self._sides])
            forced, part = np.zeros(()), operator @ modes.shapes
            for _ in range(self._orders[name.removesuffix("_coupling")]):
                forced, part = part @ modes.gains, -part * modes.rates
            on_signals, on_modes = on_signals - forced.real, on_modes - part
        return on_signals, on_modes
