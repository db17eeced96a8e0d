"""The error of the fits of nonlinear terms, from their misfit at the points that they read."""

import numpy as np

from ...common.checks import TINY, Array
from ...integrate.nonlinear.fluxes import motion
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.nonlinear.trajectory import NonlinearTrajectory
from .samples import Samples

_TIMES = 64  # At which the terms are taken, spread evenly over the run.
_UNUSUAL = 4.0  # Times the misfit of training. Up to here, the poorer fit shows the error.
_UNFITTED = 0.1  # A relative misfit, beyond which the fitted term says nothing of the true one.


def sound_times(samples: Samples) -> Array:
    """Return for each time of the survey whether it comes before any breakdown."""
    trajectory = samples.trajectory
    assert isinstance(trajectory, NonlinearTrajectory)
    return samples.survey.times <= (trajectory.state.breaks[-2] if trajectory.breakdown else np.inf)


@np.errstate(all="ignore")
def unusual_fit_error(samples: Samples) -> float:
    """Return the relative error from misfits far above those of training.

    Both fits then lack the shapes that the run needs, so their difference may not show it. The
    error is the misfit times the dual norm of its term, over the size of the solution.
    """
    states, survey = samples.states, samples.survey
    assert isinstance(states, NonlinearStates)
    is_exact = survey.excitation.theta is None
    (signals, fields), *moving = motion(states, samples.trajectory, survey.excitation, is_exact)
    rates = moving[0][1] if is_exact else np.gradient(fields, survey.times, axis=0)
    shares = np.cumsum(survey.weights * sound_times(samples)[: len(survey.weights)])
    chosen = np.searchsorted(shares, (np.arange(_TIMES) + 0.5) / _TIMES * shares[-1])
    signals, fields, rates = signals[chosen], fields[chosen], rates[chosen]
    size, total = np.linalg.norm(fields[:, states.galerkin.system.free]), 0.0
    for term in states.nonlinearity.terms:
        if (excess := term.misfit(fields, signals) - _UNUSUAL * term.usual_misfit) > 0:
            gain = np.linalg.norm(term(fields, rates, signals)[:, states.fluxes :]) / max(
                size, TINY
            )
            total += excess * max(gain, excess > _UNFITTED)
    return float(total)


def signal_error(samples: Samples) -> float:
    """Return the relative error of the signals that stand in the nonlinear terms."""
    states, excitation = samples.states, samples.survey.run
    assert isinstance(states, NonlinearStates)
    rows = np.abs(np.vstack([term.signals for term in states.nonlinearity.terms]))
    errors = rows @ excitation.error_norms / np.sqrt(excitation.end)
    return float((errors / (rows @ excitation.peaks).clip(TINY)).sum())
