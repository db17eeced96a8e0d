"""The nested rounds of a nonlinear problem: each fits the terms anew to the runs of the last."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from ...common.checks import Array
from ...estimate.nested.samples import Samples
from ...estimate.nested.survey import Survey
from ...integrate.nonlinear.diagnosis import BreakdownError, ranges_of
from ...integrate.nonlinear.fluxes import motion
from ...integrate.nonlinear.integrators import sizes_of
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.nonlinear.trajectory import Breakdown, NonlinearTrajectory
from ...integrate.scheduled.radau import radau_rule
from ...linalg.ranks import on_first_rank
from ...linalg.spectral import pod
from ...rom.inputs.excitation import Excitation
from ..compress.compression import ReducedBasis
from ..nested.growth import NestedGrowth
from ..nested.rounds import Round
from .components import vectors_each
from .effort import Effort
from .terms import Motion

_FIRST_ROUND = 20  # Vectors. Every round costs a fit and a run, so they are fewer and larger.
_FIT_SHARE, _STEP_SHARE = 0.05, 0.05  # Of the error that a round aims at.
_ROUGHEST_AIM = 0.03
_LEFT = 0.3  # About what a round leaves of an estimate.
_GROWTH, _FEWEST = 0.5, 20  # In a round: of the space, and in vectors.
_TAILS = 0.1, 0.002  # Of the aim: the tail of the POD that must be kept, and that other inputs use.
_SPARE_MODES, _WORTH_A_CUT = 28, 0.9  # For the latter, at most; and a share of the space.
_CONFIRMED = 30.0  # Tolerances. After a larger difference, a small one may be chance.
_STAGNANT, _REST_SHARE = (
    0.6,
    0.4,
)  # After a round of so little gain, fits and steps may take no more.
_SETTLED, _MOST_FITS = 4.0, 8  # A run that is so many times worse than its aim is fitted again.
_FEWEST_STATES, _STATES_EACH = 96, 3  # To fit: at least, and for each operator.
_CHECKED_STATES = 5  # At which the terms are assembled in each round.
_STRICTER = 0.4  # On the aim of the fits and the steps, if they take more.
_SAME_TIME, _REPEATS, _MOST_REPEATS = 0.01, 3, 9  # Rounds that break down: at one time, or at any.
_AFTER_BREAKDOWN = 0.2  # On the aim of the fits and the steps.
_UNSURE = (
    "reduce gave up, because the small models break down at other times in each round. The problem "
    "may magnify their errors, as a thin front or an unstable state does: then step with "
    "solve_full or your own loop. Or the last of them is right:"
)


class NonlinearGrowth(NestedGrowth):
    """`NestedGrowth` with terms whose fits and steps get finer along with the space.

    No full time loop is run: the terms are fitted to the small system's own runs.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        reductor = self._reductor
        assert reductor.terms is not None
        self._terms, self._effort = reductor.terms, Effort(reductor.system, self._settings)
        self._aim, self._strictness, self._is_settled = _ROUGHEST_AIM, 1.0, True
        self._random, self._breakdowns = np.random.default_rng(0), list[Breakdown]()
        self._last_ratio = np.inf
        wanted = self._settings.output_tolerances.wanted
        self._asked = np.append(np.ones(1 + reductor.reduced.components.count, bool), wanted)
        self._terms.sizes = np.where(self._asked, 0.0, np.inf)
        reductor.forget()

    def _runs(self) -> list[Samples]:
        """The runs on the whole space. Only the first rank has them."""
        system = self._reductor.reduced
        return self._trials.runs(system, self._sample[0], system.dimension)

    def _own_runs(self) -> Iterator[tuple[Samples, float]]:
        """The runs at their nodes. Between those, the residual would hold the steps' error too."""
        for samples, weight in super()._own_runs():
            yield replace(samples, survey=_at_nodes(samples)), weight

    def _plan(self) -> Round:
        """Choose the aim of a round, cut the space to what the runs use, and count new vectors."""
        reductor, accuracy, worst = self._reductor, self._trials.accuracy, self._worst
        if not reductor.space.size:
            return Round(
                max(self._rounds.first, _FIRST_ROUND // vectors_each(reductor.system)),
                0.0,
                1 / accuracy,
            )
        error = min(worst * accuracy * _LEFT, 1.0)
        if self._breakdowns:  # One that comes from the model's own errors then moves.
            self._strictness *= _AFTER_BREAKDOWN
        elif self._aim <= accuracy and worst > _STAGNANT * self._last_ratio:
            of_rest = on_first_rank(self._comm, self._ratio_on_one_space)
            self._strictness *= _STRICTER if of_rest > _REST_SHARE else 1
        self._aim, self._last_ratio = min(self._aim, _LEFT * error), worst
        components = reductor.reduced.components.count
        if not components and not self._is_whole and not self._breakdowns:
            self._cut(max(self._aim, accuracy))
        # A round this large counts as two, so the next space is compared with this one alone.
        self._rounds.sizes = [reductor.space.size] * 2
        count = max(_GROWTH * reductor.space.size, _FEWEST) / vectors_each(reductor.system)
        return Round(int(np.ceil(count)), 0.0, max(error / accuracy, 1), is_costly=True)

    def _cut(self, aim: float) -> None:
        """Keep the modes of the runs' POD that a relative error `aim` needs, and a few more.

        The solves have the operator of `u0`, so each round mends the same few shapes once more.
        Without a cut the space would hold all those tries, and each term pays for its square.
        """

        def modes() -> Array:
            parts = [replace(each, survey=_at_nodes(each)).motion[0] for each in self._runs()]
            snapshots = np.vstack([part / (np.linalg.norm(part) or 1) for part in parts])
            values, vectors = pod(snapshots.T)
            tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
            needed, useful = (np.count_nonzero(tails > share * aim) for share in _TAILS)
            return vectors[:, : max(min(needed + _SPARE_MODES, useful), 1)]

        kept = on_first_rank(self._comm, modes)
        if kept.shape[1] < _WORTH_A_CUT * len(kept):
            self._reductor.restrict(kept)
            self._trials.restrict(kept)

    def _extend(self, round_: Round) -> None:
        super()._extend(round_)
        if self._aim <= self._trials.accuracy:  # The last run then serves the first `solve`.
            super()._add_inputs()

    def _add_inputs(self) -> None:
        """Do nothing, since the last rounds have added them."""

    def _ratio_on_one_space(self) -> float:
        """What the poorer fits and steps alone make of the differences, over the tolerances."""
        system = self._reductor.reduced
        return self._trials.verdict(system, self._sample[0], [system.dimension]).of_differences

    def _judge(self, again: bool = False) -> None:
        """Fit the terms to the last runs until they serve the next, and then estimate."""
        if self._reductor.space.size:
            breakdown = self._settle(self._strictness * max(self._aim, self._trials.accuracy))
            self._breakdowns = [*self._breakdowns, breakdown] if breakdown else []
        super()._judge(again)

    def _settle(self, aim: float) -> Breakdown | None:
        """Fit and run in turn, until the terms themselves agree with their fits along the run."""
        terms, reductor, wanted = self._terms, self._reductor, _FIT_SHARE * aim
        terms.accuracy = _STEP_SHARE * aim
        for _ in range(_MOST_FITS):
            terms.refit(on_first_rank(self._comm, self._states), wanted)
            reductor.forget()
            self._trials.forget_whole(reductor.space.size)
            states, sizes, breakdown, steps = on_first_rank(self._comm, self._review)
            terms.sizes = terms.sizes if breakdown else np.where(self._asked, sizes, np.inf)
            self._effort.charge(terms.reduced, steps)
            error = terms.check(states, wanted)
            self._is_settled = error <= _SETTLED * wanted
            counts = [len(fit.reduced.fit) for fit in terms.fits]
            message = "fits of %s operators: %.1e for %.1e, with %d steps"
            self._progress.log(message, counts, error, wanted, steps, level=logging.DEBUG)
            if self._is_settled or self._effort.is_spent:
                break
        return breakdown

    def _states(self) -> Motion:
        """States of the latest runs to fit the terms to, spread half by step and half by time."""
        most = max(len(fit.reduced.fit) for fit in self._terms.fits)
        runs = self._trials.latest()
        count = max(_FEWEST_STATES, _STATES_EACH * most) * (1 + len(runs)) // (2 * len(runs))
        return _spread(runs, count, self._random, by_step=0.5)

    def _review(self) -> tuple[Motion, Array, Breakdown | None, int]:
        """Run, and return a few states, the sizes, any breakdown, and the number of steps."""
        runs = self._runs()
        trajectories = [_trajectory(samples) for samples in runs]
        breakdown = next((each.breakdown for each in trajectories if each.breakdown), None)
        states = _spread(runs, -(-_CHECKED_STATES // len(runs)), self._random, by_step=0.1)
        sizes = sizes_of(_states_of(runs[0]), trajectories[0])
        return states, sizes, breakdown, sum(each.trials for each in trajectories)

    @property
    def _has_converged(self) -> bool:
        is_sound = self._is_settled and not self._breakdowns and self._last_ratio <= _CONFIRMED
        return super()._has_converged and is_sound

    def _find_obstacle(self) -> str | None:
        """Why the space should grow no further, if so. A breakdown that stays is an error."""
        times = [each.time for each in self._breakdowns[-_REPEATS:]]
        stays = len(times) == _REPEATS and min(times) >= (1 - _SAME_TIME) * max(times)
        if stays:
            raise BreakdownError(self._breakdowns[-1])
        if times and (len(self._breakdowns) >= _MOST_REPEATS or self._effort.is_spent):
            raise ValueError(f"{_UNSURE} {self._breakdowns[-1].message}")
        is_unconfirmed = super()._has_converged and not self._effort.is_spent
        if self._breakdowns or self._has_converged or is_unconfirmed:
            return None
        error = self._worst * self._trials.training.tol
        return self._effort.why_out_of_reach(error, self._worst) or super()._find_obstacle()

    def compress(self) -> ReducedBasis:
        """Return the space with its POD and its estimates, and the terms with their ranges."""
        basis = super().compress()
        if not self.is_done:
            return basis

        def ranges() -> list[Array]:
            found = [
                ranges_of(_states_of(each), *_surveyed(each)) for each in self._trials.latest()
            ]
            return [
                np.array([np.min(r, axis=(0, 1)), np.max(r, axis=(0, 1))])
                for r in zip(*found, strict=True)
            ]

        nonlinear = self._terms.reduced
        pairs = zip(nonlinear.terms, on_first_rank(self._comm, ranges), strict=True)
        terms = tuple(replace(term, ranges=own) for term, own in pairs)
        system = replace(basis.system, nonlinear=replace(nonlinear, terms=terms))
        return replace(basis, system=system, long_runs=self._trials.final_trajectories())


def _trajectory(samples: Samples) -> NonlinearTrajectory:
    assert isinstance(samples.trajectory, NonlinearTrajectory)
    return samples.trajectory


def _states_of(samples: Samples) -> NonlinearStates:
    assert isinstance(samples.states, NonlinearStates)
    return samples.states


def _surveyed(samples: Samples) -> tuple[Array, Array]:
    return samples.survey.excitation.values, samples.motion[0]


def _at_nodes(samples: Samples) -> Survey:
    """The survey of a run at the nodes of its collocation."""
    state, run = _trajectory(samples).state, samples.survey.run
    rule, lengths = radau_rule(state.degree), np.diff(state.breaks)[:, None]
    times = np.nextafter(
        np.minimum(state.breaks[:-1, None] + lengths * rule.nodes, state.breaks[1:, None]), 0
    )
    weights = lengths * np.diff(rule.nodes, prepend=0) / run.end
    walls = samples.states.galerkin.system.boundary_columns
    excitation = Excitation.throughout(run.pieces, np.append(0, times), walls)
    return Survey(run, excitation, np.append(0, weights))


def _spread(runs: list[Samples], count: int, random: np.random.Generator, by_step: float) -> Motion:
    """So many states of each run at random times, a share of them spread by step."""
    parts = []
    for samples in runs:
        trajectory, walls = _trajectory(samples), samples.states.galerkin.system.boundary_columns
        ends = trajectory.state.breaks
        ends = ends[:-1] if trajectory.breakdown and len(ends) > 2 else ends
        shares = by_step * np.linspace(0, 1, len(ends)) + (1 - by_step) * ends / ends[-1]
        times = np.interp((np.arange(count) + random.random(count)) / count, shares, ends)
        excitation = Excitation.throughout(trajectory.excitation.pieces, np.append(0, times), walls)
        (signals, fields), (_, rates) = motion(_states_of(samples), trajectory, excitation, 1)
        if samples.lift is not None:
            lift = scipy.linalg.block_diag(np.eye(len(samples.states.galerkin.known)), samples.lift)
            fields, rates = fields @ lift.T, rates @ lift.T
        parts.append((fields[1:], rates[1:], signals[1:]))
    return Motion(*map(np.vstack, zip(*parts, strict=True)))
