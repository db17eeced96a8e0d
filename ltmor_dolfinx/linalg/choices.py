"""Which solvers to try for a matrix, the fastest first.

The choices rest on sizes and on counts of iterations, and never on timings, so that all ranks and
all runs agree.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from .cg import IncompleteCg, JacobiCg, MultigridCg
from .ksp import FACTORISATIONS, Ksp
from .multigrid import COARSEST
from .petsc import COMPLEX_BUILD
from .serial import SuperLU
from .solver import PRIVATE_PREFIX, Method, Pace
from .sparse import SparseMatrix

Options = dict[str, Any]

# Numbers of unknowns.
_SMALL_2D, _SMALL_3D = 12_000, 1_500  # Below, the overhead of MUMPS outweighs its dense kernels.
_SMALL_BLOCKS = 6_000  # The same in 2D, when many right-hand sides share that overhead.
_MINIMUM_FILL = 100_000  # Above this, a 3D factor repays a slower, better ordering.
_MINIMUM_FILL_ENTRIES = 3e6  # Or above so many entries, as for a vector field.
_LARGEST_ONE_BY_ONE = 100_000  # In 2D, up to which a hundred single solves repay a slow factor.
CHEAP_3D = 8_000  # Up to this, a 3D factorisation is as fast as multigrid at its best.
AFFORDABLE_3D = 30_000  # Up to this, it is faster than a Krylov method that struggles.
_WORTH_A_TRY = 100_000  # Up to this, an incomplete factor may keep pace with multigrid.

_FEW_RANKS = 32  # Beyond, GAMG is the safer choice: it moves its coarse levels to fewer ranks.

# Iterations, after which the next solver of a chain is likely to be done sooner.
_JACOBI_ITERATIONS = 1000
_CG_ITERATIONS, _GMRES_ITERATIONS = 400, 600
_FEW_ITERATIONS = 50  # Where that next solver is an affordable factorisation.
_BEATS_GAMG = Pace(30, 30)  # For an incomplete factor, where our own cycle has failed.
_CYCLE_WORKS = Pace(20, 10)
_USER_ITERATIONS = 10_000  # PETSc's default, for a preconditioner that the user chose.

BEATS_MULTIGRID = Pace(8, 6)
"""For an incomplete factor, which is set up in a quarter of the time, and applied in a fifth."""

# MUMPS's workspace beyond its own forecast, in percent. Pivoting can need many times that.
_SPARE_WORKSPACE, _FIRST_SPARE, _MORE_SPARE, _MOST_SPARE = "mat_mumps_icntl_14", 50, 4, 3200
_OUT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)  # Its codes for too small an array or buffer.

_RESTART = 60  # Twice PETSc's default, since GMRES loses its speed at a restart.
_LOOSEST = {"ksp_rtol": 0.1}  # Each solve sets a tolerance of its own, at most this.
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": _CG_ITERATIONS, **_LOOSEST}
_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": _RESTART,
    "ksp_max_it": _GMRES_ITERATIONS,
    **_LOOSEST,
}
_GAUSS_SEIDEL = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
# A sweep down and its mirror up: the cycle stays symmetric, and is a tenth faster.
_HALF_SWEEPS = {
    **_GAUSS_SEIDEL,
    **{key.replace("levels", "levels_up"): value for key, value in _GAUSS_SEIDEL.items()},
    "pc_mg_distinct_smoothup": True,
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_pc_sor_local_backward": True,
}
# PETSc's limit on a pivot is absolute, and that cycle runs in the user's units.
_ANY_UNITS = {f"mg_coarse_{inner}pc_factor_zeropivot": 0 for inner in ("", "redundant_")}
_GAMG = {"pc_type": "gamg", "pc_use_amat": False, **_GAUSS_SEIDEL}
# hypre's defaults are for 2D. These keep the coarse matrices of a 3D mesh sparse.
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
}


def direct(
    matrix: SparseMatrix,
    symmetric: bool,
    dimension: int,
    *,
    count_pivots: bool = False,
    in_blocks: bool = False,
    one_by_one: bool = False,
) -> list[Method]:
    """Factorisations. The keywords say what the solves will be like; see `SolverPool`."""
    kind = "cholesky" if symmetric and (COMPLEX_BUILD or not matrix.is_complex) else "lu"
    serial, size = matrix.layout.comm.size == 1, matrix.layout.size
    is_small = size < (_SMALL_3D if dimension == 3 else _SMALL_BLOCKS if in_blocks else _SMALL_2D)
    is_slow_to_solve = one_by_one and dimension < 3 and size < _LARGEST_ONE_BY_ONE
    own: Options = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
    chain = [own if serial else {"pc_type": "redundant"}]
    if PETSc.Sys.hasExternalPackage("mumps"):
        mumps: Options = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        mumps["mat_mumps_icntl_8"] = 0  # The matrix is scaled already.
        mumps[_SPARE_WORKSPACE] = _FIRST_SPARE
        entries = matrix.layout.sum(matrix.rows.nnz)
        if dimension < 3 or (size < _MINIMUM_FILL and entries < _MINIMUM_FILL_ENTRIES):
            mumps["mat_mumps_icntl_7"] = 2  # Approximate minimum fill: the quickest ordering.
        if count_pivots:
            mumps["mat_mumps_icntl_13"] = 1
        chain.insert(int(serial and (is_small or is_slow_to_solve)), mumps)
    methods = [Method(Ksp, {"ksp_type": "preonly", **o}, takes_options=True) for o in chain]
    superlu_wins = dimension < 3 and (COMPLEX_BUILD or is_small)
    if superlu_wins and serial and symmetric and not matrix.is_complex:
        methods.insert(0, Method(SuperLU, {"ksp_type": "preonly", "pc_type": "superlu"}))
    return methods


def pivoting(matrix: SparseMatrix, symmetric: bool, dimension: int) -> list[Method]:
    """Factorisations for a saddle-point matrix, whose pivots are not on its diagonal."""
    chain = [*direct(matrix, symmetric, dimension), *direct(matrix, False, dimension) * symmetric]
    return [method for method in chain if "mumps" in method.options.values()] or chain[-1:]


def with_more_workspace(method: Method, mumps_code: int) -> Method | None:
    """Return the method to try after MUMPS has run out of workspace; None after any other error."""
    spare = float(method.options.get(_SPARE_WORKSPACE, 0))
    if mumps_code not in _OUT_OF_WORKSPACE or spare >= _MOST_SPARE:
        return None
    options = {**method.options, _SPARE_WORKSPACE: int(_MORE_SPARE * max(spare, _FIRST_SPARE))}
    # Under the user's prefix, a value in PETSc's database would win.
    return replace(method, options=options, prefix=PRIVATE_PREFIX)


def jacobi() -> Method:
    """CG with the diagonal, for a real symmetric matrix that is like a mass."""
    options = _CG | {"pc_type": "jacobi", "ksp_max_it": _JACOBI_ITERATIONS}
    return Method(JacobiCg, options)


def incomplete_cholesky(pace: Pace) -> Method:
    """CG with an incomplete factor on each rank, for a real symmetric matrix."""
    options = {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_zeropivot": 0}
    return Method(IncompleteCg, _CG | options, pace=pace)


def multigrid() -> Method:
    """CG with smoothed aggregation, for a real symmetric matrix of one field."""
    cycle = {"pc_type": "mg", "pc_mg_galerkin": "none", **_HALF_SWEEPS, **_ANY_UNITS}
    options = _CG | ({"pc_type": "python"} if COMPLEX_BUILD else cycle)
    return Method(MultigridCg, options, pace=_CYCLE_WORKS)


def iterative(
    matrix: SparseMatrix,
    symmetric: bool,
    *,
    mass_dominates: bool = False,
    is_vector: bool = False,
    for_proof: bool = False,
    needs_multigrid: bool = False,
) -> list[Method]:
    """Preconditioned Krylov methods.

    Args:
        matrix: The matrix.
        symmetric: Whether it is.
        mass_dominates: Whether it is so well conditioned that multigrid would not pay.
        is_vector: Whether it has `Nodes`.
        for_proof: Whether the preconditioner must be known to be positive definite. hypre's may
            not be if the matrix is not, and PETSc does not show its levels.
        needs_multigrid: Whether an incomplete factor has proved too slow on a matrix like this.
    """
    krylov, size = _krylov(matrix, symmetric), matrix.layout.size
    is_cg = krylov["ksp_type"] == "cg"
    blocks = {"pc_type": "bjacobi", "sub_pc_type": "icc" if is_cg else "ilu"}
    incomplete = Method(Ksp, krylov | blocks, takes_options=True)
    gamg_options = _GAMG | ({"pc_gamg_coarse_eq_limit": COARSEST} if is_vector else {})
    gamg = Method(Ksp, krylov | gamg_options, takes_options=True)
    has_hypre = PETSc.Sys.hasExternalPackage("hypre") and not COMPLEX_BUILD
    suits_hypre = has_hypre and not for_proof and not matrix.is_complex
    hypre = [Method(Ksp, krylov | _BOOMERAMG)] * suits_hypre

    own: list[Method] = []
    if is_cg and size > CHEAP_3D and matrix.layout.comm.size <= _FEW_RANKS:
        own = [jacobi()] if mass_dominates else [multigrid()]
    is_worth_a_try = own and size <= _WORTH_A_TRY and not (needs_multigrid or is_vector)
    light = [incomplete_cholesky(BEATS_MULTIGRID)] if is_worth_a_try else []
    multigrids = [*hypre, gamg]
    if own and not mass_dominates:  # The cycle is slow on very flat hexahedra, and GAMG too.
        multigrids = [*hypre, *own, incomplete_cholesky(_BEATS_GAMG), gamg]
    if is_vector and size > AFFORDABLE_3D:  # Only GAMG takes the rigid-body modes.
        multigrids = [gamg, *hypre]
    if mass_dominates:
        return own if own and size <= AFFORDABLE_3D else [*own, incomplete, *multigrids]
    if symmetric and size > AFFORDABLE_3D:
        return [*light, *multigrids, incomplete]
    if own:  # Slow convergence is not waited for.
        options = {**multigrids[0].options, "ksp_max_it": _FEW_ITERATIONS}
        return [*light, replace(multigrids[0], options=options, takes_options=False)]
    return [incomplete, *multigrids]


def overridden(
    default: Mapping[str, Any], user: Mapping[str, Any], matrix: SparseMatrix, symmetric: bool
) -> Options:
    """The user's options on top of ours. Another preconditioner drops our settings for the old."""
    if user.get("pc_type", default["pc_type"]) != default["pc_type"]:
        default = _krylov(matrix, symmetric) | {"ksp_max_it": _USER_ITERATIONS}
        if user["pc_type"] in FACTORISATIONS:
            default = {**direct(matrix, symmetric, 3)[0].options, "pc_type": user["pc_type"]}
    if user.get("ksp_type", default["ksp_type"]) != default["ksp_type"]:
        default = _LOOSEST | {k: v for k, v in default.items() if not k.startswith("ksp_")}
    return {**default, **user}


def _krylov(matrix: SparseMatrix, symmetric: bool) -> Options:
    # CG for complex symmetric matrices can stop early with a large residual; GMRES cannot.
    return _CG if symmetric and not matrix.is_complex else _GMRES
