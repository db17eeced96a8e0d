"""From the trial space to the small basis: the POD of its trajectories, and the rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from ..common.checks import Array
from ..common.dense import compress
from ..linalg.ranks import on_first_rank, parallel_map
from ..linalg.spectral import pod
from ..online.dynamics import Dynamics, SmallModel
from ..online.integrators.history import History
from ..online.system import ProjectedSystem
from .trajectories import TrainingSet, Trajectory

Result = TypeVar("Result")
Attempt = Callable[[int], tuple[bool, Result]]


@dataclass(frozen=True, eq=False)
class ModelBounds:
    """Bounds at one value of the parameters.

    Attributes:
        rank: The rank that they are for.
        own_bounds: For the problem's own signals: that of the field, then that of each output in
            the same measure, in which `tol` stands for its tolerance.
        bounds: The largest of those over the training inputs, each divided by its share.
        on_space: The same for the trial space itself.
    """

    rank: int
    own_bounds: Array
    bounds: Array
    on_space: Array

    @property
    def worst(self) -> float:
        """The largest of `bounds`."""
        return float(self.bounds.max())


class Compressor:
    """Works on the small matrices alone, with the parameter values spread over the ranks."""

    def __init__(self, comm: MPI.Intracomm, system: ProjectedSystem, training: TrainingSet) -> None:
        self._comm, self._system, self._training = comm, system, training

    def _dynamics(self, values: Array) -> Dynamics:
        return Dynamics(self._system, values, self._training.tol * self._training.least_share)

    def modes(
        self, sample: Sequence[Array], product: Array | None, with_adjoints: bool = False
    ) -> tuple[Array, Array]:
        """The POD of the trajectories on the space, each relative to its own size."""

        def snapshots_at(values: Array) -> Array:
            dynamics, parts = self._dynamics(values), []
            trajectories = self._training.trajectories(dynamics, with_outputs=with_adjoints)
            for trajectory in trajectories:
                size, share = trajectory.certificate.size, trajectory.training_input.share
                slack = 0.03 * dynamics.tol * size
                if self._training.output_tolerances.wanted.any() or len(
                    trajectory.components.sizes
                ):
                    slack = min(slack, 0.3 * trajectory.certificate.error)
                if trajectory.outputs is not None:
                    share = trajectory.balanced_error() / self._training.tol
                root = trajectory.history.root(dynamics.fields[dynamics.free], slack)
                parts.append(root / (share * size) if size > 0 else 0 * root)
            return compress(np.hstack(parts + self._adjoint_snapshots(trajectories)))

        snapshots = parallel_map(self._comm, snapshots_at, sample)
        return on_first_rank(self._comm, lambda: pod(np.hstack(snapshots), product))

    def _adjoint_snapshots(self, trajectories: list[Trajectory]) -> list[Array]:
        """Weighted so that an error of `tol` in them takes the whole tolerance of their output."""
        if trajectories[0].outputs is None:
            return []
        adjoint = trajectories[0].outputs.certifier.adjoint
        demands = np.max([s.adjoint_demands() * s.balanced_error() for s in trajectories], axis=0)
        return [
            adjoint.snapshots(row) * (self._training.tol * demands[row] / adjoint.plain[row])
            for row in np.flatnonzero(demands > 1).tolist()
        ]

    def sample_bounds(self, sample: Sequence[Array], modes: Array) -> list[ModelBounds]:
        """The bounds of the model on all of `modes`."""
        return parallel_map(self._comm, lambda values: self._at(values)(modes), sample)

    def smallest_rank(
        self, sample: Sequence[Array], modes: Array, goal: float, start: int
    ) -> list[ModelBounds]:
        """The bounds at the least rank from `start` that meets `goal`, or nears the space's."""

        def at(values: Array) -> Callable[[int], tuple[bool, ModelBounds]]:
            bounds_of = self._at(values)

            def attempt(rank: int) -> tuple[bool, ModelBounds]:
                bounds = bounds_of(modes[:, :rank])
                enough = np.where(bounds.on_space < 0.9 * goal, goal, 1.1 * bounds.on_space)
                # Where no bound tells the ranks apart, the largest is the best guess.
                return bool((bounds.bounds <= enough).all() and enough.max() < np.inf), bounds

            return attempt

        return least_size(self._comm, sample, at, start, modes.shape[1])[1]

    def smallest_space(
        self, sample: Sequence[Array], modes: Array, goal: float, start: int
    ) -> Array:
        """The fewest leading `modes` that, as the trial space, still meet `goal`."""

        @lru_cache(8)
        def on(size: int) -> "Compressor":
            return Compressor(self._comm, self._system.on(modes[:, :size]), self._training)

        def at(values: Array) -> Callable[[int], tuple[bool, None]]:
            def attempt(size: int) -> tuple[bool, None]:
                trajectories = self._training.trajectories(on(size)._dynamics(values))
                return all(self._bounds(s).max() <= goal for s in trajectories), None

            return attempt

        return modes[:, : least_size(self._comm, sample, at, start, modes.shape[1])[0]]

    def _at(self, values: Array) -> Callable[[Array], ModelBounds]:
        """From modes to their bounds. What concerns `W` alone is found once."""
        dynamics, trajectories = self._dynamics(values), list[Trajectory]()

        def bounds_of(modes: Array) -> ModelBounds:
            small = SmallModel(dynamics, modes)
            histories = [
                small.history(training_input.signal) for training_input in self._training.inputs
            ]
            trajectories[:] = trajectories or self._training.trajectories(dynamics, histories)
            bounds = [
                self._bounds(s, small, h) for s, h in zip(trajectories, histories, strict=True)
            ]
            on_space = np.max([self._bounds(trajectory) for trajectory in trajectories], axis=0)
            return ModelBounds(modes.shape[1], bounds[0], np.max(bounds, axis=0), on_space)

        return bounds_of

    def _bounds(
        self,
        trajectory: Trajectory,
        small: SmallModel | None = None,
        history: History | None = None,
    ) -> Array:
        """See `ModelBounds.bounds`; for one training input."""
        field = trajectory.relative(small, history).max() / trajectory.training_input.share
        if trajectory.outputs is None:
            return np.append(field, np.where(self._training.output_tolerances.wanted, np.inf, 0))
        return np.append(field, self._training.tol * trajectory.outputs.excesses(small, history))


