"""The least number of POD modes that serves every member of a sample."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import parallel_map
from ...rom.parameters.setting import Setting

Result = TypeVar("Result")
Attempt = Callable[[int], tuple[float, Result]]
"""A function from a size to its error over what is allowed, and to a result."""

_STEP = 32  # The size over the shortest step of a search: 3%.
_OVER_TAIL = 1.6  # The error of a Galerkin model over the tail of its POD is seldom more.
_CAUTION = 1.15  # On a forecast of the error, since a near miss costs another attempt.


def least_size(
    comm: MPI.Intracomm,
    sample: Sequence[Setting],
    at: Callable[[Setting], Attempt[Result]],
    most: int,
    tails: Array | None,
    first: int = 0,
) -> tuple[int, list[Result]]:
    """The size, to within a few percent, and each member's result at it.

    The error of a Galerkin model need not fall with its size, so all must pass at one size.

    Args:
        comm: The ranks that share the sample.
        sample: The values of the parameters.
        at: The attempts for one member.
        most: The number of modes.
        tails: By size, the tail of the POD over what is allowed, if in the norm of the error.
        first: Where to start, if another search has found that.
    """
    size = 1 if tails is None else int(np.count_nonzero(tails > 1))  # No model beats the tail.
    if tails is not None and size >= _STEP:  # Nor does one come close, and an attempt is costly.
        size = min(int(np.count_nonzero(tails > 1 / _OVER_TAIL)), size + 2 * size // _STEP)
    size = min(max(first or size, 1), most)
    if first and first + first // _STEP >= most:  # So few modes fewer are not worth an attempt.
        size = most
    found: dict[int, tuple[int, Result]] = {}

    def search(first: int, member: int) -> tuple[int, Result]:
        return _search(at(sample[member]), first, most, tails)

    while stale := [i for i in range(len(sample)) if i not in found or found[i][0] < size]:
        batch = sorted(stale, key=lambda i: i in found)[: comm.size]
        found.update(zip(batch, parallel_map(comm, partial(search, size), batch), strict=True))
        size = max(found[i][0] for i in batch)
    return size, [found[i][1] for i in range(len(sample))]


def _search(
    attempt: Attempt[Result], size: int, most: int, tails: Array | None
) -> tuple[int, Result]:
    def forecast(size: int, bound_ratio: float) -> int:
        """The size at which an error that falls as the tail does is allowed; 0 if unknown."""
        if tails is None or not 0 < bound_ratio < np.inf:
            return 0
        return int(np.count_nonzero(tails > tails[size] / bound_ratio))

    failed, step = size - 1, 1 + size // _STEP
    bound_ratio, best = attempt(size)
    while not bound_ratio <= 1 and size < most:
        likely = min(forecast(size, _CAUTION * bound_ratio), 2 * size)
        failed, size = size, min(max(size + step, likely), most)
        step, (bound_ratio, best) = 2 * step, attempt(size)
    if size >= _STEP:  # Each attempt is costly, and a mode more or less is not.
        failed = max(failed, forecast(size, bound_ratio) - 1)
    while bound_ratio <= 1 and size - failed > 1 + size // _STEP:
        middle = (size + failed) // 2
        there, result = attempt(middle)
        failed, size, best = (failed, middle, result) if there <= 1 else (middle, size, best)
    return size, best
