"""Matrices as they come: with inputs and outputs as matrices, no mass, or rows of the identity."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from support.reference import WORLD, Exact, fields_of

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import Load

pytestmark = pytest.mark.parallel

TIMES = np.linspace(0, 1, 21)


def problem(M, A, **options):
    return ltmor.ParabolicProblem.from_matrices(M, A, comm=WORLD, **options)


def bar(size=41, capacity=1.0):
    ends = np.r_[1, np.full(size - 2, 2), 1]
    beside = np.eye(size, k=1) + np.eye(size, k=-1)
    return capacity * (np.diag(2 * ends) + beside) / (6 * size), (
        np.diag(ends) - beside
    ) * size / 10


def with_rows(matrix, diagonal):
    matrix = matrix.copy()
    matrix[[0, -1]] = diagonal * np.eye(len(matrix))[[0, -1]]
    return sp.csr_matrix(matrix)


def check(model, exact, row, tol=1e-6, **options):
    times, rows = np.unique(exact.times.clip(max=exact.t_end), return_index=True)
    solution = model.solve(times, **options)
    assert solution.certified
    assert solution.error_bound <= tol
    expected = exact.states[rows]
    assert (
        abs(solution.outputs["y"] - expected @ row) <= solution.output_bounds["y"] + 1e-11
    ).all()
    np.testing.assert_allclose(
        fields_of(solution)[-1], expected[-1], atol=10 * tol * abs(expected).max()
    )


@pytest.mark.parametrize("make", [np.asarray, sp.csc_matrix, sp.coo_array])
def test_input_and_output_matrices_with_no_mass(make):
    random, A = np.random.default_rng(0), bar()[1]
    B, C = random.standard_normal((len(A), 2)), random.standard_normal((3, len(A)))
    loads = [Load(make(B), [np.cos, 2.0], name=["fan", "heater"])]
    model = ltmor.reduce(problem(None, A, loads=loads, outputs={"y": make(C)}), 1.0, any_input=True)
    inputs = {"fan": ltmor.Table([0, 1], [0, 3])}
    solution = model.solve(TIMES, inputs=inputs)
    signals = np.column_stack([3 * TIMES, 2 + 0 * TIMES])
    expected = scipy.signal.lsim((-A, B, C, np.zeros((3, 2))), signals, TIMES)[1]
    assert solution.outputs["y"].shape == (21, 3)
    assert (abs(solution.outputs["y"] - expected) <= solution.output_bounds["y"] + 1e-12).all()
    assert model.to_state_space().input_names == ["fan", "heater"]


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("2 column.s. and 1 signal", {"loads": [Load(np.ones((3, 2)), np.sin)]}),
        ("2 column.s. and 3 signal", {"loads": [Load(np.ones((3, 2)), [1, 2, 3])]}),
        ("2 column.s. and 1 name", {"loads": [Load(np.ones((3, 2)), [1, 2], name="u")]}),
        ("'u' is repeated", {"loads": [Load(np.ones((3, 2)), [1, 2], name=["u", "u"])]}),
        ("a column for each signal", {"loads": [Load(np.ones((2, 3)), [1, 2])]}),
        ("a row for each component", {"outputs": {"y": np.ones((3, 2))}}),
    ],
)
def test_shapes_that_do_not_fit(message, options):
    with pytest.raises(ValueError, match=message):
        problem(None, np.eye(3), **options)


@pytest.mark.parametrize("kind", ["symmetric", "flow", "air", "singular"])
def test_the_other_sign_convention_is_named(kind):
    M, A = bar()
    A += (kind == "flow") * (np.eye(len(A), k=1) - np.eye(len(A), k=-1))
    M = np.diag(M.diagonal() * (np.arange(len(M)) > 10)) if kind == "air" else M
    M = np.ones(M.shape) if kind == "singular" else M
    with pytest.raises(ValueError, match="E x' = A x"):
        ltmor.reduce(problem(M, -A, u0=1.0), 1.0)


@pytest.mark.parametrize("capacity", [1.0, 1e4])
@pytest.mark.parametrize("wall", [0.0, 2.0])
@pytest.mark.parametrize(("in_mass", "in_stiffness"), [(1, 1), (0, 1), (1, 0)])
def test_rows_of_the_identity_that_hold_their_values(in_mass, in_stiffness, wall, capacity):
    M, A = bar(capacity=capacity)
    A, size = capacity * A, len(M)
    fixed = np.isin(np.arange(size), [0, size - 1])
    u0, row = np.where(fixed, wall, np.linspace(0, 1, size)), np.linspace(0, 1, size) ** 2
    heater = M.sum(axis=1) * ~fixed
    loads = [Load(heater, np.cos), Load(in_stiffness * wall * fixed)]
    stated = problem(
        with_rows(M, in_mass), with_rows(A, in_stiffness), loads=loads, u0=u0, outputs={"y": row}
    )
    exact = Exact(M, A, lambda t: np.cos(t) * heater, u0, 1.0, fixed, lambda t: wall * fixed)
    check(ltmor.reduce(stated, 1.0), exact, row)


@pytest.mark.parametrize("in_mass", [0, 1])
def test_rows_of_the_identity_that_an_input_drives(in_mass, folder):
    M, A = bar()
    M, A, size = with_rows(M, in_mass), with_rows(A, 1), len(M)
    load, row = np.r_[1.0, np.full(size - 2, 0.05), 0], np.linspace(1, 0, size)
    stated = problem(M, A, loads=[Load(load, np.cos, name="u")], u0=0.5, outputs={"y": row})
    model = ltmor.reduce(stated, 1.0, any_input=True)
    assert repr(model).count("'u'") == 1
    exact = Exact(M, A, lambda t: np.exp(t) * load, np.full(size, 0.5), 1.0)
    check(model, exact, row, inputs={"u": np.exp})
    system, times = model.to_state_space(), np.linspace(0, 1, 2001)
    assert system.input_names == ["u"]
    y = scipy.signal.lsim(system, np.exp(times), times, X0=system.initial_state)[1]
    assert y[-1] + system.output_offset == pytest.approx(exact.states[-1] @ row, rel=1e-5)


def test_rows_of_the_identity_in_a_wave():
    M, A = bar(11)
    u0 = np.sin(np.pi * np.arange(11) / 10) * np.r_[0, np.ones(9), 0]
    wave = ltmor.WaveProblem.from_matrices(with_rows(M, 1), with_rows(A, 1), u0=u0, comm=WORLD)
    frequency = np.sqrt(u0 @ A @ u0 / (u0 @ M @ u0))
    field = ltmor.reduce(wave, 1.0).solve([1.0]).array(0)
    np.testing.assert_allclose(field, np.cos(frequency) * u0, atol=1e-6)


@pytest.mark.parametrize("cells", [1, 12])
@pytest.mark.parametrize("rates", [[[100, -1], [-100, 1]], [[50, 0, 0], [-50, 9, 0], [0, -9, 0]]])
def test_reactions_are_proved_from_their_matrices(rates, cells):
    M, A = bar(cells) if cells > 1 else (np.eye(1), np.zeros((1, 1)))
    count = len(rates)
    M, A = np.kron(np.eye(count), M), np.kron(np.eye(count), A) + np.kron(rates, M)
    u0, row = np.kron(np.eye(count)[0], np.linspace(1, 2, cells)), np.eye(len(M))[-1]
    model = ltmor.reduce(problem(M, A, u0=u0, outputs={"y": row}), 5.0)
    check(model, Exact(M, A, lambda t: 0 * u0, u0, 5.0), row)
