"""One round of growth: how many directions of the residual to solve for, at which points."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ...common.checks import Array
from ...common.memo import Memo
from ...estimate.nested.samples import Samples
from ...full.system.pencil import Pencil
from ...full.system.scales import fastest_rate
from ...linalg.ranks import on_first_rank
from ...signals.piecewise import Piecewise
from ..enrich.enrichments import FINEST_SOLVE, solve_accuracy
from ..enrich.krylov import FEW_SOURCES, SecondOrderArnoldi, add_krylov_vectors
from ..enrich.shifted_solves import Job, LaplacePoint, ShiftedSolves
from ..space.reductor import Reductor
from .inputs import has_own_steps, named_loads
from .points import Points
from .residuals import Band, residual_bands
from .rounds import Round

# Of the largest error. A smaller direction, or a band with none so large, waits for a later round.
_RANGE, _BAND_RANGE = 0.02, 0.25
_NEW_POINT = 0.3  # On the errors at a point that would take a new factorisation.
_MINOR = 0.1  # Of the directions of a round: so few do not repay that.
_SPARE, _FEWEST_MIXTURES, _MOST_MIXTURES = 1.5, 2, 64  # For the directions that a band will give.
_LEAST_SHARE = 0.1  # Of those directions, for a band that gave none in the last round.
# Where vectors are costly: directions that are solved for each one, and the least error to keep.
_TRIED, _FAINT = 3, 1e-5
_FAR = 30.0  # A ratio of weights. The solvers of one setting serve another up to this.

# What a solve leaves out takes further vectors to mend, unless it is well below the tolerance.
_SOLVE_SHARE, _LOOSEST_SOLVE = 0.1, 0.03
_INPUT_SOLVE = 1e-3  # No further round mends the vectors of the inputs.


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
        self._by_peaks, self._points, self._input_depth = by_peaks, Points(reductor), 0
        self._accuracy, self._rtol = accuracy, _LOOSEST_SOLVE
        self._operators = [q for terms in system.free.operators.values() for q in terms]
        self._weights = [self._of_operators(system.reference)]
        self._shares: dict[float, float] = {}  # Of the last round's vectors, by point.
        self._arnoldi = Memo(partial(SecondOrderArnoldi, reductor, solves), None)
        is_pencil = system.operators.symmetric or system.operators.constraint is not None
        if is_pencil and not reductor.has_own_damping:
            solves.lend(self._point(self._points.first), reductor.space.basis.solver)

    def _of_operators(self, weights: Array) -> Array:
        return weights * np.isin(np.arange(len(weights)), self._operators)

    def _point(self, shift: float) -> LaplacePoint:
        return LaplacePoint(tuple(self._weights[-1].tolist()), complex(shift))

    def solve_with(self, pencil: Pencil, is_symmetric: bool) -> None:
        """Solve with other operators from now on, on all ranks together. Collective."""
        self._solves = self._solves.for_other(pencil, is_symmetric)
        no_fields = np.zeros(pencil.layout.local_size, bool)
        self._points.fastest = fastest_rate(pencil, self._reductor.system.reference, no_fields)

    def aim_at(self, weights: Array) -> None:
        """Solve at these weights of the terms from now on, unless earlier ones are near enough."""
        weights = self._of_operators(weights)

        def distance(other: Array) -> float:
            sizes = np.abs([weights, other])
            return float(np.max(sizes.max(axis=0) - _FAR * sizes.min(axis=0)))

        near = [i for i, other in enumerate(self._weights) if distance(other) <= 0]
        self._weights.append(self._weights.pop(near[-1]) if near else weights)

    def extend(
        self,
        runs: Iterable[tuple[Samples, float]],
        frequency: float,
        round_: Round,
        faintest: float,
    ) -> None:
        """Add the vectors of one round. Collective.

        Args:
            runs: This rank's share of the solutions on the space, each with its weight.
            frequency: For a wave, the mean frequency of those solutions.
            round_: How many vectors to add, and how far the space is from its aim.
            faintest: The relative accuracy of a field at which every output would be accurate.
        """
        reductor, before, count = self._reductor, self._reductor.space.size, round_.count
        shifts = self._points.candidates(frequency, round_)
        loosest = min(_SOLVE_SHARE / round_.excess, _LOOSEST_SOLVE)
        loosest = solve_accuracy(self._accuracy, 1) if reductor.system.is_wave else loosest
        # What a solve leaves out can hide a faint output, on which all rounds would then agree.
        self._rtol = max(loosest * min(faintest / self._accuracy, 1), FINEST_SOLVE)
        sources = len(SecondOrderArnoldi.sources(reductor)) if reductor.has_own_damping else 0
        if 0 < sources <= FEW_SOURCES and not reductor.system.parameters.names:
            self._points.used.add(shifts[0])
            width = sources * reductor.space.field_count
            self._arnoldi(self._point(shifts[0])).extend(-(-count // width), self._rtol)
            if reductor.space.size > before:
                return reductor.take_in()

        shares = [max(self._shares.get(s, 1 / len(shifts)), _LEAST_SHARE) for s in shifts]
        widths = [
            min(int(_SPARE * each * count) + _FEWEST_MIXTURES, _MOST_MIXTURES) for each in shares
        ]
        served = list(map(self._points.frequency, shifts))
        bands = residual_bands(reductor, runs, served, widths, self._by_peaks)
        bands = [replace(band, shift=shift) for band, shift in zip(bands, shifts, strict=True)]
        if round_.is_costly and before:
            return self._add_best(bands, count)
        jobs = self._jobs(bands, count)
        directions = max(sum(len(rows) for _, rows in jobs), 1)
        self._shares = dict.fromkeys(shifts, 0.0)
        self._shares |= {point.shift.real: len(rows) / directions for point, rows in jobs}
        self._add(jobs, round(count / directions))

    def _add_best(self, bands: list[Band], count: int) -> None:
        """Solve for more directions than a round takes, and keep the main ones of the errors."""
        reductor, space = self._reductor, self._reductor.space
        jobs = self._jobs(bands, _TRIED * count, is_trial=True)
        sizes = {band.shift: band.errors[:, None] for band in bands}
        jobs = [(point, rows * sizes[point.shift.real][: len(rows)]) for point, rows in jobs]
        if not jobs:
            return
        self._points.used |= {point.shift.real for point, _ in jobs}
        solved = np.vstack(self._solves.solve(jobs, self._rtol))
        solved -= space.combined(space.coordinates(solved))
        gram = reductor.system.free.layout.sum(solved @ space.basis.energy(solved).T)
        squares, mixtures = on_first_rank(reductor.system.layout.comm, lambda: np.linalg.eigh(gram))
        best = mixtures[:, squares > _FAINT**2 * squares[-1]][:, ::-1][:, :count]
        shares = np.split(
            (best**2).sum(axis=1), np.cumsum([len(rows) for _, rows in jobs[:-1]], dtype=int)
        )
        self._shares = dict.fromkeys(sizes, 0.0)
        self._shares |= {
            p.shift.real: s.sum() / count for (p, _), s in zip(jobs, shares, strict=True)
        }
        space.add(best.T @ solved)
        reductor.take_in()

    def _jobs(self, bands: list[Band], count: int, is_trial: bool = False) -> list[Job]:
        """Up to `count` directions with the largest errors, each at its point.

        For a trial, the weak ones count too.
        """
        used = self._points.used
        errors = [band.errors * (1 if band.shift in used else _NEW_POINT) for band in bands]
        order = np.argsort([-part.max(initial=0) for part in errors], kind="stable")
        # A flow gains most from a long run at one point.
        for number in order[1 if self._points.is_flow else self._solves.capacity :]:
            errors[number] = errors[number][:0]
        top = errors[order[0]].max(initial=0)
        strong = [part if part.max(initial=0) >= _BAND_RANGE * top else part[:0] for part in errors]
        # With many inputs, it is better to take the weak bands too than to go deep.
        if not is_trial and sum(map(len, strong)) >= min(
            count, len(self._reductor.sources.columns.vectors) - 1
        ):
            errors = strong
        ranked = np.sort(np.concatenate(errors))[::-1][:count]
        least = (
            max(ranked[-1], (_FAINT if is_trial else _RANGE) * ranked[0]) if len(ranked) else np.inf
        )
        counts = [int(np.count_nonzero(part >= least)) for part in errors]
        fewest = min(_MINOR * sum(counts), max(counts) - 1)
        return [
            (self._point(band.shift), band.directions[:own])
            for band, own in zip(bands, counts, strict=True)
            if own and (band.shift in used or own > fewest)
        ]

    def _add(self, jobs: list[Job], depth: int) -> None:
        jobs = [(point, rows) for point, rows in jobs if len(rows)]
        self._points.used |= {point.shift.real for point, _ in jobs}
        add_krylov_vectors(self._reductor, self._solves, jobs, self._rtol, max(depth, 1))
        self._reductor.take_in()

    def fill(self) -> None:
        """Make the trial space the whole space."""
        layout = self._reductor.system.free.layout
        self._reductor.space.add(np.eye(layout.size)[:, layout.owned])
        self._reductor.take_in()

    def add_inputs(self, signal: Piecewise, tol: float) -> None:
        """Add what the space lacks of each named input by itself, if that is over a share `tol`.

        Training may never have told two inputs apart, or used one. Without these vectors, both
        nested spaces would agree that another signal on it does nothing. Each call goes one
        derivative deeper, since the coarser space may by then hold what the last one added.

        Args:
            signal: The training signals. If they step an input by itself, one point is enough.
            tol: The tolerance of the field.
        """
        reductor, points = self._reductor, self._points
        self._input_depth += 1
        untrained = named_loads(reductor, has_own_steps(reductor, signal, tol))
        for shift in sorted(points.used):
            if len(rows := named_loads(reductor) if shift == points.first else untrained):
                jobs, rtol = [(self._point(shift), rows)], min(self._rtol, _INPUT_SOLVE)
                reductor.space.add(self._solves.solve(jobs, rtol, self._input_depth)[0], tol)
        reductor.take_in()
