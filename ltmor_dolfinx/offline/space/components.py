"""The components of a system, each measured by itself on the fields of the trial space."""

from typing import NamedTuple

import numpy as np

from ...common.checks import Array
from ...full.liftings.sources import Sources
from ...full.system.energy import energy_diagonal, energy_factors, energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.mass import norm_terms
from ...linalg.definiteness import is_positive_definite
from ...linalg.orthonormal import VectorArray, padded
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.system import ComponentMatrices

_SKETCH_ROWS = 8  # Random sums. So many do not all miss a component that moves.
_SHARES = (0.3, 0.03, 1e-3, 1e-5, 1e-8, 1e-14)  # Each trial costs a factorisation.
_WIDEST_GAP = 31.0  # Between a share that holds and one that fails. The bound loses its root.
_STATED_SHARES = _SHARES[:3]  # Beyond, that norm is ruled by the cross terms of a fast reaction.
_SAME_WEIGHT = 1e-3  # The margin on coupled components covers such a difference.
_LIKE_UNITS = 1e8  # Under weights that are further apart, that norm sees one component alone.


class _Norms(NamedTuple):
    """How the components are measured.

    Attributes:
        masks: By component, its unknowns.
        is_cluster: For each component, whether it is measured with its stiffness.
        blocks: Triples of 0 for the mass or 1 for the stiffness, matrices by affine term, and a
            mask of the components that take them.
        definite: Matrices that must exceed a share of their parts within the components, each with
            whether it is a mass.
        may_cancel: Whether the whole field can be smaller than its components suggest.
    """

    masks: Array
    is_cluster: Array
    blocks: list[tuple[int, dict[int, SparseMatrix], Array]]
    definite: list[tuple[dict[int, SparseMatrix], bool]]
    may_cancel: bool


def _of_heat(system: FullSystem, moving: Array, t_end: float) -> _Norms:
    """Each component that moves, on its own diagonal blocks of `m` and `a_sym`."""
    labels, operators, mass = system.unknowns.components, system.operators, system.pencil.mass
    if not operators.has_symmetric_mass:
        mass = {term: matrix.symmetric_part() for term, matrix in mass.items()}
    mass = {term: matrix.within(labels) for term, matrix in mass.items()}
    stiffness = {
        q: operators.symmetric_part(a).within(labels) for q, a in system.pencil.stiffness.items()
    }
    each, energy = np.ones(len(moving), bool), energy_terms(system, system.free, t_end)
    blocks = [(0, mass, each), (1, stiffness, each)]
    definite = [(energy, False), (norm_terms(system, system.free.mass), True)]
    return _Norms(labels == moving[:, None], each, blocks, definite, True)


def _of_wave(system: FullSystem, moving: Array, t_end: float) -> _Norms:
    """Each coupled component by its mass alone, and each cluster of them as one more component.

    The stiffness of a coupled component is no energy of its own: a rigid rotation would have some.
    """
    labels = system.unknowns.components
    clusters = system.operators.clusters
    mass = system.pencil.mass
    coupled = moving[np.bincount(clusters)[clusters[moving]] > 1]
    several = np.unique(clusters[moving] if clusters.any() else clusters[:0])
    masks = np.vstack([labels == coupled[:, None], clusters[labels] == several[:, None]])
    whole = np.arange(len(masks)) >= len(coupled)
    own_mass = {term: matrix.within(labels) for term, matrix in mass.items()}
    blocks = [(0, own_mass, ~whole), (0, mass, whole), (1, system.pencil.stiffness, whole)]
    return _Norms(masks, whole, blocks, [(norm_terms(system, system.free.mass), True)], False)


