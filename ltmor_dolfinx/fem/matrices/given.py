"""A user's matrices and vectors, whole or distributed, as this rank's rows."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...common.checks import Array, real_array
from ...linalg.exchange import Exchange
from ...linalg.ranks import Layout, shared_errors
from ...linalg.sparse import SparseMatrix
from ..checks.arguments import dense, vector_of
from .matrix_graph import with_narrow_indices


def is_distributed(given: Any) -> bool:
    """Return whether this is a PETSc matrix or vector on more than one rank."""
    is_petsc = isinstance(given, PETSc.Mat | PETSc.Vec)
    return bool(is_petsc and given.handle and given.getComm().getSize() > 1)


def _is_on(given: Any, comm: MPI.Intracomm) -> bool:
    return MPI.Comm.Compare(given.getComm().tompi4py(), comm) in (MPI.IDENT, MPI.CONGRUENT)


def communicator(comm: MPI.Intracomm | None, given: Iterable[Any]) -> MPI.Intracomm:
    """Return the ranks of a problem: those asked for, or those of its distributed objects."""
    distributed = list(filter(is_distributed, given))
    if comm is None:
        comm = MPI.COMM_WORLD if distributed else MPI.COMM_SELF
    if not all(_is_on(each, comm) for each in distributed):
        raise ValueError(
            "The distributed PETSc matrices and vectors must all be on the ranks of comm, which is "
            "MPI.COMM_WORLD unless given. Make them on one communicator, and give that as comm=."
        )
    return comm


def layout_of(comm: MPI.Intracomm, matrices: Sequence[tuple[str, Any]]) -> Layout:
    """Return the layout of the first distributed one of some labelled matrices, or an even one."""
    with shared_errors(comm):
        size = _shape(*matrices[0])[0]
        local_sizes = [_sizes(label, a)[0][0] for label, a in matrices if is_distributed(a)]
    return Layout(comm, local_sizes[0]) if local_sizes else Layout.even(comm, size)


def _sizes(label: str, matrix: PETSc.Mat) -> Any:
    if not matrix.handle or not matrix.isAssembled():
        raise ValueError(f"{label} is not assembled. Call its assemble() first.")
    return matrix.getSizes()


def _shape(label: str, given: Any) -> tuple[int, ...]:
    if isinstance(given, PETSc.Mat):
        return tuple(whole for _, whole in _sizes(label, given))
    if not (scipy.sparse.issparse(given) or isinstance(given, np.ndarray)) or given.ndim != 2:
        raise TypeError(
            f"{label} must be a SciPy sparse matrix or a 2D array, or a PETSc matrix, not "
            f"{type(given).__name__}."
        )
    return tuple(given.shape)


def _own_rows(label: str, matrix: PETSc.Mat) -> Any:
    """A copy of this rank's rows of a PETSc matrix. Collective on its ranks."""
    (height, _), (_, width) = _sizes(label, matrix)
    if matrix.getType() in ("python", "shell"):
        raise TypeError(f"{label} is matrix-free, but its entries are needed. Assemble it as AIJ.")
    plain = (
        matrix if matrix.getType() in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat())
    )
    starts, columns, values = plain.getValuesCSR()
    if plain is not matrix:
        plain.destroy()
    return scipy.sparse.csr_array((values, columns, starts), shape=(height, width))


def square_matrix(given: Any, label: str, layout: Layout) -> SparseMatrix:
    """Return a copy of a matrix on the unknowns. Collective."""
    with shared_errors(layout.comm):
        if (shape := _shape(label, given)) != (layout.size,) * 2 or not layout.size:
            raise ValueError(f"{label} must be square and of the size of M, but has shape {shape}.")
        if is_distributed(given) and given.getLocalSize()[0] != layout.local_size:
            raise ValueError(
                f"{label} has other rows on this rank than the matrices before it. Make all with "
                "the same local sizes."
            )
        rows = _own_rows(label, given) if isinstance(given, PETSc.Mat) else given
        rows = scipy.sparse.csr_array(rows)
        rows = rows if is_distributed(given) else rows[layout.owned].copy()
        rows.data = real_array(rows.data, label)
    return SparseMatrix(layout, with_narrow_indices(rows))


def vectors_of(given: Any, label: str, layout: Layout, axis: int | None = None) -> Array:
    """Return this rank's entries of one vector, or a row for each of several. Collective.

    Args:
        given: A vector, be it a row or a column; or a matrix of them.
        label: What messages call it.
        layout: The layout of the unknowns.
        axis: That along which the vectors of a matrix lie: 0 for columns. None refuses a matrix.
    """
    comm, size = layout.comm, layout.size
    if isinstance(given, PETSc.Mat | PETSc.Vec):
        with shared_errors(comm):
            if not given.handle:
                raise ValueError(f"{label} has been destroyed, or was never created.")
            shape = _shape(label, given) if isinstance(given, PETSc.Mat) else (given.getSize(),)
    else:
        shape = (given := dense(given, label, comm)).shape
    is_one = len(shape) != 2 or axis is None or shape == (1, size) or (axis and shape == (size, 1))
    with shared_errors(comm):
        if is_one and (np.prod(shape) != size or size != max(shape, default=1)):
            raise ValueError(f"{label} must be a vector of length {size}, but has shape {shape}.")
        if not is_one and (shape[axis or 0] != size or (axis and not shape[0])):
            each = "a row for each component" if axis else "a column for each signal"
            raise ValueError(
                f"{label} must have length {size}, with {each}, but has shape {shape}."
            )
    if isinstance(given, np.ndarray):
        if is_one:
            return vector_of(given, [size], label, comm)[layout.owned]
        return (given if axis else given.T)[:, layout.owned].copy()
    rows = _from_petsc(given, label, layout, in_rows=shape[0] != size if is_one else bool(axis))
    return rows[0] if is_one else rows


def _from_petsc(given: Any, label: str, layout: Layout, in_rows: bool) -> Array:
    """This rank's entries of a PETSc vector, or of the rows or the columns of a matrix."""
    with shared_errors(layout.comm):
        if isinstance(given, PETSc.Vec):
            entries = given.array_r[None].copy()
        else:
            entries = _own_rows(label, given)
    if isinstance(given, PETSc.Mat):
        if in_rows and is_distributed(given):  # Each rank has some whole rows.
            entries = SparseMatrix(Layout(layout.comm, entries.shape[0]), entries, layout)
            entries, in_rows = entries.transposed.rows, False
        entries = entries if in_rows else entries.T
    entries = dense(entries, label, layout.comm)
    if not is_distributed(given):
        return entries[:, layout.owned].copy()
    theirs = Layout(layout.comm, entries.shape[1])
    with closing(Exchange(theirs, layout.owned.start + np.arange(layout.local_size))) as exchange:
        return exchange.fetch(entries)
