"""From the trial space to the small basis: the POD of its trajectories, and the rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from .._checks import Array
from ..online.bound import certify, distance
from ..online.dynamics import Dynamics, SmallModel
from ..online.history import compress
from ..online.system import ProjectedSystem
from .cases import Drive
from .parallel import agreed, spread
from .pod import pod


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
    """Works on the small matrices alone, with the values of the parameters spread over the ranks."""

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
        """The bounds at the least rank from `start` that meets `goal`, or nears that of the space."""
        rank = min(max(start, 1), modes.shape[1])
        outcomes: dict[int, Outcome] = {}
        # The error of a Galerkin model need not fall with its rank, so all must pass at one rank.
        while stale := [i for i in range(len(sample)) if i not in outcomes or outcomes[i].rank < rank]:
            batch = sorted(stale, key=lambda i: i in outcomes)[: self._comm.size]
            found = spread(
                self._comm, lambda i, first=rank: self._search(sample[i], modes, goal, first), batch  # type: ignore[misc]
            )
            outcomes.update(zip(batch, found, strict=True))
            rank = max(outcome.rank for outcome in found)
        return [outcomes[i] for i in range(len(sample))]

    def _search(self, values: Array, modes: Array, goal: float, rank: int) -> Outcome:
        dynamics = self._dynamics(values)

        def attempt(rank: int) -> tuple[Outcome, bool]:
            outcome = self._outcome(dynamics, modes[:, :rank])
            enough = goal if outcome.space < 0.9 * goal else 1.1 * outcome.space
            return outcome, outcome.worst <= enough or rank == modes.shape[1]

        (best, passed), step = attempt(rank), 1 + rank // 16
        failed = rank - 1
        while not passed:
            failed, rank, step = rank, min(rank + step, modes.shape[1]), 2 * step
            best, passed = attempt(rank)
        while best.rank - failed > 1 + best.rank // 32:
            outcome, passed = attempt((best.rank + failed) // 2)
            best, failed = (outcome, failed) if passed else (best, outcome.rank)
        return best

    def _outcome(self, dynamics: Dynamics, modes: Array) -> Outcome:
        small, bounds = SmallModel(dynamics, modes), []
        for drive in self._drives:
            history = small.history(drive.signal)
            certificate = certify(dynamics, history)
            gap = distance(small, history, certificate)
            bounds.append([certificate.relative(gap) / drive.share, certificate.relative() / drive.share])
        worst, space = np.max(bounds, axis=0)
        return Outcome(modes.shape[1], bounds[0][0], float(worst), float(space))
