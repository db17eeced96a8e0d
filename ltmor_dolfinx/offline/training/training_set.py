"""The solutions under all training inputs, with the tolerances that each has to meet."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...common.checks import Array
from ...common.dense import ratios
from ...common.memo import Memo
from ...estimate.certificates import Certificate
from ...estimate.choice import theorem_for
from ...estimate.heat.theorem import EnergyTheorem
from ...estimate.theorem import Proof, Theorem
from ...full.inputs.columns import Columns
from ...integrate.choice import integrator_for, states_at
from ...integrate.protocols import States
from ...integrate.readout import Readout
from ...integrate.survey import output_extremes, survey_of
from ...rom.equation import Equation
from ...rom.inputs.excitation import Excitation, even_times
from ...rom.outputs import OutputTolerances
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..settings import Settings
from .runs import Solved, TrainingOutputs, TrainingRun
from .training_inputs import TrainingInput, training_inputs

_SWITCHED_MARGIN = 0.15  # Of the tolerance, for a step under a schedule: room for many switches.
_RESOLVED = 0.05  # The bound of the field from which the ranges of the outputs mean something.
_NEARLY_THERE = 3  # Tolerances. Under a schedule the costly adjoints wait for such a bound.
_FAINT = 1e-2  # Under a training input, a response counts as at least this share of the strongest.
_GAP_SHARE = 0.2  # Unlike the bound on `W`, a distance at one time does not grow with each switch.
_LATE_FLUX = 1 / 30  # Steps of this share of the run show no more of a flux's first peak.
_LEAST_FLUX_SHARE = 0.1  # Of its whole range, for a flux that has died away by then.
_ERROR_TIMES = 200  # About as many as a user reads. A shorter piece is seldom met.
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
        self._under_schedules = [
            each if each.share >= _SWITCHED_MARGIN else replace(each, share=_SWITCHED_MARGIN)
            for each in inputs
        ]
        self._surveys: list[Excitation] = []
        self._last_theorem: Theorem | None = None
        self._solved = Memo(partial(solve_all, inputs), 1)

    @classmethod
    def of(cls, equation: Equation, columns: Columns, settings: Settings) -> "TrainingSet":
        """Return the training set that the arguments of `reduce` ask for."""
        inputs = training_inputs(equation, columns, settings)
        return cls(inputs, settings.tol, settings.output_tolerances)

    def with_tol(self, tol: float) -> "TrainingSet":
        """Return the training set with another tolerance of the field."""
        return TrainingSet(self.inputs, tol, self.output_tolerances)

    @property
    def least_share(self) -> float:
        """The least share of the tolerance that an input may take."""
        return min(each.share for each in self.inputs)

    def theorem(self, system: ReducedSystem, setting: Setting, share: float = 1.0) -> Theorem:
        """Return the theorem for a system, accurate for a `share` of the tolerance.

        The last one serves again if it is accurate enough, as it is for the POD after an estimate.
        """
        tol, last = share * self.tol * self.least_share, self._last_theorem
        is_same = (
            last and last.residual.system is system and last.residual.galerkin.setting is setting
        )
        if last is not None and is_same and last.tol <= tol:
            return last
        self._last_theorem = theorem_for(states_at(system, setting, tol), tol)
        return self._last_theorem

    def runs(
        self, theorem: Theorem, solved: Sequence[Solved] | None = None, with_outputs: bool = True
    ) -> list[TrainingRun]:
        """Return the bounds under each training input. `solved` may be runs of a small model."""
        varies = theorem.residual.galerkin.setting.varies
        pairs = zip(
            self._under_schedules if varies else self.inputs,
            solved or self._solved(theorem),
            strict=True,
        )
        runs = [self._of_field(theorem, *pair) for pair in pairs]
        enough = min(_NEARLY_THERE * self.tol, _RESOLVED) if varies else _RESOLVED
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
        least = 0.0
        if training_input is not self.inputs[0]:
            faint = _FAINT * certificate.size if theorem.residual.system.parameters.names else 0.0
            least = max(components.floor / tol, faint)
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
        pairs = zip(values, surveys, strict=True)
        ranges = np.array([_ranges(each, survey.times, readout.is_flux) for each, survey in pairs])
        # Under the other inputs, an output that hardly responds need not keep to its own range.
        sizes = np.array([[run.certificate.size] for run in runs])
        strongest = np.divide(ranges, sizes, out=0 * ranges, where=sizes > 0).max(axis=0)
        ranges[1:] = np.maximum(ranges, _FAINT * strongest * sizes)[1:]

        result, of_steps = [], self.output_tolerances
        for run, survey, outputs, spans in zip(runs, surveys, values, ranges, strict=True):
            certificate = run.certificate
            share = run.training_input.share
            rounding = readout.rounding(survey)
            direct = _direct_errors(readout, survey, len(system.boundary_columns))
            bounds = run.proof.outputs(certificate, rounding)
            tolerances = of_steps if run.training_input.is_unit_step else self.output_tolerances
            limits = tolerances.limits(spans, bounds.floors)
            if run is runs[0]:
                of_steps = self._for_unit_steps(spans, bounds.floors)
            else:
                limits = np.maximum(share * limits, bounds.floors)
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

    def _for_unit_steps(self, ranges: Array, floors: Array) -> OutputTolerances:
        """A unit step has no natural size, so a tolerance in units becomes a share of the range."""
        values, absolute = self.output_tolerances.values, self.output_tolerances.absolute
        shares = np.where(ranges > floors, np.minimum(ratios(values, ranges), _RESOLVED), self.tol)
        converted = absolute & np.isfinite(values)
        return OutputTolerances(np.where(converted, shares, values), np.zeros(len(values), bool))


def solve_all(
    inputs: Sequence[TrainingInput],
    theorem: Theorem,
    states: States | None = None,
    rough: bool = False,
) -> list[Solved]:
    """Integrate under each training input: on the theorem's trial space, or in other `states`."""
    states = states or theorem.residual.states
    integrator = integrator_for(states.galerkin.system, states.galerkin.setting)
    runs = [(integrator(states, each.excitation), each.excitation) for each in inputs]
    return [Solved(run[0], theorem.apply(*run, rough)) for run in runs]


def _direct_errors(readout: Readout, survey: Excitation, inputs: int) -> Array | float:
    """What errors in the rates of the supports add to each flux, as a solve counts it."""
    if not readout.is_flux.any() or not any(part.errors.any() for part in survey.pieces):
        return 0.0
    times = np.append(0, even_times(survey.times[-1], _ERROR_TIMES))
    errors = np.hstack([part.errors[part.locate(times)] for part in survey.pieces])
    errors[:, :inputs] = 0  # Values come from the function.
    even = replace(survey, times=times, errors=errors)
    return output_extremes(np.asarray(readout.signal_errors(even)), times, readout.is_flux)[1]


def _ranges(values: Array, times: Array, is_flux: Array) -> Array:
    """The range of each row. That of a flux is one that long steps would show too."""
    ranges = np.ptp(output_extremes(values, times, is_flux), axis=0)
    late = np.ptp(values[times >= _LATE_FLUX * times[-1]], axis=0)
    return np.where(is_flux, np.maximum(late, _LEAST_FLUX_SHARE * ranges), ranges)
