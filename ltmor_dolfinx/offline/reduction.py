"""The offline stage, from the assembled system to the model."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import Array
from .._rule import MobiusRule
from ..online.contents import Contents
from ..online.fields import FieldBasis
from ..online.model import ReducedModel
from ..online.report import Report
from . import cases, mobius, strategy
from .adaptive import Greedy, solve_accuracy
from .columns import gather_columns
from .compression import Compressor, Outcome
from .full_system import FullSystem
from .groups import Groups
from .lifting import lift
from .orthonormal import padded
from .parallel import agreed
from .points import PointChooser
from .progress import Progress
from .review import Reviewer
from .solvers import Workshop
from .sources import Sources, output_rows
from .space import TrialSpace
from .sparse import SparseMatrix

_SPACE_SHARE = 0.3  # Of the tolerance; the rest is for truncation.
_MODEL_SHARE = 0.8  # Leaves room for the bound under a stepping scheme.
_SAMPLED_SHARE = 0.6  # Leaves room for parameters between the samples.
_MAX_CHECKS = 8


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `reduce`."""

    t_end: float
    tol: float
    rank: int | None
    rule: MobiusRule | None
    product: SparseMatrix | None
    any_input: bool
    groups: int | None
    petsc_options: Mapping[str, Any] | None
    prefix: str


@dataclass(frozen=True, eq=False)
class _Basis:
    """The small basis in coordinates of the trial space, and how good it is."""

    singular_values: Array
    modes: Array
    outcomes: list[Outcome]
    obstacle: str | None
    shed: Array | None = None


def build_model(system: FullSystem, request: Request, progress: Progress) -> tuple[ReducedModel, str | None]:
    """The model and, if it misses the tolerance, a message that says by how much and why."""
    comm, t_end, tol = system.layout.comm, request.t_end, request.tol
    with progress.stage("inputs", "samples"):
        columns = gather_columns(system, t_end, tol, progress)
    direct = strategy.prefers_direct(system, len(columns.vectors))
    count = strategy.group_count(system, request.rule, request.groups, direct)
    with Workshop(comm, direct, system.dimension, request.petsc_options, request.prefix) as workshop:
        with progress.stage("inputs"):
            sources = Sources(system, workshop, columns)
            outputs = output_rows(system, workshop, columns)
            drives = cases.drives(columns.channels, t_end, tol, request.any_input)
        with progress.stage("bound"):
            accuracy = solve_accuracy(direct, _SPACE_SHARE * tol * drives[-1].share, 1)
            space = TrialSpace(system, workshop, sources, t_end, accuracy)
        keep = strategy.solvers_to_keep(system) if request.rule is None else 1
        with Groups(workshop, system.free, system.symmetric, count, keep) as groups:
            builder = _Builder(system, request, progress, space, groups, drives)
            basis = builder.by_rule(workshop, sources) if request.rule else builder.adaptively()
        solver = space.basis.solver.ksp.name

    with progress.stage("pod"):
        shed = np.zeros(space.size) if basis.shed is None else basis.shed
        projected = replace(space.project(outputs), shed=shed)
        vectors = system.embedded(space.vectors(np.column_stack([shed, basis.modes])))
        fields = system.space.from_owned(np.vstack([sources.fields, vectors]))
    bound, worst = (max(getattr(o, name) for o in basis.outcomes) for name in ("own", "worst"))
    report = Report(
        laplace_points=tuple(dict.fromkeys([complex(1 / t_end)] * (not request.rule) + groups.points)),
        factorisations=workshop.factorisations,
        solves=workshop.solves,
        seconds=comm.bcast(progress.seconds),
        solver=solver,
        groups=count,
        trial_dimension=space.size,
        error_bound=bound,
        parameter_samples=len(basis.outcomes) if system.parameters.names else 0,
    )
    contents = Contents(
        projected,
        basis.modes,
        basis.singular_values,
        tuple(columns.channels),
        {name: output.shape for name, output in system.outputs.items()},
        tol if request.rank is None else max(tol, 2 * bound),
        system.free.layout.size,
        report,
    )
    model = ReducedModel(contents, FieldBasis(system.space, fields))
    reached = max(bound, worst * drives[-1].share)
    if request.rank is not None or reached <= tol:
        return model, None
    cause = basis.obstacle or "the bound fell short at fresh values of the parameters"
    return model, (
        f"The model did not reach tol = {tol:.2e}. Its bound is {reached:.2e}, because {cause}. "
        "Mend that, or ask for a larger tol."
    )


