"""What the online stage needs to know of a function space."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from ..common.checks import Array

Frames = Callable[[], Iterator[tuple[float, Array]]]
"""Gives the times with their fields, anew for each file."""


class FieldSpace(Protocol):
    """The space of the unknown. Fields are real rows laid out as `Function.x.array`."""

    def from_owned(self, rows: Array) -> Array:
        """Fields from the entries that this rank owns."""

    def owned(self, fields: Array) -> Array:
        """The reverse of `from_owned`."""

    def function(self, field: Array, name: str) -> Any:
        """A field as a `Function`."""

    def write(self, path: str | os.PathLike[str], frames: Frames, name: str) -> None:
        """Write fields at times for ParaView."""

    def at_corners(self, fields: Array, component: int) -> tuple[Array, Array, Array]:
        """For all cells, on every rank: the numbers and points of the corners, and values there."""

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """On the first rank, a description of the space and the arrays to save with `fields`."""

    def adopt(self, description: Mapping[str, Any], read: Callable[[str], Array]) -> Array:
        """The reverse of `export`, on any partition; refuses another space."""

    def on_first_rank(self, action: Callable[[], None]) -> None:
        """Run `action` once, and raise its error on all ranks."""

    def local_work(self) -> AbstractContextManager[None]:
        """A context for dense work on this rank alone."""


@dataclass(frozen=True, eq=False)
class FieldBasis:
    """Fields whose combinations are the solution."""

    space: FieldSpace
    fields: Array
