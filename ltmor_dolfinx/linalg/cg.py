"""Conjugate gradients in real arithmetic, which a complex PETSc build cannot offer."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg

from ..common.checks import Array
from .ksp import SolveError
from .multigrid import Multigrid
from .sparse import SparseMatrix

JACOBI = {"ksp_type": "cg", "pc_type": "jacobi", "package": "scipy", "ksp_max_it": 1000}
MULTIGRID = {"ksp_type": "cg", "pc_type": "multigrid", "package": "scipy", "ksp_max_it": 200}

_LOOSEST = 0.1


class ConjugateGradients:
    """CG for a real symmetric matrix, with the part of `Ksp` that an iterative solver has.

    Tolerances are on the norm `sqrt(r' P^-1 r)` of the residual.
    """

    exact = False

    def __init__(self, matrix: SparseMatrix, preconditioner: str, max_iterations: int) -> None:
        self.name, self._limit = f"cg+{preconditioner}", max_iterations
        self._layout, self._matrix = matrix.layout, matrix.in_doubles()
        if self._layout.any(matrix.diagonal <= 0):
            raise SolveError(f"{self.name} met a diagonal that is not positive")
        self._weights = 1 / matrix.diagonal
        self._apply: Callable[[Array], Array] = partial(np.multiply, self._weights)
        if preconditioner == "multigrid":
            self._apply = Multigrid(self._matrix)

    def precondition(self, rows: Array) -> Array:
        """The preconditioner applied to each row."""
        return np.array([self._apply(row) for row in rows]).reshape(rows.shape)

    def solve(self, rows: Array, rtol: float, preconditioned: Array | None = None) -> Array:
        """The solution for each row, to about `rtol`. `precondition(rows)` may be given."""
        if preconditioned is None:
            preconditioned = self.precondition(rows)
        solutions = np.zeros(rows.shape)
        for solution, row, first in zip(solutions, rows, preconditioned, strict=True):
            self._improve(solution, row.copy(), first, min(rtol, _LOOSEST))
        return solutions

    def _improve(self, solution: Array, residual: Array, first: Array, rtol: float) -> None:
        start = self._square(residual, first)
        if start == 0:
            return
        plain = self._square(residual, self._weights * residual)
        for step, direction, square in self._iterations(residual, first, start):
            solution += step * direction
            # The two norms fall alike, so the last cycle, which would only measure, is spared.
            before, plain = plain, self._square(residual, self._weights * residual)
            if square * plain <= rtol**2 * start * before:
                return

    def ritz_values(self, load: Array, residual_norm: float) -> Array:
        """Those of the preconditioned matrix, once the residual of `load` is that small."""
        first, steps, squares = self._apply(load), list[float](), list[float]()
        for step, _, square in self._iterations(load.copy(), first, self._square(load, first)):
            squares.append(square)
            if steps and square <= residual_norm**2:
                break
            steps.append(step)
        inverses, ratios = 1 / np.array(steps), np.divide(squares[1:], squares[:-1])
        ratios = ratios[: len(steps) - 1]
        diagonal = inverses + np.append(0, ratios * inverses[:-1])
        return scipy.linalg.eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) * inverses[:-1])

    def _iterations(
        self, residual: Array, direction: Array, square: float
    ) -> Iterator[tuple[float, Array, float]]:
        """Lowers `residual` in place. Gives each step, its direction, and `r' P^-1 r` before it."""
        for _ in range(self._limit):
            if square == 0:
                return
            image = self._matrix(direction)
            curvature = float(self._layout.sum(direction @ image))
            if not curvature > 0:
                raise SolveError(f"{self.name} met an indefinite matrix", curvature <= 0)
            residual -= square / curvature * image
            yield square / curvature, direction, square
            smoothed = self._apply(residual)
            before, square = square, self._square(residual, smoothed)
            smoothed += square / before * direction
            direction = smoothed
        raise SolveError(f"{self.name} did not converge")

    def _square(self, residual: Array, smoothed: Array) -> float:
        square = float(self._layout.sum(residual @ smoothed))
        if not square >= 0:
            raise SolveError(f"the preconditioner of {self.name} is indefinite")
        return square

    def close(self) -> None:
        """Nothing outlives the object."""
