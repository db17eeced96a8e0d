"""The two ways to fill the trial space and draw a small basis from it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.progress import Progress
from ..full.lifting import lift
from ..full.sources import Sources
from ..full.system import FullSystem
from ..linalg.orthonormal import padded
from ..linalg.pool import Workshop
from ..linalg.ranks import agreed
from ..linalg.sparse import SparseMatrix
from ..online.bounds.outputs import OutputTolerances
from ..online.parameters import corners, fresh_points
from ..online.system import ProjectedSystem
from . import mobius, strategy
from .compression import Compressor, Outcome, with_fewer_rows
from .estimator import Reviewer
from .greedy import Greedy, solve_accuracy
from .laplace_points import PointChooser
from .rule import MobiusRule
from .shifted_solves import Groups
from .training import Drive
from .trajectories import Judge
from .trial_space import TrialSpace

# Shares of the tolerance. What the model leaves over is for stepping schemes and unseen parameters.
SPACE_SHARE = 0.5
_MODEL_SHARE = 0.8
_SAMPLED_SPACE_SHARE = 0.35
_MAX_CHECKS = 8


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `reduce`."""

    t_end: float
    tol: float
    output_tolerances: OutputTolerances
    rank: int | None
    rule: MobiusRule | None
    product: SparseMatrix | None
    any_input: bool
    groups: int | None
    petsc_options: Mapping[str, Any] | None
    prefix: str


@dataclass(frozen=True, eq=False)
class SmallBasis:
    """The result of a builder.

    Attributes:
        system: The problem on the trial space that the model keeps.
        modes: In its coordinates: the small basis and, unless the rank was fixed, the other modes.
        in_space: The shed part of `u0`, then `modes`, in coordinates of the whole space.
        outcomes: The bounds at each value of the parameters that was tried.
        obstacle: Why the tolerance was missed, if it was.
    """

    system: ProjectedSystem
    singular_values: Array
    modes: Array
    in_space: Array
    outcomes: list[Outcome]
    obstacle: str | None


