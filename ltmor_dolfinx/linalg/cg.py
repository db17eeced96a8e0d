"""PETSc's CG on a real symmetric matrix as it is, with no scaled copy.

In a complex build the products and the cycle stay real: PETSc reaches them through shells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..common.checks import Array
from . import multigrid
from .cycle import Preconditioner, v_cycle
from .ksp import Ksp
from .petsc import COMPLEX_BUILD, Product
from .solver import require_positive_diagonal
from .sparse import SparseMatrix


@dataclass(frozen=True)
class _Shell:
    """A real linear map, as the context of a `Mat` or a `PC` of the type "python"."""

    action: Callable[[Array], Array]

    def mult(self, _: Any, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = self.action(source.array_r.real.copy())

    apply = mult


class _RealCg(Ksp):
    """What the solvers of this module share."""

    def _operator(self, matrix: SparseMatrix) -> PETSc.Mat:
        require_positive_diagonal(matrix, "CG")
        if not COMPLEX_BUILD:
            return matrix.mat
        layout, shell = matrix.layout, _Shell(matrix.in_doubles())
        sizes = [(layout.local_size, layout.size)] * 2
        operator = self._own(PETSc.Mat().createPython(sizes, shell, layout.comm))
        operator.setUp()
        return operator

    def _through(self, action: Product, rows: Array) -> Array:
        return np.ascontiguousarray(action(rows).real)


class JacobiCg(_RealCg):
    """CG with the diagonal."""

    def _set_operators(self, matrix: SparseMatrix) -> None:
        self._ksp.setOperators(self._operator(matrix), matrix.diagonal_part().mat)


class IncompleteCg(_RealCg):
    """CG with an incomplete Cholesky factor on each rank."""

    def _set_operators(self, matrix: SparseMatrix) -> None:
        self._ksp.setOperators(self._operator(matrix), matrix.in_doubles().thinned().mat)


class _PetscMultigridCg(_RealCg):
    def _set_operators(self, matrix: SparseMatrix) -> None:
        matrix, pc = matrix.in_doubles(), self._pc
        levels, coarsest = multigrid.coarsen(matrix)
        self._ksp.setOperators(self._operator(matrix))
        pc.setType("mg")
        pc.setMGLevels(len(levels) + 1)
        self._own(pc.getMGCoarseSolve()).setOperators(coarsest.mat)
        for number, level in enumerate(reversed(levels), 1):
            pc.setMGInterpolation(number, level.prolongation.mat)
            self._own(pc.getMGSmoother(number)).setOperators(level.matrix.mat)


class _ShellMultigridCg(_RealCg):
    _cycle: Preconditioner

    def _set_operators(self, matrix: SparseMatrix) -> None:
        self._cycle = v_cycle(matrix.in_doubles())
        self._ksp.setOperators(self._operator(matrix))
        self._pc.setType("python")
        self._pc.setPythonContext(_Shell(self._cycle))

    def precondition(self, rows: Array) -> Array:
        return np.array([self._cycle(row) for row in np.ascontiguousarray(rows)]).reshape(
            rows.shape
        )


MultigridCg = _ShellMultigridCg if COMPLEX_BUILD else _PetscMultigridCg
"""CG with a V-cycle on the levels of `multigrid.coarsen`."""
