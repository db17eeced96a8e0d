"""The rate of growth of a pencil that no energy shows to be stable, from its rightmost pole."""

from contextlib import closing, suppress

import numpy as np

from ...common.checks import Array
from ...full.system.pencil import Pencil
from ...linalg.pool import ExhaustedError, SolverPool
from ...linalg.sparse import weighted_sum
from ...linalg.spectral import ritz_values

# At each real point, with a factorisation or without: enough to part a growing mode from the rest.
_ARNOLDI_STEPS, _ARNOLDI_ACCURACY = {True: 40, False: 20}, {True: 1e-12, False: 1e-6}
_POINT_RATIO = 10.0  # So that each rate has a point within a decade above it.
_ODD = 1.0837  # Keeps those points off a round rate.
_CONVERGED = 1e-5  # A larger residual may be that of a flow's transient growth.
_CONDITION = 100.0  # How far a pole may lie from its Ritz value, in residuals.
_AT_INFINITY = 1e-6  # Of the largest Ritz value: a field without mass, or for a later point.


def growth_rate(
    pool: SolverPool, pencil: Pencil, weights: Array, limit: float, reach: float
) -> float:
    """Return the largest real part of a pole, or 0. It stops at the first beyond `limit`.

    It takes those that Arnoldi's method finds accurately, at real points from `limit` to `reach`.
    """
    mass, rate = weighted_sum(pencil.mass, weights), 0.0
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
        if rate > limit:
            break
    return float(rate)
