"""Legendre polynomials on the unit interval, the basis of every piece."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..common.checks import Array


def values(points: Array, degree: int) -> Array:
    """P_0 to P_degree at `points`, along a new last axis."""
    return legendre.legvander(2 * points - 1, degree)


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss points and weights."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def from_gauss_values(degree: int) -> Array:
    """The matrix from values at `degree + 1` Gauss points to coefficients."""
    return np.linalg.inv(values(gauss(degree + 1)[0], degree))


@cache
def derivative(degree: int) -> Array:
    """The square matrix that differentiates coefficients."""
    row, column = np.indices((degree + 1, degree + 1))
    return np.where((column > row) & ((column - row) % 2 == 1), 4.0 * row + 2, 0.0)


@cache
def integral(degree: int) -> Array:
    """The square matrix that integrates coefficients from zero, less the top term."""
    return legendre.legint(np.eye(degree + 1), lbnd=-1, scl=0.5)[: degree + 1]


def reexpand(coefficients: Array, start: Array, stop: Array) -> Array:
    """Coefficients (piece, degree, column) of each piece on its interval (start, stop)."""
    degree = coefficients.shape[1] - 1
    if degree == 0:
        return coefficients.copy()
    if degree == 1:  # The pieces of long tables, so worth a closed form.
        middle, width = (start + stop - 1)[:, None], (stop - start)[:, None]
        slopes = coefficients[:, 1]
        return np.stack([coefficients[:, 0] + middle * slopes, width * slopes], axis=1)
    points = start[:, None] + (stop - start)[:, None] * gauss(degree + 1)[0]
    # The mean goes around the transform, so that a large offset leaves no noise.
    result = from_gauss_values(degree) @ (values(points, degree)[..., 1:] @ coefficients[:, 1:])
    result[:, 0] += coefficients[:, 0]
    return result
