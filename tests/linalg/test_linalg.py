"""Distributed matrices and vectors, against the whole ones."""

from fractions import Fraction

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from ltmor_dolfinx.linalg import exchange
from ltmor_dolfinx.linalg.groups import split_ranks
from ltmor_dolfinx.linalg.nodes import Nodes
from ltmor_dolfinx.linalg.orthonormal import OrthonormalBasis
from ltmor_dolfinx.linalg.petsc import petsc_scope
from ltmor_dolfinx.linalg.pool import SolverPool
from ltmor_dolfinx.linalg.ranks import Layout
from ltmor_dolfinx.linalg.sparse import SparseMatrix
from ltmor_dolfinx.linalg.spectral import largest_eigenvalue

pytestmark = [pytest.mark.parallel, pytest.mark.by_build]
WORLD = MPI.COMM_WORLD
SIZE = 23
KINDS = [float, complex, np.longdouble, np.clongdouble]


@pytest.fixture(params=["even", "all on the last rank"])
def layout(request):
    with petsc_scope(WORLD):
        if request.param == "even":
            yield Layout.even(WORLD, SIZE)
        else:
            yield Layout(WORLD, SIZE * (WORLD.rank == WORLD.size - 1))


def numbers(shape, kind, seed=0):
    """They use every digit of their kind."""
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1] if np.iscomplexobj(kind(0)) else parts[0]).astype(kind) / 3


def sparse_entries(kind=float):
    return numbers((SIZE, SIZE), kind) * (numbers((SIZE, SIZE), float, 1) > 0.1)


def distributed(layout, dense):
    return SparseMatrix(layout, scipy.sparse.csr_array(dense)[layout.owned])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("vectors", [float, complex])
def test_products(layout, kind, vectors):
    dense, block = sparse_entries(kind), numbers((3, SIZE), vectors, 2) * [[1], [0], [1e-200]]
    matrix, owned = distributed(layout, dense), layout.owned
    np.testing.assert_allclose(matrix(block[:, owned]), (block @ dense.T)[:, owned], rtol=1e-12)
    np.testing.assert_allclose(matrix(block[0, owned]), (dense @ block[0])[owned], rtol=1e-12)
    np.testing.assert_allclose(
        matrix.magnitude(block[0, owned]), (abs(dense) @ abs(block[0]))[owned]
    )
    np.testing.assert_allclose(matrix.row_magnitudes(), abs(dense).sum(axis=1)[owned])


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="there are no extended floats")
@pytest.mark.parametrize("beside", [1.0, 1e9])  # The size of one entry that no row holds.
def test_extended_products_keep_what_doubles_cancel(layout, beside):
    dense = sparse_entries()
    dense[:, 0] = 0
    dense[:, 1] -= dense.sum(axis=1)
    vector = np.append(beside, 1 / 3 + 1e-9 * numbers((SIZE - 1,), float))
    exact = [
        sum(Fraction(a) * Fraction(x) for a, x in zip(row, vector, strict=True)) for row in dense
    ]
    matrix, owned = distributed(layout, dense), layout.owned
    in_doubles, extended = (
        layout.max(np.abs(a(vector[owned]) - np.array(exact, float)[owned]).max(initial=0))
        for a in (matrix, matrix.extended())
    )
    assert extended < 3e-3 * in_doubles


