"""Groups of ranks that each solve their own Laplace points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.checks import Array
from ..full.system import Pencil
from ..linalg.pool import CheckedSolver, SolverPool
from ..linalg.ranks import Layout, shared_errors
from ..linalg.sparse import SparseMatrix, weighted_sum

_MASS_DOMINATES = 300  # Up to this ratio of the diagonals, an incomplete factorisation is enough.


@dataclass(frozen=True)
class LaplacePoint:
    """The matrix `shift * M + A` at some weights of the terms, or its transpose."""

    weights: tuple[float, ...]
    shift: complex
    transposed: bool = False


class ShiftedSolves:
    """Each group holds a copy of the pencil, spread over its own ranks. A context manager.

    Attributes:
        held: The points whose solvers each group keeps, the oldest first. All ranks know all.
        points: Every shift solved so far.
    """

    def __init__(
        self, pool: SolverPool, pencil: Pencil, symmetric: bool, count: int, keep: int
    ) -> None:
        self.count, self.points = count, list[complex]()
        self.held: list[list[LaplacePoint]] = [[] for _ in range(count)]
        self._outer, self._symmetric, self._keep = pool, symmetric, keep
        self._solvers: dict[LaplacePoint, CheckedSolver] = {}
        self._world, self._pool, self._pencil = pencil.layout, pool, pencil
        self._whole, comm = pencil, pencil.layout.comm
        self._colours = np.arange(comm.size) * count // comm.size
        self._mine = int(self._colours[comm.rank])
        if count == 1:
            return
        layout = Layout.even(comm.Split(self._mine, comm.rank), pencil.layout.size)  # type: ignore[arg-type]
        self._ranges = comm.allgather(layout.owned)
        self._pool = SolverPool(layout.comm, pool.direct, pool.dimension, pool.options, pool.prefix)

        def copies(terms: dict[int, SparseMatrix]) -> dict[int, SparseMatrix]:
            blocks = {
                term: comm.alltoall([a.rows[_overlap(self._world.owned, r)] for r in self._ranges])
                for term, a in terms.items()
            }
            return {
                q: SparseMatrix(layout, scipy.sparse.vstack(b, "csr")) for q, b in blocks.items()
            }

        self._pencil = Pencil(layout, copies(pencil.mass), copies(pencil.stiffness))

    def __enter__(self) -> "ShiftedSolves":
        return self

    def __exit__(self, error_type: Any, *_: object) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()
        if self.count > 1:
            comm = self._pool.comm
            PETSc.garbage_cleanup(comm)
            if error_type is None:
                work = np.array([self._pool.factorisations, self._pool.solves])
                factorisations, solves = self._world.sum(work * (comm.rank == 0)).tolist()
                self._outer.factorisations += factorisations
                self._outer.solves += solves
            comm.Free()

    def solve(
        self, jobs: Sequence[tuple[LaplacePoint, Array]], rtol: float, depth: int = 1
    ) -> list[Array]:
        """Solve at each point for a block of rows on the problem's layout.

        Each result has `depth` blocks: the solution, then its derivatives in `s` up to a factor.
        """
        if len(jobs) > self.count > 1 and len(jobs) % self.count == 1:
            # A point that is left over goes to all ranks, or all groups but one would idle.
            solutions = self.solve(jobs[:-1], rtol, depth)
            self.points.append(jobs[-1][0].shift)
            with ShiftedSolves(self._outer, self._whole, self._symmetric, 1, 1) as everyone:
                return solutions + everyone.solve(jobs[-1:], rtol, depth)
        waves = [jobs[first : first + self.count] for first in range(0, len(jobs), self.count)]
        owners = [self._assign([point for point, _ in wave]) for wave in waves]
        if self.count == 1:
            return [self._solve(point, rows, rtol, depth) for point, rows in jobs]
        mine = [
            self._deal(dict(zip(*pair, strict=True))) for pair in zip(owners, waves, strict=True)
        ]
        with shared_errors(self._world.comm):  # No group waits for another between the waves.
            solved = [self._solve(*job, rtol, depth) if job else None for job in mine]
        return [x for pair in zip(solved, owners, strict=True) for x in self._collect(*pair)]

    def _deal(
        self, job_of: dict[int, tuple[LaplacePoint, Array]]
    ) -> tuple[LaplacePoint, Array] | None:
        """Send each group its job, and return this group's, on its own layout."""
        world = self._world
        parts = world.comm.alltoall(
            [
                job_of[colour][1][:, _overlap(world.owned, target)] if colour in job_of else None
                for colour, target in zip(self._colours.tolist(), self._ranges, strict=True)
            ]
        )
        return (job_of[self._mine][0], np.hstack(parts)) if self._mine in job_of else None

    def _collect(self, solution: Array | None, owners: list[int]) -> list[Array]:
        """The solution of each of the `owners`, on the problem's layout."""
        world, owned = self._world, self._pencil.layout.owned
        parts = world.comm.alltoall(
            [
                None if solution is None else solution[:, _overlap(owned, slice(*ends))]
                for ends in pairwise(world.starts)
            ]
        )
        return [np.hstack([parts[r] for r in np.flatnonzero(self._colours == g)]) for g in owners]

    def _solve(self, point: LaplacePoint, rows: Array, rtol: float, depth: int) -> Array:
        solver = self._solver(point)
        blocks = [solver.solve(rows, rtol)]
        for _ in range(1, depth):
            images = {term: matrix(blocks[-1]) for term, matrix in self._pencil.mass.items()}
            blocks.append(
                solver.solve(weighted_sum(images, abs(point.shift) * np.array(point.weights)), rtol)
            )
        return np.vstack(blocks)

    def _assign(self, points: Sequence[LaplacePoint]) -> list[int]:
        """A group for each point: the one that holds it, where possible."""
        holders = {point: group for group, held in enumerate(self.held) for point in held}
        owners: dict[int, int] = {}
        for job, point in enumerate(points):
            if point in holders and holders[point] not in owners.values():
                owners[job] = holders[point]
        idle = sorted(
            set(range(self.count)) - set(owners.values()), key=lambda g: len(self.held[g])
        )
        for job, point in enumerate(points):
            if job not in owners:
                owners[job] = idle.pop(0)
            held = self.held[owners[job]]
            held[:] = [*(other for other in held if other != point), point][-self._keep :]
            if point not in holders:
                self.points.append(point.shift)
        return [owners[job] for job in range(len(points))]

    def _solver(self, point: LaplacePoint) -> CheckedSolver:
        for stale in [other for other in self._solvers if other not in self.held[self._mine]]:
            self._solvers.pop(stale).close()
        if point not in self._solvers:
            pencil, weights = self._pencil, np.array(point.weights)
            matrix = pencil.shifted(weights, point.shift if point.shift.imag else point.shift.real)
            matrix = matrix.transposed if point.transposed else matrix
            mass = weighted_sum({q: m.diagonal for q, m in pencil.mass.items()}, weights)
            stiff = np.abs(matrix.diagonal) > _MASS_DOMINATES * abs(point.shift) * mass
            self._solvers[point] = self._pool.solver(
                matrix,
                self._symmetric,
                mass_dominates=int(pencil.layout.sum(stiff.sum())) < 0.1 * pencil.layout.size,
            )
        return self._solvers[point]


def _overlap(held: slice, wanted: slice) -> slice:
    """The rows of `wanted` that lie in `held`, counted from the start of `held`."""
    start, stop = np.clip([wanted.start, wanted.stop], held.start, held.stop) - held.start
    return slice(int(start), int(stop))
