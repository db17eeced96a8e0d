"""Linear solves that are chosen for the user, checked, and replaced when they fail."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..common.checks import EPS, Array
from . import cg, choices, superlu
from .choices import Options
from .ksp import Ksp, SolveError
from .sparse import SparseMatrix

logger = logging.getLogger("ltmor_dolfinx")

PRIVATE_PREFIX = "ltmorprivate_"


class SolverPool:
    """Makes solvers, counts their work, and frees them all when its context closes.

    Attributes:
        direct: Whether factorisations come first.
        options: The user's PETSc options, with those in PETSc's database under the prefix.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        direct: bool,
        dimension: int,
        options: Mapping[str, Any] | None = None,
        prefix: str = PRIVATE_PREFIX,
    ) -> None:
        if not isinstance(options, Mapping | None) or not isinstance(prefix, str) or not prefix:
            raise TypeError("petsc_options must be a dict, and its prefix a non-empty string.")
        self.comm, self.direct, self.dimension, self.prefix = comm, direct, dimension, prefix
        self.options = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        self.options |= PETSc.Options(prefix).getAll()
        self.factorisations = self.solves = 0
        self.open: list[CheckedSolver] = []

    def __enter__(self) -> "SolverPool":
        return self

    def __exit__(self, *_: object) -> None:
        while self.open:
            self.open[-1].close()
        PETSc.garbage_cleanup(self.comm)

    def solver(
        self,
        matrix: SparseMatrix,
        symmetric: bool,
        *,
        mass_dominates: bool = False,
        count_pivots: bool = False,
    ) -> "CheckedSolver":
        """A solver for a shifted matrix, with the user's options on top."""
        chain = choices.direct(matrix, symmetric, self.dimension, count_pivots)
        if not self.direct:
            chain = choices.iterative(matrix, symmetric, mass_dominates) + chain
        attempts = [(options, PRIVATE_PREFIX) for options in chain]
        if self.options:
            default = next(options for options in chain if "package" not in options)
            first = choices.overridden(default, self.options, matrix, symmetric)
            attempts.insert(0, (first, self.prefix))
        return CheckedSolver(self, matrix, symmetric, attempts)

    def own_solver(self, matrix: SparseMatrix, chain: Iterable[Options]) -> "CheckedSolver":
        """A solver for a symmetric matrix that the user's options do not reach."""
        return CheckedSolver(self, matrix, True, [(options, PRIVATE_PREFIX) for options in chain])

    def mass_solver(self, matrix: SparseMatrix) -> "CheckedSolver":
        """A solver for a mass matrix."""
        chain = [cg.JACOBI, *choices.direct(matrix, True, self.dimension, False)]
        return self.own_solver(matrix, chain)


class CheckedSolver:
    """A chain of solvers for one matrix; each takes over when the one before fails."""

    def __init__(
        self,
        pool: SolverPool,
        matrix: SparseMatrix,
        symmetric: bool,
        attempts: list[tuple[Options, str]],
    ) -> None:
        self.matrix = matrix
        self._pool, self._symmetric, self._attempts = pool, symmetric, attempts
        self._ksp: Any = None
        self._failures: list[str] = []
        diagonal = np.abs(matrix.diagonal)
        self._root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        pool.open.append(self)

    @property
    def ksp(self) -> Any:
        """The solver in use, set up on first need."""
        while self._ksp is None:
            if not self._attempts:
                raise ExhaustedError(
                    f"No linear solver worked: {'; '.join(self._failures)}. The matrix is singular "
                    "or too large for the memory; check the forms, or set petsc_options."
                )
            options, prefix = self._attempts[0]
            try:
                if options == superlu.RECIPE:
                    self._ksp = superlu.SuperLU(self.matrix)
                elif options.get("package") == "scipy":
                    kind, limit = options["pc_type"], options["ksp_max_it"]
                    self._ksp = cg.ConjugateGradients(self.matrix, kind, limit)
                else:
                    self._ksp = Ksp(self.matrix, self._symmetric, options, prefix)
                self._pool.factorisations += options["pc_type"] != "jacobi"
            except SolveError as error:
                self.give_up(error)
        return self._ksp

    def give_up(self, error: SolveError) -> None:
        """Move on to the next solver of the chain."""
        _, prefix = self._attempts.pop(0)
        self._failures.append(str(error))
        if self.matrix.layout.comm.rank == 0:
            level = logging.INFO if prefix == PRIVATE_PREFIX else logging.WARNING
            logger.log(level, "A linear solver failed (%s); trying another.", error)
        if self._ksp is not None:
            self._ksp.close()
        self._ksp = None

    def solve(self, rows: Array, rtol: float, preconditioned: Array | None = None) -> Array:
        """The solution for each row: to rounding by a factorisation, or else to about `rtol`.

        `ksp.precondition(rows)` may be given, where it is at hand.
        """
        if not len(rows) or not self.matrix.layout.size:
            return rows.copy()
        self._pool.solves += len(rows)
        while True:
            ksp = self.ksp
            try:
                return self._checked(ksp, rows, max(rtol, 1e-15), preconditioned)
            except SolveError as error:
                preconditioned = None
                self.give_up(error)

    def _checked(self, ksp: Any, rows: Array, rtol: float, preconditioned: Array | None) -> Array:
        norms = self.matrix.layout.norms
        # Solvers stop on a preconditioned norm, which the true residual may exceed by far.
        allowed = norms(rows / self._root) * (16 * EPS if ksp.exact else min(30 * rtol, 0.5))
        start = [preconditioned] if isinstance(ksp, cg.ConjugateGradients) else []
        solution = ksp.solve(rows, rtol, *start)
        if ksp.exact and self.matrix.is_extended:
            solution += ksp.solve(rows - self.matrix(solution), rtol)
        for patience in (1, 10, 1000):
            residual = rows - self.matrix(solution)
            sizes = norms(residual / self._root)
            rounding = 16 * EPS * patience * norms(solution * self._root)
            if (sizes <= allowed + rounding).all():
                return solution
            if not np.isfinite(sizes).all():
                break
            solution += ksp.solve(residual, 1e-3)
        raise SolveError(f"{ksp.name} left a large residual")

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        self._pool.open.remove(self)
        if self._ksp is not None:
            self._ksp.close()
        self._ksp = None


class ExhaustedError(RuntimeError):
    """Every solver of a chain failed."""
