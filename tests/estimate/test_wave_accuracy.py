"""Waves against dense solutions and closed forms."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import wave_cases
from support.cases import everywhere, heat_forms, space, symbols, wall
from support.reference import fields_of, whole_matrix
from support.wave_reference import DenseWave, check_outputs
from ufl import dx, inner, pi, sin

import ltmor_dolfinx as ltmor

CASES = ["drum", "open_bar", "cantilever", "free_body", "critical_string"]


@cache
def case_of(name):
    return getattr(wave_cases, name)()


def marked(name, tol):
    is_slow = tol not in (1e-2, 1e-4) or (name, tol) == ("open_bar", 1e-4)
    marks = [pytest.mark.slow] * is_slow + [pytest.mark.parallel] * (tol == 1e-2)
    return pytest.param(name, tol, marks=marks)


@pytest.mark.parametrize(
    ("name", "tol"), [marked(name, tol) for name in CASES for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)]
)
def test_the_error_is_under_the_bound_and_the_rank_near_the_best(name, tol):
    case = case_of(name)
    model = ltmor.reduce(case.problem, case.t_end, tol=tol)
    solution = model.solve(case.exact.times)
    assert case.exact.error(solution, case.V) <= solution.error_bound <= tol
    assert model.rank <= 1.5 * case.exact.best_rank(tol) + 5
    check_outputs(case, case.exact, solution, tol)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    damping=st.sampled_from(["none", "rayleigh", "dashpots", "heavy"]),
    is_free=st.booleans(),
    tol=st.sampled_from([1e-2, 1e-3, 1e-4, 1e-5, 1e-6]),
)
def test_random_chains_in_any_units(seed, damping, is_free, tol):
    random = np.random.default_rng(seed)
    size, second, kilogram = random.integers(8, 50), *10 ** random.uniform(-4, 4, 2)
    stretch = np.diff(np.eye(size + 2), axis=0)[:, 1:-1][slice(1, -1) if is_free else slice(None)]
    A = size**2 * stretch.T * 10 ** random.uniform(-1, 1, len(stretch)) @ stretch
    M = np.diag(10 ** random.uniform(-0.5, 0.5, size))
    C = {
        "none": 0 * M,
        "rayleigh": random.uniform(0, 1) * M + 10 ** random.uniform(-4, -1) * A,
        "dashpots": np.diag(size * random.random(size) * (random.random(size) < 0.1)),
        "heavy": 30 * M + 0.5 * A,
    }[damping]
    M, C, A = kilogram * M, kilogram * C / second, kilogram * A / second**2
    x, frequency = np.linspace(0, 1, size), random.uniform(1, 10) / second
    table = ltmor.Table(np.linspace(0, 2 * second, 11), random.standard_normal(11))
    signals = [lambda t: np.sin(frequency * t), table][: random.integers(1, 3)]
    loads = [(kilogram / second**2 * np.cos(random.uniform(0, 9) * x), each) for each in signals]
    u0, v0 = random.integers(2) * np.sin(3 * x), random.integers(2) * x**2 / second
    exact = DenseWave(M, A, C, 2 * second, loads, u0=u0, v0=v0, steps=200)
    row = np.eye(size)[size // 3]
    problem = ltmor.WaveProblem.from_matrices(
        M,
        A,
        damping=C,
        loads=[ltmor.Load(*load) for load in loads],
        u0=u0,
        v0=v0,
        outputs={"y": row},
    )
    model = ltmor.reduce(problem, exact.t_end, tol=tol)
    solution = model.solve(exact.times)
    assert exact.error(solution) <= solution.error_bound + 1e-10
    assert solution.error_bound <= tol
    assert model.rank <= 1.5 * exact.best_rank(tol) + 5
    errors, scale = np.abs(solution.outputs["y"] - exact.u @ row), np.ptp(exact.u @ row)
    assert (errors <= solution.output_bounds["y"] + 1e-11 * scale).all()


def test_a_free_steel_bar_whose_energy_has_a_condition_of_1e9():
    case = wave_cases.cantilever(damped=False)
    case.bcs = []
    solution = ltmor.reduce(case.problem, case.t_end, tol=1e-6).solve(case.exact.times)
    assert case.exact.error(solution, case.V) <= solution.error_bound <= 1e-6


def test_the_pulse_of_d_alembert():
    def pulse(x):
        return np.exp(-(((x - 0.5) / 0.06) ** 2))

    def odd(x):
        return sum(pulse(x + 2 * k) - pulse(-x + 2 * k) for k in (-1, 0, 1))

    V = space(80, 1, 4)
    problem = ltmor.WaveProblem(
        *heat_forms(V), bcs=[wall(V, 0.0, everywhere)], u0=lambda x: pulse(x[0])
    )
    solution = ltmor.reduce(problem, 1.5, tol=1e-4).solve(np.linspace(0, 1.5, 16))
    x, t = V.tabulate_dof_coordinates()[:, 0], solution.times[:, None]
    assert fields_of(solution) == pytest.approx((odd(x - t) + odd(x + t)) / 2, abs=5e-5)


def test_a_mode_driven_at_resonance():
    V = space(40, 1, 3)
    _, v, x = symbols(V)
    problem = ltmor.WaveProblem(
        *heat_forms(V),
        loads=[ltmor.Load(inner(sin(pi * x[0]), v) * dx, lambda t: np.sin(np.pi * t))],
        bcs=[wall(V, 0.0, everywhere)],
        outputs={"middle": ltmor.Probe(0.5)},
    )
    t = np.linspace(0, 40, 333)
    solution = ltmor.reduce(problem, 40.0).solve(t)
    cosine, sine = np.cos(np.pi * t), np.sin(np.pi * t)
    expected = (
        (sine / np.pi - t * cosine) / (2 * np.pi),
        t * sine / 2,
        (sine + np.pi * t * cosine) / 2,
    )
    for values in expected:
        assert solution.outputs["middle"] == pytest.approx(values, abs=1e-6 * np.ptp(values))
        solution = solution.derivative()


@pytest.mark.parametrize("scheme", ["exact", "newmark"])
@pytest.mark.parametrize("is_free", [False, True])
def test_an_undamped_model_keeps_its_energy_at_any_rank(scheme, is_free):
    V = space(10)
    problem = ltmor.WaveProblem(
        *heat_forms(V),
        bcs=[] if is_free else [wall(V)],
        u0=lambda x: x[0] ** 2 * np.cos(3 * x[1]),
        v0=lambda x: x[0] * (1 + x[1]),
    )
    model = ltmor.reduce(problem, 30.0, rank=20)
    solution = model.solve(np.linspace(0, 30, 900), scheme=scheme)
    M, A = map(whole_matrix, heat_forms(V))
    u, v = fields_of(solution, V), fields_of(solution.derivative(), V)
    assert solution.error_bound > 1e-3
    energies = np.sum(v @ M * v + u @ A * u, axis=1)
    assert np.ptp(energies) < 1e-11 * energies[0]


@pytest.mark.parametrize("name", ["drum", "free_body", "cantilever"])
def test_velocities_and_accelerations_have_bounds(name):
    case = case_of(name)
    solution = ltmor.reduce(case.problem, case.t_end, tol=1e-5).solve(case.exact.times)
    for order, limit in ((1, 1e-3), (2, 1e-1)):
        solution = solution.derivative()
        check_outputs(case, case.exact, solution, limit, order)
        expected = (case.exact.v, case.exact.a)[order - 1]
        assert fields_of(solution, case.V) == pytest.approx(expected, abs=1e-4 * np.ptp(expected))
    assert solution.error_bound == np.inf
    assert all(np.isinf(bounds).all() for bounds in solution.derivative().output_bounds.values())


@pytest.mark.parametrize("share", [0.4, 1.5])
def test_the_bound_holds_for_another_end_time(share):
    case = case_of("drum")
    exact = case.exact_for({}, t_end=share * case.t_end)
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3)
    with warnings.catch_warnings(action="ignore"):
        solution = model.solve(exact.times)
    assert exact.error(solution, case.V) <= solution.error_bound < 1e-2


def test_the_bound_holds_between_its_samples():
    """Two modes whose beat peaks briefly; the small model lacks one of them."""
    M, A = np.eye(3), np.diag([1.0, 400.0, 90_000.0])
    v0 = np.array([1, 1e-2, 1e-3])
    exact = DenseWave(M, A, 0.3 * M, 3.0, v0=v0, steps=3000)
    problem = ltmor.WaveProblem.from_matrices(M, A, damping=0.3 * M, v0=v0)
    for rank in (1, 2):
        solution = ltmor.reduce(problem, 3.0, rank=rank).solve(exact.times)
        assert exact.error(solution) <= solution.error_bound <= 2 * exact.error(solution)
