"""What the graph of bare matrices shows of their fields and their mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...full.system.pencil import Pencil
from ...linalg.sparse import weighted_sum

_MAX_BLOCKS = 8  # More are the modes of one field rather than several fields.
_SOLID_GROWTH = 2.3  # Nearer to 2 than to 3, since the boundary of a solid slows its growth.


def with_narrow_indices(matrix: Any) -> Any:
    """Return a matrix as CSR with 32-bit indices. SciPy's graphs take wider ones only from 1.15."""
    rows = scipy.sparse.csr_array(matrix)
    if max(rows.shape[0], rows.nnz) < 2**31:
        rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return rows


def _connected(matrices: Sequence[Any]) -> Array:
    from scipy.sparse.csgraph import connected_components

    graph = sum(abs(matrix) > 0 for matrix in matrices)
    return np.asarray(connected_components(with_narrow_indices(graph), directed=False)[1])


def blocks(matrices: Sequence[Any]) -> Array:
    """Return a component for each unknown. A few uncoupled blocks may be fields in other units."""
    labels = _connected(matrices)
    found = np.flatnonzero(np.bincount(labels) > 1)  # Lone unknowns join a block.
    if not 1 < len(found) <= _MAX_BLOCKS:
        return 0 * labels
    return np.searchsorted(found[:-1], labels)


def species(mass: Sequence[Any], stiffness: Sequence[Any], fixed: Array) -> Array | None:
    """Return components from a few blocks that only unsymmetric entries couple; or None."""
    mutual = [(abs(a) * ASSEMBLY_ROUNDING - abs(a - a.T)).maximum(0) for a in stiffness]
    labels = _connected([*mass, *mutual])
    for is_lone in (fixed, np.bincount(labels)[labels] == 1):
        merged = np.unique(np.where(is_lone, -1, labels), return_inverse=True)[1]
        if 0 < merged.max() < _MAX_BLOCKS:
            return merged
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
