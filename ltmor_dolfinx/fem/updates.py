"""Running the user's `update` functions under guard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from .._checks import Array
from ..offline.parallel import together
from .state import Snapshot, arrays_in_reach, preserved

Vectors = dict[int, Array]


class Updates:
    """All `update` functions of a problem. They run together, as at the top of a time loop."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._functions: list[Callable[[float], Any]] = []
        self._moving: list[Array] = []
        self._fixed: list[tuple[list[Array], str]] = []
        self._as_made = Snapshot([])
        self._guards: list[tuple[Snapshot, str]] = []

    def forbid(self, arrays: list[Array], message: str) -> None:
        """No update may change `arrays`."""
        self._fixed.append((arrays, message))

    def add(
        self, function: Callable[[float], Any], arrays: list[Array], vectors: Callable[[], Vectors]
    ) -> Callable[[], Any]:
        """Register an update that sets `arrays`, and return the `sampling` of its input."""
        if function not in self._functions:
            self._functions.append(function)
        self._moving += arrays

        def at(t: float) -> Vectors:
            self._run(t)
            try:
                return vectors()
            except ValueError as error:
                raise ValueError(f"After update({t:g}): {error}") from error

        @contextmanager
        def sampling() -> Iterator[Callable[[float], Vectors]]:
            reach = [array for update in self._functions for array in arrays_in_reach(update)]
            with preserved(self._as_made.arrays + reach):
                self._as_made.restore()
                yield at

        return sampling

    def seal(self) -> None:
        """Record the values with which the problem was made."""
        if self._functions:
            self._guards = [(Snapshot(arrays), message) for arrays, message in self._fixed]
            self._as_made = Snapshot(
                self._moving + [a for arrays, _ in self._fixed for a in arrays]
            )

    def _run(self, t: float) -> None:
        with together(self._comm):
            for function in self._functions:
                function(t)
            for snapshot, message in self._guards:
                if snapshot.has_changed():
                    raise ValueError(f"update({t:g}) changed {message}")
