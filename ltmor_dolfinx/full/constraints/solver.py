"""What happens to a constrained system at once: the limit of a step whose length goes to 0."""

from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, TINY, Array
from ...linalg.pool import CheckedSolver, ExhaustedError, SolverPool
from ...linalg.saddle import SaddleMatrix
from ...linalg.sparse import SparseMatrix, diagonal_matrix
from ...rom.inputs.supports import START_MISFIT
from ..inputs.start import data_at_start
from ..system.energy import energy_diagonal
from ..system.full_system import FullSystem

_SINGULAR = 1e12  # The gain of a scaled matrix on a random load. A stable one stays far below.
_NO_UNIQUE_SOLUTION = (
    "The problem is singular: its constraints do not fix all unknowns. Use a stable pair of "
    "spaces, such as Taylor-Hood; support a body that is free; give a stabilised pressure a tiny "
    "penalty."
)


def broken_start(name: str, share: float) -> str | None:
    """Return a warning for a start that its projection changes by over the usual interpolation."""
    if share <= START_MISFIT:
        return None
    return (
        f"{name} breaks the constraint, by {share:.2g} of its size. As in a time loop, it is "
        "projected on the constraint at once. To avoid that jump, give one that meets it."
    )


def require_regular(solver: CheckedSolver) -> None:
    """Refuse a saddle-point matrix that is singular, to rounding or exactly. Collective."""
    with suppress(ExhaustedError):
        if solver.gain() < _SINGULAR:
            return
    raise ValueError(_NO_UNIQUE_SOLUTION)


