"""Moving the entries of distributed vectors between ranks, by PETSc's star forests."""

from collections.abc import Callable
from contextlib import closing
from importlib.util import find_spec

from mpi4py import MPI

import numpy as np

from ..common.checks import Array
from .ranks import Layout


class Exchange:
    """Moves entries of vectors between ranks, by their global numbers. Its methods are collective.

    Entries travel as doubles in both builds, and along the last axis of an array.
    """

    def __init__(self, layout: Layout, wanted: Array) -> None:
        from petsc4py import PETSc  # A loaded model gets here only when it gathers across ranks.

        self._sizes = layout.local_size, len(wanted)
        owners = np.searchsorted(layout.starts, wanted, "right") - 1
        remote = np.column_stack([owners, wanted - layout.starts[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(layout.comm)
        self._forest.setGraph(layout.local_size, None, remote.ravel())

    def fetch(self, owned: Array) -> Array:
        """Return the entries that this rank wants, given those that it owns."""
        return self._move(owned, self._sizes[1], self._forest.bcastBegin, self._forest.bcastEnd)

    def send_back(self, wanted: Array) -> Array:
        """Return entries to the ranks that own them. Each must have been wanted exactly once."""
        return self._move(wanted, self._sizes[0], self._forest.reduceBegin, self._forest.reduceEnd)

    def _move(self, source: Array, size: int, *steps: Callable[..., None]) -> Array:
        if np.iscomplexobj(source):
            real, imaginary = self._move(np.array([source.real, source.imag]), size, *steps)
            return real + 1j * imaginary
        target = np.empty((*source.shape[:-1], size))
        for index in np.ndindex(source.shape[:-1]):
            row = np.ascontiguousarray(source[index], float)
            for step in steps:
                step(MPI.DOUBLE, row, target[index], MPI.REPLACE)
        return target.astype(source.dtype, copy=False)

    def close(self) -> None:
        """Free the star forest."""
        self._forest.destroy()


def gather(comm: MPI.Intracomm, owned: Array, *, everywhere: bool = False) -> Array:
    """The ranks' arrays joined along their last axis: on the first rank, and empty elsewhere."""
    if comm.size == 1:
        return owned
    layout = Layout(comm, owned.shape[-1])
    size = layout.size if everywhere or comm.rank == 0 else 0
    if find_spec("petsc4py") is None:  # `load(path, V)` also serves a DOLFINx that has no PETSc.
        whole = np.empty((*owned.shape[:-1], layout.size), owned.dtype)
        for index in np.ndindex(owned.shape[:-1]):
            comm.Allgatherv(owned[index].copy(), [whole[index], np.diff(layout.starts)])
        return whole[..., :size]
    with closing(Exchange(layout, np.arange(size))) as exchange:
        return exchange.fetch(owned)
