"""The solutions under all training inputs, with the tolerances that each has to meet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common.checks import TINY, Array
from ...common.dense import ratios
from ...common.work import charge
from ...estimate.certificates import Certificate
from ...estimate.choice import training_theorem
from ...estimate.heat.theorem import EnergyTheorem
from ...estimate.theorem import Proof, Theorem
from ...full.liftings.sources import Sources
from ...full.system.full_system import FullSystem
from ...integrate.choice import integrator_for, states_at
from ...integrate.protocols import States
from ...integrate.readout import Readout
from ...integrate.survey import output_extremes, survey_of
from ...rom.inputs.excitation import FLUX_DELAY, Excitation, even_times
from ...rom.outputs import EARLY_SHARE, OutputTolerances, response_scales
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..cost import bound_seconds
from ..settings import Settings
from .runs import Solved, TrainingOutputs, TrainingRun
from .training_inputs import TrainingInput, nonlinear_training_inputs, training_inputs

_SWITCHED_MARGIN = 0.15  # Of the tolerance, for a step under a schedule: room for many switches.
_RESOLVED = 0.05  # The bound of the field from which the ranges of the outputs mean something.
_NEARLY_THERE = 3  # Tolerances. Under a schedule the costly adjoints wait for such a bound.
_FAINT = 1e-2  # Under a training input, a response counts as at least this share of the strongest.
_GAP_SHARE = 0.2  # Unlike the bound on `W`, a distance at one time does not grow with each switch.
_LATE_FLUX = 1 / 30  # Steps of this share of the run show no more of a flux's first peak.
_LEAST_FLUX_SHARE = 0.1  # Of its whole range, for a flux that has died away by then.
_ERROR_TIMES = 200  # About as many as a user reads. A shorter piece is seldom met.
_KEPT, _LEAST_KEPT = 2 * 10**6, 100  # For the memory: runs times the square of a size plus this.
_FEWEST_RUNS = 12  # That a proof takes under a schedule.
_EARLY_TIMES, _EARLY_MARGIN = 64, 0.7  # Samples of the step responses, and room between them.
_FURTHER, _MOST_FURTHER = 4.0, 1e3  # After a miss, so that one more round is mostly enough.
_FAR_BELOW = 0.1  # A first bound may be loose for what is this far below the field's tolerance.


class TrainingSet:
    """Holds the training inputs and the tolerances.

    Attributes:
        tol: The tolerance of the field.
    """

    def __init__(
        self, inputs: Sequence[TrainingInput], tol: float, outputs: OutputTolerances
    ) -> None:
        self.inputs, self.tol, self.output_tolerances = inputs, tol, outputs
        self._under_schedules = _with_least_share(inputs, _SWITCHED_MARGIN)
        self._surveys: list[Excitation] = []
        self._theorems: dict[Setting, Theorem] = {}
        self._solved: dict[Theorem, list[Solved]] = {}

    @classmethod
    def of(cls, system: FullSystem, sources: Sources, settings: Settings) -> "TrainingSet":
        """Return the training set that the arguments of `reduce` ask for."""
        if system.nonlinear:
            inputs = nonlinear_training_inputs(sources.columns, settings)
        else:
            inputs = training_inputs(system.pencil.equation, sources, settings)
        return cls(inputs, settings.tol, settings.output_tolerances)

    def with_tol(self, tol: float) -> "TrainingSet":
        """Return the training set with another tolerance of the field."""
        return TrainingSet(self.inputs, tol, self.output_tolerances)

    def with_least_share(self, share: float) -> "TrainingSet":
        """Return the training set in which each input may take at least this share."""
        return TrainingSet(_with_least_share(self.inputs, share), self.tol, self.output_tolerances)

    def with_stricter_steps(self, excess: float) -> "TrainingSet":
        """Return the training set for a model that missed a tolerance under `t_min` by so much."""
        factor = 1 / np.clip(_FURTHER * excess, 1, _MOST_FURTHER)
        inputs = [replace(each, strictness=factor * each.strictness) for each in self.inputs]
        return TrainingSet(inputs, self.tol, self.output_tolerances)

    @property
    def finest(self) -> float:
        """The least relative error that matters under any training input."""
        shares = [EARLY_SHARE * e.strictness if e.t_min else e.share for e in self.inputs]
        return min(self.least_share, *shares) * self.output_tolerances.finest(self.tol)

    @property
    def least_share(self) -> float:
        """The least share of the tolerance that an input may take."""
        return min(each.share for each in self.inputs)

    def inputs_at(self, setting: Setting) -> Sequence[TrainingInput]:
        """Return the training inputs with the shares that they have at a setting."""
        return self._under_schedules if setting.varies else self.inputs

    def theorem(self, system: ReducedSystem, setting: Setting, share: float = 1.0) -> Theorem:
        """Return the theorem for a system, accurate for a `share` of the tolerance.

        One for the same system serves again if it is accurate enough, as it does for the POD.
        """
        tol, theorems = share * self.tol * self.least_share, self._theorems
        if (
            setting not in theorems
            or theorems[setting].residual.system is not system
            or theorems[setting].tol > tol
        ):
            count = _KEPT // ((system.dimension + _LEAST_KEPT) ** 2 * len(self.inputs))
            count *= not setting.varies and all(
                len(e.signal.errors) < _LEAST_KEPT for e in self.inputs
            )
            same = [pair for pair in theorems.items() if pair[1].residual.system is system]
            self._theorems = theorems = dict(same[:count])
            self._solved = {
                key: runs for key, runs in self._solved.items() if key in theorems.values()
            }
            theorems[setting] = training_theorem(states_at(system, setting, tol), tol)
        return theorems[setting]

    def _solved_on(self, theorem: Theorem) -> list[Solved]:
        solved = self._solved.get(theorem) or solve_all(self.inputs, theorem)
        if theorem in self._theorems.values():
            self._solved[theorem] = solved
        return solved

    def runs(
        self, theorem: Theorem, solved: Sequence[Solved] | None = None, with_outputs: bool = True
    ) -> list[TrainingRun]:
        """Return the bounds under each training input. `solved` may be runs of a small model."""
        setting = theorem.residual.galerkin.setting
        pairs = zip(self.inputs_at(setting), solved or self._solved_on(theorem), strict=True)
        runs = [self._of_field(theorem, *pair) for pair in pairs]
        enough = min(_NEARLY_THERE * self.tol, _RESOLVED) if setting.varies else _RESOLVED
        resolved = all(run.certificate.relative() <= max(enough, self.tol) for run in runs)
        if with_outputs and resolved and self.output_tolerances.wanted.any():
            return self._with_outputs(theorem, runs)
        return runs

    def _certify(
        self, training_input: TrainingInput, proof: Proof, tol: float | None = None
    ) -> Certificate:
        certificate = proof.field(tol)
        return certificate if training_input is self.inputs[0] else certificate.without_offset()

    def _of_field(
        self, theorem: Theorem, training_input: TrainingInput, solved: Solved
    ) -> TrainingRun:
        certificate = self._certify(training_input, solved.proof)
        tol, components = self.tol * training_input.share, solved.proof.components(certificate)
        system = theorem.residual.system
        least = self.least_component(training_input, system, certificate.size, components.floor)
        scale = components.scales(tol, least).min(initial=np.inf)
        if scale < _FAR_BELOW * certificate.size:
            matters = theorem.tol * max(scale, components.floor) / certificate.size
            certificate = self._certify(training_input, solved.proof, matters)
            components = solved.proof.components(certificate)
        return TrainingRun(training_input, theorem, *solved, certificate, components, tol, least)

    def _with_outputs(self, theorem: Theorem, runs: list[TrainingRun]) -> list[TrainingRun]:
        system, readout = theorem.residual.system, Readout(theorem.residual.states)
        surveys = self._surveys = self._surveys or [
            survey_of(system, e.signal) for e in self.inputs
        ]
        values = [
            readout(run.trajectory, survey) for run, survey in zip(runs, surveys, strict=True)
        ]
        roundings = [readout.rounding(survey) for survey in surveys]
        first_bounds = [
            run.proof.outputs(run.certificate, rounding)
            for run, rounding in zip(runs, roundings, strict=True)
        ]
        all_limits = self.output_limits(
            system,
            [run.training_input for run in runs],
            [(survey.times, each) for survey, each in zip(surveys, values, strict=True)],
            [run.certificate.size for run in runs],
            [bounds.floors for bounds in first_bounds],
        )

        result = []
        for run, survey, outputs, rounding, bounds, limits in zip(
            runs, surveys, values, roundings, first_bounds, all_limits, strict=True
        ):
            certificate, share = run.certificate, run.training_input.share
            direct = direct_errors(readout, survey, len(system.boundary_columns))
            worst = ratios(bounds.error + direct, limits).max()
            if worst > _FAR_BELOW:
                matters = min(certificate.relative() / worst, theorem.tol)
                certificate = self._certify(run.training_input, run.proof, matters)
                bounds = run.proof.outputs(certificate, rounding)
            bounds, weight = replace(bounds, data=bounds.data + direct), min(share / _GAP_SHARE, 1)
            adjoint = theorem.adjoint if isinstance(theorem, EnergyTheorem) else None
            on_space = TrainingOutputs(adjoint, bounds, survey, outputs, limits, weight)
            result.append(replace(run, certificate=certificate, outputs=on_space))
        return result

    def output_limits(
        self,
        system: ReducedSystem,
        inputs: Sequence[TrainingInput],
        outputs: Sequence[tuple[Array, Array]],
        sizes: Sequence[float],
        floors: Sequence[Array],
    ) -> list[Array]:
        """Return for each training input the error that each output may have.

        Args:
            system: The reduced system.
            inputs: The training inputs, the problem's own first.
            outputs: For each, some times and the outputs by time and row.
            sizes: For each, the norm of the field.
            floors: For each, the levels of rounding of the outputs.
        """
        spans = np.array([output_ranges(y, times, system.outputs.is_flux) for times, y in outputs])
        norms, early = np.array(sizes)[:, None], self._early_limits(system, inputs, outputs)
        # Under the other inputs, an output that hardly responds need not keep to its own range.
        strongest = np.divide(spans, norms, out=0 * spans, where=norms > 0).max(axis=0)
        spans[1:] = np.maximum(spans, _FAINT * strongest * norms)[1:]
        result = [self.output_tolerances.limits(spans[0], floors[0])]
        of_steps = self._for_unit_steps(spans[0], floors[0])
        for each, span, floor in list(zip(inputs, spans, floors, strict=True))[1:]:
            tolerances = of_steps if each.is_unit_step else self.output_tolerances
            limits = each.share * tolerances.limits(span, floor)
            limits = np.minimum(limits, each.strictness * early) if each.t_min else limits
            result.append(np.maximum(limits, floor))
        return result

    def _early_limits(
        self,
        system: ReducedSystem,
        inputs: Sequence[TrainingInput],
        outputs: Sequence[tuple[Array, Array]],
    ) -> Array:
        """By row, the least error that a step response may have from `t_min` on."""
        steps = [pair for each, pair in zip(inputs, outputs, strict=True) if each.t_min]
        shares = np.where(system.is_max, np.inf, self.output_tolerances.shares(self.tol))
        if not steps or (t_min := inputs[-1].t_min) is None:
            return shares + np.inf
        times = np.geomspace(t_min, system.t_end, _EARLY_TIMES)
        sizes = np.max([[abs(np.interp(times, t, row)) for row in y.T] for t, y in steps], axis=0).T
        peaks = sizes[times >= FLUX_DELAY * system.t_end].max(axis=0)
        # A wave passes through zero between any samples.
        scales = response_scales(sizes * (system.waves is None), sizes[-1], peaks).min(axis=0)
        return np.asarray(shares * (_EARLY_MARGIN * scales).clip(TINY))

    def least_component(
        self, training_input: TrainingInput, system: ReducedSystem, size: float, floor: float
    ) -> float:
        """Return the least size that a component counts as having, given the field's `size`."""
        if training_input is self.inputs[0]:
            return 0.0
        faint = _FAINT * size if system.parameters.names else 0.0
        return max(floor / (self.tol * training_input.share), faint)

    def _for_unit_steps(self, ranges: Array, floors: Array) -> OutputTolerances:
        """A unit step has no natural size, so a tolerance in units becomes a share of the range."""
        values, absolute = self.output_tolerances.values, self.output_tolerances.absolute
        shares = np.where(ranges > floors, np.minimum(ratios(values, ranges), _RESOLVED), self.tol)
        converted = absolute & np.isfinite(values)
        return OutputTolerances(np.where(converted, shares, values), np.zeros(len(values), bool))


