"""Finding the constraints among the equations, and the weights under which they are symmetric."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...linalg.sparse import SparseMatrix, weighted_sum
from ..scaling import scaled_system
from ..system.full_system import FullSystem
from ..system.operators import Operators
from ..system.structure import Constraint, with_stores_as_mass

_KINDS = 7  # Of unknowns: with a rate in their equation; or else by `stores` and by three signs.


def with_constraint(system: FullSystem) -> FullSystem:
    """Return the system with its `Constraint`, and with one component for each field. Collective.

    Its operators must have no parameters.
    """
    mass, stiffness = system.pencil.mass[0], system.pencil.stiffness[0]
    is_algebraic, has_rate = mass.row_magnitudes() == 0, mass.transposed.row_magnitudes() > 0
    is_bare = ~has_rate & (stiffness.diagonal == 0)
    # An equation for the mean of a pressure holds multipliers alone, and constrains no state.
    rows = is_algebraic & (stiffness.magnitude(1.0 * ~is_bare) > 0)
    multipliers = ~has_rate & (stiffness.transposed.magnitude(1.0 * rows) == 0)
    stores = _spread(stiffness, rows & has_rate, rows)

    system = by_field(system, stores)
    restated = with_stores_as_mass(system.pencil, stores)
    factors, signs = _weights(system, [terms[0] for terms in restated.operators.values()])
    labels = system.unknowns.components
    dynamic = signs[system.unknowns.by_component(1.0 * ~is_algebraic) > 0]

    def is_symmetric(matrix: SparseMatrix) -> bool:
        weighted = matrix.times_entries(matrix.at_rows(factors[labels]))
        return bool(np.ptp(dynamic) == 0 and system.operators.is_symmetric(weighted))

    symmetric = {name: is_symmetric(terms[0]) for name, terms in restated.operators.items()}
    constraint = Constraint(
        rows, multipliers, stores, (dynamic[0] * signs)[labels], symmetric, system.origin.pattern()
    )
    if (factors != signs).any():
        system = scaled_system(system, signs * factors, np.ones(len(signs)))
    return replace(system, operators=replace(system.operators, constraint=constraint))


def _spread(matrix: SparseMatrix, reached: Array, allowed: Array) -> Array:
    """The `allowed` unknowns that a chain of entries among them ties to those `reached`."""
    while matrix.layout.any(new := allowed & ~reached & (matrix.magnitude(1.0 * reached) > 0)):
        reached = reached | new
    return reached


def by_field(system: FullSystem, stores: Array | bool = False) -> FullSystem:
    """Return the system with a component for each field, and for each kind of unknown in it."""
    mass, stiffness = (
        weighted_sum(terms, system.reference)
        for terms in (system.pencil.mass, system.pencil.stiffness)
    )
    kinds = np.where(mass.row_magnitudes() > 0, 0, 2 + np.sign(stiffness.diagonal) + 3 * stores)
    fields = system.origin.fields
    kinds = (kinds + _KINDS * (0 if fields is None else fields)).astype(int)
    present = np.unique(np.hstack(system.layout.comm.allgather(np.unique(kinds))))
    unknowns = replace(system.unknowns, components=np.searchsorted(present, kinds), nodes=None)
    return replace(system, operators=Operators(system.pencil, unknowns), offset_image=None)


def _weights(system: FullSystem, matrices: Sequence[SparseMatrix]) -> tuple[Array, Array]:
    """For each component: the factor that makes its couplings symmetric, and its sign then."""
    unknowns = system.unknowns
    labels, count = unknowns.components, unknowns.component_count
    ratios, diagonals = np.zeros((count, count)), np.zeros(count)
    for matrix in matrices:  # The mass decides where it can.
        products = SparseMatrix(system.layout, matrix.rows.multiply(matrix.transposed.rows))
        blocks = count * products.at_rows(labels) + products.at_columns(labels)
        sums = np.bincount(blocks, products.rows.data, count**2).astype(float)
        signs = np.sign(system.layout.sum(sums)).reshape(count, count)
        peaks = matrix.block_peaks(labels, count)
        np.divide(signs * peaks, peaks.T, out=ratios, where=(ratios == 0) & (signs != 0))
        own = unknowns.by_component(matrix.diagonal)
        diagonals = np.where(diagonals == 0, own, diagonals)

    factors, signs = np.zeros((2, count))
    for root in np.argsort(diagonals == 0, kind="stable").tolist():
        if factors[root]:
            continue
        factors[root], signs[root], waiting = 1, np.sign(diagonals[root]) or 1, [root]
        for i in waiting:
            for j in np.flatnonzero((ratios[i] != 0) & (factors == 0)).tolist():
                factors[j] = factors[i] * ratios[i, j]
                signs[j] = np.sign(factors[j] * diagonals[j]) or -signs[i]
                waiting.append(j)
    return factors, signs
