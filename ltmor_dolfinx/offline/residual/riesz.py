"""Dual norms: Riesz representatives in one basis that is orthonormal in the energy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...linalg import choices
from ...linalg.definiteness import (
    IndefiniteError,
    is_dominant,
    is_positive_definite,
    spectral_floor,
)
from ...linalg.orthonormal import ROUNDING, OrthonormalBasis, padded
from ...linalg.pool import BEST_RTOL, CheckedSolver, ExhaustedError, SolverPool
from ...linalg.ranks import on_first_rank
from ...linalg.solver import LinearSolver
from ...linalg.sparse import SparseMatrix

_DIRECT_SHARE = 1e-2  # Of the accuracy: after a direct solve, more of it costs only memory.
_LEFT_OUT_SHARE = 0.1  # Of the accuracy: what the basis may drop of an iterative solution.
_SHRUNK = 0.5  # A second solve that does not halve a defect has met rounding.
_POWER_STEPS = 2  # After these, the safety factor costs a factor of only about 30 in a defect.
_FREQUENCY_STEPS = 4  # After these, the lowest frequency is known to a factor of about five.
_SAFETY = 1e6  # A random vector has less than its inverse of a given direction once in a million.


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
    """A basis `X` in which functionals are `E X c`, up to a defect of known dual norm.

    Attributes:
        lowest_frequency: A lower bound on the root of `E` over the mass, once that is asked for.
        recurrence: How many of the last vectors hold most of the next representatives. With those
            taken out first, one pass over the whole basis is enough.

    Raises:
        IndefiniteError: If `E` is not positive definite.
    """

    def __init__(self, pool: SolverPool, energy: SparseMatrix) -> None:
        super().__init__(energy.layout, energy.layout.local_size, energy)
        self._pool, self.energy, self.recurrence = pool, energy, 0
        self.lowest_frequency = 0.0
        self._equivalence: _NormEquivalence | None = None
        if energy.layout.any(energy.diagonal <= 0):
            raise _unstable()
        dominant = is_dominant(energy)
        self.solver = pool.solver(energy, True, for_proof=True, count_pivots=not dominant)
        try:
            is_direct = self.is_direct
        except ExhaustedError:
            if is_positive_definite(pool, energy):
                raise
            raise _unstable() from None
        if not is_direct:
            self._find_equivalence(pool.proving_solver(energy) if pool.options else self.solver)
        if self._equivalence is None and not dominant:
            negative = self.solver.current.negative_pivots()
            if negative or (negative is None and not is_positive_definite(pool, energy)):
                raise _unstable()

    def refine_with(self, energy: SparseMatrix) -> None:
        """While it is empty: go on with `E` in extended precision, and keep its factorisation."""
        self.energy = self.solver.matrix = self._metric = energy

    @property
    def is_direct(self) -> bool:
        """Whether `E` is factorised."""
        return self.solver.current.is_direct

    def _find_equivalence(self, solver: CheckedSolver) -> None:
        """Bound `E` from below by the solver's preconditioner, or else solve directly."""
        pool, floor = self._pool, spectral_floor(solver)
        pool.solves += 1
        if floor == 0:
            raise _unstable()
        self._equivalence = (
            None if floor is None else _NormEquivalence(solver, solver.current, floor)
        )
        if floor is None and not self.is_direct:
            chain = choices.direct(self.energy, True, pool.dimension, count_pivots=True)
            self.solver = pool.own_solver(self.energy, chain)

    def represent(
        self, functionals: Array, relative: float, likely_known: bool = False
    ) -> tuple[Array, Array]:
        """Coordinates, by basis vector and row, and defects of about `relative` times each norm.

        `likely_known` says that the basis should hold them already, which may spare the solves.
        """
        if self._equivalence is not None and self._equivalence.is_stale:
            self._find_equivalence(self._equivalence.solver)
        equivalence = self._equivalence
        if equivalence is None and not likely_known:
            return self._take(self.solver.solve(functionals, 0), _DIRECT_SHARE * relative)
        known = self.test(functionals)
        remainder = functionals - self.energy(known.T @ self.rows) if self.size else functionals
        if equivalence is None:
            return self._mended(functionals, known, remainder, relative)
        defects = self.dual_norms(remainder)
        sizes = defects * np.sqrt(equivalence.floor)
        goals = relative * np.hypot(np.linalg.norm(known, axis=0), sizes)
        open_rows = np.flatnonzero(defects > goals)
        if not len(open_rows):
            return known, defects
        remainder, goals = remainder[open_rows], goals[open_rows]
        solved = self.solver.solve(remainder, float((goals / defects[open_rows]).min()))
        if equivalence.is_stale:
            return self.represent(functionals, relative)
        fresh, left_out = self.extend(solved, 0, _LEFT_OUT_SHARE * goals)
        defects[open_rows] = left_out + self.dual_norms(remainder - self.energy(solved))
        known = padded(known, self.size)
        known[:, open_rows] += fresh
        return known, defects

    def _take(self, solved: Array, relative: float) -> tuple[Array, Array]:
        if not self.recurrence:
            return self.extend(solved, relative)
        rest, known = self.without_last(solved, self.recurrence)
        coordinates, left_out = self.extend(
            rest, relative, max(relative, ROUNDING) * np.linalg.norm(known, axis=0)
        )
        return coordinates + padded(known, self.size), left_out

    def _mended(
        self, functionals: Array, known: Array, remainder: Array, relative: float
    ) -> tuple[Array, Array]:
        """With solves only for the main directions of what the basis lacks.

        A Krylov recurrence amplifies rounding, but only in as many directions as it is wide.
        """
        goals = relative * np.linalg.norm(known, axis=0)
        weights = self._inverse_norm / np.sqrt(self.energy.diagonal)
        scaled = remainder * weights
        if ((defects := self._layout.norms(scaled)) <= goals).all():
            return known, defects
        if goals.all():
            gram = self._layout.sum(scaled @ scaled.T) / goals / goals[:, None]
            squares, mixtures = on_first_rank(self._layout.comm, lambda: np.linalg.eigh(gram))
            mixtures, before = mixtures[:, squares > 1] / goals[:, None], self.size
            if 0 < 2 * mixtures.shape[1] < len(goals):
                self.represent(mixtures.T @ remainder, relative)
                fresh = self._layout.sum(self.rows[before:] @ remainder.T)
                remainder = remainder - fresh.T @ self.energy(self.rows[before:])
                if ((defects := self._layout.norms(remainder * weights)) <= goals).all():
                    return np.vstack([known, fresh]), defects
        return self.represent(functionals, relative)

    def dual_norms(self, functionals: Array) -> Array:
        """Upper bounds on the dual norms of rows, which the basis does not take in."""
        if self._equivalence is None:
            return self._norms(functionals, self.solver.solve(functionals, 0))
        smoothed = self._equivalence.preconditioner.precondition(functionals)
        return self._norms(functionals, smoothed) / np.sqrt(self._equivalence.floor)

    def preconditioner(self) -> tuple[LinearSolver, float]:
        """Return a solver whose preconditioner `P` has `E >= floor * P`, and that floor."""
        if self._equivalence is not None and self._equivalence.is_stale:
            self._find_equivalence(self._equivalence.solver)
        if self._equivalence is None:
            return self.solver.current, 1.0
        return self._equivalence.preconditioner, self._equivalence.floor

    @cached_property
    def _inverse_norm(self) -> float:
        """A bound on `|g|_* / |D^-1/2 g|` from power steps on a random vector."""
        return float(np.sqrt(self._over_energy(self.energy.diagonal, _POWER_STEPS)))

    def bound_frequencies(self, mass: SparseMatrix) -> None:
        """Set `lowest_frequency`."""
        self.lowest_frequency = self._over_energy(mass.row_magnitudes(), _FREQUENCY_STEPS) ** -0.5

    def _over_energy(self, diagonal: Array, steps: int) -> float:
        roots, probe, bound = np.sqrt(diagonal), self._layout.random(1), _SAFETY ** (1 / steps)
        for _ in range(steps):
            probe = roots * self.solver.solve(roots * probe, 0)
            norm = float(self._layout.norms(probe[0]))
            probe, bound = probe / norm, bound * norm ** (1 / steps)
        return float(bound)


