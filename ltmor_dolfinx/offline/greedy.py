"""The weak greedy algorithm: Laplace points and parameters are chosen by the error bound."""

import logging
from collections.abc import Sequence

import numpy as np

from ..common.checks import HAS_EXTENDED_FLOATS
from ..common.progress import Progress
from ..linalg.orthonormal import padded
from ..linalg.ranks import parallel_map
from ..online.bounds.energy import LargeTerms
from ..online.varying.schedule import Schedule, Setting
from .advice.advisor import ROUNDING, SMALL_COMPONENT, SOLVES, ErrorEstimator, Estimate
from .advice.convergence import Task
from .advice.spectra import Spectra
from .compress.compression import ReducedBasis
from .enrich.effort import (
    TOO_MANY_MODES,
    TOO_SLOW,
    krylov_depth,
    loses_to_stepping,
    vectors_to_go,
    wave_is_out_of_reach,
)
from .enrich.krylov import SecondOrderArnoldi, add_krylov_vectors
from .enrich.laplace_points import PointChooser
from .enrich.shifted_solves import Job, LaplacePoint, ShiftedSolves
from .settings import PARAMETRIC_SPACE_SHARE, SPACE_SHARE, WHOLE_SPACE_SHARE, Settings
from .space.trial_space import TrialSpace
from .training.sample import ParameterSample
from .training.training_set import TrainingSet

MAX_DIMENSION = 2000  # An estimate costs the cube of it: beyond, a time loop is faster.
_MAX_ESTIMATES = 2 * MAX_DIMENSION  # Each adds a vector, or repeats solves more accurately.
_FEW_SOURCES = 8  # With more, a block of them all costs more than the residual's main directions.
_MAX_CHECKS = 8  # Fresh samples of the parameters. Each that fails joins the training.

# With a fixed rank the tolerance falls until the error is that of the rank, not of the space.
_FIRST_TOL, _LAST_TOL = 1e-2, 1e-12
_TOL_STEP = 10  # A digit at a time.
_SPACE_IS_FINER = 0.3  # The bound of the space, as a share of the model's, that is enough.

# The relative accuracy of a solve.
_SOLVE_SHARE = 0.01  # Of the target, since the defects of all vectors add up.
_FINEST_SOLVE, _COARSEST_SOLVE = 1e-14, 3e-2  # Rounding, and the least that still gives a shape.
_OUTPUT_RESERVE = 100  # Digits in hand for the outputs, which spare second solves.
_EXTRA_DIGIT = 0.15  # At a new point it is cheap, and spares the solves for the dual norms.

# When the rounding of the products calls for extended precision.
_NOISE_SHARE = 0.03  # Of the goal. It enters the bound through a gain of a few times.
_USUAL_NOISE = 1e-12  # Below, the problem is well conditioned, and a new start gains little.
_LEAST_NOISE = 1e-14  # Below, the rounding of the vectors themselves is as large.

_STALL_MARGIN = 3  # So that the outputs do not ask again for the residual that stalled.


class IllConditionedError(Exception):
    """The rounding of products with the matrices stands in the way of the tolerance."""


def solve_accuracy(target: float, error: float) -> float:
    """The relative accuracy that a vector needs when it corrects a relative `error`."""
    return float(np.clip(_SOLVE_SHARE * target / error, _FINEST_SOLVE, _COARSEST_SOLVE))


