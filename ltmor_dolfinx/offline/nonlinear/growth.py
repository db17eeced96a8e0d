"""The nested rounds of a nonlinear problem: each fits the terms anew to the runs of the last."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...common.checks import TINY, Array
from ...estimate.nested.samples import Samples
from ...integrate.nonlinear.diagnosis import BreakdownError
from ...integrate.nonlinear.integrators import sizes_of
from ...integrate.nonlinear.trajectory import Breakdown
from ...linalg.ranks import on_first_rank
from ..compress.compression import ReducedBasis
from ..fits.components import vectors_each
from ..fits.terms import Motion
from ..nested.growth import NestedGrowth
from ..nested.rounds import Round
from .effort import Effort
from .runs import at_nodes, pod_modes, ranges_over, spread, states_of, trajectory_of

_FIRST_ROUND = 20  # Vectors. Every round costs a fit and a run, so they are fewer and larger.
_FIT_SHARE, _STEP_SHARE = 0.05, 0.05  # Of the error that a round aims at.
_ROUGHEST_AIM = 0.03
_LEFT = 0.3  # About what a round leaves of an estimate.
_GROWTH, _FEWEST = 0.5, 20  # In a round: of the space, and in vectors.
_NEAR, _LAST_GROWTH = 2.0, 0.3  # Tolerances; and the growth from there on.
_MOST_CHANGES = 2  # Of the operator of the solves, each of which sets up new solvers.
_SLOWEST, _NEGLIGIBLE = 0.75, 0.1  # What a round may leave of an estimate over so many tolerances.
_STEPS_EACH = 3  # For each piece of the signals. A time loop has to take those too.
_WORTH_A_CUT = 0.9  # Of the space.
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
_IN_DOUBT = (
    "reduce gave up, because its rounds gain too little for their differences to show the error, "
    "as with a sharp front or a very rough coefficient. Smooth the coefficients, or step with "
    "solve_full or your own loop."
)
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
        self._last_ratio, self._changes_of_solves = np.inf, 0
        wanted = self._settings.output_tolerances.wanted & ~reductor.reduced.is_max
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
            yield replace(samples, survey=at_nodes(samples)), weight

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
        # Where rounds gain little, the last one is to confirm this space, and not a cut of it.
        is_near = _LEFT * self._last_ratio < worst <= _NEAR
        may_cut = not is_near and (worst <= _STAGNANT * self._last_ratio or error > _ROUGHEST_AIM)
        self._aim, self._last_ratio = min(self._aim, _LEFT * error), worst
        if worst <= _CONFIRMED:  # This round may be the last.
            self._aim = min(self._aim, accuracy)
        self._follow_coefficients()
        components = reductor.reduced.components.count
        if may_cut and not components and not self._is_whole and not self._breakdowns:
            # An output that lags behind needs more of the field than its own tolerance does.
            field = max(float(each.bounds.for_all_inputs[0]) for each in self._verdicts.values())
            self._cut(max(self._aim, accuracy) * min(field / (worst * accuracy + TINY), 1))
        # A round this large counts as two, so the next space is compared with this one alone.
        self._rounds.sizes = [reductor.space.size] * 2
        growth = _LAST_GROWTH if is_near else _GROWTH
        count = max(growth * reductor.space.size, _FEWEST) / vectors_each(reductor.system)
        return Round(int(np.ceil(count)), 0.0, max(error / accuracy, 1), is_costly=True)

    def _follow_coefficients(self) -> None:
        """Solve with the coefficients of a typical state, if those of `u0` are far from them."""
        if self._changes_of_solves == _MOST_CHANGES:
            return
        reductor, states = self._reductor, on_first_rank(self._comm, self._states)
        if (pencil := self._terms.typical_pencil(states)) is not None:
            self._changes_of_solves += 1
            matrices = [terms[0] for terms in pencil.operators.values()]
            is_symmetric = all(map(reductor.system.operators.is_symmetric, matrices))
            self._extender.solve_with(pencil, is_symmetric)

    def _cut(self, aim: float) -> None:
        """Keep the modes of the runs' POD that a relative error `aim` needs, and a few more.

        The solves have the operator of `u0`, so each round mends the same few shapes once more.
        Without a cut the space would hold all those tries, and each term pays for its square.
        """
        kept = on_first_rank(self._comm, lambda: pod_modes(self._runs(), aim))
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
        pieces = sum(len(each.signal.errors) for each in self._trials.training.inputs)
        for _ in range(_MOST_FITS):
            terms.refit(on_first_rank(self._comm, self._states), wanted)
            reductor.forget()
            self._trials.forget_whole(reductor.space.size)
            states, sizes, breakdown, steps = on_first_rank(self._comm, self._review)
            terms.sizes = terms.sizes if breakdown else np.where(self._asked, sizes, np.inf)
            self._effort.charge(terms.reduced, steps - _STEPS_EACH * pieces)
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
        return spread(runs, count, self._random, by_step=0.5)

    def _review(self) -> tuple[Motion, Array, Breakdown | None, int]:
        """Run, and return a few states, the sizes, any breakdown, and the number of steps."""
        runs = self._runs()
        trajectories = [trajectory_of(samples) for samples in runs]
        breakdown = next((each.breakdown for each in trajectories if each.breakdown), None)
        states = spread(runs, -(-_CHECKED_STATES // len(runs)), self._random, by_step=0.1)
        sizes = sizes_of(states_of(runs[0]), trajectories[0])
        return states, sizes, breakdown, sum(each.trials for each in trajectories)

    @property
    def _has_converged(self) -> bool:
        # Where the rounds gain little, the error is many times their difference.
        gains = self._worst <= max(_SLOWEST * self._last_ratio, _NEGLIGIBLE)
        is_confirmed = self._is_whole or (gains and self._last_ratio <= _CONFIRMED)
        is_confirmed &= self._aim <= self._trials.accuracy  # Rough steps may be right by chance.
        return super()._has_converged and is_confirmed and self._is_settled and not self._breakdowns

    def _find_obstacle(self) -> str | None:
        """Why the space should grow no further, if so. A breakdown that stays is an error."""
        times = [each.time for each in self._breakdowns[-_REPEATS:]]
        stays = len(times) == _REPEATS and min(times) >= (1 - _SAME_TIME) * max(times)
        if stays:
            raise BreakdownError(self._breakdowns[-1])
        if times and (len(self._breakdowns) >= _MOST_REPEATS or self._effort.is_spent):
            raise ValueError(f"{_UNSURE} {self._breakdowns[-1].message}")
        if self._breakdowns or self._has_converged:
            return None
        if super()._has_converged:
            self._unconfirmed()
            return None
        error = self._worst * self._trials.training.tol
        return self._effort.why_out_of_reach(error, self._worst) or super()._find_obstacle()

    def _unconfirmed(self) -> None:
        """Go on with estimates that meet the tolerances but are in doubt, while that pays."""
        if self._effort.why_out_of_reach(0.0, 0.0):
            raise ValueError(_IN_DOUBT)

    def compress(self) -> ReducedBasis:
        """Return the space with its POD and its estimates, and the terms with their ranges."""
        basis = super().compress()
        if not self.is_done:
            return basis
        nonlinear = basis.system.nonlinear  # As in the last run, so that a solve takes its steps.
        assert nonlinear is not None
        ranges = on_first_rank(self._comm, lambda: ranges_over(self._trials.latest()))
        pairs = zip(nonlinear.terms, ranges, strict=True)
        terms = tuple(replace(term, ranges=own) for term, own in pairs)
        system = replace(basis.system, nonlinear=replace(nonlinear, terms=terms))
        return replace(basis, system=system, long_runs=self._trials.final_trajectories())
