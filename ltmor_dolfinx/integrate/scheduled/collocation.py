"""Radau collocation on adaptive steps, where the weights change smoothly.

The solution is a continuous piecewise polynomial, so the bound sees its error as a residual.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg
import scipy.special

from ...common.checks import EPS, ROUNDING, TINY, Array
from ...common.dense import times_complex
from ...signals import legendre
from ...signals.piecewise import Piecewise
from .states import ScheduledStates, entries

_DEGREE = 12  # Even, so that the poles come in pairs. With more, they lose their digits.
_SOLVE_SHARE = 0.2  # Of the allowed residual, for what the iteration leaves.
_MAX_ITERATIONS = 40
_SLOW = 14  # Iterations, after which a diagonalisation would have been cheaper.
_LEAST_GAIN = 0.7  # An iteration that leaves more of the residual has failed, or is at rounding.
_SAFETY, _MOST_GROWTH, _MOST_CUT = 0.85, 5.0, 0.1  # Factors on the length of a step.
_SHORTEST = 1e-14  # Of the longest time constant. On a shorter step the mass is lost in rounding.
_MAX_TRIALS = 2000  # Steps on one piece, after which they only grow and the bound tells.
_BLOCK = 64  # Steps in one block of samples.


@dataclass(frozen=True, eq=False)
class _Rule:
    """Matrices on the change of `y` at the nodes, by node.

    Attributes:
        coefficients: To the Legendre coefficients.
        slopes: To the slopes at the nodes.
        poles: One eigenvalue of each of its conjugate pairs.
        forth, back: To their coordinates; and from those, by the real part.
    """

    nodes: Array
    coefficients: Array
    slopes: Array
    poles: Array
    forth: Array
    back: Array


@cache
def _rule() -> _Rule:
    nodes = (np.append(scipy.special.roots_jacobi(_DEGREE - 1, 1, 0)[0], 1) + 1) / 2
    coefficients = np.linalg.inv(legendre.values(np.append(0, nodes), _DEGREE))[:, 1:].T
    slopes = coefficients @ (legendre.values(nodes, _DEGREE) @ legendre.derivative(_DEGREE)).T
    poles, vectors = np.linalg.eig(slopes)
    upper = poles.imag > 0
    back = 2 * np.linalg.inv(vectors)[upper]
    return _Rule(nodes, coefficients, slopes, poles[upper], vectors[:, upper], back)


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
            factor = _SAFETY * max(ratio, TINY) ** (-1 / _DEGREE)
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
        system, rule = self.system, _rule()
        points, roots, basis, slopes = quadrature(len(data) - 1)
        given = evaluated(data, part[0] + part[1] * np.append(rule.nodes, points))
        at_nodes, at_points = np.hsplit(given, [_DEGREE])
        allowed = self._allowed * np.sqrt(max(self._least_share / step, 1))
        first = np.append(at_nodes[: system.columns, 0], state)
        allowed += _DEGREE * ROUNDING * np.linalg.norm(np.abs(system.forcing) @ np.abs(first))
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
        system, rule = self.system, _rule()
        signals, deviations = np.vsplit(given, [system.columns])
        values = np.vstack([signals, np.repeat(state[:, None], _DEGREE, axis=1)])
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
        system, poles = self.system, _rule().poles / step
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


@cache
def quadrature(degree: int) -> tuple[Array, Array, Array, Array]:
    """Return a Gauss rule that is exact for the square of a residual under data of this degree.

    Returns:
        Points, the roots of their weights, and the polynomials of `y` and their slopes there.
    """
    points, weights = legendre.gauss(max(_DEGREE, degree) + degree + 1)
    basis = legendre.values(points, _DEGREE)
    return points, np.sqrt(weights), basis.T, (basis @ legendre.derivative(_DEGREE)).T


def evaluated(coefficients: Array, points: Array) -> Array:
    """Return Legendre series by column and point. For so few points, SciPy beats NumPy."""
    degrees = np.arange(len(coefficients))[:, None]
    return coefficients.T @ scipy.special.eval_legendre(degrees, 2 * points - 1)


class SmoothSpan:
    """A `Span` by collocation. The columns of `data` are `b` and then `d`."""

    def __init__(self, collocation: Collocation, data: Piecewise, state: Array) -> None:
        self._system, self._data = collocation.system, data
        steps = []
        for piece, length in enumerate(np.diff(data.breaks).tolist()):
            steps += [
                (piece, *s) for s in collocation.steps(data.coefficients[piece], length, state)
            ]
            state = steps[-1][-1].sum(axis=1)
        self._pieces, self._starts, self._lengths, self._polynomials = map(
            np.array, zip(*steps, strict=True)
        )
        self.last_state, self.size = state, self._polynomials.size

    def _at_points(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Blocks of steps at Gauss points: weighted `v` and `y'`, then `d`, and their pieces."""
        data, columns = self._data, self._system.columns
        points, roots, basis, slopes = quadrature(data.degree)
        for first in range(0, len(self._pieces), _BLOCK):
            block = slice(first, first + _BLOCK)
            pieces, lengths = self._pieces[block], self._lengths[block, None]
            fractions = (self._starts[block, None] + lengths * points) / np.diff(data.breaks)[
                pieces, None
            ]
            given = legendre.values(fractions, data.degree) @ data.coefficients[pieces]
            given = given.reshape(fractions.size, -1).T
            polynomials, weights = self._polynomials[block], (np.sqrt(lengths) * roots).ravel()
            values = np.vstack([given[:columns], np.hstack(polynomials @ basis)]) * weights
            rates = np.hstack(polynomials @ slopes / lengths[:, None]) * weights
            yield values, rates, given[columns:], np.repeat(pieces, len(points))

    def samples(self) -> Iterator[tuple[Array, None]]:
        """Yield blocks of `s` at Gauss points, times the roots of their weights."""
        for values, rates, deviations, _ in self._at_points():
            yield entries(values, rates, deviations), None

    def switching_error(self) -> float:
        """Return 0, since each step starts where the last one ends."""
        return 0.0

    def weight_errors(self) -> Array | float:
        """Return the squares of `Moments.weight_errors` over this span."""
        errors = self._data.errors[:, self._system.columns :]
        if not errors.any():
            return 0.0
        return sum((values**2 @ errors[pieces] ** 2).T for values, *_, pieces in self._at_points())

    def read(self, times: Array, rows: Array, order: int) -> Array:
        """Return `rows` times a derivative of `y`, by time and row."""
        breaks, pieces = self._data.breaks, self._data.locate(times)
        # By piece and then by the time within it, which tells even the shortest steps apart.
        steps = np.searchsorted(
            self._pieces + 1j * self._starts, pieces + 1j * (times - breaks[pieces]), "right"
        )
        steps = (steps - 1).clip(0)
        lengths = self._lengths[steps]
        fractions = (times - breaks[pieces] - self._starts[steps]) / lengths
        basis = legendre.values(fractions.clip(0, 1), _DEGREE) / lengths[:, None] ** order
        basis = basis @ np.linalg.matrix_power(legendre.derivative(_DEGREE), order)
        result = np.empty((len(times), len(rows)))
        used, firsts = np.unique(steps, return_index=True)
        for step, first, last in zip(used, firsts, [*firsts[1:], len(times)], strict=True):
            result[first:last] = basis[first:last] @ (rows @ self._polynomials[step]).T
        return result