def with_fewer_rows(system: ProjectedSystem, accuracy: float) -> ProjectedSystem:
    """The same residuals in fewer coordinates. What is dropped joins the defects."""
    generators = np.hstack(list(system.residual))
    norms = np.linalg.norm(generators, axis=0)
    if not norms.any():
        return system
    axes, values, _ = np.linalg.svd(
        generators[:, norms > 0] / norms[norms > 0], full_matrices=False
    )
    kept = axes[:, values > accuracy]
    residual = kept.T @ system.residual
    dropped = np.linalg.norm(system.residual - kept @ residual, axis=1)
    return replace(system, residual=residual, defects=system.defects + dropped)


def least_size(
    comm: MPI.Intracomm,
    sample: Sequence[Array],
    at: Callable[[Array], Attempt[Result]],
    start: int,
    most: int,
) -> tuple[int, list[Result]]:
    """The size, from `start` and to within 3%, and each member's result at it.

    The error of a Galerkin model need not fall with its size, so all must pass at one size.
    """
    size = min(max(start, 1), most)
    found: dict[int, tuple[int, Result]] = {}

    def search(first: int, member: int) -> tuple[int, Result]:
        return _search(at(sample[member]), first, most)

    while stale := [i for i in range(len(sample)) if i not in found or found[i][0] < size]:
        batch = sorted(stale, key=lambda i: i in found)[: comm.size]
        found.update(zip(batch, parallel_map(comm, partial(search, size), batch), strict=True))
        size = max(found[i][0] for i in batch)
    return size, [found[i][1] for i in range(len(sample))]


def _search(attempt: Attempt[Result], size: int, most: int) -> tuple[int, Result]:
    failed, step = size - 1, 1 + size // 16
    passed, best = attempt(size)
    while not passed and size < most:
        failed, size, step = size, min(size + step, most), 2 * step
        passed, best = attempt(size)
    while passed and size - failed > 1 + size // 32:
        middle = (size + failed) // 2
        enough, result = attempt(middle)
        failed, size, best = (failed, middle, result) if enough else (middle, size, best)
    return size, best
