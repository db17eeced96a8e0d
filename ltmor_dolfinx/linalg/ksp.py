"""One PETSc solver for one matrix, with the same behaviour in the real and the complex build."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.checks import Array
from .sparse import SparseMatrix

COMPLEX_BUILD = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))
FACTORISATIONS = ("cholesky", "lu")


class SolveError(Exception):
    """PETSc did not converge, or could not factorise."""

    def __init__(self, message: str, indefinite: bool = False) -> None:
        super().__init__(message)
        self.indefinite = indefinite


@contextmanager
def temporary_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put `options` in PETSc's database for a while. Those already there win."""
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    try:
        for key in added:
            database[key] = options[key]
        yield
    finally:
        for key in added:
            database.delValue(key)


class Ksp:
    """A KSP on `matrix`, scaled to a unit diagonal so that units do not matter.

    In the real build, a complex matrix becomes a real one of 2 x 2 blocks.
    """

    def __init__(
        self, matrix: SparseMatrix, symmetric: bool, options: Mapping[str, Any], prefix: str
    ) -> None:
        self._layout, self._options, self._prefix = matrix.layout, options, prefix
        self._is_complex = np.iscomplexobj(matrix.rows.data)
        self._blocked = self._is_complex and not COMPLEX_BUILD
        diagonal = np.abs(matrix.diagonal)
        if options.get("pc_type") in ("gamg", "hypre"):  # Multigrid needs constants to stay smooth.
            diagonal = np.full(len(diagonal), self._layout.max(diagonal.max(initial=0)))
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self._objects = ExitStack()
        try:
            scaled = matrix.scaled(self._scale)
            may_thin = options.get("ksp_type") == "cg" and options["pc_type"] in ("bjacobi", "gamg")
            thinned = scaled.thinned() if may_thin and not self._is_complex else None
            self._set_up(scaled.rows, thinned, symmetric and not self._blocked)
        except BaseException:
            self.close()
            raise

    def _own(self, petsc_object: Any) -> Any:
        self._objects.callback(petsc_object.destroy)
        return petsc_object

    def _petsc_matrix(self, rows: Any, symmetric: bool) -> Any:
        csr = [a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices)]
        csr.append(rows.data.astype(PETSc.ScalarType, copy=False))
        size, comm = (rows.shape, rows.shape), self._layout.comm
        matrix = self._own(PETSc.Mat().createAIJ(size, 1 + self._blocked, csr=csr, comm=comm))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        return matrix

    def _set_up(self, rows: Any, thinned: SparseMatrix | None, symmetric: bool) -> None:
        comm = self._layout.comm
        if self._blocked:
            turn = np.array([[0.0, -1.0], [1.0, 0.0]])
            blocks = (
                rows.data.real[:, None, None] * np.eye(2) + rows.data.imag[:, None, None] * turn
            )
            shape = tuple(2 * n for n in rows.shape)
            rows = scipy.sparse.bsr_array((blocks, rows.indices, rows.indptr), shape=shape).tocsr()
        operator = preconditioning = self._petsc_matrix(rows, symmetric)
        if thinned is not None:
            preconditioning = self._petsc_matrix(thinned.rows, symmetric)
        self._x, self._b = map(self._own, operator.createVecs())
        self._ksp = ksp = self._own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(operator, preconditioning)
        self._pc = self._own(ksp.getPC())
        with temporary_options(self._prefix, self._options):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc does not accept petsc_options: {error}") from error
            self.exact = ksp.getType() == "preonly" and self._pc.getType() in (
                *FACTORISATIONS,
                "redundant",
            )
            ksp.setComputeEigenvalues(ksp.getType() == "cg")
            self._rtol = ksp.rtol
            with _failures():
                ksp.setUp()
                self._pc.setUpOnBlocks()
        self._package = self._pc.getFactorSolverType() if self.exact else None
        self.name = "+".join(filter(None, [ksp.getType(), self._pc.getType(), self._package]))
        if self._layout.any(np.array(self._pc.getFailedReason() != 0)):
            raise SolveError(f"{self.name} broke down in its set-up")

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        self._objects.close()

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row of a block."""
        self._ksp.setTolerances(rtol=min(rtol, self._rtol), atol=0.0)
        with temporary_options(self._prefix, {} if self.exact else self._options), _failures():
            return self._through(self._solve, rows)

    def precondition(self, rows: Array) -> Array:
        """The preconditioner applied to each row."""
        return self._through(lambda block: self._each(self._pc.apply, block), rows)

    def ritz_values(self, load: Array, residual_norm: float) -> Array:
        """Those of the preconditioned matrix, once CG's residual of `load` is that small."""
        size = float(self._layout.sum(load @ self.precondition(load[None])[0]))
        if not size > 0:
            raise SolveError("the preconditioner is indefinite")
        self.solve(load[None], float(residual_norm / np.sqrt(max(size, 1))))
        return np.sort(self._ksp.computeEigenvalues().real)

    def negative_pivots(self) -> int | None:
        """The number of eigenvalues that are not positive, where the factorisation tells it."""
        counts = self._package == "petsc" or (self._package == "mumps" and not COMPLEX_BUILD)
        if not counts or self._pc.getType() != "cholesky":
            return None
        factor = self._own(self._pc.getFactorMatrix())
        if self._package == "petsc":
            return int(sum(factor.getInertia()[:2]))
        # In parallel, MUMPS leaves its last front out of the count unless ICNTL(13) is set.
        counted = self._layout.comm.size == 1 or self._layout.max(factor.getMumpsIcntl(13)) > 0
        return int(factor.getMumpsInfog(12)) if counted else None

    def _through(self, action: Any, rows: Array) -> Array:
        rows = rows * self._scale
        if self._blocked:
            result = action(np.ascontiguousarray(rows, complex).view(float)).view(complex)
        elif self._is_complex or not COMPLEX_BUILD:
            result = action(rows)
        else:  # A real matrix in the complex build takes two rows at once.
            sizes = self._layout.norms(rows)[:, None]
            rows = rows / np.where(sizes > 0, sizes, 1)
            packed = rows[::2].astype(complex)
            packed.imag[: len(rows) // 2] = rows[1::2]
            packed = action(packed)
            rows[::2], rows[1::2] = packed.real, packed.imag[: len(rows) // 2]
            result = rows * sizes
        return result * self._scale

    def _solve(self, block: Array) -> Array:
        if self._package != "mumps" or len(block) == 1:
            return self._each(self._solve_one, block)
        block, result = (
            np.ascontiguousarray(block, PETSc.ScalarType),
            np.empty(block.shape, PETSc.ScalarType),
        )
        size = (self._x.getSizes(), (None, len(block)))
        with ExitStack() as stack:
            dense = [
                PETSc.Mat().createDense(size, array=a.T, comm=self._layout.comm)
                for a in (block, result)
            ]
            for matrix in dense:
                stack.callback(matrix.destroy)
            self._ksp.matSolve(*dense)
        return result

    def _solve_one(self, b: Any, x: Any) -> None:
        self._ksp.solve(b, x)
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason < 0:
            name = next((k for k, v in vars(reasons).items() if v == reason), reason)
            raise SolveError(
                f"{self.name} ended with {name}", reason == reasons.DIVERGED_INDEFINITE_MAT
            )

    def _each(self, action: Any, block: Array) -> Array:
        result = np.empty(block.shape, PETSc.ScalarType)
        for row, out in zip(block, result, strict=True):
            self._b.array_w[:] = row
            action(self._b, self._x)
            out[:] = self._x.array_r
        return result


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise SolveError(str(error)) from error
