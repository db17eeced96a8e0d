"""Whether a body is insulated or free, which its trial space may not show."""

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...linalg.sparse import SparseMatrix, weighted_sum
from .full_system import FullSystem


def anchors(system: FullSystem) -> Array | None:
    """Return `Stability.anchors`: which terms resist a uniform field of a component. Collective."""
    free, rows = system.free, []
    components = system.unknowns.components[~system.unknowns.fixed]
    masses = weighted_sum({q: m.diagonal for q, m in free.mass.items()}, system.reference)

    def resists(matrix: SparseMatrix, field: Array) -> bool:
        rounding = ASSEMBLY_ROUNDING * matrix.magnitude(field)
        return free.layout.any(np.abs(matrix(field)) > rounding)

    for component in range(system.unknowns.component_count):
        uniform, row = 1.0 * (components == component), np.zeros(len(system.reference), bool)
        for term, matrix in free.stiffness.items():
            row[term] = resists(matrix, uniform)
        if not row[0] and free.layout.any(masses * uniform):
            rows.append(row)
    return np.array(rows) if rows else None
