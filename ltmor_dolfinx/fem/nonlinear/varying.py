"""What the `update` functions set: found by trial, and as signals where it meets the unknown."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import shared_errors
from ..symbolic.state import Snapshot, arrays_in_reach, preserved, storage

_TRIAL_TIMES = np.append(0, 1.37 * 10.0 ** np.arange(-9, 10))  # The end time is not known yet.
_NUDGE = 0.013  # Of a value, and beside it.


class Trial:
    """Calls the `update` functions of a problem before its end time is known. It is collective.

    Args:
        functions: The functions, in the order in which they run.
        holders: The Constants and Functions that matter, in one order on all ranks.
        comm: The ranks.
    """

    def __init__(
        self,
        functions: Sequence[Callable[[float], Any]],
        holders: Sequence[Any],
        comm: MPI.Intracomm,
    ) -> None:
        self._functions, self._comm = list(dict.fromkeys(functions)), comm
        self._holders, self._arrays = holders, [storage(holder) for holder in holders]
        self._reach = [array for update in self._functions for array in arrays_in_reach(update)]
        self._as_made = Snapshot(self._arrays + self._reach if functions else [])

    @contextmanager
    def at(self, t: float) -> Iterator[None]:
        """A context in which the objects are as the updates leave them at one time."""
        with preserved(self._as_made.arrays):
            with shared_errors(self._comm):
                self._run(t)
            yield

    def _run(self, t: float, nudged: Sequence[Array] = ()) -> list[Array]:
        self._as_made.restore()
        for array in nudged:
            array += _NUDGE * (1 + np.abs(array))
        for function in self._functions:
            function(t)
        return [array.copy() for array in self._arrays]

    def _tried(self, nudged: Sequence[Array] = ()) -> Iterator[tuple[float, list[Array]]]:
        """The data at those of the trial times that the functions take."""
        for t in _TRIAL_TIMES.tolist() if self._functions else ():
            # A table may end before then. A real fault comes up again, at a time of the run.
            with suppress(Exception), shared_errors(self._comm), np.errstate(all="ignore"):
                with preserved([*self._as_made.arrays, *nudged]):
                    found = self._run(t, nudged)
                yield t, found

    def _among(self, flags: Sequence[bool]) -> list[Any]:
        flags = np.any(self._comm.allgather(flags), axis=0).tolist()
        return [holder for holder, flag in zip(self._holders, flags, strict=True) if flag]

    def changed(self) -> list[Any]:
        """Return the holders that the functions are seen to change."""
        flags = np.zeros(len(self._arrays), bool)
        for _, found in list(self._tried()):
            flags |= _differ(found, self._arrays)
        return self._among(flags.tolist())

    def reached(self) -> list[Any]:
        """Return the holders that the functions can reach, and so may change at other times."""
        return self._among(
            [any(np.may_share_memory(own, array) for array in self._reach) for own in self._arrays]
        )

    def reads(self, holders: Sequence[Any]) -> bool:
        """Return whether what the functions set depends on the values of some other holders."""
        nudged = [storage(holder) for holder in holders]
        usual, other, again = (dict(self._tried(arrays)) for arrays in ((), nudged, ()))
        differs = any(
            (_differ(found, other[t]) & ~_differ(found, again[t])).any()
            for t, found in usual.items()
            if t in other and t in again
        )
        return any(self._comm.allgather(differs))

    def signal(self, constant: Any, index: tuple[int, ...]) -> Callable[[Any], Any]:
        """Return the function of time that one entry of a Constant follows."""

        def value(t: float) -> Any:
            self._as_made.restore()
            values = []
            for _ in range(2):
                for function in self._functions:
                    function(t)
                values.append(constant.value[index].item())
            if values[0] != values[1] and np.isfinite(values).all():
                raise ValueError(
                    f"Two calls of update({t:g}) set other values. It is called for times in any "
                    "order, so set the data from t alone, as in f.value = t and not f.value += dt."
                )
            return values[0]

        def values(times: Any) -> Any:
            with preserved(self._as_made.arrays):
                found = [value(t) for t in np.ravel(times).tolist()]
            return np.reshape(found, np.shape(times))

        return values


def _differ(first: Sequence[Array], second: Sequence[Array]) -> Array:
    pairs = zip(first, second, strict=True)
    return np.array([not np.array_equal(a, b, equal_nan=True) for a, b in pairs], bool)
