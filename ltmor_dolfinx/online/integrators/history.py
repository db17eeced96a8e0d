"""What the integrators share: time integrals of quadratic forms of `s = [b; z]`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from ...common.checks import EPS, Array
from ...common.dense import compress, outer_square

ROUNDING = 8 * EPS  # The allowance for a short sum of products, relative to its terms.
_LONG_RECURRENCE = 2048  # Pieces, from which it pays to treat the modes by their memory.
_BRIEF_MEMORY = 1024  # Pieces. Up to this, a few vectorised passes beat one serial one.
_FORGOTTEN = 1e-3 * EPS  # A state that has decayed so far adds nothing, even to a long sum.
_MAX_EXPONENT = 700  # exp overflows beyond.
_BLOCK_WIDTH, _LEAST_BLOCK = 4, 2048  # Samples between two QRs: times their height, and at least.
_TIGHT, _SHARP = 0.04, 4  # Doubts over the square: they loosen a norm by 2%, and by about 2 times.


class Norm:
    """`|operator @ s|`, with the part of its integral that all histories share."""

    def __init__(self, operator: Array, form: Array | None = None) -> None:
        self.operator, self._form = operator, form

    @cached_property
    def form(self) -> Array:
        """The square of the norm, as a form on `s`."""
        return outer_square(self.operator.T) if self._form is None else self._form

    def trailing(self, count: int) -> "Norm":
        """The norm on the last `count` entries of `s` alone."""
        last = slice(len(self.form) - count, None)
        return Norm(self.operator[:, last], self.form[last, last])


class History(ABC):
    """The signals `b(t)` and the modes `z(t)` that they drive.

    An operator with fewer columns than `s` has entries acts on the leading ones.

    Attributes:
        end: The last time.
        length: The number of pieces or steps.
        longest_step: Zero for exact integration.
        signal_errors: The norm in time of the error of each signal.
        peak_errors: For exact integration, the largest error of each.
        peaks: A bound on each signal.
        is_rough: Whether `norm` may guess, where that is faster. It only guides a search.
    """

    end: float
    length: int
    longest_step: float = 0.0
    signal_errors: Array
    peak_errors: Array | None = None
    peaks: Array
    is_rough: bool = False

    def growth(self, shift: float) -> float:
        """The constant of the stability estimate in the norm of `a + shift * m`: Gronwall's."""
        return float(np.exp(min(shift * self.end, _MAX_EXPONENT)))

    @property
    def step_gain(self) -> float:
        """A bound on a value at one time, over the norm in time; infinite with no steps."""
        return np.inf

    @property
    def slips(self) -> float:
        """The sum of the jumps that rounding leaves in the solution, in the norm of `m`."""
        return 0.0

    def expect(self, times: Array) -> None:  # noqa: B027
        """Say which times will be read, which may spare a pass over a long record."""

    @abstractmethod
    def read(self, times: Array, modes: slice, readout: Array) -> Array:
        """The real part of `readout @ z[modes]`, by time and row."""

    @abstractmethod
    def _samples(self) -> Iterator[Array]:
        """Blocks `S` whose `S S^H` add up to the covariance."""

    @cached_property
    def covariance(self) -> Array:
        """The integral of `s s^H`, or a matrix just above it."""
        return self._covariance()

    def _covariance(self) -> Array:
        return np.asarray(sum(outer_square(block) for block in self._samples()))

    @property
    def inner_covariance(self) -> Array:
        """The same over all of the time or a little less, for lower bounds."""
        return self.covariance

    @cached_property
    def factor(self) -> Array:
        """A square root of the covariance, as accurate as the samples themselves."""
        blocks: list[Array] = []
        for block in self._samples():
            blocks.append(block)
            if sum(part.shape[1] for part in blocks) > max(_BLOCK_WIDTH * len(block), _LEAST_BLOCK):
                blocks = [compress(np.hstack(blocks))]
        return compress(np.hstack(blocks))

    @cached_property
    def sizes(self) -> Array:
        """The norm in time of each entry of `s`."""
        return np.sqrt(np.abs(self.covariance.diagonal()))

    def magnitudes(self, operator: Array) -> Array:
        """The norm of each row of `operator @ s` if nothing cancelled: its scale of rounding."""
        return np.abs(operator) @ self.sizes[: operator.shape[1]]

    def rounding(self, operator: Array) -> float:
        """The level of rounding error in the norm of `operator @ s`."""
        return ROUNDING * float(np.linalg.norm(self.magnitudes(operator)))

    def norm(self, norm: Norm, slack: float, sharp: bool = False) -> float:
        """An upper bound on the norm in time, tight to 2% or to `slack`.

        If `sharp`, it is never loose by much more than a factor of 2, however small the norm is.
        """
        operator, used = norm.operator, slice(len(norm.form))
        rounding = self.rounding(operator)
        square = abs(contract(norm.form, self.covariance))
        doubt = rounding**2 / ROUNDING
        within_slack = doubt <= slack * (slack + 2 * np.sqrt(square))
        if doubt <= _TIGHT * square or (within_slack and (doubt <= _SHARP * square or not sharp)):
            return float(np.sqrt(square + doubt))
        return float(np.linalg.norm(operator @ self.factor[used])) + rounding

    def row_norms(self, operator: Array) -> Array:
        """Upper bounds on the norm in time of each row of `operator @ s`."""
        used = slice(operator.shape[1])
        squares = np.einsum("ij,ij->i", operator @ self.covariance[used, used], operator.conj())
        return np.sqrt(np.abs(squares) + ROUNDING * self.magnitudes(operator) ** 2)

    def root(self, operator: Array, slack: float) -> Array:
        """A real `Y` whose `Y Y^T` is the covariance of `operator @ s`, to within `slack`."""
        used = slice(operator.shape[1])
        if self.rounding(operator) ** 2 / ROUNDING > slack**2:
            root = operator @ self.factor[used]
        else:
            root = operator @ gram_root(self.covariance[used, used])
        return root if np.isrealobj(root) else np.hstack([root.real, root.imag])


