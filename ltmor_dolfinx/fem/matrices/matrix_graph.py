"""What the graph of bare matrices shows of their fields and their mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...full.system.pencil import Pencil
from ...linalg.ranks import Layout
from ...linalg.sparse import SparseMatrix, weighted_sum

_MAX_BLOCKS = 8  # More are the modes of one field rather than several fields.
_SOLID_GROWTH = 2.3  # Nearer to 2 than to 3, since the boundary of a solid slows its growth.


def with_narrow_indices(matrix: Any) -> Any:
    """Return a matrix as CSR with 32-bit indices. SciPy's graphs take wider ones only from 1.15."""
    rows = scipy.sparse.csr_array(matrix)
    if max(rows.shape[0], rows.nnz) < 2**31:
        rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return rows


def _components(graph: Any) -> Array:
    from scipy.sparse.csgraph import connected_components

    if not graph.shape[0]:
        return np.zeros(0, int)
    return np.asarray(connected_components(with_narrow_indices(graph), directed=False)[1])


def _connected(matrices: Sequence[SparseMatrix]) -> Array:
    """For each unknown, the first one that a chain of entries ties it to. Collective."""
    layout = matrices[0].layout
    graph = SparseMatrix(layout, sum(abs(matrix.rows) > 0 for matrix in matrices))
    labels = _components(graph.own_block())
    roots = layout.owned.start + np.unique(labels, return_index=True)[1][labels]
    if layout.comm.size == 1:
        return roots
    # The pieces of all ranks, and the entries between them, make a small graph.
    across = graph.across_ranks()
    links = np.unique([across.at_rows(roots), across.at_columns(roots)], axis=1)
    pieces, ends = np.unique(np.hstack(layout.comm.allgather(links)), return_inverse=True)
    if not len(pieces):
        return roots
    ends = ends.reshape(2, -1)
    joined = _components(scipy.sparse.coo_array((np.ones(len(ends.T)), ends), (len(pieces),) * 2))
    firsts = pieces[np.unique(joined, return_index=True)[1]][joined]
    places = np.searchsorted(pieces, roots).clip(max=len(pieces) - 1)
    return np.where(pieces[places] == roots, firsts[places], roots)


def _distinct(layout: Layout, labels: Array) -> Array:
    """The labels of all ranks in order; of more than `_MAX_BLOCKS`, only some more than that."""
    return np.unique(np.hstack(layout.comm.allgather(np.unique(labels)[: _MAX_BLOCKS + 1])))


def _of_blocks(layout: Layout, roots: Array) -> Array:
    """The `_distinct` roots that have other unknowns tied to them."""
    return _distinct(layout, roots[roots != layout.owned.start + np.arange(len(roots))])


def blocks(matrices: Sequence[SparseMatrix]) -> Array:
    """Return a component for each unknown. A few uncoupled blocks may be fields in other units."""
    roots = _connected(matrices)
    found = _of_blocks(matrices[0].layout, roots)  # Lone unknowns join a block.
    if not 1 < len(found) <= _MAX_BLOCKS:
        return 0 * roots
    return np.searchsorted(found[:-1], roots)


def species(pencil: Pencil, fixed: Array) -> Array | None:
    """Return components from a few blocks that only unsymmetric entries couple; or None."""
    layout = pencil.layout

    def mutual(a: SparseMatrix) -> SparseMatrix:
        entries = abs(a.rows) * ASSEMBLY_ROUNDING - abs(a.skew_part().rows)
        return SparseMatrix(layout, entries.maximum(0))

    # The mass of a wave may couple a fluid to a solid.
    masses = [a if pencil.equation.order == 1 else mutual(a) for a in pencil.mass.values()]
    roots = _connected([*masses, *map(mutual, pencil.stiffness.values())])
    for is_lone in (fixed, ~np.isin(roots, _of_blocks(layout, roots))):
        labels = np.where(is_lone, -1, roots)
        if 1 < len(found := _distinct(layout, labels)) <= _MAX_BLOCKS:
            return np.searchsorted(found, labels)
    return None


def dimension(pencil: Pencil) -> int:
    """Return 3 if neighbourhoods in the graph grow faster than in a surface mesh, and else 2."""
    from scipy.sparse.csgraph import dijkstra

    ones = np.ones(1 + max(*pencil.mass, *pencil.stiffness))
    whole = weighted_sum(pencil.mass, ones) + weighted_sum(pencil.stiffness, ones)
    graph, exponent = abs(whole.rows[:, pencil.layout.owned]), 0.0
    if graph.shape[0]:
        hops = dijkstra(graph, indices=0, unweighted=True)
        far = max(hops[np.isfinite(hops)].max() // 2, 2)
        counts = [np.count_nonzero(hops <= radius) for radius in (far // 2, far)]
        exponent = np.log(counts[1] / counts[0]) / np.log((far + 1) / (far // 2 + 1))
    return 3 if pencil.layout.max(exponent) > _SOLID_GROWTH else 2
