"""Radau collocation on adaptive steps, for a system with nonlinear terms."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ...common.checks import ROUNDING, TINY, Array
from ...signals import legendre
from ...signals.piecewise import Piecewise
from ..scheduled.collocation import evaluated
from ..scheduled.radau import radau_rule
from .diagnosis import BreakdownError, check_coefficients, stalled
from .newton import ThetaStep
from .states import NonlinearStates

_NEWTON_SHARE = 0.03  # Of the allowed error, for what the iteration leaves.
_MOST_ITERATIONS = 12
_SLOW, _FAILED = 0.2, 0.8  # What an iteration leaves: then take a new Jacobian, or a shorter step.
_SAFETY, _MOST_GROWTH, _MOST_CUT, _AFTER_FAILURE = 0.85, 6.0, 0.05, 0.3  # On the length of a step.
_USUAL_STEPS = 100  # In a run. Over a shorter step, the field may be further off.
_CURRENT_SHARE = 0.1  # Of a norm's present value: it never counts as smaller.
_SHORTEST = 1e-13  # Of the time, and at the start of the time constant of the fastest mode.
# On one piece of the signals: rejected steps, less a share of one for each that is accepted.
_MOST_FAILURES, _FORGIVEN = 200, 0.4
_SUDDEN = 1e-10  # Of the time since the last break of the signals: no ignition is faster.
_FORECAST = 0.4  # The share of that forecast that counts; and the slowest fall that it takes.
_COARSER = 3.0  # On the error of the steps that a comparison takes.
_LEAP = 10.0  # A step to a far larger state must not be excused by the size of that.
_AT_REST = 1e-6  # Of a step's change: a smaller state gives no size.
_LEAST_GAIN = 0.01  # After a wild first iteration, the ratio of two corrections means nothing.
_GROWN = 1.5  # A norm that has grown so much within `_LAST_SHARE` of the time has blown up.
_LAST_SHARE = 1e-3
_JUMP = 1e-11  # Of the signals: a smaller jump of Dirichlet data is that of their fit.

_getrf, _getrs = scipy.linalg.lapack.zgetrf, scipy.linalg.lapack.zgetrs


def _degree(accuracy: float) -> int:
    """The number of nodes that reaches an accuracy soonest."""
    return 6 if accuracy > 1e-6 else 8


class Collocation:
    """Takes steps whose highest Legendre coefficient is within the allowed error.

    Args:
        states: The system.
        accuracy: The allowed error, relative to `sizes`.
        sizes: As in `Nonlinearity`.
        is_coarse: Whether to allow more, and with other nodes, for a comparison. Two runs then
            share no error even if they take the same steps.

    Attributes:
        first_length: The length of the first step on the last piece, as a guess for the next.
        trials: The number of steps that it has tried.
    """

    def __init__(
        self, states: NonlinearStates, accuracy: float, sizes: Array, is_coarse: bool = False
    ) -> None:
        self._states, self._sizes = states, sizes
        self._accuracy = accuracy * (_COARSER if is_coarse else 1)
        self.degree, self.first_length, self.trials = _degree(accuracy) + 2 * is_coarse, np.inf, 0
        self._rule, system = radau_rule(self.degree), states.galerkin.system
        self._usual_length = system.t_end / _USUAL_STEPS
        self._in_time = np.arange(len(sizes)) <= system.components.count
        self._least_time = 1 / max(float(system.stability.fastest_rate), 1 / system.t_end)
        self._has_capacity = any(term.order for term in states.nonlinearity.terms)
        self._history: list[tuple[float, float]] = []

    def through(
        self, signal: Piecewise, before: Array, state: Array, start: float = 0.0
    ) -> Iterator[tuple[float, float, Array]]:
        """Yield the steps over all pieces of a signal: the start, the length, and `y` by degree.

        Args:
            signal: `b`.
            before: `b` just before the first piece.
            state: `y` then.
            start: The time at which the first piece starts, if the signal counts from 0.

        Raises:
            BreakdownError: If the solution cannot be continued.
        """
        signs, breaks = (-1.0) ** np.arange(signal.degree + 1), signal.breaks.tolist()
        for i, data in enumerate(signal.coefficients if len(state) else ()):
            time = start + breaks[i]
            state = self._after_jump(np.array([before, signs @ data]), state, time)
            for step in self._steps(data, time, breaks[i + 1] - breaks[i], state):
                state = step[2].sum(axis=0)
                yield step
            before = data.sum(axis=0)

    def _after_jump(self, signals: Array, state: Array, time: float) -> Array:
        """`y` just after the signals have jumped from their first row to their second.

        With a constant mass the liftings take all of a jump, and `y` is continuous.
        """
        walls = self._states.galerkin.system.boundary_columns
        jumps = np.abs(signals[1] - signals[0]) > _JUMP * np.abs(signals).max(axis=0)
        if not (self._has_capacity and jumps[walls].any() and len(state)):
            return state
        return ThetaStep(self._states, 1.0)(signals, state, 0.0, time)

    def _steps(
        self, data: Array, first: float, length: float, state: Array
    ) -> Iterator[tuple[float, float, Array]]:
        """The steps over one piece, on which `data` are the coefficients of `b`."""
        both = np.hstack([data, legendre.derivative(len(data) - 1) @ data / length])
        done, step, rate = 0.0, min(2 * self.first_length, length), 0 * state
        failures = last = 0.0
        while failures < _MOST_FAILURES:
            self.trials += 1
            rest, time = length - done, first + done
            step = rest if 1.05 * step >= rest else min(step, rest / 2)
            given = evaluated(both, (done + step * self._rule.nodes) / length).T
            signals, slopes = given[:, : data.shape[1]], given[:, data.shape[1] :]
            change, allowed, is_solved = self._solved(signals, slopes, step, state, rate)
            ratio, polynomial = np.inf, self._rule.coefficients.T @ change
            if is_solved:
                allowed = np.minimum(self._allowed(state + change[-1], step), _LEAP * allowed)
                ratio = float((self._errors(polynomial) / allowed).max())
            factor = _SAFETY * max(ratio, TINY) ** (-1 / self.degree)
            is_shortest = step <= max(_SHORTEST * max(time, self._least_time), _SUDDEN * done)
            failures = max(failures + (1 if ratio > 1 else -_FORGIVEN), 0)
            if ratio > 1 and not (is_shortest and step == rest and is_solved):
                if is_shortest:
                    break
                # Within the layer after a jump, the error falls only with the root of the length.
                factor = factor if done else min(factor, ratio**-0.7)
                step *= max(factor, _MOST_CUT) if is_solved else _AFTER_FAILURE
                continue
            try:
                check_coefficients(self._states, signals, state + change, time + step, True)
            except BreakdownError:
                if is_shortest or step < _LAST_SHARE * time:
                    raise
                step *= _AFTER_FAILURE  # So as to find the time.
                continue
            rate = self._rule.slopes[:, -1] @ change / step
            polynomial[0] += state
            yield time, step, polynomial
            state = state + change[-1]
            self._history.append((time + step, float(np.linalg.norm(state))))
            if not done:
                self.first_length = step if step < length else max(step, self.first_length)
            if step == rest:
                return
            # After a jump, the scale of time grows with the time since.
            factor *= min(1 + step / done, 3.0) ** 0.7 if done else 2.0
            # A step that has had to shrink is likely to do so again, as before a runaway.
            factor, last = factor * min(step / last, 1) if last else factor, step
            done, step = done + step, step * min(factor, _MOST_GROWTH)
        raise self._breakdown(signals, state + change, first + done)

    def _errors(self, polynomial: Array) -> Array:
        """The norms of the highest coefficient or, if that is small by chance, of its forecast."""
        third, second, last = self._states.norms(polynomial[-3:])
        return np.maximum(last, _FORECAST * second * np.minimum(second / (third + TINY), _FORECAST))

    def _allowed(self, state: Array, step: float) -> Array:
        """The error that each norm may have on a step."""
        norms = self._states.norms(state)
        sizes = np.maximum(self._sizes, _CURRENT_SHARE * norms)
        slack = np.sqrt(max(self._usual_length / step, 1)) ** self._in_time
        allowed = self._accuracy * slack * sizes + ROUNDING * self._states.norms(np.abs(state))
        return np.where(allowed > 0, allowed, np.inf)

    def _solved(
        self, signals: Array, slopes: Array, step: float, state: Array, rate: Array
    ) -> tuple[Array, Array, bool]:
        """The change of `y` at the nodes, the error allowed in it, and whether it was found.

        The iteration takes the Jacobian of one node.
        """
        states, rule, allowed = self._states, self._rule, self._allowed(state, step)
        change, middle = np.zeros((self.degree, len(state))), self.degree // 2
        rates, to_rates = np.tile(rate, (self.degree, 1)), rule.slopes.T / step
        solve, before, refreshed = None, np.inf, -1
        for iteration in range(_MOST_ITERATIONS):
            if solve is None:
                at = signals[middle], slopes[middle], state + change[middle], rates[middle]
                in_state, in_rate = states.derivatives(*at)
                solve = [_getrf(in_state + pole / step * in_rate)[:2] for pole in rule.poles]
            rates = to_rates @ change
            loads = rule.forth.T @ states.residual(signals, slopes, state + change, rates)
            solved = [_getrs(*lu, load)[0] for lu, load in zip(solve, loads, strict=True)]
            correction = (rule.back.T @ solved).real
            if not np.isfinite(correction).all():
                break
            change -= correction
            if not iteration and not self._sizes[0]:  # At rest, nothing has a size yet.
                is_at_rest = np.linalg.norm(state) <= _AT_REST * np.linalg.norm(change[-1])
                allowed = self._allowed(state + change[-1], step) if is_at_rest else allowed
            size = float((states.norms(correction) / allowed).max())
            gain = size / before if iteration else 0.5
            if size * np.clip(gain / max(1 - gain, TINY), _LEAST_GAIN, 1) < _NEWTON_SHARE:
                return change, allowed, True
            if iteration > refreshed + 1 and iteration > 1 and gain > _FAILED:
                break
            if iteration and gain > _SLOW and refreshed < 0:
                solve, refreshed, rates = None, iteration, to_rates @ change
            before = size
        return change, allowed, False

    def _breakdown(self, signals: Array, tried: Array, time: float) -> BreakdownError:
        times, norms = np.array(self._history or [(0.0, 0.0)]).T
        earlier = norms[times <= (1 - _LAST_SHARE) * time].max(initial=0)
        if norms[-1] > _GROWN * earlier > 0:
            return stalled(time, has_grown=True)
        check_coefficients(self._states, signals, tried, time)
        return stalled(time, has_grown=False)