class ConstraintSolver:
    """Puts fields on the constraint of a system. Loads are on the free unknowns.

    The *constrained space* holds the fields that meet the constraint with no load, each with the
    multipliers that keep it there. The motion stays in it, but for a part that follows the inputs
    at once. Its matrix has the constraints in their rows, the forces of the multipliers in their
    columns, and the mass elsewhere.

    Raises:
        ValueError: If the constraints do not fix all unknowns.
    """

    def __init__(self, system: FullSystem, pool: SolverPool) -> None:
        constraint, free = system.operators.constraint, ~system.unknowns.fixed
        assert constraint is not None
        self._system, self._pool, self._constraint, self._free = system, pool, constraint, free
        self._rows, self._multipliers = constraint.rows[free], constraint.multipliers[free]
        self._has_multipliers = system.layout.any(self._multipliers)
        self._stiffness = system.free.stiffness[0]
        stiffness = system.pencil.stiffness[0].in_doubles()
        is_kept = stiffness.at_rows(constraint.rows) | (
            stiffness.at_columns(1.0 * constraint.multipliers) > 0
        )
        self._whole = system.pencil.mass[0].in_doubles() + stiffness.times_entries(is_kept)
        self._matrix = self._whole.restricted(free, system.free.layout)
        signs = constraint.signs[free]
        is_symmetric = SaddleMatrix(self._matrix, signs).symmetrised().is_symmetric()
        self._signs = signs if is_symmetric else None
        self._solver = self._factorised(self._matrix, self._signs)
        self._roots = np.sqrt(self._solver.matrix.pivot_sizes.clip(TINY))
        require_regular(self._solver)

    def _factorised(self, matrix: SparseMatrix, signs: Array | None) -> CheckedSolver:
        saddle = self._system.free.saddle
        assert saddle is not None
        return self._pool.solver(replace(saddle, signs=signs).matrix(matrix, 1.0), False)

    def _solve(self, loads: Array) -> Array:
        return self._on_used(self._solver, loads)

    def rates(self, loads: Array) -> Array:
        """Return the rates that some loads cause within the constraint, without multipliers."""
        return np.asarray(~self._multipliers * self._solve(~self._rows * loads))

    def _on_used(self, solver: CheckedSolver, loads: Array) -> Array:
        fields = np.zeros(loads.shape)
        used = self._system.layout.nonzero(loads)
        fields[used] = solver.solve(loads[used], 0)
        return fields

    def projected(self, fields: Array) -> Array:
        """Return free fields projected on the constrained space."""
        fields = fields * ~self._multipliers
        fields -= ~self._multipliers * self._solve(self._rows * self._stiffness(fields))
        if self._has_multipliers:
            fields -= self._multipliers * self._solve(~self._rows * self._stiffness(fields))
        return fields

    def response(
        self, values: Array, loads: Array, sizes: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Return what follows some inputs at once, given their Dirichlet values and their loads.

        Where a load is a difference, `sizes` are those of its terms.

        Returns:
            The fields that follow the signals, those that follow their slopes, and the loads that
            are left for the constrained space.
        """
        system, free, embedded = self._system, self._free, self._system.unknowns.embedded
        jumps = values * ~self._constraint.multipliers
        given = self._rows * loads - self._whole(jumps)[:, free]
        change = self._solve(given)
        if system.is_wave:  # Without momentum, what has mass stays exactly where it is.
            pushed = system.layout.nonzero(given * ~self._rows)
            change[~pushed] *= self._rows
        fields = values + embedded(change * ~self._multipliers)
        stiffness = system.operators.for_massless_fields(system.pencil.stiffness[0])
        left = ~self._rows * (loads - stiffness(fields)[:, free])
        if self._has_multipliers:
            forces = self._multipliers * self._solve(left)
            fields, left = fields + embedded(forces), left - self._stiffness(forces)
        # Where a pressure bears the whole load, as under gravity, only rounding is left.
        terms = np.abs(loads) + stiffness.magnitude(fields)[:, free] + sizes
        scale = ~self._rows / self._roots
        norms = system.layout.norms
        left[norms(scale * left) <= ASSEMBLY_ROUNDING * norms(scale * terms)] = 0
        return fields, embedded(change * self._multipliers), left

    def tests(self, values: Array) -> Array:
        """Return Dirichlet values extended so that, as test fields, they see no free rate."""
        loads = self._whole.transposed(values)[:, self._free]
        if self._signs is not None:
            change = self._signs * self._solve(self._signs * loads)
        else:
            with closing(self._factorised(self._matrix.transposed, None)) as solver:
                change = self._on_used(solver, loads)
        result = values.copy()
        result[:, self._free] -= ~self._rows * change
        return result

    def as_loads(self, functionals: Array) -> Array:
        """Return loads that do the same work as some functionals on the constrained space.

        The operators must be symmetric on it.
        """
        stores = self._constraint.stores[self._free]
        if self._system.layout.any(functionals * stores):
            shares = stores * self._on_used(self._store_solver, stores * functionals)
            functionals = ~stores * (functionals - self._stiffness.transposed(shares))
        return functionals * self._constraint.signs[self._free]

    @cached_property
    def _store_solver(self) -> CheckedSolver:
        """For the transposed stiffness among the unknowns that store energy."""
        stores, signs = self._constraint.stores[self._free], self._constraint.signs[self._free]
        block: SparseMatrix = self._stiffness.in_doubles().among(stores).transposed
        block += diagonal_matrix(block.layout, 1.0 * ~stores)
        return self._pool.solver(SaddleMatrix(block, signs), False)

    def start_warning(self, t_end: float) -> str | None:
        """Return a warning if `u0` meets the constraint neither without the loads nor with them."""
        system, initial = self._system, self._system.initial
        weights = energy_diagonal(system, t_end) * (
            system.pencil.mass[0].transposed.row_magnitudes() > 0
        )
        if not (size := system.layout.norms(np.sqrt(weights) * initial)):
            return None
        misfit = system.pencil.stiffness[0](initial)[self._free]
        load = data_at_start(system)[0][0][self._free]
        jumps = self._solve(self._rows * np.array([misfit, misfit - load]))
        share = float(system.layout.norms(np.sqrt(weights[self._free]) * jumps).min() / size)
        return broken_start("u0", share)

    def close(self) -> None:
        """Free the solver."""
        self._solver.close()
