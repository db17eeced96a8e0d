"""The least size at which a test passes for every member of a sample."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from mpi4py import MPI

from .._checks import Array
from .parallel import spread

Result = TypeVar("Result")
Attempt = Callable[[int], tuple[bool, Result]]


def least_size(
    comm: MPI.Intracomm,
    sample: Sequence[Array],
    at: Callable[[Array], Attempt[Result]],
    start: int,
    most: int,
) -> tuple[int, list[Result]]:
    """The size, from `start` and to within 3%, and each member's result at it.

    The error of a Galerkin model need not fall with its size, so all must pass at one size.
    """
    size = min(max(start, 1), most)
    found: dict[int, tuple[int, Result]] = {}

    def search(first: int, member: int) -> tuple[int, Result]:
        return _search(at(sample[member]), first, most)

    while stale := [i for i in range(len(sample)) if i not in found or found[i][0] < size]:
        batch = sorted(stale, key=lambda i: i in found)[: comm.size]
        found.update(zip(batch, spread(comm, partial(search, size), batch), strict=True))
        size = max(found[i][0] for i in batch)
    return size, [found[i][1] for i in range(len(sample))]


def _search(attempt: Attempt[Result], size: int, most: int) -> tuple[int, Result]:
    failed, step = size - 1, 1 + size // 16
    passed, best = attempt(size)
    while not passed and size < most:
        failed, size, step = size, min(size + step, most), 2 * step
        passed, best = attempt(size)
    while passed and size - failed > 1 + size // 32:
        middle = (size + failed) // 2
        enough, result = attempt(middle)
        failed, size, best = (failed, middle, result) if enough else (middle, size, best)
    return size, best