def _unstable() -> ValueError:
    return IndefiniteError("The problem is singular to rounding. Shorten t_end, or rescale it.")


class Generators:
    """Coordinates and defects of a growing list of functionals, each a sum of terms.

    Attributes:
        coordinates: By term, basis vector and functional.
        defects: By term and functional.
    """

    def __init__(self, basis: RieszBasis, terms: int) -> None:
        self._basis = basis
        self._coordinates = np.zeros((terms, 0, 0))
        self.defects = np.zeros((terms, 0))

    @property
    def coordinates(self) -> Array:
        """By term, basis vector and functional."""
        if self._basis.size > self._coordinates.shape[1]:
            self._coordinates = padded(self._coordinates, len(self.defects), self._basis.size)
        return self._coordinates

    def append(
        self, count: int, functionals: dict[int, Array], relative: float, likely_known: bool = False
    ) -> None:
        """Add `count` functionals, given by term, to a relative accuracy."""
        terms, first = self.defects.shape
        self._coordinates = padded(self._coordinates, terms, self._basis.size, first + count)
        self.defects = padded(self.defects, terms, first + count)
        self.store(np.arange(first, first + count), functionals, relative, likely_known)

    def store(
        self,
        indices: Array,
        functionals: dict[int, Array],
        relative: float,
        likely_known: bool = False,
    ) -> None:
        """Represent the functionals at `indices`, all terms in one block solve."""
        if not functionals or not len(indices):
            return
        block = np.vstack(list(functionals.values()))
        nonzero = self._basis.energy.layout.max(1.0 * block.any(axis=1)) > 0
        if nonzero.any():
            terms = np.repeat(list(functionals), len(indices))[nonzero]
            where = np.tile(indices, len(functionals))[nonzero]
            coordinates, self.defects[terms, where] = self._basis.represent(
                block[nonzero], relative, likely_known
            )
            self.coordinates[terms, :, where] = coordinates.T

    def tighten(self, factors: Array, functionals: Callable[[Array], dict[int, Array]]) -> bool:
        """Shrink each defect by its factor, with the `functionals` of some indices at a time.

        Returns:
            Whether any could shrink.
        """
        if not self.defects.size:
            return False
        indices = np.flatnonzero((factors < 1) & self.defects.any(axis=0))
        before = self.defects[:, indices]
        norms = np.linalg.norm(self.coordinates[:, :, indices], axis=1) + before
        goals = (before / np.where(norms > 0, norms, 1)).max(axis=0) * factors[indices]
        decades = np.floor(np.log10(np.maximum(goals, BEST_RTOL)))
        for decade in np.unique(decades):
            chosen = indices[decades == decade]
            self.store(chosen, functionals(chosen), 10.0**decade)
        return bool((self.defects[:, indices].sum(axis=0) < _SHRUNK * before.sum(axis=0)).any())
