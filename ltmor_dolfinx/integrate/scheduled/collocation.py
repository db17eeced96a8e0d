"""Radau collocation on adaptive steps, where the weights change smoothly.

The solution is a continuous piecewise polynomial, so the bound sees its error as a residual.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.special

from ...common.checks import EPS, ROUNDING, TINY, Array
from ...common.dense import times_complex
from .radau import HIGHEST_DEGREE, quadrature, radau_rule
from .states import ScheduledStates

_SOLVE_SHARE = 0.2  # Of the allowed residual, for what the iteration leaves.
_MAX_ITERATIONS = 40
_SLOW = 14  # Iterations, after which a diagonalisation would have been cheaper.
_LEAST_GAIN = 0.7  # An iteration that leaves more of the residual has failed, or is at rounding.
_SAFETY, _MOST_GROWTH, _MOST_CUT = 0.85, 5.0, 0.1  # Factors on the length of a step.
_SHORTEST = 1e-14  # Of the longest time constant. On a shorter step the mass is lost in rounding.
_MAX_TRIALS = 2000  # Steps on one piece, after which they only grow and the bound tells.


class Collocation:
    """Takes adaptive steps of Radau collocation, and remembers what helps with the next.

    Args:
        system: The system.
        allowed: The root mean square of the residual that the steps may leave.
        least_share: A step may leave as much as one of this length.
    """

    def __init__(self, system: ScheduledStates, allowed: float, least_share: float) -> None:
        self.system, self._allowed, self._least_share = system, allowed, least_share
        self._frozen: Array | None = None
        self._first_length = np.inf
        self._shortest = _SHORTEST * float(np.abs(system.mass).sum(axis=1).max(initial=0))

    def steps(
        self, data: Array, length: float, state: Array
    ) -> Iterator[tuple[float, float, Array]]:
        """Yield the steps over one piece: the start, the length, and `y` by entry and degree.

        `data` are the coefficients of `b` and `d` on the piece, by degree and column.
        """
        start, step, trials = 0.0, min(_MOST_GROWTH * self._first_length, length), 0
        while start < length:  # It ends, since a step that is short enough or too late is kept.
            rest, trials = length - start, trials + 1
            step = max(step, shortest := max(self._shortest, ROUNDING * start))
            step = rest if step >= rest else min(step, rest / 2)
            polynomial, ratio = self._trial(data, (start / length, step / length), step, state)
            factor = _SAFETY * max(ratio, TINY) ** (-1 / HIGHEST_DEGREE)
            if ratio > 1 and step > 2 * shortest and trials < _MAX_TRIALS:
                # Within a layer, the residual falls only with the root of the length.
                step *= max(factor if start else min(factor, 1 / ratio), _MOST_CUT)
                continue
            yield start, step, polynomial
            if not start:
                self._first_length = step if step < length else max(step, self._first_length)
            # After a jump, the scale of time grows with the time since.
            factor *= 1 + step / start if start else _MOST_GROWTH
            state, start = polynomial.sum(axis=1), length if step == rest else start + step
            step *= min(max(factor, 1.0 if ratio <= 1 else 2.0), _MOST_GROWTH)

    def _trial(
        self, data: Array, part: tuple[float, float], step: float, state: Array
    ) -> tuple[Array, float]:
        """The polynomial on a `part` of the piece, and its residual over what is allowed."""
        system, rule = self.system, radau_rule(HIGHEST_DEGREE)
        points, roots, basis, slopes = quadrature(len(data) - 1, HIGHEST_DEGREE)
        given = evaluated(data, part[0] + part[1] * np.append(rule.nodes, points))
        at_nodes, at_points = np.hsplit(given, [HIGHEST_DEGREE])
        allowed = self._allowed * np.sqrt(max(self._least_share / step, 1))
        first = np.append(at_nodes[: system.columns, 0], state)
        allowed += (
            HIGHEST_DEGREE * ROUNDING * np.linalg.norm(np.abs(system.forcing) @ np.abs(first))
        )
        polynomial = self._solved(at_nodes, step, state, _SOLVE_SHARE * allowed) @ rule.coefficients
        rates = polynomial @ slopes / step
        polynomial[:, 0] += state
        values = np.vstack([at_points[: system.columns], polynomial @ basis])
        residual = system.inertia(values, at_points[system.columns :]) - system.mass @ rates
        error = float(np.linalg.norm(residual * roots))
        # Fields without mass jump, and on a short step their rates drown the rest in rounding.
        allowed += EPS * np.linalg.norm(np.abs(system.mass) @ np.abs(rates) * roots)
        return polynomial, error / max(allowed, TINY) if np.isfinite(error) else np.inf

    def _solved(self, given: Array, step: float, state: Array, goal: float) -> Array:
        """The change of `y` at the nodes, by iteration with the operator of one time."""
        system, rule = self.system, radau_rule(HIGHEST_DEGREE)
        signals, deviations = np.vsplit(given, [system.columns])
        values = np.vstack([signals, np.repeat(state[:, None], HIGHEST_DEGREE, axis=1)])
        first = system.inertia(values, deviations)
        is_fresh = self._frozen is None or not system.diagonalise.symmetric
        self._frozen = deviations.mean(axis=1) if is_fresh else self._frozen
        solve, values = self._solver(step), 0 * values
        change, residual, size = values[system.columns :], first, np.linalg.norm(first)
        for iteration in range(_MAX_ITERATIONS):
            if size <= goal:
                break
            change += (solve(residual @ rule.forth) @ rule.back).real
            residual = first + system.inertia(values, deviations)
            residual -= system.mass @ (change @ rule.slopes) / step
            before, size = size, np.linalg.norm(residual)
            is_failing = iteration and size > _LEAST_GAIN * before
            if not is_fresh and (is_failing or iteration == _SLOW):
                self._frozen, is_fresh = deviations.mean(axis=1), True
                solve = self._solver(step)
            elif is_failing:
                break
        return change

    def _solver(self, step: float) -> Callable[[Array], Array]:
        """For `pole M / step + A`, with one column for each pole."""
        system, poles = self.system, radau_rule(HIGHEST_DEGREE).poles / step
        assert self._frozen is not None
        if system.diagonalise.symmetric:
            modes = system.modes_at(self._frozen)
            rates, shapes = modes.rates[:, None], modes.shapes
            factors = (rates + system.diagonalise.shift) / (rates + poles)

            return lambda loads: times_complex(shapes, factors * times_complex(shapes.T, loads))
        stiffness = system.at(self._frozen)[0]
        factorise, solve = scipy.linalg.lapack.zgetrf, scipy.linalg.lapack.zgetrs
        lus = [factorise(pole * system.mass + stiffness)[:2] for pole in poles if len(stiffness)]
        return lambda loads: np.transpose(
            [solve(*lu, load)[0] for lu, load in zip(lus, loads.T, strict=True)]
        )


def evaluated(coefficients: Array, points: Array) -> Array:
    """Return Legendre series by column and point. For so few points, SciPy beats NumPy."""
    degrees = np.arange(len(coefficients))[:, None]
    return coefficients.T @ scipy.special.eval_legendre(degrees, 2 * points - 1)