def _with_least_share(inputs: Sequence[TrainingInput], share: float) -> list[TrainingInput]:
    return [each if each.share >= share else replace(each, share=share) for each in inputs]


def solve_all(
    inputs: Sequence[TrainingInput],
    theorem: Theorem,
    states: States | None = None,
    rough: bool = False,
) -> list[Solved]:
    """Integrate under each training input: on the theorem's trial space, or in other `states`."""
    states = states or theorem.residual.states
    system, setting = states.galerkin.system, states.galerkin.setting
    for each in inputs:
        # The cost of a long schedule is known from the start; that of a large space is not.
        charge(bound_seconds(system, setting, each.signal), _FEWEST_RUNS if setting.varies else 1)
    integrator = integrator_for(system, setting)
    runs = [(integrator(states, each.excitation), each.excitation) for each in inputs]
    return [Solved(run[0], theorem.apply(*run, rough)) for run in runs]


def direct_errors(readout: Readout, survey: Excitation, inputs: int) -> Array | float:
    """Return what errors in the rates of the supports add to each flux, as a solve counts it."""
    if not readout.is_flux.any() or not any(part.errors.any() for part in survey.pieces):
        return 0.0
    times = np.append(0, even_times(survey.times[-1], _ERROR_TIMES))
    errors = np.hstack([part.errors[part.locate(times)] for part in survey.pieces])
    errors[:, :inputs] = 0  # Values come from the function.
    even = replace(survey, times=times, errors=errors)
    return output_extremes(np.asarray(readout.signal_errors(even)), times, readout.is_flux)[1]


def output_ranges(values: Array, times: Array, is_flux: Array) -> Array:
    """Return the range of each row. That of a flux is one that long steps would show too."""
    ranges = np.ptp(output_extremes(values, times, is_flux), axis=0)
    late = np.ptp(values[times >= _LATE_FLUX * times[-1]], axis=0)
    return np.where(is_flux, np.maximum(late, _LEAST_FLUX_SHARE * ranges), ranges)
