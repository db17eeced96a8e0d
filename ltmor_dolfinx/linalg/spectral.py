"""Singular values and eigenvalues, by SLEPc."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..common.checks import Array
from ..common.dense import compress
from .petsc import Product
from .pool import CheckedSolver
from .ranks import Layout
from .sparse import SparseMatrix

_NULL_WEIGHT = 1e-13  # Of the trace: the weight of a seminorm's null space, just over rounding.
_EIGEN_RESIDUAL = 1e-4  # The error of a symmetric eigenvalue is about the square of this.
_SOLVE_ACCURACY = 1e-8  # Far below that residual.
_MAX_RESTARTS = 20  # In a cluster of eigenvalues, the value is good long before its vector is.


def pod(snapshots: Array, product: Array | None = None) -> tuple[Array, Array]:
    """Singular values, and orthonormal columns of which the first `r` span the first `r` modes.

    The snapshots come as coordinates in an orthonormal basis, never as a correlation matrix, which
    would lose all singular values below 1e-8 of the first.

    Args:
        snapshots: Weighted snapshots, as columns.
        product: The Gram matrix of that basis in the inner product of the POD, if it is another.
    """
    size = len(snapshots)
    if not snapshots.any():
        return np.zeros(size), np.eye(size)
    if product is None:
        return _svd(snapshots)
    try:
        root = np.linalg.cholesky(product + _NULL_WEIGHT * np.trace(product) * np.eye(size))
    except np.linalg.LinAlgError:
        raise ValueError(
            "product is not an inner product: it is negative for some field."
        ) from None
    values, vectors = _svd(root.T @ snapshots)
    return values, np.linalg.qr(np.linalg.solve(root.T, vectors))[0]


def _svd(matrix: Array) -> tuple[Array, Array]:
    size, scale = len(matrix), np.abs(matrix).max()
    square = np.zeros((size, size), PETSc.ScalarType, order="F")
    narrow = compress(matrix / scale)
    square[:, : narrow.shape[1]] = narrow
    values, vectors = np.zeros(size), np.zeros((size, size), PETSc.ScalarType)
    with ExitStack() as stack:
        dense = PETSc.Mat().createDense((size, size), array=square, comm=MPI.COMM_SELF)
        svd, left = SLEPc.SVD().create(MPI.COMM_SELF), dense.createVecLeft()
        for petsc_object in (dense, left, svd):
            stack.callback(petsc_object.destroy)
        svd.setOperators(dense)
        svd.setType(SLEPc.SVD.Type.LAPACK)
        svd.setDimensions(size)
        svd.solve()
        if svd.getConverged() < size:
            raise RuntimeError("SLEPc's singular value decomposition did not converge.")
        for i in range(size):
            values[i] = svd.getSingularTriplet(i, left)
            vectors[:, i] = left.array_r
    # A complex build returns each vector with an arbitrary phase.
    peaks = vectors[np.abs(vectors).argmax(axis=0), np.arange(size)]
    modes, triangle = np.linalg.qr((vectors * np.abs(peaks) / peaks).real)
    return scale * values, modes * np.where(triangle.diagonal() < 0, -1, 1)


@dataclass(frozen=True)
class _Shell:
    """A real linear map as the context of one of PETSc's Python matrices or preconditioners."""

    action: Product

    def apply(self, _: object, source: PETSc.Vec, target: PETSc.Vec) -> None:
        vector = source.array_r
        if np.isrealobj(vector):
            target.array_w[:] = self.action(vector[None])[0]
        else:
            real, imaginary = self.action(np.array([vector.real, vector.imag]))
            target.array_w[:] = real + 1j * imaginary

    mult = apply


@contextmanager
def _eigensolver(
    layout: Layout, *actions: Product
) -> Iterator[tuple[SLEPc.EPS, list[tuple[Array, Array]]]]:
    """SLEPc's solver for a map or a pencil, with the Ritz values and residuals of each restart."""
    restarts: list[tuple[Array, Array]] = []

    def monitor(*arguments: Any) -> None:
        *_, values, residuals = arguments
        restarts.append((np.array(values, complex), np.array(residuals)))

    with ExitStack() as stack:
        sizes = [(layout.local_size, layout.size)] * 2
        pencil = [PETSc.Mat().createPython(sizes, _Shell(a), layout.comm) for a in actions]
        eps, start = SLEPc.EPS().create(layout.comm), pencil[0].createVecRight()
        for petsc_object in (*pencil, eps, start):
            stack.callback(petsc_object.destroy)
        start.array_w[:] = layout.random(1)[0]
        eps.setOperators(*pencil)
        eps.setInitialSpace(start)
        eps.setMonitor(monitor)
        yield eps, restarts


def largest_eigenvalue(matrix: SparseMatrix, solver: CheckedSolver) -> float:
    """Return the largest eigenvalue of a symmetric `matrix` over the matrix of `solver`."""
    layout = matrix.layout
    with _eigensolver(layout, matrix, solver.matrix) as (eps, restarts), ExitStack() as stack:
        transform = eps.getST()
        ksp = transform.getKSP()
        pc = ksp.getPC()
        for petsc_object in (transform, ksp, pc):
            stack.callback(petsc_object.destroy)
        ksp.setType("preonly")
        pc.setType("python")
        pc.setPythonContext(_Shell(lambda rows: solver.solve(rows, _SOLVE_ACCURACY)))
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setTolerances(_EIGEN_RESIDUAL, _MAX_RESTARTS)
        eps.solve()
    return float(layout.max(restarts[-1][0].real.max()))


def ritz_values(
    matrix: SparseMatrix, solver: CheckedSolver, steps: int, rtol: float
) -> tuple[Array, Array]:
    """Return the Ritz values of `matrix` over that of `solver` after `steps`, with residuals."""
    return ritz_values_of(matrix.layout, lambda rows: solver.solve(matrix(rows), rtol), steps, rtol)


def ritz_values_of(layout: Layout, action: Product, steps: int, rtol: float) -> tuple[Array, Array]:
    """Return the Ritz values of a real linear map after `steps` of Arnoldi, with residuals."""
    with _eigensolver(layout, action) as (eps, restarts):
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setDimensions(1, min(steps, layout.size))
        eps.setTolerances(rtol, 1)
        eps.setTrackAll(True)
        eps.solve()
    values, residuals = layout.comm.bcast(restarts[-1])
    return values, residuals
