"""PETSc options for each kind of solve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import cg, superlu
from .ksp import COMPLEX_BUILD, FACTORISATIONS
from .sparse import SparseMatrix

Options = dict[str, Any]

_SMALL = 12_000  # Below this, the overhead of MUMPS outweighs its dense kernels.
_MINIMUM_FILL = 100_000  # Above this, a 3D factor repays a slower, better ordering.
CHEAP_3D = 8_000  # Up to this, a 3D factorisation is as fast as multigrid at its best.
AFFORDABLE_3D = 30_000  # Up to this, it is faster than a Krylov method that struggles.
_FEW_RANKS = 32  # Beyond, GAMG is the safer choice: it moves its coarse levels to fewer ranks.


def _is_symmetric_in_petsc(matrix: SparseMatrix, symmetric: bool) -> bool:
    return symmetric and (COMPLEX_BUILD or np.isrealobj(matrix.rows.data))


def direct(
    matrix: SparseMatrix, symmetric: bool, dimension: int, count_pivots: bool
) -> list[Options]:
    """Factorisations, the fastest first."""
    kind = "cholesky" if _is_symmetric_in_petsc(matrix, symmetric) else "lu"
    serial = matrix.layout.comm.size == 1
    own: Options = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
    recipes = [own if serial else {"pc_type": "redundant"}]
    if PETSc.Sys.hasExternalPackage("mumps"):
        mumps: Options = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        mumps["mat_mumps_icntl_8"] = 0  # The matrix is scaled already.
        mumps["mat_mumps_icntl_14"] = 50  # Spare workspace, in percent.
        if dimension < 3 or matrix.layout.size < _MINIMUM_FILL:
            mumps["mat_mumps_icntl_7"] = 2  # Approximate minimum fill: the quickest ordering.
        if count_pivots:
            mumps["mat_mumps_icntl_13"] = 1
        recipes.insert(
            int(serial and matrix.layout.size < (_SMALL if dimension < 3 else _SMALL // 8)), mumps
        )
    superlu_wins = dimension < 3 and (COMPLEX_BUILD or matrix.layout.size < _SMALL)
    if superlu_wins and serial and symmetric and np.isrealobj(matrix.rows.data):
        recipes.insert(0, superlu.RECIPE)
    return [{"ksp_type": "preonly", **recipe} for recipe in recipes]


def _krylov(matrix: SparseMatrix, symmetric: bool) -> Options:
    # CG for complex symmetric matrices can stop early with a large residual; GMRES cannot.
    if symmetric and np.isrealobj(matrix.rows.data):
        return {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 0.1, "ksp_max_it": 400}
    return {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_rtol": 0.1, "ksp_max_it": 600}


def iterative(matrix: SparseMatrix, symmetric: bool, mass_dominates: bool) -> list[Options]:
    """Preconditioned Krylov methods, the fastest first."""
    krylov = _krylov(matrix, symmetric)
    incomplete = {**krylov, "pc_type": "bjacobi"}
    incomplete["sub_pc_type"] = "icc" if krylov["ksp_type"] == "cg" else "ilu"
    multigrid = {**krylov, "pc_type": "gamg"}
    multigrid |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
    multigrid |= {"mg_levels_ksp_max_it": 1, "pc_use_amat": False}
    size, first = matrix.layout.size, []
    if krylov["ksp_type"] == "cg" and size > CHEAP_3D and matrix.layout.comm.size <= _FEW_RANKS:
        first = [cg.JACOBI if mass_dominates else cg.MULTIGRID]
    if first and size <= AFFORDABLE_3D:  # Slow convergence is not waited for.
        return first if mass_dominates else [cg.MULTIGRID | {"ksp_max_it": 50}]
    if symmetric and not mass_dominates and size > AFFORDABLE_3D:
        return [*first, multigrid, incomplete]
    return [*first, incomplete, multigrid]


def overridden(
    default: Options, user: Mapping[str, Any], matrix: SparseMatrix, symmetric: bool
) -> Options:
    """The user's options on top of a recipe. Another preconditioner drops the recipe's settings."""
    if user.get("pc_type", default["pc_type"]) != default["pc_type"]:
        default = _krylov(matrix, symmetric) | {"ksp_max_it": 10_000}
        if user["pc_type"] in FACTORISATIONS:
            default = direct(matrix, symmetric, 3, False)[0] | {"pc_type": user["pc_type"]}
    if user.get("ksp_type", default["ksp_type"]) != default["ksp_type"]:
        default = {"ksp_rtol": 0.1} | {k: v for k, v in default.items() if not k.startswith("ksp_")}
    return {**default, **user}
