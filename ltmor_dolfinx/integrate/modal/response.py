"""The closed-form response of scalar modes on one piece of time."""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial

import numpy as np
import scipy.sparse

from ...common.checks import Array
from ...common.memo import Memo
from ...signals import legendre

_RESOLVED = 12.0  # The largest |rate| * width on which the Gauss points resolve an exponential.
_WIDE_RESOLVED, _WIDE_GAUSS_POINTS = 64.0, 64  # Wide panels take half the points for each period.
_DECAYED = 37.0  # exp(-37) is below rounding.
_CACHED = 2**14  # Numbers in a block that stays in the cache.
_MAX_PANELS = 100_000  # About 200,000 periods, whose tables would fill the memory.
_GAUSS_POINTS = 24  # On each panel.
_EXTRA_ORDER = 12  # With a quarter of the degree, this makes a slow mode a polynomial to rounding.
_LEAST_TIMES = 64  # At a time, or the overhead of NumPy would dominate.
_MANY_MODES = 8  # From so many, their exponentials cost more than sorting the times.
_WORTH_PAIRING = 4096  # Complex exponentials. From so many, conjugate modes share theirs.
_CACHED_MODES = 2**18  # Tables of modes over all lengths, times their degree, for the memory.
_CACHED_DEGREES = 4  # The training inputs of a model have a few.
_CACHED_RULES = 64  # Quadratures. One run needs a few for each length of piece.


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
        self.order = order = _EXTRA_ORDER + degree + degree // 4
        slow = np.abs(x) <= (1 + degree) / 2
        self._fast = fast = ~slow
        self.polynomial = np.zeros((len(x), order + 1, degree + 2), x.dtype)
        self.transient = np.zeros((len(x), degree + 2), x.dtype)

        integral, identity = legendre.integral(order), np.eye(order + 1)
        data = np.hstack([integral[:, : degree + 1], identity[:, :1]])
        self.polynomial[slow] = np.linalg.solve(
            identity + x[slow, None, None] * integral, data[None]
        )

        powers = (1 / x[fast, None]) ** np.arange(1, degree + 2)
        particular = np.tensordot(powers, _alternating_derivatives(degree), 1)
        self.polynomial[fast, : degree + 1, :-1] = particular
        self.transient[fast, :-1] = -((-1.0) ** np.arange(degree + 1)) @ particular
        self.transient[fast, -1] = 1

    def decay(self, points: Array, modes: slice | Array = slice(None)) -> Array:
        """`exp(-x tau)` by mode and point."""
        return _decay(self.exponents[modes], points)

    def at(self, points: Array) -> Array:
        """The modes at `points`, by point, datum and mode."""
        if len(points) == 1 and points[0] == 1:
            result = self.polynomial.sum(axis=1).T[None]
        else:
            flat = legendre.values(points, self.order) @ self._by_coefficient
            result = flat.reshape(len(points), *self.transient.T.shape)
        if self._fast.any():
            decay = self.decay(points, self._fast).T[:, None]
            result[..., self._fast] += self.transient[self._fast].T * decay
        return result

    @cached_property
    def _by_coefficient(self) -> Array:
        return self.polynomial.transpose(1, 2, 0).reshape(self.order + 1, -1)

    def read(
        self, modes: slice, data: Array, readout: Array, pieces: Array, offsets: Array
    ) -> Array:
        """The real part of `readout @ z[modes]`, by time and row.

        Args:
            modes: The modes to read.
            data: The forcing and the start of those modes, by mode, datum and piece.
            readout: The rows.
            pieces: For each time, its piece; ascending.
            offsets: For each time, how far it is into its piece.
        """
        points, terms, count = offsets / self.length, self.order + 1, data.shape[2]
        polynomial, slow, low = self.polynomial[modes], ~self._fast[modes], data.shape[1] - 1
        smooth = np.empty((count, terms, len(readout)))
        smooth[:, :low] = _smooth_part(polynomial[:, :low], data, readout)
        # A fast mode has no higher degree than its forcing.
        smooth[:, low:] = _smooth_part(polynomial[slow, low:], data[slow], readout[:, slow])
        basis = scipy.sparse.csr_array(
            (
                legendre.values(points, self.order).ravel(),
                (terms * pieces[:, None] + np.arange(terms)).ravel(),
                terms * np.arange(len(points) + 1),
            ),
            shape=(len(points), terms * count),
        )
        result = basis @ smooth.reshape(-1, len(readout))
        # The slowest first, so that those still alive at some times are the leading ones.
        damping = self.exponents[modes].real
        alive = np.flatnonzero(self._fast[modes] & (damping * points.min() < _DECAYED))
        alive = alive[np.argsort(damping[alive], kind="stable")]
        amplitudes = (self.transient[modes, None] @ data)[alive, 0].T
        rows = np.ascontiguousarray(readout[:, alive].T)
        decay = self._shared_decay(points, self.exponents[modes][alive], count)
        step = max(_CACHED // max(len(rows), 1), _LEAST_TIMES)
        for first in range(0, len(points), step):
            block = slice(first, first + step)
            left = int(np.searchsorted(damping[alive] * points[block].min(), _DECAYED))
            transients = decay(block, left) * amplitudes[pieces[block], :left]
            result[block] += (transients @ rows[:left]).real
        return result

    @staticmethod
    def _shared_decay(
        points: Array, exponents: Array, pieces: int
    ) -> Callable[[slice, int], Array]:
        """`decay` by point and leading mode. Regular times recur, and then share a table."""
        if pieces > 1 and len(exponents) >= _MANY_MODES:
            distinct, where = np.unique(points, return_inverse=True)
            if 2 * len(distinct) < len(points):
                table = np.ascontiguousarray(_decay(exponents, distinct).T)
                return lambda block, count: table[where[block], :count]
        return lambda block, count: _decay(exponents[:count], points[block]).T

    @cached_property
    def orthogonal(self) -> tuple[Array, Array]:
        """The modes in an orthonormal basis of the functions on the piece.

        Returns:
            The polynomial part, including the transient's share, by mode, coefficient and datum;
            and the rest of a unit transient, by mode and weighted quadrature point.
        """
        points, roots, basis = _quadrature(*_panels(self.exponents[self._fast]), self.order)
        norms = 1 / np.sqrt(2 * np.arange(self.order + 1) + 1)
        tails = np.zeros((len(self.exponents), len(points)), self.exponents.dtype)
        tails[self._fast] = self.decay(points, self._fast) * roots
        share = tails @ basis
        tails -= share @ basis.T
        smooth = self.polynomial * norms[:, None] + share[:, :, None] * self.transient[:, None, :]
        return np.sqrt(self.length) * smooth, np.sqrt(self.length) * tails


def _smooth_part(polynomial: Array, data: Array, readout: Array) -> Array:
    """The real part of the readout of the polynomials, by piece, coefficient and row."""
    modes, size, count = data.shape
    if len(readout) * size >= count:
        return np.tensordot((polynomial @ data).T, readout, (2, 1)).real
    kernel = polynomial.transpose(0, 2, 1)[..., None] * readout.T[:, None, None]
    shape = polynomial.shape[1], len(readout)
    flat = data.reshape(modes * size, count).T @ kernel.reshape(modes * size, shape[0] * shape[1])
    return flat.real.reshape(count, *shape)


def _decay(exponents: Array, points: Array) -> Array:
    if np.iscomplexobj(exponents) and exponents.size * points.size > _WORTH_PAIRING:
        upper, where = np.unique(exponents.real + 1j * np.abs(exponents.imag), return_inverse=True)
        table = _exp(np.multiply.outer(-upper, points))[where]
        return np.conjugate(table, out=table, where=(exponents.imag < 0)[:, None])
    return _exp(np.multiply.outer(-exponents, points))


def _exp(exponent: Array) -> Array:
    np.maximum(exponent.real, -2 * _DECAYED, out=exponent.real)  # Underflow is slow.
    return np.exp(exponent, out=exponent)


@cache
def _alternating_derivatives(degree: int) -> Array:
    derivative = legendre.derivative(degree)
    return np.array([np.linalg.matrix_power(-derivative, n) for n in range(degree + 1)])


def _panels(exponents: Array) -> tuple[tuple[float, ...], int]:
    """The ends of Gauss panels that resolve every `exp(-x tau)`, and the points on each."""
    if np.isrealobj(exponents) and exponents.min(initial=0) > -_RESOLVED:
        levels = int(np.ceil(np.log(exponents.max(initial=_RESOLVED) / _RESOLVED) / np.log(3)))
        return (0.0, *(3.0**-level for level in range(levels, -1, -1))), _GAUSS_POINTS
    rules = (_RESOLVED, _GAUSS_POINTS), (_WIDE_RESOLVED, _WIDE_GAUSS_POINTS)
    found = [(_graded_ends(exponents, resolved), count) for resolved, count in rules]
    return min(found, key=lambda rule: (len(rule[0]) - 1) * rule[1])


def _graded_ends(exponents: Array, resolved: float) -> tuple[float, ...]:
    size, damping, ends = np.abs(exponents), np.maximum(exponents.real, 0), [0.0]
    while ends[-1] < 1:
        if len(ends) > _MAX_PANELS:
            raise ValueError(
                "The solution oscillates or grows too often in one piece of time to be bounded. "
                "Shorten the run, or use a time loop."
            )
        widths = np.maximum(resolved, 2 * ends[-1] * damping**2 / size) / size
        ends.append(min(1.0, ends[-1] + widths[damping * ends[-1] < _DECAYED].min(initial=1)))
    return tuple(ends)


@lru_cache(_CACHED_RULES)
def _quadrature(ends: tuple[float, ...], count: int, order: int) -> tuple[Array, Array, Array]:
    """Points, roots of the weights, and the weighted orthonormal polynomials at the points."""
    points, weights = legendre.gauss(max(count, order + 1))
    widths = np.diff(ends)[:, None]
    points, roots = (
        (np.array(ends[:-1])[:, None] + widths * points).ravel(),
        np.sqrt(widths * weights).ravel(),
    )
    return (
        points,
        roots,
        legendre.values(points, order) * np.sqrt(2 * np.arange(order + 1) + 1) * roots[:, None],
    )


Tables = Memo[Memo[Response]]
"""From the degree of a signal to a function from the length of a piece to its `Response`."""


def response_tables(rates: Array) -> Tables:
    """Return the responses of some modes, each of which is computed when it is first asked for."""
    return Memo(partial(_of_degree, rates), _CACHED_DEGREES)


def _of_degree(rates: Array, degree: int) -> Memo[Response]:
    most = 1 + _CACHED_MODES // (max(len(rates), 1) * (degree + 2))
    return Memo(partial(Response, rates, degree=degree), most)
