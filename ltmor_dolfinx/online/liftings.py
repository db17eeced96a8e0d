"""Liftings that are orthogonal in `m` to the free fields, at any weights of the terms."""

import numpy as np

from ..common.checks import TINY, Array

LIFTING_ACCURACY = 1e-11  # A larger misfit would put the rate of the boundary data into the error.


def lifting_coefficients(mass: Array, count: int) -> Array:
    """The first `count` liftings, made orthogonal in `mass` to the others, in terms of all."""
    correction = np.linalg.solve(mass[count:, count:], mass[count:, :count])
    return np.vstack([np.eye(count), -correction])


def lifting_misfit(residual: Array, mass: Array, count: int) -> float:
    """How far those liftings are from being orthogonal in `m` to all free fields."""
    if not residual.size:
        return 0.0
    squares = np.sum((residual @ lifting_coefficients(mass, count)) ** 2, axis=0)
    return float(np.sqrt(squares / np.maximum(mass.diagonal()[:count], TINY)).max())
