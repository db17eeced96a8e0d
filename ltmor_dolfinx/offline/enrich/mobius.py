"""Snapshots and POD by the paper's rule."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...common.progress import Progress
from ...full.liftings.dirichlet import lift
from ...full.system.energy import energy_factors
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.ranks import on_first_rank, shared_errors
from ...linalg.spectral import largest_eigenvalue, pod
from ...online.inputs import Channel
from ...online.integrators.transform import laplace_transform
from ...signals.piecewise import stack
from ..compress.compression import Compressor, ModelBounds, ReducedBasis
from ..greedy import solve_accuracy
from ..rule import MobiusRule
from ..settings import Settings
from ..space.trial_space import TrialSpace
from ..training.training_set import TrainingSet
from .shifted_solves import LaplacePoint, ShiftedSolves

_ACCURACY = 1e-12  # Of the solves, and so of the modes that are more than their noise.
_POINTS_IN_A_ROW = 8  # For each group between exchanges, so that uneven solves average out.
_SNAPSHOT_ROUNDING = 1e-14  # The paper's singular values go down nearly so far.
_DEFECT_SHARE = 0.1  # Of the tolerance. The rule has no second solves to mend its defects.
_UNRESOLVED = "the points of the rule do not resolve the solution (the default sampling adapts)"


def basis_by_rule(
    space: TrialSpace,
    solves: ShiftedSolves,
    training: TrainingSet,
    settings: Settings,
    progress: Progress,
) -> ReducedBasis:
    """Fill an empty space with the POD of the rule's snapshots."""
    system, rule, comm = space.system, settings.rule, space.system.layout.comm
    assert rule is not None
    with progress.stage("laplace", "points", rule.points // 2):
        if rule.beta == "optimal":
            rule = replace(rule, beta=_optimal_beta(space, rule.alpha))
        start = _free_initial(space)
        if _is_at_rest(space, training):
            projected, nothing = space.project(), np.zeros((0, 0))
            bounds = [ModelBounds(0, *np.zeros((3, 1 + len(projected.is_flux))))]
            return ReducedBasis(projected, np.zeros(0), nothing, np.zeros((0, 1)), bounds)
        basis, snapshots = _snapshots(space, solves, rule, start, progress)
    with progress.stage("pod"):
        gram = None if settings.product is None else basis.test(settings.product(basis.rows))
        values, modes = on_first_rank(comm, lambda: pod(snapshots, gram))
        above_noise = int(np.count_nonzero(values > _ACCURACY * values.max(initial=0)))
        rows = modes[:, : max(settings.rank or 0, above_noise)].T @ basis.rows
    with progress.stage("bound"):
        accuracy = solve_accuracy(_DEFECT_SHARE * settings.tol, 1)
        rows = np.vstack([rows, start])
        space.add(rows)
        space.take_in(accuracy)
        coordinates = space.coordinates(rows)
        modes = on_first_rank(comm, lambda: np.linalg.qr(coordinates[:, :-1])[0])
        projected = replace(space.project(), projected_initial=coordinates[:, -1])
        compressor = Compressor(comm, projected, training)
        bounds = compressor.model_bounds([system.parameters.default], modes, settings.rank)
    modes = modes[:, : settings.rank]
    in_space = np.column_stack([projected.projected_initial, modes])
    return ReducedBasis(projected, values, modes, in_space, bounds, _UNRESOLVED)


def _free_initial(space: TrialSpace) -> Array:
    """`u0` less the lifting of its Dirichlet values. As in the paper, the model projects it."""
    system, initial = space.system, space.sources.fields[:1]
    if space.sources.has_boundary_values[0]:
        initial = initial - lift(
            system, space.pool, initial * system.unknowns.fixed, system.reference
        )
    return initial[0, ~system.unknowns.fixed]


def _is_at_rest(space: TrialSpace, training: TrainingSet) -> bool:
    signals = np.abs(training.inputs[0].signal.coefficients).max(axis=(0, 1))
    supports = np.flatnonzero(space.sources.columns.is_boundary)
    signals = np.insert(signals, len(space.sources.columns.vectors), signals[supports])
    return not space.size and not space.system.layout.any(signals @ np.abs(space.sources.loads[0]))


def _points_and_weights(alpha: float, beta: float, count: int) -> tuple[Array, Array]:
    """The points with `i <= M / 2`. Each weight counts the conjugate point too."""
    index = np.arange(1, count // 2 + 1)
    angles, is_real = np.pi * index / count, 2 * index == count
    weights = np.pi * beta / (count * np.sin(angles) ** 2) * np.where(is_real, 1, 2)
    return alpha + 1j * np.where(is_real, 0, beta / np.tan(angles)), weights


def _optimal_beta(space: TrialSpace, alpha: float) -> float:
    """`sqrt((alpha + lambda_min) (alpha + lambda_max))` for the symmetric part of the pencil.

    For a wave it is the same mean of `|alpha + i omega|`, over the extreme frequencies.
    """
    equation, mass = space.system.pencil.equation, space.system.free.mass[0]
    shift, alpha = energy_factors(space.system, space.t_end)["mass"], alpha**equation.order
    lowest = 1 / largest_eigenvalue(mass, space.basis.solver) - shift
    with closing(space.pool.mass_solver(mass)) as solver:
        highest = largest_eigenvalue(space.basis.energy, solver) - shift
    if alpha + lowest <= 0:
        raise ValueError(f"alpha must be above the growth rate of the problem, {-lowest:.4g}.")
    return float(((alpha + lowest) * (alpha + highest)) ** (0.5 / equation.order))


def _transforms(channels: Sequence[Channel], points: Array, t_end: float) -> Array:
    """By point and column: the user's transform, or else that of the signal up to `t_end`."""
    columns = []
    for channel in channels:
        signal = channel.signal
        if signal.laplace is None:
            assert signal.pieces is not None
            values = laplace_transform(stack([signal.pieces], t_end), points)
        else:
            values = np.array([[signal.laplace(s)] for s in points.tolist()], complex)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"The Laplace transform of {signal.label} is not finite at some point of the "
                    "rule. Choose alpha to the right of its poles."
                )
        columns.append(values - channel.offset / points[:, None])
    return np.hstack(columns)


def _snapshots(
    space: TrialSpace, solves: ShiftedSolves, rule: MobiusRule, start: Array, progress: Progress
) -> tuple[OrthonormalBasis, Array]:
    """The weighted real parts: an orthonormal basis and their coordinates in it.

    They are those of `u` less the lifting of its Dirichlet values, which starts as `start`.
    """
    assert not isinstance(rule.beta, str)
    layout, pencil, sources = space.system.free.layout, space.system.free, space.sources
    points, weights = _points_and_weights(rule.alpha, rule.beta, rule.points)
    with shared_errors(layout.comm):
        signals = _transforms(sources.columns.channels, points, space.t_end)
    supports = signals[:, sources.columns.is_boundary]
    signals = np.hstack([signals, supports, *[points[:, None] * supports] * space.system.is_wave])
    images = {name: terms[0](start) for name, terms in pencil.operators.items()}

    basis = OrthonormalBasis(layout, layout.local_size, space.basis.energy)
    at_infinity = np.sqrt(np.pi / (rule.points * rule.beta)) * start
    columns = [basis.extend(at_infinity[None], 0)[0]]
    if len(sources.velocities):  # No real part shows how the solution starts to move.
        scale = np.sqrt(np.pi / (rule.points * rule.beta)) / rule.beta
        columns.append(basis.extend(scale * sources.velocities, _SNAPSHOT_ROUNDING)[0])
    step = 1 if solves.count == 1 else _POINTS_IN_A_ROW * solves.count
    for first in range(0, len(points), step):
        batch, jobs = slice(first, first + step), []
        for s, signal in zip(points[batch], signals[batch], strict=True):
            load = signal.real @ sources.loads[0] + 1j * (signal.imag @ sources.loads[0])
            load += sum(f / s * images[name] for name, f in pencil.equation.pencil(s).items())
            load += sources.momentum.sum(axis=0)
            jobs.append((LaplacePoint((1.0,), complex(s)), (load if s.imag else load.real)[None]))
        weighted = np.sqrt(weights[batch, None]) * np.vstack(solves.solve(jobs, _ACCURACY)).real
        columns.append(basis.extend(weighted, _SNAPSHOT_ROUNDING)[0])
        progress.count(len(jobs))
    return basis, np.hstack([padded(column, basis.size) for column in columns])
