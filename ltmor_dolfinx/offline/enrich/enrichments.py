"""The ways to extend a trial space by its residual, and the one place where they are chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ...common.checks import Array
from ...common.memo import Memo
from ...linalg.orthonormal import padded
from ..advice.advice import Advice
from ..advice.convergence import Task, vectors_to_go
from ..settings import Settings
from ..space.reductor import Reductor
from .effort import krylov_depth
from .krylov import FEW_SOURCES, SecondOrderArnoldi, add_krylov_vectors
from .laplace_points import PointChooser
from .shifted_solves import Job, ShiftedSolves

# The relative accuracy of a solve.
_SOLVE_SHARE = 0.01  # Of the target, since the solver errors of all vectors add up.
FINEST_SOLVE, _COARSEST_SOLVE = 1e-14, 3e-2  # Rounding, and the least that still gives a shape.
_OUTPUT_RESERVE = 100  # Digits in hand for the outputs, which spare second solves.
_EXTRA_DIGIT = 0.15  # At a new point it is cheap, and spares the solves for the dual norms.


def solve_accuracy(target: float, error: float) -> float:
    """The relative accuracy that a vector needs when it corrects a relative `error`."""
    return float(np.clip(_SOLVE_SHARE * target / error, FINEST_SOLVE, _COARSEST_SOLVE))


@dataclass(frozen=True, eq=False)
class Request:
    """What a trial space lacks: the main directions of its residuals, each at a Laplace point.

    Attributes:
        jobs: The points that need solves, each with its directions as right-hand sides.
        at_hand: Blocks of directions for the first point, as columns in the Riesz basis. The solves
            for their dual norms have given their solutions already.
        bound_ratio: The worst bound over its target.
        target: The relative error to reach.
        accuracy: The relative accuracy that new vectors need.
        to_go: A forecast of the number of vectors that are still needed.
    """

    jobs: list[Job]
    at_hand: list[Array]
    bound_ratio: float
    target: float
    accuracy: float
    to_go: float

    def depth(self, reductor: Reductor, width: int | None = None) -> int:
        """Return how many blocks to take, each as wide as all directions or as `width`."""
        directions = [len(rows) for _, rows in self.jobs] + [part.shape[1] for part in self.at_hand]
        return krylov_depth(reductor, self.bound_ratio, self.to_go, width or sum(directions))


class Enrichment(Protocol):
    """A way to find new vectors for the trial space."""

    def __call__(self, request: Request) -> bool:
        """Extend the space and project on it, or return False to leave that to the next way."""


class ArnoldiFromSources:
    """An `Enrichment` for a wave with its own damping: one unbroken Arnoldi run at each point."""

    def __init__(self, reductor: Reductor, solves: ShiftedSolves) -> None:
        self._reductor, self._count = reductor, len(SecondOrderArnoldi.sources(reductor))
        self._runs = Memo(partial(SecondOrderArnoldi, reductor, solves), None)

    def __call__(self, request: Request) -> bool:
        """Continue the runs at the points of the request, and return whether that adds anything."""
        if not request.jobs or not 0 < self._count <= FEW_SOURCES:
            return False
        reductor, accuracy = self._reductor, solve_accuracy(request.target, 1)
        before = reductor.space.size
        depth = request.depth(reductor, len(request.jobs) * self._count)
        for point, _ in request.jobs:
            self._runs(point).extend(depth, _EXTRA_DIGIT * accuracy)
        reductor.take_in(accuracy)
        return reductor.space.size > before


def krylov_runs(reductor: Reductor, solves: ShiftedSolves, request: Request) -> bool:
    """Add the solutions at new points, with a few of their derivatives in `s`."""
    if not request.jobs:
        return False
    rtol = request.accuracy * (_EXTRA_DIGIT if reductor.system.operators.symmetric else 1)
    add_krylov_vectors(reductor, solves, request.jobs, rtol, request.depth(reductor))
    if request.at_hand:
        reductor.space.add_from_basis(np.hstack(request.at_hand))
    reductor.take_in(request.accuracy, from_residual=not request.at_hand)
    return True


def lanczos_run(reductor: Reductor, request: Request) -> bool:
    """Add powers of `E^-1 M` by a short recurrence, for a pencil that is a function of that."""
    space, directions = reductor.space, np.hstack(request.at_hand)
    for _ in range(request.depth(reductor)):
        first = space.size
        space.add_from_basis(directions)
        reductor.residual.extend_mass(space.rows[first:], request.accuracy, 2 * directions.shape[1])
        directions = reductor.residual.next_krylov_vectors(first)
    reductor.take_in(request.accuracy)
    return True


def riesz_powers(reductor: Reductor, request: Request) -> bool:
    """Add powers of `E^-1 M`, which the solves for the dual norms give at no further cost."""
    space, directions = reductor.space, np.hstack(request.at_hand)
    for _ in range(request.depth(reductor)):
        first = space.size
        space.add_from_basis(directions)
        reductor.take_in(request.accuracy)
        directions = reductor.residual.next_krylov_vectors(first)
    return True


def enrichments_for(reductor: Reductor, solves: ShiftedSolves) -> list[Enrichment]:
    """Return the ways that suit a problem, in the order in which to try them."""
    system, ways = reductor.system, list[Enrichment]()
    if reductor.has_own_damping and not system.parameters.names:
        ways.append(ArnoldiFromSources(reductor, solves))
    ways.append(partial(krylov_runs, reductor, solves))
    is_one_operator = reductor.rayleigh is not None and system.operators.has_one_term
    return [*ways, partial(lanczos_run if is_one_operator else riesz_powers, reductor)]


class Enricher:
    """Extends a trial space as some advice asks: it picks the Laplace points, and then a way."""

    def __init__(
        self, reductor: Reductor, solves: ShiftedSolves, frequencies: Array, settings: Settings
    ) -> None:
        self._reductor, self._groups = reductor, solves.count
        self._chooser = PointChooser(reductor, solves, frequencies, settings)
        self._ways = enrichments_for(reductor, solves)

    def extend(self, work: Sequence[tuple[Task, Advice]]) -> None:
        """Extend the space for some settings of the parameters, each with its advice."""
        request = self._request(work)
        for way in self._ways:
            if way(request):
                return

    def _request(self, work: Sequence[tuple[Task, Advice]]) -> Request:
        system, basis = self._reductor.system, self._reductor.space.basis
        bound_ratio = max(advice.bound_ratio for _, advice in work)
        target = min(advice.goal for _, advice in work)
        error = max(min(bound_ratio * target, 1), *(advice.error for _, advice in work))
        if basis.is_direct:
            for_outputs = all(advice.for_outputs for _, advice in work)
            error = min(_OUTPUT_RESERVE * error, 1) if for_outputs else 1
        jobs, at_hand, count = list[Job](), [], max(self._groups // len(work), 1)
        for task, advice in work:
            assert advice.directions is not None
            directions = padded(advice.directions, basis.size)
            weights = system.reference  # No one operator is that of a schedule.
            if not task.setting.varies:
                weights = system.parameters.weights(task.setting.middle)
            for point in self._chooser.choose(weights, advice, task.convergence, count):
                if point is None:
                    at_hand.append(directions)
                else:
                    jobs.append((point, basis.energy(directions.T @ basis.rows)))
        to_go = min(vectors_to_go(task.convergence) for task, _ in work)
        return Request(jobs, at_hand, bound_ratio, target, solve_accuracy(target, error), to_go)
