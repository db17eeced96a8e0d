"""The components of a system, each measured by itself on the fields of the trial space."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ...common.checks import Array
from ...full.liftings.sources import Sources
from ...full.system.energy import energy_diagonal, energy_factors, energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.mass import lifted, norm_terms
from ...linalg.definiteness import is_positive_definite
from ...linalg.lanczos import inverse_brackets
from ...linalg.orthonormal import VectorArray, padded
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, diagonal_matrix, weighted_sum
from ...rom.system import ComponentMatrices
from ..residual.riesz import RieszBasis
from .trial_space import TrialSpace

_SKETCH_ROWS = 8  # Random sums. So many do not all miss a component that moves.
_POWER_STEPS = 4  # The bound of such a component is then loose by a factor of about ten.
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
        is_derived: For each component, whether it is measured by the diagonal of the energy.
    """

    masks: Array
    is_cluster: Array
    blocks: list[tuple[int, dict[int, SparseMatrix], Array]]
    definite: list[tuple[dict[int, SparseMatrix], bool]]
    may_cancel: bool
    is_derived: Array | None = None


def _of_heat(system: FullSystem, moving: Array, t_end: float) -> _Norms:
    """Each component that moves, on its own diagonal blocks of `m` and `a_sym`."""
    labels, norms = system.unknowns.components, system.operators.norms
    mass, stiffness = (
        {q: matrix.within(labels) for q, matrix in terms.items()}
        for terms in (norms.mass, norms.stiffness)
    )
    each, energy = np.ones(len(moving), bool), energy_terms(system, system.free, t_end)
    is_derived = ~each
    if system.operators.constraint is not None:  # A multiplier has no energy.
        is_derived = (
            system.unknowns.by_component(abs(mass[0].diagonal + stiffness[0].diagonal)) == 0
        )
        is_derived, energy = is_derived[moving], {0: lifted(energy[0])}
    blocks = [(0, mass, ~is_derived), (1, stiffness, ~is_derived)]
    blocks += _diagonal_block(system, is_derived, t_end)
    definite = [(energy, False), (norm_terms(system, system.free.mass), True)]
    may_cancel = system.operators.constraint is None
    return _Norms(labels == moving[:, None], each, blocks, definite, may_cancel, is_derived)


def _diagonal_block(
    system: FullSystem, chosen: Array, t_end: float
) -> list[tuple[int, dict[int, SparseMatrix], Array]]:
    """The norm of fields that only follow the others: about that of `L^2`."""
    if not chosen.any():
        return []
    return [(1, {0: diagonal_matrix(system.layout, energy_diagonal(system, t_end))}, chosen)]


def _of_wave(system: FullSystem, moving: Array, t_end: float) -> _Norms:
    """Each coupled component by its mass alone, and each cluster of them as one more component.

    The stiffness of a coupled component is no energy of its own: a rigid rotation would have some.
    """
    labels = system.unknowns.components
    clusters = system.operators.clusters
    norms = system.operators.quadratic_forms
    mass = norms.mass
    coupled = moving[np.bincount(clusters)[clusters[moving]] > 1]
    several = np.unique(clusters[moving] if clusters.any() else clusters[:0])
    masks = np.vstack([labels == coupled[:, None], clusters[labels] == several[:, None]])
    whole = np.arange(len(masks)) >= len(coupled)
    own_mass = {term: matrix.within(labels) for term, matrix in mass.items()}
    has_mass = system.unknowns.by_component(1.0 * ~system.operators.massless) > 0
    is_derived = np.append(~has_mass[coupled], np.zeros(len(several), bool))
    blocks = [(0, own_mass, ~whole), (0, mass, whole), (1, norms.stiffness, whole)]
    blocks += _diagonal_block(system, is_derived, t_end)
    definite = [(norm_terms(system, system.free.mass), True)]
    return _Norms(masks, whole | is_derived, blocks, definite, False, is_derived)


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
        self._shares = np.ones(len(self._masks))
        if not norms.blocks:
            return
        diagonal = weighted_sum(system.operators.quadratic_forms.mass, system.reference).diagonal
        inertia = t_end**system.pencil.equation.order
        if system.is_wave and system.operators.has_singular_mass:  # Its rates count in the sketch.
            inertia = system.fastest_rate**-2
        diagonal = np.where(diagonal > 0, diagonal, inertia * energy_diagonal(system, t_end))
        self._probes = layout.random(_SKETCH_ROWS) * np.sqrt(diagonal / _SKETCH_ROWS)
        self._store(self._known, None)

    def prepare_proof(self, pool: SolverPool, space: TrialSpace, t_end: float) -> None:
        """Find how independent the components are, which turns one bound into one for each."""
        system, norms, count = self._system, self._norms, len(self._masks)
        if not norms.blocks or self._independence:
            return
        self._independence = min(_independence(system, pool, *each) for each in norms.definite)
        for number in () if norms.is_derived is None else np.flatnonzero(norms.is_derived):
            self._shares[number] = _share(system, space.basis, self._masks[number], t_end)
        if 0 < self._independence < 1 and norms.may_cancel:
            self._add_stated_norm(pool, t_end)
        if len(self._masks) > count:
            self._shares = np.append(self._shares, 1.0)
            fields = np.vstack([self._known, system.unknowns.embedded(space.rows)])
            self._store(fields, space.vectors)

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
                            [columns, space.test(self._system.unknowns.on_free(own))]
                        )
                    gram[:, new], gram[new] = columns, columns.T
        for sketch, mask in zip(self._sketch, self._masks, strict=True):
            sketch[:, new] = layout.sum(self._probes[:, mask] @ fields[:, mask].T)

    @property
    def matrices(self) -> ComponentMatrices:
        """The matrices as a reduced system holds them."""
        mass, stiffness = self._grams * self._shares[:, None, None]
        return ComponentMatrices(mass, stiffness, self._sketch, np.array(self._independence))


def _moving(system: FullSystem, sources: Sources) -> Array:
    """The components with data, or coupled to one that has. The others stay exactly at rest."""
    if system.nonlinear:  # Such terms may couple any two.
        return np.arange(system.unknowns.component_count)
    touched = 1.0 * sources.fields[1:].any(axis=0)
    touched[~system.unknowns.fixed] += sources.loads.any((0, 1)) | sources.velocities.any(axis=0)
    clusters = system.operators.clusters
    return np.flatnonzero(np.isin(clusters, clusters[system.unknowns.by_component(touched) > 0]))


def _share(system: FullSystem, basis: RieszBasis, mask: Array, t_end: float) -> float:
    """A lower bound on the energy of a free field, over its diagonal on one component."""
    unknowns, roots = system.unknowns, mask * np.sqrt(energy_diagonal(system, t_end))

    def action(rows: Array) -> Array:
        return roots * unknowns.embedded(basis.representatives(unknowns.on_free(roots * rows)))

    brackets = inverse_brackets(system.layout, action, 1)
    return min(next(islice(brackets, _POWER_STEPS - 1, None))[0], 1.0)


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
