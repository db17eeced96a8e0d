"""The POD of the trajectories on a trial space, and the bounds of the models that it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from mpi4py import MPI

import numpy as np

from ...common.checks import Array
from ...common.dense import compress, ratios
from ...estimate.choice import training_theorem
from ...estimate.theorem import Theorem
from ...integrate.small_model import SmallModel
from ...linalg.ranks import on_first_rank, parallel_map
from ...linalg.spectral import pod
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..settings import MODEL_SHARE
from ..tactics import tactics_for
from ..training.runs import Solved, TrainingRun
from ..training.training_set import TrainingSet, solve_all
from .rank_search import Attempt, least_size

# How exactly the covariance of a trajectory is taken.
_SNAPSHOT_SLACK = 0.03  # Of the tolerance: too little to change the modes that are kept.
_STRICT_SNAPSHOT_SLACK = 0.3  # Of the bound on `W`, for outputs and components.
_NEAR_SPACE = 0.1  # A space this near to the goal, or over it, gets a model within as much of it.
_CACHED_SPACES = 8  # The searches of all values of the parameters try the same few sizes.


@dataclass(frozen=True, eq=False)
class ModelBounds:
    """Bounds at one value of the parameters.

    Attributes:
        rank: The rank that they are for.
        for_own_signals: Under the problem's own signals, the bound of the field and then of each
            output in the same measure, in which `tol` stands for its tolerance.
        for_all_inputs: The largest of those over the training inputs, each divided by its share.
        on_space: The bounds `for_all_inputs` of the trial space itself.
    """

    rank: int
    for_own_signals: Array
    for_all_inputs: Array
    on_space: Array

    @property
    def worst(self) -> float:
        """The largest of `for_all_inputs`."""
        return float(self.for_all_inputs.max())


class Compressor:
    """Works on the small matrices alone, with the parameter values spread over the ranks."""

    def __init__(self, comm: MPI.Intracomm, system: ReducedSystem, training: TrainingSet) -> None:
        self._comm, self._system, self._training = comm, system, training
        share = MODEL_SHARE if system.parameters.names else tactics_for(system).model_share
        self._goal = share * training.tol

    def _theorem(self, setting: Setting) -> Theorem:
        return self._training.theorem(self._system, setting)

    def modes(
        self, sample: Sequence[Setting], product: Array | None, with_adjoints: bool = False
    ) -> tuple[Array, Array]:
        """The POD of the trajectories on the space, each relative to its own size."""
        has_outputs = self._training.output_tolerances.wanted.any()

        def snapshots_at(setting: Setting) -> Array:
            theorem, parts = self._theorem(setting), []
            runs = self._training.runs(theorem, with_outputs=with_adjoints)
            for run in runs:
                size, share = run.certificate.size, run.training_input.share
                slack = _SNAPSHOT_SLACK * theorem.tol * size
                if has_outputs or len(run.components.sizes):
                    slack = min(slack, _STRICT_SNAPSHOT_SLACK * run.certificate.error)
                if run.outputs is not None:
                    share = run.balanced_error() / self._training.tol
                root = run.proof.snapshots(slack)
                parts.append(root / (share * size) if size > 0 else 0 * root)
            return compress(np.hstack(parts + self._adjoint_snapshots(runs)))

        snapshots = parallel_map(self._comm, snapshots_at, sample)
        return on_first_rank(self._comm, lambda: pod(np.hstack(snapshots), product))

    def _adjoint_snapshots(self, runs: list[TrainingRun]) -> list[Array]:
        """The adjoints' snapshots, scaled so that an error of `tol` fills an output's tolerance."""
        if runs[0].outputs is None:
            return []
        adjoint = runs[0].outputs.adjoint
        assert adjoint is not None
        demands = np.max([each.adjoint_demands() * each.balanced_error() for each in runs], axis=0)
        return [
            adjoint.snapshots(row) * (self._training.tol * demands[row] / adjoint.plain[row])
            for row in np.flatnonzero(demands > 1).tolist()
        ]

    def room(self, setting: Setting) -> float:
        """Return what the bound on the space leaves of the model's share of the tolerance."""
        runs = self._training.runs(self._theorem(setting), with_outputs=False)
        errors = [each.certificate.relative() / each.training_input.share for each in runs]
        goal = self._goal
        return max(goal - min(errors), _NEAR_SPACE * max(goal, min(*errors, 1)))

    def sample_bounds(
        self, sample: Sequence[Setting], modes: Array, rank: int
    ) -> list[ModelBounds]:
        """Return the bounds on `rank` modes or, where those miss the tolerance, on all."""

        def at(setting: Setting) -> ModelBounds:
            bounds_of = self._at(setting)
            bounds = bounds_of(modes[:, :rank])
            is_final = bounds.worst <= self._training.tol or rank >= modes.shape[1]
            return bounds if is_final else bounds_of(modes)

        return parallel_map(self._comm, at, sample)

    def model_bounds(
        self, sample: Sequence[Setting], modes: Array, rank: int | None, tails: Array | None = None
    ) -> list[ModelBounds]:
        """The bounds at a fixed `rank`, or else at the least that meets the model's share."""
        if rank is None:
            return self._smallest_rank(sample, modes, self._goal, tails)
        return self.sample_bounds(sample, modes[:, :rank], rank)

    def _smallest_rank(
        self, sample: Sequence[Setting], modes: Array, goal: float, tails: Array | None
    ) -> list[ModelBounds]:
        """The bounds at the least rank that meets `goal`, or nears the space's."""

        def at(setting: Setting, is_rough: bool = False) -> Attempt[ModelBounds]:
            bounds_of = self._at(setting, is_rough)

            def attempt(rank: int) -> tuple[float, ModelBounds]:
                bounds = bounds_of(modes[:, :rank])
                has_room = bounds.on_space < (1 - _NEAR_SPACE) * goal
                enough = np.where(has_room, goal, (1 + _NEAR_SPACE) * bounds.on_space)
                if enough.max() == np.inf:  # No bound tells the ranks apart: take the largest.
                    return np.inf, bounds
                gaps = (bounds.for_all_inputs - bounds.on_space).clip(0)
                return float(ratios(gaps, enough - bounds.on_space).max()), bounds

            return attempt

        first, most = 0, modes.shape[1]
        if tactics_for(self._system).guesses_rank_first:
            first = least_size(self._comm, sample, partial(at, is_rough=True), most, tails)[0]
        return least_size(self._comm, sample, at, most, None if first else tails, first)[1]

    def smallest_space(
        self, sample: Sequence[Setting], modes: Array, goal: float, tails: Array | None
    ) -> Array:
        """The fewest leading `modes` that, as the trial space, still meet `goal`."""

        @lru_cache(_CACHED_SPACES)
        def on(size: int) -> "Compressor":
            return Compressor(self._comm, self._system.restricted(modes[:, :size]), self._training)

        def at(setting: Setting) -> Attempt[None]:
            def attempt(size: int) -> tuple[float, None]:
                runs = self._training.runs(on(size)._theorem(setting))
                return float(np.max([self._bounds(each) for each in runs]) / goal), None

            return attempt

        return modes[:, : least_size(self._comm, sample, at, modes.shape[1], tails)[0]]

    def _at(self, setting: Setting, is_rough: bool = False) -> Callable[[Array], ModelBounds]:
        """A function from modes to their bounds. What concerns `W` alone is found once."""
        training, theorem, runs = self._training, self._theorem(setting), list[TrainingRun]()

        def bounds_of(modes: Array) -> ModelBounds:
            model = SmallModel(*theorem.residual.states.nested(modes))
            if model.is_whole:
                own = on_space = [self._bounds(run) for run in training.runs(theorem)]
                if model.space is not theorem.residual.states:
                    own = [
                        self._bounds(run)
                        for run in training.runs(training_theorem(model.space, theorem.tol))
                    ]
            else:
                solved = solve_all(training.inputs, theorem, model.own, is_rough)
                # These trajectories hold the solution on `W` too, unless its proof is at hand.
                runs[:] = runs or training.runs(
                    theorem, None if theorem.is_always_sharp else solved
                )
                own = [
                    self._bounds(run, (model, each)) for run, each in zip(runs, solved, strict=True)
                ]
                on_space = [self._bounds(run) for run in runs]
            return ModelBounds(modes.shape[1], own[0], np.max(own, 0), np.max(on_space, 0))

        return bounds_of

    def _bounds(self, run: TrainingRun, small: tuple[SmallModel, Solved] | None = None) -> Array:
        """The bounds that `ModelBounds.for_all_inputs` holds, under one training input."""
        field = run.relative(small).max() / run.training_input.share
        if run.outputs is None:
            return np.append(field, np.where(self._training.output_tolerances.wanted, np.inf, 0))
        return np.append(field, self._training.tol * run.outputs.bound_ratios(small))
