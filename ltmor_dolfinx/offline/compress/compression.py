"""From the trial space to the small basis: the POD of its trajectories, and the rank."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...estimate.large_terms import LargeTerms
from ...integrate.protocols import Trajectory
from ...linalg.ranks import on_first_rank
from ...rom.contents import Nesting
from ...rom.parameters.setting import Setting
from ...rom.residual import Functionals, join_parts
from ...rom.system import ReducedSystem
from ..settings import SPACE_SHARE, Settings
from ..space.reductor import Reductor
from ..tactics import tactics_for
from ..training.training_set import TrainingSet
from .compressor import Compressor, ModelBounds

# Of the tolerance: the coordinates of the residual that a model with parameters may drop.
_ROW_ACCURACY = 1e-3
_STRICT_ROW_ACCURACY = 1e-7  # Outputs and components take their solver errors with large gains.


@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """The basis of the small model, inside a trial space.

    Attributes:
        system: The problem on the trial space that the model keeps.
        modes: In its coordinates: the small basis and, unless the rank was fixed, the other modes.
        in_space: The projected part of `u0`, then `modes`, in coordinates of the whole space.
        bounds: The bounds at each value of the parameters that was tried.
        obstacle: Why the tolerance was missed, if it was.
        nesting: How the errors are estimated; None if they come from the residual.
        long_runs: This rank's runs through a whole long record, for the first `solve` to reuse.
        subspace: The trial space of `system` in coordinates of the whole; None if it is the whole.
    """

    system: ReducedSystem
    singular_values: Array
    modes: Array
    in_space: Array
    bounds: list[ModelBounds]
    obstacle: str | None = None
    nesting: Nesting | None = None
    long_runs: tuple[Trajectory, ...] = ()
    subspace: Array | None = None


def compress_space(
    reductor: Reductor,
    training: TrainingSet,
    settings: Settings,
    sample: list[Setting],
    fresh_sample: list[Setting],
    may_search: bool,
) -> ReducedBasis:
    """The POD of the trajectories at `sample`, with the bounds there and at `fresh_sample`.

    Unless it `may_search` for the least rank, the model keeps all modes.
    """
    space, projected = reductor.space, reductor.reduced
    comm, tol = reductor.system.layout.comm, training.tol
    gram = None if settings.product is None else space.gram(settings.product)
    compressor, kept = Compressor(comm, projected, training), np.eye(space.size)
    # Each new parameter diagonalises the trial space, so that is compressed too.
    shrinks = len(sample) > 1 and settings.rank is None and may_search
    shrinks &= tactics_for(projected).may_cut_space
    shrinks &= (
        not projected.is_mixed
    )  # A rotation would spread the solver errors to its fastest modes.
    if (most := LargeTerms.of(projected).most).any():
        # A large film coefficient needs finer traces than a cut in the reference energy keeps.
        shrinks = False
        gram = _largest_energy(projected, most) if gram is None else gram
    with_adjoints = shrinks and bool(settings.output_tolerances.wanted.any())

    def tails(values: Array, room: float = tol) -> Array | None:
        """The tail of the POD over `room` for each rank, spread over the trajectories."""
        squares = np.cumsum(values[::-1] ** 2)[::-1] / (len(sample) * len(training.inputs))
        return np.append(np.sqrt(squares) / room, 0) if gram is None else None

    values, modes = compressor.modes(sample, None if with_adjoints else gram, with_adjoints)
    if shrinks:
        kept = compressor.smallest_space(sample, modes, SPACE_SHARE * tol, tails(values))
        is_strict = with_adjoints or projected.components.count
        accuracy = (_STRICT_ROW_ACCURACY if is_strict else _ROW_ACCURACY) * tol
        accuracy *= training.least_share
        projected = on_first_rank(
            comm, lambda: _with_fewer_rows(projected.restricted(kept), accuracy)
        )
        compressor, modes = Compressor(comm, projected, training), np.eye(kept.shape[1])
    if with_adjoints:  # The small model needs no part of them.
        values, modes = compressor.modes(sample, None if gram is None else kept.T @ gram @ kept)
    room = tol
    if not projected.parameters.names:
        room = on_first_rank(comm, lambda: compressor.room(sample[0]))
    # A run under a schedule takes all modes, so a search for fewer would serve nothing.
    takes_all = projected.parameters.signals or not may_search
    rank = settings.rank or (modes.shape[1] if takes_all else None)
    bounds = compressor.model_bounds(sample, modes, rank, tails(values, room))
    modes = modes[:, : settings.rank]
    bounds += compressor.sample_bounds(fresh_sample, modes, bounds[0].rank)
    in_space = kept @ np.column_stack([projected.projected_initial, modes])
    return ReducedBasis(
        projected, values, modes, in_space, bounds, subspace=kept if shrinks else None
    )


def _largest_energy(system: ReducedSystem, multiples: Array) -> Array:
    """On `W`: the reference energy plus `multiples` of its terms."""
    return np.eye(system.dimension) + combine(multiples, system.energy_terms)


def _with_fewer_rows(system: ReducedSystem, accuracy: float) -> ReducedSystem:
    """The system with its residual in fewer coordinates. The rest joins the solver errors."""
    columns = np.hstack(list(join_parts(system.residual).coordinates))
    norms = np.linalg.norm(columns, axis=0)
    if not norms.any():
        return system
    axes, values, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    kept = axes[:, values > accuracy]

    def shortened(part: Functionals) -> Functionals:
        coordinates = kept.T @ part.coordinates
        dropped = np.linalg.norm(part.coordinates - kept @ coordinates, axis=1)
        return Functionals(coordinates, part.solver_errors + dropped)

    return replace(
        system, residual={name: shortened(part) for name, part in system.residual.items()}
    )
