"""PETSc's matrices: their making, their lifetime, and their action on rows."""

import ctypes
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
Product = Callable[[Array], Array]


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
        for reference in _held.keyrefs():  # A copy, since another thread may add to it.
            if (owner := reference()) is not None and owner.layout.comm == comm:
                _held.pop(owner, None)
        PETSc.garbage_cleanup(comm)


def to_mat(rows: Any, layout: Layout, columns: Layout, block_size: int = 1) -> PETSc.Mat:
    """Return CSR rows as a PETSc matrix, which on one rank may share their arrays. Collective."""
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
    """Return this rank's CSR rows of a real PETSc matrix, which is then freed. Collective."""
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
def temporary_options(
    prefix: str, options: Mapping[str, Any], used: set[str] | None = None
) -> Iterator[None]:
    """Put `options` in PETSc's database for a while. Those already there win.

    The names of those that PETSc reads are added to `used`.
    """
    database = PETSc.Options(prefix)
    present = database.getAll() if options else {}  # `hasName` would count as reading them.
    added = [key for key in options if key not in present]
    try:
        for key in added:
            database[key] = options[key]
        yield
    finally:
        if used is not None:  # `Options.used` ignores the prefix.
            was_read = getattr(PETSc.Options(), "used", _was_read)
            used.update(key for key in options if was_read(prefix + key))
        for key in added:
            database.delValue(key)


def _was_read(name: str) -> bool:
    """`Options.used` for a petsc4py that does not wrap it, such as Debian 13's."""
    used = ctypes.c_int()
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used)


def in_pairs(action: Product, block: Array) -> Array:
    """A real linear map of real rows. A complex build takes two at once, as one complex row."""
    if not COMPLEX_BUILD:
        return action(block)
    pairs = len(block) // 2
    packed = block[::2].astype(complex)
    packed.imag[:pairs] = block[1::2]
    packed = action(packed)
    result = np.empty((len(block), packed.shape[1]))
    result[::2], result[1::2] = packed.real, packed.imag[:pairs]
    return result


def row_by_row(action: Callable[[Any, Any], None], source: Any, target: Any) -> Product:
    """An action between two of PETSc's vectors, applied to each row of a block."""

    def apply(block: Array) -> Array:
        result = np.empty((len(block), target.getLocalSize()), PETSc.ScalarType)
        for row, image in zip(block, result, strict=True):
            source.array_w[:] = row
            action(source, target)
            image[:] = target.array_r
        return result

    return apply


def with_data(rows: Any, data: Array) -> Any:
    """Return a CSR matrix with other values on the same pattern, which it shares."""
    return scipy.sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
