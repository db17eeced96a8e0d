"""Holding BLAS to one thread while the library works, from any number of Python threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread within the context, unless the user has chosen a number.

    NumPy, SciPy and PETSc may each bring a pool as large as the machine. Those fight each other
    even on one rank, and the dense matrices here are too small to gain from them.
    """
    # The number is applied here too: a BLAS misses another's variable, or one set after its import.
    values = [os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OPENBLAS", "MKL", "OMP")]
    chosen = max(1, next((int(value) for value in values if value.strip().isdecimal()), 1))
    # Only the thread that changed a pool puts it back. Another would find, and later restore, this
    # limit; and OpenMP, MKL and threadpoolctl itself tie a limit to the thread that set it.
    with _lock:
        pools = _pools()
        others = [pool.filepath for pool in pools.lib_controllers if pool.num_threads != chosen]
        limits = pools.select(filepath=others).limit(limits=chosen) if others else None
    try:
        yield
    finally:
        if limits is not None:
            with _lock:
                limits.restore_original_limits()


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()
