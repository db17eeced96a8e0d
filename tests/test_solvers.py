"""Iterative solves, fall-backs and PETSc options."""

import itertools

from mpi4py import MPI

import cases
import numpy as np
import pytest
from dolfinx import mesh
from petsc4py import PETSc
from reference import Case, true_error

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.full import system
from ltmor_dolfinx.linalg import choices, multigrid, pool
from ltmor_dolfinx.linalg.ksp import SolveError
from ltmor_dolfinx.offline import greedy

pytestmark = pytest.mark.parallel


@pytest.fixture(params=["incomplete", "multigrid", "gamg"])
def iterative(settings, monkeypatch):
    monkeypatch.setattr(system.FullSystem, "prefers_direct", lambda *_, **__: False)
    for limit in ("CHEAP_3D", "AFFORDABLE_3D"):
        monkeypatch.setattr(choices, limit, 10**9 if settings.param == "incomplete" else 0)
    monkeypatch.setattr(choices, "_FEW_RANKS", 0 if settings.param == "gamg" else 32)
    monkeypatch.setattr(multigrid, "_COARSEST", 8)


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
    monkeypatch.setattr(greedy, "solve_accuracy", lambda *_: 0.3)
    case = cases.heated_plate()
    error, bound = true_error(ltmor.reduce(case.problem, 1.0), case.exact, case.V)
    assert error <= bound <= 1e-6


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


def test_iterative_solves_find_an_unstable_operator(iterative):
    V = cases.space(12)
    m, a = cases.heat_forms(V)
    with pytest.raises(ValueError, match="cannot be certified"):
        ltmor.reduce(ltmor.ParabolicProblem(m, a - 1.01 * m), 1.0)


@pytest.mark.parametrize("options", [{"ksp_type": "gmres", "pc_type": "jacobi"}, {"pc_type": "lu"}])
def test_options_are_used_and_not_left_behind(options):
    case, before = cases.heated_plate(), PETSc.Options().getAll()
    model = ltmor.reduce(case.problem, 1.0, petsc_options=options)
    assert options["pc_type"] in model.report.solver
    assert PETSc.Options().getAll() == before
    assert true_error(model, case.exact, case.V)[0] <= 1e-6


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
    assert solver(21, 3) == "cg+multigrid"


def test_a_factorisation_takes_over_where_multigrid_is_slow(monkeypatch):
    for module in (choices, system):
        monkeypatch.setattr(module, "CHEAP_3D", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 8)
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


def test_matrices_show_their_dimension():
    for cells, dimension in [(60, 2), (24, 3)]:
        pencil = cases.heated_plate(cells, dimension, comm=MPI.COMM_SELF).problem._system.pencil
        problem = ltmor.ParabolicProblem.from_matrices(
            pencil.mass[0].rows, pencil.stiffness[0].rows, u0=np.pi
        )
        assert problem._system.dimension == dimension
