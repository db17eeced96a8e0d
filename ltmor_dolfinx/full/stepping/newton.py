"""One step of the full problem with nonlinear terms, by Newton's method."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...common.checks import ROUNDING, Array
from ...integrate.nonlinear.diagnosis import unsound_coefficient
from ...linalg.pool import CheckedSolver, ExhaustedError, SolverPool
from ...linalg.ranks import shared_errors
from ...linalg.snes import Map, newton
from ...linalg.sparse import SparseMatrix
from ..scaling import in_units
from ..system.full_system import FullSystem
from ..system.terms import FullTerm
from .schemes import Solve, ThetaScheme

_ACCURACY = 1e-9  # Of the change in one step. Such errors add up to that share of the variation.
_SOLVE_ACCURACY = 1e-6  # The next iteration mends the rest.
_CHECKED_POINTS = 2000  # At which the coefficients are watched.
_SAME_LENGTH = 1e-6


class NoConvergenceError(ValueError):
    """Newton's method has found no next state."""


class NewtonScheme(ThetaScheme):
    """The theta scheme with nonlinear terms. The mass is taken at the state that theta blends.

    Args:
        system: The problem.
        theta: The implicit weight.
        with_reaction: Whether fluxes are read.
        data: For each step from t = 0 on, its time and the value of each input's signal.
    """

    def __init__(
        self,
        system: FullSystem,
        theta: float,
        with_reaction: bool,
        data: Iterator[tuple[float, Array]],
    ) -> None:
        super().__init__(system, system.reference, theta, with_reaction)
        self._data, (self._time, self._values) = data, next(data)
        self._solver: CheckedSolver | None = None
        self._length, self._free = np.nan, ~system.unknowns.fixed
        random, self._mass_terms = (
            np.random.default_rng(0),
            [t for t in system.nonlinear if t.order],
        )
        self._others = [term for term in system.nonlinear if not term.order]
        self._points = [
            term.points(np.ones(len(term.support)), _CHECKED_POINTS, random)
            for term in system.nonlinear
        ]

    def _arguments(
        self, terms: Sequence[FullTerm], field: Array, rate: Array
    ) -> Iterator[tuple[FullTerm, float, tuple[Array, Array, Array]]]:
        """Each term with its factor, and with the field, its rate and its variables as it takes."""
        system, values = self._system, np.array(self._values)
        both = (
            system.origin.space.from_owned(np.array([field, rate]) * system.units)
            if terms
            else np.zeros(0)
        )
        for term in terms:
            factor = 1.0 if term.factor is None else values[term.factor]
            yield (
                term,
                factor,
                (both[0][term.support], both[1][term.support], values[list(term.inputs)]),
            )

    def _sum(self, terms: Sequence[FullTerm], field: Array, rate: Array) -> Array:
        total = np.zeros(len(field))
        for term, factor, arguments in self._arguments(terms, field, rate):
            total += factor * term.summed(term.residual(*arguments))
        return total * self._system.equation_factors

    def _without_rates(self, field: Array) -> Array:
        return self._operators["stiffness"](field) + self._sum(self._others, field, 0 * field)

    def start(self, pool: SolverPool, load: Array) -> None:
        """Find the reaction at t = 0, when the free unknowns change as under fixed walls."""
        self._pool, field = pool, self.states[0]
        super().start(pool, load - self._sum(self._others, field, 0 * field))

    def step(self, solve: Solve, length: float, loads: tuple[Array, Array], change: Array) -> None:
        """Take one step, given the loads at both ends and the `change` of the Dirichlet values.

        Raises:
            NoConvergenceError: If Newton's method fails. The state is then as it was.
        """
        system, theta, (old,), free = self._system, self._theta, self.states, self._free
        known = -theta * loads[1]
        if theta < 1:
            known += (1 - theta) * (self._without_rates(old) - loads[0])
        self._time, self._values = next(self._data)
        mass, stiffness = self._operators["mass"], self._operators["stiffness"]
        roots = np.sqrt(np.abs(mass.diagonal / length) + np.abs(stiffness.diagonal))[free]
        roots[roots == 0], unsound = 1, list[Array]()

        def whole(update: Array) -> Array:
            return change + system.unknowns.embedded(update / roots)

        def residual(update: Array) -> Array:
            total = whole(update)
            self.reaction = known + theta * self._without_rates(old + total) + mass(total / length)
            self.reaction += self._sum(self._mass_terms, old + theta * total, total / length)
            if system.layout.any(~np.isfinite(self.reaction)):
                unsound[:] = [old + total]
            return self.reaction[free] / roots

        def linearise(update: Array, is_needed: bool) -> tuple[Map, Map]:
            if (
                is_needed
                or self._solver is None
                or not np.isclose(1 / length, 1 / self._length, _SAME_LENGTH, 0)
            ):
                self._linearise(old, whole(update), length)
            solver = self._solver
            assert solver is not None
            return (
                lambda vector: solver.matrix(vector / roots) / roots,
                lambda load: roots * solver.solve(roots * load[None], _SOLVE_ACCURACY)[0],
            )

        field = old + change
        sizes = stiffness.magnitude(field) + mass.magnitude(field) / length + np.abs(known)
        floor = ROUNDING * float(system.layout.norms(sizes[free] / roots))
        for is_fresh in (self._solver is None, True):
            try:
                with np.errstate(all="ignore"):
                    update, is_root = newton(
                        system.free.layout, residual, linearise, _ACCURACY, floor
                    )
            except (ExhaustedError, ValueError):  # The Jacobian is singular, or not finite.
                update, is_root = 0 * roots, False
            self._length = self._length if is_root else np.nan
            if is_root or is_fresh:
                break
        for tried in [old + whole(update), *unsound * (not is_root)]:
            self._check(tried)
        if not is_root:
            raise NoConvergenceError(
                f"Newton's method did not converge in the step to t = {self._time:.6g}. Take "
                "shorter steps. If it fails at that time still, the solution blows up there, or a "
                "coefficient jumps or is not finite."
            )
        if self._with_reaction:
            residual(update)
        self.states = [old + whole(update)]

    def steady_solver(self) -> CheckedSolver:
        """Return a solver for the Jacobian of the steady equations at the present state."""
        self._linearise(self.states[0], 0 * self.states[0], np.inf)
        assert self._solver is not None
        return self._solver

    def _linearise(self, old: Array, total: Array, length: float) -> None:
        system, theta, mass = self._system, self._theta, self._operators["mass"]
        matrix: SparseMatrix = theta * self._operators["stiffness"] + 1 / length * mass
        for terms, share in (self._others, 1.0), (self._mass_terms, theta):
            for term, factor, arguments in self._arguments(
                terms, old + share * total, total / length
            ):
                part = term.jacobian(*arguments, (factor * theta, factor / length))
                matrix += in_units(system, part)
        if self._solver is not None:
            self._solver.close()
        self._solver = None
        self._solver = self._pool.solver(matrix.restricted(self._free, system.free.layout), False)
        self._length = length

    def _check(self, field: Array) -> None:
        """Refuse a field at which a coefficient is not finite, or wrongly negative."""
        found = list(self._arguments(self._system.nonlinear, field, field))
        with shared_errors(self._system.layout.comm), np.errstate(all="ignore"):
            for (term, _, (local, _, signals)), (readings, data) in zip(
                found, self._points, strict=True
            ):
                variables = [*(each @ local for each in readings), *data, *signals]
                values = term.expression(variables, data.shape[1:])
                if message := unsound_coefficient(term.label, values, term.is_positive, self._time):
                    raise NoConvergenceError(message)
