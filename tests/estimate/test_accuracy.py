"""The promise: true error <= bound <= tol, with a tight bound and a small rank."""

import numpy as np
import problems
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cases
from support.reference import WORLD, Exact, fields_of, true_error

import ltmor_dolfinx as ltmor

TOLERANCES = [1e-3, 1e-5, 1e-7, 1e-9]


def check_promise(problem, exact, tol, V=None):
    model = ltmor.reduce(problem, exact.t_end, tol=tol)
    error, bound = true_error(model, exact, V)
    assert error <= bound <= tol
    assert bound <= 30 * error
    assert model.rank <= 1.3 * exact.best_rank(tol) + 3


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        m if i % 3 == 1 else pytest.param(m, marks=pytest.mark.slow)
        for i, m in enumerate(cases.HARD)
    ],
)
def test_hard_problems(make):
    case = make()
    if make is cases.micrometre_chip:
        exact = make(ambient=0.0).exact
        exact.offset = 300.0
    else:
        exact = case.exact
    for tol in TOLERANCES:
        check_promise(case.problem, exact, tol, case.V)


def test_steel_rail(data):
    mass, stiffness, vectors = problems.rail_matrices(1357)
    load = sum((20.0 + 40 * k - 1000) * vector for k, vector in enumerate(vectors))
    # The dense eigenvectors give the solution in closed form.
    rates, shapes = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    exact = Exact(np.eye(1), rates[-1:, None], lambda t: np.zeros(1), np.zeros(1), 4500.0, steps=4)
    exact.M, exact.A, exact.u0, exact.offset = (
        mass.tocsr(),
        stiffness.tocsr(),
        np.zeros(1357),
        1000.0,
    )
    exact.states = -np.expm1(-np.outer(exact.times, rates)) * (load @ shapes / rates) @ shapes.T
    for tol in TOLERANCES:
        check_promise(problems.rail(1357).problem, exact, tol)


def random_system(random, size, skew):
    """A graph Laplacian with weights over four decades, and a mass over two."""
    weights = np.triu(random.random((size, size)) < 3 / size, 1) + np.eye(size, k=1)
    weights = weights * 10 ** random.uniform(-1, 3, (size, size))
    stiffness = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
    stiffness[0, 0] += random.choice([0, 1, 100])
    turn = skew * np.sqrt(weights) * random.standard_normal((size, size))
    roots = 10 ** random.uniform(-0.5, 0.5, size)
    mass = roots * (np.eye(size) + 0.25 * (np.eye(size, k=1) + np.eye(size, k=-1))) * roots[:, None]
    return mass, stiffness + turn - turn.T


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 2**31), st.sampled_from([0, 0.5]), st.integers(3, 9), st.integers(-9, 9))
def test_random_problems(seed, skew, digits, unit):
    check_random_problem(seed, skew, digits, unit)


@pytest.mark.slow
@pytest.mark.parallel  # Hypothesis does not promise the same examples on every rank.
@pytest.mark.parametrize("seed", range(7))
def test_random_problems_on_all_ranks(seed):
    check_random_problem(seed, 0.5 * (seed % 2), 3 + seed, 3 * seed - 9)


def check_random_problem(seed, skew, digits, unit):
    random = np.random.default_rng(seed)
    size, t_end = 60, 10.0**unit
    mass, stiffness = random_system(random, size, skew)
    mass *= t_end
    vectors, u0 = (
        random.standard_normal((2, size)),
        random.choice([0, 1]) * random.standard_normal(size),
    )
    knots = t_end * np.array([0, *np.sort(random.uniform(0.05, 0.95, 2)), 1])
    interpolation, frequency = random.choice(["linear", "previous"]), random.uniform(0, 15) / t_end
    signals = [
        ltmor.Table(knots, random.standard_normal(4), interpolation=interpolation),
        lambda t: np.cos(frequency * t),
    ]
    loads = [ltmor.Load(vector, signal) for vector, signal in zip(vectors, signals, strict=True)]
    problem = ltmor.ParabolicProblem.from_matrices(mass, stiffness, loads=loads, u0=u0, comm=WORLD)
    exact = Exact(
        mass,
        stiffness,
        lambda t: [signal(t) for signal in signals] @ vectors,
        u0,
        t_end,
        breaks=knots[1:-1],
        steps=32,
    )
    check_promise(problem, exact, 10.0**-digits)


def test_bound_holds_for_a_growing_solution():
    V = cases.space(20, 1)
    m, a = cases.heat_forms(V)
    case = cases.Case(m, a - 0.95 * m, 1.0, [cases.unit_load(V, np.cos)])
    for rank in (1, 2, 4):
        error, bound = true_error(ltmor.reduce(case.problem, 1.0, rank=rank), case.exact, V)
        assert error <= bound


@pytest.mark.parametrize("growth", [0.9, 0.99, 0.9999])
def test_a_negative_stiffness_counts_as_zero_in_the_error_too(growth):
    rates, load = np.array([-growth, 3.0, 40.0]), np.array([1e-2, 1.0, 1.0])
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(3), np.diag(rates), loads=[ltmor.Load(load, np.cos)]
    )
    exact = Exact(np.eye(3), np.diag(rates), lambda t: np.cos(t) * load, np.zeros(3), 1.0)
    for options in ({"rank": 1}, {"rank": 2}, {"tol": 0.05}, {"tol": 0.3}):
        error, bound = true_error(ltmor.reduce(problem, 1.0, **options), exact)
        assert error <= bound


