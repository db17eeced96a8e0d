"""Estimates for a pencil that no energy shows to be stable: its poles, and its largest gain."""

from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...full.system.pencil import Pencil
from ...linalg.pool import ExhaustedError, SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...linalg.spectral import ritz_values

# At each real point, with a factorisation or without: enough to part a growing mode from the rest.
_ARNOLDI_STEPS, _ARNOLDI_ACCURACY = {True: 40, False: 20}, {True: 1e-12, False: 1e-6}
_POINT_RATIO = 10.0  # So that each rate has a point within a decade above it.
_ODD = 1.0837  # Keeps those points off a round rate.
_CONVERGED = 1e-5  # A larger residual may be that of a flow's transient growth.
_CONDITION = 100.0  # How far a pole may lie from its Ritz value, in residuals.
_AT_INFINITY = 1e-6  # Of the largest Ritz value: a field without mass, or for a later point.
_GAIN_ACCURACY = 1e-4  # Of those solves. The gain needs one digit.
_PEAKS = 3  # The least damped frequencies, at which the gain is taken.
_GRID_RATIO = 12.0  # Between the others. Away from the poles, the gain varies slowly.
_POWER_STEPS = 2  # A large gain stands out at once, and a small one matters little.


@dataclass(frozen=True, eq=False)
class Poles:
    """What Arnoldi's method shows of the values of `s` at which the pencil is singular.

    Attributes:
        rate: The largest real part among those that it found accurately, or 0.
        places: All of them, accurate or not.
    """

    rate: float
    places: Array

    def line(self, abscissa: float, reach: float) -> list[complex]:
        """Points at which the gain may peak: near the poles, and on a grid up to `reach`."""
        upper = self.places[self.places.imag > abscissa]
        peaks: list[float] = []
        for pole in upper[np.argsort(np.abs(abscissa - upper.real))]:
            width = abs(abscissa - pole.real)
            if width < pole.imag and all(abs(pole.imag - peak) > width for peak in peaks):
                peaks.append(float(pole.imag))
        count = int(np.log(max(reach / abscissa, _GRID_RATIO)) / np.log(_GRID_RATIO) + 0.5)
        grid = abscissa * _GRID_RATIO ** np.arange(1, count + 1)
        return [complex(abscissa, frequency) for frequency in (0, *peaks[:_PEAKS], *grid)]


def find_poles(
    pool: SolverPool, pencil: Pencil, weights: Array, limit: float, reach: float
) -> Poles:
    """Return the poles seen from real points from `limit` to `reach`. It stops beyond `limit`."""
    mass, rate, places = weighted_sum(pencil.mass, weights), 0.0, [np.zeros(0)]
    count = int(np.ceil(np.log(max(reach / limit, 1)) / np.log(_POINT_RATIO)))
    for point in _ODD * limit * _POINT_RATIO ** np.arange(count + 1):
        solver = pool.solver(pencil.shifted(weights, point), False)
        with closing(solver), suppress(ExhaustedError):
            steps, accuracy = _ARNOLDI_STEPS[pool.direct], _ARNOLDI_ACCURACY[pool.direct]
            spans, residuals = ritz_values(mass, solver, steps, accuracy)
            finite = np.abs(spans) > _AT_INFINITY * np.abs(spans).max()
            poles, residuals = point - 1 / spans[finite], residuals[finite]
            near = np.abs(poles) < _POINT_RATIO * point
            least = poles.real - _CONDITION * (residuals + accuracy) * np.abs(point - poles)
            rate = max(rate, least[near & (residuals < _CONVERGED)].max(initial=0))
            places.append(poles[near])
        if rate > limit:
            break
    return Poles(float(rate), np.concatenate(places))


def largest_gain(
    pool: SolverPool, pencil: Pencil, weights: Array, energy: SparseMatrix, points: list[complex]
) -> float:
    """The largest norm at `points` of the inverse pencil, from the dual of `energy` to it."""
    layout, largest = pencil.layout, 0.0
    for point in points:
        matrix = pencil.shifted(weights, point if point.imag else point.real)
        field = layout.random(1) / np.sqrt(energy.diagonal)
        with ExitStack() as stack:
            solvers = [
                stack.enter_context(closing(pool.solver(a, False)))
                for a in (matrix, matrix.transposed)
            ]
            load = energy(field)
            for solver in solvers * _POWER_STEPS:  # The conjugates make the transpose an adjoint.
                field = solver.solve(load, _GAIN_ACCURACY).conj()
                load = energy(field)
                gain = float(np.sqrt(abs(layout.sum(np.vdot(field, load)))))
                load /= gain
        largest = max(largest, gain)
    return largest
