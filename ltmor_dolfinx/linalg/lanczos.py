"""The recurrence of CG, run for what it shows of a spectrum and not for a solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, repeat

import numpy as np
import scipy.linalg
import scipy.special

from ..common.checks import Array
from .ranks import Layout
from .solver import LinearSolver, SolveError
from .sparse import SparseMatrix

_CHANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Step:
    """One iteration of CG.

    Attributes:
        square: The square of the residual before it, in the inverse of the preconditioner.
        curvature: The square of its direction, in the matrix.
        residual: The residual after it, unless the curvature is not positive.
    """

    square: float
    curvature: float
    residual: Array


def cg_steps(
    layout: Layout, product: Callable[[Array], Array], solver: LinearSolver, load: Array
) -> Iterator[Step]:
    """Yield the iterations with a solver's preconditioner, to the first that breaks down."""
    residual, direction, last = load, np.zeros(len(load)), np.inf
    while True:
        smoothed = solver.precondition(residual[None])[0]
        square = float(layout.sum(residual @ smoothed))
        direction *= square / last
        direction += smoothed
        image, last = product(direction), square
        curvature = float(layout.sum(direction @ image))
        if not (curvature > 0 and square > 0):
            yield Step(square, curvature, residual)
            return
        image *= -square / curvature
        image += residual
        yield Step(square, curvature, residual := image)


def ritz_values(
    matrix: SparseMatrix, solver: LinearSolver, load: Array, residual_norm: float
) -> Array:
    """Return the preconditioned Ritz values, once CG's residual of `load` is that small.

    Raises:
        SolveError: If CG falls behind the solver's pace, or meets an indefinite operator.
    """
    solver.require_definite_preconditioner()
    squares, curvatures = list[float](), list[float]()
    for step in cg_steps(matrix.layout, matrix, solver, load):
        if not (step.square >= 0 if squares else step.square > 0):
            raise SolveError(f"the preconditioner of {solver.name} is indefinite")
        if squares and step.square <= residual_norm**2 * min(squares[0], 1):
            break
        if not step.curvature > 0:
            raise SolveError(f"{solver.name} met an indefinite matrix", step.curvature <= 0)
        squares.append(step.square)
        curvatures.append(step.curvature)
        if len(squares) > solver.patience(np.sqrt(min(squares) / squares[0])):
            raise SolveError(f"{solver.name} converged too slowly")
    inverses, ratios = np.divide(curvatures, squares), np.divide(squares[1:], squares[:-1])
    diagonal = inverses + np.append(0, ratios * inverses[:-1])
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) * inverses[:-1])


def inverse_brackets(
    layout: Layout, action: Callable[[Array], Array], width: int
) -> Iterator[tuple[float, float]]:
    """Yield bounds from both sides on 1 over the norm of a symmetric map, after each power step.

    The steps are on `width` random vectors. A lower bound fails if all of them have almost none of
    the leading mode, which has a chance of one in a million.
    """
    probes, growth = layout.random(width), 0.0
    least_part = np.sqrt(2 * scipy.special.gammaincinv(width / 2, _CHANCE))
    for step in count(1):
        images = action(probes)
        products = layout.sum(np.array([np.vdot(images, probes), np.vdot(images, images)]))
        if not (norm := np.sqrt(products[1])):
            yield from repeat((np.inf, np.inf))
        probes, growth = images / norm, growth + np.log(norm)
        yield float(np.exp((np.log(least_part) - growth) / step)), products[0] / products[1]
