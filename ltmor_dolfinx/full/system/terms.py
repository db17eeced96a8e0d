"""The nonlinear terms of the assembled problem, as the offline stage and the time loop see them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...common.checks import Array
from ...linalg.sparse import SparseMatrix
from ...rom.nonlinear.expression import Expression


class Points(NamedTuple):
    """Some of this rank's quadrature points.

    Attributes:
        readings: For each reading of the field, a sparse matrix by point and entry of `support`.
        data: The variables of a coefficient that do not change in time, by variable and point.
    """

    readings: Sequence[Any]
    data: Array


class FullTerm(Protocol):
    """What a form adds to the residual beyond its value with the coefficients of `u0`.

    Fields are in the user's units, and hold the entries of `support` alone. The `values` are those
    of the `inputs`. Vectors and local matrices hold what this rank's cells give, so that the
    ranks' parts add up.

    Attributes:
        label, order, expression, is_positive: As in a `NonlinearTerm`.
        factor: The position of the input whose signal multiplies the term, if any does.
        inputs: The positions of the inputs whose signals are variables of the coefficients.
        start: The values of those signals at t = 0.
        support: The entries of this rank's fields, ghosts included, that the term touches.
        partners: For a load on several components with the same element, as a reaction is: this
            rank's unknowns of each, in the same order.
    """

    label: str
    order: int | None
    expression: Expression
    is_positive: Array
    factor: int | None
    inputs: Sequence[int]
    start: Array
    support: Array
    partners: Sequence[Array]

    def points(self, weights: Array, count: int, random: np.random.Generator) -> Points:
        """Draw this rank's share of `count` points, more where `weights` are large. Collective."""

    def operator(self, field: Array, values: Array) -> Any:
        """Return the local sparse matrix with the coefficients of a field; for a load, a column."""

    def matrix(self, field: Array, values: Array) -> SparseMatrix:
        """Return the `operator` of all ranks together, if it is no load. Collective."""

    def residual(self, field: Array, rate: Array, values: Array) -> Array:
        """Return the local vector at a field and its rate."""

    def jacobian(
        self, field: Array, rate: Array, values: Array, factors: tuple[float, float]
    ) -> SparseMatrix:
        """Return a sum of the derivatives of `residual` in the field and its rate. Collective."""

    def summed(self, local: Array) -> Array:
        """Return this rank's own unknowns of the sum of all ranks' local vectors. Collective."""
