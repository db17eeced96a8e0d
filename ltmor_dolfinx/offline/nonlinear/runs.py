"""What the rounds read from the training runs of a nonlinear problem."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...common.checks import Array
from ...estimate.nested.samples import Samples
from ...estimate.nested.survey import Survey
from ...integrate.nonlinear.diagnosis import ranges_of
from ...integrate.nonlinear.fluxes import motion
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.nonlinear.trajectory import NonlinearTrajectory
from ...integrate.scheduled.radau import radau_rule
from ...linalg.spectral import pod
from ...rom.inputs.excitation import Excitation
from ..fits.terms import Motion

_TAILS = 0.1, 0.002  # Of an error: the tail of the POD that it needs, and that other inputs use.
_SPARE_MODES = 28  # For the latter, at most.


def trajectory_of(samples: Samples) -> NonlinearTrajectory:
    """Return the trajectory of a nonlinear run."""
    assert isinstance(samples.trajectory, NonlinearTrajectory)
    return samples.trajectory


def states_of(samples: Samples) -> NonlinearStates:
    """Return the states of a nonlinear run."""
    assert isinstance(samples.states, NonlinearStates)
    return samples.states


def at_nodes(samples: Samples) -> Survey:
    """Return the survey of a run at the nodes of its collocation."""
    state, run = trajectory_of(samples).state, samples.survey.run
    rule, lengths = radau_rule(state.degree), np.diff(state.breaks)[:, None]
    times = np.nextafter(
        np.minimum(state.breaks[:-1, None] + lengths * rule.nodes, state.breaks[1:, None]), 0
    )
    weights = lengths * np.diff(rule.nodes, prepend=0) / run.end
    walls = samples.states.galerkin.system.boundary_columns
    excitation = Excitation.throughout(run.pieces, np.append(0, times), walls)
    return Survey(run, excitation, np.append(0, weights))


def spread(runs: list[Samples], count: int, random: np.random.Generator, by_step: float) -> Motion:
    """Return so many states of each run at random times, a share of them spread by step."""
    parts = []
    for samples in runs:
        trajectory, walls = trajectory_of(samples), samples.states.galerkin.system.boundary_columns
        ends = trajectory.state.breaks
        ends = ends[:-1] if trajectory.breakdown and len(ends) > 2 else ends
        shares = by_step * np.linspace(0, 1, len(ends)) + (1 - by_step) * ends / ends[-1]
        times = np.interp((np.arange(count) + random.random(count)) / count, shares, ends)
        excitation = Excitation.throughout(trajectory.excitation.pieces, np.append(0, times), walls)
        (signals, fields), (_, rates) = motion(states_of(samples), trajectory, excitation, 1)
        if samples.lift is not None:
            lift = scipy.linalg.block_diag(np.eye(len(samples.states.galerkin.known)), samples.lift)
            fields, rates = fields @ lift.T, rates @ lift.T
        parts.append((fields[1:], rates[1:], signals[1:]))
    return Motion(*map(np.vstack, zip(*parts, strict=True)))


def pod_modes(runs: list[Samples], error: float) -> Array:
    """Return the modes of the runs' POD that a relative error needs, and a few more."""
    parts = [replace(each, survey=at_nodes(each)).motion[0] for each in runs]
    values, vectors = pod(np.vstack([part / (np.linalg.norm(part) or 1) for part in parts]).T)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    needed, useful = (np.count_nonzero(tails > share * error) for share in _TAILS)
    return vectors[:, : max(min(needed + _SPARE_MODES, useful), 1)]


def ranges_over(runs: list[Samples]) -> list[Array]:
    """Return the `ranges` of each term over some runs."""
    found = [ranges_of(states_of(run), run.survey.excitation.values, run.motion[0]) for run in runs]
    by_term = (np.vstack(each) for each in zip(*found, strict=True))
    return [np.array([ends.min(axis=0), ends.max(axis=0)]) for ends in by_term]
