"""The offline stage, from the assembled system to the model."""

from dataclasses import replace

import numpy as np

from ..common.checks import Array
from ..common.progress import Progress
from ..full.columns import Columns, gather_columns, with_pieces
from ..full.outputs import output_rows
from ..full.replay import survey
from ..full.scaling import balanced, typical_data
from ..full.sources import Sources
from ..full.system import FullSystem
from ..linalg.definiteness import IndefiniteError
from ..online.contents import LOOSEST_TOL, Contents, Report, describe_excesses
from ..online.fields import FieldBasis
from . import strategy
from .greedy import IllConditionedError, solve_accuracy
from .reductor import SPACE_SHARE, Reductor, Settings, SmallBasis
from .shifted_solves import ShiftedSolves
from .training import make_training_inputs
from .trial_space import TrialSpace

Reduction = tuple[Contents, FieldBasis, list[str]]


def build_model(system: FullSystem, settings: Settings, progress: Progress) -> Reduction:
    """The model, and warnings: about its inputs, and by how much and why it misses a tolerance."""
    with progress.stage("inputs"):
        system = with_pieces(system, settings.t_end, settings.tol)
        data = _typical_data(system, settings.t_end)
        scaled = balanced(system, data, settings.t_end)
    try:
        return _build_precisely(scaled, settings, progress)
    except IndefiniteError:
        if not system.is_coupled:
            raise
        progress.log("The balanced energy is not positive; starting again with the given weights.")
    scaled = balanced(system, data, settings.t_end, keep_weights=True)
    return _build_precisely(scaled, settings, progress)


def _typical_data(system: FullSystem, t_end: float) -> Array:
    if system.component_count == 1:
        return np.zeros(0)
    values = [source.signal.approximation(t_end, 0).outline(t_end) for source in system.inputs]
    samples = [survey(source, system.reference, t_end, system.layout) for source in system.inputs]
    return typical_data(system, values, samples)


def _build_precisely(system: FullSystem, settings: Settings, progress: Progress) -> Reduction:
    # An output can be a thousand times as sensitive to the data as the field is.
    margin = 1e-8 if settings.output_tolerances.wanted.any() else 1e-6
    tol = settings.output_tolerances.values[~settings.output_tolerances.absolute].min(
        initial=settings.tol
    )
    with progress.stage("inputs", "samples"):
        columns = gather_columns(system, settings.t_end, max(margin * tol, 1e-13), progress)
        system.check_parameters(settings.t_end)  # Not before: its calls could trip a latch.
    if settings.product is not None and system.component_count > 1:
        units = np.asarray(system.units)[~system.fixed]
        settings = replace(settings, product=settings.product.scaled(units))
    try:
        return _build(system, columns, settings, progress)
    except IllConditionedError:
        progress.log("The problem is ill-conditioned; starting again in extended precision.")
    return _build(system.extended(), columns, settings, progress)


def _build(
    system: FullSystem, columns: Columns, settings: Settings, progress: Progress
) -> Reduction:
    comm, t_end, tol = system.layout.comm, settings.t_end, settings.tol
    real_points = system.symmetric and settings.rule is None
    direct = system.prefers_direct(len(columns.vectors), real_points)
    count = strategy.group_count(system, settings.rule, settings.groups, direct)
    with system.solver_pool(direct, settings.petsc_options, settings.prefix) as pool:
        with progress.stage("inputs"):
            sources = Sources(system, pool, columns)
            outputs = output_rows(system, pool, sources, t_end)
            wanted = bool(settings.output_tolerances.wanted.any())
            training_inputs = make_training_inputs(
                columns.channels, columns.is_boundary, t_end, tol, settings.any_input, wanted
            )
        with progress.stage("bound"):
            accuracy = solve_accuracy(SPACE_SHARE * tol * training_inputs[-1].share, 1)
            space = TrialSpace(system, pool, sources, outputs, t_end, accuracy)
        if space.basis.is_direct:  # If multigrid has failed on E, do not try it again.
            pool.direct = system.prefers_direct(len(columns.vectors))
        keep = strategy.solvers_to_keep(system) if settings.rule is None else 1
        with ShiftedSolves(pool, system.free, system.symmetric, groups=count, keep=keep) as groups:
            reductor = Reductor(system, settings, progress, space, groups, training_inputs)
            basis = reductor.by_rule(pool, sources) if settings.rule else reductor.adaptively()
        solver = space.basis.solver.current.name

    with progress.stage("pod"):
        vectors = system.embedded(space.vectors(basis.in_space))
        fields = system.space.from_owned(np.vstack([sources.fields, vectors]) * system.units)
    bound = max(float(bounds.own_bounds[0]) for bounds in basis.sample_bounds)
    report = Report(
        laplace_points=tuple(
            dict.fromkeys([complex(1 / t_end)] * (not settings.rule) + groups.points)
        ),
        factorisations=pool.factorisations,
        solves=pool.solves,
        seconds=comm.bcast(progress.seconds),
        solver=solver,
        groups=count,
        trial_dimension=basis.system.dimension,
        error_bound=bound,
        parameter_samples=len(basis.sample_bounds) if system.parameters.names else 0,
    )
    contents = Contents(
        basis.system,
        basis.modes,
        basis.sample_bounds[0].rank,
        basis.singular_values,
        tuple(columns.channels),
        {name: output.shape for name, output in system.outputs.items()},
        tol if settings.rank is None else min(max(tol, 2 * bound), LOOSEST_TOL),
        settings.output_tolerances,
        system.free.layout.size,
        report,
    )
    shortfall = _shortfall(contents, basis, settings, training_inputs[-1].share)
    return (
        contents,
        FieldBasis(system.space, fields),
        columns.doubts + ([shortfall] if shortfall else []),
    )


def _shortfall(
    contents: Contents, basis: SmallBasis, settings: Settings, share: float
) -> str | None:
    """What the model misses, by how much and why. The margin of the trial signals may go."""
    bound, tol = contents.report.error_bound, contents.tol
    if settings.rank is not None:
        obstacle = basis.obstacle if settings.rule is None and bound > settings.tol else None
        if bound <= tol and obstacle is None:
            return None
        cause = obstacle or "the rank is too low"
        return f"The model of rank {contents.rank} has a bound of {bound:.2e}, because {cause}."
    own = np.max([bounds.own_bounds for bounds in basis.sample_bounds], axis=0)
    reached = np.maximum(own, share * np.max([o.bounds for o in basis.sample_bounds], axis=0))
    cause = basis.obstacle or "the bound fell short at fresh values of the parameters"
    if reached[0] > tol:
        return (
            f"The model did not reach tol = {tol:.2e}. Its bound is {reached[0]:.2e}, because "
            f"{cause}. Mend that, or ask for a larger tol."
        )
    if missed := describe_excesses(contents.outputs, reached[1:] / tol):
        return (
            f"The bound of {missed}, because {cause}. Mend that, or give output_tol= what the "
            "outputs need."
        )
    return None
