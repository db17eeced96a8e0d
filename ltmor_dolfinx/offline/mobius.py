"""Snapshots and POD by the paper's rule."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from ..common.checks import Array
from ..common.progress import Progress
from ..full.sources import Sources
from ..full.system import FullSystem
from ..linalg.orthonormal import OrthonormalBasis, padded
from ..linalg.pool import SolverPool
from ..linalg.ranks import on_first_rank, shared_errors
from ..linalg.sparse import SparseMatrix
from ..linalg.spectral import largest_eigenvalue, pod
from ..online.inputs import Channel
from ..online.integrators.transform import laplace_transform
from ..signals.piecewise import stack
from .riesz import RieszBasis
from .rule import MobiusRule
from .shifted_solves import LaplacePoint, ShiftedSolves

_ACCURACY = 1e-12
_POINTS_IN_A_ROW = 8  # For each group between exchanges, so that uneven solves average out.


def points_and_weights(alpha: float, beta: float, count: int) -> tuple[Array, Array]:
    """The points with `i <= M / 2`. Each weight counts the conjugate point too."""
    index = np.arange(1, count // 2 + 1)
    angles, is_real = np.pi * index / count, 2 * index == count
    weights = np.pi * beta / (count * np.sin(angles) ** 2) * np.where(is_real, 1, 2)
    return alpha + 1j * np.where(is_real, 0, beta / np.tan(angles)), weights


def optimal_beta(
    system: FullSystem, pool: SolverPool, riesz: RieszBasis, alpha: float, t_end: float
) -> float:
    """`sqrt((alpha + lambda_min) (alpha + lambda_max))` for the symmetric part of the pencil."""
    mass = system.free.mass[0]
    lowest = 1 / largest_eigenvalue(mass, riesz.solver) - 1 / t_end
    with closing(pool.mass_solver(mass)) as solver:
        highest = largest_eigenvalue(riesz.energy, solver) - 1 / t_end
    if alpha + lowest <= 0:
        raise ValueError(f"alpha must be above the growth rate of the problem, {-lowest:.4g}.")
    return float(np.sqrt((alpha + lowest) * (alpha + highest)))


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


def snapshots(
    system: FullSystem,
    sources: Sources,
    groups: ShiftedSolves,
    energy: SparseMatrix,
    rule: MobiusRule,
    start: Array,
    t_end: float,
    progress: Progress,
) -> tuple[OrthonormalBasis, Array]:
    """The weighted real parts: an orthonormal basis and their coordinates in it.

    They are those of `u` less the lifting of its Dirichlet values, which starts as `start`.
    """
    assert not isinstance(rule.beta, str)
    layout, pencil = system.free.layout, system.free
    points, weights = points_and_weights(rule.alpha, rule.beta, rule.points)
    with shared_errors(layout.comm):
        signals = _transforms(sources.columns.channels, points, t_end)
    signals = np.hstack([signals, signals[:, sources.columns.is_boundary]])
    mass_part, stiffness_part = pencil.mass[0](start), pencil.stiffness[0](start)

    basis = OrthonormalBasis(layout, layout.local_size, energy)
    at_infinity = np.sqrt(np.pi / (rule.points * rule.beta)) * start
    columns = [basis.extend(at_infinity[None], 0)[0]]
    step = 1 if groups.count == 1 else _POINTS_IN_A_ROW * groups.count
    for first in range(0, len(points), step):
        batch, jobs = slice(first, first + step), []
        for s, signal in zip(points[batch], signals[batch], strict=True):
            load = signal.real @ sources.loads[0] + 1j * (signal.imag @ sources.loads[0])
            load += mass_part + stiffness_part / s
            jobs.append((LaplacePoint((1.0,), complex(s)), (load if s.imag else load.real)[None]))
        real_parts = np.vstack(groups.solve(jobs, _ACCURACY)).real
        columns.append(basis.extend(np.sqrt(weights[batch, None]) * real_parts, 1e-14)[0])
        progress.count(len(jobs))
    return basis, np.hstack([padded(column, basis.size) for column in columns])


def leading_modes(
    basis: OrthonormalBasis,
    columns: Array,
    product: SparseMatrix | None,
    rank: int,
    system: FullSystem,
) -> tuple[Array, Array]:
    """The singular values, and as rows the modes above the noise of the solves, or `rank` modes."""
    gram = None if product is None else basis.test(product(basis.rows))
    values, modes = on_first_rank(system.layout.comm, lambda: pod(columns, gram))
    count = max(rank, int(np.count_nonzero(values > _ACCURACY * values.max(initial=0))))
    return values, modes[:, :count].T @ basis.rows
