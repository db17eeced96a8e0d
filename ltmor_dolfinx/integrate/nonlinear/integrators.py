"""The integrators of a nonlinear system: adaptive collocation, and the theta schemes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...rom.inputs.excitation import Excitation
from ...signals.piecewise import Piecewise
from ..survey import output_extremes
from .collocation import Collocation
from .diagnosis import BreakdownError, check_coefficients
from .newton import ThetaStep
from .states import NonlinearStates
from .trajectory import NonlinearTrajectory, trajectory_of

_TOO_LOOSE = 0.1  # A run that is under this share of the sizes that chose its steps is repeated.
_FAINT = 1e-5  # Of the most that it could be: no output counts as smaller.


@dataclass(frozen=True)
class CollocationIntegrator:
    """An `Integrator` whose step error is within the accuracy of the system's `Nonlinearity`.

    Attributes:
        is_coarse: Whether to take poorer steps, so that a comparison shows their error.
        earlier: Runs of the same model. One that fits is not repeated.
    """

    is_coarse: bool = False
    earlier: Sequence[NonlinearTrajectory] = ()
    theta = None
    states = NonlinearStates

    def __call__(self, states: NonlinearStates, excitation: Excitation) -> NonlinearTrajectory:
        """Return the trajectory. It tells of a breakdown, and raises none."""
        for run in self.earlier:
            is_alike = run.is_coarse == self.is_coarse and run.state.columns == len(states.mass)
            if is_alike and _are_same(run.excitation.signal, excitation.signal):
                return run
        sizes = states.nonlinearity.sizes
        with np.errstate(all="ignore"):
            run = self._run(states, excitation, sizes)
            found = sizes_of(states, run)
            if not run.breakdown and (found < _TOO_LOOSE * sizes)[np.isfinite(sizes)].any():
                return self._run(states, excitation, np.where(np.isfinite(sizes), found, np.inf))
        return run

    def _run(
        self, states: NonlinearStates, excitation: Excitation, sizes: Array
    ) -> NonlinearTrajectory:
        collocation = Collocation(states, states.nonlinearity.accuracy, sizes, self.is_coarse)
        signal = excitation.signal
        held, steps, breakdown = np.zeros((collocation.degree + 1, len(states.mass))), [], None
        try:
            for start, length, state in collocation.through(signal, excitation.values[0], held[0]):
                steps += [(start, state)] * (start + length > start)
        except BreakdownError as error:
            breakdown = error.breakdown
        if breakdown or not steps:
            start = 0.0
            if breakdown and steps:  # The last step may be as short as rounding, or unsound.
                start, last = steps.pop()
                held[0] = (-1.0) ** np.arange(len(last)) @ last
            steps.append((start, held))
        trajectory = trajectory_of(steps, excitation, breakdown)
        return replace(trajectory, is_coarse=self.is_coarse, trials=collocation.trials)


@dataclass(frozen=True)
class NewtonIntegrator:
    """An `Integrator` that takes the steps of a theta scheme, each by Newton's method."""

    theta: float
    states = NonlinearStates

    def __call__(self, states: NonlinearStates, excitation: Excitation) -> NonlinearTrajectory:
        """Return the trajectory. It tells of a breakdown, and raises none."""
        times, signals, step = excitation.times, excitation.values, ThetaStep(states, self.theta)
        values, breakdown = np.zeros((len(times), len(states.mass))), None
        with np.errstate(all="ignore"):
            for n in range(1, len(times) if values.size else 0):
                try:
                    length = times[n] - times[n - 1]
                    values[n] = step(signals[n - 1 : n + 1], values[n - 1], length, times[n])
                    check_coefficients(states, signals[n, None], values[n, None], times[n], True)
                except BreakdownError as error:
                    values[n:], breakdown = values[n - 1], error.breakdown
                    break
        lines = np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2
        return trajectory_of(list(zip(times, lines, strict=False)), excitation, breakdown)


def sizes_of(states: NonlinearStates, run: NonlinearTrajectory) -> Array:
    """Return the `Nonlinearity.sizes` of a run: mean norms of the fields, and outputs' ranges."""
    galerkin, breaks = states.galerkin, run.state.breaks
    times, lengths = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks)
    state, count = run.derivative(times, 0), 1 + galerkin.system.components.count
    sizes = np.sqrt(lengths @ states.norms(state) ** 2 / breaks[-1])
    rows = galerkin.output_rows(states.ode)
    outputs = state @ rows.on_state[0].T + run.excitation.signal(times) @ rows.on_signals[0].T
    is_flux = galerkin.system.outputs.is_flux
    sizes[count:] = np.ptp(output_extremes(outputs, times, is_flux), axis=0)
    gauges, sums = states.gauges
    floors = _FAINT * sizes[0] * np.sqrt((gauges**2).sum(axis=1) @ sums)
    return np.maximum(sizes, floors * (np.arange(len(sizes)) >= count))


def _are_same(first: Piecewise, second: Piecewise) -> bool:
    return np.array_equal(first.breaks, second.breaks) and np.array_equal(
        first.coefficients, second.coefficients
    )
