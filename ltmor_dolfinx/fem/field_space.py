"""The two kinds of `FieldSpace`: a DOLFINx function space, and plain vectors."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, la

from ..common.checks import Array
from ..common.threads import one_thread
from ..linalg.exchange import gather
from ..linalg.ranks import Layout, on_first_rank, shared_errors
from . import places
from .parts import Part, parts_of
from .versions import cell_nodes


class _OnRanks:
    comm: MPI.Intracomm

    def on_first_rank(self, action: Callable[[], None]) -> None:
        on_first_rank(self.comm, action)

    def local_work(self) -> AbstractContextManager[None]:
        return one_thread()


class FemSpace(_OnRanks):
    """A DOLFINx function space.

    Attributes:
        local_size: The number of entries on this rank, ghosts included.
    """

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
        self._owned = self._index_map.size_local * self._block
        self.local_size = self._owned + self._index_map.num_ghosts * self._block
        self.parts: list[Part] = parts_of(whole)

    @cached_property
    def places(self) -> Array:
        """See `places.places`. The first use is collective."""
        return places.places(self.parts, self.local_size)

    def components(self) -> Array:
        """For each owned unknown, its component. An element like Nédélec's counts as one."""
        labels, first = np.zeros(self.local_size, int), 0
        for part in self.parts:
            count = part.space.dofmap.bs
            labels[part.dofs] = first + np.arange(len(labels[part.dofs])) % count
            first += count
        return self.owned(labels)

    def constant_value(self, by_component: Array) -> Array:
        """The value of a field whose unknowns hold these numbers; 0 where they are no values."""
        value, first = np.zeros(self.whole.value_size), 0
        for part in self.parts:
            count = part.space.dofmap.bs
            if count == part.space.value_size:
                value[part.components] = by_component[first : first + count]
            first += count
        return value.reshape(self.whole.value_shape)

    def reading(self) -> AbstractContextManager[None]:
        """A context in which each rank may `adopt` on its own, and errors reach all ranks."""
        self.places  # noqa: B018  (the one collective step comes first)
        return shared_errors(self.comm)

    def from_owned(self, rows: Array) -> Array:
        """Fields with their ghosts."""
        if self.comm.size == 1:
            return rows
        fields, buffer = (
            np.empty((len(rows), self.local_size)),
            la.vector(self._index_map, self._block),
        )
        for row, field in zip(rows, fields, strict=True):
            buffer.array[: self._owned] = row
            buffer.scatter_forward()
            field[:] = buffer.array
        return fields

    def owned(self, fields: Array) -> Array:
        """Fields without their ghosts."""
        return fields[..., : self._owned]

    def function(self, field: Array, name: str) -> fem.Function:
        """A Function of the build's scalar type, ready for use in forms."""
        function = fem.Function(self.whole, name=name, dtype=default_scalar_type)
        function.x.array[:] = field
        return function

    def write(
        self, path: str | os.PathLike[str], frames: Iterator[tuple[float, Array]], name: str
    ) -> None:
        """Write a time series."""
        from .writers.series import write_series

        write_series(self.parts, path, frames, name)

    def at_corners(self, fields: Array, component: int) -> tuple[Array, Array, Array]:
        """For all cells, on every rank: the numbers and points of the corners, and values there."""
        mesh = self.whole.mesh
        part = next(
            (p for p in self.parts if p.components.start <= component < p.components.stop), None
        )
        if part is None:
            raise ValueError(
                f"The space has {self.whole.value_size} components, so no {component}."
            )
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
        topology = self.whole.mesh.topology
        return {
            "element": places.describe(self.parts),
            "cells": topology.index_map(topology.dim).size_global,
            "size": self._index_map.size_global * self._block,
        }

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """The fields and the places of their entries, gathered on the first rank."""
        arrays = {
            name: np.ascontiguousarray(gather(self.comm, self.owned(rows)))
            for name, rows in (("basis", fields), ("places", self.places.T))
        }
        return self._description(), arrays

    def adopt(self, description: Mapping[str, Any], read: Callable[[str], Array]) -> Array:
        """Saved fields on this space."""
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


class VectorSpace(_OnRanks):
    """The vectors of `from_matrices`. Like the matrices, each field is whole on every rank."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.comm = layout, layout.comm

    def from_owned(self, rows: Array) -> Array:
        """Whole vectors."""
        return gather(self.comm, rows, everywhere=True)

    def owned(self, fields: Array) -> Array:
        """This rank's range of them."""
        return fields[..., self._layout.owned]

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """The vectors as they are."""
        return {"element": "plain vectors", "size": self._layout.size}, {"basis": fields}

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError("A problem made from matrices has no mesh. Use solution.array(i).")

    function = write = adopt = at_corners = _refuse
