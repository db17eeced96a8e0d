"""Names for the unknowns that do not depend on the partition, to carry a basis through a file."""

from collections.abc import Sequence

import numpy as np
from dolfinx import la

from ...common.checks import Array
from ..parts import Part
from ..versions import cell_nodes

_PULL, _NUMBER_STRIDE = 0.1234567, 1000  # Part of the file format.
_SAME_PLACE = 1e-9  # Of the extent of the mesh: far below any cell, and above rounding.
_COORDINATE_ROUNDING = 1e-14  # For a mesh that lies far from the origin.


def describe(parts: Sequence[Part]) -> str:
    """The element, in words that no library's version changes."""
    elements = [(part.space.ufl_element(), part.space.value_shape) for part in parts]
    names = [
        f"{'discontinuous ' * e.discontinuous}{e.family_name} {e.degree} {list(shape) or 'scalar'}"
        for e, shape in elements
    ]
    return f"{' + '.join(names)} on {parts[0].space.mesh.topology.cell_name()}"


def places(parts: Sequence[Part], size: int) -> Array:
    """Four numbers for each unknown, ghosts included: a point and a component. Collective.

    The point is the unknown's own, pulled towards the mean midpoint of its cells. That tells apart
    the unknowns of a discontinuous space, and meshes that differ only in their connections.
    Unknowns that are not point values depend on the orientation of the cells, and so on the
    partition: their component is their global number, which matches on that partition alone.
    """
    result, first = np.zeros((size, 4)), 0
    for part in parts:
        domain, dofmap = part.space.mesh, part.space.dofmap
        cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
        centres = np.ones((len(cells), 4))
        centres[:, :3] = domain.geometry.x[cell_nodes(domain)[cells]].mean(axis=1)
        totals = la.vector(dofmap.index_map, 4)
        sums = totals.array.reshape(-1, 4)
        for dofs in dofmap.list[cells].T:
            np.add.at(sums, dofs, centres)
        totals.scatter_reverse(la.InsertMode.add)
        totals.scatter_forward()
        points = sums[:, :3] / np.maximum(sums[:, 3:], 1)
        components = first + np.tile(np.arange(dofmap.bs), len(points))
        if not part.space.element.interpolation_ident:
            numbers = dofmap.index_map.local_to_global(np.arange(len(points), dtype=np.int32))
            components = components + _NUMBER_STRIDE * np.repeat(numbers + 1, dofmap.bs)
        elif not part.is_real:  # That has no point of its own.
            points = (1 - _PULL) * part.space.tabulate_dof_coordinates() + _PULL * points
        result[part.dofs] = np.column_stack([np.repeat(points, dofmap.bs, axis=0), components])
        first += dofmap.bs
    return result


def match(saved: Array, wanted: Array) -> Array | None:
    """The row of `saved` for each row of `wanted`, or None if one has no partner."""
    from scipy.spatial import KDTree

    extent = np.ptp(saved[:, :3], axis=0).max() or 1.0
    scale = np.array([extent, extent, extent, 1])
    gaps, rows = KDTree(saved / scale).query(wanted / scale)
    rounding = _SAME_PLACE + _COORDINATE_ROUNDING * np.abs(saved[:, :3]).max() / extent
    return rows if (gaps <= rounding).all() and len(np.unique(rows)) == len(rows) else None
