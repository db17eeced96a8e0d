"""The `FieldSpace` of blocked forms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...common.checks import Array
from .field_space import FemSpace, MeshSpace, split_entries


class BlockedSpace(MeshSpace):
    """The spaces of a `ufl.MixedFunctionSpace`, each on a mesh of its own or on a shared one."""

    is_blocked = True

    def __init__(self, spaces: Sequence[Any]) -> None:
        self._blocks, self.parts = [FemSpace(space) for space in spaces], []
        self.comm, self.local_size, owned = self._blocks[0].comm, 0, []
        for block in self._blocks:
            if MPI.Comm.Compare(block.comm, self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ValueError(
                    "The blocks are on different ranks. Make their meshes on one comm."
                )
            numbers = self.local_size + np.arange(block.local_size)
            first = self.value_size if self.parts else 0
            for part in block.parts:
                values = slice(first + part.components.start, first + part.components.stop)
                self.parts.append(replace(part, dofs=numbers[part.dofs], components=values))
            owned.append(block.owned(numbers))
            self.local_size += block.local_size
        self._owned, self.value_shape = np.concatenate(owned), (self.value_size,)
        self.owned_size = len(self._owned)

    @property
    def blocks(self) -> Sequence[FemSpace]:
        """The function space of each block."""
        return self._blocks

    def owned(self, fields: Array) -> Array:
        """Fields without their ghosts."""
        return fields[..., self._owned]

    def from_owned(self, rows: Array) -> Array:
        """Fields with their ghosts."""
        parts = split_entries(rows, [block.owned_size for block in self._blocks])
        return np.hstack([b.from_owned(part) for b, part in zip(self._blocks, parts, strict=True)])

    def function(self, field: Array, name: str) -> tuple[fem.Function, ...]:
        """A Function for each block."""
        parts = split_entries(field, [block.local_size for block in self._blocks])
        return tuple(b.function(parts[i], f"{name}_{i}") for i, b in enumerate(self._blocks))


def mesh_space(given: Any) -> MeshSpace:
    """Return the `MeshSpace` of a function space, a `ufl.MixedFunctionSpace` or a list."""
    spaces = given.ufl_sub_spaces() if isinstance(given, ufl.MixedFunctionSpace) else given
    is_list = isinstance(spaces, list | tuple) and len(spaces) > 0
    return BlockedSpace(spaces) if is_list else FemSpace(given)
