"""Keeping the ranks in step: layouts, shared decisions and shared errors."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from ..common.checks import Array

Item = TypeVar("Item")
Result = TypeVar("Result")


class Layout:
    """Consecutive ranges of rows, one for each rank. A range may be empty."""

    def __init__(self, comm: MPI.Intracomm, local_size: int) -> None:
        self.comm, self.local_size = comm, local_size
        self.starts = np.cumsum([0, *comm.allgather(local_size)])
        self.size = int(self.starts[-1])
        self.owned = slice(int(self.starts[comm.rank]), int(self.starts[comm.rank + 1]))

    @classmethod
    def even(cls, comm: MPI.Intracomm, size: int) -> "Layout":
        """Return the layout of `size` rows in nearly equal ranges, as PETSc splits them."""
        return cls(comm, size // comm.size + (comm.rank < size % comm.size))

    def sum(self, values: Any) -> Array:
        """The sum over the ranks."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Array:
        """The maximum over the ranks."""
        return self._reduce(values, MPI.MAX)

    def any(self, flags: Array) -> bool:
        """Whether any entry on any rank is true."""
        return bool(self.max(float(np.any(flags))))

    def nonzero(self, rows: Array) -> Array:
        """For each distributed row, whether it has an entry other than 0 on any rank."""
        return self.max(1.0 * rows.any(axis=-1)) > 0

    def norms(self, rows: Array) -> Array:
        """The Euclidean norm of each distributed row."""
        return np.sqrt(self.sum(np.einsum("...i,...i->...", rows.conj(), rows).real))

    def random(self, count: int) -> Array:
        """Seeded standard normal rows."""
        return np.random.default_rng(self.comm.rank).standard_normal((count, self.local_size))

    def _reduce(self, values: Any, operation: MPI.Op) -> Array:
        if self.comm.size == 1:
            return np.asarray(values)
        result = np.array(values, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), operation)
        return result


@contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on all ranks an error that any of them meets inside."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            failure.add_note(f"This was raised on rank {rank}.")
            raise failure


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def parallel_map(
    comm: MPI.Intracomm, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """`function` of each item, each computed on one rank, so that all ranks agree to the bit."""
    with shared_errors(comm):
        mine = [function(item) for item in items[comm.rank :: comm.size]]
    if comm.size == 1:
        return mine
    shares = comm.allgather(mine)
    return [shares[i % comm.size][i // comm.size] for i in range(len(items))]


def on_first_rank(comm: MPI.Intracomm, function: Callable[[], Result]) -> Result:
    """The result of `function` on the first rank."""
    return parallel_map(comm, lambda _: function(), [None])[0]
