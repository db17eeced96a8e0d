"""The known fields: `u0`, liftings of the Dirichlet data, and fields without mass.

The solution is `u0 + (liftings) c + W y`. The coefficients `c` follow the signals at once.
"""

from dataclasses import dataclass

import numpy as np

from ..common.checks import TINY, Array
from ..common.dense import combine
from .equation import Equation

LIFTING_ACCURACY = 1e-11  # A larger misfit would put the rate of the boundary data into the error.


@dataclass(frozen=True, eq=False)
class KnownFields:
    """The fields that need no integration: `u0`, a lifting for each Dirichlet column, and more.

    The further ones correct the liftings for a mass with parameters, or they have no mass. Fields
    without mass come last, and take up what the loads give to the unknowns without mass.

    Attributes:
        has_boundary_values: For each field, whether it may have Dirichlet values.
        is_massless: For each field, whether it has no mass.
        lifting_residual: By affine term, orthonormal coordinates of `M` times each lifting on the
            free unknowns.
        massless_loads: By affine term, orthonormal coordinates of what each source gives to the
            unknowns without mass. Empty if the mass is definite.
        impulses: By field and column of the signals, the multiple of the field that follows the
            column's slope, as a pressure follows the acceleration of an inflow. None if none does.
    """

    has_boundary_values: Array
    is_massless: Array
    lifting_residual: Array
    massless_loads: Array
    impulses: Array | None = None

    @property
    def count(self) -> int:
        """The number of fields."""
        return len(self.is_massless)

    @property
    def liftings(self) -> slice:
        """Where the liftings and their corrections stand among the fields."""
        return slice(1, self.count - int(self.is_massless.sum()))

    def sloped(self, equation: Equation, boundary_columns: Array) -> Array:
        """Return for each column of the signals whether its slope drives the system too.

        The liftings of a wave keep the second derivative of its supports out of the equation.
        """
        if self.impulses is not None:
            return np.asarray(self.impulses.any(axis=0))
        return boundary_columns & (equation.order > 1)

    def coefficients(self, weights: Array, mass: Array, boundary_columns: Array) -> Array:
        """Return the coefficients of the fields as a matrix on the signals of the inputs.

        Args:
            weights: The weights of the affine terms.
            mass: `m` between the fields, at those weights.
            boundary_columns: For each column of the signals, whether it is Dirichlet data.
        """
        identity, own = np.eye(len(boundary_columns)), self.liftings
        liftings = lifting_coefficients(mass[own, own], int(boundary_columns.sum()))
        known = np.vstack([identity[:1], liftings @ identity[boundary_columns]])
        if not self.is_massless.any():
            return known
        loads, sources = combine(weights, self.massless_loads), np.vstack([identity, known[1:]])
        return np.vstack([known, balancing(loads, sources)[0]])


def lifting_coefficients(mass: Array, count: int) -> Array:
    """Return the first `count` liftings as combinations orthogonal in `mass` to the rest."""
    correction = np.linalg.solve(mass[count:, count:], mass[count:, :count])
    return np.vstack([np.eye(count), -correction])


def lifting_misfit(residual: Array, mass: Array, count: int) -> float:
    """Return how far the first `count` liftings are from orthogonal in `m` to free fields."""
    if not residual.size:
        return 0.0
    squares = np.sum((residual @ lifting_coefficients(mass, count)) ** 2, axis=0)
    return float(np.sqrt(squares / np.maximum(mass.diagonal()[:count], TINY)).max())


def balancing(columns: Array, mixtures: Array) -> tuple[Array, Array]:
    """Return the multiples of the last `columns` that cancel some `mixtures` of the first ones.

    Returns:
        Those multiples, by column and mixture; and the share of each mixture that is left.
    """
    given, others = np.hsplit(columns, [len(mixtures)])
    lengths = np.linalg.norm(others, axis=0).clip(TINY)
    amounts = np.zeros((len(lengths), mixtures.shape[1]))
    if others.size and mixtures.size:
        amounts = -np.linalg.lstsq(others / lengths, given @ mixtures, rcond=None)[0]
        amounts /= lengths[:, None]
    left = np.linalg.norm(given @ mixtures + others @ amounts, axis=0)
    sizes = np.linalg.norm(given, axis=0) @ np.abs(mixtures) + lengths @ np.abs(amounts)
    return amounts, left / sizes.clip(TINY)
