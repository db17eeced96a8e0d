"""Dual norms on the constrained space, where the pencil at the first point is the energy."""

import numpy as np

from ...common.checks import Array
from ...full.constraints.solver import ConstraintSolver, require_regular
from ...full.system.energy import energy_diagonal, energy_factors, energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.mass import lifted
from ...linalg.definiteness import IndefiniteError, is_positive_definite
from ...linalg.orthonormal import OrthonormalBasis
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix
from .riesz import RieszBasis

_POWER_STEPS, _LEAST_PART = 6, 1e-6  # The highest eigenvalue is then known to a factor of 30.
_NOT_POSITIVE = "The energy is negative for some field on the constraint. Check the signs in a."


class ConstrainedBasis(RieszBasis):
    """A `RieszBasis` inside the constrained space. Its functionals are loads that leave it there.

    Attributes:
        energy: If the problem is symmetric on its constraint, the pencil itself, whose images are
            such loads. Else the symmetric form that equals the energy there.
        has_positive_stiffness: Whether `a` by itself has been shown to be semi-definite.
    """

    def __init__(
        self, system: FullSystem, pool: SolverPool, constraint: ConstraintSolver, t_end: float
    ) -> None:
        self._system, self._pool, self._constraint, self._t_end = system, pool, constraint, t_end
        self._form, layout = energy_terms(system, system.free, t_end)[0], system.free.layout
        OrthonormalBasis.__init__(self, layout, layout.local_size, self._form, constraint.projected)
        self._is_definite, self._equivalence, self.has_positive_stiffness = False, None, False
        factors, saddle = energy_factors(system, t_end), system.free.saddle
        assert saddle is not None
        pencil = saddle.matrix(system.free.combined(factors)[0], factors["mass"])
        self.energy = pencil if system.operators.symmetric else self._form
        self.diagonal = energy_diagonal(system, t_end)[~system.unknowns.fixed]
        self.require_definite()
        self.solver = pool.solver(pencil, system.operators.symmetric)
        require_regular(self.solver)

    def require_definite(self) -> None:
        """Show that `E` is semi-definite. Since the pencil is regular, it is then definite.

        With a proof that must hold on all unknowns, so that Dirichlet data hide no energy.
        """
        system = self._system
        if self._is_definite:
            return
        form = self._form
        if system.growth.is_proved:  # The mass is known to be semi-definite.
            self.has_positive_stiffness = self._is_positive(system.operators.norms.stiffness[0])
            form = energy_terms(system, system.pencil, self._t_end)[0]
        if not self.has_positive_stiffness and not self._is_positive(form):
            raise IndefiniteError(_NOT_POSITIVE)
        self._is_definite = True

    def _is_positive(self, form: SparseMatrix) -> bool:
        return is_positive_definite(self._pool, lifted(form))

    def refine_with(self, energy: SparseMatrix) -> None:
        """Give an empty basis `E` in extended precision, and keep its factorisation."""
        self._form = self._metric = energy
        self.energy, self.solver.matrix = self.energy.extended(), self.solver.matrix.extended()

    def representatives(self, functionals: Array) -> Array:
        """Return the fields on the constraint that stand for any functionals in the energy."""
        if not self._system.operators.symmetric:  # Only their sizes count, and roughly.
            return self.solver.solve(functionals, 0)
        solved = self.solver.solve(self._constraint.as_loads(functionals), 0)
        return self._constraint.projected(solved)

    def as_loads(self, functionals: Array) -> Array:
        """Return functionals that read the same of the constrained space, and that it can take."""
        loads, used = np.zeros(functionals.shape), self._layout.nonzero(functionals)
        if used.any():
            loads[used] = self.energy(self.representatives(functionals[used]))
        return loads

    def represent(
        self, functionals: Array, relative: float, likely_known: bool = False, recurrence: int = 0
    ) -> tuple[Array, Array]:
        """Extend the basis by the representatives of some loads, as `RieszBasis.represent` does.

        It ignores `likely_known`: to show that the basis knows a load costs more than a solve.
        """
        return super().represent(functionals, relative, False, recurrence)

    def mass_norms(self, loads: Array) -> tuple[Array, float]:
        """Return the norms of some loads in the inverse mass, and a bound on `E` over the mass."""
        if not loads.shape[1]:
            return np.zeros(loads.shape[:2]), 0.0
        norms = self._norms(loads[0], self._constraint.rates(loads[0]))
        return norms[None], self._highest_eigenvalue()

    def _highest_eigenvalue(self) -> float:
        """A bound on `E` over the mass, by power steps. It fails once in a million."""
        field = self.representatives(self._layout.random(1) * np.sqrt(self._form.row_magnitudes()))
        growth = 0.0
        for _ in range(_POWER_STEPS):
            field = self._constraint.rates(self.energy(field))
            if not (norm := float(self._norms(field, self._form(field))[0])):
                return 0.0
            field, growth = field / norm, growth + np.log(norm)
        return float(np.exp((growth - np.log(_LEAST_PART)) / _POWER_STEPS))
