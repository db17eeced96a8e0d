"""Units for the components of a system, and weights for their equations, in which all count alike.

Neither changes the solution, and both come out the same whatever units the user chose. Components
that act on each other strongly are tied: their weights make the coupling symmetric. The weights
of the others follow their sizes, as far as that keeps the energy positive.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..common.checks import Array
from ..linalg.pool import CheckedSolver, ExhaustedError
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..rom.parameters.ranges import corners
from .system.energy import energy_diagonal, energy_terms
from .system.full_system import FullSystem
from .system.solvers import prefers_direct, solver_pool

_STRONG = 0.01  # The product of a coupling and its reverse, each relative to the energies.
_IMBALANCE = 100.0  # Between tied components. It costs two digits; beyond, weak ties are cut.
_POWER_STEPS = 3  # A coupling is needed only to within the margin below.
_PILOT_ACCURACY = 1e-3  # The units are rounded to powers of two anyway.
_LEAST_CHANGE = 1e-6  # Of `u0`, so that the rounding of a field at rest is not blown up.
_LEAST_SIZE = 1e-20  # Of the largest, in place of the size of a component at rest.
# The energy stays positive if the couplings of each cluster add up to less than 1, or 2 if one-way.
_COUPLING_SUM = 0.8
_PARAMETRIC_COUPLING_SUM = 0.1  # Leaves room for the weakest energy in the ranges.
_SHORT_CHAIN = 3  # A longer one gives up that margin, since each link costs the next its weight.


@dataclass(frozen=True, eq=False)
class _Ties:
    """The cluster of each component, and its weight within that cluster."""

    clusters: Array
    weights: Array


def balanced(
    system: FullSystem, data: Array, t_end: float, keep_weights: bool = False
) -> FullSystem:
    """The system in balanced units.

    Args:
        system: The system as the user stated it.
        data: Typical loads and Dirichlet values: by case, kind and unknown. The first case is the
            whole of the data; the second counts only for components that the first leaves at rest.
        t_end: The end time.
        keep_weights: Whether coupled equations keep the weights that the user gave them.
    """
    count = system.unknowns.component_count
    if count == 1:
        return system
    if system.operators.asymmetry is not None:
        return _weighted(system, _field_weights(system, t_end), t_end)
    if system.operators.constraint or (system.is_wave and not system.operators.clusters.any()):
        return _weighted(system, np.ones(count), t_end)
    mass, coupling = _peaks(system)
    if system.is_wave:  # Other weights within a cluster would spoil its symmetry.
        mass, keep_weights = mass + system.operators.couplings, True
    mutual = (coupling > 0) & (coupling.T > 0)
    if keep_weights:
        ties = _tie(mass + coupling + coupling.T, coupling, np.zeros_like(mutual))
    else:
        ties = _tie(mass, coupling, mutual)
    own = coupling.diagonal() + mass.diagonal() / t_end
    relative = coupling / own[:, None]
    is_rigid = ((relative * relative.T > _STRONG) | ~mutual).all() or keep_weights
    if is_rigid and not ties.clusters.any():
        return _weighted(system, ties.weights, t_end)
    try:
        pilot = _Pilot(system, ties, data, t_end)
        if not is_rigid and pilot.imbalance > _IMBALANCE:
            loose = _Pilot(system, _tie(mass, coupling, np.zeros_like(mutual)), data, t_end)
            strengths = loose.strengths[np.ix_(loose.ties.clusters, loose.ties.clusters)]
            strong = mutual & (strengths * strengths.T > _STRONG / (count - 1) ** 2)
            pilot = _Pilot(system, _tie(mass, coupling, strong), data, t_end)
    except ExhaustedError:  # Then no scaling helps, and the reduction says why.
        return _weighted(system, ties.weights, t_end)
    return _weighted(system, pilot.weights(), t_end)


def _field_weights(system: FullSystem, t_end: float) -> Array:
    """Weights under which the fields of a wave act on each other alike, amid its spectrum."""
    assert system.operators.asymmetry is not None
    unknowns, fields = system.unknowns, system.operators.asymmetry.fields
    counts = unknowns.by_component(np.ones(len(fields)))
    of_components = np.round(unknowns.by_component(1.0 * fields) / counts).astype(int)
    mass, stiffness = _peaks(system)
    coupling = stiffness + mass * system.fastest_rate / t_end
    is_mutual = (coupling > 0) & (coupling.T > 0)
    return _tie(of_components == of_components[:, None], coupling, is_mutual).weights


def in_equilibrium(system: FullSystem, t_end: float) -> Iterator[FullSystem]:
    """Yield the system with weights that make its energy positive, if it is a reaction network.

    On uniform fields its pencil at `s = 1 / T` is a small M-matrix `K`. For positive `K x` and
    `K^T y`, the weights `y / x` make the symmetric part definite.
    """
    count, mass = system.unknowns.component_count, _peaks(system)[0]
    uniform = 1.0 * (system.unknowns.components == np.arange(count)[:, None])
    images = system.pencil.shifted(system.reference, 1 / t_end)(uniform)
    network = system.layout.comm.bcast(system.layout.sum(uniform @ images.T))
    if np.count_nonzero(mass - np.diag(mass.diagonal())) or np.linalg.matrix_rank(network) < count:
        return
    right, left = (np.linalg.solve(a, np.abs(a.diagonal())) for a in (network, network.T))
    if (right > 0).all() and (left > 0).all():
        yield _weighted(system, left / right, t_end)


def _largest_weights(system: FullSystem) -> Array:
    parameters = system.parameters
    return np.abs([parameters.weights(values) for values in corners(parameters)]).max(axis=0)


def _peaks(system: FullSystem) -> tuple[Array, Array]:
    """The largest entry of each block of `M` and of `A`."""
    weights = np.abs(system.reference)
    weights = np.where(weights > 0, weights, _largest_weights(system))
    labels, count = system.unknowns.components, system.unknowns.component_count
    mass, stiffness = (
        weighted_sum({q: matrix.block_peaks(labels, count) for q, matrix in terms.items()}, weights)
        for terms in (system.pencil.mass, system.pencil.stiffness)
    )
    return mass, stiffness


def _tie(kept: Array, coupling: Array, chosen: Array) -> _Ties:
    """Tie pairs in `kept` with their weights as they are, then `chosen` ones, strongest first."""
    count = len(coupling)
    clusters, weights = np.arange(count), np.ones(count)
    relative = coupling / (coupling.diagonal() + (coupling.diagonal() == 0))[:, None]
    pairs = sorted(
        combinations(range(count), 2),
        key=lambda pair: (not kept[pair], -relative[pair] * relative[pair[::-1]]),
    )
    for i, j in pairs:
        if clusters[i] != clusters[j] and (kept[i, j] or chosen[i, j]):
            ratio = 1.0 if kept[i, j] else coupling[i, j] / coupling[j, i]
            joining = clusters == clusters[j]
            weights[joining] *= ratio * weights[i] / weights[j]
            clusters[joining] = clusters[i]
    return _Ties(np.unique(clusters, return_inverse=True)[1], weights)


def _weighted(system: FullSystem, weights: Array, t_end: float) -> FullSystem:
    """The system with these weights, in powers of two that make the diagonals alike."""
    diagonal = energy_diagonal(system, t_end)
    means = system.unknowns.by_component(diagonal) / system.unknowns.by_component(
        np.ones(len(diagonal))
    )
    means = means * weights / (means[0] * weights[0])
    units = 2.0 ** np.round(-np.log2(means) / 2)
    if (units == 1).all() and (weights == weights[0]).all():
        return system
    return scaled_system(system, units * weights / weights[0], units)


def scaled_system(system: FullSystem, equation_factors: Array, units: Array) -> FullSystem:
    """Return the system with a factor on the equation of each component, and a unit for it."""
    unknowns, image = system.unknowns, system.offset_image
    factors, sizes = equation_factors[unknowns.components], units[unknowns.components]
    operators = system.operators.mapped(
        lambda matrix: matrix.times_entries(matrix.at_rows(factors) * matrix.at_columns(sizes))
    )
    unknowns = replace(unknowns, nodes=unknowns.nodes and unknowns.nodes.scaled(sizes))
    return replace(
        system,
        operators=replace(operators, unknowns=unknowns),
        initial=system.initial / sizes,
        velocity=None if system.velocity is None else system.velocity / sizes,
        inputs=tuple(i.times(1 / sizes if i.is_boundary else factors) for i in system.inputs),
        outputs={name: output.scaled(factors, sizes) for name, output in system.outputs.items()},
        offset_image=None if image is None else {q: factors * v for q, v in image.items()},
        units=system.units * sizes,
        equation_factors=system.equation_factors * factors,
    )


def in_units(system: FullSystem, matrix: SparseMatrix) -> SparseMatrix:
    """Return a matrix in the user's units as it would stand in a scaled system."""
    ones = np.ones(system.layout.local_size)
    factors = matrix.at_rows(system.equation_factors * ones) * matrix.at_columns(
        system.units * ones
    )
    return matrix.times_entries(factors)


