"""The values of the basis functions at a point."""

from functools import cached_property, partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem, geometry

from ...common.checks import Array
from ...full.statement import Probe
from ..versions import cell_nodes, coordinate_element, newton_options
from .field_space import FemSpace, MeshSpace

_TOLERANCE = 1e-7  # In the reference cell, so that units do not matter.
_INSIDE = 1e-10  # A point this near to the reference cell lies in it, on any partition.
_EVAL_TOLERANCE, _NEWTON_STEPS = 1e-9, 50  # Well within `_TOLERANCE`, even in a curved cell.
_BULGE = 0.25  # Of a curved cell's size: how far it may reach beyond its nodes.
_CENTRE_DECIMALS = 6  # So that rounding does not choose between two cells.


class Prober:
    """Turns probes into rows."""

    def __init__(self, space: MeshSpace) -> None:
        self._space, self._blocks = space, [_BlockProber(block) for block in space.blocks]

    def rows(self, probe: Probe, label: str) -> Array:
        """Return a row on the owned unknowns for each component that a probe reads. Collective."""
        space, count = self._space, self._space.value_size
        if probe.component is not None and not 0 <= probe.component < count:
            raise ValueError(f"{label} asks for component {probe.component} of {count}, from 0.")
        wanted = np.arange(count) if probe.component is None else np.array([probe.component])
        parts, first = [], 0
        for number, (block, prober) in enumerate(zip(space.blocks, self._blocks, strict=True)):
            own = (wanted >= first) & (wanted < first + block.value_size)
            parts.append(np.zeros((len(wanted), block.owned_size)))
            if own.any():
                mesh = f"the mesh of block {number}" if space.is_blocked else "the mesh"
                advice = ", or give component=" * bool(not own.all())
                outside = f"{label} at {probe.point} is outside {mesh}. Check its units{advice}"
                parts[-1][own] = prober.rows(probe.point, wanted[own] - first, label, outside)
            first += block.value_size
        return np.hstack(parts)


class _BlockProber:
    def __init__(self, space: FemSpace) -> None:
        self._space, self._mesh = space, space.whole.mesh

    def rows(self, given: Any, components: Array, label: str, outside: str) -> Array:
        space, dimension = self._space, self._mesh.geometry.dim
        if space.parts[0].is_real:  # It has one value everywhere.
            return np.eye(space.value_size, space.owned_size)[components]
        point = np.pad(given, (0, 3 - len(given)))
        if len(given) < dimension:
            raise ValueError(f"{label} needs {dimension} coordinates, but has {len(given)}.")
        found = self._find(point)
        owner, best = min(enumerate(space.comm.allgather(found)), key=lambda entry: entry[1])
        if best[0] > _TOLERANCE:
            raise ValueError(
                f"{outside}; on a curved boundary, move it inside the flat faces of the cells."
            )
        rows = np.zeros((space.value_size, space.local_size))
        for part, function in zip(space.parts, self._functions, strict=True):
            if space.comm.rank == owner:
                dofmap, numbers = part.space.dofmap, np.arange(space.local_size)[part.dofs]
                options = newton_options(function.eval, _EVAL_TOLERANCE, _NEWTON_STEPS)
                for dof in (
                    dofmap.bs * dofmap.cell_dofs(found[2])[:, None] + np.arange(dofmap.bs)
                ).flat:
                    function.x.array[dof] = 1
                    values = function.eval(point, np.array([found[2]], np.int32), **options)
                    rows[part.components, numbers[dof]] = np.ravel(values)
                    function.x.array[dof] = 0
        return np.array([space.owned_sum(partial(np.copyto, src=row)) for row in rows[components]])

    @cached_property
    def _functions(self) -> list[Any]:
        return [fem.Function(part.space, dtype=np.float64) for part in self._space.parts]

    @cached_property
    def _tree(self) -> Any:
        mesh, tdim = self._mesh, self._mesh.topology.dim
        cells = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
        bulge = _BULGE if coordinate_element(mesh).degree > 1 else 10 * _TOLERANCE
        return geometry.bb_tree(
            mesh, tdim, padding=bulge * mesh.h(tdim, cells).max(initial=0), entities=cells
        )

    def _find(self, point: Array) -> tuple[float, tuple[float, ...], int]:
        """How far a point is outside this rank's best cell, and its centre and number.

        DOLFINx's own collision test has an absolute tolerance, which fails on a tiny mesh.
        """
        mesh = self._mesh
        best: tuple[float, tuple[float, ...], int] = (np.inf, (), 0)
        shape, dimension = mesh.basix_cell(), mesh.geometry.dim
        corners, normals = basix.geometry(shape), basix.cell.facet_outward_normals(shape)
        offsets = [
            n @ corners[f[0]] for n, f in zip(normals, basix.topology(shape)[-2], strict=True)
        ]
        mapping = coordinate_element(mesh)
        options = newton_options(mapping.pull_back, _INSIDE, _NEWTON_STEPS)
        for cell in geometry.compute_collisions_points(self._tree, point[None]).array:
            nodes = mesh.geometry.x[cell_nodes(mesh)[cell]]
            size = np.ptp(nodes, axis=0).max()
            nodes, target = np.ascontiguousarray((nodes - point)[:, :dimension] / size), np.zeros(3)
            target[dimension:] = point[dimension:] / size
            try:
                reference = mapping.pull_back(target[None, :dimension], nodes, **options)
            except RuntimeError:  # Newton's method fails only well outside the cell.
                continue
            target[:dimension] -= mapping.push_forward(reference, nodes)[0]
            gap = max((normals @ reference[0] - offsets).max(), np.abs(target).max())
            # Among cells that hold the point, the choice must not depend on the partition.
            centre = tuple(nodes.mean(axis=0).round(_CENTRE_DECIMALS).tolist())
            best = min(best, (float(gap) if gap > _INSIDE else 0.0, centre, int(cell)))
        return best
