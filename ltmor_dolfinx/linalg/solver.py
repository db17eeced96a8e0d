"""What every linear solver offers, and the description from which one is made."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from ..common.checks import TINY, Array
from .nodes import Nodes
from .sparse import SparseMatrix

PRIVATE_PREFIX = "ltmorprivate_"
"""The options prefix of the solves that the user's options must not reach."""


class SolveError(Exception):
    """A solver did not converge, or could not be set up.

    Attributes:
        indefinite: Whether it has shown that the matrix is not positive definite.
        mumps_code: MUMPS's `INFOG(1)`, if that was the solver.
    """

    def __init__(self, message: str, indefinite: bool = False, mumps_code: int = 0) -> None:
        super().__init__(message)
        self.indefinite, self.mumps_code = indefinite, mumps_code


def require_positive_diagonal(matrix: SparseMatrix, solver: str) -> None:
    """Jacobi and Gauss-Seidel steps divide by it, and are definite only then. Collective."""
    if matrix.layout.any(matrix.diagonal <= 0):
        raise SolveError(f"{solver} met a diagonal that is not positive")


class LinearSolver(Protocol):
    """A solver for one matrix. Its methods are collective, and raise `SolveError`.

    Attributes:
        name: For the report.
        is_direct: Whether it is a factorisation, which solves to rounding.
    """

    name: str
    is_direct: bool

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row of a block, to about `rtol` in the preconditioner's norm."""

    def precondition(self, rows: Array) -> Array:
        """The preconditioner applied to each row."""

    def patience(self, rtol: float) -> int:
        """Return the most iterations that may go into shrinking a residual by `rtol`."""

    def require_definite_preconditioner(self) -> None:
        """Refuse a preconditioner that is indefinite in a way that CG would not notice."""

    def negative_pivots(self) -> int | None:
        """The number of eigenvalues that are not positive, where a factorisation tells it."""

    def close(self) -> None:
        """Free the memory of the solver."""


@dataclass(frozen=True)
class Pace:
    """The iterations beyond which the next solver of a chain is likely to be done sooner."""

    to_start: int
    per_digit: float

    def iterations(self, rtol: float) -> int:
        """Return how many may go into shrinking a residual by `rtol`."""
        return self.to_start + int(-self.per_digit * math.log10(min(max(rtol, TINY), 1)))


@dataclass(frozen=True)
class Method:
    """One way to solve a linear system.

    Attributes:
        make: The solver's class.
        options: In PETSc's words, whichever library runs it.
        takes_options: Whether the user's options may go on top.
        prefix: The prefix of the options in PETSc's database.
        symmetric: Whether the matrix is.
        nodes: The nodes of the unknowns, if they are a vector field.
        used: Gathers the names of the options that PETSc has read.
        pace: A limit on the iterations of each solve, beside that in `options`.
    """

    make: Callable[[SparseMatrix, "Method"], LinearSolver]
    options: Mapping[str, Any]
    takes_options: bool = False
    prefix: str = PRIVATE_PREFIX
    symmetric: bool = True
    nodes: Nodes | None = None
    used: set[str] | None = None
    pace: Pace | None = None
