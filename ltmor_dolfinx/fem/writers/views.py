"""Fields on a mesh that ParaView can show, where it cannot show the problem's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh, create_submesh

from ...common.checks import Array
from ...linalg.exchange import gather


@dataclass(frozen=True)
class View:
    """Copies of some fields, and a collective function that brings them up to date."""

    fields: Sequence[fem.Function]
    refresh: Callable[[], None] = lambda: None


def without_ghost_cells(fields: Sequence[fem.Function]) -> View:
    """Return the fields on the cells that each rank owns. DOLFINx would write ghost cells twice."""
    mesh = fields[0].function_space.mesh
    cells = mesh.topology.index_map(mesh.topology.dim)
    if not any(mesh.comm.allgather(cells.num_ghosts)):
        return View(fields)
    owned = np.arange(cells.size_local, dtype=np.int32)
    own_mesh = create_submesh(mesh, mesh.topology.dim, owned)[0]
    copies = [_like(field, own_mesh) for field in fields]
    sources = []
    for field, twin in zip(fields, copies, strict=True):
        sources.append(np.zeros(len(_rows(twin)), int))
        sources[-1][twin.function_space.dofmap.list] = field.function_space.dofmap.list[owned]

    def refresh() -> None:
        for field, twin, rows in zip(fields, copies, sources, strict=True):
            _rows(twin)[:] = _rows(field)[rows]

    return View(copies, refresh)


def on_quadratic_cells(fields: Sequence[fem.Function]) -> View:
    """Quadratic or cellwise fields, gathered on the first rank. XDMF has no cubic cells."""
    mesh = fields[0].function_space.mesh
    comm, dimension = mesh.comm, mesh.geometry.dim
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=(dimension,))
    nodes = fem.functionspace(mesh, element)
    owned, index_map = mesh.topology.index_map(mesh.topology.dim).size_local, nodes.dofmap.index_map
    local = nodes.dofmap.list[:owned]

    def gathered(rows: Array) -> Array:
        return np.ascontiguousarray(gather(comm, rows.T).T)

    cells = gathered(index_map.local_to_global(local.ravel()).reshape(local.shape))
    points = gathered(nodes.tabulate_dof_coordinates()[: index_map.size_local, :dimension])
    copies, order = [], None
    if comm.rank == 0:
        quadratic = create_mesh(MPI.COMM_SELF, cells, e=ufl.Mesh(element), x=points)
        copies = [_like(field, quadratic) for field in fields]
        order = np.asarray(quadratic.topology.original_cell_index)

    def refresh() -> None:
        by_cell = [gathered(_rows(f)[f.function_space.dofmap.list[:owned]]) for f in fields]
        for twin, values in zip(copies, by_cell, strict=False):
            _rows(twin)[twin.function_space.dofmap.list] = values[order]

    return View(copies, refresh)


def _like(field: fem.Function, mesh: Any) -> fem.Function:
    space = fem.functionspace(mesh, field.function_space.ufl_element())
    return fem.Function(space, name=field.name, dtype=np.float64)


def _rows(field: fem.Function) -> Array:
    return field.x.array.reshape(-1, field.function_space.dofmap.bs)
