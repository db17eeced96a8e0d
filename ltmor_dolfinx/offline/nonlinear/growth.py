"""The nested rounds of a nonlinear problem: each fits the terms anew to the runs of the last."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common.checks import Array
from ...estimate.nested.fits import gains_and_misfits
from ...estimate.nested.samples import Samples
from ...integrate.nonlinear.diagnosis import BreakdownError, ranges_of
from ...integrate.nonlinear.fluxes import motion
from ...integrate.nonlinear.integrators import sizes_of
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.nonlinear.trajectory import Breakdown, NonlinearTrajectory
from ...linalg.ranks import on_first_rank
from ...rom.inputs.excitation import Excitation
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..compress.compression import ReducedBasis
from ..nested.growth import NestedGrowth
from ..nested.rounds import Round
from ..nested.trials import Verdict
from .effort import Effort
from .terms import Motion

_FIRST_ROUND = 16  # Vectors. Every round costs a fit and a run, so they are fewer and larger.
_FIT_SHARE, _STEP_SHARE = 0.02, 0.2  # Of the error that a round aims at.
_ROUGHEST_AIM = 0.03
_GAIN = 0.15  # What a round is likely to leave of the error.
_SETTLED, _MOST_FITS = 5.0, 8  # A run that is so many times worse than its aim is fitted again.
_FEWEST_STATES, _STATES_EACH = 96, 3  # To fit: at least, and for each operator.
_CHECKED_STATES, _CHECK_SHARE, _MOST_CHECKS = 6, 0.3, 3
_DENSER, _STRICTER = 3.0, 0.3  # On the candidates and the misfits, after such a check has failed.
_SAME_TIME, _REPEATS, _MOST_REPEATS = 0.02, 3, 6  # Rounds that break down: at one time, or at any.


class NonlinearGrowth(NestedGrowth):
    """`NestedGrowth` with terms whose fits and steps get finer along with the space.

    No full time loop is run: the terms are fitted to the small system's own runs.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        reductor = self._reductor
        assert reductor.terms is not None
        self._terms, self._effort = reductor.terms, Effort(reductor.system, self._settings)
        self._rounds = replace(
            self._rounds, first=max(self._rounds.first, _FIRST_ROUND), is_costly=True
        )
        self._aim, self._density, self._strictness = _ROUGHEST_AIM, 1.0, 1.0
        self._random, self._breakdowns = np.random.default_rng(0), list[Breakdown]()
        self._gains, self._failed_checks = np.ones(len(self._terms.fits)), 0
        wanted = self._settings.output_tolerances.wanted
        self._asked = np.append(np.ones(1 + reductor.reduced.components.count, bool), wanted)
        self._terms.sizes = np.where(self._asked, 0.0, np.inf)
        reductor.forget()

    def _runs(self) -> list[Samples]:
        """The runs on the whole space. Only the first rank has them."""
        system = self._reductor.reduced
        return self._trials.runs(system, self._sample[0], system.dimension)

    def _plan(self) -> Round:
        round_ = super()._plan()
        error = self._trials.accuracy * round_.excess
        self._aim = min(self._aim, _GAIN * error)
        return round_

    def _judge(self, again: bool = False) -> None:
        """Fit the terms to the last runs until they serve the next, and then estimate."""
        terms, aim = self._terms, max(self._aim, self._trials.accuracy)
        terms.accuracy, wanted = _STEP_SHARE * aim, _FIT_SHARE * self._strictness * aim
        breakdown = None
        for _ in range(_MOST_FITS if self._reductor.space.size else 0):
            states = on_first_rank(self._comm, self._states)
            for fit, gain in zip(terms.fits, self._gains, strict=True):
                fit.refit(states, wanted / max(gain, wanted), self._density)
            self._reductor.forget()
            self._trials.forget_whole(self._reductor.space.size)
            self._gains, error, sizes, breakdown, steps = on_first_rank(self._comm, self._review)
            terms.sizes = np.where(self._asked, sizes, np.inf) if breakdown is None else terms.sizes
            self._effort.charge(terms.reduced, steps)
            self._progress.log(
                "fits of %s: %.1e for %.1e, %d steps",
                [len(f.reduced.fit) for f in terms.fits],
                error,
                wanted,
                steps,
                level=10,
            )
            if error <= _SETTLED * wanted or self._effort.is_spent:
                break
        self._breakdowns = [*self._breakdowns, breakdown] if breakdown else []
        super()._judge(again)

    def _states(self) -> Motion:
        """States of the latest runs, spread half by step and half by time."""
        most = max(len(fit.reduced.fit) for fit in self._terms.fits)
        runs, parts = self._trials.latest(), []
        count = max(_FEWEST_STATES, _STATES_EACH * most) * (1 + len(runs)) // (2 * len(runs))
        for samples in runs:
            parts.append(_spread(samples, count, self._random))
        return Motion(*map(np.vstack, zip(*parts, strict=True)))

    def _review(self) -> tuple[Array, float, Array, Breakdown | None, int]:
        """Run, and return the gains of the terms, their error, the sizes, a breakdown, the steps."""
        runs = self._runs()
        gains, misfits = np.array([gains_and_misfits(samples) for samples in runs]).swapaxes(0, 1)
        trajectories = [_trajectory(samples) for samples in runs]
        breakdown = next((each.breakdown for each in trajectories if each.breakdown), None)
        sizes = sizes_of(_states_of(runs[0]), trajectories[0])
        steps = sum(each.length for each in trajectories)
        return gains.max(axis=0), float((gains * misfits).max()), sizes, breakdown, steps

    @property
    def _has_converged(self) -> bool:
        return super()._has_converged and not self._breakdowns

    def _find_obstacle(self) -> str | None:
        """Why the space should grow no further, if so. A breakdown that stays is an error."""
        times = [each.time for each in self._breakdowns[-_REPEATS:]]
        stays = len(times) == _REPEATS and min(times) >= (1 - _SAME_TIME) * max(times)
        is_final = stays or len(self._breakdowns) >= _MOST_REPEATS or self._effort.is_spent
        if self._breakdowns and (is_final or self._is_whole):
            raise BreakdownError(self._breakdowns[-1])
        if self._breakdowns or self._has_converged:
            return None
        error = self._worst * self._trials.training.tol
        return self._effort.why_out_of_reach(error, self._worst) or super()._find_obstacle()

    def _check(self, system: ReducedSystem, fresh: list[Setting]) -> list[Verdict]:
        """Assemble the terms themselves at a few states, to see what all candidates have missed."""
        verdicts = super()._check(system, fresh)
        if self._obstacle is None and self._true_misfit() > _CHECK_SHARE * self._trials.accuracy:
            self._failed_checks += 1
            if self._failed_checks > _MOST_CHECKS:
                raise ValueError(
                    "A nonlinear coefficient is too rough in space to be told from a sample of its "
                    "points. Smooth it, ask for a larger tol, or step with solve_full."
                )
            self._density, self._strictness = _DENSER * self._density, _STRICTER * self._strictness
            self.is_done = False
            self._judge(again=True)
        return verdicts

    def _true_misfit(self) -> float:
        """The dual norm of what the fits leave of the terms, over the size of the solution."""

        def states() -> tuple[Array, ...]:
            parts = [_spread(each, _CHECKED_STATES, self._random, 0.0) for each in self._runs()]
            return tuple(map(np.vstack, zip(*parts, strict=True)))

        (fields, rates, signals), size = (
            on_first_rank(self._comm, states),
            self._reductor.space.size,
        )
        misfit = np.zeros((len(fields), size))
        for fit in self._terms.fits if size else ():
            values = signals @ fit.reduced.signals.T
            exact = values[:, :1] * fit.snapshots.exact(fields, rates, values[:, 1:])
            misfit += (exact - fit.reduced(fields, rates, signals))[:, -size:]
        ratio = np.linalg.norm(misfit) / (np.linalg.norm(fields[:, 1:]) or 1)
        self._progress.log("true misfit %.1e", ratio, level=10)
        return float(self._comm.bcast(ratio))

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


def _spread(
    samples: Samples, count: int, random: np.random.Generator, by_step: float = 0.5
) -> tuple[Array, Array, Array]:
    """The fields, their rates and the signals at random times, a share of them spread by step."""
    trajectory, system = _trajectory(samples), samples.states.galerkin.system
    ends = trajectory.state.breaks
    ends = ends[:-1] if trajectory.breakdown and len(ends) > 2 else ends
    shares = by_step * np.linspace(0, 1, len(ends)) + (1 - by_step) * ends / ends[-1]
    times = np.append(0, np.interp((np.arange(count) + random.random(count)) / count, shares, ends))
    excitation = Excitation.throughout(trajectory.excitation.pieces, times, system.boundary_columns)
    (signals, fields), (_, rates) = motion(_states_of(samples), trajectory, excitation, 1)
    return fields[1:], rates[1:], signals[1:]
