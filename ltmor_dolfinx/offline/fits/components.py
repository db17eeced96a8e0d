"""The vectors that a nonlinear system's trial space takes for each of its solves."""

from itertools import permutations

import numpy as np

from ...common.checks import Array
from ...full.system.full_system import FullSystem


def by_component(system: FullSystem, rows: Array) -> Array:
    """Return each component of some rows by itself, and in the place of each of its partners.

    With the components apart, no weights of the equations can spoil the projection. With the same
    shapes for the partners of a reaction, what one of them loses the other can gain: else a fast
    reaction would lock.
    """
    unknowns = system.unknowns
    fields = unknowns.embedded(rows)
    parts = [fields * (unknowns.components == c) for c in range(unknowns.component_count)]
    for term in system.nonlinear:
        for source, target in permutations(term.partners, 2):
            parts.append(np.zeros(fields.shape))
            parts[-1][:, target] = fields[:, source]
    return np.stack(parts, axis=1)[..., ~unknowns.fixed].reshape(
        len(rows) * len(parts), rows.shape[1]
    )


def vectors_each(system: FullSystem) -> int:
    """Return about how many vectors `by_component` makes of one."""
    partners = max(len(term.partners) for term in system.nonlinear)
    return system.unknowns.component_count + partners * (partners - 1)
