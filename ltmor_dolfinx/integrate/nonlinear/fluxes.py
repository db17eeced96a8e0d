"""What the nonlinear terms add to the fluxes through Dirichlet boundaries."""

import numpy as np

from ...common.checks import TINY, Array
from ...rom.inputs.excitation import Excitation, blend
from ..protocols import Trajectory
from .states import NonlinearStates
from .trajectory import NonlinearTrajectory

_NUDGE = 1e-5  # Of the time in which the state changes, for a difference quotient.


def motion(
    states: NonlinearStates, trajectory: Trajectory | None, excitation: Excitation, order: int
) -> list[tuple[Array, Array]]:
    """Return `b` and the coefficients of all fields by time, and their derivatives to an order."""
    result, times = [], excitation.times
    for k in range(order + 1):
        state = np.zeros((len(times), len(states.mass)))
        if isinstance(trajectory, NonlinearTrajectory):
            state = trajectory.derivative(times, k)
        excitation = excitation.derivative() if k else excitation
        result.append((excitation.values, states.fields(excitation.values, state)))
    return result


def fluxes_at(states: NonlinearStates, fields: Array, rates: Array, signals: Array) -> Array:
    """Return the sum of the terms by time and flux, given the fields, their rates and `b`."""
    total = np.zeros((len(fields), states.fluxes))
    for term in states.nonlinearity.terms:
        total += term.leading_rows(states.fluxes)(fields, rates, signals)
    return total


@np.errstate(all="ignore")
def nonlinear_fluxes(
    states: NonlinearStates, trajectory: Trajectory | None, excitation: Excitation
) -> Array:
    """Return the terms by time and flux. Under a scheme they are its own over each step."""
    if (theta := excitation.theta) is None:
        (signals, fields), (_, rates) = motion(states, trajectory, excitation, 1)
        return fluxes_at(states, fields, rates, signals)
    ((signals, fields),) = motion(states, trajectory, excitation, 0)
    result = fluxes_at(states, fields, 0 * fields, signals)
    rates, blended = np.diff(fields, axis=0) / excitation.steps[:, None], blend(fields, theta)
    moving, resting = (fluxes_at(states, blended, r, signals[1:]) for r in (rates, 0 * rates))
    return np.vstack([result[:1], blend(result, theta) + moving - resting])


@np.errstate(all="ignore")
def nonlinear_flux_rates(
    states: NonlinearStates, trajectory: Trajectory | None, excitation: Excitation, order: int
) -> Array:
    """Return the rate of `nonlinear_fluxes`, for a run that has rates."""
    if order > 1:
        raise ValueError(
            "A Flux of a nonlinear model has a first derivative, but no higher one. Leave the Flux "
            "out of the outputs, or take differences of the first."
        )
    (signals, fields), (slopes, rates), (_, bends) = motion(states, trajectory, excitation, 2)
    size = np.linalg.norm(fields[:, 1:], axis=1).max()
    speeds = np.linalg.norm(rates, axis=1) / max(size, TINY) + 1 / states.galerkin.system.t_end
    nudges = _NUDGE / speeds[:, None]
    later, earlier = (
        fluxes_at(states, fields + h * rates, rates + h * bends, signals + h * slopes)
        for h in (nudges, -nudges)
    )
    return (later - earlier) / (2 * nudges)
