"""A span on which the weights change smoothly: a polynomial on each step of collocation."""

from collections.abc import Iterator

import numpy as np

from ...common.checks import Array
from ...signals import legendre
from ...signals.piecewise import Piecewise
from .batch import Steps, Target, steps_together
from .collocation import Collocation
from .radau import quadrature
from .states import ScheduledStates, entries

_BLOCK = 64  # Steps in one block of samples.
_CHUNK = 2**19  # Numbers at a time, for the memory.


class SmoothSpan:
    """A `Span` by collocation: on all steps together if they are many, and else one by one.

    Args:
        system: The system.
        data: The signals `b` and then the deviations `d`.
        state: `y` at the start.
        target: What the steps must meet.
    """

    def __init__(
        self, system: ScheduledStates, data: Piecewise, state: Array, target: Target
    ) -> None:
        self._system, self._data = system, data
        steps, self._polynomials = steps_together(data, state, target) or _one_by_one(
            Collocation(system, target.allowed, target.least_share), data, state
        )
        self._steps, (self._pieces, self._starts, self._lengths) = steps, steps
        self._degree = self._polynomials.shape[2] - 1
        self.last_state, self.size = self._polynomials[-1].sum(axis=1), self._polynomials.size

    def _at_points(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Blocks of steps at Gauss points: weighted `v` and `y'`, then `d`, and their pieces."""
        data, columns, steps = self._data, self._system.columns, self._steps
        points, roots, basis, slopes = quadrature(data.degree, self._degree)
        for first in range(0, len(self._pieces), _BLOCK):
            block = slice(first, first + _BLOCK)
            pieces, lengths = self._pieces[block], self._lengths[block, None]
            given = Steps(*(part[block] for part in steps)).evaluated(data, points)
            given = given.transpose(2, 1, 0).reshape(data.columns, -1)
            polynomials, weights = self._polynomials[block], (np.sqrt(lengths) * roots).ravel()
            values = np.vstack([given[:columns], np.hstack([*polynomials @ basis])]) * weights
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
        basis = legendre.values(fractions.clip(0, 1), self._degree) / lengths[:, None] ** order
        basis = basis @ np.linalg.matrix_power(legendre.derivative(self._degree), order)
        result = np.empty((len(times), len(rows)))
        count = max(_CHUNK // (basis.shape[1] * max(rows.shape)), 1)
        for chunk in (slice(first, first + count) for first in range(0, len(times), count)):
            used, owners = np.unique(steps[chunk], return_inverse=True)
            polynomials = np.tensordot(self._polynomials[used], rows, (1, 1))
            result[chunk] = np.einsum("tk,tkr->tr", basis[chunk], polynomials[owners])
        return result


def _one_by_one(collocation: Collocation, data: Piecewise, state: Array) -> tuple[Steps, Array]:
    steps = []
    for piece, length in enumerate(np.diff(data.breaks).tolist()):
        steps += [(piece, *s) for s in collocation.steps(data.coefficients[piece], length, state)]
        state = steps[-1][-1].sum(axis=1)
    *parts, polynomials = map(np.array, zip(*steps, strict=True))
    return Steps(*parts), polynomials
