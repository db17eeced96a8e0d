"""Reactions, drift and growth, whose energy needs weights or a shift, keep a proved bound."""

import numpy as np
import pytest
import scipy.linalg
from scipy.special import ndtr
from support import cases, stable_cases
from support.reference import WORLD, fields_of
from support.stable_cases import NETWORKS, T, check, network
from ufl import dx, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("name", "expected"), [("decay", 0.993262), ("reversible", 100 / 101), ("trap", 0.909091)]
)
def test_a_uniform_reaction(name, expected):
    solution = ltmor.reduce(network(*NETWORKS[name]).problem, T).solve([T])
    assert solution.certified
    assert solution.outputs["last"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_of_reactions(name):
    case = network(*NETWORKS[name], uniform=False)
    model = ltmor.reduce(case.problem, T)
    assert check(case, model, 1e-6).certified
    exact, count = case.exact, case.V.dofmap.bs
    times, rows = np.unique(exact.times.clip(max=T), return_inverse=True)
    solution = model.solve(times)
    errors = fields_of(solution, case.V)[rows] - exact.states
    for mask in np.arange(len(exact.u0)) % count == np.arange(count)[:, None]:
        size = min(exact.norm(mask * (exact.states - start)) for start in (0, exact.u0))
        assert exact.norm(mask * errors) <= solution.error_bound * size


@pytest.mark.slow
def test_a_chain_of_fifteen():
    rates = np.append(3.0 + 20 * (np.arange(14) % 3), 0)
    case = network({(i, i + 1): rates[i] for i in range(14)}, uniform=False)
    model, times = ltmor.reduce(case.problem, T, tol=1e-5), np.linspace(0, T, 21)
    solution, matrix = model.solve(times), np.diag(rates[:-1], -1) - np.diag(rates)
    expected = (
        solution.outputs["all"][0] * scipy.linalg.expm(times[:, None, None] * matrix)[:, -1, 0]
    )
    assert solution.certified
    assert (
        abs(solution.outputs["last"] - expected) <= solution.output_bounds["last"] + 1e-12
    ).all()


def test_the_mean_of_ornstein_uhlenbeck():
    case = stable_cases.ornstein_uhlenbeck()
    solution = check(case, ltmor.reduce(case.problem, T), 1e-6)
    assert solution.certified
    assert solution.outputs["mean"][-1] == pytest.approx(0.013476, abs=3e-6)


@pytest.mark.parametrize("rate", [0.199, 0.2, 0.21, 1.0, 2.0, 2.3])
def test_growth(rate):
    case = stable_cases.growth(rate)
    solution = check(case, ltmor.reduce(case.problem, T), 1e-6)
    assert solution.certified
    assert solution.outputs["end"][-1] == pytest.approx(4 / 3 * np.exp(rate * T), rel=1e-4)


def test_growth_in_a_flow_up_to_the_limit():
    case = stable_cases.growth(2.2)
    u, v, _ = cases.symbols(case.V)
    case.a += inner(0.2 * u.dx(0), v) * dx
    assert check(case, ltmor.reduce(case.problem, T, tol=1e-5), 1e-5).certified


def test_a_short_drift_is_proved():
    case = stable_cases.column(4.0)
    assert check(case, ltmor.reduce(case.problem, 4.0), 1e-6).certified


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_growth_under_a_scheme(scheme):
    case, times = stable_cases.growth(1.0), np.linspace(0, T, 101)
    solution = ltmor.reduce(case.problem, T).solve(times, scheme=scheme)
    expected = stable_cases.dense_loop(case, times, 1 if scheme == "backward-euler" else 0.5)
    errors = np.abs(fields_of(solution, case.V) - expected)
    assert errors.max() < 1e-5 * expected.max()
    full = ltmor.solve_full(case.problem, times, scheme=scheme)
    assert (
        abs(solution.outputs["end"] - full.outputs["end"]) <= solution.output_bounds["end"]
    ).all()


@pytest.mark.parametrize("interest", [0.05, 0.0])
def test_black_scholes(interest):
    case = stable_cases.black_scholes(interest=interest)
    model = ltmor.reduce(case.problem, T)
    assert check(case, model, 1e-6).certified
    upper = (interest + 0.32) / 0.8  # After one year, in which the far wall is not felt.
    put = np.exp(-interest) * ndtr(0.8 - upper) - ndtr(-upper)
    assert model.solve([1.0, T]).outputs["price"][0] == pytest.approx(put, rel=2e-3)


def test_growth_beside_a_wall_with_any_input(folder):
    V = cases.space(30, 1)
    m, a = cases.heat_forms(V)
    wall = ltmor.Boundary(cases.wall(V, 1.0), ltmor.Table([0, T], [1, 0]), name="wall")
    case = cases.Case(m, a - 3.5 * m, T, [cases.unit_load(V, np.sin)], [wall])
    case.options["outputs"] = {"flux": ltmor.Flux(wall), "end": ltmor.Probe(1.0)}
    ltmor.reduce(case.problem, T, tol=1e-5, any_input=True).save(folder / "m.npz")
    assert check(case, ltmor.load(folder / "m.npz", V), 1e-5).certified


@pytest.mark.parametrize("size", [1, 2, 3])
def test_tiny_matrices_that_grow(size):
    rates = np.linspace(1.5, -1, size)
    problem = ltmor.ParabolicProblem.from_matrices(None, -np.diag(rates), u0=1.0, comm=WORLD)
    solution = ltmor.reduce(problem, T).solve([T])
    np.testing.assert_allclose(solution.array(0), np.exp(rates * T), atol=1e-2)
    assert solution.certified
