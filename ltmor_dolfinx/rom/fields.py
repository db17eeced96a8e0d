"""What a reduced model needs to know of a function space, to turn coefficients into fields."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from ..common.checks import Array

Frames = Callable[[], Iterator[tuple[float, Array]]]
"""A function that gives the times with their fields, anew for each file."""


class FieldSpace(Protocol):
    """The space of the unknown. Fields are real rows laid out as `Function.x.array`."""

    def from_owned(self, rows: Array) -> Array:
        """Return whole fields, given the entries that this rank owns."""

    def owned(self, fields: Array) -> Array:
        """Return the entries of some fields that this rank owns."""

    def function(self, field: Array, name: str) -> Any:
        """A field as a `Function`."""

    def write(self, path: str | os.PathLike[str], frames: Frames, name: str) -> None:
        """Write fields at times for ParaView."""

    def at_corners(self, fields: Array, component: int) -> tuple[Array, Array, Array]:
        """Return the numbers and points of all cells' corners, and values there, on every rank."""

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return on the first rank the space's description and the arrays of `fields`."""

    def adopt(self, description: Mapping[str, Any], read: Callable[[str], Array]) -> Array:
        """Return the fields that `export` saved, on any partition. Another space is refused."""

    def on_first_rank(self, action: Callable[[], None]) -> None:
        """Run `action` once, and raise its error on all ranks."""

    def local_work(self) -> AbstractContextManager[None]:
        """A context for dense work on this rank alone."""


@dataclass(frozen=True, eq=False)
class FieldBasis:
    """Fields whose combinations are the solution."""

    space: FieldSpace
    fields: Array
