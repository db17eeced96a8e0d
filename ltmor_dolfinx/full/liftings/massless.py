"""The fields without mass that a load drives, as the air around a conductor.

They are kept apart like liftings. In the trial space they would be modes of infinite rate, whose
residual no further vector lowers.
"""

from contextlib import closing

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...common.dense import combine
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.pool import BEST_RTOL, SolverPool
from ...linalg.ranks import on_first_rank
from ...linalg.sparse import diagonal_matrix, weighted_sum
from ...rom.liftings import balancing
from ...rom.parameters.ranges import corners, fresh_points
from ..system.energy import energy_diagonal
from ..system.full_system import FullSystem
from ..system.mass import MASS_ROUNDING

_ABOVE_FASTEST = 1e3  # Each solve at so high a point shrinks the fields with mass about as much.
_MAX_SOLVES = 40  # The fastest rate is only an estimate.
_DEPENDENT = 1e-14  # Of a field: a smaller rest is the noise of its solve.
_ACCURACY = 2e-13  # Far below what a solve demands, so that it holds between the samples too.
_SAMPLE_SIZE = 128  # Values of the parameters. Each costs only a small dense solve.
_MAX_ROUNDS = 100  # Each costs a factorisation. What is left then counts in the bounds.


class MasslessSolver:
    """Solves `A x = f` among the free fields without mass. Rows are on the free unknowns."""

    def __init__(self, system: FullSystem, pool: SolverPool, weights: Array) -> None:
        self._system, self._mask = system, system.operators.instant[~system.unknowns.fixed]
        self._stiffness = stiffness = weighted_sum(system.free.stiffness, weights)
        self._mass = weighted_sum(system.free.mass, weights)
        if system.operators.has_hidden_null_space:
            matrix = system.free.shifted(weights, _ABOVE_FASTEST * system.fastest_rate or 1.0)
        else:
            matrix = stiffness.among(self._mask)
            matrix += diagonal_matrix(matrix.layout, 1.0 * ~self._mask)
        self._solver = pool.solver(matrix, system.operators.has_symmetric_pencil)

    def solve(self, loads: Array) -> Array:
        """The field for each row."""
        if not self._system.operators.has_hidden_null_space:
            return self._mask * self._solver.solve(self._mask * loads, BEST_RTOL)
        fields = self._purified(loads)  # The large mass rounds these; the rest is far smaller.
        return fields + self._purified(loads - self._stiffness(fields))

    def _purified(self, loads: Array) -> Array:
        norms, fields = self._mass.layout.norms, self._solver.solve(loads, BEST_RTOL)
        floors = _DEPENDENT * norms(fields)
        for _ in range(_MAX_SOLVES):
            before = norms(self._mass(fields))
            fields = self._solver.solve(self._stiffness(fields), BEST_RTOL)
            fields[norms(fields) < floors] = 0
            # One more solve than it takes to get under the allowance leaves rounding alone.
            if (before <= ASSEMBLY_ROUNDING * norms(self._mass.magnitude(fields))).all():
                return fields
        raise ValueError(
            "The mass is nearly singular, and its fields without mass cannot be told from the "
            "others. Make it definite, as by a finer quadrature, or lump it."
        )

    def extend(self, basis: OrthonormalBasis, loads: Array) -> None:
        """Add the fields of `loads` to a basis of fields without mass."""
        fields = self.solve(loads)
        if self._system.operators.has_hidden_null_space:
            basis.extend_within(lambda rows: self.solve(self._stiffness(rows)), fields, _DEPENDENT)
        else:
            basis.extend(fields, _DEPENDENT)

    def balanced(self, fields: Array) -> Array:
        """Return the fields with the part without mass that their other part drives."""
        return fields - self.solve(self._stiffness(fields))

    def massless_part(self, loads: Array) -> Array:
        """Return loads that act alike on the fields without mass, and are zero if nothing does."""
        if self._system.operators.has_hidden_null_space:
            return self._stiffness(self.solve(loads))
        return self._mask * loads

    def close(self) -> None:
        """Free the solver."""
        self._solver.close()


def relaxation(system: FullSystem, pool: SolverPool, weights: Array, loads: Array) -> Array:
    """Return the velocities that loads give at once to unknowns with damping but no mass.

    Rows are on the free unknowns. Loads that give none are left out.
    """
    layout, operators = system.free.layout, system.operators
    mask = (operators.massless & ~operators.instant)[~system.unknowns.fixed]
    loads = loads[layout.nonzero(loads * mask)] * mask
    if operators.constraint is not None or not len(loads):
        return loads[:0]
    matrix = weighted_sum(system.free.damping, weights).among(mask)
    matrix += diagonal_matrix(layout, np.where(mask, MASS_ROUNDING * matrix.diagonal, 1))
    with closing(pool.solver(matrix, operators.has_symmetric_damping)) as solver:
        fields = solver.solve(loads, BEST_RTOL)
        # The lift is for a dashpot between two such unknowns. A second solve takes it out again.
        return mask * (fields + solver.solve(MASS_ROUNDING * matrix.diagonal * fields, BEST_RTOL))


def massless_fields(system: FullSystem, pool: SolverPool, loads: Array) -> tuple[Array, Array]:
    """Fields without mass whose images under `A` balance `loads`, at any of the parameters.

    Args:
        system: The problem.
        pool: Its solvers.
        loads: By term, load and free unknown.

    Returns:
        The fields; and by term, coordinates of what `loads` and `-A` times the fields give
        to the unknowns without mass.
    """
    parameters, layout, identity = system.parameters, system.free.layout, np.eye(loads.shape[1])
    roots = np.sqrt(energy_diagonal(system, np.inf)[~system.unknowns.fixed])
    fields = OrthonormalBasis(layout, layout.local_size, lambda rows: roots**2 * rows)
    parts = OrthonormalBasis(layout, layout.local_size)
    points = corners(parameters) + fresh_points(parameters, 0, _SAMPLE_SIZE) * bool(
        parameters.names
    )
    sample = [parameters.weights(point) for point in points]

    with closing(MasslessSolver(system, pool, system.reference)) as reference:

        def coordinates(rows: Array) -> Array:
            flat = rows.reshape(len(rows) * rows.shape[1], layout.local_size)
            used = layout.nonzero(flat)
            found = parts.extend(reference.massless_part(flat[used]) / roots, 0)[0]
            result = np.zeros((len(found), len(flat)))
            result[:, used] = found
            return result.reshape(len(found), *rows.shape[:2]).transpose(1, 0, 2)

        known, solver, weights = coordinates(loads), reference, system.reference
        for _ in range(_MAX_ROUNDS if parts.size else 0):
            before = fields.size
            solver.extend(fields, combine(weights, loads))
            if solver is not reference:
                solver.close()
            images = np.zeros((len(loads), fields.size - before, layout.local_size))
            for term, matrix in system.free.stiffness.items() if images.shape[1] else ():
                images[term] = -matrix(fields.rows[before:])
            new = coordinates(images)
            known = np.concatenate([padded(known, *new.shape[:2]), new], axis=2)

            def misfits(known: Array = known) -> list[float]:
                return [balancing(combine(w, known), identity)[1].max() for w in sample]

            errors = on_first_rank(layout.comm, misfits)
            is_stuck = fields.size == before and solver is not reference
            if max(errors) <= _ACCURACY or is_stuck or not parameters.names:
                break
            weights = sample[int(np.argmax(errors))]
            solver = MasslessSolver(system, pool, weights)
    return fields.rows, known
