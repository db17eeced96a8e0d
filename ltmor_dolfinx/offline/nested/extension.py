"""One round of growth: which Laplace points, and how many directions of the residual at each."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ...common.checks import Array
from ...common.memo import Memo
from ...estimate.nested.samples import Samples
from ...rom.inputs.channels import first_columns
from ..enrich.enrichments import solve_accuracy
from ..enrich.krylov import FEW_SOURCES, SecondOrderArnoldi, add_krylov_vectors
from ..enrich.shifted_solves import Job, LaplacePoint, ShiftedSolves
from ..space.reductor import Reductor
from .residuals import Band, residual_bands

_RATIO = 40.0  # Between the real points of a diffusion.
_FLOW_RATIO = 12.0  # Poles near the imaginary axis are more particular.
_ABOVE_MEAN, _WAVE_RATIO = 2.0, 2.0  # A wave's point over its mean frequency, and its reach.
_RANGE = 0.02  # Of the largest error. A smaller one waits until the larger are resolved.
_NEW_POINT = 0.3  # On the errors at a point that would take a new factorisation.
_SPARE, _FEWEST_MIXTURES, _MOST_MIXTURES = 1.5, 3, 64  # For the directions that a band will give.
_FAR = 30.0  # A ratio of weights. The solvers of one setting serve another up to this.
_LOOSE_SOLVE = 1e-3  # Galerkin's method needs only good directions: the next round mends the rest.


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
        self._rtol = solve_accuracy(accuracy, 1) if system.is_wave else _LOOSE_SOLVE
        self._operators = [q for terms in system.free.operators.values() for q in terms]
        self._weights = [self._of_operators(system.reference)]
        self._shares: dict[float, float] = {}  # Of the last round's vectors, by point.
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

    def extend(self, runs: Iterable[tuple[Samples, float]], frequency: float, count: int) -> None:
        """Add about `count` vectors. Collective.

        Args:
            runs: This rank's share of the solutions on the space, each with its weight.
            frequency: For a wave, the mean frequency of those solutions.
            count: The number of vectors.
        """
        reductor, before = self._reductor, self._reductor.space.size
        shifts = self._shifts(frequency)
        sources = len(SecondOrderArnoldi.sources(reductor)) if reductor.has_own_damping else 0
        if 0 < sources <= FEW_SOURCES and not reductor.system.parameters.names:
            self._used.add(shifts[0])
            self._arnoldi(self._point(shifts[0])).extend(-(-count // sources), self._rtol)
            if reductor.space.size > before:
                return reductor.take_in()

        widths = [int(_SPARE * self._shares.get(s, 1 / len(shifts)) * count) for s in shifts]
        widths = [min(width + _FEWEST_MIXTURES, _MOST_MIXTURES) for width in widths]
        bands = residual_bands(reductor, runs, shifts, widths, self._by_peaks)
        jobs = self._jobs(bands, count)
        self._shares = dict.fromkeys(shifts, 0.0)
        self._shares |= {point.shift.real: len(rows) / count for point, rows in jobs}
        self._add(jobs, round(count / max(sum(len(rows) for _, rows in jobs), 1)))

    def _shifts(self, frequency: float) -> list[float]:
        """The points to choose from: one for a wave, and else a ladder up to the fastest rate."""
        reductor, system = self._reductor, self._reductor.system
        if not system.is_wave:
            ratio = _RATIO if system.operators.symmetric else _FLOW_RATIO
            count = np.log(max(system.fastest_rate / self._first, 1)) / np.log(ratio)
            return (self._first * ratio ** np.arange(int(count + 0.7) + 1)).tolist()
        if reductor.rayleigh and not reductor.rayleigh[1]:
            return [self._first]  # Lanczos finds its modes in order, as fast from any point.
        wanted = max(_ABOVE_MEAN * frequency, self._first)
        nearest = min(self._used, key=lambda shift: abs(np.log(shift / wanted)))
        return [nearest if 1 / _WAVE_RATIO < nearest / wanted < _WAVE_RATIO else wanted]

    def _jobs(self, bands: list[Band], count: int) -> list[Job]:
        """Up to `count` directions with the largest errors, each at its point."""
        errors = [band.errors * (1 if band.shift in self._used else _NEW_POINT) for band in bands]
        order = np.argsort([-part.max(initial=0) for part in errors], kind="stable")
        for number in order[self._solves.capacity :]:
            errors[number] = errors[number][:0]
        ranked = np.sort(np.concatenate(errors))[::-1][:count]
        least = max(ranked[-1], _RANGE * ranked[0]) if len(ranked) else np.inf
        return [
            (self._point(band.shift), band.directions[: np.count_nonzero(part >= least)])
            for band, part in zip(bands, errors, strict=True)
            if (part >= least).any()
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

    def add_inputs(self, least: float) -> None:
        """Add what the space lacks of each named input by itself, if that is over a share `least`.

        Training may never have told two inputs apart, or used one. Without these vectors, both
        nested spaces would agree that another signal on it does nothing. Each call goes one
        derivative deeper, since the coarser space may by then hold what the last one added.
        """
        reductor, columns = self._reductor, self._reductor.sources.columns
        firsts = first_columns(columns.channels)
        named = [first for c, first in zip(columns.channels, firsts, strict=False) if c.replaceable]
        loads = reductor.sources.loads
        chosen = np.isin(np.arange(loads.shape[1]), named)
        if np.array(columns.is_boundary)[named].any():
            chosen[len(columns.vectors) :] = True
        rows = _unit(loads[:, chosen].reshape(-1, loads.shape[2]), reductor)
        self._input_depth += 1
        for shift in sorted(self._used) if len(rows) else ():
            job = self._point(shift), rows
            (solved,) = self._solves.solve([job], self._rtol, self._input_depth)
            reductor.space.add(solved, least)
        reductor.take_in()


def _unit(rows: Array, reductor: Reductor) -> Array:
    """The rows that are not zero, each of norm 1."""
    norms = reductor.system.layout.norms(rows)
    return rows[norms > 0] / norms[norms > 0, None]
