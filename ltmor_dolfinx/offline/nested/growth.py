"""The trial space grows by rounds until it agrees with the two rounds before it."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...common.checks import HAS_EXTENDED_FLOATS, Array
from ...common.progress import Progress
from ...estimate.nested.samples import Samples
from ...linalg.ranks import parallel_map
from ...rom.contents import Nesting
from ...rom.inputs.channels import ROUGH_DATA
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..advice.advice import AT_ROUNDING
from ..advice.convergence import vectors_to_go
from ..compress.compression import ReducedBasis
from ..compress.compressor import ModelBounds
from ..compress.fixed_rank import FIRST_TOL, is_rank_resolved, next_tol
from ..enrich.effort import FEW_UNKNOWNS, why_out_of_reach
from ..enrich.shifted_solves import ShiftedSolves
from ..greedy import IllConditionedError
from ..settings import MODEL_SHARE, Settings
from ..space.reductor import Reductor
from ..training.sample import ParameterSample
from ..training.training_inputs import TrainingInput
from ..training.training_set import TrainingSet
from .admission import admit
from .extension import Extender
from .pod import nested_pod
from .rounds import FIRST_ROUND, Round, Rounds
from .trials import Trials, Verdict

_MOST_FIRST = 64  # Vectors in the first round, which has one for each input or setting.
_FIRST_SAMPLE, _FRESH_SAMPLE = 2, 8  # Random settings: to train on, and for each check.
_AHEAD, _AHEAD_OF_TOL = 0.5, 0.7  # Of the worst, and of the tolerances: such a setting rests.
# For a step under `any_input`. Unlike a bound, the true errors of many steps do not add up.
_STEP_SHARE = 0.3
_LONG_RECORD, _EXCERPT = 2000, 500  # Pieces of a schedule: training then takes only its start.
_UNRESOLVED = 0.3  # An estimate. Above it, and with no rate of convergence, no end is in sight.
_MAX_CHECKS = 8
_NEAR_WHOLE = 1.2  # Costly vectors fill a small space only from within this factor.
_FIXED_SHARE = 0.5  # Of a tolerance: data or rounding that take more stand in the way.
_GAIN, _PATIENCE, _NEAR_ROUNDING = 0.5, 3, 1e-7  # No such fall in so many rounds, down there.
_FINER_STEPS, _FINEST_STEPS = 0.1, 1e-14  # For an integrator that stands in the way.
_USUAL_NOISE = 1e-14  # Below, the rounding of the vectors themselves is as large.


class NestedGrowth:
    """A `Sampling` that goes by the differences between rounds, and needs nothing of a proof.

    It starts from whatever the space holds. The model answers with all of the space, and compares
    that with the space of two rounds before, since one round may gain little by chance.

    Args:
        reductor: The trial space, without a proof.
        solves: The solvers.
        training: The training inputs and the tolerances.
        settings: The arguments of `reduce`.
        progress: For messages.
        reason: A clause on why there is no proof.
    """

    def __init__(
        self,
        reductor: Reductor,
        solves: ShiftedSolves,
        training: TrainingSet,
        settings: Settings,
        progress: Progress,
        reason: str,
    ) -> None:
        self._reductor, self._settings, self._progress = reductor, settings, progress
        self._reason, self._comm, system = reason, reductor.system.layout.comm, reductor.system
        training = training if settings.rank is None else training.with_tol(FIRST_TOL)
        own, *others = training.with_least_share(_STEP_SHARE).inputs
        inputs = [own, *(each for each in others if _drives(reductor, each))]
        training = TrainingSet(inputs, training.tol, training.output_tolerances)
        self._trials = Trials(training, settings.has_field_tol)
        by_peaks = bool(settings.output_tolerances.wanted.any())
        self._extender = Extender(reductor, solves, self._trials.accuracy, by_peaks)
        self._points = ParameterSample(system.parameters, system.reference_values, settings)
        batches = [*self._points.first_batches(), self._points.inner(_FIRST_SAMPLE)]
        first = [setting for batch in batches for setting in batch]
        self._sample = list(map(_excerpt, first))
        self._unseen = [setting for setting in first if setting not in self._sample]
        self._convergence = list[tuple[int, float]]()
        wanted = max(len(self._sample), len(reductor.sources.columns.vectors) - 1, FIRST_ROUND)
        is_one_run = not system.parameters.names and not settings.any_input
        self._rounds = Rounds([reductor.space.size], min(wanted, _MOST_FIRST), is_one_run)
        self._first_size = reductor.space.size
        self._verdicts: dict[Setting, Verdict] = {}
        self._active: list[Setting] = []
        self._obstacle: str | None = None
        self.is_done, self._checks, self._when_refined = False, 0, np.inf

    def enrich(self) -> None:
        """Grow until the estimates meet the tolerances on the sample, or no growth would help."""
        reductor, progress = self._reductor, self._progress
        with progress.stage("laplace", "vectors"):
            if not self._verdicts:
                self._judge()
            while self._obstacle is None and not self._has_converged:
                round_, before = self._plan(), reductor.space.size
                self._extend(round_)
                self._rounds.close(reductor.space.size)
                if reductor.space.size == before and self._unseen:
                    self._sample, self._unseen = self._sample + self._unseen, []
                    self._active, self._rounds.sizes = [], self._rounds.sizes[-1:]
                elif reductor.space.size == before or self._is_whole:
                    self._rounds.sizes += [reductor.space.size] * 2  # It holds the solution itself.
                if self._is_whole:  # Then one setting is as good as another.
                    self._sample, self._active, self._verdicts = self._sample[:1], [], {}
                    self._unseen = []
                self._judge()
                self._obstacle = self._find_obstacle()
                state = f"{self._worst:.1e} tolerances"
                progress.count(reductor.space.size - before, state)
                progress.log("space of %d: %s", reductor.space.size, state, level=logging.DEBUG)

    @property
    def _worst(self) -> float:
        return max(each.ratio for each in self._verdicts.values())

    @property
    def _is_whole(self) -> bool:
        return self._reductor.space.size == self._reductor.system.free.layout.size

    @property
    def _has_converged(self) -> bool:
        return len(self._rounds.sizes) > 2 and self._worst <= MODEL_SHARE

    def _judge(self, again: bool = False) -> None:
        """Estimate at the settings that are not far ahead of the others or, `again`, at all."""
        admit(self._reductor)
        sizes = self._rounds.compared
        self._trials.forget(sizes[0], self._sample)
        if len(self._rounds.sizes) > 3 and not again and self._verdicts:
            enough = min(_AHEAD * self._worst, _AHEAD_OF_TOL)
            pairs = self._verdicts.items()
            self._active = [
                s for s, verdict in pairs if s in self._active and verdict.ratio > enough
            ]
        if again or not self._active:
            self._active = list(self._sample)
        system = self._reductor.reduced

        def at(setting: Setting) -> tuple[Verdict, bool, float]:
            first = self._trials.verdict(system, setting, sizes[-1:])
            if first.ratio > MODEL_SHARE:
                return first, False, first.ratio
            both = first if len(sizes) < 2 else self._trials.verdict(system, setting, sizes)
            if both.ratio > MODEL_SHARE or not (
                (setting.varies and len(sizes) > 1) or system.nonlinear
            ):
                return both, False, first.ratio
            final = self._trials.verdict(system, setting, sizes, is_final=True)
            return (
                final if final.ratio > 1 or system.nonlinear else both,
                final.ratio > 1,
                first.ratio,
            )

        verdicts, by_steps, latest = zip(*parallel_map(self._comm, at, self._active), strict=True)
        self._verdicts |= zip(self._active, verdicts, strict=True)
        self._rounds.record(max(latest) / MODEL_SHARE, self._trials.training.tol)
        if any(by_steps):
            self._refine_steps()

    def _own_runs(self) -> Iterator[tuple[Samples, float]]:
        """This rank's share of the solutions on the whole space, each with its weight."""
        system = self._reductor.reduced
        for setting in self._active[self._comm.rank :: self._comm.size]:
            runs = self._trials.runs(system, setting, system.dimension)
            weights = self._verdicts[setting].weights
            yield from zip(runs, (weights if weights.any() else 1 + weights).tolist(), strict=True)

    def _plan(self) -> Round:
        return self._rounds.next(self._worst, self._trials.accuracy)

    def _extend(self, round_: Round) -> None:
        system, size = self._reductor.system, self._reductor.space.size
        count, unknowns = round_.count, system.free.layout.size
        reach = (size + count) * (_NEAR_WHOLE if round_.is_costly else 2)
        if FEW_UNKNOWNS >= unknowns < reach and not system.operators.has_singular_mass:
            return self._extender.fill()
        worst = max(self._active, key=lambda setting: self._verdicts[setting].ratio)
        if size and not worst.varies:
            self._extender.aim_at(system.parameters.weights(worst.middle))
        faintest = min(self._verdicts[setting].faintest for setting in self._active)
        self._extender.extend(self._own_runs(), self._mean_frequency(), round_, faintest)

    def _mean_frequency(self) -> float:
        """That of a wave's solutions, in the energy."""
        if not self._reductor.system.is_wave:
            return 0.0
        squares = np.zeros(2)
        for samples, weight in self._own_runs():
            squares += [np.sum((weight * part) ** 2) for part in samples.motion]
        squares = self._comm.bcast(self._reductor.system.layout.sum(squares))
        return float(np.sqrt(squares[1] / squares[0])) if squares[0] else 0.0

    def _find_obstacle(self) -> str | None:
        """Why the space should grow no further though it misses a tolerance, if so."""
        reductor, verdicts = self._reductor, self._verdicts.values()
        if self._has_converged:
            return None
        differences = max(each.of_differences for each in verdicts)
        data, rounding = max(e.of_data for e in verdicts), max(e.of_rounding for e in verdicts)
        self._convergence.append((reductor.space.size, max(differences / MODEL_SHARE, 1e-3)))
        is_exact = self._rounds.sizes[-2:] == [reductor.space.size] * 2
        if max(data, rounding) > _FIXED_SHARE and differences < max(data, rounding) < np.inf:
            is_exact = True
            if data > rounding:
                return ROUGH_DATA
        if is_exact or self._has_stalled():
            return None if self._refine_steps() else self._at_rounding()
        runs = len(self._sample) * len(self._trials.training.inputs)
        error = min(differences * self._trials.training.tol, 1)
        to_go = vectors_to_go(self._convergence) or (np.inf if error > _UNRESOLVED else 0.0)
        return why_out_of_reach(reductor, self._settings, error, to_go, (runs, self._first_size))

    def _has_stalled(self) -> bool:
        """Whether the field is nearly exact, and the estimates have stopped falling."""
        ratios = [ratio for _, ratio in self._convergence]
        field = max(float(each.bounds.for_all_inputs[0]) for each in self._verdicts.values())
        earlier = min(ratios[:-_PATIENCE], default=np.inf)
        return field < _NEAR_ROUNDING and min(ratios[-_PATIENCE:]) > _GAIN * earlier

    def _refine_steps(self) -> bool:
        """Integrate more accurately from now on, and return whether that may help."""
        trials, (before, self._when_refined) = self._trials, (self._when_refined, self._worst)
        # The error of complex modes may pass for the range of an output, until it is tiny.
        has_errors = self._reductor.has_own_damping or not self._reductor.system.operators.symmetric
        has_helped = self._worst < _GAIN * before
        if trials.accuracy <= _FINEST_STEPS or not (has_errors or has_helped):
            return False
        finer = trials.accuracy * _FINER_STEPS ** (1 if has_helped else 3)
        trials.accuracy = max(finer, _FINEST_STEPS)
        self._convergence.clear()
        self._judge(again=True)
        return True

    def _at_rounding(self) -> str:
        reductor = self._reductor
        can_extend = HAS_EXTENDED_FLOATS and not reductor.space.basis.energy.is_extended
        noise = reductor.system.layout.max(np.linalg.norm(reductor.reduced.noise))
        if can_extend and noise > _USUAL_NOISE:
            raise IllConditionedError
        return AT_ROUNDING

    def compress(self) -> ReducedBasis:
        """Check the space at fresh settings. Return it with its POD, and with its estimates."""
        reductor, trials, rank = self._reductor, self._trials, self._settings.rank
        with self._progress.stage("pod"):
            self._checks += 1
            fresh = [] if self._is_whole else self._points.fresh(self._checks, _FRESH_SAMPLE)
            records, fresh, self._unseen = self._unseen, self._unseen + fresh, []
            if records:  # So the check runs on the finished space, and `solve` need not repeat it.
                self._add_inputs()
            verdicts = self._check(reductor.reduced, fresh)
            nesting = Nesting(self._rounds.compared[0], trials.accuracy, self._reason)
            values, modes = np.zeros(0), np.zeros((reductor.space.size, 0))
            if self.is_done:
                if not records:
                    self._add_inputs()
                values, modes = nested_pod(reductor, trials, self._settings)
            bounds = [replace(each.bounds, rank=modes.shape[1]) for each in verdicts]
            if self.is_done and rank is not None:
                modes = modes[:, :rank]
                bounds = self._of_rank([*self._sample, *fresh], bounds, modes)
        in_space = np.column_stack([np.zeros(len(modes)), modes])
        parts = values, modes, in_space, bounds, self._obstacle, nesting
        return ReducedBasis(reductor.reduced, *parts, trials.own_trajectories(records))

    def _add_inputs(self) -> None:
        if not self._settings.any_input:
            training = self._trials.training
            self._extender.add_inputs(training.inputs[0].signal, training.tol)

    def _check(self, system: ReducedSystem, fresh: list[Setting]) -> list[Verdict]:
        """Estimate as the model will. Be done, or else train on what has failed."""
        verdict = partial(self._trials.verdict, system, sizes=self._rounds.compared[:1])
        verdicts = dict(zip(fresh, parallel_map(self._comm, verdict, fresh), strict=True))
        failed = [setting for setting in fresh if verdicts[setting].ratio > 1]
        if failed and self._checks >= _MAX_CHECKS:
            self._obstacle = self._obstacle or "it fell short at fresh values of the parameters"
        self.is_done = not failed or self._obstacle is not None
        self._verdicts |= {setting: verdicts[setting] for setting in failed}
        if not self.is_done:
            self._sample, self._active = self._sample + failed, failed
            self._convergence.clear()
        return list((self._verdicts | verdicts).values())

    def _of_rank(
        self, sample: list[Setting], on_space: list[ModelBounds], basis: Array
    ) -> list[ModelBounds]:
        """The estimates of a fixed rank. The space grows on until the error is that of the rank."""
        trials, system = self._trials, self._reductor.reduced
        gaps = parallel_map(self._comm, partial(trials.truncation, system, basis=basis), sample)
        field = np.eye(len(on_space[0].on_space))[0]
        bounds = [
            ModelBounds(
                basis.shape[1],
                own.for_own_signals + gap[0] * field,
                own.for_all_inputs + gap.max() * field,
                own.on_space,
            )
            for own, gap in zip(on_space, gaps, strict=True)
        ]
        worst, tol = max(each.worst for each in bounds), trials.training.tol
        if self._obstacle is None and not is_rank_resolved(bounds, tol):
            trials.tighten(next_tol(worst, tol))
            self._rounds.forget()
            self._rounds.sizes[-1] = system.dimension
            self.is_done, self._checks, self._convergence = False, 0, []
            self._judge(again=True)
        return bounds


def _drives(reductor: Reductor, given: TrainingInput) -> bool:
    """Whether a training input can move anything."""
    sources = reductor.sources
    used = given.signal.coefficients.any(axis=(0, 1))[: len(sources.columns.vectors)]
    has_loads = reductor.system.layout.any(sources.loads[:, np.flatnonzero(used)])
    has_loads |= bool(reductor.system.nonlinear)
    return has_loads or len(sources.fields) > 1 or bool(len(sources.velocities))


def _excerpt(setting: Setting) -> Setting:
    """The setting itself or, if it is a long schedule, its start."""
    if not setting.varies or len(breaks := setting.weight_pieces.breaks) < _LONG_RECORD:
        return setting
    return replace(setting, end=float(breaks[_EXCERPT]))
