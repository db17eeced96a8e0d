"""The unknowns of the assembled problem: which are fixed, and to which component each belongs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...linalg.nodes import Nodes
from ...linalg.ranks import Layout


@dataclass(frozen=True, eq=False)
class Gauge:
    """Fields that the equations fix only up to a constant. Both arrays go by field and unknown.

    Attributes:
        constants: 1 on the field.
        means: The weights that give its mean.
    """

    constants: Array
    means: Array


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The degrees of freedom that this rank owns.

    Attributes:
        layout: How all unknowns are spread over the ranks.
        fixed: For each unknown, whether it follows Dirichlet data, or other unknowns. The rest are
            free.
        components: For each unknown, its component of a vector or mixed space, from 0.
        dimension: The dimension of the mesh, or a guess from the matrices. It guides the solvers.
        nodes: The nodes of a vector field, which multigrid needs.
        dependent: Which of the fixed unknowns follow others: the slaves of a periodic boundary, and
            the one that a gauge pins.
        gauge: The fields that get a zero mean.
    """

    layout: Layout
    fixed: Array
    components: Array
    dimension: int
    nodes: Nodes | None = None
    dependent: Array | bool = False
    gauge: Gauge | None = None

    @cached_property
    def walls(self) -> Array:
        """For each unknown, whether it follows Dirichlet data."""
        return self.fixed & np.logical_not(self.dependent)

    def with_dependent(self, chosen: Array) -> "Unknowns":
        """Return the unknowns with some more that follow the others."""
        return replace(self, fixed=self.fixed | chosen, dependent=self.dependent | chosen)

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
        """Rows on the free unknowns, with zeros on the fixed ones. A gauge is collective."""
        if not self.fixed.any() and self.gauge is None:
            return free_rows.copy()
        return self.centred(self._padded(free_rows))

    def _padded(self, free_rows: Array) -> Array:
        if not free_rows.size:
            return np.zeros((*free_rows.shape[:-1], len(self.fixed)))
        # Several times faster than an assignment through the mask.
        rows = free_rows.take(np.cumsum(~self.fixed) - 1, axis=-1)
        rows[..., np.flatnonzero(self.fixed)] = 0
        return rows

    def centred(self, fields: Array) -> Array:
        """Return fields on all unknowns with the zero means of the gauge."""
        if self.gauge is None:
            return fields
        return fields - self.layout.sum(fields @ self.gauge.means.T) @ self.gauge.constants

    def on_free(self, functionals: Array) -> Array:
        """Return what functionals on all unknowns read of free fields that are `embedded`."""
        if self.gauge is not None:
            sums = self.layout.sum(functionals @ self.gauge.constants.T)
            functionals = functionals - sums @ self.gauge.means
        return functionals[..., ~self.fixed]