class _Pilot:
    """One solve at `s = 1 / T`, cluster by cluster, for the sizes and the couplings.

    Attributes:
        sizes: The norm of each component's response.
        strengths: The norm of the coupling into one cluster from another, in their energies.
    """

    def __init__(self, system: FullSystem, ties: _Ties, data: Array, t_end: float) -> None:
        self.ties, self._has_parameters = ties, bool(system.parameters.names)
        self._system = scaled = _weighted(system, ties.weights, t_end)
        self._labels = ties.clusters[system.unknowns.components]
        self._count = ties.clusters.max() + 1
        reference, free = system.reference, ~system.unknowns.fixed
        self._energy = weighted_sum(energy_terms(scaled, scaled.pencil, t_end), reference)
        blocks = weighted_sum(energy_terms(scaled, scaled.free, t_end), reference)
        direct = prefers_direct(system, 1, real_points=True)
        with (
            solver_pool(system, direct) as pool,
            closing(pool.solver(blocks.within(self._labels[free]), True)) as solver,
        ):
            self.sizes = self._sizes(solver, data, t_end)
            self.strengths = self._strengths(solver)

    def _solve(self, solver: CheckedSolver, rows: Array) -> Array:
        """Solve for each cluster by itself, so that an iterative solver loses no small one."""
        masks = self._labels == np.arange(self._count)[:, None]
        parts = (rows[:, None] * masks).reshape(-1, rows.shape[1])[:, ~self._system.unknowns.fixed]
        used = self._system.layout.nonzero(parts)
        parts[used] = solver.solve(parts[used], _PILOT_ACCURACY)
        return (self._system.unknowns.embedded(parts).reshape(len(rows), *masks.shape) * masks).sum(
            axis=1
        )

    def _norms(self, fields: Array) -> Array:
        """The energy norm of each field, by field and component."""
        system = self._system
        images = self._energy.within(system.unknowns.components)(fields)
        return np.sqrt(np.abs([system.unknowns.by_component(row) for row in fields * images]))

    def _sizes(self, solver: CheckedSolver, data: Array, t_end: float) -> Array:
        system, weights = self._system, self._system.reference
        operator = system.pencil.shifted(weights, 1 / t_end)
        walls, loads = data[:, 1] / system.units, data[:, 0] * system.equation_factors
        walls[0] -= system.initial * system.unknowns.fixed
        loads[0] -= weighted_sum(system.pencil.stiffness, weights)(system.initial)
        loads -= operator(walls)
        if system.velocity is not None:
            loads[0] += weighted_sum(system.pencil.mass, weights)(system.velocity) / t_end
        between = operator + -1 * operator.within(self._labels)
        response = np.zeros(loads.shape)
        for _ in range(self._count):  # As many sweeps as a chain of couplings can be long.
            response = self._solve(solver, loads - between(response))
        own, other, start = self._norms(np.vstack([response + walls, system.initial]))
        return np.maximum(np.where(own > _LEAST_CHANGE * start, own, other), _LEAST_CHANGE * start)

    def _strengths(self, solver: CheckedSolver) -> Array:
        system, clusters = self._system, self.ties.clusters
        strengths = np.zeros((self._count, self._count))
        np.maximum.at(strengths, (clusters[:, None], clusters), 1.0 * system.operators.couplings)
        np.fill_diagonal(strengths, 0)
        into, source = np.nonzero(strengths)
        if not len(into):
            return strengths
        coupling = weighted_sum(system.pencil.stiffness, _largest_weights(system))
        fields = system.layout.random(len(into))
        for _ in range(_POWER_STEPS):
            for matrix, cluster in ((coupling.transposed, source), (coupling, into)):
                loads = matrix(fields * (self._labels == (into + source - cluster)[:, None]))
                loads *= self._labels == cluster[:, None]
                fields = self._solve(solver, loads)
                norms = np.sqrt(np.abs(system.layout.sum(np.einsum("ij,ij->i", fields, loads))))
                fields /= np.where(norms > 0, norms, 1)[:, None]
        strengths[into, source] = norms
        return strengths

    @property
    def imbalance(self) -> float:
        """The largest ratio of two sizes in one cluster."""
        sizes = [self.sizes[self.ties.clusters == cluster] for cluster in range(self._count)]
        return max(
            float(s.max() / max(s.min(), _LEAST_SIZE * s.max())) if s.any() else 1 for s in sizes
        )

    def weights(self) -> Array:
        """Return a weight for each component, to make the sizes as equal as couplings allow."""
        sizes = np.sqrt(np.bincount(self.ties.clusters, self.sizes**2))
        roots = np.divide(1, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0)
        total = _PARAMETRIC_COUPLING_SUM if self._has_parameters else _COUPLING_SUM
        total *= np.clip(self._count / _SHORT_CHAIN, 1, 2)
        partners = np.count_nonzero(self.strengths + self.strengths.T, axis=1).clip(1)
        share = total / np.maximum.outer(partners, partners)
        limits = np.full(self.strengths.shape, np.inf)
        np.divide(share, self.strengths, out=limits, where=self.strengths > 0)
        for _ in roots:
            roots = np.minimum(roots, (limits * roots).min(axis=1))
        # Nothing moves these, so any weight that is large enough will do.
        at_rest = np.isinf(roots)
        roots[at_rest] = 1 if at_rest.all() else roots[~at_rest].min()
        for _ in roots:
            needed = (roots[:, None] / limits).max(axis=0)
            roots[at_rest] = np.maximum(roots, needed)[at_rest]
        return self.ties.weights * (roots / roots[0])[self.ties.clusters] ** 2


def typical_data(system: FullSystem, values: Sequence[Array], samples: Sequence[Array]) -> Array:
    """The `data` for `balanced`.

    Args:
        system: The problem.
        values: For each input, values of its signal, from t = 0.
        samples: For each input, its vector at some times, from t = 0; one if it does not change.
    """
    data, random = np.zeros((2, 2, system.layout.local_size)), np.random.default_rng(0)
    for source, signal, vectors in zip(system.inputs, values, samples, strict=True):
        own, other = data[:, int(source.is_boundary)]
        factors = random.uniform(0.5, 1, len(vectors))  # So that changes do not cancel.
        own += (signal[0] + factors[0] * np.ptp(signal)) * vectors[0]
        own += factors @ (vectors - vectors[0]) / np.sqrt(len(vectors))
        other += (source.name is not None) * factors[0] * vectors[0]
    return data
