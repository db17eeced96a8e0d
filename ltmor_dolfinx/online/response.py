"""The closed-form response of scalar modes on one piece of time."""

from functools import cache, cached_property

import numpy as np

from .._checks import Array
from ..signals import legendre

_RESOLVED = 12.0  # The largest |rate| * width on which 24 Gauss points resolve an exponential.
_DECAYED = 37.0  # exp(-37) is below rounding.


class Response:
    """On `0 <= tau <= 1`, each mode is a polynomial plus a multiple of `exp(-x tau)`.

    Both are linear in the mode's "data": the Legendre coefficients of its forcing times the length
    of the piece, followed by its value at the start. A slow mode is a polynomial alone, to
    rounding; the split would cancel.

    Attributes:
        exponents: `x`, the rates times the length.
        polynomial: By mode, Legendre coefficient and datum.
        transient: By mode and datum.
    """

    def __init__(self, rates: Array, length: float, degree: int) -> None:
        self.length = length
        self.exponents = x = rates * length
        self.order = order = 12 + degree + degree // 4
        slow = np.abs(x) <= (1 + degree) / 2
        self._fast = fast = ~slow
        self.polynomial = np.zeros((len(x), order + 1, degree + 2), x.dtype)
        self.transient = np.zeros((len(x), degree + 2), x.dtype)

        integral, identity = legendre.integral(order), np.eye(order + 1)
        data = np.hstack([integral[:, : degree + 1], identity[:, :1]])
        self.polynomial[slow] = np.linalg.solve(identity + x[slow, None, None] * integral, data)

        powers = (1 / x[fast, None]) ** np.arange(1, degree + 2)
        particular = np.tensordot(powers, _alternating_derivatives(degree), 1)
        self.polynomial[fast, : degree + 1, :-1] = particular
        self.transient[fast, :-1] = -((-1.0) ** np.arange(degree + 1)) @ particular
        self.transient[fast, -1] = 1

    def decay(self, points: Array, modes: slice | Array = slice(None)) -> Array:
        """`exp(-x tau)` by mode and point."""
        exponent = np.multiply.outer(-self.exponents[modes], points)
        np.maximum(exponent.real, -2 * _DECAYED, out=exponent.real)  # Underflow is slow.
        return np.exp(exponent, out=exponent)

    def at(self, points: Array) -> Array:
        """The modes at `points`, by mode, datum and point."""
        smooth = self.polynomial.transpose(0, 2, 1) @ legendre.values(points, self.order).T
        return smooth + self.transient[:, :, None] * self.decay(points)[:, None, :]

    @cached_property
    def orthogonal(self) -> tuple[Array, Array]:
        """The modes in an orthonormal basis of the functions on the piece.

        Returns:
            The polynomial part, including the transient's share, by mode, coefficient and datum;
            and the rest of a unit transient, by mode and weighted quadrature point.
        """
        points, weights = _graded_rule(self.exponents[self._fast], max(24, self.order + 1))
        norms = 1 / np.sqrt(2 * np.arange(self.order + 1) + 1)
        basis = legendre.values(points, self.order) / norms * np.sqrt(weights)[:, None]
        tails = np.zeros((len(self.exponents), len(points)), self.exponents.dtype)
        tails[self._fast] = self.decay(points, self._fast) * np.sqrt(weights)
        share = tails @ basis
        tails -= share @ basis.T
        smooth = self.polynomial * norms[:, None] + share[:, :, None] * self.transient[:, None, :]
        return np.sqrt(self.length) * smooth, np.sqrt(self.length) * tails


@cache
def _alternating_derivatives(degree: int) -> Array:
    derivative = legendre.derivative(degree)
    return np.array([np.linalg.matrix_power(-derivative, n) for n in range(degree + 1)])


def _graded_rule(exponents: Array, count: int) -> tuple[Array, Array]:
    """Gauss panels on which every `exp(-x tau)` is a polynomial to rounding."""
    if np.isrealobj(exponents) and exponents.min(initial=0) > -_RESOLVED:
        exponents = exponents.max(initial=1.0, keepdims=True)
        levels = np.ceil(np.log(max(exponents[0] / _RESOLVED, 1)) / np.log(3))
        edges = np.append(0, 3.0 ** np.arange(-levels, 1))
    else:
        size, damping, ends = np.abs(exponents), np.maximum(exponents.real, 0), [0.0]
        while ends[-1] < 1:
            widths = np.maximum(_RESOLVED, 2 * ends[-1] * damping**2 / size) / size
            ends.append(min(1, ends[-1] + widths[damping * ends[-1] < _DECAYED].min(initial=1)))
        edges = np.array(ends)
    points, weights = legendre.gauss(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
