"""The solutions under all training inputs, with the tolerances that each has to meet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...full.inputs.columns import Columns
from ...online.bounds.field import Certificate
from ...online.bounds.outputs import OutputTolerances, ratios
from ...online.dynamics import Dynamics
from ...online.equation import Equation
from ...online.excitation import Excitation, even_times
from ...online.integrators.history import History
from ...online.readout import Readout, extremes
from ...online.system import ProjectedSystem
from ...online.varying.schedule import Setting
from ..settings import Settings
from .runs import OutputTrajectory, Trajectory
from .training_inputs import TrainingInput, training_inputs

_SWITCHED_MARGIN = 0.15  # The same under a schedule: room for some hundreds of switches.
_RESOLVED = 0.05  # The bound of the field from which the ranges of the outputs mean something.
_NEARLY_THERE = 3  # The same in tolerances under a schedule, where the adjoints are costly.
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
        self._latest: tuple[Dynamics, list[History]] | None = None

    @classmethod
    def of(cls, equation: Equation, columns: Columns, settings: Settings) -> "TrainingSet":
        """The one that `reduce` was asked for."""
        inputs = training_inputs(equation, columns, settings)
        return cls(inputs, settings.tol, settings.output_tolerances)

    def with_tol(self, tol: float) -> "TrainingSet":
        """The same inputs under another tolerance of the field."""
        return TrainingSet(self.inputs, tol, self.output_tolerances)

    @property
    def least_share(self) -> float:
        """The least share of the tolerance that an input may take."""
        return min(each.share for each in self.inputs)

    def dynamics(self, system: ProjectedSystem, setting: Setting, share: float = 1.0) -> Dynamics:
        """Accurate for a `share` of the tolerance. The POD reuses that of the last estimate."""
        tol = share * self.tol * self.least_share
        latest = None if self._latest is None else self._latest[0]
        is_same = latest is not None and latest.system is system and latest.setting is setting
        if latest is None or not is_same or latest.tol > tol:
            latest = system.equation.dynamics(system, setting, tol)
            self._latest = latest, []
        return latest

    def _inputs(self, dynamics: Dynamics) -> Sequence[TrainingInput]:
        return self._under_schedules if dynamics.swings else self.inputs

    def _histories(self, dynamics: Dynamics) -> list[History]:
        kept = self._latest[1] if self._latest and self._latest[0] is dynamics else []
        kept[:] = kept or [dynamics.history(each.signal) for each in self._inputs(dynamics)]
        return kept

    def trajectories(
        self,
        dynamics: Dynamics,
        histories: Sequence[History] | None = None,
        with_outputs: bool = True,
    ) -> list[Trajectory]:
        """One for each training input. `histories` may be those of a small model."""
        histories = histories or self._histories(dynamics)
        pairs = zip(self._inputs(dynamics), histories, strict=True)
        trajectories = [
            self._of_field(dynamics, training_input, history) for training_input, history in pairs
        ]
        enough = _NEARLY_THERE * self.tol if dynamics.swings else _RESOLVED
        resolved = all(
            each.certificate.relative() <= max(min(enough, _RESOLVED), self.tol)
            for each in trajectories
        )
        if with_outputs and resolved and self.output_tolerances.wanted.any():
            return self._with_outputs(dynamics, trajectories)
        return trajectories

    def _certify(
        self,
        dynamics: Dynamics,
        training_input: TrainingInput,
        history: History,
        tol: float | None = None,
    ) -> Certificate:
        certificate = dynamics.system.equation.certify(dynamics, history, tol=tol)
        return certificate if training_input is self.inputs[0] else certificate.without_offset()

    def _of_field(
        self, dynamics: Dynamics, training_input: TrainingInput, history: History
    ) -> Trajectory:
        certificate = self._certify(dynamics, training_input, history)
        tol = self.tol * training_input.share
        certify_components = dynamics.system.equation.certify_components
        components = certify_components(dynamics, history, certificate)
        least = 0.0
        if training_input is not self.inputs[0]:
            faint = _FAINT * certificate.size if len(dynamics.values) else 0.0
            least = max(components.floor / tol, faint)
        scale = components.scales(tol, least).min(initial=np.inf)
        if scale < _FAR_BELOW * certificate.size:
            matters = dynamics.tol * max(scale, components.floor) / certificate.size
            certificate = self._certify(dynamics, training_input, history, matters)
            components = certify_components(dynamics, history, certificate)
        return Trajectory(training_input, history, certificate, components, tol, least)

    def _with_outputs(self, dynamics: Dynamics, trajectories: list[Trajectory]) -> list[Trajectory]:
        system = dynamics.system
        certifier = system.equation.output_certifier(dynamics)
        surveys = self._surveys = self._surveys or [system.survey(e.signal) for e in self.inputs]
        values = [
            certifier.readout(each.history, survey)
            for each, survey in zip(trajectories, surveys, strict=True)
        ]
        ranges = np.array(
            [
                _ranges(v, each.times, system.is_flux)
                for v, each in zip(values, surveys, strict=True)
            ]
        )
        # Under the other inputs, an output that hardly responds need not keep to its own range.
        sizes = np.array([[trajectory.certificate.size] for trajectory in trajectories])
        strongest = np.divide(ranges, sizes, out=0 * ranges, where=sizes > 0).max(axis=0)
        ranges[1:] = np.maximum(ranges, _FAINT * strongest * sizes)[1:]

        result, of_steps = [], self.output_tolerances
        for trajectory, survey, outputs, spans in zip(
            trajectories, surveys, values, ranges, strict=True
        ):
            history, certificate = trajectory.history, trajectory.certificate
            rounding = certifier.readout.rounding(survey)
            bounds = certifier(history, certificate, rounding)
            direct = _direct_errors(certifier.readout, survey)
            bounds = replace(bounds, data=bounds.data + direct)
            tolerances = (
                of_steps if trajectory.training_input.is_unit_step else self.output_tolerances
            )
            limits = tolerances.limits(spans, bounds.floors)
            if trajectory is trajectories[0]:
                of_steps = self._for_unit_steps(spans, bounds.floors)
            else:
                limits = np.maximum(trajectory.training_input.share * limits, bounds.floors)
            excess = ratios(bounds.error, limits).max()
            if excess > _FAR_BELOW:
                matters = min(certificate.relative() / excess, dynamics.tol)
                certificate = self._certify(dynamics, trajectory.training_input, history, matters)
                bounds = certifier(history, certificate, rounding)
                bounds = replace(bounds, data=bounds.data + direct)
            weight = min(trajectory.training_input.share / _GAP_SHARE, 1)
            on_space = OutputTrajectory(certifier, bounds, survey, outputs, limits, weight)
            result.append(replace(trajectory, certificate=certificate, outputs=on_space))
        return result

    def _for_unit_steps(self, ranges: Array, floors: Array) -> OutputTolerances:
        """A unit step has no natural size, so a tolerance in units becomes a share of the range."""
        values, absolute = self.output_tolerances.values, self.output_tolerances.absolute
        shares = np.where(ranges > floors, np.minimum(ratios(values, ranges), _RESOLVED), self.tol)
        converted = absolute & np.isfinite(values)
        return OutputTolerances(np.where(converted, shares, values), np.zeros(len(values), bool))


def _direct_errors(readout: Readout, survey: Excitation) -> Array | float:
    """By row, what the errors in the rates of the supports add to a flux, as a solve counts it."""
    if not readout.is_flux.any() or not any(part.errors.any() for part in survey.pieces):
        return 0.0
    times = np.append(0, even_times(survey.times[-1], _ERROR_TIMES))
    errors = np.hstack([part.errors[part.locate(times)] for part in survey.pieces])
    errors[:, : len(readout.dynamics.system.boundary_columns)] = 0  # Values come from the function.
    even = replace(survey, times=times, errors=errors)
    return extremes(np.asarray(readout.signal_errors(even)), times, readout.is_flux)[1]


def _ranges(values: Array, times: Array, is_flux: Array) -> Array:
    """The range of each row. That of a flux is one that long steps would show too."""
    ranges = np.ptp(extremes(values, times, is_flux), axis=0)
    late = np.ptp(values[times >= _LATE_FLUX * times[-1]], axis=0)
    return np.where(is_flux, np.maximum(late, _LEAST_FLUX_SHARE * ranges), ranges)
