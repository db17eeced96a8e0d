"""The errors of a small model, from the difference of its solutions on two nested spaces."""

from functools import partial

import numpy as np

from ...common.checks import Array
from ...common.dense import ratios
from ...common.memo import Memo
from ...integrate.choice import coarser
from ...integrate.nonlinear.trajectory import breakdown_of
from ...integrate.protocols import Integrator, States
from ...integrate.run import Run
from ...integrate.survey import output_extremes
from ...rom.contents import Contents
from ...rom.galerkin import GalerkinSystem
from ...rom.inputs.excitation import FLUX_DELAY
from ..estimator import Errors
from .comparison import RESOLVED, SAFETY, SAMPLING, Comparison
from .samples import Samples
from .survey import survey_for

_UNKNOWN = 2.0  # A relative estimate.


class NestedEstimator:
    """An `ErrorEstimator` that compares the trial space with its leading vectors.

    Args:
        space: The states on the trial space of the runs, which a schedule may have cut.
        contents: The model.
    """

    def __init__(self, space: States, contents: Contents) -> None:
        self._contents, self._states = contents, Memo(partial(_both_states, space, contents), 1)

    def __call__(self, run: Run) -> Errors:
        """Return the errors of the run."""
        readout, excitation, model = run.model.space_readout, run.excitation, run.model
        direct = readout.signal_errors(excitation) + np.zeros(run.outputs.shape)
        direct += readout.weight_errors(run.trajectory, excitation)
        direct += readout.dropped_nodes(run.trajectory, excitation)
        unknown, met = np.full(run.outputs.shape, np.inf), np.zeros(run.outputs.shape[1])
        wanted = self._contents.output_tolerances.wanted
        if run.trajectory is None:
            direct += readout.rounding(excitation) if len(met) else 0
            return Errors(0.0, direct, met, False, lambda order: unknown, False)

        whole, coarse = self._states(run.integrator)
        survey = survey_for(whole.galerkin.system, whole.galerkin.setting, excitation)
        trajectory = run.trajectory if whole is model.space else run.integrator(whole, excitation)
        rich = own = Samples(whole, trajectory, survey)
        if whole is not model.own:
            lift = self._contents.modes[:, : model.rank] @ model.to_basis
            own = Samples(model.own, run.trajectory, survey, lift)
        other = Samples(
            coarse, coarser(run.integrator)(coarse, excitation), survey, self._contents.coarse[1]
        )
        if breakdown_of(other.trajectory) or breakdown_of(trajectory):
            return Errors(
                np.inf, unknown, np.where(wanted, np.inf, 0), False, lambda order: unknown, False
            )
        with np.errstate(over="ignore", invalid="ignore"):
            return self._errors(run, Comparison(rich), own, other, direct)

    def _errors(
        self, run: Run, comparison: Comparison, own: Samples, coarse: Samples, direct: Array
    ) -> Errors:
        contents, rich, allowances = self._contents, comparison.samples, comparison.allowances
        in_mass, distances = comparison.distances(coarse)
        errors = SAFETY * distances + (
            0 if own is rich else SAMPLING * comparison.distances(own)[1]
        )
        relative = np.nan_to_num(
            comparison.relative(errors, contents.tol), nan=np.inf, posinf=np.inf
        )
        counts = comparison.moves | (relative > contents.tol)
        # Where the two are so far apart, not even the size of the solution is known.
        field = float(relative[counts].max()) if errors[0] <= _UNKNOWN * comparison.size else np.inf
        by_data = (
            field > contents.field_tol and 2 * allowances.data[0] > relative[0] * comparison.size
        )
        of_rates = partial(_of_rates, run, comparison, coarse)
        if not run.outputs.shape[1]:
            return Errors(field, direct, np.zeros(0), bool(by_data), of_rates, False)

        excitation, is_flux = run.excitation, rich.readout.is_flux
        values = run.outputs_on_space
        if rich.states is not run.model.space:
            values = rich.readout(rich.trajectory, excitation)
        times = np.append(excitation.times, rich.survey.times[: len(rich.outputs)])
        order = np.argsort(times, kind="stable")
        others = coarse.readout(coarse.trajectory, excitation)
        gaps = np.abs(np.vstack([values - others, rich.outputs - coarse.outputs]))
        # A difference passes through zero where the error does not, so its peak stands for all.
        peaks = output_extremes(gaps[order], times[order], is_flux)[1]
        is_early = excitation.times[:, None] < FLUX_DELAY * excitation.end
        bounds = (
            SAFETY * np.where(is_early, gaps.max(axis=0), peaks) + allowances.total[1:] + direct
        )
        bounds += (
            0 if own is rich else np.abs(run.model.readout(run.trajectory, excitation) - values)
        )
        if not in_mass <= SAFETY * RESOLVED:
            bounds[1:] = np.inf
        np.nan_to_num(bounds, copy=False, nan=np.inf, posinf=np.inf)

        span = output_extremes(np.vstack([values, rich.outputs])[order], times[order], is_flux)
        limits = contents.output_tolerances.limits(span[1] - span[0], allowances.floors)
        worst = output_extremes(bounds, excitation.times, is_flux)[1]
        of_data = allowances.data[1:] + output_extremes(direct, excitation.times, is_flux)[1]
        by_data |= (2 * of_data > worst)[worst > limits].any()
        found = field, bounds, ratios(worst, limits), bool(by_data), of_rates
        return Errors(*found, False, allowances.floors)


def _both_states(
    space: States, contents: Contents, integrator: Integrator
) -> tuple[States, States]:
    """The states on the whole trial space, and on the coarse one."""
    system, setting, accuracy = contents.system, space.galerkin.setting, contents.accuracy
    if space.galerkin.system is not system:
        space = integrator.states(GalerkinSystem(system, setting), accuracy)
    coarse = GalerkinSystem(contents.coarse[0], setting)
    return space, integrator.states(coarse, accuracy)


def _of_rates(run: Run, comparison: Comparison, coarse: Samples, order: int) -> Array:
    """The errors of a wave's velocities and accelerations. Those of heat are unknown at a jump."""
    rich, excitation = comparison.samples, run.excitation
    if rich.states.galerkin.system.equation.order == 1 or order > 2:
        return np.full(run.outputs.shape, np.inf)
    surveys = [excitation, *[rich.survey.excitation] * (excitation.theta is None)]
    values, others = (
        np.vstack([each.readout.rates(each.trajectory, times, order) for times in surveys])
        for each in (rich, coarse)
    )
    fastest = np.abs(rich.states.modes.rates).max(initial=0)
    errors = SAFETY * np.abs(values - others).max(axis=0)
    errors += comparison.allowances.total[1:] * fastest**order
    errors[rich.states.galerkin.system.is_max] = np.inf  # The highest node can change.
    gaps = np.abs(run.output_rates(order) - values[: len(excitation.times)])
    return np.asarray(gaps + errors + rich.readout.rate_errors(excitation, order))
