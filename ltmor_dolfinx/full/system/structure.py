"""The structure of operators whose symmetric parts are no norms, and the norms that they have."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import EPS, Array
from ...linalg.saddle import SaddleMatrix
from ...linalg.sparse import SparseMatrix
from .pencil import Pencil, Saddle
from .unknowns import Unknowns

BLOCK_ROUNDING = 256 * EPS
"""The rounding of a block, as a share of its largest entry, which is less than the sum of a row."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """Equations that hold at each time with no rate in them. Each array goes by unknown.

    The equations are weighted so that a constraint and its counterpart cancel in the energy.

    Attributes:
        rows: Whether its equation is a constraint.
        multipliers: Whether it is the force that keeps a constraint, as a flow's pressure is.
        stores: Whether it is in balance at all times and yet stands in a rate, as the displacement
            of a soil does. Its stiffness then counts as mass.
        signs: Factors on the equations that make them symmetric, as far as any do.
        symmetric: By the name of an operator, whether it is symmetric on the constraint.
        pattern: 1 between all unknowns that share a cell, if that is known.
    """

    rows: Array
    multipliers: Array
    stores: Array
    signs: Array
    symmetric: dict[str, bool]
    pattern: SparseMatrix | None

    def saddle(self, unknowns: Unknowns) -> Saddle:
        """Return what the solvers need to know of the free unknowns. Collective."""
        free = ~unknowns.fixed
        signs = self.signs[free] if all(self.symmetric.values()) else None
        pattern = self.pattern.restricted(free, unknowns.free_layout) if self.pattern else None
        return Saddle(signs, self.stores[free], ~self.rows[free], pattern)

    def pivot_sizes(self, pencil: Pencil, factor: float) -> Array:
        """Return the sizes of the pivots of `A + factor M`, with `stores` as mass. Collective."""
        matrix = pencil.combined({"stiffness": 1, "mass": factor})[0]
        matrix = matrix.times_entries(matrix.at_rows(np.where(self.stores, factor, 1)))
        return SaddleMatrix(matrix, None, ~self.rows & pencil.layout.any(self.stores)).pivot_sizes

    def norms(self, pencil: Pencil, unknowns: Unknowns) -> Pencil:
        """Return symmetric forms that equal the operators on the constraint. Collective."""
        operators = {
            name: {0: _symmetric_part(terms[0], unknowns)}
            for name, terms in with_stores_as_mass(pencil, self.stores).operators.items()
        }
        return Pencil(pencil.equation, pencil.layout, operators)


def with_stores_as_mass(pencil: Pencil, stores: Array) -> Pencil:
    """Return a pencil in which the equations of some unknowns are differentiated in time."""
    if not pencil.layout.any(stores):
        return pencil
    stiffness = pencil.stiffness[0]
    moved, kept = (stiffness.times_entries(stiffness.at_rows(rows)) for rows in (stores, ~stores))
    return replace(pencil, operators={"mass": {0: pencil.mass[0] + moved}, "stiffness": {0: kept}})


def _symmetric_part(matrix: SparseMatrix, unknowns: Unknowns) -> SparseMatrix:
    """The symmetric part, without the blocks of which only rounding is left."""
    part, labels = matrix.symmetric_part(), unknowns.components
    left, peaks = (a.block_peaks(labels, unknowns.component_count) for a in (part, matrix))
    is_kept = left > BLOCK_ROUNDING * np.maximum(peaks, peaks.T)
    return part.times_entries(is_kept[part.at_rows(labels), part.at_columns(labels)])


@dataclass(frozen=True, eq=False)
class Asymmetry:
    """How to measure a wave that has no energy of its own, such as a rotor on oil films.

    Attributes:
        fields: For each unknown, its field. Each field gets a basis and a norm of its own.
        shift: The multiple of the mass that makes the stiffness of each field positive.
        relaxation: The multiple of the damping that does so for unknowns without mass.
    """

    fields: Array
    shift: float = 0.0
    relaxation: float = 0.0

    def norms(self, pencil: Pencil, unknowns: Unknowns) -> Pencil:
        """Return the symmetric parts of the operators within each field. Collective."""
        norms = pencil.mapped(lambda matrix: matrix.within(self.fields).symmetric_part())
        massless = ~np.any([matrix.diagonal for matrix in pencil.mass.values()], axis=0)
        damping = {term: matrix.among(massless) for term, matrix in norms.damping.items()}
        parts = replace(norms, operators=norms.operators | {"damping": damping})
        factors = {"stiffness": 1, "mass": self.shift, "damping": self.relaxation}
        return norms.with_stiffness(parts.combined({k: f for k, f in factors.items() if f}))
