"""From the trial space to the small basis: the POD of its trajectories, and the rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from mpi4py import MPI

import numpy as np

from .._checks import Array
from ..online.bound import certify, distance
from ..online.dynamics import Dynamics, SmallModel
from ..online.history import compress
from ..online.system import ProjectedSystem
from .cases import Drive
from .parallel import agreed, spread
from .pod import pod
from .search import least_size


@dataclass(frozen=True)
class Outcome:
    """Bounds at one value of the parameters.

    Attributes:
        rank: The rank that they are for.
        own: The bound for the problem's own signals.
        worst: The largest over the drives, each divided by its share of the tolerance.
        space: The same for the trial space itself.
    """

    rank: int
    own: float
    worst: float
    space: float


class Compressor:
    """Works on the small matrices alone, with the parameter values spread over the ranks."""

    def __init__(
        self, comm: MPI.Intracomm, system: ProjectedSystem, drives: Sequence[Drive], tol: float
    ) -> None:
        self._comm, self._system, self._drives, self._tol = comm, system, drives, tol

    def _dynamics(self, values: Array) -> Dynamics:
        share = min(drive.share for drive in self._drives)
        return Dynamics(self._system, values, self._tol * share)

    def modes(self, sample: Sequence[Array], product: Array | None) -> tuple[Array, Array]:
        """The POD of the trajectories on the space, each relative to its own size."""

        def trajectories(values: Array) -> Array:
            dynamics, parts = self._dynamics(values), []
            for drive in self._drives:
                history = dynamics.history(drive.signal)
                size = certify(dynamics, history).size
                root = history.root(dynamics.fields[dynamics.free], 0.03 * dynamics.tol * size)
                parts.append(root / (drive.share * size) if size > 0 else 0 * root)
            return compress(np.hstack(parts))

        snapshots = spread(self._comm, trajectories, sample)
        return agreed(self._comm, lambda: pod(np.hstack(snapshots), product))

    def outcomes(self, sample: Sequence[Array], modes: Array) -> list[Outcome]:
        """The bounds of the model on all of `modes`."""
        return spread(self._comm, lambda v: self._outcome(self._dynamics(v), modes), sample)

    def smallest_rank(
        self, sample: Sequence[Array], modes: Array, goal: float, start: int
    ) -> list[Outcome]:
        """The bounds at the least rank from `start` that meets `goal`, or nears the space's."""

        def at(values: Array) -> Callable[[int], tuple[bool, Outcome]]:
            dynamics = self._dynamics(values)

            def attempt(rank: int) -> tuple[bool, Outcome]:
                outcome = self._outcome(dynamics, modes[:, :rank])
                enough = goal if outcome.space < 0.9 * goal else 1.1 * outcome.space
                return outcome.worst <= enough, outcome

            return attempt

        return least_size(self._comm, sample, at, start, modes.shape[1])[1]

    def smallest_space(
        self, sample: Sequence[Array], modes: Array, goal: float, start: int
    ) -> Array:
        """The fewest leading `modes` that, as the trial space, still meet `goal`."""

        @lru_cache(8)
        def on(size: int) -> "Compressor":
            return Compressor(self._comm, self._system.on(modes[:, :size]), self._drives, self._tol)

        def at(values: Array) -> Callable[[int], tuple[bool, None]]:
            def attempt(size: int) -> tuple[bool, None]:
                dynamics = on(size)._dynamics(values)
                bounds = (
                    certify(dynamics, dynamics.history(d.signal)).relative() / d.share
                    for d in self._drives
                )
                return all(bound <= goal for bound in bounds), None

            return attempt

        return modes[:, : least_size(self._comm, sample, at, start, modes.shape[1])[0]]

    def _outcome(self, dynamics: Dynamics, modes: Array) -> Outcome:
        small, bounds = SmallModel(dynamics, modes), []
        for drive in self._drives:
            history = small.history(drive.signal)
            certificate = certify(dynamics, history)
            gap = distance(small, history, 1e-2 * dynamics.tol * certificate.size)
            bounds.append(
                [certificate.relative(gap) / drive.share, certificate.relative() / drive.share]
            )
        worst, space = np.max(bounds, axis=0)
        return Outcome(modes.shape[1], bounds[0][0], float(worst), float(space))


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