class Greedy:
    """Enriches a trial space, in rounds that each end with a check of the compressed model.

    Attributes:
        training: The training set, with the tolerance of this round.
        is_done: Whether the last check has passed, or no further round would help.
        obstacle: Why a target was missed, if one was.
    """

    def __init__(
        self,
        space: TrialSpace,
        solves: ShiftedSolves,
        training: TrainingSet,
        settings: Settings,
        progress: Progress,
    ) -> None:
        self._space, self._solves, self._progress = space, solves, progress
        self._system, self._has_fixed_rank = space.system, settings.rank is not None
        self.training = training.with_tol(_FIRST_TOL) if self._has_fixed_rank else training
        spectra = Spectra(space.system, settings.t_end)
        self._estimator = ErrorEstimator(spectra)
        self._chooser = PointChooser(space, solves, spectra.frequencies, settings)
        self.is_done, self._round = False, 1
        self.obstacle: str | None = None

        parameters = space.system.parameters
        self._is_for_one_run = not (parameters.names or settings.any_input)
        self._arnoldis: dict[LaplacePoint, SecondOrderArnoldi] = {}
        self._source_count = 0  # Unless Arnoldi's method starts from the sources.
        if solves.takes_steps and not parameters.names:
            count = len(SecondOrderArnoldi.sources(space))
            self._source_count = count * (count <= _FEW_SOURCES)
        self._settings = ParameterSample(parameters, space.system.reference_values, settings)
        self._batches = self._settings.first_batches()
        self._share = PARAMETRIC_SPACE_SHARE
        if self._settings.is_single:  # Under a schedule, the model is the whole space.
            self._share = WHOLE_SPACE_SHARE if parameters.signals else SPACE_SHARE
        self._pending = list(self._batches)

    @property
    def sample(self) -> list[Setting]:
        """The settings of the parameters that have been trained on."""
        return [setting for batch in self._batches for setting in batch]

    @property
    def fresh_sample(self) -> list[Setting]:
        """Others, which check this round."""
        return self._settings.fresh(self._round)

    def enrich(self) -> None:
        """Meet the space's share of the tolerances on the whole sample, the worst value first."""
        for batch in self._pending:
            self._serve(batch)
        if self._has_fixed_rank or not LargeTerms.of(self._space.project()).most.any():
            return
        # The model will keep the whole space, so a fresh sample can check it before the POD.
        while self._round < _MAX_CHECKS and self.obstacle is None:
            if not (missed := self._serve(self.fresh_sample)):
                return
            self._batches.append(missed)
            self._round += 1

    def _serve(self, batch: list[Setting]) -> list[Setting]:
        """Enrich for each value that needs it, and return those."""
        if len(batch) > 1:  # One estimate of all gives the order; each is then looked at in turn.
            estimates = self._estimate(batch, advise=False)
            excesses = np.array([0 if self._settle(each) else each.excess for each in estimates])
            order = np.argsort(-excesses, kind="stable")
            batch = [batch[i] for i in order if excesses[i]]
        for first in range(0, len(batch), self._solves.count):
            self._converge([Task(each) for each in batch[first : first + self._solves.count]])
        return batch

    def check(self, basis: ReducedBasis) -> None:
        """End the round with the model that was drawn from the space."""
        worst, tol = max(bounds.worst for bounds in basis.bounds), self.training.tol
        if self._has_fixed_rank:
            on_space = max(bounds.on_space[0] for bounds in basis.bounds)
            has_passed = on_space <= _SPACE_IS_FINER * worst or tol < _LAST_TOL
            self.training = self.training.with_tol(min(tol, worst) / _TOL_STEP)
        else:
            has_passed = worst <= tol
            if not has_passed and (self._settings.is_single or self._round >= _MAX_CHECKS):
                self.obstacle = self.obstacle or self._shortfall(basis)
        self.is_done = has_passed or self.obstacle is not None
        # The bounds of the others were small enough, and a larger space seldom spoils that.
        pairs = zip(self.sample, basis.bounds, strict=False)
        doubtful = [v for v, bounds in pairs if self._has_fixed_rank or bounds.worst > tol]
        self._batches.append(self.fresh_sample)
        self._pending = [doubtful, self._batches[-1]]
        self._round += 1

    def _shortfall(self, basis: ReducedBasis) -> str:
        """Why a model misses its tolerance, though the estimates ask no more of the space."""
        trained, tol = basis.bounds[: len(self.sample)], self.training.tol
        if all(bounds.worst <= tol for bounds in trained):
            return "the bound fell short at fresh values of the parameters"
        if len(basis.system.component_sketch) and any(each.on_space[0] > tol for each in trained):
            return SMALL_COMPONENT
        return ROUNDING

    def _estimate(self, sample: Sequence[Setting], advise: bool) -> list[Estimate]:
        space, layout = self._space, self._system.layout
        projected, training, noise = space.project(), self.training, 0.0
        if HAS_EXTENDED_FLOATS and not space.basis.energy.is_extended:
            noise = float(layout.max(np.linalg.norm(projected.noise)))
        harmless = _NOISE_SHARE / projected.amplification
        if noise > max(harmless * self._share * training.tol, _USUAL_NOISE):
            raise IllConditionedError

        def at(setting: Setting) -> Estimate:
            return self._estimator.estimate(projected, setting, training, self._share, advise)

        estimates = parallel_map(layout.comm, at, sample)
        if not space.precise_modes and any(e.needs_precise_modes for e in estimates):
            space.precise_modes = True
            return self._estimate(sample, advise)
        for estimate in estimates:
            for_field = not (estimate.for_outputs or estimate.is_adjoint)
            if for_field and noise > max(harmless * estimate.goal, _USUAL_NOISE):
                raise IllConditionedError
            if estimate.needs_precision and noise > _LEAST_NOISE:
                raise IllConditionedError
        return estimates

    def _settle(self, estimate: Estimate) -> bool:
        self.obstacle = estimate.obstacle or self.obstacle
        return estimate.settled

    def _converge(self, tasks: list[Task]) -> None:
        space, progress = self._space, self._progress
        for _ in range(_MAX_ESTIMATES):
            if not tasks:
                return
            estimates = self._estimate([task.setting for task in tasks], advise=True)
            work = [(t, e) for t, e in zip(tasks, estimates, strict=True) if not self._settle(e)]
            tasks, before = [task for task, _ in work], space.size
            error = max(estimate.error for estimate in estimates)
            kind = "adjoint " * estimates[0].is_adjoint
            state = f"{kind}bound {error:.2e}" if error else "within its share of the tolerance"
            progress.log("space of %d: %s", before, state, level=logging.DEBUG)
            factors = [estimate.tighten for _, estimate in work if estimate.tighten is not None]
            obstacle = None
            if factors:
                if not space.tighten(np.min(factors, axis=0), space.project()):
                    obstacle = SOLVES
            elif work:
                for task, estimate in work:
                    task.record(before, estimate)
                if limit := self._limit(tasks[0], error):
                    self.obstacle = limit
                    return
                self._extend(work)
                progress.count(space.size - before, f"bound {error:.1e}")
                if space.size == before or all(t.has_stalled(error, self._system) for t in tasks):
                    obstacle = ROUNDING
            if obstacle and not space.waves and all(e.for_outputs for _, e in work):
                self._estimator.smallest_residual = _STALL_MARGIN * error  # Adjoints may gain.
            elif obstacle:
                self.obstacle = obstacle
                return
        self.obstacle = SOLVES

    def _limit(self, task: Task, error: float) -> str | None:
        """Why the space should grow no further, if so."""
        if self._space.size >= MAX_DIMENSION:
            return f"the trial space reached its limit of {MAX_DIMENSION} vectors"
        to_go = vectors_to_go(task.convergence)
        if self._system.is_wave:  # Its space grows by leaps, so a stall is not left to the next.
            if task.has_stalled(error, self._system):
                return ROUNDING
            is_hopeless = wave_is_out_of_reach(self._space, to_go, self._is_for_one_run)
            return TOO_MANY_MODES if is_hopeless else None
        may_give_up = self._is_for_one_run and not task.is_adjoint
        if may_give_up and loses_to_stepping(self._space, error, to_go):
            return TOO_SLOW
        return None

    def _continue_arnoldi(self, points: list[LaplacePoint], depth: int, accuracy: float) -> bool:
        """Returns whether that adds anything."""
        space, before = self._space, self._space.size
        for point in points:
            if point not in self._arnoldis:
                self._arnoldis[point] = SecondOrderArnoldi(space, self._solves, point)
            self._arnoldis[point].extend(depth, _EXTRA_DIGIT * accuracy)
        space.take_in(accuracy)
        return space.size > before

    def _extend(self, work: list[tuple[Task, Estimate]]) -> None:
        """Solve at the next points, with the residual as the right-hand side."""
        space, basis = self._space, self._space.basis
        excess = max(estimate.excess for _, estimate in work)
        target = min(estimate.goal for _, estimate in work)
        error = max(min(excess * target, 1), *(estimate.error for _, estimate in work))
        accuracy = solve_accuracy(target, 1 if basis.is_direct else error)
        if basis.is_direct and all(estimate.for_outputs for _, estimate in work):
            accuracy = solve_accuracy(target, min(_OUTPUT_RESERVE * error, 1))
        jobs: list[Job] = []
        at_hand, width, count = [], 0, max(self._solves.count // len(work), 1)
        for task, estimate in work:
            assert estimate.directions is not None
            directions = padded(estimate.directions, basis.size)
            weights = self._system.reference  # No one operator is that of a schedule.
            if not isinstance(task.setting, Schedule):
                weights = self._system.parameters.weights(task.setting)
            for point in self._chooser.choose(weights, estimate, task.convergence, count):
                width += directions.shape[1]
                if point is None:  # The solve with E that gave the dual norm is the next vector.
                    at_hand.append(directions)
                else:
                    jobs.append((point, basis.energy(directions.T @ basis.rows)))

        to_go = min(vectors_to_go(task.convergence) for task, _ in work)
        if jobs and self._source_count:
            depth = krylov_depth(space, excess, to_go, len(jobs) * self._source_count)
            points = [point for point, _ in jobs]
            if self._continue_arnoldi(points, depth, solve_accuracy(target, 1)):
                return
        depth = krylov_depth(space, excess, to_go, width)
        if jobs:
            rtol = _EXTRA_DIGIT * accuracy if self._system.operators.symmetric else accuracy
            add_krylov_vectors(space, self._solves, jobs, rtol, depth)
            if at_hand:
                space.add_from_basis(np.hstack(at_hand))
            space.take_in(accuracy, from_residual=not at_hand)
            return
        directions = np.hstack(at_hand)
        if space.has_one_operator:
            space.add_lanczos_vectors(directions, depth, accuracy)
            return
        for _ in range(depth):
            first = space.size
            space.add_from_basis(directions)
            space.take_in(accuracy)
            directions = space.continuation(first)
