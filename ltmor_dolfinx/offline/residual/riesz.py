"""Dual norms: Riesz representatives in one basis that is orthonormal in the energy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ...common.checks import Array
from ...linalg import choices
from ...linalg.definiteness import (
    IndefiniteError,
    is_dominant,
    is_positive_definite,
    spectral_floor,
)
from ...linalg.lanczos import inverse_brackets
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.pool import CheckedSolver, ExhaustedError, SolverPool
from ...linalg.ranks import on_first_rank
from ...linalg.solver import LinearSolver
from ...linalg.sparse import SparseMatrix

_DIRECT_SHARE = 1e-2  # Of the accuracy: after a direct solve, more of it costs only memory.
_LEFT_OUT_SHARE = 0.1  # Of the accuracy: what the basis may drop of an iterative solution.

_PROBES = 8  # Random vectors. One step with them shows an eigenvalue to a factor of about ten.
_FREQUENCY_STEPS = 4  # With one vector. The lowest frequency is then known to a factor of five.


@dataclass(frozen=True)
class _NormEquivalence:
    """`E >= floor * P`, for the preconditioner `P` that `solver` had when this was shown."""

    solver: CheckedSolver
    preconditioner: LinearSolver
    floor: float

    @property
    def is_stale(self) -> bool:
        """Whether the solver has since fallen back on another."""
        return self.solver.current is not self.preconditioner


class RieszBasis(OrthonormalBasis):
    """A basis `X` in which functionals are `E X c`, up to a solver error of known dual norm.

    Attributes:
        diagonal: The diagonal of `E`, by which loads and fields are scaled.

    Raises:
        IndefiniteError: If `E` is not positive definite; at the latest from the first dual norm.
    """

    def __init__(self, pool: SolverPool, energy: SparseMatrix) -> None:
        super().__init__(energy.layout, energy.layout.local_size, energy)
        self.diagonal = energy.diagonal
        self._pool, self.energy, self._is_definite = pool, energy, False
        self._equivalence: _NormEquivalence | None = None
        if energy.layout.any(energy.diagonal <= 0):
            raise _unstable()
        self._is_dominant = is_dominant(energy)
        self.solver = pool.solver(energy, True, for_proof=True, count_pivots=not self._is_dominant)
        try:
            is_direct = self.is_direct
        except ExhaustedError:
            if is_positive_definite(pool, energy):
                raise
            raise _unstable() from None
        self._prover = pool.proving_solver(energy) if pool.options else self.solver
        if is_direct:
            self.require_definite()

    def require_definite(self) -> None:
        """Show that `E` is positive definite, if that is still to be done."""
        if self._is_definite:
            return
        if not self.is_direct:
            self._find_equivalence()
        if self._equivalence is None and not self._is_dominant:
            negative = self.solver.current.negative_pivots()
            if negative or (negative is None and not is_positive_definite(self._pool, self.energy)):
                raise _unstable()
        self._is_definite = True

    def shows_definite(self, lowered: SparseMatrix) -> bool:
        """Return whether CG shows a matrix below `E` to be definite, which serves for `E` too."""
        self._pool.solves += 1
        if floor := spectral_floor(self._prover, lowered):
            self._equivalence = _NormEquivalence(self._prover, self._prover.current, floor)
            self._is_definite = True
        return bool(floor)

    def refine_with(self, energy: SparseMatrix) -> None:
        """Give an empty basis `E` in extended precision, and keep its factorisation."""
        self.energy = self.solver.matrix = self._metric = energy

    @property
    def is_direct(self) -> bool:
        """Whether `E` is factorised."""
        return self.solver.current.is_direct

    def _find_equivalence(self) -> None:
        """Bound `E` from below by the solver's preconditioner, or else solve directly."""
        pool, solver, floor = self._pool, self._prover, spectral_floor(self._prover)
        pool.solves += 1
        if floor == 0:
            raise _unstable()
        self._equivalence = (
            None if floor is None else _NormEquivalence(solver, solver.current, floor)
        )
        if floor is None and not self.is_direct:
            chain = choices.direct(self.energy, True, pool.dimension, count_pivots=True)
            self.solver = pool.own_solver(self.energy, chain)

    def _current_equivalence(self) -> _NormEquivalence | None:
        """The bound on `E` by the preconditioner in use; None if `E` is factorised."""
        self.require_definite()
        if self._equivalence is not None and self._equivalence.is_stale:
            self._find_equivalence()
        return self._equivalence

    def represent(
        self, functionals: Array, relative: float, likely_known: bool = False, recurrence: int = 0
    ) -> tuple[Array, Array]:
        """Return the coordinates of functionals, by basis vector and row, and solver errors.

        Args:
            functionals: Rows on the free unknowns.
            relative: The solver error to aim at, as a share of each dual norm.
            likely_known: Whether the basis should hold them already, which may spare the solves.
            recurrence: How many of the last basis vectors hold most of them. With those taken out
                first, one pass over the whole basis is enough.
        """
        equivalence = self._current_equivalence()
        if equivalence is None and not likely_known:
            solved = self.solver.solve(functionals, 0)
            return self.extend_recurrence(solved, _DIRECT_SHARE * relative, recurrence)
        known = self.test(functionals)
        remainder = functionals - self.energy(known.T @ self.rows) if self.size else functionals
        if equivalence is None:
            return self._mended(functionals, known, remainder, relative)
        solver_errors = self.dual_norms(remainder)
        sizes = solver_errors * np.sqrt(equivalence.floor)
        goals = relative * np.hypot(np.linalg.norm(known, axis=0), sizes)
        open_rows = np.flatnonzero(solver_errors > goals)
        if not len(open_rows):
            return known, solver_errors
        remainder, goals = remainder[open_rows], goals[open_rows]
        solved = self.solver.solve(remainder, float((goals / solver_errors[open_rows]).min()))
        if equivalence.is_stale:
            return self.represent(functionals, relative)
        fresh, left_out = self.extend(solved, 0, _LEFT_OUT_SHARE * goals)
        solver_errors[open_rows] = left_out + self.dual_norms(remainder - self.energy(solved))
        known = padded(known, self.size)
        known[:, open_rows] += fresh
        return known, solver_errors

    def _mended(
        self, functionals: Array, known: Array, remainder: Array, relative: float
    ) -> tuple[Array, Array]:
        """The result of `represent`, with solves only for the main directions that the basis lacks.

        A Krylov recurrence amplifies rounding, but only in as many directions as it is wide.
        """
        goals = relative * np.linalg.norm(known, axis=0)
        weights = self._inverse_norm / np.sqrt(self.energy.diagonal)
        scaled = remainder * weights
        if ((solver_errors := self._layout.norms(scaled)) <= goals).all():
            return known, solver_errors
        if goals.all():
            gram = self._layout.sum(scaled @ scaled.T) / goals / goals[:, None]
            squares, mixtures = on_first_rank(self._layout.comm, lambda: np.linalg.eigh(gram))
            mixtures, before = mixtures[:, squares > 1] / goals[:, None], self.size
            if 0 < 2 * mixtures.shape[1] < len(goals):
                self.represent(mixtures.T @ remainder, relative)
                fresh = self._layout.sum(self.rows[before:] @ remainder.T)
                remainder = remainder - fresh.T @ self.energy(self.rows[before:])
                if ((solver_errors := self._layout.norms(remainder * weights)) <= goals).all():
                    return np.vstack([known, fresh]), solver_errors
        return self.represent(functionals, relative)

    def representatives(self, functionals: Array) -> Array:
        """Return the fields that stand for some functionals in the energy."""
        return self.solver.solve(functionals, 0)

    def as_loads(self, functionals: Array) -> Array:
        """Return functionals as `represent` takes them. Only a constraint changes them."""
        return functionals

    def dual_norms(self, functionals: Array) -> Array:
        """Upper bounds on the dual norms of rows, which the basis does not take in."""
        if (equivalence := self._current_equivalence()) is None:
            return self._norms(functionals, self.representatives(functionals))
        smoothed = equivalence.preconditioner.precondition(functionals)
        return self._norms(functionals, smoothed) / np.sqrt(equivalence.floor)

    def preconditioner(self) -> tuple[LinearSolver, float]:
        """Return a solver whose preconditioner `P` has `E >= floor * P`, and that floor."""
        if (equivalence := self._current_equivalence()) is None:
            return self.solver.current, 1.0
        return equivalence.preconditioner, equivalence.floor

    @cached_property
    def _inverse_norm(self) -> float:
        """A bound on `|g|_* / |D^-1/2 g|`, for the diagonal `D` of `E`."""
        return float(next(self.lowest_eigenvalues(self.energy.diagonal))[0] ** -0.5)

    def lowest_frequency(self, mass: SparseMatrix) -> float:
        """Return a lower bound on the root of `E` over a mass."""
        brackets = self.lowest_eigenvalues(mass.row_magnitudes(), width=1)
        return float(np.sqrt(next(islice(brackets, _FREQUENCY_STEPS - 1, None))[0]))

    def lowest_eigenvalues(
        self, diagonal: Array, width: int = _PROBES
    ) -> Iterator[tuple[float, float]]:
        """Yield a lower and an upper bound on `E` over a diagonal, after each power step."""
        roots = np.sqrt(diagonal)
        return inverse_brackets(
            self._layout, lambda x: roots * self.representatives(roots * x), width
        )


def _unstable() -> ValueError:
    return IndefiniteError("The problem is singular to rounding. Shorten t_end, or rescale it.")