@dataclass(frozen=True, eq=False)
class _Builder:
    """The two ways to fill the trial space and draw a basis from it."""

    system: FullSystem
    request: Request
    progress: Progress
    space: TrialSpace
    groups: Groups
    drives: list[cases.Drive]

    def adaptively(self) -> _Basis:
        system, request, parameters = self.system, self.request, self.system.parameters
        reviewer = Reviewer(self.drives, request.t_end, strategy.fastest_rate(system))
        cost = strategy.set_up_cost(system, self.space.basis.solver.ksp.exact)
        chooser = PointChooser(system, self.groups, reviewer.frequencies, cost)
        greedy = Greedy(system, self.space, self.groups, reviewer, chooser, self.progress)
        sample = [parameters.default]
        if parameters.names:
            inside = np.clip(parameters.default, parameters.low, parameters.high)
            sample = [parameters.at(0.5), inside, *cases.corners(parameters)]
        tol = request.tol if request.rank is None else 1e-2
        share = _SAMPLED_SHARE if parameters.names else _MODEL_SHARE

        for check in itertools.count(1):
            with self.progress.stage("laplace", "vectors"):
                greedy.cover(sample[:1], _SPACE_SHARE * tol)
                if parameters.names:
                    greedy.cover(sample[1:], _SPACE_SHARE * tol)
                if parameters.names and check == 1:
                    sample += (inner := cases.fresh_points(parameters, 0))
                    greedy.cover(inner, _SPACE_SHARE * tol)
            with self.progress.stage("pod"):
                compressor = Compressor(system.layout.comm, self.space.project(), self.drives, tol)
                values, modes = compressor.modes(sample, self._gram())
                # No model is better than the tail of the POD, spread over the trajectories.
                tails = np.sqrt(np.cumsum(values[::-1] ** 2) / (len(sample) * len(self.drives)))
                start = np.count_nonzero(tails > tol) if request.product is None else 1
                outcomes = self._outcomes(compressor, sample, modes, share * tol, int(start))
                modes = modes[:, : outcomes[0].rank]
                fresh = cases.fresh_points(parameters, check) if parameters.names else []
                outcomes += compressor.outcomes(fresh, modes)
            worst = max(outcome.worst for outcome in outcomes)
            if request.rank is None:
                done = worst <= tol or check >= _MAX_CHECKS
            else:  # Go on until the error is that of the rank, not that of the space.
                done = max(o.space for o in outcomes) <= _SPACE_SHARE * worst or tol < 1e-12
                tol = min(tol, worst) / 10
            if done or greedy.obstacle:
                break
            sample += fresh
        return _Basis(values, modes, outcomes, greedy.obstacle)

    def by_rule(self, workshop: Workshop, sources: Sources) -> _Basis:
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
            start = initial[0, ~system.fixed] * system.layout.any(signals @ np.abs(sources.loads[0]))
            basis, columns = mobius.snapshots(
                system, sources, self.groups, space.basis.energy, rule, start, request.t_end, self.progress
            )
        with self.progress.stage("pod"):
            values, rows = mobius.leading_modes(basis, columns, request.product, request.rank or 0, system)
        with self.progress.stage("bound"):
            accuracy = solve_accuracy(workshop.direct, 1e-2 * request.tol, 1)
            coordinates = space.add(np.vstack([rows, start]), accuracy)
            coordinates = space.in_basis.T @ padded(coordinates, space.basis.size)
            modes = agreed(system.layout.comm, lambda: np.linalg.qr(coordinates[:, :-1])[0])
            projected = replace(space.project(), shed=coordinates[:, -1])
            compressor = Compressor(system.layout.comm, projected, self.drives, request.tol)
            sample = [system.parameters.default]
            outcomes = self._outcomes(compressor, sample, modes, _MODEL_SHARE * request.tol, 1)
        obstacle = "the points of the rule do not resolve the solution (the default sampling adapts)"
        return _Basis(values, modes[:, : outcomes[0].rank], outcomes, obstacle, projected.shed)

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
