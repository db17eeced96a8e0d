"""Proper orthogonal decomposition of coordinates, by SLEPc."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..common.checks import Array
from ..common.dense import compress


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
        # A seminorm will do: its null space gets a tiny weight.
        root = np.linalg.cholesky(product + 1e-13 * np.trace(product) * np.eye(size))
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
