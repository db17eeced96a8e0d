"""From the trial space to the small basis: the POD of its trajectories, and the rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

from mpi4py import MPI

import numpy as np

from ...common.checks import Array
from ...common.dense import combine, compress
from ...linalg.ranks import on_first_rank, parallel_map
from ...linalg.spectral import pod
from ...online.bounds.energy import LargeTerms
from ...online.bounds.outputs import ratios
from ...online.dynamics import Dynamics
from ...online.integrators.history import History
from ...online.small_model import SmallModel
from ...online.system import ProjectedSystem
from ...online.varying.schedule import Setting
from ..settings import MODEL_SHARE, SPACE_SHARE, WAVE_MODEL_SHARE, Settings
from ..space.trial_space import TrialSpace
from ..training.runs import Trajectory
from ..training.training_set import TrainingSet
from .rank_search import Attempt, least_size

# How exactly the covariance of a trajectory is taken.
_SNAPSHOT_SLACK = 0.03  # Of the tolerance: too little to change the modes that are kept.
_STRICT_SNAPSHOT_SLACK = 0.3  # Of the bound on `W`, for outputs and components.

# Of the tolerance: the coordinates of the residual that a model with parameters may drop.
_ROW_ACCURACY = 1e-3
_STRICT_ROW_ACCURACY = 1e-7  # Outputs and components take their defects with large gains.

_NEAR_SPACE = 0.1  # A space this near to the goal, or over it, gets a model within as much of it.
_CACHED_SPACES = 8  # The searches of all values of the parameters try the same few sizes.


@dataclass(frozen=True, eq=False)
class ModelBounds:
    """Bounds at one value of the parameters.

    Attributes:
        rank: The rank that they are for.
        for_own_signals: That of the field under the problem's own signals, then that of each
            output in the same measure, in which `tol` stands for its tolerance.
        for_all_inputs: The largest of those over the training inputs, each divided by its share.
        on_space: The same for the trial space itself.
    """

    rank: int
    for_own_signals: Array
    for_all_inputs: Array
    on_space: Array

    @property
    def worst(self) -> float:
        """The largest of `for_all_inputs`."""
        return float(self.for_all_inputs.max())


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The basis of the small model, inside a trial space.

    Attributes:
        system: The problem on the trial space that the model keeps.
        modes: In its coordinates: the small basis and, unless the rank was fixed, the other modes.
        in_space: The projected part of `u0`, then `modes`, in coordinates of the whole space.
        bounds: Those at each value of the parameters that was tried.
        obstacle: Why the tolerance was missed, if it was.
    """

    system: ProjectedSystem
    singular_values: Array
    modes: Array
    in_space: Array
    bounds: list[ModelBounds]
    obstacle: str | None = None


