"""The training runs on a trial space and on its earlier rounds, and what their differences say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...common.dense import ratios
from ...common.memo import Memo
from ...estimate.nested.comparison import RESOLVED, SAFETY, SAMPLING, Comparison
from ...estimate.nested.samples import Samples
from ...estimate.nested.survey import Survey, survey_for
from ...integrate.choice import coarser, integrator_for, states_at
from ...integrate.protocols import Trajectory
from ...integrate.scheduled.spans import ScheduledTrajectory
from ...rom.inputs.excitation import Excitation
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..compress.compressor import ModelBounds
from ..training.training_set import TrainingSet, direct_errors

_MOST_DEMAND = 100.0  # On the weight of a run whose outputs or components lag behind its field.


@dataclass(frozen=True, eq=False)
class Verdict:
    """The estimates at one setting. Each ratio is the worst over what a tolerance allows.

    Attributes:
        bounds: The estimates of the field and of the outputs.
        ratio: The ratio of the whole estimates.
        of_differences: The ratio of their part that a larger space lowers.
        of_data, of_rounding: The ratios of the other two parts.
        weights: For each training input, how much its solution and its residual count.
        faintest: The least error that an output may have, over the most that it could read.
    """

    bounds: ModelBounds
    ratio: float
    of_differences: float
    of_data: float
    of_rounding: float
    weights: Array
    faintest: float


class Trials:
    """Runs the training inputs on one rank, and keeps the runs for the next rounds to compare.

    Attributes:
        training: The training inputs and the tolerances.
        accuracy: The relative error that matters to the integrators.
    """

    def __init__(self, training: TrainingSet, has_field_tol: bool) -> None:
        self.training, self._has_field_tol = training, has_field_tol
        self.accuracy = training.finest
        self._leading = Memo(ReducedSystem.leading, 2)
        self._compared: list[Comparison] = []  # Of the last verdict, which the next may repeat.
        self._latest: dict[Setting, list[Samples]] = {}
        self._final: list[Samples] = []  # On the coarse space, in the last final verdict.
        self._surveys: dict[Setting, list[Survey]] = {}
        self._runs: dict[tuple[Setting, int, float], list[Samples]] = {}

    def tighten(self, tol: float) -> None:
        """Take a smaller tolerance for the field."""
        self.accuracy *= tol / self.training.tol
        self.training = self.training.with_tol(tol)

    def forget(self, size: int, kept: Sequence[Setting]) -> None:
        """Drop the runs on fewer than `size` vectors, and those at other settings."""
        self._runs = {k: v for k, v in self._runs.items() if k[1] >= size and k[0] in kept}

    def forget_whole(self, size: int) -> None:
        """Drop the runs on `size` vectors, since the system on them has changed."""
        self._runs = {key: runs for key, runs in self._runs.items() if key[1] != size}

    def restrict(self, subspace: Array) -> None:
        """Keep the runs on the whole space alone, as if they were on `W @ subspace`."""
        self._latest = {
            setting: [replace(each, lift=subspace.T) for each in runs]
            for setting, runs in self._latest.items()
        }
        pairs = self._latest.items()
        self._runs = {(key, subspace.shape[1], self.accuracy): runs for key, runs in pairs}

    def final_trajectories(self) -> tuple[Trajectory, ...]:
        """Return this rank's last runs under the problem's own signals, as the model takes them."""
        return tuple(runs[0].trajectory for runs in (*self._latest.values(), self._final) if runs)

    def latest(self) -> list[Samples]:
        """Return the runs on the largest space that each setting has had on this rank."""
        return [samples for runs in self._latest.values() for samples in runs]

    def own_trajectories(self, settings: Sequence[Setting]) -> tuple[Trajectory, ...]:
        """Return this rank's runs at some settings, under the problem's own signals."""
        return tuple(runs[0].trajectory for key, runs in self._runs.items() if key[0] in settings)

    def runs(self, system: ReducedSystem, setting: Setting, size: int) -> list[Samples]:
        """Return the solution under each training input, on the first `size` vectors."""
        key, is_whole = (setting, size, self.accuracy), size == system.dimension
        if key not in self._runs:
            self._runs[key] = self._solve(system, setting, None if is_whole else size)
        if is_whole:
            self._latest[setting] = self._runs[key]
        return self._runs[key]

    def _solve(self, system: ReducedSystem, setting: Setting, size: int | None) -> list[Samples]:
        if setting not in self._surveys:
            excitations = [
                _up_to(system, each.excitation, setting.end) for each in self.training.inputs
            ]
            self._surveys[setting] = [survey_for(system, setting, each) for each in excitations]
        system, lift = (system, None) if size is None else self._leading(system, size)
        states = states_at(system, setting, self.accuracy)
        integrator = integrator_for(system, setting)
        integrator, surveys = (
            integrator if size is None else coarser(integrator),
            self._surveys[setting],
        )
        return [Samples(states, integrator(states, each.run), each, lift) for each in surveys]

    def verdict(
        self,
        system: ReducedSystem,
        setting: Setting,
        sizes: Sequence[int],
        is_final: bool = False,
    ) -> Verdict:
        """Compare the whole space with those of earlier rounds, given their `sizes`.

        If it `is_final`, the first of them is integrated anew, as the finished model will do.
        """
        training, inputs = self.training, self.training.inputs_at(setting)
        rich = self.runs(system, setting, system.dimension)
        coarse = [
            self.runs(system, setting, size)
            if size < system.dimension and not (is_final and size == sizes[0] and _has_steps(rich))
            else self._solve(system, setting, size)
            for size in sizes
        ]
        self._final = coarse[0] if is_final else []
        with np.errstate(over="ignore", invalid="ignore"):
            if not self._compared or self._compared[0].samples is not rich[0]:
                self._compared = list(map(Comparison, rich))
            compared = self._compared
            limits = training.output_limits(
                system,
                inputs,
                [(each.survey.times, each.outputs) for each in rich],
                [each.size for each in compared],
                [each.allowances.floors for each in compared],
            )
            parts = np.array(
                [
                    self._ratios(comparison, number, setting, others, limits[number])
                    for number, (comparison, *others) in enumerate(
                        zip(compared, *coarse, strict=True)
                    )
                ]
            )
        parts = np.nan_to_num(parts, nan=np.inf, posinf=np.inf)
        most = np.array([each.allowances.most for each in compared])
        faintest = float(np.min(np.array(limits)[most > 0] / most[most > 0], initial=np.inf))
        return self._summary(system, parts, compared, [each.share for each in inputs], faintest)

    def truncation(self, system: ReducedSystem, setting: Setting, basis: Array) -> Array:
        """Return for each training input what a model on `basis` adds to the field's estimate."""
        states, errors = states_at(system.restricted(basis), setting, self.accuracy), []
        rich = self.runs(system, setting, system.dimension)
        for whole, given in zip(rich, self.training.inputs_at(setting), strict=True):
            trajectory = integrator_for(system, setting)(states, whole.survey.run)
            own, tol = Comparison(whole), self.training.tol * given.share
            gaps = SAMPLING * own.distances(Samples(states, trajectory, whole.survey, basis))[1]
            least = self.training.least_component(given, system, own.size, own.components.floor)
            parts = [own.relative(part, tol, least)[own.moves] for part in (gaps, 0 * gaps)]
            errors.append((parts[0] - parts[1]).max() / given.share)
        return np.array(errors)

    def _ratios(
        self, own: Comparison, number: int, setting: Setting, others: list[Samples], limits: Array
    ) -> Array:
        """By kind of error: the ratios of the field, its components, the mass, and the outputs.

        The kinds are the whole estimate, the differences, the data and rounding.
        """
        training, rich, allowances = self.training, own.samples, own.allowances
        given, system = training.inputs_at(setting)[number], rich.states.galerkin.system
        tol = training.tol * given.share
        least = training.least_component(given, system, own.size, own.components.floor)
        in_mass, of_fields = zip(*map(own.distances, others), strict=True)
        distances, mass = SAFETY * np.max(of_fields, axis=0), max(in_mass) / RESOLVED
        whole, fixed = (own.relative(part, tol, least) / tol for part in (distances, 0 * distances))
        share = float(ratios(allowances.data[:1], allowances.total[:1])[0])
        field = np.array([whole, whole - fixed, share * fixed, (1 - share) * fixed])
        peaks = SAFETY * np.max([own.peaks(each) for each in others], axis=0)
        direct = direct_errors(rich.readout, rich.survey.excitation, len(system.boundary_columns))
        outputs = [peaks, allowances.data[1:] + direct, allowances.rounding[1:]]
        outputs = [ratios(part, limits) for part in (np.sum(outputs, axis=0), *outputs)]
        return np.column_stack([field[:, 0], field.max(axis=1), [mass, mass, 0, 0], outputs])

    def _summary(
        self,
        system: ReducedSystem,
        parts: Array,
        compared: list[Comparison],
        shares: list[float],
        faintest: float,
    ) -> Verdict:
        """The verdict from the `_ratios` of each training input."""
        estimates = self.training.tol * np.delete(parts[:, 0], [0, 2], axis=1)
        worst = estimates.max(axis=0)
        asked = parts[..., 1:] if self._has_field_tol else parts[..., 2:]
        demands = np.nan_to_num(ratios(asked[:, 1].max(axis=1), parts[:, 1, 0]), posinf=1.0)
        sizes = np.array([each.size for each in compared]) * shares
        weights = np.divide(demands.clip(1, _MOST_DEMAND), sizes, out=0 * sizes, where=sizes > 0)
        bounds = ModelBounds(system.dimension, estimates[0], worst, worst)
        ratio, of_differences, of_data, of_rounding = asked.max(axis=(0, 2)).tolist()
        return Verdict(bounds, ratio, of_differences, of_data, of_rounding, weights, faintest)


def _up_to(system: ReducedSystem, excitation: Excitation, end: float) -> Excitation:
    if end >= excitation.end:
        return excitation
    return Excitation.throughout(excitation.pieces, np.array([0, end]), system.boundary_columns)


def _has_steps(runs: list[Samples]) -> bool:
    """Whether the integrator has an error of its own."""
    trajectory = runs[0].trajectory
    if isinstance(trajectory, ScheduledTrajectory):
        return trajectory.step_error > 0
    return runs[0].states.galerkin.system.nonlinear is not None
