"""Linear solves that are chosen for the user, checked, and replaced when they fail."""

import logging
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..common.checks import EPS, Array
from . import choices
from .nodes import Nodes
from .saddle import SaddleMatrix
from .solver import PRIVATE_PREFIX, LinearSolver, Method, SolveError
from .sparse import SparseMatrix

logger = logging.getLogger("ltmor_dolfinx")

Result = TypeVar("Result")

BEST_RTOL = 1e-15
"""No Krylov method gets further."""

_ROUNDING = 16 * EPS  # Of a residual, for rows of the usual length.
_NORM_GAP = 30  # Solvers stop on a preconditioned norm, which the true residual may exceed by far.
_LEAST_GAIN = 0.5  # However loose the tolerance, a solve must halve its residual.
_ROUNDING_FACTORS = (1, 10, 1000)  # Each refinement that is needed allows more for rounding.
_REFINEMENT_RTOL = 1e-3  # A refinement has only the last digits to mend.
_SINGULAR = (-6, -10)  # MUMPS's codes for a matrix that is so in structure, or in its values.
_REDUNDANT = (
    "{}. Every rank will now factorise the whole matrix of {:,} unknowns, which takes far more "
    "memory and time. To avoid that, give the job more memory or nodes, or choose an iterative "
    "solver in petsc_options."
)


class ExhaustedError(RuntimeError):
    """Every solver of a chain failed."""


@dataclass(eq=False)
class SolverPool:
    """Makes solvers, counts their work, and frees them all when its context closes.

    Attributes:
        direct: Whether factorisations come first.
        dimension: The dimension of the mesh.
        options: The user's PETSc options, with those in PETSc's database under the prefix.
        nodes: The nodes of the unknowns, if they are a vector field.
        in_blocks: Whether most solves will have many right-hand sides.
        one_by_one: Whether they will be many, and have one each. MUMPS is slow at those.
        used: The names of the options that PETSc has read. The pools of groups share it.
        fell_behind: The methods that were tried to spare multigrid, and proved too slow.
    """

    direct: bool
    dimension: int
    options: Mapping[str, Any] | None = None
    prefix: str = PRIVATE_PREFIX
    nodes: Nodes | None = None
    in_blocks: bool = False
    one_by_one: bool = False
    used: set[str] = field(default_factory=lambda: {"mat_type"})  # That one is applied here.
    fell_behind: list[Method] = field(default_factory=list)
    factorisations: int = field(default=0, init=False)
    solves: int = field(default=0, init=False)
    open: list["CheckedSolver"] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        given, prefix = self.options, self.prefix
        if not isinstance(given, Mapping | None) or not isinstance(prefix, str) or not prefix:
            raise TypeError("petsc_options must be a dict, and its prefix a non-empty string.")
        options = {str(key).lstrip("-"): value for key, value in (given or {}).items()}
        self.options = options | PETSc.Options(prefix).getAll()

    def __enter__(self) -> "SolverPool":
        return self

    def __exit__(self, *_: object) -> None:
        while self.open:
            self.open[-1].close()

    def unused_options(self, comm: MPI.Intracomm) -> list[str]:
        """Return the user's options that no solver on any rank has read. Collective."""
        if not self.options:
            return []
        used = set().union(*comm.allgather(self.used))
        return [name for name in self.options if name not in used]

    def solver(
        self,
        matrix: SparseMatrix,
        symmetric: bool,
        *,
        mass_dominates: bool = False,
        for_proof: bool = False,
        count_pivots: bool = False,
    ) -> "CheckedSolver":
        """A solver with the user's options on top. See `choices` for the keywords.

        A `SaddleMatrix` itself says whether it is symmetric, and is always factorised.
        """
        if isinstance(matrix, SaddleMatrix):
            factors, matrix = matrix.row_factors, matrix.symmetrised()
            symmetric = factors is not None
            chain = self._with_options(
                matrix, symmetric, choices.pivoting(matrix, symmetric, self.dimension)
            )
            return CheckedSolver(self, matrix, chain, factors)
        chain = choices.direct(
            matrix,
            symmetric,
            self.dimension,
            count_pivots=count_pivots,
            in_blocks=self.in_blocks,
            one_by_one=self.one_by_one,
        )
        if not self.direct:
            chain[:0] = choices.iterative(
                matrix,
                symmetric,
                mass_dominates=mass_dominates,
                is_vector=self.nodes is not None,
                for_proof=for_proof,
                needs_multigrid=bool(self.fell_behind),
            )
        return self.own_solver(matrix, self._with_options(matrix, symmetric, chain))

    def _with_options(
        self, matrix: SparseMatrix, symmetric: bool, chain: list[Method]
    ) -> list[Method]:
        if self.options:
            default = next(method for method in chain if method.takes_options)
            options = choices.overridden(default.options, self.options, matrix, symmetric)
            chain.insert(0, replace(default, options=options, prefix=self.prefix, used=self.used))
        return [replace(method, symmetric=symmetric) for method in chain]

    def own_solver(self, matrix: SparseMatrix, chain: Iterable[Method]) -> "CheckedSolver":
        """A solver with exactly these methods."""
        return CheckedSolver(self, matrix, [replace(method, nodes=self.nodes) for method in chain])

    def proving_solver(self, matrix: SparseMatrix) -> "CheckedSolver":
        """CG for `spectral_floor`, which the user's options do not reach."""
        chain = choices.iterative(matrix, True, is_vector=self.nodes is not None, for_proof=True)
        return self.own_solver(matrix, chain)

    def mass_solver(self, matrix: SparseMatrix, symmetric: bool = True) -> "CheckedSolver":
        """A solver for a mass matrix."""
        first = choices.jacobi() if symmetric else choices.iterative(matrix, False)[0]
        chain = [first, *choices.direct(matrix, symmetric, self.dimension)]
        return self.own_solver(matrix, [replace(method, symmetric=symmetric) for method in chain])