def compress_space(
    space: TrialSpace,
    training: TrainingSet,
    settings: Settings,
    sample: list[Setting],
    fresh_sample: list[Setting],
) -> ReducedBasis:
    """The POD of the trajectories at `sample`, with the bounds there and at `fresh_sample`."""
    comm, tol, projected = space.system.layout.comm, training.tol, space.project()
    gram = None if settings.product is None else space.gram(settings.product)
    compressor, kept = Compressor(comm, projected, training), np.eye(space.size)
    # Each new parameter diagonalises the trial space, so that is compressed too.
    shrinks = len(sample) > 1 and settings.rank is None
    shrinks &= projected.waves is None  # A wave's must go on holding the initial velocity.
    shrinks &= not projected.is_mixed  # A rotation would spread the defects to its fastest modes.
    if (most := LargeTerms.of(projected).most).any():
        # A large film coefficient needs finer traces than a cut in the reference energy keeps.
        shrinks = False
        gram = _largest_energy(projected, most) if gram is None else gram
    with_adjoints = shrinks and bool(settings.output_tolerances.wanted.any())

    def tails(values: Array, room: float = tol) -> Array | None:
        """By rank, the tail of the POD over `room`, spread over the trajectories."""
        squares = np.cumsum(values[::-1] ** 2)[::-1] / (len(sample) * len(training.inputs))
        return np.append(np.sqrt(squares) / room, 0) if gram is None else None

    values, modes = compressor.modes(sample, None if with_adjoints else gram, with_adjoints)
    if shrinks:
        kept = compressor.smallest_space(sample, modes, SPACE_SHARE * tol, tails(values))
        is_strict = with_adjoints or len(projected.component_sketch)
        accuracy = (_STRICT_ROW_ACCURACY if is_strict else _ROW_ACCURACY) * tol
        accuracy *= training.least_share
        projected = on_first_rank(comm, lambda: _with_fewer_rows(projected.on(kept), accuracy))
        compressor, modes = Compressor(comm, projected, training), np.eye(kept.shape[1])
    if with_adjoints:  # The small model needs no part of them.
        values, modes = compressor.modes(sample, None if gram is None else kept.T @ gram @ kept)
    room = tol if projected.parameters.names else compressor.room(sample[0])
    # A run under a schedule takes all modes, so a search for fewer would serve nothing.
    rank = settings.rank or (modes.shape[1] if projected.parameters.signals else None)
    bounds = compressor.model_bounds(sample, modes, rank, tails(values, room))
    modes = modes[:, : settings.rank]
    bounds += compressor.sample_bounds(fresh_sample, modes, bounds[0].rank)
    in_space = kept @ np.column_stack([projected.projected_initial, modes])
    return ReducedBasis(projected, values, modes, in_space, bounds)


