"""`from_matrices` with PETSc's matrices and vectors, distributed unevenly."""

import tracemalloc

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc
from support import cases
from support.reference import WORLD
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.fem.matrices import matrix_graph
from ltmor_dolfinx.linalg.petsc import petsc_scope
from ltmor_dolfinx.linalg.ranks import Layout
from ltmor_dolfinx.linalg.sparse import SparseMatrix

pytestmark = [pytest.mark.parallel, pytest.mark.by_build]
several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
SIZE, TIMES = 30, np.linspace(0, 1, 5)


def share(size, first=0.2):
    """This rank's rows, of which the first rank has a share `first`."""
    ends = np.linspace(first * size, size, WORLD.size) if WORLD.size > 1 else [size]
    return slice(*np.append(0, ends).astype(int)[WORLD.rank :][:2].tolist())


def mat(whole, first=0.2, kind="aij"):
    rows = scipy.sparse.csr_array(whole)[share(whole.shape[0], first)]
    width = len(range(whole.shape[1])[share(whole.shape[1], first)])
    csr = [a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices)]
    csr.append(rows.data.astype(PETSc.ScalarType))
    sizes = (rows.shape[0], whole.shape[0]), (width, whole.shape[1])
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=WORLD)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    return matrix.convert(kind)


def vec(whole, first=0.2):
    entries = whole[share(len(whole), first)].astype(PETSc.ScalarType)
    return PETSc.Vec().createWithArray(entries, (len(entries), len(whole)), comm=WORLD)


def rod():
    beside = np.eye(SIZE, k=1) + np.eye(SIZE, k=-1)
    return (4 * np.eye(SIZE) + beside) / 6, 50 * (2 * np.eye(SIZE) - beside)


def gathered(solution, i):
    return np.hstack(WORLD.allgather(solution.array(i)))


def exact(M, A, load, u0):
    steady = np.linalg.solve(A, load)
    rate = np.linalg.solve(M, A)
    return np.array([steady + scipy.linalg.expm(-t * rate) @ (u0 - steady) for t in TIMES])


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
@pytest.mark.parametrize("first", [0.0, 0.2])
def test_heat_against_the_matrix_exponential(kind, first, folder):
    (M, A), random = rod(), np.random.default_rng(0)
    B, C, (load, u0, row) = (
        random.random((SIZE, 2)),
        random.random((3, SIZE)),
        random.random((3, SIZE)),
    )
    film = np.diag(np.eye(SIZE)[-1])
    problem = ltmor.ParabolicProblem.from_matrices(
        mat(M, first, kind),
        mat(A, first, kind),
        loads=[ltmor.Load(mat(B, 0.7), [2.0, -1.0], name=["a", "b"]), vec(load, 0.5), load],
        u0=vec(u0, 1.0),
        outputs={"y": mat(C, 0.5), "z": vec(row), "row": mat(row[None], 0.6)},
        parameters={"h": ltmor.Parameter(1, 5, stiffness=film)},
    )
    model = ltmor.reduce(problem, 1.0, tol=1e-6, product=mat(M, first))
    solution = model.solve(TIMES, parameters={"h": 2})
    fields = exact(M, A + 2 * film, B @ [2, -1] + 2 * load, u0)
    assert len(solution.array(-1)) == len(u0[share(SIZE, first)])
    np.testing.assert_allclose(gathered(solution, -1), fields[-1], atol=1e-5)
    for name, rows in {"y": C, "z": row, "row": row}.items():
        errors = abs(solution.outputs[name] - fields @ rows.T)
        assert (errors <= solution.output_bounds[name] + 1e-12).all()
        assert solution.output_bounds[name].max() < 1e-4
    model.save(folder / "rod.npz")
    again = ltmor.load(folder / "rod.npz").solve(TIMES, parameters={"h": 2})
    np.testing.assert_allclose(again.outputs["y"], solution.outputs["y"], rtol=1e-9)
    with np.load(folder / "rod.npz") as file:
        np.testing.assert_array_equal(file["basis"][0], u0)


def test_a_wave_against_its_modes():
    (M, A), u0 = rod(), np.sin(np.linspace(0, 3, SIZE))
    problem = ltmor.WaveProblem.from_matrices(mat(M), mat(A), u0=vec(u0), v0=vec(0 * u0))
    squares, shapes = scipy.linalg.eigh(A, M)
    solution = ltmor.reduce(problem, 1.0, tol=1e-6).solve(TIMES)
    expected = shapes @ (np.cos(np.sqrt(squares)) * (shapes.T @ M @ u0))
    np.testing.assert_allclose(gathered(solution, -1), expected, atol=1e-5)


