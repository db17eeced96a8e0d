"""Iterative solves, fall-backs and PETSc options."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import cases
from support.reference import WORLD, Case, true_error, whole_matrix
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.full.system import solvers
from ltmor_dolfinx.linalg import choices, ksp, multigrid, petsc, pool
from ltmor_dolfinx.linalg.solver import SolveError
from ltmor_dolfinx.offline.enrich import enrichments

pytestmark = [pytest.mark.parallel, pytest.mark.by_build]
HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre") and np.isrealobj(PETSc.ScalarType())


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [cases.insulated, cases.contrast, cases.advection, cases.switched_walls]
)
def test_the_promise_holds_with_iterative_solves(iterative, make):
    case = make()
    for tol in (1e-3, 1e-8):
        model = ltmor.reduce(case.problem, case.t_end, tol=tol)
        error, bound = true_error(model, case.exact, case.V)
        assert model.report.solver.startswith("cg")
        assert error <= bound <= tol


def test_sloppy_solves_are_counted_and_then_mended(iterative, monkeypatch):
    monkeypatch.setattr(enrichments, "solve_accuracy", lambda *_: 0.3)
    case = cases.heated_plate()
    error, bound = true_error(ltmor.reduce(case.problem, 1.0), case.exact, case.V)
    assert error <= bound <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [None, ltmor.MobiusRule(3, "optimal", 40)])
@pytest.mark.parametrize("failing_call", [1, 3])
def test_the_bound_survives_a_fall_back_midway(iterative, monkeypatch, sampling, failing_call):
    calls, checked = itertools.count(1), pool.CheckedSolver._checked

    def failing_once(*arguments):
        if next(calls) == failing_call:
            raise SolveError("a failure")
        return checked(*arguments)

    case = cases.heated_plate()
    problem = case.problem
    monkeypatch.setattr(pool.CheckedSolver, "_checked", failing_once)
    model = ltmor.reduce(problem, 1.0, tol=1e-3, sampling=sampling)
    error, bound = true_error(model, case.exact, case.V)
    assert next(calls) > failing_call
    assert error <= bound <= 1e-3


@pytest.mark.parametrize("growth", [1.01, 3, 6, 15])  # A coarse level may share the unstable modes.
def test_iterative_solves_find_an_unstable_operator(iterative, growth):
    V = cases.space(16)
    m, a = cases.heat_forms(V)
    problem = ltmor.ParabolicProblem(m, a - growth * m, u0=1.0)
    if growth > 12:
        with pytest.raises(ValueError, match="grows like exp.15 t"):
            ltmor.reduce(problem, 1.0)
    else:
        field = ltmor.reduce(problem, 1.0, tol=1e-4).solve([1.0]).array(0)
        np.testing.assert_allclose(field, np.exp(growth), rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"pc_type": "lu"},
        {"pc_type": "jacobi", "mat_type": "baij"},
    ],
)
def test_options_are_used_and_not_left_behind(options):
    case, before = cases.heated_plate(), PETSc.Options().getAll()
    model = ltmor.reduce(case.problem, 1.0, petsc_options=options)
    assert options["pc_type"] in model.report.solver
    assert PETSc.Options().getAll() == before
    assert true_error(model, case.exact, case.V)[0] <= 1e-6


@pytest.mark.parametrize("groups", [1, 2])
def test_an_option_that_petsc_does_not_use(groups):
    options = {"pc_typ": "gamg", "ksp_type": "gmres", "-pc_type": "bjacobi", "sub_pc_type": "lu"}
    rule = ltmor.MobiusRule(3, 60, 40)
    with pytest.warns(UserWarning, match="did not use the option 'pc_typ' of") as caught:
        problem = cases.heated_plate().problem
        ltmor.reduce(problem, 1.0, tol=1e-3, petsc_options=options, sampling=rule, groups=groups)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_old_petsc4py_can_tell_which_options_were_read():
    with petsc.temporary_options("old_", {"read": 1, "unread": 1}):
        PETSc.Options("old_").getInt("read")
        assert [petsc._was_read(f"old_{name}") for name in ("read", "unread")] == [True, False]


def solved_by_mumps(options):
    case = cases.heated_plate(40)
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"} | options
    model = ltmor.reduce(case.problem, 1.0, petsc_options=options)
    times = np.linspace(0, 1, 11)
    solution = model.solve(times, scheme="backward-euler")
    assert ltmor.relative_error(ltmor.solve_full(case.problem, times), solution) < 1e-5
    return model.report.solver


def test_mumps_gets_more_workspace(caplog):
    assert solved_by_mumps({"mat_mumps_icntl_14": -90}) == "preonly+lu+mumps"
    assert "INFOG(1) = -" in caplog.text or WORLD.rank > 0


@pytest.mark.skipif(WORLD.size == 1, reason="one rank has the whole matrix anyway")
def test_a_warning_before_every_rank_factorises_the_whole_matrix(monkeypatch):
    monkeypatch.setattr(choices, "_FIRST_SPARE", -90)
    monkeypatch.setattr(choices, "_MOST_SPARE", -90)
    with pytest.warns(UserWarning, match=r"INFOG\(1\) = -\d+\. Every rank will now factorise"):
        assert "redundant" in solved_by_mumps({})


@pytest.mark.parametrize("option", ["mat_type", "pc_type"])
def test_an_unknown_type_is_refused(option):
    with pytest.raises(ValueError, match="PETSc does not accept petsc_options"):
        ltmor.reduce(cases.heated_plate().problem, 1.0, petsc_options={option: "no_such_type"})


def test_options_from_the_database_are_used_and_kept():
    database = PETSc.Options()
    database["mine_pc_type"] = "sor"
    try:
        model = ltmor.reduce(cases.heated_plate().problem, 1.0, petsc_options_prefix="mine_")
        assert (model.report.solver, database["mine_pc_type"]) == ("cg+sor", "sor")
    finally:
        del database["mine_pc_type"]


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},  # PETSc calls this converged.
    ],
)
@pytest.mark.parametrize("sampling", [None, ltmor.MobiusRule(3, 60, 40)])
def test_a_failing_solver_is_replaced(options, sampling, caplog):
    case = cases.heated_plate()
    model = ltmor.reduce(case.problem, 1.0, tol=1e-4, petsc_options=options, sampling=sampling)
    assert true_error(model, case.exact, case.V)[0] <= 1e-4
    assert "trying another" in caplog.text or case.V.mesh.comm.rank > 0


def test_the_choice_follows_dimension_and_size():
    def solver(cells, dimension):
        return ltmor.reduce(
            cases.heated_plate(cells, dimension).problem, 1.0, tol=0.1
        ).report.solver

    assert not solver(190, 2).startswith("cg")
    assert not solver(12, 3).startswith("cg")
    assert solver(21, 3).startswith("cg")


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize(("t_end", "name"), [(1e-2, "cg+bjacobi"), (1e5, "cg+multigrid")])
def test_multigrid_is_set_up_only_where_an_incomplete_factor_is_slow(t_end, name, certify):
    """A bar with one cold end, whose temperature is a sum of known modes."""
    V = cases.space(20, 3)
    V.mesh.geometry.x[:, 0] *= 3
    (m, a), x = cases.heat_forms(V), cases.symbols(V)[2]
    problem = ltmor.ParabolicProblem(
        m,
        a,
        bcs=[cases.wall(V)],
        u0=ufl.sin(np.pi * x[0] / 6),
        loads=[inner((np.pi / 6) ** 2 * 2 * ufl.sin(np.pi * x[0] / 6), cases.symbols(V)[1]) * dx],
        outputs={"end": ltmor.Probe((3, 0.5, 0.5))},
    )
    model = ltmor.reduce(problem, t_end, tol=1e-3, certify=certify)
    assert model.report.solver == name
    rise = model.solve([t_end]).outputs["end"][0] - 1
    assert rise == pytest.approx(-np.expm1(-((np.pi / 6) ** 2) * t_end), rel=0.02)


def test_estimates_notice_an_unstable_mode_that_the_load_does_not_excite(iterative):
    line = np.diag(np.full(40, 200.0)) - 100 * (np.eye(40, k=1) + np.eye(40, k=-1))
    A = scipy.linalg.block_diag(line, line - 30 * np.eye(40))
    load = np.repeat([1, 1e-9], 40)
    problem = ltmor.ParabolicProblem.from_matrices(None, A, loads=[load], comm=WORLD)
    with pytest.raises(ValueError, match="grow"):
        ltmor.reduce(problem, 1.0, tol=1e-2, certify=False)


def test_a_factorisation_takes_over_where_multigrid_is_slow(monkeypatch):
    for module in (choices, solvers):
        monkeypatch.setattr(module, "CHEAP_3D", 0)
    monkeypatch.setattr(choices, "_WORTH_A_TRY", 0)
    monkeypatch.setattr(multigrid, "COARSEST", 8)
    V = cases.space(8, 3, cell=mesh.CellType.hexahedron)
    V.mesh.geometry.x[:, 2] *= 0.01
    case = Case(*cases.heat_forms(V), 1.0, [cases.unit_load(V)], [cases.wall(V)])
    model = ltmor.reduce(case.problem, 1.0)
    times = np.linspace(0, 1, 51)  # A time loop: the exact reference is slow on so stiff a mesh.
    solution = model.solve(times, scheme="backward-euler")
    full = ltmor.solve_full(case.problem, times, scheme="backward-euler")
    assert not model.report.solver.startswith("cg")
    assert solution.error_bound <= 1e-6
    assert ltmor.relative_error(full, solution) <= 1e-6


def cantilever(cells, comm=WORLD):
    """Clamped at one end and on rollers along one side, so that some nodes are partly fixed."""
    domain = mesh.create_box(comm, [[0, 0, 0], [4, 1, 1]], [4 * cells, cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v, _ = cases.symbols(V)
    stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(3)
    bcs = [cases.wall(V, [0.0] * 3), cases.wall(V, 0.0, lambda x: x[1] == 0, sub=1)]
    load = ltmor.Load(inner(-1.0, v[2]) * dx, lambda t: np.sin(t / 100))
    return Case(inner(u, v) * dx, inner(stress, ufl.grad(v)) * dx, 400.0, [load], bcs)


@pytest.mark.parametrize("iterative", ["gamg"], indirect=True)
@pytest.mark.parametrize(
    "options",
    [{}, {"sampling": ltmor.MobiusRule(0.01, 0.02, 12), "groups": 2, "rank": 4}],
    ids=["adaptive", "complex points in groups"],
)
def test_multigrid_knows_the_rigid_body_modes(iterative, options, caplog):
    """It takes up to 18 iterations; with translations alone, 26 to 37."""
    problem, times = cantilever(4).problem, np.linspace(0, 400, 21)
    limit = {"ksp_max_it": 22, "pc_gamg_coarse_eq_limit": 50}
    model = ltmor.reduce(problem, 400.0, tol=1e-4, petsc_options=limit, **options)
    assert model.report.solver == "cg+gamg"
    assert "trying another" not in caplog.text
    solution = model.solve(times, scheme="backward-euler")
    assert ltmor.relative_error(ltmor.solve_full(problem, times), solution) < 1e-3


@pytest.mark.skipif(not HAS_HYPRE, reason="this PETSc has no hypre for real numbers")
@pytest.mark.parametrize("iterative", ["multigrid"], indirect=True)
def test_hypre_is_used_where_the_build_has_it(iterative, monkeypatch, caplog):
    names, solve = set(), ksp.Ksp.solve
    monkeypatch.setattr(ksp.Ksp, "solve", lambda s, *a: names.add(s.name) or solve(s, *a))
    case = cases.heated_plate(24)
    with caplog.at_level("INFO"):
        error, bound = true_error(ltmor.reduce(case.problem, 1.0), case.exact, case.V)
    assert "cg+hypre" in names
    assert "trying another" not in caplog.text
    assert error <= bound <= 1e-6


@pytest.mark.parametrize(("cells", "dimension"), [(100, 2), (24, 3)])
def test_matrices_show_their_dimension(cells, dimension):
    forms = cases.heat_forms(cases.space(cells, dimension, comm=MPI.COMM_SELF))
    mass, stiffness = map(whole_matrix, forms)
    problem = ltmor.ParabolicProblem.from_matrices(mass, stiffness, u0=mass.diagonal())
    solver = ltmor.reduce(problem, 1.0, tol=0.1).report.solver
    assert solver.startswith("cg") == (dimension == 3)