class Compressor:
    """Works on the small matrices alone, with the parameter values spread over the ranks."""

    def __init__(self, comm: MPI.Intracomm, system: ProjectedSystem, training: TrainingSet) -> None:
        self._comm, self._system, self._training = comm, system, training
        is_one_wave = system.waves is not None and not system.parameters.names
        self._goal = (WAVE_MODEL_SHARE if is_one_wave else MODEL_SHARE) * training.tol

    def _dynamics(self, setting: Setting) -> Dynamics:
        return self._training.dynamics(self._system, setting)

    def modes(
        self, sample: Sequence[Setting], product: Array | None, with_adjoints: bool = False
    ) -> tuple[Array, Array]:
        """The POD of the trajectories on the space, each relative to its own size."""
        has_outputs = self._training.output_tolerances.wanted.any()

        def snapshots_at(setting: Setting) -> Array:
            dynamics, parts = self._dynamics(setting), []
            trajectories = self._training.trajectories(dynamics, with_outputs=with_adjoints)
            for trajectory in trajectories:
                size, share = trajectory.certificate.size, trajectory.training_input.share
                slack = _SNAPSHOT_SLACK * dynamics.tol * size
                if has_outputs or len(trajectory.components.sizes):
                    slack = min(slack, _STRICT_SNAPSHOT_SLACK * trajectory.certificate.error)
                if trajectory.outputs is not None:
                    share = trajectory.balanced_error() / self._training.tol
                root = dynamics.snapshots(trajectory.history, slack)
                parts.append(root / (share * size) if size > 0 else 0 * root)
            return compress(np.hstack(parts + self._adjoint_snapshots(trajectories)))

        snapshots = parallel_map(self._comm, snapshots_at, sample)
        return on_first_rank(self._comm, lambda: pod(np.hstack(snapshots), product))

    def _adjoint_snapshots(self, trajectories: list[Trajectory]) -> list[Array]:
        """Weighted so that an error of `tol` in them takes the whole tolerance of their output."""
        if trajectories[0].outputs is None:
            return []
        adjoint = trajectories[0].outputs.certifier.adjoint
        demands = np.max(
            [each.adjoint_demands() * each.balanced_error() for each in trajectories], axis=0
        )
        return [
            adjoint.snapshots(row) * (self._training.tol * demands[row] / adjoint.plain[row])
            for row in np.flatnonzero(demands > 1).tolist()
        ]

    def room(self, setting: Setting) -> float:
        """What the bound on the space leaves of the model's share of the tolerance."""
        trajectories = self._training.trajectories(self._dynamics(setting), with_outputs=False)
        errors = [each.certificate.relative() / each.training_input.share for each in trajectories]
        goal = self._goal
        return max(goal - min(errors), _NEAR_SPACE * max(goal, min(*errors, 1)))

    def sample_bounds(
        self, sample: Sequence[Setting], modes: Array, rank: int
    ) -> list[ModelBounds]:
        """The bounds on `rank` modes or, where those miss the tolerance, on all, as in a solve."""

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
        if self._system.waves is not None:  # The bound of a peak costs far more than a guess.
            first = least_size(self._comm, sample, partial(at, is_rough=True), most, tails)[0]
        return least_size(self._comm, sample, at, most, None if first else tails, first)[1]

    def smallest_space(
        self, sample: Sequence[Setting], modes: Array, goal: float, tails: Array | None
    ) -> Array:
        """The fewest leading `modes` that, as the trial space, still meet `goal`."""

        @lru_cache(_CACHED_SPACES)
        def on(size: int) -> "Compressor":
            return Compressor(self._comm, self._system.on(modes[:, :size]), self._training)

        def at(setting: Setting) -> Attempt[None]:
            def attempt(size: int) -> tuple[float, None]:
                trajectories = self._training.trajectories(on(size)._dynamics(setting))
                return float(np.max([self._bounds(each) for each in trajectories]) / goal), None

            return attempt

        return modes[:, : least_size(self._comm, sample, at, modes.shape[1], tails)[0]]

    def _at(self, setting: Setting, is_rough: bool = False) -> Callable[[Array], ModelBounds]:
        """From modes to their bounds. What concerns `W` alone is found once."""
        dynamics, trajectories = self._dynamics(setting), list[Trajectory]()

        def bounds_of(modes: Array) -> ModelBounds:
            small = self._system.equation.small_model(dynamics, modes)
            if dynamics.swings:  # Such a model certifies itself.
                own = on_space = [self._bounds(t) for t in self._training.trajectories(dynamics)]
                if small.dynamics is not dynamics:
                    own = [self._bounds(t) for t in self._training.trajectories(small.dynamics)]
                return ModelBounds(modes.shape[1], own[0], np.max(own, 0), np.max(on_space, 0))
            histories = [small.history(each.signal) for each in self._training.inputs]
            for history in histories:
                history.is_rough = is_rough
            shared = None if self._system.waves else histories  # A wave's own have their bounds.
            trajectories[:] = trajectories or self._training.trajectories(dynamics, shared)
            bounds = [
                self._bounds(each, small, h)
                for each, h in zip(trajectories, histories, strict=True)
            ]
            on_space = [self._bounds(trajectory) for trajectory in trajectories]
            return ModelBounds(modes.shape[1], bounds[0], np.max(bounds, 0), np.max(on_space, 0))

        return bounds_of

    def _bounds(
        self,
        trajectory: Trajectory,
        small: SmallModel | None = None,
        history: History | None = None,
    ) -> Array:
        """See `ModelBounds.for_all_inputs`; for one training input."""
        field = trajectory.relative(small, history).max() / trajectory.training_input.share
        if trajectory.outputs is None:
            return np.append(field, np.where(self._training.output_tolerances.wanted, np.inf, 0))
        return np.append(field, self._training.tol * trajectory.outputs.excesses(small, history))


def _largest_energy(system: ProjectedSystem, multiples: Array) -> Array:
    """On `W`: the reference energy plus `multiples` of its terms."""
    return np.eye(system.dimension) + combine(multiples, system.energy_terms)


def _with_fewer_rows(system: ProjectedSystem, accuracy: float) -> ProjectedSystem:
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
