"""The `FieldSpace` of a DOLFINx function space, and what it shares with blocks of those."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, la

from ...common.checks import Array
from ...common.threads import one_thread
from ...linalg.exchange import gather
from ...linalg.ranks import on_first_rank, shared_errors
from ...rom.fields import Frames
from ..parts import Part, parts_of
from ..versions import cell_nodes
from . import places


class OnRanks:
    """The methods that all kinds of space share, for work on one rank or on all."""

    comm: MPI.Intracomm

    def on_first_rank(self, action: Callable[[], None]) -> None:
        """Run `action` once, and raise its error on all ranks."""
        on_first_rank(self.comm, action)

    def local_work(self) -> AbstractContextManager[None]:
        """A context for dense work on this rank alone."""
        return one_thread()


class MeshSpace(OnRanks, ABC):
    """One or more DOLFINx function spaces, whose entries follow each other on each rank.

    Attributes:
        is_blocked: Whether the user has stated it in blocks.
        local_size: The number of entries on this rank, ghosts included.
        owned_size: The number of entries without the ghosts.
    """

    is_blocked: bool
    parts: list[Part]
    local_size: int
    owned_size: int
    value_shape: tuple[int, ...]

    @property
    @abstractmethod
    def blocks(self) -> Sequence["FemSpace"]:
        """The function space of each block."""

    @abstractmethod
    def owned(self, fields: Array) -> Array:
        """Fields without their ghosts."""

    @abstractmethod
    def from_owned(self, rows: Array) -> Array:
        """Fields with their ghosts."""

    @abstractmethod
    def function(self, field: Array, name: str) -> Any:
        """A Function of the build's scalar type, ready for use in forms; or one for each block."""

    @property
    def value_size(self) -> int:
        """The number of flattened values at a point."""
        return self.parts[-1].components.stop

    @cached_property
    def places(self) -> Array:
        """A name for each unknown that holds on any partition. Its first use is collective."""
        return places.places(self.parts, self.local_size)

    def components(self) -> Array:
        """Return the component of each owned unknown. An element like Nédélec's has only one."""
        labels, first = np.zeros(self.local_size, int), 0
        for part in self.parts:
            count = part.space.dofmap.bs
            labels[part.dofs] = first + np.arange(len(labels[part.dofs])) % count
            first += count
        return self.owned(labels)

    def fields(self) -> Array:
        """Return for each owned unknown the number of its part of a mixed or blocked space."""
        labels = np.zeros(self.local_size, np.int8)
        for number, part in enumerate(self.parts):
            labels[part.dofs] = number
        return self.owned(labels).astype(int)

    def constant_values(self, by_component: Array) -> list[Array]:
        """Return by block the value of a field with these unknowns; 0 where they are no values."""
        value, first = np.zeros(self.value_size), 0
        for part in self.parts:
            count = part.space.dofmap.bs
            if count == part.space.value_size:
                value[part.components] = by_component[first : first + count]
            first += count
        values = split_entries(value, [block.value_size for block in self.blocks])
        return [v.reshape(b.value_shape) for v, b in zip(values, self.blocks, strict=True)]

    def reading(self) -> AbstractContextManager[None]:
        """A context in which each rank may `adopt` on its own, and errors reach all ranks."""
        self.places  # noqa: B018  (the one collective step comes first)
        return shared_errors(self.comm)

    def write(self, path: str | os.PathLike[str], frames: Frames, name: str) -> None:
        """Write fields at their times for ParaView."""
        from ..writers.series import write_series

        write_series(self.parts, path, frames, name)

    def at_corners(self, fields: Array, component: int) -> tuple[Array, Array, Array]:
        """Return the numbers and points of all cells' corners, and values there, on every rank."""
        part = next(
            (p for p in self.parts if p.components.start <= component < p.components.stop), None
        )
        if part is None:
            raise ValueError(f"The space has {self.value_size} components, so no {component}.")
        mesh = part.space.mesh
        broken = fem.functionspace(mesh, ("DG", 1, part.space.value_shape or None))
        source, target = (fem.Function(V, dtype=np.float64) for V in (part.space, broken))
        cells = slice(mesh.topology.index_map(mesh.topology.dim).size_local)
        dofs = broken.dofmap.list[cells]
        values = np.empty((*dofs.shape, len(fields)))
        for i, field in enumerate(fields):
            source.x.array[:] = field[part.dofs]
            target.interpolate(source)
            values[..., i] = target.x.array[
                broken.dofmap.bs * dofs + component - part.components.start
            ]
        nodes = cell_nodes(mesh)[cells, : dofs.shape[1]]
        pieces = mesh.geometry.input_global_indices[nodes], mesh.geometry.x[nodes], values
        numbers, points, values = (
            gather(self.comm, piece.T, everywhere=True).T for piece in pieces
        )
        return numbers, points, values

    def _description(self) -> dict[str, Any]:
        topologies = [block.whole.mesh.topology for block in self.blocks]
        dofmaps = [block.whole.dofmap for block in self.blocks]
        return {
            "element": ", beside ".join(places.describe(block.parts) for block in self.blocks),
            "cells": sum(each.index_map(each.dim).size_global for each in topologies),
            "size": sum(each.index_map.size_global * each.index_map_bs for each in dofmaps),
        }

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """The fields and the places of their entries, gathered on the first rank."""
        arrays = {
            name: np.ascontiguousarray(gather(self.comm, self.owned(rows)))
            for name, rows in (("basis", fields), ("places", self.places.T))
        }
        return self._description(), arrays

    def adopt(self, description: Mapping[str, Any], read: Callable[[str], Array]) -> Array:
        """Return saved fields on this space, whatever its partition."""
        mine = self._description()
        remedy = "Load it with the space it was built on, or without V for outputs alone."
        if description.get("element") != mine["element"]:
            raise ValueError(
                f"The element differs: the model was built on {description.get('element')}, but V "
                f"is {mine['element']}. {remedy}"
            )
        if description != mine:
            raise ValueError(
                f"The mesh differs: the model has {description.get('cells')} cells and "
                f"{description.get('size')} unknowns, but V {mine['cells']} and {mine['size']}. "
                + remedy
            )
        rows = places.match(read("places").T, self.places)
        if rows is None:
            if not all(part.space.element.interpolation_ident for part in self.parts):
                remedy += " This element's unknowns are not point values, so use as many ranks too."
            raise ValueError(f"The mesh differs: its points or cells are not the model's. {remedy}")
        return read("basis")[:, rows]


