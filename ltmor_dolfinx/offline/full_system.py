"""The assembled problem, as the offline stage sees it.

Operators and vectors are sums of terms: dicts from the number of a term (a row of
`Parameters.exponents`) to a matrix, or to this rank's part of a vector.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..online.fields import FieldSpace
from ..online.parameters import Parameters
from ..signals.signal import Signal
from .parallel import Layout
from .sparse import SparseMatrix, weighted_sum


@dataclass(frozen=True, eq=False)
class Input:
    """A load, or Dirichlet values, times a signal; or either one set by an `update` function.

    Attributes:
        vectors: The load or the values. With `sampling`, they only tell which terms there are.
        sampling: Opens a context that yields the vectors as a function of time, and that puts
            back the user's objects when it closes.
    """

    name: str | None
    is_boundary: bool
    vectors: dict[int, Array]
    signal: Signal
    sampling: Callable[[], AbstractContextManager[Callable[[float], dict[int, Array]]]] | None = (
        None
    )

    @property
    def sampled(self) -> bool:
        """Whether an `update` function sets it."""
        return self.sampling is not None


@dataclass(frozen=True, eq=False)
class Output:
    """Rows to multiply the field by or, for a flux, the indicator of its Dirichlet unknowns."""

    shape: tuple[int, ...] = ()
    rows: dict[int, Array] = field(default_factory=dict)
    indicator: Array | None = None


@dataclass(frozen=True, eq=False)
class Pencil:
    """`M` and `A` on one set of unknowns."""

    layout: Layout
    mass: dict[int, SparseMatrix]
    stiffness: dict[int, SparseMatrix]

    def shifted(self, weights: Array, shift: complex) -> SparseMatrix:
        """`shift * M + A`."""
        return weighted_sum(self.mass, shift * weights) + weighted_sum(self.stiffness, weights)


@dataclass(frozen=True, eq=False)
class FullSystem:
    """`M u' + A u = f` on all unknowns, of which `fixed` follow Dirichlet data.

    Attributes:
        components: For each unknown, its component of a vector or mixed space, from 0.
        dimension: That of the mesh, or an estimate from the matrices; it guides the solvers.
        assemble: Turns a user's inner product into a matrix.
    """

    pencil: Pencil
    parameters: Parameters
    initial: Array
    fixed: Array
    components: Array
    inputs: tuple[Input, ...]
    outputs: dict[str, Output]
    dimension: int
    space: FieldSpace
    assemble: Callable[[Any], SparseMatrix]

    @property
    def layout(self) -> Layout:
        """The layout of all unknowns."""
        return self.pencil.layout

    @cached_property
    def free(self) -> Pencil:
        """The pencil on the free unknowns."""
        layout = Layout(self.layout.comm, int(np.count_nonzero(~self.fixed)))
        mass, stiffness = (
            {term: matrix.restricted(~self.fixed, layout) for term, matrix in terms.items()}
            for terms in (self.pencil.mass, self.pencil.stiffness)
        )
        return Pencil(layout, mass, stiffness)

    @cached_property
    def component_count(self) -> int:
        """The number of components."""
        return 1 + int(self.layout.max(self.components.max(initial=0)))

    def by_component(self, values: Array) -> Array:
        """The sum of the entries of each component."""
        sums = np.bincount(self.components, values, self.component_count)
        return self.layout.sum(sums.astype(float))

    @cached_property
    def couplings(self) -> Array:
        """For two components, whether the equation of the first holds the second."""
        matrices = [*self.pencil.mass.values(), *self.pencil.stiffness.values()]
        return np.any([a.block_peaks(self.components, self.component_count) for a in matrices], 0)

    @cached_property
    def symmetric(self) -> bool:
        """Whether every term of `A` is symmetric."""
        return all(matrix.is_symmetric() for matrix in self.pencil.stiffness.values())

    @cached_property
    def reference(self) -> Array:
        """The weights of the terms at the reference value of the parameters."""
        return self.parameters.weights(self.parameters.reference)

    def extended(self) -> "FullSystem":
        """The same system with its matrices in extended precision."""
        mass, stiffness = (
            {term: matrix.extended() for term, matrix in terms.items()}
            for terms in (self.pencil.mass, self.pencil.stiffness)
        )
        return replace(self, pencil=Pencil(self.layout, mass, stiffness))

    def symmetric_part(self, stiffness: SparseMatrix) -> SparseMatrix:
        """The symmetric part of a term of `A`."""
        return stiffness if self.symmetric else stiffness.symmetric_part()

    def energy_terms(self, pencil: Pencil, shift: float) -> dict[int, SparseMatrix]:
        """The terms of `A_sym + shift * M`."""
        terms = {term: self.symmetric_part(matrix) for term, matrix in pencil.stiffness.items()}
        for term, matrix in pencil.mass.items():
            terms[term] = terms[term] + shift * matrix if term in terms else shift * matrix
        return terms

    def embedded(self, free_rows: Array) -> Array:
        """Rows on the free unknowns, with zeros on the fixed ones."""
        rows = np.zeros((*free_rows.shape[:-1], len(self.fixed)))
        rows[..., ~self.fixed] = free_rows
        return rows
