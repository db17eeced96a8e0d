"""The default sampling: Laplace points and parameters chosen greedily by the bound."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._checks import EPS, Array
from .full_system import FullSystem
from .groups import Groups, Point
from .orthonormal import padded
from .parallel import spread
from .points import PointChooser, vectors_to_go
from .progress import Progress
from .review import ROUNDING, SOLVES, Review, Reviewer
from .space import TrialSpace

MAX_DIMENSION = 2000
_MAX_REVIEWS = 2 * MAX_DIMENSION  # Each adds a vector, or repeats solves more accurately.
_PATIENCE = 12
_MAX_DEPTH = 5  # More derivatives at one point are too nearly dependent.
_HAS_EXTENDED_FLOATS = np.finfo(np.longdouble).eps < EPS


class IllConditionedError(Exception):
    """The rounding of products with the matrices stands in the way of the tolerance."""


@dataclass(eq=False)
class _Task:
    """One value of the parameters that is being worked on."""

    values: Array
    trail: list[tuple[int, float]] = field(default_factory=list)  # Size of the space, and excess.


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
        groups: Groups,
        reviewer: Reviewer,
        chooser: PointChooser,
        progress: Progress,
    ) -> None:
        self._system, self._space, self._groups = system, space, groups
        self._reviewer, self._chooser, self._progress = reviewer, chooser, progress
        self.obstacle: str | None = None

    def cover(self, sample: Sequence[Array], target: float) -> None:
        """Enrich until the bound meets `target` at every value in `sample`, the worst first."""
        pending = list(sample)
        while pending:
            if len(pending) > 1:
                reviews = self._review(pending, target, advise=False)
                order = np.argsort([-review.excess for review in reviews], kind="stable")
                pending = [pending[i] for i in order if not self._settle(reviews[i])]
            count = self._groups.count
            self._work([_Task(values) for values in pending[:count]], target)
            pending = pending[count:]

    def _review(self, sample: Sequence[Array], target: float, advise: bool) -> list[Review]:
        projected = self._space.project()
        if _HAS_EXTENDED_FLOATS and not self._space.basis.energy.is_extended:
            noise = self._system.layout.max(np.linalg.norm(projected.noise))
            if noise > max(0.03 * target, 1e-12):
                raise IllConditionedError
        return spread(
            self._system.layout.comm,
            lambda values: self._reviewer.review(projected, values, target, advise),
            sample,
        )

    def _settle(self, review: Review) -> bool:
        self.obstacle = review.obstacle or self.obstacle
        return review.settled

    def _work(self, tasks: list[_Task], target: float) -> None:
        space = self._space
        for _ in range(_MAX_REVIEWS):
            if not tasks:
                return
            reviews = self._review([task.values for task in tasks], target, advise=True)
            work = [(t, r) for t, r in zip(tasks, reviews, strict=True) if not self._settle(r)]
            tasks, before = [task for task, _ in work], space.size
            error = max(review.error for review in reviews)
            self._progress.log("space of %d: bound %.2e", before, error, level=logging.DEBUG)
            factors = [review.tighten for _, review in work if review.tighten is not None]
            if factors:
                if not space.tighten(np.min(factors, axis=0), space.project()):
                    self.obstacle = SOLVES
                    return
            elif work:
                if before >= MAX_DIMENSION:
                    self.obstacle = f"the trial space reached its limit of {MAX_DIMENSION} vectors"
                    return
                self._enrich(work, target)
                self._progress.count(space.size - before, f"bound {error:.1e}")
                if space.size == before or all(
                    _has_stalled(task, error, self._system.symmetric) for task in tasks
                ):
                    self.obstacle = ROUNDING
                    return
        self.obstacle = SOLVES

    def _enrich(self, work: list[tuple[_Task, Review]], target: float) -> None:
        """Solve at the next points, with the residual as the right-hand side."""
        space, basis = self._space, self._space.basis
        excess = max(review.excess for _, review in work)
        error = max(min(excess * target, 1), *(review.error for _, review in work))
        exact = basis.solver.ksp.exact
        accuracy = solve_accuracy(target, 1 if exact else error)
        jobs: list[tuple[Point, Array]] = []
        at_hand, width = [], 0
        for task, review in work:
            assert review.directions is not None
            assert review.spectrum is not None
            task.trail.append((space.size, review.excess))
            directions = padded(review.directions, basis.size)
            weights = self._system.parameters.weights(task.values)
            count = max(self._groups.count // len(work), 1)
            for point in self._chooser.choose(weights, review.spectrum, task.trail, count):
                width += directions.shape[1]
                if point is None:  # The solve with E that gave the dual norm is the next vector.
                    at_hand.append(directions)
                else:
                    jobs.append((point, basis.energy(directions.T @ basis.rows)))

        # Far from the target, a few steps at each point cost less than a review after each.
        to_go = min(vectors_to_go(task.trail) for task, _ in work)
        steps = max(np.log10(excess) + 0.5, 0.9 * to_go / width)
        depth = int(np.clip(min(steps, 2 * _MAX_DEPTH / width), 1, _MAX_DEPTH)) if exact else 1
        if jobs:
            # One more digit here is cheap, and spares the solves with E for the dual norms.
            rtol = 0.15 * accuracy if self._system.symmetric else accuracy
            solutions = self._groups.solve(jobs, rtol, depth)
            parts = [part for x in solutions for part in (x.real, x.imag)[: 1 + np.iscomplexobj(x)]]
            solved = basis.extend(np.vstack(parts), 1e-13)[0]
            space.promote(
                np.hstack([solved, *(padded(d, basis.size) for d in at_hand)]),
                accuracy,
                not at_hand,
            )
            return
        directions = np.hstack(at_hand)
        for _ in range(depth):
            first = space.size
            space.promote(directions, accuracy)
            directions = space.continuation(first)


def _has_stalled(task: _Task, error: float, symmetric: bool) -> bool:
    """Whether the bound has stopped falling. With a flow it may, until the front is resolved."""
    # The first entry may be for an empty space, whose bound means little.
    sizes, excesses = np.array(task.trail[1:] or task.trail).T
    last_gain = int(np.argmax(0.7 * excesses <= excesses.min()))
    has_doubled = sizes[-1] - sizes[last_gain] > sizes[last_gain] - sizes[0]
    is_final = error < 1e-6 or (has_doubled and (symmetric or error < 0.05))
    return len(sizes) - last_gain > _PATIENCE and is_final
