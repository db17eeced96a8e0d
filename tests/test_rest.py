"""A problem at rest stays exactly at rest."""

import cases
import numpy as np
import pytest
from ufl import ds, dx, inner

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
