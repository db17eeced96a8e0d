"""One round of growth: which Laplace points, and how many directions of the residual at each."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import combine
from ...common.memo import Memo
from ...estimate.nested.samples import Samples
from ...linalg.ranks import on_first_rank
from ...rom.inputs.channels import first_columns
from ...signals.piecewise import Piecewise
from ..enrich.enrichments import solve_accuracy
from ..enrich.krylov import FEW_SOURCES, SecondOrderArnoldi, add_krylov_vectors
from ..enrich.laplace_points import set_up_cost
from ..enrich.shifted_solves import Job, LaplacePoint, ShiftedSolves
from ..space.reductor import Reductor
from .residuals import Band, residual_bands
from .rounds import Round

_RATIO = 40.0  # Between the real points of a diffusion.
_FLOW_RATIO = 12.0  # Poles near the imaginary axis are more particular.
_ABOVE_MEAN, _WAVE_RATIO = 2.0, 2.0  # A wave's point over its mean frequency, and its reach.
_ABOVE_BAND = 4.0  # For those, the best real point is at the top of a band, not in its middle.
_POINT_PER_STEP = 0.5  # Over `T`: the least point of a flow, for each step of its Krylov runs.
_MINOR = 0.1  # Of the directions of a round: so few do not repay a new point.
# Of the largest error. A smaller direction, or a band with none so large, waits for a later round.
_RANGE, _BAND_RANGE = 0.02, 0.25
_NEW_POINT = 0.3  # On the errors at a point that would take a new factorisation.
_SPARE, _FEWEST_MIXTURES, _MOST_MIXTURES = 1.5, 2, 64  # For the directions that a band will give.
_FEW_VECTORS = 4  # A first round of so few is at the first point, which shows the slowest rate.
_LEAST_SHARE = 0.1  # Of those directions, for a band that gave none in the last round.
_FAR = 30.0  # A ratio of weights. The solvers of one setting serve another up to this.
_OWN_JUMPS = 30  # Tolerances, of the peak of all loads: training then holds a step of that input.
# What a solve leaves out takes further vectors to mend, unless it is well below the tolerance.
_SOLVE_SHARE, _LOOSEST_SOLVE = 0.1, 0.03


class Extender:
    """Adds solutions at real Laplace points to a trial space, for the residual's main directions.

    Args:
        reductor: The trial space, with its problem.
        solves: The solvers.
        accuracy: The relative error that matters.
        by_peaks: Whether outputs have tolerances, so that brief errors count.
    """

    def __init__(
        self, reductor: Reductor, solves: ShiftedSolves, accuracy: float, by_peaks: bool
    ) -> None:
        system, self._reductor, self._solves = reductor.system, reductor, solves
        self._by_peaks, self._first = by_peaks, reductor.reduced.first_point
        self._rtol = solve_accuracy(accuracy, 1) if system.is_wave else _LOOSEST_SOLVE
        self._operators = [q for terms in system.free.operators.values() for q in terms]
        self._weights = [self._of_operators(system.reference)]
        self._shares: dict[float, float] = {}  # Of the last round's vectors, by point.
        self._is_flow = not system.operators.symmetric and not system.is_wave
        self._set_up_cost = set_up_cost(system, reductor.space.basis.is_direct)
        self._used, self._input_depth = {self._first}, 0
        self._arnoldi = Memo(partial(SecondOrderArnoldi, reductor, solves), None)
        if system.operators.symmetric and not reductor.has_own_damping:
            solves.lend(self._point(self._first), reductor.space.basis.solver)

    def _of_operators(self, weights: Array) -> Array:
        return weights * np.isin(np.arange(len(weights)), self._operators)

    def _point(self, shift: float) -> LaplacePoint:
        return LaplacePoint(tuple(self._weights[-1].tolist()), complex(shift))

    def aim_at(self, weights: Array) -> None:
        """Solve at these weights of the terms from now on, unless earlier ones are near enough."""
        weights = self._of_operators(weights)

        def distance(other: Array) -> float:
            sizes = np.abs([weights, other])
            return float(np.max(sizes.max(axis=0) - _FAR * sizes.min(axis=0)))

        near = [i for i, other in enumerate(self._weights) if distance(other) <= 0]
        self._weights.append(self._weights.pop(near[-1]) if near else weights)

    def extend(
        self, runs: Iterable[tuple[Samples, float]], frequency: float, round_: Round
    ) -> None:
        """Add the vectors of one round. Collective.

        Args:
            runs: This rank's share of the solutions on the space, each with its weight.
            frequency: For a wave, the mean frequency of those solutions.
            round_: How many vectors to add, and how far the space is from its aim.
        """
        reductor, before, count = self._reductor, self._reductor.space.size, round_.count
        shifts = self._shifts(frequency)
        if not reductor.system.is_wave:
            self._rtol = min(_SOLVE_SHARE / round_.excess, _LOOSEST_SOLVE)
            if not self._pays(before + max(count, round_.to_go)):
                shifts = [s for s in shifts if s in self._used] or [max(self._used)]
        sources = len(SecondOrderArnoldi.sources(reductor)) if reductor.has_own_damping else 0
        if 0 < sources <= FEW_SOURCES and not reductor.system.parameters.names:
            self._used.add(shifts[0])
            self._arnoldi(self._point(shifts[0])).extend(-(-count // sources), self._rtol)
            if reductor.space.size > before:
                return reductor.take_in()

        shares = [max(self._shares.get(s, 1 / len(shifts)), _LEAST_SHARE) for s in shifts]
        widths = [
            min(int(_SPARE * each * count) + _FEWEST_MIXTURES, _MOST_MIXTURES) for each in shares
        ]
        served = [s / (_ABOVE_BAND if self._is_flow else 1) for s in shifts]
        bands = residual_bands(reductor, runs, served, widths, self._by_peaks)
        bands = [replace(band, shift=shift) for band, shift in zip(bands, shifts, strict=True)]
        jobs = self._jobs(bands, count)
        directions = max(sum(len(rows) for _, rows in jobs), 1)
        self._shares = dict.fromkeys(shifts, 0.0)
        self._shares |= {point.shift.real: len(rows) / directions for point, rows in jobs}
        self._add(jobs, round(count / directions))

    def _shifts(self, frequency: float) -> list[float]:
        """The points to choose from: one for a wave, and else a ladder up to the fastest rate."""
        reductor, system = self._reductor, self._reductor.system
        if not system.is_wave:
            ratio = _RATIO if system.operators.symmetric else _FLOW_RATIO
            count = np.log(max(system.fastest_rate / self._first, 1)) / np.log(ratio)
            ladder = self._first * ratio ** np.arange(1, int(count + 0.7) + 1)
            if self._is_flow:  # With `s T` below the depth of Krylov, its steps reach beyond `T`.
                depth = reductor.space.size / max(len(reductor.sources.columns.vectors) - 1, 1)
                points = np.append(self._first, ladder)
                return points[
                    points >= min(_POINT_PER_STEP * depth * self._first, points[-1])
                ].tolist()
            # Below the slowest rate, all points give much the same vectors as the first.
            return [self._first, *ladder[ladder > self._slowest_rate()].tolist()]
        if reductor.rayleigh and not reductor.rayleigh[1]:
            return [self._first]  # Lanczos finds its modes in order, as fast from any point.
        wanted = max(_ABOVE_MEAN * frequency, self._first)
        nearest = min(self._used, key=lambda shift: abs(np.log(shift / wanted)))
        return [nearest if 1 / _WAVE_RATIO < nearest / wanted < _WAVE_RATIO else wanted]

    def _slowest_rate(self) -> float:
        """A guess from above at the slowest rate of a diffusion; 0 for any other problem."""
        system = self._reductor.reduced
        masses = combine(self._reductor.system.reference, system.mass).diagonal()[system.free]
        is_known = system.symmetric and not system.parameters.names and masses.any()
        return float(self._reductor.system.layout.max(1 / masses.max())) if is_known else 0.0

    def _pays(self, size: float) -> bool:
        """Whether a space that will have `size` vectors repays one more point."""
        is_first = not self._reductor.space.size and size <= _FEW_VECTORS
        return not is_first and size > len(self._used) * self._set_up_cost

    def _jobs(self, bands: list[Band], count: int) -> list[Job]:
        """Up to `count` directions with the largest errors, each at its point."""
        errors = [band.errors * (1 if band.shift in self._used else _NEW_POINT) for band in bands]
        order = np.argsort([-part.max(initial=0) for part in errors], kind="stable")
        # A flow gains most from a long run at one point.
        for number in order[1 if self._is_flow else self._solves.capacity :]:
            errors[number] = errors[number][:0]
        top = errors[order[0]].max(initial=0)
        strong = [part if part.max(initial=0) >= _BAND_RANGE * top else part[:0] for part in errors]
        if sum(map(len, strong)) >= min(count, len(self._reductor.sources.columns.vectors) - 1):
            errors = strong
        ranked = np.sort(np.concatenate(errors))[::-1][:count]
        least = max(ranked[-1], _RANGE * ranked[0]) if len(ranked) else np.inf
        counts = [int(np.count_nonzero(part >= least)) for part in errors]
        return [
            (self._point(band.shift), band.directions[:own])
            for band, own in zip(bands, counts, strict=True)
            if own > (0 if band.shift in self._used else _MINOR * sum(counts))
        ]

    def _add(self, jobs: list[Job], depth: int) -> None:
        jobs = [(point, rows) for point, rows in jobs if len(rows)]
        self._used |= {point.shift.real for point, _ in jobs}
        add_krylov_vectors(self._reductor, self._solves, jobs, self._rtol, max(depth, 1))
        self._reductor.take_in()

    def fill(self) -> None:
        """Make the trial space the whole space."""
        layout = self._reductor.system.free.layout
        self._reductor.space.add(np.eye(layout.size)[:, layout.owned])
        self._reductor.take_in()

    def add_inputs(self, signal: Piecewise, least: float) -> None:
        """Add what the space lacks of each named input by itself, where that is over some share.

        Training may never have told two inputs apart, or used one. Without these vectors, both
        nested spaces would agree that another signal on it does nothing. Each call goes one
        derivative deeper, since the coarser space may by then hold what the last one added.

        Args:
            signal: The training signals. An input whose own jumps they hold needs nothing more.
            least: The share.
        """
        reductor, columns = self._reductor, self._reductor.sources.columns
        firsts = first_columns(columns.channels)
        named = [first for c, first in zip(columns.channels, firsts, strict=False) if c.replaceable]
        loads = reductor.sources.loads
        chosen = np.isin(np.arange(loads.shape[1]), named)
        chosen[: len(columns.vectors)] &= ~_has_own_jumps(signal, reductor, _OWN_JUMPS * least)
        if np.array(columns.is_boundary)[named].any():
            chosen[len(columns.vectors) :] = True
        rows = _unit(loads[:, chosen].reshape(-1, loads.shape[2]), reductor)
        self._input_depth += 1
        for shift in sorted(self._used) if len(rows) else ():
            job = self._point(shift), rows
            (solved,) = self._solves.solve([job], self._rtol, self._input_depth)
            reductor.space.add(solved, least)
        reductor.take_in()


def _has_own_jumps(signal: Piecewise, reductor: Reductor, least: float) -> Array:
    """For each column, whether it has jumps that no other has, of over a share `least`."""
    sources, layout = reductor.sources, reductor.system.layout
    count = len(sources.columns.vectors)
    loads = combine(reductor.system.reference, sources.loads)[:count]
    sizes = layout.norms(loads / np.sqrt(reductor.space.basis.energy.diagonal))

    def own_shares() -> Array:
        jumps = signal.jumps[:, :count] * sizes
        gram = jumps.T @ jumps / (np.sum((signal.peaks[:count] * sizes) ** 2) or 1)
        lift = least**2 / 100 + count * EPS * gram.trace()
        return np.linalg.inv(gram + lift * np.eye(count)).diagonal() ** -0.5

    is_plain = not any(sources.columns.is_boundary) and not reductor.system.parameters.names
    return (on_first_rank(layout.comm, own_shares) > least) & is_plain


def _unit(rows: Array, reductor: Reductor) -> Array:
    """The rows that are not zero, each of norm 1."""
    norms = reductor.system.layout.norms(rows)
    return rows[norms > 0] / norms[norms > 0, None]
