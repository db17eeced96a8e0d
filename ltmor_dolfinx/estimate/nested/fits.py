"""The error of the fits of nonlinear terms, from their misfit at the points that they read."""

import numpy as np

from ...common.checks import EPS, TINY, Array
from ...integrate.nonlinear.fluxes import motion
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.nonlinear.trajectory import NonlinearTrajectory
from ...rom.nonlinear.terms import NonlinearTerm
from .samples import Samples

_TIMES = 64  # At which the terms are taken, spread over those of the survey.
_NOISE = 256 * EPS  # Of a coefficient: a smaller misfit is rounding.
_UNFITTED = 0.1  # A relative misfit, beyond which the fitted term says nothing of the true one.


def sound_times(samples: Samples) -> Array:
    """Return for each time of the survey whether it comes before any breakdown."""
    trajectory = samples.trajectory
    assert isinstance(trajectory, NonlinearTrajectory)
    return samples.survey.times <= (trajectory.state.breaks[-2] if trajectory.breakdown else np.inf)


@np.errstate(all="ignore")
def gains_and_misfits(samples: Samples) -> tuple[Array, Array]:
    """Return for each term its dual norm over the size of the solution, and its relative misfit.

    Their product is about the relative error that the fit causes.
    """
    states, survey = samples.states, samples.survey
    assert isinstance(states, NonlinearStates)
    sound = np.flatnonzero(sound_times(samples))
    firsts = np.unique(np.linspace(0, len(sound), _TIMES, endpoint=False).astype(int))
    weights = np.add.reduceat(np.append(survey.weights, 0)[sound], firsts)
    chosen = (firsts + np.append(firsts[1:], len(sound))) // 2
    is_exact = survey.excitation.theta is None
    (signals, fields), *moving = motion(states, samples.trajectory, survey.excitation, is_exact)
    rates = moving[0][1] if is_exact else np.gradient(fields, survey.times, axis=0)
    signals, fields, rates = signals[chosen], fields[chosen], rates[chosen]

    def mean(rows: Array) -> float:
        return float(np.sqrt(weights @ (rows**2).sum(axis=1)))

    size, gains, misfits = mean(fields[:, states.galerkin.system.free]), [], []
    for term in states.nonlinearity.terms:
        gains.append(mean(term(fields, rates, signals)[:, states.fluxes :]) / max(size, TINY))
        changes, left = _misfit(term, fields, signals)
        is_rounding = mean(left) <= _NOISE * (np.linalg.norm(term.reference) + mean(changes))
        misfits.append(0.0 if is_rounding else mean(left) / max(mean(changes), TINY))
    found = np.nan_to_num([gains, misfits], nan=1.0, posinf=1.0)
    return np.maximum(found[0], found[1] > _UNFITTED), found[1]


def _misfit(term: NonlinearTerm, fields: Array, signals: Array) -> tuple[Array, Array]:
    """The changes of the coefficients at the points by time, and what the fit leaves of them."""
    values = term.coefficients(term.readings(fields), signals).transpose(1, 2, 0)
    changes = (values - term.reference).reshape(len(fields), term.reference.size)
    changes *= (signals @ term.signals[0])[:, None] / max(
        np.abs(signals @ term.signals[0]).max(), TINY
    )
    span = np.linalg.qr(term.fit.reshape(len(term.fit), term.reference.size).T)[0]
    return changes, changes - changes @ span @ span.T


def signal_error(samples: Samples) -> float:
    """Return the relative error of the signals that stand in the nonlinear terms."""
    states, excitation = samples.states, samples.survey.run
    assert isinstance(states, NonlinearStates)
    rows = np.abs(np.vstack([term.signals for term in states.nonlinearity.terms]))
    errors = rows @ excitation.error_norms / np.sqrt(excitation.end)
    return float((errors / (rows @ excitation.peaks).clip(TINY)).sum())
