"""The rate at which a wave grows, from its rightmost pole."""

from contextlib import closing, suppress

import numpy as np

from ...common.checks import Array
from ...linalg.pool import ExhaustedError
from ...linalg.ranks import Layout
from ...linalg.spectral import ritz_values_of
from .full_system import FullSystem
from .solvers import solver_pool

ALL_POLES_UP_TO = 400
"""With more free unknowns, only the poles of some 40 of the lowest modes are found."""

_ARNOLDI_STEPS = 120
_ACCURACY = 1e-12
_CONVERGED = 1e-6
_CONDITION = 100.0  # How far a pole may lie from its Ritz value, in residuals.
_AT_INFINITY = 1e-4  # Of the largest Ritz value. A field without mass has the root of the rounding.
_BELOW_FASTEST = 0.01037  # Of the fastest rate, where no end time says which modes count.


def wave_growth_rate(system: FullSystem, weights: Array, point: float) -> float:
    """Return the largest real part among the poles nearest to a real `point`, or 0. Collective."""
    pencil, layout = system.free, system.free.layout
    with solver_pool(system, True) as pool, suppress(ExhaustedError):
        with closing(pool.solver(pencil.shifted(weights, point), False)) as solver:

            def resolvent(pairs: Array) -> Array:
                """Apply the resolvent of the wave's first-order form at `point`, times `point`.

                Each row is a field, and then its rate over `point`. The eigenvalues of this map are
                `point / (point - pole)`.
                """
                fields, rates = np.hsplit(pairs, 2)
                loads = pencil.times({"mass": point**2}, weights, fields + rates)
                loads += pencil.times({"damping": point}, weights, fields)
                solved = solver.solve(loads, _ACCURACY)
                return np.hstack([solved, solved - fields])

            doubled = Layout(layout.comm, 2 * layout.local_size)
            steps = doubled.size if layout.size <= ALL_POLES_UP_TO else _ARNOLDI_STEPS
            values, residuals = ritz_values_of(doubled, resolvent, steps, _ACCURACY)
        is_found = (np.abs(values) > _AT_INFINITY * np.abs(values).max()) & (residuals < _CONVERGED)
        distances = point / values[is_found]
        noise = _ACCURACY * np.abs(values).max() / np.abs(values[is_found])
        doubts = _CONDITION * (residuals[is_found] + noise) * np.abs(distances)
        return float((point - distances.real - doubts).max(initial=0))
    return 0.0


def growth_clause(system: FullSystem, point: float | None = None) -> str:
    """Return words on how fast a wave grows, if a pole near a real `point` shows it."""
    point = _BELOW_FASTEST * system.fastest_rate if point is None else point
    rate = wave_growth_rate(system, system.reference, point or 1.0)
    return f" like exp({rate:.3g} t) or faster" if rate else ""