class ComponentForms:
    """The matrices of each component's norm on a growing space. A single field has none.

    Attributes:
        is_cluster: For each component, whether it is measured with its stiffness.
    """

    def __init__(self, system: FullSystem, sources: Sources, t_end: float) -> None:
        self._system, self._known, layout = system, sources.fields, system.layout
        norms = _Norms(np.zeros((0, layout.local_size), bool), np.zeros(0, bool), [], [], False)
        if system.unknowns.component_count > 1 and len(moving := _moving(system, sources)):
            norms = (_of_wave if system.is_wave else _of_heat)(system, moving, t_end)
        self._masks, self.is_cluster, self._blocks = norms.masks, norms.is_cluster, norms.blocks
        size, terms = len(self._known), len(system.reference)
        self._grams = np.zeros((2, terms, len(self._masks), size, size))
        self._sketch = np.zeros((len(self._masks), _SKETCH_ROWS, size))
        self._norms, self._independence = norms, 0.0 if norms.blocks else 1.0
        if not norms.blocks:
            return
        diagonal = weighted_sum(system.pencil.mass, system.reference).diagonal
        diagonal = np.where(diagonal > 0, diagonal, t_end * energy_diagonal(system, t_end))
        self._probes = layout.random(_SKETCH_ROWS) * np.sqrt(diagonal / _SKETCH_ROWS)
        self._store(self._known, None)

    def prepare_proof(self, pool: SolverPool, space: VectorArray, t_end: float) -> None:
        """Find how independent the components are, which turns one bound into one for each."""
        system, norms, count = self._system, self._norms, len(self._masks)
        if not norms.blocks or self._independence:
            return
        self._independence = min(_independence(system, pool, *each) for each in norms.definite)
        if 0 < self._independence < 1 and norms.may_cancel:
            self._add_stated_norm(pool, t_end)
        if len(self._masks) > count:
            self._store(np.vstack([self._known, system.unknowns.embedded(space.rows)]), space)

    def _add_stated_norm(self, pool: SolverPool, t_end: float) -> None:
        """The whole field under the user's weights, as one more component, if they mean anything.

        Fast reactions cancel in it, so that it can be smaller than the components suggest.
        """
        system, layout = self._system, self._system.layout
        weights = np.abs(system.units / system.equation_factors) * np.ones(layout.local_size)
        weights /= layout.max(weights.max(initial=0))
        spread = float(layout.max((1 / weights).max(initial=0)))
        if system.parameters.names or not 1 + _SAME_WEIGHT < spread < _LIKE_UNITS:
            return
        mass, stiffness = (
            terms[0].times_entries(terms[0].at_rows(weights)).symmetric_part()
            for terms in (system.pencil.mass, system.pencil.stiffness)
        )
        stated = stiffness + energy_factors(system, t_end)["mass"] * mass
        stated = stated.restricted(~system.unknowns.fixed, system.free.layout)
        energy = energy_terms(system, system.free, t_end)[0]
        for share in _STATED_SHARES:
            if is_positive_definite(pool, energy + -share * stated):
                share /= self._independence  # Its error is then as large as a component's can be.
                self._masks = np.vstack([self._masks, np.ones(layout.local_size, bool)])
                last = np.arange(len(self._masks)) == len(self._masks) - 1
                self._blocks = [(i, terms, ~last) for i, terms, _ in self._blocks]
                self._blocks += [(0, {0: share * mass}, last), (1, {0: share * stiffness}, last)]
                self._grams = padded(self._grams, *self._grams.shape[:2], len(last))
                self._sketch = padded(self._sketch, len(last))
                return

    def extend(self, fields: Array, space: VectorArray) -> None:
        """Take in `fields`, which are the last vectors of `space` on all unknowns."""
        size = len(self._known) + space.size
        self._grams = padded(self._grams, *self._grams.shape[:3], size, size)
        self._sketch = padded(self._sketch, *self._sketch.shape[:2], size)
        if len(self._masks):
            self._store(fields, space)

    def _store(self, fields: Array, space: VectorArray | None) -> None:
        layout, new = self._system.layout, slice(-len(fields), None)
        for operator, blocks, chosen in self._blocks:
            for term, matrix in blocks.items() if chosen.any() else ():
                images = matrix(fields)
                for number in np.flatnonzero(chosen).tolist():
                    gram, own = self._grams[operator, term, number], images * self._masks[number]
                    columns = layout.sum(self._known @ own.T)
                    if space is not None:
                        columns = np.vstack(
                            [columns, space.test(own[:, ~self._system.unknowns.fixed])]
                        )
                    gram[:, new], gram[new] = columns, columns.T
        for sketch, mask in zip(self._sketch, self._masks, strict=True):
            sketch[:, new] = layout.sum(self._probes[:, mask] @ fields[:, mask].T)

    @property
    def matrices(self) -> ComponentMatrices:
        """The matrices as a reduced system holds them."""
        mass, stiffness = self._grams
        return ComponentMatrices(mass, stiffness, self._sketch, np.array(self._independence))


def _moving(system: FullSystem, sources: Sources) -> Array:
    """The components with data, or coupled to one that has. The others stay exactly at rest."""
    if system.nonlinear:  # Such terms may couple any two.
        return np.arange(system.unknowns.component_count)
    touched = system.unknowns.embedded(sources.loads.any(axis=(0, 1))) + sources.fields[1:].any(
        axis=0
    )
    touched = touched + system.unknowns.embedded(sources.velocities.any(axis=0))
    clusters = system.operators.clusters
    return np.flatnonzero(np.isin(clusters, clusters[system.unknowns.by_component(touched) > 0]))


def _independence(
    system: FullSystem, pool: SolverPool, terms: dict[int, SparseMatrix], is_mass: bool
) -> float:
    """A lower bound on a matrix as a multiple of its part within the components."""
    labels = system.unknowns.components[~system.unknowns.fixed]
    count = system.unknowns.component_count
    between = ~np.eye(count, dtype=bool)
    if not any(matrix.block_peaks(labels, count)[between].any() for matrix in terms.values()):
        return 1.0
    whole = weighted_sum(terms, system.reference)
    own = whole.within(labels)

    def holds(share: float) -> bool:
        return is_positive_definite(pool, whole + -share * own, is_mass=is_mass)

    low = next(filter(holds, _SHARES), 0.0)
    high = min((share for share in _SHARES if share > low), default=low)
    while high > _WIDEST_GAP * low > 0:  # As for a fast reaction.
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
