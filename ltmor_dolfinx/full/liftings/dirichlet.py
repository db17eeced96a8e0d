"""Dirichlet values extended so as to be orthogonal in `m` to all free fields.

With such a lifting no derivative of the boundary data enters the equations, and a jump in the data
does to the field just what a backward-Euler step of no length does.
"""

from contextlib import closing

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.pool import BEST_RTOL, SolverPool
from ...linalg.ranks import on_first_rank
from ...linalg.sparse import weighted_sum
from ...rom.liftings import lifting_misfit
from ...rom.parameters.ranges import corners, fresh_points
from ..system.full_system import FullSystem
from ..system.mass import mass_solver, norm_terms

_ACCURACY = 2e-13  # Far below what a solve demands, so that it holds between the samples too.
_MAX_CORRECTIONS = 400  # Beyond, the misfit that is left makes the bound infinite.
_SAMPLE_SIZE = 256  # Values of the parameters. Each costs only a small dense solve.
_ROUNDING = 2e-14  # Of a lifting: a smaller correction is the noise of its solve.


def lift(system: FullSystem, pool: SolverPool, values: Array, weights: Array) -> Array:
    """The lifting of each row of Dirichlet values, for the mass at `weights`."""
    if not len(values):
        return values
    loads = weighted_sum(system.pencil.mass, weights)(values)[:, ~system.unknowns.fixed]
    with closing(mass_solver(system, pool, weights)) as solver:
        return values - system.unknowns.embedded(solver.solve(loads, BEST_RTOL))


def parametric_liftings(system: FullSystem, pool: SolverPool, values: Array) -> tuple[Array, Array]:
    """Return liftings, and free fields that correct them for any mass in the ranges.

    Returns:
        Those fields, and `ReducedSystem.lifting_residual`.
    """
    parameters, terms, layout = system.parameters, system.pencil.mass, system.layout
    liftings, count = lift(system, pool, values, system.reference), len(values)
    if len(terms) == 1 or not count:
        return liftings, np.zeros((len(system.reference), 0, count))

    reference = weighted_sum(norm_terms(system, terms), system.reference)
    scale = ~system.unknowns.fixed / np.sqrt(reference.diagonal)
    corrections = OrthonormalBasis(layout, layout.local_size, reference)
    points = corners(parameters) + fresh_points(parameters, 0, _SAMPLE_SIZE)
    sample = [parameters.weights(point) for point in points]
    while True:  # Each round but the last adds a correction.
        fields = np.vstack([liftings, corrections.rows])
        mass = np.zeros((len(system.reference), len(fields), len(fields)))
        images, coordinates = OrthonormalBasis(layout, layout.local_size), {}
        for term, matrix in terms.items():
            image = matrix(fields)
            mass[term] = layout.sum(fields @ image.T)
            coordinates[term] = images.extend(image * scale, 0)[0]
        residual = np.zeros((len(mass), images.size, len(fields)))
        for term, part in coordinates.items():
            residual[term] = padded(part, images.size)

        def misfits(residual: Array = residual, mass: Array = mass) -> list[float]:
            return [lifting_misfit(combine(w, residual), combine(w, mass), count) for w in sample]

        errors, before = np.array(on_first_rank(layout.comm, misfits)), corrections.size
        for worst in np.argsort(-errors)[:2]:
            if errors[worst] > _ACCURACY:
                change = lift(system, pool, values, sample[worst]) - liftings
                squares = layout.sum(np.einsum("ij,ij->i", liftings, reference(liftings)))
                corrections.extend(change, 0, _ROUNDING * np.sqrt(squares))
        if corrections.size == before or before >= _MAX_CORRECTIONS:
            return fields, residual