class FemSpace(MeshSpace):
    """A DOLFINx function space."""

    is_blocked = False

    def __init__(self, whole: fem.FunctionSpace) -> None:
        if not isinstance(whole, fem.FunctionSpace):
            raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, not {type(whole).__name__}.")
        if whole.mesh.geometry.x.dtype != np.float64:
            raise TypeError("The mesh is in single precision. Make it with dtype=np.float64.")
        if len(whole.component()):
            raise ValueError(
                "The space is a view into a mixed space. Use the whole, or collapse it."
            )
        self.whole, self.comm = whole, whole.mesh.comm
        self._index_map, self._block = whole.dofmap.index_map, whole.dofmap.index_map_bs
        self.owned_size = self._index_map.size_local * self._block
        self.local_size = self.owned_size + self._index_map.num_ghosts * self._block
        self.parts, self.value_shape = parts_of(whole), whole.value_shape
        self._buffers: dict[Any, la.Vector] = {}

    @property
    def blocks(self) -> Sequence["FemSpace"]:
        """This space alone, as its only block."""
        return [self]

    def from_owned(self, rows: Array) -> Array:
        """Fields with their ghosts."""
        if self.comm.size == 1:
            return rows
        fields, buffer = (
            np.empty((len(rows), self.local_size)),
            la.vector(self._index_map, self._block),
        )
        for row, field in zip(rows, fields, strict=True):
            buffer.array[: self.owned_size] = row
            buffer.scatter_forward()
            field[:] = buffer.array
        return fields

    def owned(self, fields: Array) -> Array:
        """Fields without their ghosts."""
        return fields[..., : self.owned_size]

    def function(self, field: Array, name: str) -> fem.Function:
        """A Function of the build's scalar type, ready for use in forms."""
        function = fem.Function(self.whole, name=name, dtype=default_scalar_type)
        function.x.array[:] = field
        return function

    def owned_sum(self, fill: Callable[[Array], Any], dtype: Any = np.float64) -> Array:
        """The owned entries of a vector that each rank fills, ghosts included."""
        if dtype not in self._buffers:
            self._buffers[dtype] = la.vector(self._index_map, self._block, dtype=dtype)
        buffer = self._buffers[dtype]
        buffer.array[:] = 0
        fill(buffer.array)
        buffer.scatter_reverse(la.InsertMode.add)
        return self.owned(buffer.array).copy()


def split_entries(array: Array, sizes: Sequence[int]) -> list[Array]:
    """Pieces of these sizes along the last axis."""
    return np.split(array, np.cumsum(sizes)[:-1], axis=-1)
