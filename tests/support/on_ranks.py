"""Scenarios that `test_mpi.py` runs under mpiexec."""

import gc
import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.linalg import ksp
from ltmor_dolfinx.linalg.solver import SolveError
from support import cases
from support.reference import WORLD

LAST = WORLD.rank == WORLD.size - 1


def outputs_on(comm, cells, parameters=False, **options):
    case = cases.heated_plate(cells, comm=comm)
    case.bcs = [ltmor.Boundary(cases.wall(case.V, 1.0), np.cos)]
    case.options["outputs"] = {"p": ltmor.Probe((0.5, 0.5)), "q": ltmor.Flux(case.bcs[0])}
    if parameters:
        k = cases.number(case.V, 0.7)
        case.a, case.options["parameters"] = k * case.a, {"k": ltmor.Parameter(0.5, 1, constant=k)}
    model = ltmor.reduce(case.problem, 1.0, tol=1e-5, **options)
    assert model.report.groups == min(options.get("groups") or model.report.groups, comm.size)
    solution = model.solve(np.linspace(0.1, 1, 10))
    assert len(set(comm.allgather((model.rank, solution.error_bound)))) == 1
    return np.array(list(solution.outputs.values()))


def same_outputs():
    rule = ltmor.MobiusRule(3, 40, 50)
    expected = outputs_on(MPI.COMM_SELF, 4)
    for options in [
        {},
        {"groups": 2},
        {"groups": 7},
        {"sampling": rule},
        {"sampling": rule, "groups": 2},
    ]:
        np.testing.assert_allclose(outputs_on(WORLD, 4, **options), expected, atol=1e-4)
    # One square is two cells, so some ranks own none; and one point is fewer than the groups.
    for options in [{}, {"sampling": ltmor.MobiusRule(1, 2, 3), "rank": 2, "groups": WORLD.size}]:
        np.testing.assert_allclose(
            outputs_on(WORLD, 1, **options), outputs_on(MPI.COMM_SELF, 1, **options), atol=1e-4
        )
    half = WORLD.Split(WORLD.rank % 2)
    np.testing.assert_allclose(
        outputs_on(half, 4, True), outputs_on(MPI.COMM_SELF, 4, True), atol=1e-4
    )


def errors_reach_every_rank():
    class Unpicklable(Exception):
        pass

    def fails_on_the_last_rank(argument):
        if LAST:
            raise ZeroDivisionError("mine")
        return 0 * np.sum(argument, axis=0) if np.ndim(argument) == 2 else 0 * argument

    def local_error(t):
        if LAST:
            raise Unpicklable("mine")

    V = cases.space(4)
    forms, L = cases.heat_forms(V), inner(cases.number(V, 1.0), cases.symbols(V)[1]) * dx
    rule = ltmor.MobiusRule(1, 2, 8)
    for options in [
        {"u0": fails_on_the_last_rank},
        {"loads": [ltmor.Load(L, fails_on_the_last_rank)]},
        {"loads": [ltmor.Load(L, update=local_error)]},
        {"loads": [ltmor.Load(L, ltmor.Analytic(np.sin, fails_on_the_last_rank))]},
    ]:
        with pytest.raises(Exception, match="mine"):
            ltmor.reduce(ltmor.ParabolicProblem(*forms, **options), 1.0, sampling=rule)

    problem = ltmor.ParabolicProblem(
        *forms, loads=[ltmor.Load(L, np.cos, name="b")], bcs=[cases.wall(V)]
    )
    with pytest.raises(ZeroDivisionError):
        ltmor.solve_full(problem, [1.0], inputs={"b": fails_on_the_last_rank})
    model = ltmor.reduce(problem, 1.0)
    with pytest.raises(OSError, match="Cannot write"):
        model.save(Path("no", "such", "folder.npz"))
    model.save("model.npz")
    with pytest.raises(FileNotFoundError):
        ltmor.load("other.npz" if LAST else "model.npz", V)
    with pytest.raises(OSError, match="Cannot write"):
        model.solve([1.0]).write("model.npz/t.xdmf" if LAST else "t.xdmf")

    def breaks_down(self, rows, rtol):
        raise SolveError("mine")

    with pytest.MonkeyPatch.context() as patch:
        real_solve = ksp.Ksp.solve

        def in_the_last_group(self, rows, rtol):
            return (breaks_down if LAST and self._is_complex else real_solve)(self, rows, rtol)

        patch.setattr(ksp.Ksp, "solve", in_the_last_group)
        with pytest.raises(RuntimeError, match="No linear solver worked"):
            ltmor.reduce(problem, 1.0, sampling=ltmor.MobiusRule(1, 2, 20), groups=WORLD.size)
    assert ltmor.reduce(problem, 1.0).rank == model.rank


