"""Stable problems outside the theorem get an estimate, a mark and one warning."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cases, stable_cases
from support.parametric_cases import exact_at
from support.reference import WORLD, Exact, true_error
from support.stable_cases import ESTIMATED, T, check
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main


def estimated(problem, t_end, cause="", **options):
    with pytest.warns(ltmor.AccuracyWarning, match=f"estimates.*because .*{cause}") as caught:
        model = ltmor.reduce(problem, t_end, **options)
    assert len(caught) == 1
    return model


@pytest.mark.parallel
@pytest.mark.parametrize("tol", [1e-2, pytest.param(1e-4, marks=pytest.mark.slow), 1e-6])
@pytest.mark.parametrize("name", ESTIMATED)
def test_the_estimate_is_at_least_the_error(name, tol):
    case = ESTIMATED[name]()
    cause = "mass is not symmetric" if "SUPG" in name else "goes down to"
    solution = check(case, estimated(case.problem, case.t_end, cause, tol=tol), tol)
    assert not solution.certified
    assert not solution.derivative().certified


@pytest.mark.parametrize("t_end", [T, 500.0])
def test_the_peak_of_the_column(t_end):
    solution = estimated(stable_cases.column(t_end, degree=2).problem, t_end).solve([t_end])
    assert solution.outputs["peak"] == pytest.approx(10.00045, abs=2e-5)
    assert solution.outputs["total"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("name", ["column", pytest.param("SUPG in 2D", marks=pytest.mark.slow)])
def test_under_a_scheme(name, scheme):
    case = ESTIMATED[name]()
    times = np.linspace(0, case.t_end, 41)
    model = estimated(case.problem, case.t_end, tol=1e-5, any_input=True)
    solution = model.solve(times, scheme=scheme)
    full = ltmor.solve_full(case.problem, times, scheme=scheme)
    expected = stable_cases.dense_loop(case, times, 1 if scheme == "backward-euler" else 0.5)
    np.testing.assert_allclose(full.array(-1), expected[-1], atol=1e-8)
    for output, values in full.outputs.items():
        assert (
            abs(solution.outputs[output] - values) <= solution.output_bounds[output] + 1e-11
        ).all()


@pytest.mark.slow
def test_a_parameter_in_the_drift():
    V = cases.space(40, 1)
    u, v, _ = cases.symbols(V)
    speed = cases.number(V, 1.0)
    case = cases.Case(inner(u, v) * dx, inner(0.1 * u.dx(0) - speed * u, v.dx(0)) * dx, T, u0=1.0)
    case.options["parameters"] = {"speed": ltmor.Parameter(0.5, 1.5, constant=speed)}
    model = estimated(case.problem, T, tol=1e-4)
    for values in ({"speed": 0.5}, {"speed": 1.37}):
        error, bound = true_error(model, exact_at(case, values), V, parameters=values)
        assert error <= bound <= 1e-4


def stable_matrices(seed, size, skew_mass):
    """Real and oscillating modes, from neutral to stiff, with eigenvectors far from orthogonal."""
    random = np.random.default_rng(seed)
    rates = np.diag(np.repeat(10 ** random.uniform(-2, 2.5, size), 2)[:size])
    turns = np.diag(random.choice([0, 1, 10], size - 1) * (np.arange(size - 1) % 2 == 0), 1)
    left, right = np.linalg.qr(random.standard_normal((2, size, size)))[0]
    shapes = left * np.geomspace(1, 10 ** random.uniform(0.5, 1.7), size) @ right
    root, skew = random.standard_normal((2, size, size)) / np.sqrt(size)
    M = np.eye(size) + root @ root.T + skew_mass * (skew - skew.T)
    return M, M @ shapes @ (rates + turns - turns.T) @ np.linalg.inv(shapes), random


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(2, 40), st.sampled_from([0, 0.3]), st.integers(2, 6))
@pytest.mark.filterwarnings("ignore:The bounds of this model are estimates")
def test_random_stable_matrices(seed, size, skew_mass, digits):
    M, A, random = stable_matrices(seed, size, skew_mass)
    load, u0, row = random.standard_normal((3, size))
    problem = ltmor.ParabolicProblem.from_matrices(
        M, A, loads=[ltmor.Load(load, np.cos)], u0=u0, outputs={"y": row}
    )
    model = ltmor.reduce(problem, T, tol=10.0**-digits)
    exact = Exact(M, A, lambda t: np.cos(t) * load, u0, T, steps=32)
    error, bound = true_error(model, exact)
    assert error <= bound + 1e-11 <= 10.0**-digits
    times, rows = np.unique(exact.times.clip(max=T), return_index=True)
    solution = model.solve(times)
    errors = np.abs(solution.outputs["y"] - exact.states[rows] @ row)
    assert (errors <= solution.output_bounds["y"] + 1e-10).all()


def test_the_mark_is_saved_and_shown(tmp_path, capsys):
    path = str(tmp_path / "m.npz")
    model = estimated(stable_cases.supg(2).problem, 2.0, tol=1e-4)
    model.save(path)
    loaded = ltmor.load(path)
    for each in (loaded, loaded.truncate(loaded.rank)):
        solution = each.solve([1.0, 2.0])
        assert not solution.certified
        assert "estimate" in repr(solution)
        assert "certified    False" in repr(each)
    assert solution.error_bound == pytest.approx(model.solve([1.0, 2.0]).error_bound)
    assert main(["simulate", path, "-o", str(tmp_path / "out.csv")]) == 0
    assert "not certified: the errors are estimated" in capsys.readouterr().out


def test_a_proved_model_has_no_mark():
    problem = cases.heated_plate().problem
    model = ltmor.reduce(problem, 1.0)
    assert model.solve([1.0]).certified is True
    assert ltmor.solve_full(problem, [1.0]).certified is True
    assert "certified" not in repr(model)


def test_state_space():
    case = stable_cases.supg(2)
    model, times = estimated(case.problem, 2.0, tol=1e-4), np.linspace(0, 2, 4001)
    system = model.to_state_space()
    inputs = np.column_stack([signal(times) for signal in system.input_signals])
    y = scipy.signal.lsim(system, inputs, times, X0=system.initial_state)[1] + system.output_offset
    finer = estimated(case.problem, 2.0, tol=1e-8).solve(times)
    np.testing.assert_allclose(y[1:, 0], finer.outputs["probe"][1:], atol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("frequency", [0.0, 40.0])
def test_hidden_growth_is_refused(frequency):
    M, A, _ = stable_matrices(3, 30, 0)
    block = scipy.linalg.block_diag(A, [[-4, frequency], [-frequency, -4]])
    block[0, -1] = block[-1, 0] = 1e-3
    mass = scipy.linalg.block_diag(M, np.eye(2))
    problem = ltmor.ParabolicProblem.from_matrices(mass, block, u0=1.0, comm=WORLD)
    with pytest.raises(ValueError, match=r"grows like exp\(4 t\)"):
        ltmor.reduce(problem, T)
