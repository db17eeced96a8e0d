"""Keeping the ranks in step: layouts, shared decisions and shared errors."""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from threadpoolctl import ThreadpoolController

from .._checks import Array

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
        """`size` rows in nearly equal ranges."""
        return cls(comm, size * (comm.rank + 1) // comm.size - size * comm.rank // comm.size)

    def sum(self, values: Any) -> Array:
        """The sum over the ranks."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Array:
        """The maximum over the ranks."""
        return self._reduce(values, MPI.MAX)

    def any(self, flags: Array) -> bool:
        """Whether any entry on any rank is true."""
        return bool(self.max(float(np.any(flags))))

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
def together(comm: MPI.Intracomm) -> Iterator[None]:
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


def spread(
    comm: MPI.Intracomm, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """`function` of each item, each computed on one rank, so that all ranks agree to the bit."""
    with together(comm):
        mine = [function(item) for item in items[comm.rank :: comm.size]]
    if comm.size == 1:
        return mine
    shares = comm.allgather(mine)
    return [shares[i % comm.size][i // comm.size] for i in range(len(items))]


def agreed(comm: MPI.Intracomm, function: Callable[[], Result]) -> Result:
    """The result of `function` on the first rank."""
    return spread(comm, lambda _: function(), [None])[0]


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """One BLAS thread, unless the user has chosen a number.

    NumPy, SciPy and PETSc may each bring a pool as large as the machine. Those fight each other
    even on one rank, and the dense matrices here are too small to gain from them.
    """
    # The number is applied here too: a BLAS misses another's variable, or one set after its import.
    values = [os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OPENBLAS", "MKL", "OMP")]
    chosen = next((int(value) for value in values if value.strip().isdecimal()), 1)
    return _thread_pools().limit(limits=max(chosen, 1))


@contextmanager
def alone(comm: MPI.Intracomm) -> Iterator[None]:
    """For work with no communication: an error that is never caught ends the whole job."""
    try:
        with one_thread():
            yield
    except Exception:
        if comm.size > 1:
            _abort_on_uncaught_errors()
        raise


def abort_job() -> None:
    """End all ranks, keeping what this one has printed."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(1)  # The launcher drops what it has not yet passed on.
    MPI.COMM_WORLD.Abort(1)


@cache
def _abort_on_uncaught_errors() -> None:
    previous = sys.excepthook

    def hook(*details: Any) -> None:
        previous(*details)
        abort_job()

    sys.excepthook = hook
