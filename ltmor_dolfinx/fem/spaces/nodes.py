"""The unknowns of a `Max`."""

from functools import partial

import numpy as np

from ...common.checks import Array
from ...full.statement import Max
from ...linalg.ranks import shared_errors
from .field_space import MeshSpace


def nodes_of(space: MeshSpace, given: Max, label: str) -> Array:
    """Return for each owned unknown whether a `Max` reads it. Collective."""
    count, component = space.value_size, given.component or 0
    if given.component is None and count > 1:
        raise ValueError(f"{label} is in a space of {count} components. Give its Max component=.")
    if not 0 <= component < count:
        raise ValueError(f"{label} asks for component {component} of {count}, from 0.")
    marks = []
    for block in space.blocks:
        local = np.zeros(block.local_size)
        for part in (p for p in block.parts if p.components.start <= component < p.components.stop):
            own, dofmap = part.space, part.space.dofmap
            if not own.element.interpolation_ident or dofmap.bs != own.value_size:
                raise ValueError(
                    f"{label} is a Max, but the unknowns of this element are not values at nodes. "
                    "Use Lagrange elements, or a few Probes."
                )
            with shared_errors(space.comm):
                nodes = _of_cells(dofmap.list, given.cells, label)
            entries = dofmap.bs * nodes + component - part.components.start
            local[np.arange(block.local_size)[part.dofs][entries]] = 1
        marks.append(block.owned_sum(partial(np.copyto, src=local)) > 0)
        component -= block.value_size
    if not any(space.comm.allgather(any(each.any() for each in marks))):
        raise ValueError(f"{label} is the Max of no cells. Check the tag or the marker of cells.")
    return np.concatenate(marks)


def _of_cells(nodes_by_cell: Array, cells: Array | None, label: str) -> Array:
    if cells is not None and (outside := cells[(cells < 0) | (cells >= len(nodes_by_cell))]).size:
        raise ValueError(
            f"{label} has the cell {outside[0]}, but this rank has {len(nodes_by_cell)} cells. "
            "Give its own numbers of cells, and not of facets, as cell_tags.find(tag) returns them."
        )
    return np.unique(nodes_by_cell if cells is None else nodes_by_cell[cells])
