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
from ..linalg.pool import SolverPool
from ..linalg.ranks import on_first_rank
from ..linalg.sparse import SparseMatrix
from ..online.bounds.outputs import OutputTolerances
from ..online.parameters import corners, fresh_points
from ..online.system import ProjectedSystem
from . import mobius, strategy
from .compression import Compressor, ModelBounds, with_fewer_rows
from .estimator import ErrorEstimator
from .greedy import Greedy, solve_accuracy
from .laplace_points import PointChooser
from .rule import MobiusRule
from .shifted_solves import ShiftedSolves
from .training import TrainingInput
from .trajectories import TrainingSet
from .trial_space import TrialSpace

# Shares of the tolerance. What the model leaves over is for stepping schemes and unseen parameters.
SPACE_SHARE = 0.5
_MODEL_SHARE = 0.8
_SAMPLED_SPACE_SHARE = 0.35
_MAX_CHECKS = 8


@dataclass(frozen=True, eq=False)
class Settings:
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
    """The result of a reductor.

    Attributes:
        system: The problem on the trial space that the model keeps.
        modes: In its coordinates: the small basis and, unless the rank was fixed, the other modes.
        in_space: The projected part of `u0`, then `modes`, in coordinates of the whole space.
        sample_bounds: The bounds at each value of the parameters that was tried.
        obstacle: Why the tolerance was missed, if it was.
    """

    system: ProjectedSystem
    singular_values: Array
    modes: Array
    in_space: Array
    sample_bounds: list[ModelBounds]
    obstacle: str | None


