"""Solving the pencil at Laplace points, each in one group of ranks."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...full.system.full_system import FullSystem
from ...full.system.pencil import Pencil
from ...full.system.solvers import prefers_direct
from ...linalg.groups import split_ranks
from ...linalg.pool import CheckedSolver, SolverPool
from ...linalg.ranks import shared_errors
from ...linalg.sparse import weighted_sum
from ..settings import Settings
from ..space.reductor import Reductor

MASS_DOMINATES = 300
"""Up to this ratio of the diagonals of a pencil and of its mass, CG needs no more than Jacobi."""

_FEW_STIFF_ROWS = 0.1  # The share of the rows that may exceed that ratio.
_GROUP_UNKNOWNS = {True: 500_000, False: 1_000_000}  # What a rank has memory for, direct or not.
_PARAMETER_GROUPS = 4  # More values at a time would add vectors that one of them makes needless.
_FEW_SOLVERS, _MANY_SOLVERS = 2, 8  # How many points a group keeps ready, as memory allows.
_LARGE = 100_000  # Unknowns, from which it keeps only a few.


@dataclass(frozen=True)
class LaplacePoint:
    """The pencil at `shift` and at some weights of the terms, or its transpose."""

    weights: tuple[float, ...]
    shift: complex
    transposed: bool = False


Job = tuple[LaplacePoint, Array]
"""A point, and a block of right-hand sides."""


class ShiftedSolves:
    """Solves at Laplace points, in groups of ranks that each hold a copy of the pencil.

    It is a context manager.

    Args:
        pool: The solvers.
        pencil: The operators on the free unknowns.
        symmetric: Whether they are symmetric.
        groups: The number of groups of ranks.
        keep: For how many points each group keeps its solver.
        has_own_damping: Whether there is a damping that is not Rayleigh's. The derivatives in `s`
            then need a recurrence of second order.

    Attributes:
        count: The number of groups.
        capacity: For how many points all groups together keep their solvers.
        held: The points whose solvers each group keeps, the oldest first. All ranks know all.
        points: Every shift solved so far.
    """

    def __init__(
        self,
        pool: SolverPool,
        pencil: Pencil,
        symmetric: bool,
        *,
        groups: int,
        keep: int,
        has_own_damping: bool,
    ) -> None:
        self.count, self.points, self._has_own_damping = groups, list[complex](), has_own_damping
        self.held: list[list[LaplacePoint]] = [[] for _ in range(groups)]
        self._symmetric, self._keep = symmetric, keep
        self._solvers: dict[LaplacePoint, CheckedSolver] = {}
        self._lent: dict[LaplacePoint, CheckedSolver] = {}
        self.capacity = groups * keep
        self._whole_pool, self._whole_pencil = self._pool, self._pencil = pool, pencil
        self._stack, self._number = ExitStack(), 0
        if groups > 1:
            self._group = group = self._stack.enter_context(split_ranks(pencil.layout, groups))
            self._pencil, self._number = pencil.mapped(group.copy, group.layout), group.number
            self._pool = replace(pool, nodes=pool.nodes and pool.nodes.selected(group.copy_rows))

    def __enter__(self) -> "ShiftedSolves":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()
        if self.count > 1 and error_type is None:
            work = np.array([self._pool.factorisations, self._pool.solves])
            work = self._whole_pencil.layout.sum(work * (self._group.layout.comm.rank == 0))
            self._whole_pool.factorisations += int(work[0])
            self._whole_pool.solves += int(work[1])
        self._stack.close()

    def for_other(self, pencil: Pencil, symmetric: bool) -> "ShiftedSolves":
        """Free the solvers, and return solves with another pencil that add to the same `points`."""
        while self._solvers:
            self._solvers.popitem()[1].close()
        other = ShiftedSolves(
            self._whole_pool, pencil, symmetric, groups=1, keep=self._keep, has_own_damping=False
        )
        other.points = self.points
        return other

    def lend(self, point: LaplacePoint, solver: CheckedSolver) -> None:
        """Offer a solver on all ranks for a point. Its owner closes it."""
        if self.count == 1:
            self._lent[point] = solver

    def solve(self, jobs: Sequence[Job], rtol: float, depth: int = 1) -> list[Array]:
        """Solve at each point for a block of rows on the problem's layout.

        Each result has `depth` blocks: the solution, then more that span its derivatives in `s`.
        """
        if len(jobs) > self.count > 1 and len(jobs) % self.count == 1:
            # A point that is left over goes to all ranks, or all groups but one would idle.
            solutions = self.solve(jobs[:-1], rtol, depth)
            self.points.append(jobs[-1][0].shift)
            arguments = self._whole_pool, self._whole_pencil, self._symmetric
            with ShiftedSolves(
                *arguments, groups=1, keep=1, has_own_damping=self._has_own_damping
            ) as everyone:
                return solutions + everyone.solve(jobs[-1:], rtol, depth)
        waves = [jobs[first : first + self.count] for first in range(0, len(jobs), self.count)]
        owners = [owner for wave in waves for owner in self._assign([point for point, _ in wave])]
        if self.count == 1:
            return [self._solve(point, rows, rtol, depth) for point, rows in jobs]
        group, solved = self._group, []
        sent = [group.send(rows, owner) for (_, rows), owner in zip(jobs, owners, strict=True)]
        with shared_errors(self._whole_pencil.layout.comm):  # No group waits between the waves.
            for (point, _), rows, owner in zip(jobs, sent, owners, strict=True):
                kind = complex if point.shift.imag else rows.dtype
                if owner == group.number:
                    solved.append(self._solve(point, rows, rtol, depth).astype(kind, copy=False))
                else:
                    solved.append(np.empty((depth * len(rows), 0), kind))
        return [group.receive(*pair) for pair in zip(solved, owners, strict=True)]

    def _solve(self, point: LaplacePoint, rows: Array, rtol: float, depth: int) -> Array:
        solver = self._lent.get(point) or self._solver(point)
        blocks = [solver.solve(rows, rtol)]
        for _ in range(1, depth):
            weights = abs(point.shift) * np.array(point.weights)  # So that the blocks are alike.
            loads = self._pencil.derivative_times(weights, point.shift, blocks[-1])
            if self._has_own_damping and not point.shift.imag:
                # Newmark's steps of length `2 / s` span the same, and stay independent.
                before = blocks[-2] if len(blocks) > 1 else 0 * rows
                loads += self._pencil.times({"damping": 1}, weights, before)
                blocks.append(2 * (solver.solve(loads, rtol) - blocks[-1]) - before)
                continue
            following = solver.solve(loads, rtol)
            if not self._symmetric and not point.shift.imag:
                # Cayley's transform is nearly unitary for a flow, so its powers stay independent.
                following = 2 * following - blocks[-1]
            blocks.append(following)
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
        for stale in [other for other in self._solvers if other not in self.held[self._number]]:
            self._solvers.pop(stale).close()
        if point not in self._solvers:
            pencil, weights = self._pencil, np.array(point.weights)
            matrix = pencil.shifted(weights, point.shift if point.shift.imag else point.shift.real)
            matrix = matrix.transposed if point.transposed else matrix
            mass = weighted_sum({q: m.diagonal for q, m in pencil.mass.items()}, weights)
            inertia = abs(point.shift) ** pencil.equation.order * mass
            stiff = np.abs(matrix.diagonal) > MASS_DOMINATES * inertia
            few_are_stiff = pencil.layout.sum(stiff.sum()) < _FEW_STIFF_ROWS * pencil.layout.size
            self._solvers[point] = self._pool.solver(
                matrix, self._symmetric, mass_dominates=bool(few_are_stiff)
            )
        return self._solvers[point]


@contextmanager
def shifted_solves(reductor: Reductor, settings: Settings) -> Iterator[ShiftedSolves]:
    """Open as many groups and solvers as suit the problem. Their work counts in its pool."""
    system, pool, direct = reductor.system, reductor.pool, reductor.pool.direct
    keep = _MANY_SOLVERS if system.free.layout.size < _LARGE else _FEW_SOLVERS
    if reductor.space.basis.is_direct:  # If multigrid has failed on E, do not try it again.
        direct = prefers_direct(system, len(reductor.sources.columns.vectors))
    with replace(pool, direct=direct) as own:
        with ShiftedSolves(
            own,
            system.free,
            system.operators.has_symmetric_pencil,
            groups=_group_count(system, settings, pool.direct),
            keep=keep if settings.rule is None else 1,
            has_own_damping=reductor.has_own_damping,
        ) as solves:
            yield solves
        pool.factorisations += own.factorisations
        pool.solves += own.solves


def _group_count(system: FullSystem, settings: Settings, direct: bool) -> int:
    """The number of groups: at most one for each rank, and for each point of a rule."""
    ranks = system.layout.comm.size
    if settings.groups is not None:
        return min(settings.groups, ranks)
    if settings.rule is None and not system.parameters.names:
        return 1  # Each adaptive point builds on the last, so one at a time needs the fewest.
    ranks_per_group = -(-system.free.layout.size // _GROUP_UNKNOWNS[direct])
    most = _PARAMETER_GROUPS if settings.rule is None else settings.rule.points // 2
    return max(1, min(ranks // max(ranks_per_group, 1), most))
