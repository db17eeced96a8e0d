"""PETSc's solvers, with the same behaviour in the real and the complex build."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.checks import Array
from . import multigrid
from .orthonormal import OrthonormalBasis
from .petsc import (
    COMPLEX_BUILD,
    Product,
    in_pairs,
    row_by_row,
    temporary_options,
    to_first_rank,
    to_mat,
    to_rows,
)
from .ranks import Layout, on_first_rank
from .solver import Method, SolveError
from .sparse import SparseMatrix

FACTORISATIONS = ("cholesky", "lu")

_CYCLES = ("mg", "python")
_ALGEBRAIC_MULTIGRID = ("gamg", "hypre")
_MAX_COARSEST = 5000  # Unknowns of a coarsest level that can still be checked as a dense matrix.
_DEPENDENT = 1e-10  # A rotation this near to the other modes, as about a thin rod, adds nothing.


class Ksp:
    """A KSP on `matrix`, scaled to a unit diagonal so that units do not matter.

    In the real build, a complex matrix becomes a real one of 2 x 2 blocks.
    """

    def __init__(self, matrix: SparseMatrix, method: Method) -> None:
        self._layout, self._method = matrix.layout, method
        self._is_complex = matrix.is_complex
        self._in_real_blocks = self._is_complex and not COMPLEX_BUILD
        self._scale: Array | float = 1.0
        self._places: Array | None = None
        self._objects = ExitStack()
        try:
            self._ksp = self._own(PETSc.KSP().create(matrix.layout.comm))
            self._ksp.setOptionsPrefix(method.prefix)
            self._pc = self._own(self._ksp.getPC())
            self._set_operators(matrix)
            self._set_up()
        except BaseException:
            self.close()
            raise

    def _own(self, petsc_object: Any) -> Any:
        self._objects.callback(petsc_object.destroy)
        return petsc_object

    def _set_operators(self, matrix: SparseMatrix) -> None:
        options, diagonal = self._method.options, matrix.pivot_sizes
        is_multigrid = options.get("pc_type") in _ALGEBRAIC_MULTIGRID
        is_real_cg = options.get("ksp_type") == "cg" and not self._is_complex
        nodes = self._method.nodes if is_multigrid else None
        if is_multigrid:  # It needs constants to stay smooth.
            diagonal = np.full(len(diagonal), self._layout.max(diagonal.max(initial=0)))
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        scaled = thinned = matrix.scaled(self._scale)
        if nodes is not None:
            scaled, self._places = nodes.in_whole_blocks(scaled)
            thinned = scaled
        elif is_real_cg and (is_multigrid or options["pc_type"] == "bjacobi"):
            thinned = scaled.thinned()
        self._width = scaled.layout.local_size
        operator = self._to_mat(scaled, 1 if nodes is None else nodes.block_size)
        if nodes is not None:
            self._set_near_null_space(operator, nodes.rigid_body_modes)
        self._ksp.setOperators(
            operator, operator if thinned is scaled else self._to_mat(thinned, 1)
        )

    def _to_mat(self, matrix: SparseMatrix, block_size: int) -> PETSc.Mat:
        rows, layout = matrix.rows, matrix.layout
        if self._in_real_blocks:
            turn = np.array([[0.0, -1.0], [1.0, 0.0]])
            entries = rows.data[:, None, None]
            parts = entries.real * np.eye(2) + entries.imag * turn, rows.indices, rows.indptr
            layout, block_size = Layout(layout.comm, 2 * layout.local_size), 2 * block_size
            rows = scipy.sparse.bsr_array(parts, (layout.local_size, layout.size)).tocsr()
        mat = self._own(to_mat(rows, layout, layout, block_size))
        if "mat_type" in self._method.options:  # As for a GPU.
            with _bad_options():
                mat = self._own(mat.convert(self._method.options["mat_type"], PETSc.Mat()))
        is_symmetric = self._method.symmetric and not self._in_real_blocks
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        if "pc_factor_mat_ordering_type" in self._method.options:
            # Rounding may leave a zero on one side only, on which nested dissection never ends.
            mat.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
        return mat

    def _set_near_null_space(self, operator: PETSc.Mat, modes: Array) -> None:
        basis = OrthonormalBasis(self._layout, self._layout.local_size)
        basis.extend(modes, _DEPENDENT)
        modes = self._in_whole_blocks(basis.rows)
        if self._in_real_blocks:
            modes = np.vstack([modes, 1j * modes]).view(float)
        vectors = [self._own(operator.createVecRight()) for _ in modes]
        for vector, mode in zip(vectors, modes, strict=True):
            vector.array_w[:] = mode
        space = PETSc.NullSpace().create(vectors=vectors, comm=self._layout.comm)
        operator.setNearNullSpace(self._own(space))

    def _set_up(self) -> None:
        ksp, pc = self._ksp, self._pc
        self._vectors = [self._own(v) for v in self._own(ksp.getOperators()[0]).createVecs()]
        with temporary_options(self._method.prefix, self._method.options, self._method.used):
            with _bad_options():
                ksp.setFromOptions()
            factorises = pc.getType() in (*FACTORISATIONS, "redundant")
            self.is_direct = ksp.getType() == "preonly" and factorises
            self._rtol, self._most_iterations = ksp.rtol, ksp.max_it
            with self._naming_mumps_errors(), _failures():
                ksp.setUp()
                pc.setUpOnBlocks()
        self._package = pc.getFactorSolverType() if self.is_direct else None
        kind = "multigrid" if self._method.options.get("pc_type") in _CYCLES else pc.getType()
        self.name = "+".join(filter(None, [ksp.getType(), kind, self._package]))
        if self._layout.any(np.array(pc.getFailedReason() != 0)):
            with self._naming_mumps_errors():
                raise SolveError(f"{self.name} broke down in its set-up")

    @contextmanager
    def _naming_mumps_errors(self) -> Iterator[None]:
        """PETSc reports only that a factorisation has failed."""
        try:
            yield
        except SolveError as error:
            pc, code = self._pc, 0
            if pc.getType() in FACTORISATIONS and pc.getFactorSolverType() == "mumps":
                with suppress(PETSc.Error):
                    code = self._own(pc.getFactorMatrix()).getMumpsInfog(1)
            if code >= 0:
                raise
            raise SolveError(f"MUMPS failed with INFOG(1) = {code}", mumps_code=code) from error

    def close(self) -> None:
        """Free the PETSc objects."""
        self._objects.close()

    def patience(self, rtol: float) -> int:
        """Return the most iterations that may go into shrinking a residual by `rtol`."""
        if self._method.pace is None:
            return int(self._most_iterations)
        return min(int(self._most_iterations), self._method.pace.iterations(rtol))

    def solve(self, rows: Array, rtol: float) -> Array:
        """The solution for each row of a block."""
        rtol = min(rtol, self._rtol)
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=self.patience(rtol))
        late_options = {} if self.is_direct else self._method.options  # Blocks read theirs late.
        with (
            temporary_options(self._method.prefix, late_options, self._method.used),
            self._naming_mumps_errors(),
            _failures(),
        ):
            return self._through(self._solve, rows)

    def precondition(self, rows: Array) -> Array:
        """The preconditioner applied to each row."""
        return self._through(row_by_row(self._pc.apply, *self._vectors), rows)

    def require_definite_preconditioner(self) -> None:
        """Refuse a cycle that is indefinite because the matrix is."""
        if self._pc.getType() in ("mg", "gamg"):
            with _failures():
                self._check_levels()

    def _check_levels(self) -> None:
        comm, levels = self._layout.comm, range(self._pc.getMGLevels())
        smoothers = [self._own(self._pc.getMGSmoother(level)) for level in levels]
        coarsest, *finer = (self._own(smoother.getOperators()[0]) for smoother in smoothers)
        if any(self._own(mat.getDiagonal()).min()[1] <= 0 for mat in finer):
            raise SolveError("multigrid met a diagonal that is not positive")
        if coarsest.getSize()[0] > _MAX_COARSEST:
            raise SolveError("multigrid cannot coarsen the matrix")
        whole = to_rows(to_first_rank(coarsest))
        on_first_rank(comm, lambda: multigrid.require_positive_definite(whole.toarray()))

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

    def _in_whole_blocks(self, rows: Array) -> Array:
        if self._places is None:
            return rows
        whole = np.zeros((len(rows), self._width), rows.dtype)
        whole[:, self._places] = rows
        return whole

    def _through(self, action: Product, rows: Array) -> Array:
        """An action of PETSc's on rows in the numbers and units of the given matrix."""
        rows = self._in_whole_blocks(rows * self._scale)
        if self._in_real_blocks:
            result = action(np.ascontiguousarray(rows, complex).view(float)).view(complex)
        elif self._is_complex or not COMPLEX_BUILD:
            result = action(rows)
        else:  # Two rows share one tolerance, so they must be of one size.
            sizes = self._layout.norms(rows)[:, None]
            result = in_pairs(action, rows / np.where(sizes > 0, sizes, 1)) * sizes
        return (result if self._places is None else result[:, self._places]) * self._scale

    def _solve(self, block: Array) -> Array:
        if self._package != "mumps" or len(block) == 1:
            return row_by_row(self._solve_one, *self._vectors)(block)
        block = np.ascontiguousarray(block, PETSc.ScalarType)
        result = np.empty_like(block)
        size = (self._vectors[0].getSizes(), (None, len(block)))
        with ExitStack() as stack:
            dense = [
                PETSc.Mat().createDense(size, array=a.T, comm=self._layout.comm)
                for a in (block, result)
            ]
            for matrix in dense:
                stack.callback(matrix.destroy)
            self._ksp.matSolve(*dense)
        return result

    def _solve_one(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._ksp.solve(b, x)
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason == reasons.DIVERGED_INDEFINITE_MAT:
            raise SolveError(f"{self.name} met an indefinite matrix", indefinite=True)
        if reason < 0:
            name = next((k for k, v in vars(reasons).items() if v == reason), reason)
            raise SolveError(f"{self.name} ended with {name}")


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise SolveError(str(error)) from error


@contextmanager
def _bad_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise ValueError(f"PETSc does not accept petsc_options: {error}") from error
