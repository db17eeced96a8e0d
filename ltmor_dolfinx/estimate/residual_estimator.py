"""The errors of a small model: a theorem's bound on the trial space, plus the distance from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..common.checks import Array
from ..common.memo import Memo
from ..integrate.run import Run
from ..integrate.small_model import SmallModel
from ..integrate.survey import output_extremes, survey_of
from ..rom.outputs import OutputTolerances
from ..rom.system import ReducedSystem
from .certificates import Certificate
from .estimator import Errors
from .horizon import Horizon, horizon_for
from .theorem import SLACK, Proof, Theorem

BOUND_SLACK = 0.1
"""A distance need not be tighter than this share of the bound that it is added to."""

_LONG_RECORD = 1000  # Pieces or steps.
_LONG_SLACK = 0.1  # Of the tolerance.


def field_bound(
    proof: Proof, model: SmallModel, field: Certificate, tol: float, slack: float = 0.0
) -> float:
    """Return the relative bound of a small model: the worst of the field and its components.

    It is tight to a tenth of the bound `field` on the trial space, or to the relative `slack`.
    """
    if field.relative() == np.inf:
        return np.inf
    slack = max(BOUND_SLACK * field.error, slack * field.size)
    bound = field.relative(0.0 if model.is_whole else proof.distance(model, slack))
    count = model.galerkin.system.components.count
    if not count or not np.isfinite(bound):
        return bound
    components = proof.components(field)
    distances = np.zeros(count) if model.is_whole else proof.component_distances(model, slack)
    bounds = components.relative(tol, distances)
    return float(bounds[~components.at_rest | (bounds > tol)].max(initial=bound))


class ResidualEstimator:
    """An `ErrorEstimator` that rests on a theorem. Its errors are bounds if its constants are.

    Args:
        theorem: Makes the theorem, with the energy of a `Horizon` if one is given.
        tol: The tolerance of the field.
        tolerances: The tolerances of the outputs.
        horizons: Gives the energy for a run, as `horizon_for` does.
    """

    def __init__(
        self,
        theorem: Callable[[Horizon | None], Theorem],
        tol: float,
        tolerances: OutputTolerances,
        horizons: Callable[[ReducedSystem, Array, float], Horizon | None] = horizon_for,
    ) -> None:
        self._horizons = horizons
        self._theorem, self._tol, self._tolerances = Memo(theorem, 1), tol, tolerances

    def __call__(self, run: Run) -> Errors:
        """Return the errors of the run."""
        system, setting = run.model.galerkin.system, run.model.galerkin.setting
        unknown = np.full(run.outputs.shape, np.inf)
        met, is_proved = np.zeros(unknown.shape[1]), system.stability.growth.is_proved
        errors = Errors(0.0, unknown, met, False, lambda order: unknown, is_proved)
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = _Outputs(run, self._tolerances) if system.outputs.has_bounds else None
            if run.trajectory is None:
                return errors if outputs is None else replace(errors, outputs=outputs.known_errors)
            theorem = self._theorem(self._horizons(system, setting.limits, run.excitation.end))
            proof, wanted = theorem.apply(run.trajectory, run.excitation), self._tolerances.wanted

            def bounded(tol: float | None, slack: float) -> Errors:
                field = proof.field(tol, sharp=not slack)
                bound = field_bound(proof, run.model, field, self._tol, slack)
                by_data = bound > self._tol and 2 * field.data > field.error
                found = replace(errors, field=bound, is_limited_by_data=by_data)
                return found if outputs is None else outputs.added_to(found, proof, field)

            # Outputs make `W` far better than `tol`; on a long record, showing how much is costly.
            is_long = wanted.any() and run.trajectory.length > _LONG_RECORD
            slack = _LONG_SLACK * self._tol if is_long and not theorem.is_always_sharp else 0.0
            first = bounded(slack / SLACK or None, slack)
            misses = first.bound_ratios.max(initial=first.field / self._tol) > 1
            # The first bound may be loose far below `tol`.
            return (
                bounded(0.0, 0.0) if misses and (wanted.any() or system.components.count) else first
            )


class _Outputs:
    """The bounds on the outputs of one run.

    Attributes:
        known_errors: By time and row: the distance from the outputs on the trial space, and what
            the errors of the signals and rounding add directly.
    """

    def __init__(self, run: Run, tolerances: OutputTolerances) -> None:
        self._run, self._tolerances = run, tolerances
        self._readout = readout = run.model.space_readout
        self._rounding = readout.rounding(run.excitation)
        self._of_signals = readout.signal_errors(run.excitation)
        self.known_errors = run.output_gaps + (self._of_signals + self._rounding)
        self.known_errors += readout.weight_errors(run.trajectory, run.excitation)
        self.known_errors += readout.dropped_nodes(run.trajectory, run.excitation)

    def _extremes(self, values: Array) -> Array:
        return output_extremes(values, self._run.excitation.times, self._readout.is_flux)

    def added_to(self, errors: Errors, proof: Proof, field: Certificate) -> Errors:
        """Return the errors of the field together with those of the outputs."""
        run, tolerances, system = self._run, self._tolerances, self._run.model.galerkin.system
        if not errors.is_proved and not np.isfinite(errors.field):
            field = replace(field, residual=np.inf)  # Its constant is then no guide.
        on_space = proof.outputs(field, self._rounding)
        bounds = self.known_errors + (on_space.error - self._rounding)
        np.nan_to_num(bounds, copy=False, nan=np.inf, posinf=np.inf)
        errors = replace(
            errors, outputs=bounds, of_rates=partial(self._of_rates, proof), floors=on_space.floors
        )
        if not tolerances.wanted.any():
            return errors
        worst, span = self._extremes(bounds)[1], self._extremes(run.outputs_on_space)
        bound_ratios = on_space.bound_ratios(worst, span[1] - span[0], tolerances)
        if bound_ratios.max() > 1 and run.excitation.theta is None:
            # The range is that of the whole run, which a few times do not show.
            survey = survey_of(system, run.excitation.signal)
            values = self._readout(run.trajectory, survey)
            more = output_extremes(values, survey.times, self._readout.is_flux)
            ranges = np.ptp(np.vstack([span, more]), axis=0)
            bound_ratios = on_space.bound_ratios(worst, ranges, tolerances)
        by_data = errors.is_limited_by_data
        if (missed := bound_ratios > 1).any():
            of_data = on_space.data + self._extremes(self._of_signals + 0 * run.outputs)[1]
            by_data |= bool((2 * of_data > worst)[missed].any())
        return replace(errors, bound_ratios=bound_ratios, is_limited_by_data=by_data)

    def _of_rates(self, proof: Proof, order: int) -> Array:
        run, is_max = self._run, self._run.model.galerkin.system.is_max
        errors = np.where(is_max, np.inf, proof.output_rates(order))  # The highest node can change.
        if not np.isfinite(errors).any():
            return np.full(run.outputs.shape, np.inf)
        on_space = self._readout.rates(run.trajectory, run.excitation, order)
        of_signals = self._readout.rate_errors(run.excitation, order)
        return np.asarray(np.abs(run.output_rates(order) - on_space) + of_signals + errors)
