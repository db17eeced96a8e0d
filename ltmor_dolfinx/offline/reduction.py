"""The offline stage, from the assembled problem to the model."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import listing
from ..common.progress import Progress
from ..full.liftings.sources import Sources
from ..full.outputs import output_rows
from ..full.system.solvers import prefers_direct, solver_pool
from ..online.contents import LOOSEST_TOL, Contents, Report, describe_excesses
from ..online.fields import FieldBasis
from ..online.inputs import ROUGH_DATA, why_inexact
from ..online.varying.schedule import beyond_ranges, own_setting
from .advice.advisor import ROUNDING, WAVE_ROUNDING
from .compress.compression import ReducedBasis, compress_space
from .decay import decay_rate
from .enrich.effort import TOO_MANY_MODES, TOO_SLOW
from .enrich.mobius import basis_by_rule
from .enrich.shifted_solves import ShiftedSolves
from .formulation import Formulation
from .greedy import Greedy, solve_accuracy
from .settings import SPACE_SHARE, Settings
from .space.trial_space import TrialSpace
from .training.training_set import TrainingSet

_MANY_COLUMNS = 10  # From so many, the residual has enough directions to fill blocks of solves.
_ESTIMATED = (
    "The bounds of this model are estimates, and not proved, because {}. Its solutions have "
    "certified = False; to check one, compare it with solve_full."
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


def build_model(problem: Formulation, progress: Progress) -> Reduction:
    """The steps of the method, numbered as in the manual."""
    system, columns, settings = problem.system, problem.columns, problem.settings
    real_points = system.operators.symmetric and settings.rule is None
    direct = prefers_direct(system, len(columns.vectors), real_points)
    with solver_pool(system, direct, settings.petsc_options, settings.prefix) as pool:
        pool.in_blocks = len(columns.vectors) > _MANY_COLUMNS
        pool.one_by_one = system.is_wave and not pool.in_blocks
        # 1. Inputs: liftings, right-hand sides, and the signals to train on.
        with progress.stage("inputs"):
            sources = Sources(system, pool, columns)
            outputs = output_rows(system, pool, sources, settings.t_end)
            training = TrainingSet.of(system.pencil.equation, columns, settings)

        # 2. The first point, `s = 1 / T`, whose solver gives the dual norms.
        with progress.stage("bound"):
            accuracy = solve_accuracy(SPACE_SHARE * settings.tol * training.least_share, 1)
            space = TrialSpace(system, pool, sources, outputs, settings, accuracy)
            system = space.system
        if space.basis.is_direct:  # If multigrid has failed on E, do not try it again.
            pool.direct = prefers_direct(system, len(columns.vectors))

        with ShiftedSolves.of(system, pool, settings, direct) as solves:
            solves.takes_steps = space.waves is not None and space.waves.rayleigh is None
            if settings.rule is not None:  # The paper's points, in place of steps 3 and 4.
                basis = basis_by_rule(space, solves, training, settings, progress)
            else:
                greedy = Greedy(space, solves, training, settings, progress)
                while not greedy.is_done:
                    # 3 and 4. Adaptive points, for the residual and for the outputs' adjoints.
                    with progress.stage("laplace", "vectors"):
                        greedy.enrich()
                    # 5. POD, and the least rank. Fresh parameters check it.
                    with progress.stage("pod"):
                        basis = compress_space(
                            space, greedy.training, settings, greedy.sample, greedy.fresh_sample
                        )
                    greedy.check(basis)
                is_wave_rounding = system.is_wave and greedy.obstacle == ROUNDING
                basis = replace(
                    basis, obstacle=WAVE_ROUNDING if is_wave_rounding else greedy.obstacle
                )

        with progress.stage("bound"):
            rate = decay_rate(space)
            basis = replace(basis, system=replace(basis.system, decay_rate=rate))
        with progress.stage("pod"):
            fields = space.fields(basis.in_space)
        contents = _contents(problem, basis, _report(space, solves, basis, settings, progress))
    shortfall = _shortfall(contents, basis, settings, training.least_share)
    if unused := pool.unused_options(system.layout.comm):
        warnings.warn(_UNUSED.format(listing(unused), contents.report.solver), stacklevel=5)
    doubt = system.growth.doubt and _ESTIMATED.format(system.growth.doubt)
    own = own_setting(system.parameters, system.reference_values, settings.t_end)
    doubts = doubt, shortfall, beyond_ranges(system.parameters, own)
    return Reduction(contents, fields, [*columns.doubts, *filter(None, doubts)])


def _report(
    space: TrialSpace,
    solves: ShiftedSolves,
    basis: ReducedBasis,
    settings: Settings,
    progress: Progress,
) -> Report:
    first_point = [complex(1 / settings.t_end + space.system.growth.shift)] * (
        settings.rule is None
    )
    return Report(
        laplace_points=tuple(dict.fromkeys(first_point + solves.points)),
        factorisations=space.pool.factorisations,
        solves=space.pool.solves,
        seconds=space.system.layout.comm.bcast(progress.seconds),
        solver=space.basis.solver.current.name,
        groups=solves.count,
        trial_dimension=basis.system.dimension,
        error_bound=max(float(bounds.for_own_signals[0]) for bounds in basis.bounds),
        parameter_samples=len(basis.bounds) if space.system.parameters.names else 0,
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
    )


def _shortfall(
    contents: Contents, basis: ReducedBasis, settings: Settings, share: float
) -> str | None:
    """What the model misses, by how much and why. The margin of the training inputs may go."""
    bound, tol, obstacle = contents.report.error_bound, contents.tol, basis.obstacle
    if obstacle == ROUGH_DATA:
        obstacle = why_inexact([*contents.channels, *contents.system.parameters.signals])
    if settings.rank is not None:
        obstacle = obstacle if settings.rule is None and bound > settings.tol else None
        if bound <= tol and obstacle is None:
            return None
        cause = obstacle or "the rank is too low"
        return f"The model of rank {contents.rank} has a bound of {bound:.2e}, because {cause}."
    own = np.max([bounds.for_own_signals for bounds in basis.bounds], axis=0)
    trained = np.max([bounds.for_all_inputs for bounds in basis.bounds], axis=0)
    reached = np.maximum(own, share * trained)
    cause = obstacle or "the Laplace points of the rule do not reach it"
    if cause in (TOO_SLOW, TOO_MANY_MODES) and reached[0] > tol:
        return f"reduce gave up on tol = {tol:.2e} at a bound of {reached[0]:.2e}, because {cause}."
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
