"""Groups of ranks that each hold their own copy of some matrices."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from mpi4py import MPI

import numpy as np

from ..common.checks import Array
from .exchange import Exchange
from .petsc import petsc_scope
from .ranks import Layout
from .sparse import SparseMatrix


class RankGroup:
    """This rank's group, among two or more of nearly equal size. Its methods are collective.

    Attributes:
        number: The number of the group, from 0.
        layout: The unknowns, spread over the ranks of the group alone.
    """

    def __init__(self, whole: Layout, count: int, number: int, stack: ExitStack) -> None:
        self.count, self.number = count, number
        comm = whole.comm.Split(number, whole.comm.rank)
        assert isinstance(comm, MPI.Intracomm)
        stack.callback(comm.Free)
        stack.enter_context(petsc_scope(comm))
        self.layout = Layout.even(comm, whole.size)
        owned = np.arange(self.layout.owned.start, self.layout.owned.stop)
        self._exchanges = [
            stack.enter_context(closing(Exchange(whole, owned if group == number else owned[:0])))
            for group in range(count)
        ]

    def copy(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return each group's own copy of a matrix."""
        comm = self.layout.comm
        rows = matrix.redistributed(lambda mat: mat.getRedundantMatrix(self.count, comm))
        return SparseMatrix(self.layout, rows)

    def copy_rows(self, rows: Array) -> Array:
        """Return each group's own copy of some vectors."""
        return [self.send(rows, group) for group in range(self.count)][self.number]

    def send(self, rows: Array, group: int) -> Array:
        """Vectors from all ranks to one group. They are empty in the others."""
        return self._exchanges[group].fetch(rows)

    def receive(self, rows: Array, group: int) -> Array:
        """Return a group's rows on all ranks. The other groups give as many empty rows."""
        return self._exchanges[group].send_back(rows)


@contextmanager
def split_ranks(whole: Layout, count: int) -> Iterator[RankGroup]:
    """Split the ranks into groups, and give this rank's for as long as the context lasts."""
    with ExitStack() as stack:
        yield RankGroup(whole, count, whole.comm.rank * count // whole.comm.size, stack)