@dataclass(frozen=True, eq=False)
class Reductor:
    """Works on an empty trial space."""

    system: FullSystem
    settings: Settings
    progress: Progress
    space: TrialSpace
    groups: ShiftedSolves
    training_inputs: list[TrainingInput]

    def adaptively(self) -> SmallBasis:
        """Enrich by the bound, compress, and check on fresh parameters until that passes."""
        system, settings, parameters = self.system, self.settings, self.system.parameters
        estimator = ErrorEstimator(settings.t_end, strategy.fastest_rate(system))
        cost = strategy.set_up_cost(system, self.space.basis.is_direct)
        if settings.output_tolerances.wanted.any():
            cost /= 2  # The outputs ask for digits that the first estimates do not foresee.
        chooser = PointChooser(system, self.groups, estimator.frequencies, cost)
        greedy = Greedy(system, self.space, self.groups, estimator, chooser, self.progress)
        batches, share = [[parameters.default]], SPACE_SHARE
        if parameters.names:
            inside = np.clip(parameters.default, parameters.low, parameters.high)
            batches = [
                [parameters.reference],
                corners(parameters),
                [inside, *fresh_points(parameters, 0)],
            ]
            share = _SAMPLED_SPACE_SHARE
        tol = settings.tol if settings.rank is None else 1e-2

        for check in itertools.count(1):
            training = TrainingSet(self.training_inputs, tol, settings.output_tolerances)
            with self.progress.stage("laplace", "vectors"):
                for batch in batches:
                    greedy.cover(batch, training, share)
            batches.append(fresh_points(parameters, check) if parameters.names else [])
            with self.progress.stage("pod"):
                basis = self._compress(
                    [v for batch in batches[:-1] for v in batch], batches[-1], training
                )
            worst = max(bounds.worst for bounds in basis.sample_bounds)
            if settings.rank is None:
                done = worst <= tol or check >= _MAX_CHECKS
            else:  # Go on until the error is that of the rank, not that of the space.
                done = max(o.on_space[0] for o in basis.sample_bounds) <= 0.3 * worst or tol < 1e-12
                tol = min(tol, worst) / 10
            if done or greedy.obstacle:
                break
        return replace(basis, obstacle=greedy.obstacle)

    def _compress(
        self, sample: list[Array], fresh: list[Array], training: TrainingSet
    ) -> SmallBasis:
        settings, comm, tol = self.settings, self.system.layout.comm, training.tol
        projected, gram = self.space.project(), self._gram()
        compressor, kept = Compressor(comm, projected, training), np.eye(self.space.size)
        # Each new parameter diagonalises the trial space, so that is compressed too.
        shrinks = bool(self.system.parameters.names) and settings.rank is None
        with_adjoints = shrinks and bool(settings.output_tolerances.wanted.any())

        def least_rank(values: Array) -> int:
            """No model is better than the tail of the POD, spread over the trajectories."""
            tails = np.sqrt(
                np.cumsum(values[::-1] ** 2) / (len(sample) * len(self.training_inputs))
            )
            return int(np.count_nonzero(tails > tol)) if gram is None else 1

        values, modes = compressor.modes(sample, None if with_adjoints else gram, with_adjoints)
        if shrinks:
            kept = compressor.smallest_space(sample, modes, SPACE_SHARE * tol, least_rank(values))
            is_demanding = with_adjoints or len(projected.component_sketch)
            accuracy = (1e-7 if is_demanding else 1e-3) * tol * training.least_share
            projected = on_first_rank(comm, lambda: with_fewer_rows(projected.on(kept), accuracy))
            compressor, modes = Compressor(comm, projected, training), np.eye(kept.shape[1])
        if with_adjoints:  # The small model needs no part of them.
            values, modes = compressor.modes(sample, None if gram is None else kept.T @ gram @ kept)
        start = least_rank(values)
        sample_bounds = self._sample_bounds(compressor, sample, modes, _MODEL_SHARE * tol, start)
        sample_bounds += compressor.sample_bounds(fresh, modes[:, : sample_bounds[0].rank])
        modes = modes[:, : settings.rank]
        return SmallBasis(
            projected,
            values,
            modes,
            kept @ np.column_stack([projected.projected_initial, modes]),
            sample_bounds,
            None,
        )

    def by_rule(self, pool: SolverPool, sources: Sources) -> SmallBasis:
        """Take the snapshots of the paper's rule."""
        system, settings, space, rule = self.system, self.settings, self.space, self.settings.rule
        assert rule is not None
        with self.progress.stage("laplace", "points", rule.points // 2):
            if rule.beta == "optimal":
                beta = mobius.optimal_beta(system, pool, space.basis, rule.alpha, settings.t_end)
                rule = replace(rule, beta=beta)
            # As in the paper, the free part of u0 is projected; unless nothing ever moves it.
            initial = sources.fields[:1]
            if sources.has_boundary_values[0]:
                initial = initial - lift(system, pool, initial * system.fixed, system.reference)
            signals = np.abs(self.training_inputs[0].signal.coefficients).max(axis=(0, 1))
            signals = np.append(signals, signals[sources.columns.is_boundary])
            if not system.layout.any(signals @ np.abs(sources.loads[0])):
                projected, nothing = space.project(), np.zeros((0, 0))
                bounds = np.zeros(1 + len(projected.is_flux))
                sample_bounds = [ModelBounds(0, bounds, bounds, bounds)]
                return SmallBasis(
                    projected, np.zeros(0), nothing, np.zeros((0, 1)), sample_bounds, None
                )
            start = initial[0, ~system.fixed]
            basis, columns = mobius.snapshots(
                system,
                sources,
                self.groups,
                space.basis.energy,
                rule,
                start,
                settings.t_end,
                self.progress,
            )
        with self.progress.stage("pod"):
            values, rows = mobius.leading_modes(
                basis, columns, settings.product, settings.rank or 0, system
            )
        with self.progress.stage("bound"):
            accuracy = solve_accuracy(0.1 * settings.tol, 1)
            coordinates = space.add(np.vstack([rows, start]), accuracy)
            coordinates = space.in_basis.T @ padded(coordinates, space.basis.size)
            modes = on_first_rank(system.layout.comm, lambda: np.linalg.qr(coordinates[:, :-1])[0])
            projected = replace(space.project(), projected_initial=coordinates[:, -1])
            training = TrainingSet(self.training_inputs, settings.tol, settings.output_tolerances)
            compressor = Compressor(system.layout.comm, projected, training)
            sample = [system.parameters.default]
            sample_bounds = self._sample_bounds(
                compressor, sample, modes, _MODEL_SHARE * settings.tol, 1
            )
        obstacle = (
            "the points of the rule do not resolve the solution (the default sampling adapts)"
        )
        modes = modes[:, : settings.rank]
        return SmallBasis(
            projected,
            values,
            modes,
            np.column_stack([projected.projected_initial, modes]),
            sample_bounds,
            obstacle,
        )

    def _sample_bounds(
        self, compressor: Compressor, sample: list[Array], modes: Array, goal: float, start: int
    ) -> list[ModelBounds]:
        if self.settings.rank is None:
            return compressor.smallest_rank(sample, modes, goal, start)
        return compressor.sample_bounds(sample, modes[:, : self.settings.rank])

    def _gram(self) -> Array | None:
        if self.settings.product is None:
            return None
        vectors = self.space.vectors(np.eye(self.space.size))
        return self.system.layout.sum(vectors @ self.settings.product(vectors).T)