class CheckedSolver:
    """A chain of methods for one matrix; each takes over when the one before fails.

    If the matrix has `row_factors` on its rows, `solve` puts them on the loads.
    """

    def __init__(
        self,
        pool: SolverPool,
        matrix: SparseMatrix,
        chain: list[Method],
        row_factors: Array | None = None,
    ) -> None:
        self.matrix, self._pool, self._chain, self._row_factors = matrix, pool, chain, row_factors
        self._current: LinearSolver | None = None
        self._failures: list[str] = []
        diagonal = matrix.pivot_sizes
        self._root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        pool.open.append(self)

    @property
    def current(self) -> LinearSolver:
        """The solver in use, set up on first need."""
        while self._current is None:
            if not self._chain:
                raise ExhaustedError(
                    f"No linear solver worked: {'; '.join(self._failures)}. The matrix is singular "
                    "or too large for the memory; check the forms, or set petsc_options."
                )
            method = self._chain[0]
            try:
                self._current = method.make(self.matrix, method)
                self._pool.factorisations += method.options["pc_type"] != "jacobi"
            except SolveError as error:
                self.give_up(error)
        return self._current

    def give_up(self, error: SolveError) -> None:
        """Move on to the next method of the chain."""
        method = self._chain.pop(0)
        self._failures.append(str(error))
        if self.matrix.layout.comm.rank == 0:
            level = logging.INFO if method.prefix == PRIVATE_PREFIX else logging.WARNING
            logger.log(level, "A linear solver failed (%s); trying another.", error)
        self._close_current()
        if method.pace == choices.BEATS_MULTIGRID:
            self._pool.fell_behind.append(method)
        if roomier := choices.with_more_workspace(method, error.mumps_code):
            self._chain.insert(0, roomier)
        elif self._chain and self._chain[0].options["pc_type"] == "redundant":
            size = self.matrix.layout.size
            # A small singular matrix is only being probed, and is refused soon after.
            if size > choices.CHEAP_3D or error.mumps_code not in (0, *_SINGULAR):
                warnings.warn(_REDUNDANT.format(error, size), stacklevel=1)

    def probe(self, action: Callable[[LinearSolver], Result]) -> Result:
        """Return `action` of the first solver on which it works, for a matrix of unknown sign.

        Raises:
            SolveError: If one of them shows the matrix to be indefinite.
            ExhaustedError: If none works.
        """
        while True:
            try:
                return action(self.current)
            except SolveError as error:
                if error.indefinite:
                    raise
                self.give_up(error)

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row: to rounding by a factorisation, or else to about `rtol`."""
        if not len(rows) or not self.matrix.layout.size:
            return rows.copy()
        self._pool.solves += len(rows)
        rows = rows if self._row_factors is None else rows * self._row_factors
        while True:  # Until the chain is exhausted.
            solver = self.current
            try:
                return self._checked(solver, rows, max(rtol, BEST_RTOL))
            except SolveError as error:
                self.give_up(error)

    def gain(self) -> float:
        """Return by how much the inverse of the scaled matrix magnifies a random load."""
        layout, factors = self.matrix.layout, 1 if self._row_factors is None else self._row_factors
        field = self._root * self.solve(self._root * layout.random(1) / factors, BEST_RTOL)
        return float(layout.norms(field)[0])

    def _checked(self, solver: LinearSolver, rows: Array, rtol: float) -> Array:
        norms = self.matrix.layout.norms
        share = _ROUNDING if solver.is_direct else min(_NORM_GAP * rtol, _LEAST_GAIN)
        allowed, solution = share * norms(rows / self._root), solver.solve(rows, rtol)
        if solver.is_direct and self.matrix.is_extended:
            solution += solver.solve(rows - self.matrix(solution), rtol)
        for factor in _ROUNDING_FACTORS:
            residual = rows - self.matrix(solution)
            sizes = norms(residual / self._root)
            if (sizes <= allowed + _ROUNDING * factor * norms(solution * self._root)).all():
                return solution
            if not np.isfinite(sizes).all():
                break
            solution += solver.solve(residual, _REFINEMENT_RTOL)
        raise SolveError(f"{solver.name} left a large residual")

    def close(self) -> None:
        """Free the solver. Collective."""
        self._pool.open.remove(self)
        self._close_current()

    def _close_current(self) -> None:
        if self._current is not None:
            self._current.close()
        self._current = None
