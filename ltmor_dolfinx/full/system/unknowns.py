"""The unknowns of the assembled problem: which are fixed, and to which component each belongs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...linalg.nodes import Nodes
from ...linalg.ranks import Layout


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The degrees of freedom that this rank owns.

    Attributes:
        layout: How all unknowns are spread over the ranks.
        fixed: For each unknown, whether it follows Dirichlet data. The others are free.
        components: For each unknown, its component of a vector or mixed space, from 0.
        dimension: The dimension of the mesh, or a guess from the matrices. It guides the solvers.
        nodes: The nodes of a vector field, which multigrid needs.
    """

    layout: Layout
    fixed: Array
    components: Array
    dimension: int
    nodes: Nodes | None = None

    @cached_property
    def free_layout(self) -> Layout:
        """How the free unknowns are spread over the ranks."""
        return Layout(self.layout.comm, int(np.count_nonzero(~self.fixed)))

    @cached_property
    def component_count(self) -> int:
        """The number of components."""
        return 1 + int(self.layout.max(self.components.max(initial=0)))

    def by_component(self, values: Array) -> Array:
        """The sum of the entries of each component."""
        sums = np.bincount(self.components, values, self.component_count)
        return self.layout.sum(sums.astype(float))

    def embedded(self, free_rows: Array) -> Array:
        """Rows on the free unknowns, with zeros on the fixed ones."""
        if not self.fixed.any():
            return free_rows.copy()
        if not free_rows.size:
            return np.zeros((*free_rows.shape[:-1], len(self.fixed)))
        # Several times faster than an assignment through the mask.
        rows = free_rows.take(np.cumsum(~self.fixed) - 1, axis=-1)
        rows[..., np.flatnonzero(self.fixed)] = 0
        return rows