def test_the_matrices_of_dolfinx_give_what_its_forms_do():
    V = cases.space(8)
    (m, a), v, bc = cases.heat_forms(V), cases.symbols(V)[1], cases.wall(V)
    M, A = (dolfinx.fem.petsc.assemble_matrix(fem.form(form), [bc]) for form in (m, a))
    load = dolfinx.fem.petsc.assemble_vector(fem.form(inner(1.0, v) * dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(load, [bc])
    with pytest.raises(ValueError, match=r"M is not assembled\. Call its assemble"):
        ltmor.ParabolicProblem.from_matrices(M, A)
    M.assemble(), A.assemble()
    problems = (
        ltmor.ParabolicProblem.from_matrices(M, A, loads=[ltmor.Load(load, np.sin)]),
        ltmor.ParabolicProblem(m, a, loads=[ltmor.Load(inner(1.0, v) * dx, np.sin)], bcs=[bc]),
    )
    owned, whole = (ltmor.reduce(each, 1.0).solve(TIMES).array(-1) for each in problems)
    np.testing.assert_allclose(owned, whole[: load.getLocalSize()], atol=1e-6)


def test_rows_that_were_replaced_by_the_identity():
    (M, A), ends = rod(), [0, SIZE - 1]
    M[ends], A[ends], load = np.eye(SIZE)[ends], np.eye(SIZE)[ends], np.ones(SIZE)
    u0 = np.eye(SIZE)[0]  # One end is held, and the other relaxes.
    problem = ltmor.ParabolicProblem.from_matrices(mat(M), mat(A), loads=[vec(load)], u0=vec(u0))
    solution = ltmor.reduce(problem, 1.0).solve(TIMES)
    assert solution.certified
    np.testing.assert_allclose(gathered(solution, -1), exact(M, A, load, u0)[-1], atol=1e-5)


def test_one_triangle_is_noticed():
    M, A = rod()
    with pytest.warns(ltmor.AccuracyWarning, match="only in its upper triangle"):
        ltmor.ParabolicProblem.from_matrices(mat(M), mat(np.triu(A)))


@pytest.mark.parametrize("seed", range(5))
def test_blocks_that_wind_through_the_ranks(seed):
    random = np.random.default_rng(seed)
    labels, whole = np.append(range(3), random.integers(3, size=SIZE - 3)), np.eye(SIZE)
    for label in range(3):
        chain = random.permutation(np.flatnonzero(labels == label))
        whole[chain[1:], chain[:-1]] = 1
    layout = Layout.even(WORLD, SIZE)
    with petsc_scope(WORLD):
        found = matrix_graph.blocks([SparseMatrix(layout, whole[layout.owned])])
    np.testing.assert_array_equal(found, labels[layout.owned])


@several_ranks
def test_a_rank_with_few_rows_needs_little_memory():
    size = 200_000
    A = mat(scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(size, size)), 1e-3)
    u0 = vec(np.sin(np.arange(size) / 100), 1e-3)
    ltmor.reduce(ltmor.ParabolicProblem.from_matrices(None, mat(rod()[1]), u0=1.0), 1.0)  # Imports.
    tracemalloc.start()
    problem = ltmor.ParabolicProblem.from_matrices(None, A, u0=u0, outputs={"y": u0})
    ltmor.reduce(problem, 1.0, tol=1e-3).solve(TIMES).array(-1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert WORLD.bcast(peak) < WORLD.bcast(peak, WORLD.size - 1) / 50


def test_bad_input_is_refused_on_every_rank():
    M, A = rod()
    spoilt, make = A.copy(), ltmor.ParabolicProblem.from_matrices
    spoilt[-1, -1] = np.nan
    with pytest.raises(ValueError, match="A is not finite"):
        make(mat(M), mat(spoilt))
    with pytest.raises(ValueError, match="must be square and of the size of M"):
        make(mat(M), mat(A[:, :-1]))
    with pytest.raises(
        ValueError, match=r"u0 must be a vector of length 30, but has shape \(29,\)"
    ):
        make(mat(M), mat(A), u0=vec(np.ones(SIZE - 1)))
    shell = PETSc.Mat().createPython(mat(A).getSizes(), object(), WORLD)
    shell.setUp(), shell.assemble()
    with pytest.raises(TypeError, match="A is matrix-free"):
        make(mat(M), shell)


@several_ranks
def test_other_ranks_or_rows_are_refused():
    (M, A), make = rod(), ltmor.ParabolicProblem.from_matrices
    with pytest.raises(ValueError, match="A has other rows on this rank"):
        make(mat(M), mat(A, 0.5))
    with pytest.raises(ValueError, match="give that as comm="):
        make(mat(M), mat(A), comm=MPI.COMM_SELF)
