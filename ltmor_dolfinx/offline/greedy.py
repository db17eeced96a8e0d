"""The default sampling: Laplace points and parameters chosen greedily by the bound."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..common.checks import EPS, Array
from ..common.progress import Progress
from ..full.system import FullSystem
from ..linalg.orthonormal import padded
from ..linalg.ranks import parallel_map
from .estimator import ROUNDING, SOLVES, ErrorEstimator, Estimate
from .laplace_points import PointChooser, vectors_to_go
from .shifted_solves import LaplacePoint, ShiftedSolves
from .trajectories import TrainingSet
from .trial_space import TrialSpace

MAX_DIMENSION = 2000
_MAX_ESTIMATES = 2 * MAX_DIMENSION  # Each adds a vector, or repeats solves more accurately.
_PATIENCE = 12
_MAX_DEPTH = 5  # More derivatives at one point are too nearly dependent.
_HAS_EXTENDED_FLOATS = np.finfo(np.longdouble).eps < EPS


class IllConditionedError(Exception):
    """The rounding of products with the matrices stands in the way of the tolerance."""


@dataclass(eq=False)
class _Task:
    """One value of the parameters that is being worked on.

    Attributes:
        convergence: The size of the space and the excess, at each estimate of the present aim.
        is_adjoint: Whether that aim is the adjoints of the outputs.
        goal: The relative error that the last estimate asked for.
        for_outputs: Whether only the outputs asked for it.
    """

    values: Array
    convergence: list[tuple[int, float]] = field(default_factory=list)
    is_adjoint: bool = False
    goal: float = 1.0
    for_outputs: bool = False

    def record(self, size: int, estimate: Estimate) -> None:
        if estimate.is_adjoint != self.is_adjoint:
            self.convergence, self.is_adjoint = [], estimate.is_adjoint
        # The goal moves as components and outputs come into sight; that is no loss of progress.
        self.convergence = [
            (n, excess * self.goal / estimate.goal) for n, excess in self.convergence
        ]
        self.convergence.append((size, estimate.excess))
        self.goal, self.for_outputs = estimate.goal, estimate.for_outputs


def solve_accuracy(target: float, error: float) -> float:
    """The relative accuracy that a vector needs when it corrects a relative `error`."""
    return float(np.clip(0.01 * target / error, 1e-14, 3e-2))


class Greedy:
    """Enriches a trial space.

    Attributes:
        obstacle: Why a target was missed, if one was.
    """

    def __init__(
        self,
        system: FullSystem,
        space: TrialSpace,
        groups: ShiftedSolves,
        estimator: ErrorEstimator,
        chooser: PointChooser,
        progress: Progress,
    ) -> None:
        self._system, self._space, self._groups = system, space, groups
        self._estimator, self._chooser, self._progress = estimator, chooser, progress
        self.obstacle: str | None = None

    def cover(self, sample: Sequence[Array], training: TrainingSet, share: float) -> None:
        """Enrich until a `share` of the tolerances is met at all of `sample`, the worst first."""
        pending = list(sample)
        while pending:
            if len(pending) > 1:
                estimates = self._estimate(pending, training, share, advise=False)
                order = np.argsort([-estimate.excess for estimate in estimates], kind="stable")
                pending = [pending[i] for i in order if not self._settle(estimates[i])]
            count = self._groups.count
            self._work([_Task(values) for values in pending[:count]], training, share)
            pending = pending[count:]

    def _estimate(
        self, sample: Sequence[Array], training: TrainingSet, share: float, advise: bool
    ) -> list[Estimate]:
        projected, layout = self._space.project(), self._system.layout
        noise = 0.0
        if _HAS_EXTENDED_FLOATS and not self._space.basis.energy.is_extended:
            noise = float(layout.max(np.linalg.norm(projected.noise)))
        if noise > max(0.03 * share * training.tol, 1e-12):
            raise IllConditionedError
        estimates = parallel_map(
            layout.comm,
            lambda values: self._estimator.estimate(projected, values, training, share, advise),
            sample,
        )
        if not self._space.precise_modes and any(r.needs_precise_modes for r in estimates):
            self._space.precise_modes = True
            return self._estimate(sample, training, share, advise)
        for estimate in estimates:
            in_the_way = (
                not (estimate.for_outputs or estimate.is_adjoint) and noise > 0.03 * estimate.goal
            )
            if (in_the_way and noise > 1e-12) or (estimate.needs_precision and noise > 1e-14):
                raise IllConditionedError
        return estimates

    def _settle(self, estimate: Estimate) -> bool:
        self.obstacle = estimate.obstacle or self.obstacle
        return estimate.settled

    def _work(self, tasks: list[_Task], training: TrainingSet, share: float) -> None:
        space = self._space
        for _ in range(_MAX_ESTIMATES):
            if not tasks:
                return
            estimates = self._estimate(
                [task.values for task in tasks], training, share, advise=True
            )
            work = [(t, r) for t, r in zip(tasks, estimates, strict=True) if not self._settle(r)]
            tasks, before = [task for task, _ in work], space.size
            error = max(estimate.error for estimate in estimates)
            kind = "adjoint " * estimates[0].is_adjoint
            self._progress.log(
                "space of %d: %sbound %.2e", before, kind, error, level=logging.DEBUG
            )
            factors = [estimate.tighten for _, estimate in work if estimate.tighten is not None]
            obstacle = None
            if factors:
                if not space.tighten(np.min(factors, axis=0), space.project()):
                    obstacle = SOLVES
            elif work:
                if before >= MAX_DIMENSION:
                    self.obstacle = f"the trial space reached its limit of {MAX_DIMENSION} vectors"
                    return
                self._enrich(work)
                self._progress.count(space.size - before, f"bound {error:.1e}")
                if space.size == before or all(
                    _has_stalled(task, error, self._system.symmetric) for task in tasks
                ):
                    obstacle = ROUNDING
            if obstacle and all(estimate.for_outputs for _, estimate in work):
                self._estimator.smallest_residual = 3 * error  # The adjoints may still gain.
            elif obstacle:
                self.obstacle = obstacle
                return
        self.obstacle = SOLVES

    def _enrich(self, work: list[tuple[_Task, Estimate]]) -> None:
        """Solve at the next points, with the residual as the right-hand side."""
        space, basis = self._space, self._space.basis
        excess = max(estimate.excess for _, estimate in work)
        target = min(estimate.goal for _, estimate in work)
        error = max(min(excess * target, 1), *(estimate.error for _, estimate in work))
        exact = basis.is_direct
        accuracy = solve_accuracy(target, 1 if exact else error)
        if exact and all(estimate.for_outputs for _, estimate in work):
            accuracy = solve_accuracy(target, min(100 * error, 1))  # Spares second solves.
        jobs: list[tuple[LaplacePoint, Array]] = []
        at_hand, width = [], 0
        for task, estimate in work:
            assert estimate.directions is not None
            assert estimate.spectrum is not None
            task.record(space.size, estimate)
            directions = padded(estimate.directions, basis.size)
            weights = self._system.parameters.weights(task.values)
            count = max(self._groups.count // len(work), 1)
            convergence, spectrum = task.convergence, estimate.spectrum
            for point in self._chooser.choose(
                weights, spectrum, convergence, count, estimate.is_adjoint
            ):
                width += directions.shape[1]
                if point is None:  # The solve with E that gave the dual norm is the next vector.
                    at_hand.append(directions)
                else:
                    jobs.append((point, basis.energy(directions.T @ basis.rows)))

        # Far from the target, a few steps at each point cost less than a estimate after each.
        to_go = min(vectors_to_go(task.convergence) for task, _ in work)
        steps = max(np.log10(excess) + 0.5, 0.9 * to_go / width)
        depth = int(np.clip(min(steps, 2 * _MAX_DEPTH / width), 1, _MAX_DEPTH)) if exact else 1
        if jobs:
            # One more digit here is cheap, and spares the solves with E for the dual norms.
            rtol = 0.15 * accuracy if self._system.symmetric else accuracy
            solutions = self._groups.solve(jobs, rtol, depth)
            parts = [part for x in solutions for part in (x.real, x.imag)[: 1 + np.iscomplexobj(x)]]
            solved = basis.extend(np.vstack(parts), 1e-13)[0]
            space.extend(
                np.hstack([solved, *(padded(d, basis.size) for d in at_hand)]),
                accuracy,
                not at_hand,
            )
            return
        directions = np.hstack(at_hand)
        for _ in range(depth):
            first = space.size
            space.extend(directions, accuracy)
            directions = space.continuation(first)


def _has_stalled(task: _Task, error: float, symmetric: bool) -> bool:
    """Whether the bound has stopped falling. With a flow it may, until the front is resolved."""
    # The first entry may be for an empty space, whose bound means little.
    sizes, excesses = np.array(task.convergence[1:] or task.convergence).T
    last_gain = int(np.argmax(0.7 * excesses <= excesses.min()))
    has_doubled = sizes[-1] - sizes[last_gain] > sizes[last_gain] - sizes[0]
    if task.for_outputs and error < 1e-7:  # The adjoints can take over.
        return len(sizes) - last_gain > 2
    is_final = error < 1e-6 or (has_doubled and (symmetric or error < 0.05))
    return len(sizes) - last_gain > _PATIENCE and is_final
