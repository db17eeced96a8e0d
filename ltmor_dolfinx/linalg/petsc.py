"""PETSc's objects: making matrices, holding them while a call lasts, and freeing them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common.checks import Array
from .ranks import Layout

COMPLEX_BUILD = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))

Handle = TypeVar("Handle")


class _Distributed(Protocol):
    layout: Layout


_held: WeakKeyDictionary[_Distributed, dict[str, Any]] = WeakKeyDictionary()


def held(owner: _Distributed, name: str, make: Callable[[], Handle]) -> Handle:
    """The PETSc objects of `owner`, made on first need and kept to the end of `petsc_scope`."""
    handles = _held.setdefault(owner, {})
    if name not in handles:
        handles[name] = make()
    return handles[name]


@contextmanager
def petsc_scope(comm: MPI.Intracomm) -> Iterator[None]:
    """Free what is `held` on `comm` at the end. Collective.

    Python's collector cannot: it runs at other times on each rank. An object that is left also
    keeps a copy of the communicator, of which MPI has only a few thousand.
    """
    try:
        yield
    finally:
        for owner in [owner for owner in _held if owner.layout.comm == comm]:
            del _held[owner]
        PETSc.garbage_cleanup(comm)


def to_mat(rows: Any, layout: Layout, columns: Layout, block_size: int = 1) -> PETSc.Mat:
    """This rank's CSR rows as a matrix. On one rank it may share their arrays. Collective."""
    if max(layout.size, columns.size) > np.iinfo(PETSc.IntType).max:
        raise ValueError("There are too many unknowns for this PETSc. Use one with 64-bit indices.")
    if not rows.has_sorted_indices:
        rows = rows.sorted_indices()
    csr = [a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices)]
    csr.append(np.ascontiguousarray(rows.data, PETSc.ScalarType))
    comm, sizes = layout.comm, [(part.local_size, part.size) for part in (layout, columns)]
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)  # Or the matrices that all ranks have dropped would pile up.
    if block_size > 1:
        return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=comm)
    arrays = csr if comm.size == 1 else _split(columns.owned, *csr)
    return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)


def _split(owned: slice, starts: Array, columns: Array, values: Array) -> list[list[Array]]:
    """The CSR arrays of this rank's columns and of the others. PETSc is slower to part them."""
    is_own = (columns >= owned.start) & (columns < owned.stop)
    others = np.flatnonzero(~is_own)
    other_starts = np.searchsorted(others, starts).astype(starts.dtype)
    return [
        [starts - other_starts, columns[is_own] - owned.start, values[is_own]],
        [other_starts, columns[others], values[others]],
    ]


def to_rows(mat: PETSc.Mat) -> Any:
    """This rank's CSR rows of a real matrix, which is then freed. Collective."""
    (height, _), (_, width) = mat.getSizes()
    starts, columns, values = mat.getValuesCSR()
    mat.destroy()
    parts = np.ascontiguousarray(values.real), columns, starts
    return scipy.sparse.csr_array(parts, shape=(height, width))


def to_first_rank(mat: PETSc.Mat) -> PETSc.Mat:
    """A serial matrix that is all of `mat` on the first rank, and empty elsewhere. Collective."""
    size = mat.getSize()[0] if mat.getComm().getRank() == 0 else 0
    rows = PETSc.IS().createStride(size, 0, 1, PETSc.COMM_SELF)
    return mat.createSubMatrices(rows, rows)[0]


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
