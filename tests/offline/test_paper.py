"""The paper's rule, against its definition and against reference figures at full size."""

import numpy as np
import paper_problems
import pytest
import scipy.linalg
from support import cases
from support.reference import true_error, whole_matrix, whole_vector

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.by_build  # Its Laplace points are complex.

FIGURES = [
    (0.0, 50, [4.8e-4, 1.4e-5, 1.6e-6, 9.8e-7], [1, 0.17, 4.3e-3, 2.2e-5, 5.4e-6, 2.0e-9]),
    (0.0, 150, [8.4e-4, 1.0e-5, 1.3e-6, 3.7e-7], [1, 0.069, 4.8e-3, 8.5e-4, 2.0e-5, 7.0e-7]),
    (
        paper_problems.second_initial_state,
        50,
        [8.9e-2, 4.6e-5, 6.9e-6, 2.1e-6],
        [1, 0.016, 2.2e-3, 7.0e-5, 7.7e-7, 1.9e-7],
    ),
]


def relative_errors(reference, solutions, product):
    """The paper's sums over the steps. After the first transient, one in 100 stands for all."""
    steps = np.append(np.arange(200), np.arange(250, len(reference.times), 100))
    squares = np.zeros(1 + len(solutions))
    for step in steps:
        field = reference.array(step)
        fields = np.array([field, *(field - solution.array(step) for solution in solutions)])
        squares += (1 if step < 200 else 100) * np.einsum("ij,ji->i", fields, product @ fields.T)
    return np.sqrt(squares[1:] / squares[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ltmor_dolfinx.AccuracyWarning")
@pytest.mark.parametrize(("u0", "points", "errors", "singular_values"), FIGURES)
def test_the_square_at_full_size(u0, points, errors, singular_values):
    paper = paper_problems.square(u0=u0)
    rule, times = ltmor.MobiusRule(1, 2, points), np.linspace(0, 10, paper.steps + 1)
    model = ltmor.reduce(paper.problem, 10, rank=10, sampling=rule, product=paper.h1)
    assert len(model.report.laplace_points) == points // 2
    np.testing.assert_allclose(
        model.singular_values[:6] / model.singular_values[0], singular_values, rtol=0.05
    )
    # A certified model stands in for the 25,000 full steps, which the study demo takes.
    full = ltmor.reduce(paper.problem, 10, tol=1e-9).solve(times, scheme="backward-euler")
    solutions = [model.truncate(r).solve(times, scheme="backward-euler") for r in (2, 4, 6, 10)]
    found = relative_errors(full, solutions, whole_matrix(paper.h1))
    # With 150 points the tenth singular value is 3e-14 of the first: rounding shapes that mode.
    margins = [0.05, 0.05, 0.05, 0.25 if points == 150 else 0.05]
    assert (np.abs(np.divide(found, errors) - 1) < margins).all(), found


@pytest.mark.parallel
@pytest.mark.parametrize(("points", "beta"), [(12, 3.0), (11, "optimal")])
def test_singular_values_are_those_of_all_the_weighted_columns(points, beta):
    V = cases.space(6)
    m, a = cases.heat_forms(V)
    load = cases.unit_load(V, ltmor.Analytic(np.cos, lambda s: s / (s**2 + 1)))
    case = cases.Case(m, a + 2 * m, 1.0, [load], u0=lambda x: np.cos(3 * x[1]))
    model = ltmor.reduce(
        case.problem, 1.0, rank=5, sampling=ltmor.MobiusRule(1.5, beta, points), product=m
    )

    M, A, u0 = whole_matrix(m).toarray(), whole_matrix(case.a).toarray(), case.initial()
    if beta == "optimal":
        beta = np.sqrt(np.prod(1.5 + scipy.linalg.eigvalsh(A, M)[[0, -1]]))
    columns = [np.sqrt(np.pi / (points * beta)) * u0]
    for theta in 2 * np.pi * np.arange(1, points) / points:
        s = 1.5 + 1j * beta / np.tan(theta / 2)
        snapshot = np.linalg.solve(s * M + A, s / (s**2 + 1) * whole_vector(load.L) + M @ u0)
        columns.append(np.sqrt(np.pi * beta / points) / np.sin(theta / 2) * snapshot.real)
    expected = scipy.linalg.svdvals(np.array(columns) @ np.linalg.cholesky(M))
    np.testing.assert_allclose(model.singular_values[:5], expected[:5], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("make", [cases.switched_walls, cases.advection, cases.rough_start])
def test_the_rule_is_certified_too(make):
    case = make()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3, sampling=ltmor.MobiusRule(3, 60, 120))
    error, bound = true_error(model, case.exact, case.V)
    assert error <= bound <= 1e-3


def test_a_rule_that_falls_short_says_so():
    with pytest.warns(ltmor.AccuracyWarning, match="points of the rule"):
        ltmor.reduce(cases.rough_start().problem, 0.5, sampling=ltmor.MobiusRule(1, 2, 6))
