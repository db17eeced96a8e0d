"""One step of a simulation whose model has nonlinear terms."""

import numpy as np

from ...common.checks import Array
from ...integrate.nonlinear.collocation import Collocation
from ...integrate.nonlinear.diagnosis import beyond_training
from ...integrate.nonlinear.fluxes import fluxes_at
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.small_model import SmallModel
from ...signals import legendre
from ...signals.piecewise import Piecewise


def nonlinear_step(
    model: SmallModel, signal: Piecewise, memory: Array | None, start: float
) -> tuple[Array, Array, str | None]:
    """Advance a run over the span of a signal.

    Args:
        model: The model.
        signal: `b`, with its time counted from the start of the step.
        memory: What the last step returned; None before the first.
        start: The time at the start of the step.

    Returns:
        The memory for the next step, which is `y`, `b` and a guess at the length of a substep; the
        outputs, as a `Stepper` gives them; and a warning if the state has left its training.

    Raises:
        BreakdownError: If the solution cannot be continued.
    """
    states = model.own
    assert isinstance(states, NonlinearStates)
    nonlinear, system = states.nonlinearity, states.galerkin.system
    collocation = Collocation(states, nonlinear.accuracy, nonlinear.sizes)
    state, before = np.zeros(system.dimension), signal(np.zeros(1))[0] * ~system.boundary_columns
    if memory is not None:
        state, before, (collocation.first_length,) = np.split(memory, [len(state), -1])
    rate, end = 0 * state, signal.breaks[-1:]
    with np.errstate(all="ignore"):
        for _, length, polynomial in collocation.through(signal, before, state, start):
            state = polynomial.sum(axis=0)
            rate = legendre.derivative(collocation.degree).sum(axis=0) @ polynomial / length
        signals, slopes, rows = signal(end), signal.derivative()(end), model.readout.rows
        parts = zip(
            (*rows.on_signals, *rows.on_state), (signals[0], slopes[0], state, rate), strict=True
        )
        outputs = np.sum([matrix @ values for matrix, values in parts], axis=0)
        fields, rates = states.fields(signals, state[None]), states.fields(slopes, rate[None])
        outputs[system.outputs.is_flux] += fluxes_at(states, fields, rates, signals)[0]
    outputs = np.append(outputs, fields[0]) if system.maxima else outputs
    memory = np.concatenate([state, signals[0], [collocation.first_length]])
    return memory, outputs, beyond_training(states, signals, state[None])
