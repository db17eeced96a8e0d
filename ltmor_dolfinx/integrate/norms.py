"""Norms in time of linear functions of a trajectory, with allowances for rounding."""

from functools import cached_property

import numpy as np

from ..common.checks import ROUNDING, Array
from ..common.dense import compress, gram_root, outer_square
from .protocols import Moments, Trajectory

_BLOCK_WIDTH, _LEAST_BLOCK = 4, 2048  # Samples between two QRs: times their height, and at least.
_TIGHT, _SHARP = (
    0.04,
    4,
)  # Allowances over the square: they loosen a norm by 2%, and by about 2 times.


class Norm:
    """The norm `|operator @ s|`. It keeps its quadratic form, which all trajectories share."""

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


class TimeNorms:
    """Norms in `L^2` over time of linear functions of a trajectory's vector `s`."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory

    @cached_property
    def moments(self) -> Moments:
        """The integrals of the products of the entries of `s`."""
        return self._trajectory.moments()

    @property
    def covariance(self) -> Array:
        """The integral of `s s^H`, or a matrix just above it."""
        return self.moments.upper

    @cached_property
    def factor(self) -> Array:
        """A square root of the covariance, as accurate as the samples themselves."""
        blocks: list[Array] = []
        for block in self._trajectory.samples():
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
        allowance = rounding**2 / ROUNDING
        within_slack = allowance <= slack * (slack + 2 * np.sqrt(square))
        if allowance <= _TIGHT * square or (
            within_slack and (allowance <= _SHARP * square or not sharp)
        ):
            return float(np.sqrt(square + allowance))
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
