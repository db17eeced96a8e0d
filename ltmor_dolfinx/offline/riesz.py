"""Dual norms: Riesz representatives in one basis that is orthonormal in the energy."""

from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..linalg import choices
from ..linalg.definiteness import IndefiniteError, is_dominant, is_positive_definite, spectral_floor
from ..linalg.orthonormal import OrthonormalBasis, padded
from ..linalg.pool import CheckedSolver, ExhaustedError, SolverPool
from ..linalg.sparse import SparseMatrix

_DIRECT_SHARE = 1e-2  # Of the accuracy: after a direct solve, more of it costs only memory.


class RieszBasis(OrthonormalBasis):
    """A basis `X` in which functionals are `E X c`, up to a defect of known dual norm.

    Raises:
        ValueError: If `E` is not positive definite.
    """

    def __init__(self, pool: SolverPool, energy: SparseMatrix) -> None:
        super().__init__(energy.layout, energy.layout.local_size, energy)
        self._pool, self.energy = pool, energy
        self._floor: tuple[CheckedSolver, float] | None = None
        if energy.layout.any(energy.diagonal <= 0):
            raise _unstable()
        dominant = is_dominant(energy)
        self.solver = pool.solver(energy, True, count_pivots=not dominant)
        try:
            exact = self.solver.ksp.exact
        except ExhaustedError:
            if is_positive_definite(pool, energy):
                raise
            raise _unstable() from None
        if not exact:
            self._find_floor(self.solver if not pool.options else None)
        if self._floor is None and not dominant:
            negative = self.solver.ksp.negative_pivots()
            if negative or (negative is None and not is_positive_definite(pool, energy)):
                raise _unstable()

    def _find_floor(self, solver: CheckedSolver | None) -> None:
        """Find a preconditioner `P` and a floor with `E >= floor * P`, or else solve directly."""
        pool, energy = self._pool, self.energy
        solver = solver or pool.own_solver(energy, choices.iterative(energy, True, False))
        floor = spectral_floor(solver)
        pool.solves += 1
        if floor == 0:
            raise _unstable()
        if floor is not None:
            self._floor, self._preconditioner = (solver, floor), solver.ksp
        else:
            self._floor = None
            if not self.solver.ksp.exact:
                chain = choices.direct(energy, True, pool.dimension, True)
                self.solver = pool.own_solver(energy, chain)

    def represent(
        self, functionals: Array, relative: float, likely_known: bool = False
    ) -> tuple[Array, Array]:
        """Coordinates, by basis vector and row, and defects of about `relative` times each norm.

        `likely_known` says that the basis should hold them already, which may spare the solves.
        """
        if self._floor is not None and self._floor[0].ksp is not self._preconditioner:
            self._find_floor(self._floor[0])  # The solver has fallen back on another.
        if self._floor is None and not likely_known:
            return self.extend(self.solver.solve(functionals, 0), _DIRECT_SHARE * relative)
        known = self.test(functionals)
        remainder = functionals - self.energy(known.T @ self.rows) if self.size else functionals
        if self._floor is None:
            defects = self._inverse_norm * self._layout.norms(
                remainder / np.sqrt(self.energy.diagonal)
            )
            if (defects <= relative * np.linalg.norm(known, axis=0)).all():
                return known, defects
            return self.represent(functionals, relative)
        smoothed = self._preconditioner.precondition(remainder)
        sizes = self._norms(remainder, smoothed)
        goals = relative * np.hypot(np.linalg.norm(known, axis=0), sizes)
        defects = sizes / np.sqrt(self._floor[1])
        open_rows = np.flatnonzero(defects > goals)
        if not len(open_rows):
            return known, defects
        remainder, goals = remainder[open_rows], goals[open_rows]
        start = smoothed[open_rows] if self._floor[0] is self.solver else None
        solved = self.solver.solve(remainder, float((goals / defects[open_rows]).min()), start)
        if self._floor[0].ksp is not self._preconditioner:
            return self.represent(functionals, relative)
        fresh, left_out = self.extend(solved, 0, 0.1 * goals)
        remainder -= self.energy(solved)
        misfit = self._norms(remainder, self._preconditioner.precondition(remainder))
        defects[open_rows] = left_out + misfit / np.sqrt(self._floor[1])
        known = padded(known, self.size)
        known[:, open_rows] += fresh
        return known, defects

    def dual_norms(self, functionals: Array) -> Array:
        """Upper bounds on the dual norms of rows, which the basis does not take in."""
        if self._floor is None:
            return self._norms(functionals, self.solver.solve(functionals, 0))
        return self._norms(functionals, self._preconditioner.precondition(functionals)) / np.sqrt(
            self._floor[1]
        )

    @cached_property
    def _inverse_norm(self) -> float:
        """A bound on `|g|_* / |D^-1/2 g|` from two power steps; it fails once in a million."""
        roots, probe = np.sqrt(self.energy.diagonal), self._layout.random(1)
        for _ in range(2):
            probe = roots * self.solver.solve(roots * probe, 0)
        return float(1e6 * self._layout.norms(probe[0])) ** 0.25


def _unstable() -> ValueError:
    return IndefiniteError(
        "The problem cannot be certified: a(v, v) + m(v, v) / t_end is not positive for every v, "
        "so solutions may grow faster than exp(t / t_end). Check the signs in a, and that an "
        "inflow boundary has a Dirichlet or Robin condition. If the growth is real, cut t_end."
    )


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

    def accuracy(self, indices: Array) -> Array:
        """The largest relative defect among the terms of each functional."""
        norms = np.linalg.norm(self.coordinates[:, :, indices], axis=1) + self.defects[:, indices]
        return (self.defects[:, indices] / np.where(norms > 0, norms, 1)).max(axis=0)
