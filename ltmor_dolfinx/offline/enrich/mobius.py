"""Snapshots and POD by the paper's rule."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...common.progress import Progress
from ...full.liftings.dirichlet import lift
from ...full.system.energy import energy_factors
from ...integrate.modal.transform import laplace_transform
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.ranks import on_first_rank, shared_errors
from ...linalg.spectral import largest_eigenvalue, pod
from ...rom.inputs.channels import Channel
from ...rom.parameters.setting import Setting
from ...signals.piecewise import stack
from ..compress.compression import ReducedBasis
from ..compress.compressor import Compressor, ModelBounds
from ..rule import MobiusRule
from ..settings import Settings
from ..space.reductor import Reductor
from ..training.training_set import TrainingSet
from .enrichments import solve_accuracy
from .shifted_solves import LaplacePoint, ShiftedSolves

_ACCURACY = 1e-12  # Of the solves, and so of the modes that are more than their noise.
_POINTS_IN_A_ROW = 8  # For each group between exchanges, so that uneven solves average out.
_SNAPSHOT_ROUNDING = 1e-14  # The paper's singular values go down nearly so far.
_SOLVER_ERROR_SHARE = (
    0.1  # Of the tolerance. The rule has no second solves to mend its solver errors.
)
_UNRESOLVED = "the points of the rule do not resolve the solution (the default sampling adapts)"


class RuleSampling:
    """A `Sampling` at the fixed points of a `MobiusRule`, which fills an empty trial space."""

    def __init__(
        self,
        reductor: Reductor,
        solves: ShiftedSolves,
        training: TrainingSet,
        settings: Settings,
        progress: Progress,
    ) -> None:
        self._reductor, self._solves, self._training = reductor, solves, training
        self._settings, self._progress, self.is_done = settings, progress, False
        self._snapshots: tuple[OrthonormalBasis, Array] | None = None

    def enrich(self) -> None:
        """Solve at all points of the rule."""
        reductor, rule = self._reductor, self._settings.rule
        assert rule is not None
        with self._progress.stage("laplace", "points", rule.points // 2):
            if rule.beta == "optimal":
                rule = replace(rule, beta=_optimal_beta(reductor, rule.alpha))
            self._start = _free_initial(reductor)
            if not _is_at_rest(reductor, self._training):
                self._snapshots = _snapshots(
                    reductor, self._solves, rule, self._start, self._progress
                )

    def start_space(self) -> None:
        """Make the snapshots the start of a trial space that is to grow further."""
        self.enrich()
        if self._snapshots is not None:
            self._reductor.space.add(self._snapshots[0].rows)
            self._reductor.take_in()

    def compress(self) -> ReducedBasis:
        """Return the POD of the snapshots. Its modes above their noise are the trial space."""
        reductor, settings, self.is_done = self._reductor, self._settings, True
        space, system, comm = reductor.space, reductor.system, reductor.system.layout.comm
        if self._snapshots is None:
            reduced, nothing = reductor.reduced, np.zeros((0, 0))
            bounds = [ModelBounds(0, *np.zeros((3, 1 + len(reduced.outputs.is_flux))))]
            return ReducedBasis(reduced, np.zeros(0), nothing, np.zeros((0, 1)), bounds)
        basis, snapshots = self._snapshots
        with self._progress.stage("pod"):
            gram = None if settings.product is None else basis.test(settings.product(basis.rows))
            values, modes = on_first_rank(comm, lambda: pod(snapshots, gram))
            above_noise = int(np.count_nonzero(values > _ACCURACY * values.max(initial=0)))
            rows = modes[:, : max(settings.rank or 0, above_noise)].T @ basis.rows
        with self._progress.stage("bound"):
            rows = np.vstack([rows, self._start])
            space.add(rows)
            reductor.take_in(solve_accuracy(_SOLVER_ERROR_SHARE * settings.tol, 1))
            coordinates = space.coordinates(rows)
            modes = on_first_rank(comm, lambda: np.linalg.qr(coordinates[:, :-1])[0])
            reduced = replace(reductor.reduced, projected_initial=coordinates[:, -1])
            sample = [Setting.fixed(system.parameters, system.parameters.default)]
            bounds = Compressor(comm, reduced, self._training).model_bounds(
                sample, modes, settings.rank
            )
        modes = modes[:, : settings.rank]
        in_space = np.column_stack([reduced.projected_initial, modes])
        return ReducedBasis(reduced, values, modes, in_space, bounds, _UNRESOLVED)


def _free_initial(reductor: Reductor) -> Array:
    """`u0` less the lifting of its Dirichlet values. As in the paper, the model projects it."""
    system, initial = reductor.system, reductor.sources.fields[:1]
    if reductor.sources.known.has_boundary_values[0]:
        initial = initial - lift(
            system, reductor.pool, initial * system.unknowns.fixed, system.reference
        )
    return initial[0, ~system.unknowns.fixed]


def _is_at_rest(reductor: Reductor, training: TrainingSet) -> bool:
    signals = np.abs(training.inputs[0].signal.coefficients).max(axis=(0, 1))
    supports = np.flatnonzero(reductor.sources.columns.is_boundary)
    signals = np.insert(signals, len(reductor.sources.columns.vectors), signals[supports])
    return not reductor.space.size and not reductor.system.layout.any(
        signals @ np.abs(reductor.sources.loads[0])
    )


def _points_and_weights(alpha: float, beta: float, count: int) -> tuple[Array, Array]:
    """The points with `i <= M / 2`. Each weight counts the conjugate point too."""
    index = np.arange(1, count // 2 + 1)
    angles, is_real = np.pi * index / count, 2 * index == count
    weights = np.pi * beta / (count * np.sin(angles) ** 2) * np.where(is_real, 1, 2)
    return alpha + 1j * np.where(is_real, 0, beta / np.tan(angles)), weights


def _optimal_beta(reductor: Reductor, alpha: float) -> float:
    """`sqrt((alpha + lambda_min) (alpha + lambda_max))` for the symmetric part of the pencil.

    For a wave it is the same mean of `|alpha + i omega|`, over the extreme frequencies.
    """
    equation, mass = reductor.system.pencil.equation, reductor.system.free.mass[0]
    shift, alpha = energy_factors(reductor.system, reductor.t_end)["mass"], alpha**equation.order
    lowest = 1 / largest_eigenvalue(mass, reductor.space.basis.solver) - shift
    with closing(reductor.pool.mass_solver(mass)) as solver:
        highest = largest_eigenvalue(reductor.space.basis.energy, solver) - shift
    if alpha + lowest <= 0:
        raise ValueError(f"alpha must be above the growth rate of the problem, {-lowest:.4g}.")
    return float(((alpha + lowest) * (alpha + highest)) ** (0.5 / equation.order))


def _transforms(channels: Sequence[Channel], points: Array, t_end: float) -> Array:
    """The Laplace transforms by point and column: the user's, or the signal's up to `t_end`."""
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
    reductor: Reductor, solves: ShiftedSolves, rule: MobiusRule, start: Array, progress: Progress
) -> tuple[OrthonormalBasis, Array]:
    """The weighted real parts: an orthonormal basis and their coordinates in it.

    They are those of `u` less the lifting of its Dirichlet values, which starts as `start`.
    """
    assert not isinstance(rule.beta, str)
    layout, pencil, sources = reductor.system.free.layout, reductor.system.free, reductor.sources
    points, weights = _points_and_weights(rule.alpha, rule.beta, rule.points)
    with shared_errors(layout.comm):
        signals = _transforms(sources.columns.channels, points, reductor.t_end)
    supports = signals[:, sources.columns.is_boundary]
    signals = np.hstack(
        [signals, supports, *[points[:, None] * supports] * reductor.system.is_wave]
    )
    images = {name: terms[0](start) for name, terms in pencil.operators.items()}

    basis = OrthonormalBasis(layout, layout.local_size, reductor.space.basis.energy)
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
