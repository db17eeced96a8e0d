"""Ending an MPI job when one rank dies of an error in its own work."""

import atexit
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_MARK = "_ltmor_ends_the_job"


@contextmanager
def alone() -> Iterator[None]:
    """Mark work with no communication, in which an uncaught error ends the whole MPI job.

    The rank would otherwise wait in MPI's finalisation, and the others for that rank.
    """
    try:
        yield
    except Exception as error:
        if _world() is not None:
            vars(error)[_MARK] = True
            atexit.unregister(_abort_if_uncaught)
            atexit.register(_abort_if_uncaught)  # The last runs first: before petsc4py's.
        raise


def abort_job() -> None:
    """End all ranks, keeping what this one has printed."""
    sys.stdout.flush()
    sys.stderr.flush()
    if (world := _world()) is not None:
        time.sleep(1)  # The launcher drops what it has not yet passed on.
        world.Abort(1)


def _world() -> Any:
    """MPI's communicator of all ranks, if there are several. A saved model never imports MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi.COMM_WORLD if mpi and is_running and mpi.COMM_WORLD.size > 1 else None


def _abort_if_uncaught() -> None:
    waiting, seen = [getattr(sys, "last_value", None)], set()  # What Python ended with.
    while waiting:
        error = waiting.pop()
        if error is not None and id(error) not in seen:
            if hasattr(error, _MARK):
                abort_job()
            seen.add(id(error))
            waiting += [error.__cause__, error.__context__, *getattr(error, "exceptions", ())]
