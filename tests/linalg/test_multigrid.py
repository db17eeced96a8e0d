"""CG with Jacobi, an incomplete factor and multigrid, against dense linear algebra."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from ltmor_dolfinx.linalg import choices, multigrid
from ltmor_dolfinx.linalg.lanczos import ritz_values
from ltmor_dolfinx.linalg.petsc import petsc_scope
from ltmor_dolfinx.linalg.ranks import Layout
from ltmor_dolfinx.linalg.solver import Pace, SolveError
from ltmor_dolfinx.linalg.sparse import SparseMatrix

pytestmark = [pytest.mark.parallel, pytest.mark.by_build]
WORLD = MPI.COMM_WORLD
METHODS = {
    "multigrid": choices.multigrid(),
    "incomplete": choices.incomplete_cholesky(Pace(100, 0)),
    "jacobi": choices.jacobi(),
}


@pytest.fixture(autouse=True)
def several_levels(monkeypatch):
    monkeypatch.setattr(multigrid, "COARSEST", 20)
    with petsc_scope(WORLD):
        yield


def conjugate_gradients(matrix, preconditioner):
    method = METHODS[preconditioner]
    return method.make(matrix, method)


def laplacian(points, vertical=1.0, shift=0.0):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    whole = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), vertical * line)
    return scipy.sparse.csr_array(whole + shift * scipy.sparse.eye_array(points**3))


def spread(whole, all_on_the_last_rank=False):
    layout = Layout.even(WORLD, whole.shape[0])
    if all_on_the_last_rank:
        layout = Layout(WORLD, whole.shape[0] * (WORLD.rank == WORLD.size - 1))
    return SparseMatrix(layout, whole[layout.owned])


def gathered(rows):
    return np.hstack(WORLD.allgather(rows))


@pytest.mark.parametrize("preconditioner", METHODS)
@pytest.mark.parametrize("lopsided", [False, True])
@pytest.mark.parametrize("shift", [0.0, 1e4])  # With the larger, nothing is left to coarsen.
def test_solutions_and_ritz_values_are_those_of_the_dense_matrix(preconditioner, lopsided, shift):
    whole = laplacian(7, shift=shift)
    matrix, dense = spread(whole, lopsided), whole.toarray()
    solver, owned = conjugate_gradients(matrix, preconditioner), matrix.layout.owned
    inverse = gathered(solver.precondition(np.eye(len(dense))[:, owned]))
    assert np.abs(inverse - inverse.T).max() < 1e-13 * inverse.max()
    spectrum = scipy.linalg.eigvalsh(dense, np.linalg.inv(inverse))  # Fails unless it is positive.

    loads = np.random.default_rng(0).standard_normal((2, len(dense))) * [[1], [0]]
    ritz = ritz_values(matrix, solver, loads[0, owned], 1e-12)
    assert ritz[[0, -1]] == pytest.approx(spectrum[[0, -1]], rel=0.02)
    solutions = gathered(solver.solve(loads[:, owned], 1e-10))
    assert np.abs(solutions - np.linalg.solve(dense, loads.T).T).max() < 1e-8 * solutions.max()


@pytest.mark.parametrize("points, vertical", [(12, 1.0), (30, 1.0), (30, 1e4)])
def test_the_work_does_not_grow_with_the_mesh_or_with_thin_cells(points, vertical):
    matrix = spread(laplacian(points, vertical))
    solver = conjugate_gradients(matrix, "multigrid")
    assert len(ritz_values(matrix, solver, matrix.layout.random(1)[0], 1e-6)) <= 14
    entries = [WORLD.allreduce(level.matrix.rows.nnz) for level in multigrid.coarsen(matrix)[0]]
    assert sum(entries) < 3 * entries[0]


@pytest.mark.parametrize("preconditioner", METHODS)
def test_one_negative_eigenvalue_is_noticed(preconditioner):
    lowest = 6 * (1 - np.cos(np.pi / 9))
    matrix = spread(laplacian(8, shift=-1.001 * lowest))
    load = matrix.layout.random(1)[0]
    with pytest.raises(SolveError, match="indefinite"):
        ritz_values(matrix, conjugate_gradients(matrix, preconditioner), load, 1e-8)


@pytest.mark.parametrize("preconditioner", METHODS)
@pytest.mark.parametrize("unit", [2.0**-100, 2.0**100])
def test_units_do_not_matter(preconditioner, unit):
    matrix = spread(laplacian(9))
    loads = matrix.layout.random(1)
    usual, scaled = (conjugate_gradients(a, preconditioner) for a in (matrix, unit * matrix))
    np.testing.assert_allclose(scaled.solve(unit * loads, 1e-3), usual.solve(loads, 1e-3), 1e-9)
