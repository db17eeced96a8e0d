"""The signals that a model is trained on, and its solutions and bounds under them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..full.columns import Columns
from ..online.bounds.components import BOUND_SLACK, ComponentCertificate
from ..online.bounds.field import Certificate, distance
from ..online.bounds.outputs import OutputCertificate, OutputCertifier, OutputTolerances, ratios
from ..online.dynamics import Dynamics, SmallModel
from ..online.equation import Equation
from ..online.excitation import Excitation
from ..online.inputs import approximations
from ..online.integrators.history import History
from ..online.readout import extremes
from ..online.system import ProjectedSystem
from ..online.varying.schedule import Setting
from ..signals.piecewise import Piecewise, Stacked, stack
from ..signals.signal import Signal
from .settings import Settings

_STEP_MARGIN = 0.03  # Of the tolerance: room for a signal that goes up and down some 15 times.
_SWITCHED_MARGIN = 0.15  # The same under a schedule: room for some hundreds of switches.
_STEP_FLOOR = 1e-10  # The margin does not push a bound below this, towards rounding.
_RESOLVED = 0.05  # The bound of the field from which the ranges of the outputs mean something.
_FAINT = 1e-2  # Under a training input, a response counts as at least this share of the strongest.
_GAP_SHARE = 0.2  # Unlike the bound on `W`, a distance at one time does not grow with each switch.
_LATE_FLUX = 1 / 30  # Steps of this share of the run show no more of a flux's first peak.
_LEAST_FLUX_SHARE = 0.1  # Of its whole range, for a flux that has died away by then.
_DISTANCE_SLACK = 1e-2  # Of the tolerance: too little to change the rank.
_FAR_BELOW = 0.1  # A first bound may be loose for what is this far below the field's tolerance.


@dataclass(frozen=True, eq=False)
class TrainingInput:
    """Signals up to `end`, in groups of columns, and their share of the tolerance."""

    parts: Sequence[Piecewise]
    end: float
    share: float = 1.0
    is_unit_step: bool = False

    @cached_property
    def signal(self) -> Stacked:
        """All columns on common pieces."""
        return stack(self.parts, self.end)


def _training_inputs(
    equation: Equation, columns: Columns, settings: Settings
) -> list[TrainingInput]:
    """The problem's own signals and, for `any_input`, the parts of every other response.

    Those are the response with the named inputs at their offsets, and a unit step on each. The
    error for a signal is at most its total variation times that of the step, hence the margin.
    A wave's support cannot jump, and takes a step in its velocity.
    """
    channels, t_end, tol = columns.channels, settings.t_end, settings.tol
    any_input, with_outputs = settings.any_input, settings.output_tolerances.wanted.any()
    supports = np.array(columns.is_boundary)

    def driven(parts: Sequence[Piecewise], share: float, is_step: bool = False) -> TrainingInput:
        return TrainingInput(equation.driving(parts, supports), t_end, share, is_step)

    def step(values: Array) -> list[Piecewise]:
        if equation.order == 1 or not (halves := values * supports / 2).any():
            return [Piecewise.constant(values)]
        return [
            Piecewise(np.array([0, t_end]), np.array([[values - halves, halves]]), 0 * halves[None])
        ]

    own = approximations(channels, t_end, tol)
    result, share = [driven(own, 1.0)], 1.0
    if any_input:
        share = min(1, max(_STEP_MARGIN, _STEP_FLOOR / tol))
        idle = [
            replace(c, signal=Signal.of(c.offset, "")) if c.replaceable else c for c in channels
        ]
        result.append(driven(approximations(idle, t_end, tol), share))
    # Crank-Nicolson's first step parts the jump of the Dirichlet data from the rest.
    jump = result[-1].signal(np.zeros(1))[0, : len(supports)] * supports
    if equation.order == 1 and jump.any() and (any_input or with_outputs):
        result.append(driven(step(jump), share))
    # An input that first moves at the very end does so for the whole last step of a scheme.
    last = np.hstack([part(np.array([t_end]))[0] for part in own])
    last *= ~result[0].signal.coefficients.any(axis=(0, 1))[: len(last)]
    if last.any():
        result.append(driven(step(last), share))
    firsts = np.cumsum([0, *(channel.columns for channel in channels)])
    for channel, first in zip(channels, firsts, strict=False):
        if any_input and channel.replaceable:
            result.append(driven(step(1.0 * (np.arange(firsts[-1]) == first)), share, True))
    return result


@dataclass(frozen=True, eq=False)
class OutputTrajectory:
    """The outputs on `W` under one training input.

    Attributes:
        values: By time of the `survey` and row.
        limits: The error that each row may have under this training input.
        gap_weight: How much the distance of a small model counts against `limits`.
    """

    certifier: OutputCertifier
    certificate: OutputCertificate
    survey: Excitation
    values: Array
    limits: Array
    gap_weight: float

    def excesses(self, small: SmallModel | None = None, history: History | None = None) -> Array:
        """Each row's bound over its limit: on `W`, or for a small model with its history."""
        errors = self.certificate.error
        if small is not None:
            readout = small.dynamics.system.equation.readout(small)
            gaps = np.abs(readout(history, self.survey) - self.values)
            gaps = extremes(gaps, self.survey.times, small.dynamics.system.is_flux)[1]
            errors = errors + self.gap_weight * gaps
        return ratios(errors, self.limits)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The solution on `W` under one training input.

    Attributes:
        tol: The tolerance of the field under this training input.
        least_size: No component counts as smaller than this.
        outputs: None if they have no tolerance, or while the field is too far off to tell.
    """

    training_input: TrainingInput
    history: History
    certificate: Certificate
    components: ComponentCertificate
    tol: float
    least_size: float
    outputs: OutputTrajectory | None = None

    def relative(self, small: SmallModel | None = None, history: History | None = None) -> Array:
        """The bounds of the field and each component: on `W`, or for a small model."""
        gap, gaps = 0.0, np.zeros(len(self.components.sizes))
        if small is not None and history is not None and self.certificate.relative() < np.inf:
            gap = distance(
                small, history, _DISTANCE_SLACK * small.dynamics.tol * self.certificate.size
            )
            if len(gaps):
                slack = BOUND_SLACK * self.certificate.error
                gaps = small.dynamics.system.equation.component_distances(small, history, slack)
        parts = self.components.relative(self.tol, gaps, self.least_size)
        return np.append(self.certificate.relative(gap), parts)

    def adjoint_demands(self) -> Array:
        """For each output, one over the product that the two relative errors may have.

        Those are the error of the field and the gain of the adjoint over its plain one.
        """
        assert self.outputs is not None
        bounds, plain = self.outputs.certificate, self.outputs.certifier.adjoint.plain
        product = self.certificate.relative() * ratios(bounds.gains, plain)
        demands = ratios(ratios(bounds.projected, self.outputs.limits), product)
        return np.where(np.isfinite(demands), demands, 0)

    def balanced_error(self) -> float:
        """The relative error of the field at which it shares the work evenly with the adjoints."""
        even = 1 / np.sqrt(self.adjoint_demands().max(initial=1))
        return float(min(max(even, self.certificate.relative()), self.tol))


class TrainingSet:
    """Holds the training inputs and the tolerances.

    Attributes:
        tol: The tolerance of the field.
    """

    def __init__(
        self, training_inputs: Sequence[TrainingInput], tol: float, outputs: OutputTolerances
    ) -> None:
        self.inputs, self.tol, self.output_tolerances = training_inputs, tol, outputs
        self._under_schedules = [
            each if each.share >= _SWITCHED_MARGIN else replace(each, share=_SWITCHED_MARGIN)
            for each in training_inputs
        ]
        self._surveys: list[Excitation] = []
        self._latest: tuple[Dynamics, list[History]] | None = None

    @classmethod
    def of(cls, equation: Equation, columns: Columns, settings: Settings) -> "TrainingSet":
        """The one that `reduce` was asked for."""
        inputs = _training_inputs(equation, columns, settings)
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
        resolved = all(
            each.certificate.relative() <= max(_RESOLVED, self.tol) for each in trajectories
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


def _ranges(values: Array, times: Array, is_flux: Array) -> Array:
    """The range of each row. That of a flux is one that long steps would show too."""
    ranges = np.ptp(extremes(values, times, is_flux), axis=0)
    late = np.ptp(values[times >= _LATE_FLUX * times[-1]], axis=0)
    return np.where(is_flux, np.maximum(late, _LEAST_FLUX_SHARE * ranges), ranges)