def an_uncaught_error_in_solve():
    model = ltmor.reduce(cases.heated_plate(4).problem, 1.0)
    model.solve([1.0], inputs={"heater": lambda t: np.cos(6 * t) / (1 if not LAST else {}["mine"])})


def an_uncaught_error_in_a_loaded_model():
    model = ltmor.load(Path(__file__).parents[1] / "files" / "version1.npz")
    try:
        model.solve([1.0], inputs={"air": lambda t: 1 if not LAST else {}["mine"]})
    except KeyError as error:
        raise RuntimeError("wrapped") from error


def a_caught_error_changes_nothing():
    model, hook = ltmor.reduce(cases.heated_plate(4).problem, 1.0), sys.excepthook
    with pytest.raises(ValueError, match="negative"):
        model.solve([-1.0])
    assert sys.excepthook is hook


def an_uncaught_error_in_the_script():
    ltmor.reduce(cases.heated_plate(4).problem, 1.0)
    if LAST:
        raise KeyError("mine")


def one_thread():
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ.pop(f"{name}_NUM_THREADS", None)
    seen = set()

    def threads():
        # By name, since the order of the list changes as other libraries are loaded.
        return {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    def signal(t):
        if np.ndim(t):
            seen.update(threads().values())
        return np.cos(t)

    V = cases.space(4)
    # Each variable comes too late for a BLAS that is loaded already.
    for variables, expected in [
        ({}, 1),
        ({"OMP_NUM_THREADS": ""}, 1),
        ({"MKL_NUM_THREADS": "1"}, 1),
        ({"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "1"}, 2),
    ]:
        seen.clear()
        with mock.patch.dict(os.environ, variables), threadpoolctl.threadpool_limits(3):
            before, loads = threads(), [cases.unit_load(V, signal)]
            problem = ltmor.ParabolicProblem(*cases.heat_forms(V), loads=loads)
            ltmor.reduce(problem, 1.0).solve(np.linspace(0, 1, 9))
            assert threads() == before
        assert max(seen) == expected


def a_pool_of_threads():
    """It is started with two BLAS threads."""
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ.pop(f"{name}_NUM_THREADS", None)
    inside, first_has_left = [threading.Event(), threading.Event()], threading.Event()

    def threads():
        return {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    def solve(number):
        """The first to come in is the first to leave."""

        def signal(t):
            if np.ndim(t) and not inside[number].is_set():
                inside[number].set()
                assert (first_has_left if number else inside[1]).wait(20)
            return np.cos(t)

        assert not number or inside[0].wait(20)
        model.solve(np.linspace(0, 1, 9), inputs={"heater": signal})
        first_has_left.set()

    def build():
        return ltmor.reduce(cases.heated_plate(4).problem, 1.0, any_input=True)

    before = threads()
    assert max(before.values()) == min(2, len(os.sched_getaffinity(0)))
    with ThreadPoolExecutor(1) as pool:  # threadpoolctl heeds the first thread while that lives.
        model = pool.submit(build).result()
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, range(2)))
        assert before.items() <= threads().items()
    assert warnings.filters == filters


def no_communicator_stays_behind():
    for _ in range(2100):
        comm = WORLD.Dup()
        ltmor.ParabolicProblem.from_matrices(np.eye(4), np.eye(4), comm=comm)
        comm.Free()


def no_leak():
    def resident_mebibytes():
        gc.collect()
        return (
            int(Path("/proc/self/statm").read_text().split()[1])
            * os.sysconf("SC_PAGE_SIZE")
            / 2**20
        )

    stiffness, u0 = np.diag([1.0, 1.0, 30.0, 30.0]), np.ones(4)
    problem = ltmor.ParabolicProblem.from_matrices(np.eye(4), stiffness, u0=u0, comm=WORLD)
    rule = ltmor.MobiusRule(1, 2, 4)
    for call in range(2100):  # MPICH has 2,048 communicators.
        if call == 100:
            before = resident_mebibytes()
        model = ltmor.reduce(problem, 1.0, groups=2, sampling=rule if call % 2 else None)
    assert resident_mebibytes() - before < 5
    np.testing.assert_allclose(
        model.solve([1.0]).array(0), scipy.linalg.expm(-stiffness) @ u0, atol=1e-9
    )


def play(scenario):
    globals()[scenario]()
    WORLD.Barrier()
    print("done")
