"""Running the user's `update` functions under guard."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ...common.checks import Array
from ...full.system.ports import Updater, Vectors
from ...linalg.ranks import shared_errors
from ..symbolic.state import Snapshot, arrays_in_reach, preserved, storage
from .rate_of_change import FormRate


class Updates:
    """All `update` functions of a problem. They run together, as at the top of a time loop."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self._functions: list[Callable[[float], Any]] = []
        self._moving: list[Array] = []
        self._fixed: list[tuple[list[Array], str]] = []
        self._as_made = Snapshot([])
        self._guards: list[tuple[Snapshot, str]] = []

    def forbid(self, arrays: list[Array], message: str) -> None:
        """From now on, refuse an update that changes `arrays`, with this message."""
        self._fixed.append((arrays, message))

    def add(
        self,
        function: Callable[[float], Any],
        arrays: list[Array],
        vectors: Callable[[], Vectors],
        form: ufl.Form | None,
    ) -> Callable[[], Any]:
        """Register an update that sets `arrays`, and return the `updater` of its input."""
        if function not in self._functions:
            self._functions.append(function)
        self._moving += arrays

        @contextmanager
        def updater() -> Iterator[Updater]:
            with self._running() as start:
                yield _InputUpdater(self, start, arrays, vectors, form)

        return updater

    def seal(self) -> None:
        """Record the values with which the problem was made."""
        if self._functions:
            self._guards = [(Snapshot(arrays), message) for arrays, message in self._fixed]
            self._as_made = Snapshot(
                self._moving + [a for arrays, _ in self._fixed for a in arrays]
            )

    @contextmanager
    def _running(self) -> Iterator[Snapshot]:
        """Start from the problem as it was made, and put back what the updates change."""
        reach = [array for update in self._functions for array in arrays_in_reach(update)]
        with preserved(self._as_made.arrays + reach):
            self._as_made.restore()
            yield Snapshot(self._moving + reach)

    def run(self, t: float) -> None:
        """Call all `update` functions of the problem for one time."""
        with shared_errors(self.comm):
            for function in self._functions:
                function(t)
            for snapshot, message in self._guards:
                if snapshot.has_changed():
                    raise ValueError(f"update({t:g}) changed {message}")

    def depend_on(self, parameter: Array, other_value: Callable[[], float], times: Array) -> bool:
        """Return whether the updates set other data when a parameter holds another value."""
        if not self._functions:
            return False
        data = [array for array in self._moving if not np.may_share_memory(array, parameter)]
        differs = False
        with self._running():
            for t in times.tolist():
                self.run(t)
                usual = Snapshot(data)
                with preserved([parameter]), shared_errors(self.comm):
                    parameter[...] = other_value()
                    for function in self._functions:
                        function(t)
                changed = usual.has_changed()
                self.run(t)
                # An update with a memory differs from itself; it is refused for that.
                differs |= changed and not usual.has_changed()
        return any(self.comm.allgather(differs))


class _InputUpdater:
    """The `Updater` of one input."""

    def __init__(
        self,
        updates: Updates,
        start: Snapshot,
        arrays: list[Array],
        vectors: Callable[[], Vectors],
        form: ufl.Form | None,
    ) -> None:
        self._updates, self._arrays, self._vectors = updates, arrays, vectors
        self._start, self._time = start, 0.0
        self._rate_of_change = None if form is None else FormRate(form)
        self._fields = Snapshot(map(storage, () if form is None else form.coefficients()))

    def run(self, t: float, afresh: bool = False) -> Hashable:
        if afresh:
            self._start.restore()
        self._time = t
        self._updates.run(t)
        digest = hashlib.sha1(usedforsecurity=False)
        for array in self._arrays:
            digest.update(array.tobytes())
        comm = self._updates.comm
        return digest.digest() if comm.size == 1 else tuple(comm.allgather(digest.digest()))

    def constants(self) -> Array | None:
        return (
            None
            if self._rate_of_change is None or self._fields.has_changed()
            else self._rate_of_change.constants()
        )

    def rate_of_change(self, lows: Array, highs: Array, speeds: Array, bends: Array) -> Array:
        assert self._rate_of_change is not None
        return self._rate_of_change(lows, highs, speeds, bends)

    def vectors(self) -> Vectors:
        try:
            return self._vectors()
        except ValueError as error:
            raise ValueError(f"After update({self._time:g}): {error}") from error
