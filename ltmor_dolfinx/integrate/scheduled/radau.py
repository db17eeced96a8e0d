"""The matrices of Radau collocation on one step, and the quadrature of its residual."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special

from ...common.checks import Array
from ...signals import legendre

HIGHEST_DEGREE = 12
"""Degrees are even, so that the poles come in pairs. Beyond this one they lose their digits."""


@dataclass(frozen=True, eq=False)
class RadauRule:
    """Matrices on the change of `y` at the nodes, by node.

    Attributes:
        coefficients: To the Legendre coefficients.
        slopes: To the slopes at the nodes.
        poles: One eigenvalue of each of its conjugate pairs.
        forth, back: To their coordinates; and from those, by the real part.
    """

    nodes: Array
    coefficients: Array
    slopes: Array
    poles: Array
    forth: Array
    back: Array


@cache
def radau_rule(degree: int) -> RadauRule:
    """Return the rule with so many nodes."""
    nodes = (np.append(scipy.special.roots_jacobi(degree - 1, 1, 0)[0], 1) + 1) / 2
    coefficients = np.linalg.inv(legendre.values(np.append(0, nodes), degree))[:, 1:].T
    slopes = coefficients @ (legendre.values(nodes, degree) @ legendre.derivative(degree)).T
    poles, vectors = np.linalg.eig(slopes)
    upper = poles.imag > 0
    back = 2 * np.linalg.inv(vectors)[upper]
    return RadauRule(nodes, coefficients, slopes, poles[upper], vectors[:, upper], back)


@cache
def quadrature(of_data: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """Return a Gauss rule that is exact for the square of a residual.

    Args:
        of_data: The degree of the signals and the weights.
        degree: The degree of the solution.

    Returns:
        Points, the roots of their weights, and the polynomials of `y` and their slopes there.
    """
    points, weights = legendre.gauss(max(degree, of_data) + of_data + 1)
    basis = legendre.values(points, degree)
    return points, np.sqrt(weights), basis.T, (basis @ legendre.derivative(degree)).T
