"""The errors of a periodic state."""

from functools import partial

import numpy as np

from ..common.checks import TINY, Array
from ..common.dense import ratios
from ..integrate.modal.periodic import PeriodicTrajectory
from ..integrate.modal.transform import fourier_coefficients
from ..integrate.norms import TimeNorms
from ..integrate.protocols import States
from ..integrate.run import Run
from ..rom.contents import Contents
from ..rom.inputs.excitation import EVEN_TIMES, Excitation, even_times
from .choice import estimator_for, theorem_for
from .dual_residual import DualResidual, constants_at
from .estimator import ErrorEstimator, Errors
from .harmonic import harmonics, norms_in
from .horizon import periodic_horizon
from .residual_estimator import ResidualEstimator

_FIRST_HARMONICS = 64  # All these are taken. A sample of the later ones stands for the rest.
_LOOSEST_NORM = 4.0  # A sharp bound on a norm, over the least that another could be.
_SAMPLED_HARMONICS, _HIGHEST = 96, 1e7


def periodic_estimator(space: States, contents: Contents, period: float) -> ErrorEstimator:
    """Return the estimator for runs whose trajectories repeat after `period`."""
    if contents.nesting is not None:
        return estimator_for(space, contents)
    if periodic_horizon(contents.system, space.galerkin.setting.limits, period) is None:
        return partial(_by_harmonics, contents)
    return partial(_by_decay, contents)


def _by_decay(contents: Contents, run: Run) -> Errors:
    """The bounds of the energy theorem, in which only the residual's mean meets the slow modes."""
    space, signal, period = run.model.space, run.excitation.signal, run.excitation.end
    dual = DualResidual(space, constants_at(space.galerkin))
    assert run.trajectory is not None
    means = np.diff(signal.breaks) @ signal.coefficients[:, 0] / period
    steady = harmonics(
        contents, run.model, np.zeros(1), means[: len(contents.system.boundary_columns), None]
    )
    mean = (
        steady.field_errors.item() * np.sqrt(dual.constants.coercivity)
        + dual.source_norms @ signal.peak_errors
    )
    whole = TimeNorms(run.trajectory).norm(dual.norm, 0.0, sharp=True) / _LOOSEST_NORM
    horizons = partial(
        periodic_horizon, mean_share=min(1.0, np.sqrt(period) * mean / (whole + TINY))
    )
    theorem = partial(theorem_for, space, contents.tol)
    return ResidualEstimator(theorem, contents.tol, contents.output_tolerances, horizons)(run)


def _by_harmonics(contents: Contents, run: Run) -> Errors:
    """Estimates where no rate of decay is known: the sum of the errors of the harmonics."""
    system, excitation, readout = contents.system, run.excitation, run.model.readout
    fastest = float(system.stability.fastest_rate) ** (1 / system.equation.order)
    numbers, counts = _sampled_harmonics(fastest * excitation.end)
    inputs = excitation.signal.selected(np.arange(len(system.boundary_columns)))
    points = 2j * np.pi * numbers / excitation.end
    found = harmonics(contents, run.model, points, fourier_coefficients(inputs, numbers)[..., None])

    outputs = (
        counts @ found.errors[..., 0] + _of_signal_errors(run) + readout.signal_errors(excitation)
    )
    outputs = outputs + readout.dropped_nodes(run.trajectory, excitation) + 0 * run.outputs
    found.fields[:, 0] = 0  # The field counts from `u0`.
    sizes = norms_in(run.model.galerkin.energy(system.energy_shift), found.fields)[:, 0]
    field = ratios(*np.sqrt(counts @ np.array([found.field_errors[:, 0], sizes]).T ** 2)[:, None])
    times = np.append(0, even_times(excitation.end, EVEN_TIMES[system.equation.order]))
    survey = Excitation.throughout(excitation.pieces, times, system.boundary_columns)
    ranges = np.ptp(np.vstack([run.outputs, readout(run.trajectory, survey)]), axis=0)
    limits = contents.output_tolerances.limits(ranges, counts @ found.floors[..., 0])
    unknown = np.full(outputs.shape, np.inf)
    bound_ratios = ratios(outputs.max(axis=0), limits)
    return Errors(field.item(), outputs, bound_ratios, False, lambda order: unknown, False)


def _sampled_harmonics(highest: float) -> tuple[Array, Array]:
    """The numbers of some harmonics, and how many of either sign each stands for."""
    later = np.geomspace(
        _FIRST_HARMONICS, np.clip(highest, 2 * _FIRST_HARMONICS, _HIGHEST), _SAMPLED_HARMONICS
    )
    numbers = np.union1d(np.arange(_FIRST_HARMONICS), later.astype(int))
    return numbers, np.gradient(numbers) * np.where(numbers, 2, 1)


def _of_signal_errors(run: Run) -> Array:
    """By output, the most that the errors of the signals can do through the modes."""
    trajectory, signal, rows = run.trajectory, run.excitation.signal, run.model.readout.rows
    assert isinstance(trajectory, PeriodicTrajectory)
    spans = np.minimum(run.excitation.end, 1 / trajectory.rates.real.clip(1 / run.excitation.end))
    errors = np.abs(trajectory.repeats) * spans * (np.abs(trajectory.gains) @ signal.peak_errors)
    return np.asarray(np.abs(rows.on_state[0]) @ errors[rows.first :])