@dataclass(frozen=True, eq=False)
class Builder:
    """Works on an empty trial space."""

    system: FullSystem
    request: Request
    progress: Progress
    space: TrialSpace
    groups: Groups
    drives: list[Drive]

    def adaptively(self) -> SmallBasis:
        """Enrich by the bound, compress, and check on fresh parameters until that passes."""
        system, request, parameters = self.system, self.request, self.system.parameters
        reviewer = Reviewer(request.t_end, strategy.fastest_rate(system))
        cost = strategy.set_up_cost(system, self.space.basis.solver.ksp.exact)
        if request.output_tolerances.wanted.any():
            cost /= 2  # The outputs ask for digits that the first reviews do not foresee.
        chooser = PointChooser(system, self.groups, reviewer.frequencies, cost)
        greedy = Greedy(system, self.space, self.groups, reviewer, chooser, self.progress)
        batches, share = [[parameters.default]], SPACE_SHARE
        if parameters.names:
            inside = np.clip(parameters.default, parameters.low, parameters.high)
            batches = [
                [parameters.reference],
                corners(parameters),
                [inside, *fresh_points(parameters, 0)],
            ]
            share = _SAMPLED_SPACE_SHARE
        tol = request.tol if request.rank is None else 1e-2

        for check in itertools.count(1):
            judge = Judge(self.drives, tol, request.output_tolerances)
            with self.progress.stage("laplace", "vectors"):
                for batch in batches:
                    greedy.cover(batch, judge, share)
            batches.append(fresh_points(parameters, check) if parameters.names else [])
            with self.progress.stage("pod"):
                basis = self._compress(
                    [v for batch in batches[:-1] for v in batch], batches[-1], judge
                )
            worst = max(outcome.worst for outcome in basis.outcomes)
            if request.rank is None:
                done = worst <= tol or check >= _MAX_CHECKS
            else:  # Go on until the error is that of the rank, not that of the space.
                done = max(o.on_space[0] for o in basis.outcomes) <= 0.3 * worst or tol < 1e-12
                tol = min(tol, worst) / 10
            if done or greedy.obstacle:
                break
        return replace(basis, obstacle=greedy.obstacle)

    def _compress(self, sample: list[Array], fresh: list[Array], judge: Judge) -> SmallBasis:
        request, comm, tol = self.request, self.system.layout.comm, judge.tol
        projected, gram = self.space.project(), self._gram()
        compressor, kept = Compressor(comm, projected, judge), np.eye(self.space.size)
        # Each new parameter diagonalises the trial space, so that is compressed too.
        shrinks = bool(self.system.parameters.names) and request.rank is None
        with_adjoints = shrinks and bool(request.output_tolerances.wanted.any())

        def least_rank(values: Array) -> int:
            """No model is better than the tail of the POD, spread over the trajectories."""
            tails = np.sqrt(np.cumsum(values[::-1] ** 2) / (len(sample) * len(self.drives)))
            return int(np.count_nonzero(tails > tol)) if gram is None else 1

        values, modes = compressor.modes(sample, None if with_adjoints else gram, with_adjoints)
        if shrinks:
            kept = compressor.smallest_space(sample, modes, SPACE_SHARE * tol, least_rank(values))
            is_demanding = with_adjoints or len(projected.component_sketch)
            accuracy = (1e-7 if is_demanding else 1e-3) * tol * judge.least_share
            projected = agreed(comm, lambda: with_fewer_rows(projected.on(kept), accuracy))
            compressor, modes = Compressor(comm, projected, judge), np.eye(kept.shape[1])
        if with_adjoints:  # The small model needs no part of them.
            values, modes = compressor.modes(sample, None if gram is None else kept.T @ gram @ kept)
        start = least_rank(values)
        outcomes = self._outcomes(compressor, sample, modes, _MODEL_SHARE * tol, start)
        outcomes += compressor.outcomes(fresh, modes[:, : outcomes[0].rank])
        modes = modes[:, : request.rank]
        return SmallBasis(
            projected,
            values,
            modes,
            kept @ np.column_stack([projected.shed, modes]),
            outcomes,
            None,
        )

    def by_rule(self, workshop: Workshop, sources: Sources) -> SmallBasis:
        """Take the snapshots of the paper's rule."""
        system, request, space, rule = self.system, self.request, self.space, self.request.rule
        assert rule is not None
        with self.progress.stage("laplace", "points", rule.points // 2):
            if rule.beta == "optimal":
                beta = mobius.optimal_beta(system, workshop, space.basis, rule.alpha, request.t_end)
                rule = replace(rule, beta=beta)
            # As in the paper, the free part of u0 is projected; unless nothing ever moves it.
            initial = sources.fields[:1]
            if sources.traced[0]:
                initial = initial - lift(system, workshop, initial * system.fixed, system.reference)
            signals = np.abs(self.drives[0].signal.coefficients).max(axis=(0, 1))
            signals = np.append(signals, signals[sources.columns.is_boundary])
            if not system.layout.any(signals @ np.abs(sources.loads[0])):
                projected, nothing = space.project(), np.zeros((0, 0))
                bounds = np.zeros(1 + len(projected.is_flux))
                outcomes = [Outcome(0, bounds, bounds, bounds)]
                return SmallBasis(projected, np.zeros(0), nothing, np.zeros((0, 1)), outcomes, None)
            start = initial[0, ~system.fixed]
            basis, columns = mobius.snapshots(
                system,
                sources,
                self.groups,
                space.basis.energy,
                rule,
                start,
                request.t_end,
                self.progress,
            )
        with self.progress.stage("pod"):
            values, rows = mobius.leading_modes(
                basis, columns, request.product, request.rank or 0, system
            )
        with self.progress.stage("bound"):
            accuracy = solve_accuracy(0.1 * request.tol, 1)
            coordinates = space.add(np.vstack([rows, start]), accuracy)
            coordinates = space.in_basis.T @ padded(coordinates, space.basis.size)
            modes = agreed(system.layout.comm, lambda: np.linalg.qr(coordinates[:, :-1])[0])
            projected = replace(space.project(), shed=coordinates[:, -1])
            judge = Judge(self.drives, request.tol, request.output_tolerances)
            compressor = Compressor(system.layout.comm, projected, judge)
            sample = [system.parameters.default]
            outcomes = self._outcomes(compressor, sample, modes, _MODEL_SHARE * request.tol, 1)
        obstacle = (
            "the points of the rule do not resolve the solution (the default sampling adapts)"
        )
        modes = modes[:, : request.rank]
        return SmallBasis(
            projected, values, modes, np.column_stack([projected.shed, modes]), outcomes, obstacle
        )

    def _outcomes(
        self, compressor: Compressor, sample: list[Array], modes: Array, goal: float, start: int
    ) -> list[Outcome]:
        if self.request.rank is None:
            return compressor.smallest_rank(sample, modes, goal, start)
        return compressor.outcomes(sample, modes[:, : self.request.rank])

    def _gram(self) -> Array | None:
        if self.request.product is None:
            return None
        vectors = self.space.vectors(np.eye(self.space.size))
        return self.system.layout.sum(vectors @ self.request.product(vectors).T)
