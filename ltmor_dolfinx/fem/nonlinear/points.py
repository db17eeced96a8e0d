"""Quadrature points of a region, and what a coefficient reads at them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

from ...common.checks import Array
from ...full.system.terms import Points

_EVENLY = 0.5  # Of the points. The others go where the fields are large.


class Region:
    """This rank's cells or outer facets in some integrals, which share one rule of quadrature.

    Attributes:
        cells, sides: For each entity, its cell and the number of its facet there, or 0.
        points: The points in the reference cell, by facet, point and coordinate.
        support: The entries of a field, ghosts included, that belong to those cells.
        entries: For each entity, where the entries of its cell stand in `support`.
    """

    def __init__(self, space: fem.FunctionSpace, integrals: Sequence[ufl.Integral]) -> None:
        self.mesh, first = space.mesh, integrals[0]
        self.on_facets = first.integral_type() == "exterior_facet"
        self.cells, self.sides = np.vstack([self._entities(each) for each in integrals]).T
        self.points = self._rule(first.metadata())
        size, nodes = space.dofmap.bs, space.dofmap.list[self.cells]
        entries = (size * nodes[..., None] + np.arange(size)).reshape(
            len(nodes), size * nodes.shape[1]
        )
        is_touched = np.zeros(entries.max(initial=0) + 1, bool)
        is_touched[entries] = True
        self.support = np.flatnonzero(is_touched)
        self.entries = (np.cumsum(is_touched, dtype=np.int32) - 1)[entries]

    def _entities(self, integral: ufl.Integral) -> Array:
        """Pairs of a cell and the number of its facet, which is 0 in an integral over cells."""
        topology, tags, tag = self.mesh.topology, integral.subdomain_data(), integral.subdomain_id()
        top, owned = topology.dim, topology.index_map(topology.dim).size_local
        is_all = tag in ("everywhere", "otherwise")
        if not is_all and not hasattr(tags, "find"):  # Pairs of a tag and its entities.
            given = np.concatenate([[], *(np.ravel(e) for t, e in tags or () if t == tag)])
            given = given.astype(np.int32).reshape(-1, 1 + self.on_facets)
            return np.pad(given, [(0, 0), (0, 1 - self.on_facets)])
        if not self.on_facets:
            cells = np.arange(owned) if is_all else tags.find(tag)
            return np.pad(cells[cells < owned, None], [(0, 0), (0, 1)]).astype(np.int32)
        topology.create_connectivity(top - 1, top)
        topology.create_connectivity(top, top - 1)
        facets = mesh.exterior_facet_indices(topology)
        facets = facets if is_all else np.intersect1d(facets, tags.find(tag))
        to_cells, to_facets = (
            topology.connectivity(top - 1, top),
            topology.connectivity(top, top - 1),
        )
        cells = to_cells.array[to_cells.offsets[facets]]
        count = basix.cell.subentity_types(self.mesh.basix_cell())[top - 1]
        sides = (to_facets.array.reshape(-1, len(count))[cells] == facets[:, None]).argmax(axis=1)
        return np.column_stack([cells, sides]).astype(np.int32)

    def _rule(self, metadata: dict[str, Any]) -> Array:
        """The points in the reference cell, by facet, point and coordinate."""
        cell, top = self.mesh.basix_cell(), self.mesh.topology.dim
        dimension, name = top - self.on_facets, metadata.get("quadrature_rule", "default")
        shape, corners = basix.cell.subentity_types(cell)[dimension][0], basix.geometry(cell)
        if not dimension:
            points = np.zeros((1, 0))
        elif name == "vertex":
            points = basix.geometry(shape)
        elif name == "custom":
            points = np.asarray(metadata["quadrature_points"])
        else:
            rule = basix.quadrature.string_to_type(name)
            points = basix.make_quadrature(shape, metadata["quadrature_degree"], rule)[0]
        if not self.on_facets:
            return np.asarray(points)[None]
        facets = [corners[vertices] for vertices in basix.topology(cell)[dimension]]
        return np.array([each[0] + points @ (each[1 : dimension + 1] - each[0]) for each in facets])

    def drawn(self, weights: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Return this rank's share of so many points: the entity of each, and its number there."""
        entities, each = len(self.cells), self.points.shape[1]
        sizes = weights[self.entries].max(axis=1, initial=0)
        total, weight = self.mesh.comm.allreduce(np.array([entities, sizes.sum()]))
        if total * each <= count:
            return np.divmod(np.arange(entities * each), each)
        chances = _EVENLY / total + (1 - _EVENLY) * (sizes / weight if weight else 1 / total)
        chances = np.broadcast_to(chances, entities)
        own = int(np.ceil(count * chances.sum()))
        chosen = (
            random.choice(entities, own, p=chances / chances.sum()) if own else np.zeros(0, int)
        )
        return np.divmod(np.unique(chosen * each + random.integers(each, size=own)), each)


class Sampler:
    """Evaluates some scalars at points of a region. It compiles them on first need."""

    def __init__(
        self, region: Region, readings: Sequence[Any], data: Sequence[Any], options: Any
    ) -> None:
        self._region, self._scalars, self._options = region, (readings, data), options
        domain = region.mesh
        # An Expression over cells knows no facets, so the normal comes from the reference one.
        self._normal = fem.Constant(domain, np.zeros(domain.topology.dim))

    @cached_property
    def _expressions(self) -> list[fem.Expression | None]:
        domain, points = self._region.mesh, self._region.points
        normal = ufl.dot(self._normal, ufl.JacobianInverse(domain))
        normals = {ufl.FacetNormal(domain): normal / ufl.sqrt(ufl.dot(normal, normal))}
        one = fem.Constant(domain, np.ones(()))  # An Expression needs to know its mesh.
        return [
            fem.Expression(
                ufl.replace(one * ufl.as_vector(list(scalars)), normals),
                np.ascontiguousarray(points.reshape(-1, points.shape[2])),
                comm=domain.comm,
                jit_options=self._options,
                dtype=np.float64,
            )
            if scalars
            else None
            for scalars in self._scalars
        ]

    def __call__(self, weights: Array, count: int, random: np.random.Generator) -> Points:
        """Draw this rank's share of `count` points, more where `weights` are large. Collective."""
        region, expressions = self._region, self._expressions
        entities, numbers = region.drawn(weights, count, random)
        sides, (facets, each, _), entries = (
            region.sides[entities],
            region.points.shape,
            region.entries[entities],
        )
        values = [
            np.zeros((len(entities), len(scalars), width))
            for scalars, width in zip(self._scalars, (entries.shape[1], 1), strict=True)
        ]
        for side in np.unique(sides).tolist():
            if region.on_facets:
                self._normal.value = basix.cell.facet_outward_normals(region.mesh.basix_cell())[
                    side
                ]
            here = np.flatnonzero(sides == side)
            cells, places = np.unique(region.cells[entities[here]], return_inverse=True)
            for expression, result in zip(expressions, values, strict=True):
                if expression is not None:
                    found = expression.eval(region.mesh, cells.astype(np.int32))
                    found = found.reshape(len(cells), facets, each, *result.shape[1:])
                    result[here] = found[places, side, numbers[here]]
        pattern = entries.ravel(), entries.shape[1] * np.arange(len(entries) + 1)
        shape = len(entries), len(region.support)
        readings = [
            scipy.sparse.csr_array((v.ravel(), *pattern), shape) for v in values[0].swapaxes(0, 1)
        ]
        return Points(readings, values[1][..., 0].T)