def test_products_of_matrices(layout):
    dense, narrow = sparse_entries(), sparse_entries().T[:, :7]
    columns, matrix = Layout.even(WORLD, 7), distributed(layout, dense)
    basis = SparseMatrix(layout, narrow[layout.owned], columns)
    products = matrix.times(basis).rows.toarray(), matrix.galerkin(basis).rows.toarray()
    np.testing.assert_allclose(products[0], (dense @ narrow)[layout.owned], atol=1e-14)
    np.testing.assert_allclose(products[1], (narrow.T @ dense @ narrow)[columns.owned], atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_moving_a_matrix_keeps_every_digit(layout, kind):
    dense = sparse_entries(kind)
    matrix, kept = distributed(layout, dense), np.arange(SIZE) % 3 > 0
    assert (matrix.transposed.rows.toarray() == dense.T[layout.owned]).all()
    fewer = Layout(WORLD, int(kept[layout.owned].sum()))
    restricted = matrix.restricted(kept[layout.owned], fewer)
    assert (restricted.rows.toarray() == dense[np.ix_(kept, kept)][fewer.owned]).all()
    for count in range(2, WORLD.size + 1):
        with split_ranks(layout, count) as group:
            assert (group.copy(matrix).rows.toarray() == dense[group.layout.owned]).all()


@pytest.mark.parametrize("kind", [float, complex, np.int64])
def test_vectors_go_to_a_group_and_back(layout, kind):
    whole = (1e3 * numbers((2, SIZE), complex if kind is complex else float)).astype(kind)
    for count in range(1, WORLD.size + 1):
        with split_ranks(layout, count) as group:
            assert (group.copy_rows(whole[:, layout.owned]) == whole[:, group.layout.owned]).all()
            back = group.receive(2 * group.send(whole[:, layout.owned], count - 1), count - 1)
            assert back.dtype == kind
            assert (back == 2 * whole[:, layout.owned]).all()


@pytest.mark.parametrize("has_petsc", [True, False])
def test_gathering(layout, has_petsc, monkeypatch):
    if not has_petsc:
        monkeypatch.setattr(exchange, "find_spec", lambda name: None)
    whole = np.arange(6 * SIZE).reshape(2, 3, SIZE)
    assert (exchange.gather(WORLD, whole[..., layout.owned], everywhere=True) == whole).all()
    on_first = exchange.gather(WORLD, whole[..., layout.owned])
    assert np.array_equal(on_first, whole[..., : SIZE * (WORLD.rank == 0)])


def test_the_largest_eigenvalue(layout):
    first, second = (a @ a.T + np.eye(SIZE) for a in numbers((2, SIZE, SIZE), float))
    with SolverPool(True, 2) as pool:
        solver = pool.solver(distributed(layout, second), True)
        found = largest_eigenvalue(distributed(layout, first), solver)
    assert found == pytest.approx(scipy.linalg.eigvalsh(first, second)[-1], rel=1e-7)


def test_rigid_body_modes_keep_all_distances():
    points = 1e3 + numbers((12, 3), float)
    owned = Layout.even(WORLD, len(points)).owned
    nodes = Nodes.of(Layout(WORLD, points[owned].size), 3, points[owned])
    motions = exchange.gather(WORLD, nodes.rigid_body_modes, everywhere=True)
    assert np.linalg.matrix_rank(motions) == 6
    for motion in motions.reshape(6, -1, 3):
        stretch = ((points[:, None] - points) * (motion[:, None] - motion)).sum(axis=2)
        assert np.abs(stretch).max() < 1e-11


@pytest.mark.parametrize("condition", [1.0, 1e2, 1e4, 1e7, 1e12])
def test_a_block_of_any_condition_comes_out_orthonormal_with_its_coordinates(condition):
    layout = Layout(WORLD, 150)
    rows, basis = layout.random(90), OrthonormalBasis(layout, 150)
    left = np.linalg.qr(np.random.default_rng(0).standard_normal((80, 80)))[0]
    block = (left * np.geomspace(1, 1 / condition, 80)) @ rows[10:] + rows[0]
    basis.extend(rows[:10], 0)
    coordinates, left_out = basis.extend(block, 0)
    assert np.abs(basis.test(basis.rows) - np.eye(basis.size)).max() < 1e-14
    misfits = layout.norms(block - coordinates.T @ basis.rows)
    assert (misfits <= left_out + 1e-14 * layout.norms(block)).all()
    assert left_out.max() < 1e-12
