"""Runs that go on far beyond the `t_end` of their model."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from support import cases
from support.reference import WORLD, Exact, fields_of, point_row, true_error, whole_matrix
from ufl import dot, ds, dx, grad

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.offline import decay

pytestmark = pytest.mark.parallel
unchecked = pytest.mark.filterwarnings("ignore::ltmor_dolfinx.AccuracyWarning")


def test_a_cooled_body(folder):
    V = cases.space(8, size=0.05)
    u, v, _ = cases.symbols(V)
    m, a = 3.4e6 * u * v * dx, 50 * dot(grad(u), grad(v)) * dx + 100 * u * v * ds
    problem = ltmor.ParabolicProblem(
        m, a, loads=[100 * 20 * v * ds], u0=300, outputs={"T": ltmor.Probe((0.02, 0.02))}
    )
    ltmor.reduce(problem, 100.0).save(folder / "body.npz")
    model, M = ltmor.load(folder / "body.npz"), whole_matrix(m, float).toarray()
    rates, shapes = scipy.linalg.eigh(whole_matrix(a, float).toarray(), M)
    amplitudes = (point_row(V, (0.02, 0.02)) @ shapes) * (280 * M.sum(axis=0) @ shapes)
    for end in (1800.0, 1e6):
        times = np.linspace(0, end, 50)
        solution = model.solve(times)  # With no warning.
        errors = abs(solution.outputs["T"] - 20 - np.exp(-np.outer(times, rates)) @ amplitudes)
        assert (errors <= solution.output_bounds["T"] + 1e-10).all()
        assert solution.output_bounds["T"].max() < 1e-4
        assert solution.error_bound < 1e-6


@unchecked
@pytest.mark.parametrize("make", [cases.insulated, cases.heated_plate, cases.rough_start])
def test_the_bound_of_the_field(make):
    case = make()
    model = ltmor.reduce(case.problem, case.t_end / 30, tol=1e-5)
    error, bound = true_error(model, case.exact, case.V)
    assert error <= bound < 100 * error + 1e-4


@unchecked
@pytest.mark.parametrize("make", [cases.advection, cases.two_species, cases.switched_walls])
def test_the_bound_holds_where_the_model_is_poor(make):
    case = make()
    model = ltmor.reduce(case.problem, case.t_end / 4, tol=1e-6)
    error, bound = true_error(model, case.exact, case.V)
    assert error <= bound


def random_rod(seed):
    """With a film `h` that may vanish, a capacity `c`, and at times a flow or a slow growth."""
    random, size = np.random.default_rng(seed), 24
    k = 10 ** random.uniform(0, 2, size - 1)
    A = np.diag(np.r_[k, 0] + np.r_[0, k]) - np.diag(k, 1) - np.diag(k, -1)
    A += random.choice([0, 3]) * (np.eye(size, k=1) - np.eye(size, k=-1))
    A += random.choice([0, 0, 0.05, -0.03]) * np.eye(size)
    film, extra = np.diag(np.eye(size)[0]), np.diag(1.0 * (np.arange(size) > 15))
    return (
        random,
        A,
        film,
        extra,
        random.choice([0, 0.5]),
        np.eye(size)[random.integers(size, size=2)],
    )


@unchecked
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(6)]
)
def test_parameters_and_schemes(seed):
    random, A, film, extra, least, (source, probe) = random_rod(seed)
    problem = ltmor.ParabolicProblem.from_matrices(
        None,
        A,
        loads=[ltmor.Load(source, np.cos)],
        outputs={"y": probe},
        parameters={
            "h": ltmor.Parameter(least, 20, stiffness=film),
            "c": ltmor.Parameter(0.1, 3, mass=extra),
        },
        comm=WORLD,
    )
    model = ltmor.reduce(problem, 1.0, tol=1e-2)
    M = np.eye(len(A)) + 3 * extra
    slowest = scipy.linalg.eigvalsh((A + A.T) / 2 + least * film, M)[0]
    assert -0.1 < model._contents.system.stability.decay_rate <= slowest

    values = {"h": random.choice([least, 20]), "c": 3.0}
    exact = Exact(
        M, A + values["h"] * film, lambda t: source * np.cos(t), 0 * source, 40.0, steps=40
    )
    times, rows = np.unique(exact.times, return_inverse=True)
    solution = model.solve(times, parameters=values)
    assert exact.error(fields_of(solution)[rows]) <= solution.error_bound
    errors = abs(solution.outputs["y"][rows] - exact.states @ probe)
    assert (errors <= solution.output_bounds["y"][rows]).all()
    assert solution.output_bounds["y"].max() < 100

    fan = ltmor.Table([0, 10, 25, 40], [20, least, 3, 3], interpolation="previous")
    for given in (values, values | {"h": fan}):
        options = {"times": np.linspace(0, 40, 21), "parameters": given, "scheme": "backward-euler"}
        full, solution = ltmor.solve_full(problem, **options), model.solve(**options)
        assert (abs(solution.outputs["y"] - full.outputs["y"]) <= solution.output_bounds["y"]).all()
        assert solution.output_bounds["y"].max() < 100


@pytest.mark.parametrize("slow", [0.2, 0.0, -0.2])
def test_a_slow_mode_that_the_load_does_not_excite(slow):
    random = np.random.default_rng(0)
    shapes = np.linalg.qr(random.normal(size=(30, 30)))[0]
    A = shapes * np.append(slow, np.geomspace(5, 1e3, 29)) @ shapes.T
    problem = ltmor.ParabolicProblem.from_matrices(
        None, (A + A.T) / 2, loads=[shapes[:, 5:9].sum(axis=1)], comm=WORLD
    )
    rate = ltmor.reduce(problem, 1.0, tol=1e-3)._contents.system.stability.decay_rate
    assert min(slow, 0) - 0.11 < rate <= slow


def test_with_iterative_solvers(iterative):
    model = ltmor.reduce(cases.heated_plate().problem, 0.1)
    assert 0.5 < model._contents.system.stability.decay_rate < np.pi**2 / 4


def test_outside_the_ranges_nothing_is_known_of_the_decay():
    parameters = {"h": ltmor.Parameter(1, 2, stiffness=np.eye(2))}
    problem = ltmor.ParabolicProblem.from_matrices(
        None,
        np.diag([0, 1.0]),
        loads=[np.ones(2)],
        outputs={"y": np.ones(2)},
        parameters=parameters,
    )
    model = ltmor.reduce(problem, 1.0)
    with warnings.catch_warnings(action="ignore"):
        inside, outside = (model.solve([30.0], parameters={"h": h}) for h in (1, -0.5))
    assert inside.output_bounds["y"] < 1e-10
    exact = 2 * np.expm1(15) + 2 * (1 - np.exp(-15))
    assert abs(outside.outputs["y"] - exact) <= outside.output_bounds["y"]


def test_the_search_for_the_decay_adds_few_solves(monkeypatch):
    monkeypatch.setattr(decay, "_CHEAP_WORK", 0)  # As for a large problem.
    problem = cases.advection().problem
    solves = ltmor.reduce(problem, 0.01).report.solves
    monkeypatch.setattr(decay, "_budget", lambda space: iter(()))
    without = ltmor.reduce(problem, 0.01).report.solves
    assert without < solves <= max(1.25 * without, without + 16)
