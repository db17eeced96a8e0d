"""A problem at rest stays exactly at rest."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import cases
from support.reference import WORLD, true_error, whole_matrix, whole_vector
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def variants():
    V = cases.space(7, degree=2)
    u, v, _ = cases.symbols(V)
    m, a = cases.heat_forms(V)
    robin, film = a + inner(12.3 * u, v) * ds, inner(12.3, v) * ds
    ambient = ltmor.Table([0, 0.3, 2], [293.15] * 3)
    profile = [cases.wall(V, 300.0), cases.wall(V, 301.0, cases.right_side)]
    return [
        (m, a, {}),
        (m, a, {"loads": [cases.unit_load(V, 0.0), ltmor.Load(inner(0.0, v) * dx(V.mesh))]}),
        (m, a, {"u0": 293.15}),
        (m, a, {"u0": 293.15, "bcs": [cases.wall(V, 293.15)]}),
        (
            m,
            a,
            {"u0": 293.15, "bcs": [ltmor.Boundary(cases.wall(V, 1.0), lambda t: 293.15, name="b")]},
        ),
        (m, robin, {"u0": 293.15, "loads": [ltmor.Load(film, 293.15)]}),
        (m, robin, {"u0": 293.15, "loads": [ltmor.Load(film, ambient, name="air")]}),
        (m, a, {"u0": lambda x: 300 + x[0], "bcs": profile}),
    ]


@pytest.mark.parametrize("sampling", [None, ltmor.MobiusRule(1, 2, 6)])
@pytest.mark.parametrize("which", range(8))
def test_at_rest(which, sampling):
    m, a, options = variants()[which]
    problem = ltmor.ParabolicProblem(m, a, outputs={"p": ltmor.Probe((0.5, 0.5))}, **options)
    model = ltmor.reduce(problem, 2.0, sampling=sampling)
    for scheme in ("exact", "crank-nicolson"):
        solution = model.solve([0, 1, 2], scheme=scheme)
        assert (model.rank, solution.error_bound) == (0, 0)
        assert np.array_equal(solution.array(2), solution.array(0))
        assert np.ptp(solution.outputs["p"]) == 0


def test_at_rest_once_the_heater_is_off():
    case = cases.micrometre_chip()
    case.loads[0] = ltmor.Load(case.loads[0].L, 1.0, name="heater")
    solution = ltmor.reduce(case.problem, case.t_end).solve([case.t_end], inputs={"heater": 0})
    assert solution.error_bound == 0
    assert (solution.array(0) == 300).all()


def test_a_tiny_source_on_a_large_offset_is_not_rest():
    V = cases.space(7)
    load = ltmor.Load(inner(1.0, cases.symbols(V)[1]) * dx, 1e-11)
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), loads=[load], u0=300.0)
    # A double holds 1e-9 on top of 300 to four digits, and no more.
    solution = ltmor.reduce(problem, 100.0, tol=1e-2).solve([100.0])
    np.testing.assert_allclose(solution.array(0) - 300, 1e-9, rtol=1e-3)


@pytest.mark.parametrize("warmer", [0.1, 1e-4, 1e-7])
@pytest.mark.parametrize("from_matrices", [False, True])
def test_a_slightly_warmer_bath_is_not_rounding(warmer, from_matrices):
    V = cases.space(1900, 1, size=0.01)
    u, v, _ = cases.symbols(V)
    m, bath = inner(3.45e6 * u, v) * dx, inner(2000.0, v) * dx
    a = inner(400 * grad(u), grad(v)) * dx + inner(2000 * u, v) * dx
    options = {"loads": [ltmor.Load(bath, 293.15 + warmer)], "u0": 293.15}
    options["outputs"] = {"mean": inner(100.0, v) * dx}
    problem, rise, t_end = ltmor.ParabolicProblem(m, a, **options), warmer, 3 * 3.45e6 / 2000
    if from_matrices:  # Their rounded entries are then the truth, and make a bath of their own.
        M, A, load = whole_matrix(m), whole_matrix(a), whole_vector(bath)
        exchange = math.fsum(A.data)
        rise = ((293.15 + warmer) * math.fsum(load) - 293.15 * exchange) / exchange
        options["loads"] = [ltmor.Load(load, 293.15 + warmer)]
        options["outputs"] = {"mean": load / 20}
        problem = ltmor.ParabolicProblem.from_matrices(M, A, **options, comm=WORLD)
    solution = ltmor.reduce(problem, t_end, tol=1e-4).solve([t_end])
    assert solution.outputs["mean"][0] - 293.15 == pytest.approx(-rise * np.expm1(-3), rel=1e-4)


def test_a_weak_source_beside_a_steady_gradient_is_not_rounding():
    V = cases.space(2000, 1)
    walls = [cases.wall(V, 300.0), cases.wall(V, 301.0, cases.right_side)]
    load = ltmor.Load(inner(1.0, cases.symbols(V)[1]) * dx, 4e-7)
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        loads=[load],
        bcs=walls,
        u0=lambda x: 300 + x[0],
        outputs={"middle": ltmor.Probe(0.5)},
    )
    solution = ltmor.reduce(problem, 3.0, tol=1e-2).solve([3.0])
    assert solution.outputs["middle"][0] - 300.5 == pytest.approx(5e-8, rel=1e-2)


def test_what_is_flushed_counts_in_the_bound():
    """The load is within the rounding of its entry and of u0, but it is all that moves u[1]."""
    stiffness, extra = np.diag([1.0, 1.0]), 2.0**-47
    loads = [ltmor.Load([1.0, 1 + extra]), ltmor.Load([1.0, 0.0], lambda t: 1e-12 * t)]
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(2), stiffness, loads=loads, u0=1.0, outputs={"y": [0.0, 1.0]}
    )
    solution = ltmor.reduce(problem, 1.0, tol=0.5).solve([1.0])
    error = abs(solution.outputs["y"][0] - 1 + extra * np.expm1(-1))
    assert 4e-15 < error <= solution.output_bounds["y"][0]
    assert solution.error_bound > extra / 1e-12


def test_matrices_at_rest_for_any_input():
    V = cases.space(30)
    M, A = map(whole_matrix, cases.heat_forms(V))
    load = ltmor.Load(whole_vector(cases.unit_load(V).L), np.sin, name="b")
    problem = ltmor.ParabolicProblem.from_matrices(M, A, loads=[load], u0=293.15, comm=WORLD)
    for t_end in (1.0, 300.0):
        model = ltmor.reduce(problem, t_end, any_input=True)
        assert model.solve([t_end], inputs={"b": 1.0}).array(0).mean() == pytest.approx(
            293.15 + 1.5 * t_end, rel=1e-6
        )


def test_an_offset_goes_through_facet_terms_and_derivatives():
    V = fem.functionspace(cases.space(4).mesh, ("DG", 1))
    u, v, x = cases.symbols(V)
    n, w = ufl.FacetNormal(V.mesh), fem.Function(V)
    residual = inner(grad(w), grad(v)) * dx + inner(40 * ufl.jump(w), ufl.jump(v)) * ufl.dS
    residual -= inner(ufl.avg(grad(w)), ufl.jump(v, n)) * ufl.dS
    residual -= inner(ufl.jump(w, n), ufl.avg(grad(v))) * ufl.dS
    # The film's rule of quadrature is another with the trial function than with a constant.
    a = ufl.derivative(residual + inner(ufl.exp(3 * x[0]) * w, v) * ds, w, u)
    case = cases.Case(inner(u, v) * dx, a, 1.0, u0=300.0)
    error, bound = true_error(ltmor.reduce(case.problem, 1.0, tol=1e-9), case.exact, V)
    assert error <= bound <= 1e-9
