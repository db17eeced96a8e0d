"""Where all modes die well within the run, the bounds need no constant of Gronwall's."""

import numpy as np
import pytest
import scipy.linalg
from support import cases
from support.reference import WORLD, Case, Exact, fields_of, true_error

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.offline import greedy

pytestmark = pytest.mark.parallel
unchecked = pytest.mark.filterwarnings("ignore::ltmor_dolfinx.AccuracyWarning")


@pytest.fixture(autouse=True)
def whole_space(monkeypatch):
    """The model keeps all modes, so that the theorem is all of its bound."""
    compress = greedy.compress_space
    monkeypatch.setattr(greedy, "compress_space", lambda *given: compress(*given[:-1], False))


def decay_rate(model):
    return model._contents.system.stability.decay_rate


def cold_walls():
    """Its slowest rate is a little over `2 pi^2`."""
    V = cases.space(12)
    load = cases.unit_load(V, lambda t: np.cos(6 * t))
    return Case(*cases.heat_forms(V), 3.0, [load], [cases.wall(V, where=cases.everywhere)])


def check_that_the_bound_is_sharp():
    case = cold_walls()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-4)
    error, bound = true_error(model, case.exact, case.V)
    assert 1 < decay_rate(model) < 2 * np.pi**2
    assert error <= bound < min(1e-4, 2.5 * error)  # The constant alone would be 2.7.


def test_the_bound_is_sharp():
    check_that_the_bound_is_sharp()


def test_the_bound_is_sharp_with_iterative_solvers(iterative):
    check_that_the_bound_is_sharp()


def random_system(seed, slowest):
    """Dense matrices whose slowest rate is known, for odd seeds with a skew part."""
    random, size = np.random.default_rng(seed), 40
    shapes = np.linalg.qr(random.normal(size=(size, size)))[0]
    roots = 10 ** random.uniform(-0.5, 0.5, size)
    A = shapes * np.append(slowest, np.geomspace(60, 1e4, size - 1)) @ shapes.T
    skew = 10 * (seed % 2) * random.normal(size=A.shape)
    A = roots[:, None] * ((A + A.T) / 2 + skew - skew.T) * roots
    return np.diag(roots**2), A, roots * shapes[:, 1:].sum(axis=1), random.normal(size=size)


@unchecked
@pytest.mark.parametrize("end", [0.1, 0.4, 1.0, 4.0])
@pytest.mark.parametrize("seed", range(2))
def test_the_bounds_hold_at_any_end_and_under_each_scheme(seed, end):
    M, A, load, row = random_system(seed, 30.0)
    problem = ltmor.ParabolicProblem.from_matrices(
        M, A, loads=[ltmor.Load(load, lambda t: np.cos(9 * t))], outputs={"y": row}, comm=WORLD
    )
    model = ltmor.reduce(problem, 1.0, tol=0.03, output_tol=np.inf)
    assert 3 < decay_rate(model) <= 30
    exact = Exact(M, A, lambda t: load * np.cos(9 * t), 0 * load, end)
    times, rows = np.unique(exact.times, return_inverse=True)
    solution = model.solve(times)
    error = exact.error(fields_of(solution)[rows])
    assert error <= solution.error_bound < 30 * error
    errors = abs(solution.outputs["y"][rows] - exact.states @ row)
    assert (errors <= solution.output_bounds["y"][rows]).all()
    energy = (A + A.T) / 2 + M / end
    for scheme, theta in {"backward-euler": 1, "crank-nicolson": 0.5}.items():
        for steps in (1, 3, 50):
            options = {"times": np.linspace(0, end, steps + 1), "scheme": scheme}
            full, solution = ltmor.solve_full(problem, **options), model.solve(**options)
            exact, ours = (
                theta * u[1:] + (1 - theta) * u[:-1] for u in map(fields_of, (full, solution))
            )
            error, size = (np.vdot(u, u @ energy) for u in (ours - exact, exact))
            assert np.sqrt(error / size) <= solution.error_bound
            errors = abs(solution.outputs["y"] - full.outputs["y"])
            assert (errors <= solution.output_bounds["y"]).all()


def check_a_hidden_mode(slowest):
    M, A, load, _ = random_system(0, slowest)
    problem = ltmor.ParabolicProblem.from_matrices(M, (A + A.T) / 2, loads=[load], comm=WORLD)
    assert decay_rate(ltmor.reduce(problem, 1.0, tol=1e-3)) <= scipy.linalg.eigvalsh(A, M)[0]


@pytest.mark.parametrize("slowest", [-3.0, 0.5, 2.0, 6.0, 20.0])
def test_a_slow_mode_that_the_load_does_not_excite_limits_the_rate(slowest):
    check_a_hidden_mode(slowest)


@pytest.mark.parametrize("slowest", [0.5, 6.0])
def test_that_mode_limits_the_rate_with_iterative_solvers_too(iterative, slowest):
    check_a_hidden_mode(slowest)
