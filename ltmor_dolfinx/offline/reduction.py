"""The offline stage, from the assembled problem to the model."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..common.checks import listing
from ..common.progress import Progress
from ..full.liftings.sources import Sources
from ..full.outputs import output_rows
from ..full.system.anchors import anchors
from ..full.system.solvers import prefers_direct, solver_pool
from ..integrate.protocols import Trajectory
from ..linalg.pool import SolverPool
from ..rom.contents import LOOSEST_TOL, Contents, Report
from ..rom.fields import FieldBasis
from ..rom.parameters.setting import beyond_ranges, own_setting
from ..rom.system import ReducedSystem
from .band import band_excess
from .compress.compression import ReducedBasis
from .decay import with_decay_rate
from .enrich.shifted_solves import ShiftedSolves, shifted_solves
from .formulation import Formulation
from .hot_nodes import with_hot_nodes
from .settings import Settings
from .shortfall import shortfall
from .space.reductor import Reductor
from .strategy import Strategy
from .tactics import tactics_for
from .training.training_set import TrainingSet

_MANY_COLUMNS = 10  # From so many, the residual has enough directions to fill blocks of solves.
_BAND_ROUNDS = 4  # Each asks more of the step responses, until the frequency responses follow.
_BAND_MISSED = (
    "Below 1 / (2 pi t_min), the {} of a frequency response is still {:.3g} times its tolerance. "
    "Ask for a larger t_min or tol, or for a t_end over which the body settles."
)
_ESTIMATED = (
    "The bounds of this model are estimates, and not proved, because {}. Its solutions have "
    "certified = False; to check one, compare it with solve_full. To ask for estimates from the "
    "start, give certify=False."
)
_UNUSED = (
    "PETSc did not use the option {} of petsc_options. Check its spelling, and that it belongs to "
    "the solver, which was {}."
)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model's parts, and warnings: about its inputs, and about a tolerance that it misses."""

    contents: Contents
    basis: FieldBasis
    warnings: list[str]
    long_runs: Sequence[Trajectory]


def build_model(problem: Formulation, progress: Progress) -> Reduction:
    """Take a problem through the five steps of the method, numbered as in the manual."""
    system, columns, settings = problem.system, problem.columns, problem.settings
    with _solver_pool(problem) as pool:
        # 1. Inputs: liftings, right-hand sides, and the signals to train on.
        with progress.stage("inputs"):
            sources = Sources(system, pool, columns)
            broken_start = sources.start_warning(settings.t_end)
            outputs = output_rows(system, pool, sources)
            training = TrainingSet.of(system, sources, settings)

        # 2. The first point, `s = 1 / T`.
        with progress.stage("bound"):
            reductor = Reductor(system, pool, sources, outputs, settings)

        # 3 to 5. Further points, for the field and for the outputs; and the POD.
        with shifted_solves(reductor, settings) as solves:
            for _ in range(_BAND_ROUNDS):
                basis = Strategy(reductor, solves, training, settings, progress).basis()
                with progress.stage("bound"):
                    basis = replace(basis, system=_with_constants(basis, reductor))
                    contents = _contents(
                        problem, basis, _report(reductor, solves, basis, settings, progress)
                    )
                    excess = band_excess(contents, reductor, settings)
                if excess <= 1 or basis.obstacle:
                    break
                training = training.with_stricter_steps(excess)
                reductor.drop_proof()
        with progress.stage("pod"):
            basis = with_hot_nodes(basis, reductor, training, settings)
            fields = reductor.fields(basis.in_space)
        contents = _contents(problem, basis, _report(reductor, solves, basis, settings, progress))
    if unused := pool.unused_options(system.layout.comm):
        warnings.warn(_UNUSED.format(listing(unused), contents.report.solver), stacklevel=5)
    found = [*filter(None, [broken_start]), *_warnings(problem, contents, basis, training)]
    found += [_BAND_MISSED.format(contents.error_word, excess)] * (excess > 1)
    return Reduction(contents, fields, found, basis.long_runs)


def _with_constants(basis: ReducedBasis, reductor: Reductor) -> ReducedSystem:
    """The reduced system with what its full problem shows of the times beyond `t_end`."""
    system = basis.system if basis.nesting else with_decay_rate(basis.system, reductor)
    return replace(system, stability=replace(system.stability, anchors=anchors(reductor.system)))


def _solver_pool(problem: Formulation) -> SolverPool:
    system, settings, count = problem.system, problem.settings, len(problem.columns.vectors)
    real_points = system.operators.has_symmetric_pencil and settings.rule is None
    in_blocks = count > _MANY_COLUMNS
    return solver_pool(
        system,
        prefers_direct(system, count, real_points),
        settings.petsc_options,
        settings.prefix,
        in_blocks=in_blocks,
        one_by_one=tactics_for(system).oscillates and not in_blocks,
    )


def _warnings(
    problem: Formulation, contents: Contents, basis: ReducedBasis, training: TrainingSet
) -> list[str]:
    system, settings = problem.system, problem.settings
    missed = shortfall(contents, basis, settings, training.least_share)
    estimated = settings.certify and contents.why_estimated
    found = [
        *problem.columns.caveats,
        # One warning says both that there is no proof and that a tolerance is missed.
        " ".join(filter(None, [missed, _ESTIMATED.format(estimated) if estimated else None])),
        beyond_ranges(own_setting(system.parameters, system.reference_values, settings.t_end)),
    ]
    return list(filter(None, found))


def _report(
    reductor: Reductor,
    solves: ShiftedSolves,
    basis: ReducedBasis,
    settings: Settings,
    progress: Progress,
) -> Report:
    first_point = [complex(basis.system.first_point)] if settings.rule is None else []
    return Report(
        laplace_points=tuple(dict.fromkeys(first_point + solves.points)),
        factorisations=reductor.pool.factorisations,
        solves=reductor.pool.solves,
        seconds=reductor.system.layout.comm.bcast(progress.seconds),
        solver=reductor.space.basis.solver.current.name,
        groups=solves.count,
        trial_dimension=basis.system.dimension,
        error_bound=max(float(bounds.for_own_signals[0]) for bounds in basis.bounds),
        parameter_samples=len(basis.bounds) if reductor.system.parameters.names else 0,
    )


def _contents(problem: Formulation, basis: ReducedBasis, report: Report) -> Contents:
    system, settings, tol = problem.system, problem.settings, problem.settings.tol
    if settings.rank is not None:  # Solves then warn at twice the bound that this rank reached.
        tol = min(max(tol, 2 * report.error_bound), LOOSEST_TOL)
    return Contents(
        system=basis.system,
        modes=basis.modes,
        rank=basis.bounds[0].rank,
        singular_values=basis.singular_values,
        channels=tuple(problem.columns.channels),
        outputs={name: output.shape for name, output in system.outputs.items()},
        tol=tol,
        output_tolerances=settings.output_tolerances,
        unknowns=system.free.layout.size,
        report=report,
        any_input=settings.any_input,
        has_field_tol=settings.has_field_tol,
        nesting=basis.nesting,
        t_min=settings.t_min,
    )
