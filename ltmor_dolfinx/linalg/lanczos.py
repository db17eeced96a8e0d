"""The recurrence of CG, run for what it shows of a spectrum and not for a solution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..common.checks import Array
from .ranks import Layout
from .solver import LinearSolver, SolveError
from .sparse import SparseMatrix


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