def contract(form: Array, covariance: Array) -> float:
    """The integral of `s^T form conj(s)`."""
    used = slice(len(form))
    # Row by row, since one long sum would round by more than the allowance.
    return float(np.einsum("ij,ij->i", form, covariance[used, used]).real.sum())


def gram_root(gram: Array) -> Array:
    """A narrow `Y` with `Y Y^H = gram`, up to its rounding. Only the lower triangle is read."""
    scale = np.sqrt(np.abs(gram.diagonal()))
    safe = np.where(scale > 0, scale, 1)
    pivoted_cholesky = scipy.linalg.get_lapack_funcs("pstrf", (gram,))
    factor, pivots, rank, _ = pivoted_cholesky(gram / safe / safe[:, None], tol=EPS, lower=1)
    return scale[:, None] * np.tril(factor)[np.argsort(pivots), :rank]


def recur(factors: Array, increments: Array, start: Array) -> Array:
    """`z[:, j + 1] = factors[:, j] * z[:, j] + increments[:, j]`, as one bidiagonal solve.

    One column of factors stands for all.
    """
    states = np.concatenate([start[:, None], increments], axis=1)
    remembers = np.abs(factors).max(axis=1) > _FORGOTTEN  # Stiff modes forget within one piece.
    if factors.shape[1] == 1 and increments.shape[1] >= _LONG_RECURRENCE:
        brief = remembers & (np.abs(factors[:, 0]) < _FORGOTTEN ** (1 / _BRIEF_MEMORY))
        for mode in np.flatnonzero(brief):
            _sum_by_doubling(states[mode], factors[mode, 0])
        remembers &= ~brief
    if remembers.any():
        rows = states[remembers]
        band = np.zeros((*rows.shape, 2), states.dtype)
        band[:, :-1, 1] = -factors[remembers]
        solve = scipy.linalg.get_blas_funcs("tbsv", (states,))
        flat = solve(1, band.reshape(-1, 2).T, rows.ravel(), lower=1, diag=1, overwrite_x=1)
        states[remembers] = flat.reshape(rows.shape)
    return states


def _sum_by_doubling(row: Array, factor: complex) -> None:
    """The recurrence in place, for a mode that soon forgets."""
    for level in range(_BRIEF_MEMORY.bit_length()):
        if abs(factor) <= _FORGOTTEN:
            return
        row[2**level :] += factor * row[: -(2**level)]
        factor *= factor
