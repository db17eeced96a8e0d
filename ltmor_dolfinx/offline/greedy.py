"""The weak greedy algorithm: Laplace points and parameters are chosen by the error bound."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.checks import HAS_EXTENDED_FLOATS
from ..common.progress import Progress
from ..common.work import Budget, TooCostlyError
from ..estimate.large_terms import LargeTerms
from ..linalg.ranks import parallel_map
from ..rom.parameters.setting import Setting
from .advice.advice import (
    AT_ROUNDING,
    SMALL_COMPONENT,
    SOLVES,
    WAVE_ROUNDING,
    Advice,
    least_factors,
)
from .advice.advisor import Advisor
from .advice.convergence import Task, vectors_to_go
from .advice.spectra import Spectra
from .compress.compression import ReducedBasis, compress_space
from .compress.fixed_rank import FIRST_TOL, is_rank_resolved, next_tol
from .cost import bound_seconds, loop_seconds
from .enrich.effort import MAX_DIMENSION, OutOfReachError, is_in_doubt, oscillates, why_out_of_reach
from .enrich.enrichments import Enricher
from .enrich.shifted_solves import ShiftedSolves
from .settings import PARAMETRIC_SPACE_SHARE, SPACE_SHARE, WHOLE_SPACE_SHARE, Settings
from .space.reductor import Reductor
from .tactics import tactics_for
from .training.sample import ParameterSample
from .training.training_set import TrainingSet

_MAX_ESTIMATES = 2 * MAX_DIMENSION  # Each adds a vector, or repeats solves more accurately.

_MAX_CHECKS = 8  # Fresh samples of the parameters. Each that fails joins the training.

# What the bounds may cost, in the seconds of `offline.cost`.
_SAMPLE_SECONDS, _LEAST_SAMPLE = 0.5, 3  # One random sample; and its least size for each parameter.
# One pass over the whole sample, of the several in a search for the rank, may take either.
_SEARCH_SECONDS, _SEARCH_LOOPS = 1.0, 0.5

# When the rounding of the products calls for extended precision.
_NOISE_SHARE = 0.03  # Of the goal. It enters the bound through a gain of a few times.
_USUAL_NOISE = 1e-12  # Below, the problem is well conditioned, and a new start gains little.
_LEAST_NOISE = 1e-14  # Below, the rounding of the vectors themselves is as large.

_STALL_MARGIN = 3  # So that the outputs do not ask again for the residual that stalled.


class IllConditionedError(Exception):
    """The rounding of products with the matrices stands in the way of the tolerance."""


class Greedy:
    """A `Sampling` that goes by the error bound. Fresh parameters check each round's model.

    Args:
        reductor: The trial space, under a proof.
        solves: The solvers.
        training: The training inputs and the tolerances.
        settings: The arguments of `reduce`.
        progress: For messages.
        first_budget: The budget of the bounds, unless the estimates have had a look already.

    Raises:
        TooCostlyError: From `enrich` or `compress`, if the proof does not pay or seems not to.
    """

    def __init__(
        self,
        reductor: Reductor,
        solves: ShiftedSolves,
        training: TrainingSet,
        settings: Settings,
        progress: Progress,
        first_budget: Budget | None,
    ) -> None:
        self._reductor, self._system, self._groups = reductor, reductor.system, solves.count
        self._settings = settings
        self._progress = progress
        self._tactics = tactics_for(self._system)
        self._has_fixed_rank, parameters = settings.rank is not None, reductor.system.parameters
        self._training = training.with_tol(FIRST_TOL) if self._has_fixed_rank else training
        self._spectra = Spectra(reductor.system, settings.t_end)
        self._advisor = Advisor(self._spectra)
        self._enricher = Enricher(reductor, solves, self._spectra.frequencies, settings)
        self.is_done, self._round = False, 1
        self._obstacle: str | None = None
        self._first_budget = first_budget
        self._points = ParameterSample(parameters, reductor.system.reference_values, settings)
        self._batches = self._points.first_batches()
        self._share = PARAMETRIC_SPACE_SHARE
        if self._points.is_single:  # Under a schedule, the model is the whole space.
            self._share = WHOLE_SPACE_SHARE if parameters.signals else SPACE_SHARE
        self._pending = list(self._batches)

    @property
    def _sample(self) -> list[Setting]:
        """The settings of the parameters that have been trained on."""
        return [setting for batch in self._batches for setting in batch]

    @property
    def _seconds(self) -> float:
        """The cost of the bounds at one setting, on the space as it is."""
        reduced, setting = self._reductor.reduced, self._batches[-1][0]
        return sum(bound_seconds(reduced, setting, each.signal) for each in self._training.inputs)

    @property
    def _sample_size(self) -> int:
        """How many random settings are worth their cost. Each solve has its own bounds anyway."""
        least = _LEAST_SAMPLE * max(len(self._system.parameters.names), 2)
        return max(int(_SAMPLE_SECONDS / self._seconds), least)

    def _fresh_sample(self) -> list[Setting]:
        """New settings of the parameters, which check the model of this round."""
        return self._points.fresh(self._round, self._sample_size)

    def enrich(self) -> None:
        """Meet the space's share of the tolerances on the whole sample, the worst value first."""
        with self._progress.stage("laplace", "vectors"):
            self._serve_sample()

    def _serve_sample(self) -> None:
        for batch in self._pending:
            self._serve(batch)
        if self._round == 1 and not self._points.is_single:
            self._batches.append(self._points.inner(self._sample_size))
            self._serve(self._batches[-1])
        if self._has_fixed_rank or not LargeTerms.of(self._reductor.reduced).most.any():
            return
        # The model will keep the whole space, so a fresh sample can check it before the POD.
        while self._round < _MAX_CHECKS and self._obstacle is None:
            if not (missed := self._serve(self._fresh_sample())):
                return
            self._batches.append(missed)
            self._round += 1

    def _serve(self, batch: list[Setting]) -> list[Setting]:
        """Enrich the space for each setting that needs it, and return those settings."""
        if len(batch) > 1:  # One estimate of all gives the order; each is then looked at in turn.
            findings = self._advise(batch, with_remedy=False)
            bound_ratios = np.array(
                [0 if self._settle(each) else each.bound_ratio for each in findings]
            )
            order = np.argsort(-bound_ratios, kind="stable")
            batch = [batch[i] for i in order if bound_ratios[i]]
        for first in range(0, len(batch), self._groups):
            self._converge([Task(each) for each in batch[first : first + self._groups]])
        return batch

    def compress(self) -> ReducedBasis:
        """Return the POD of the trajectories on the space, and see whether it is good enough."""
        with self._progress.stage("pod"):
            samples = self._sample, self._fresh_sample()
            most = max(_SEARCH_SECONDS, _SEARCH_LOOPS * loop_seconds(self._reductor.system))
            is_cheap = self._points.is_single or len(self._sample) * self._seconds < most
            basis = compress_space(
                self._reductor, self._training, self._settings, *samples, is_cheap
            )
        self._check(basis, samples[1])
        adds_up = self._tactics.rounding_adds_up and self._obstacle == AT_ROUNDING
        return replace(basis, obstacle=WAVE_ROUNDING if adds_up else self._obstacle)

    def _check(self, basis: ReducedBasis, fresh: list[Setting]) -> None:
        """End the round with the model that was drawn from the space."""
        worst, tol = max(bounds.worst for bounds in basis.bounds), self._training.tol
        if self._has_fixed_rank:
            has_passed = is_rank_resolved(basis.bounds, tol)
            self._training = self._training.with_tol(next_tol(worst, tol))
        else:
            has_passed = worst <= tol
            if not has_passed and (self._points.is_single or self._round >= _MAX_CHECKS):
                self._obstacle = self._obstacle or self._shortfall(basis)
        self.is_done = has_passed or self._obstacle is not None
        # The bounds of the others were small enough, and a larger space seldom spoils that.
        pairs = zip(self._sample, basis.bounds, strict=False)
        doubtful = [v for v, bounds in pairs if self._has_fixed_rank or bounds.worst > tol]
        self._batches += [fresh] * bool(fresh)
        self._pending = [doubtful, fresh]
        self._round += 1

    def _shortfall(self, basis: ReducedBasis) -> str:
        """Why a model misses its tolerance, though the estimates ask no more of the space."""
        trained, tol = basis.bounds[: len(self._sample)], self._training.tol
        if all(bounds.worst <= tol for bounds in trained):
            return "the bound fell short at fresh values of the parameters"
        if basis.system.components.count and any(each.on_space[0] > tol for each in trained):
            return SMALL_COMPONENT
        return AT_ROUNDING

    def _advise(self, sample: Sequence[Setting], with_remedy: bool) -> list[Advice]:
        space, layout = self._reductor.space, self._system.layout
        projected, training, noise = self._reductor.reduced, self._training, 0.0
        if HAS_EXTENDED_FLOATS and not space.basis.energy.is_extended:
            noise = float(layout.max(np.linalg.norm(projected.noise)))
        harmless = _NOISE_SHARE / projected.amplification
        if noise > max(harmless * self._share * training.tol, _USUAL_NOISE):
            raise IllConditionedError

        def at(setting: Setting) -> Advice:
            return self._advisor(projected, setting, training, self._share, with_remedy)

        findings = parallel_map(layout.comm, at, sample)
        if not projected.precise_modes and any(e.needs_precise_modes for e in findings):
            self._reductor.use_precise_modes()
            return self._advise(sample, with_remedy)
        for advice in findings:
            for_field = not (advice.for_outputs or advice.is_adjoint)
            if for_field and noise > max(harmless * advice.goal, _USUAL_NOISE):
                raise IllConditionedError
            if advice.needs_precision and noise > _LEAST_NOISE:
                raise IllConditionedError
        return findings

    def _settle(self, advice: Advice) -> bool:
        self._obstacle = advice.obstacle or self._obstacle
        return advice.settled

    def _converge(self, tasks: list[Task]) -> None:
        space, progress = self._reductor.space, self._progress
        for _ in range(_MAX_ESTIMATES):
            if not tasks:
                return
            findings = self._advise([task.setting for task in tasks], with_remedy=True)
            work = [(t, e) for t, e in zip(tasks, findings, strict=True) if not self._settle(e)]
            tasks, before = [task for task, _ in work], space.size
            error = max(advice.error for advice in findings)
            kind = "adjoint " * findings[0].is_adjoint
            state = f"{kind}bound {error:.2e}" if error else "within its share of the tolerance"
            progress.log("space of %d: %s", before, state, level=logging.DEBUG)
            factors = [advice.tighten for _, advice in work if advice.tighten is not None]
            obstacle = None
            if tighten := least_factors(factors):
                if not self._reductor.tighten(tighten):
                    obstacle = SOLVES
            elif work:
                for task, advice in work:
                    task.record(before, advice)
                # The space of a wave grows by leaps, so a stall cannot wait.
                if self._tactics.oscillates and tasks[0].has_stalled(error, self._system):
                    self._obstacle = AT_ROUNDING
                    return
                self._check_effort(tasks[0], error)
                self._enricher.extend(work)
                progress.count(space.size - before, f"bound {error:.1e}")
                if space.size == before or all(t.has_stalled(error, self._system) for t in tasks):
                    obstacle = AT_ROUNDING
            if obstacle and self._tactics.has_adjoints and all(e.for_outputs for _, e in work):
                self._advisor = Advisor(self._spectra, _STALL_MARGIN * error)  # Adjoints may gain.
            elif obstacle:
                self._obstacle = obstacle
                return
        self._obstacle = SOLVES

    def _check_effort(self, task: Task, error: float) -> None:
        """Give up a proof that would not pay."""
        to_go = vectors_to_go(task.convergence)
        error = 0.0 if task.is_adjoint else error
        if why_out_of_reach(self._reductor, self._settings, error, to_go):
            raise OutOfReachError
        budget = self._first_budget if oscillates(self._system) else None
        if budget is not None and is_in_doubt(self._reductor, budget, to_go):
            raise TooCostlyError