@pytest.mark.parametrize("end", [0.01, 0.4, 3.0])
@pytest.mark.filterwarnings("ignore::ltmor_dolfinx.AccuracyWarning")
def test_bound_holds_at_other_end_times(end):
    case = cases.advection()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-5)
    error, bound = true_error(model, case.exact_for({}, t_end=end), case.V)
    assert error <= bound < 1


def test_a_later_end_warns():
    model = ltmor.reduce(cases.heated_plate().problem, 0.01)
    with pytest.warns(ltmor.AccuracyWarning, match="t_end=5"):
        assert model.solve([5.0]).error_bound > 1e-6


def test_an_unreachable_tolerance_gives_the_bound_and_the_cause():
    case = cases.heated_plate()
    with pytest.warns(ltmor.AccuracyWarning, match=r"bound is \d.*e-1\d, because"):
        model = ltmor.reduce(case.problem, 1.0, tol=1e-16)
    with pytest.warns(ltmor.AccuracyWarning):
        assert true_error(model, case.exact, case.V)[0] < 1e-11


def test_rank_and_truncate():
    case = cases.heated_plate()
    model = ltmor.reduce(case.problem, 1.0, rank=9)
    assert model.rank == 9
    assert true_error(model, case.exact, case.V)[0] < 2 * case.exact.tails[9]
    short = model.truncate(3)
    with pytest.warns(ltmor.AccuracyWarning, match="Rank 3"):
        error, bound = true_error(short, case.exact, case.V)
    assert (
        case.exact.tails[3] <= error <= bound == pytest.approx(short.report.error_bound, rel=0.01)
    )
    assert (model.rank, short.rank) == (9, 3)
    with pytest.raises(ValueError, match="rank=10"):
        model.truncate(10)


def test_exact_scheme_does_not_depend_on_the_times():
    model = ltmor.reduce(cases.switched_walls().problem, 1.0)
    fine, coarse = model.solve(np.linspace(0, 1, 1001)), model.solve([0.5, 1.0])
    np.testing.assert_allclose(fields_of(coarse), [fine.array(500), fine.array(1000)], atol=1e-12)
    assert coarse.error_bound == pytest.approx(fine.error_bound, rel=1e-3)


def test_time_zero_gives_u0():
    case = cases.switched_walls()
    model = ltmor.reduce(case.problem, 1.0)
    for times in ([0.0], [0.0, 1.0]):
        np.testing.assert_allclose(model.solve(times).array(0), case.initial(), atol=1e-14)


def test_a_slight_asymmetry_is_not_rounded_away():
    mass, stiffness = np.eye(2), np.array([[1.0, 1e-5], [0.0, 1.0]])
    with pytest.warns(ltmor.AccuracyWarning, match="upper triangle"):
        problem = ltmor.ParabolicProblem.from_matrices(
            mass, stiffness, u0=[0.0, 1.0], outputs={"y": [1, 0]}
        )
    solution = ltmor.reduce(problem, 1.0, tol=1e-9).solve([1.0])
    assert solution.outputs["y"] == pytest.approx([-1e-5 / np.e], rel=1e-4)


@pytest.mark.parametrize("t_end", [1e8, 1e10])
def test_a_problem_near_singularity_ends_with_a_true_bound(t_end):
    V = cases.space(30)
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), u0=lambda x: 300 + x[0])
    with pytest.warns(ltmor.AccuracyWarning, match="rounding errors"):
        model = ltmor.reduce(problem, t_end)
    with pytest.warns(ltmor.AccuracyWarning):
        solution = model.solve([t_end])
    assert np.abs(solution.array(0) - 300.5).max() <= solution.error_bound


@pytest.mark.filterwarnings("ignore::ltmor_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("t_end", [1e7, 1e8, 1e9, 1e11])
def test_an_insulated_bar_over_a_very_long_time_returns(t_end):
    V = cases.space(100, 1)
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), u0=lambda x: x[0])
    solution = ltmor.reduce(problem, t_end).solve([t_end])
    assert np.abs(solution.array(0) - 0.5).max() <= solution.error_bound


@pytest.mark.parametrize("diffusion", [0.01, 0.003])
def test_far_from_normal_at_loose_tolerances(diffusion):
    case = cases.long_pipe(diffusion)
    for tol in (1e-1, 1e-2, 1e-3):
        error, bound = true_error(ltmor.reduce(case.problem, 1.5, tol=tol), case.exact, case.V)
        assert error <= bound <= tol


def test_changing_the_unit_of_the_times_afterwards_leaves_the_fields():
    model = ltmor.reduce(cases.heated_plate().problem, 1.0)
    solution = model.solve([0.0, 0.5, 1.0])
    solution.times /= 60
    np.testing.assert_array_equal(fields_of(solution), fields_of(model.solve([0.0, 0.5, 1.0])))
