"""`u0="steady"`."""

import numpy as np
import pytest
from support import cases, stable_cases
from support.reference import WORLD, Exact, fields_of, true_error
from support.system_cases import masks, pair
from ufl import ds, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def from_steady(case, **options):
    return ltmor.ParabolicProblem(
        case.m, case.a, loads=case.loads, bcs=case.bcs, u0="steady", **case.options | options
    )


def steady_state(exact):
    matrix, fixed = exact.A.toarray(), exact.fixed
    matrix[fixed] = np.eye(len(matrix))[fixed]
    return np.linalg.solve(matrix, np.where(fixed, exact.boundary(0.0), exact.load(0.0)))


@pytest.mark.parametrize(
    "make",
    [
        cases.heated_plate,
        pytest.param(cases.switched_walls, marks=pytest.mark.slow),
        pytest.param(cases.two_species, marks=pytest.mark.slow),
        stable_cases.eddy_currents,
        stable_cases.mixed_heat,
        pytest.param(cases.moving_spot, marks=pytest.mark.slow),
        pytest.param(cases.travelling_wave, marks=pytest.mark.slow),
    ],
)
def test_the_run_starts_from_it(make):
    case = make()
    given = case.exact
    u0 = steady_state(given)
    model = ltmor.reduce(from_steady(case), case.t_end)
    exact = Exact(
        given.M, given.A, given.load, u0, case.t_end, given.fixed, given.boundary, case.breaks
    )
    np.testing.assert_allclose(fields_of(model.solve([0.0]), case.V)[0], u0, atol=1e-11)
    error, bound = true_error(model, exact, case.V)
    assert error <= bound <= 1e-6


def test_each_field_in_its_own_units():
    plain, case = (pair(3.0, 0.5, unit=unit, weight=unit) for unit in (1, 1e20))
    field = fields_of(ltmor.solve_full(from_steady(case), [0.0]), case.V)[0]
    units = np.where(next(masks(case.V)), 1, 1e20)
    np.testing.assert_allclose(field / units, steady_state(plain.exact), rtol=1e-9)


def cooled_plate():
    V = cases.space(20)
    u, v, _ = cases.symbols(V)
    m, a = cases.heat_forms(V)
    h = cases.number(V, 3.0)
    air = ltmor.Load(inner(h, v) * ds, 293.0, name="air")
    loads = [air, cases.unit_load(V, 5.0, name="heater")]
    case = cases.Case(m, a + 0.01 * m + inner(h * u, v) * ds, 1.0, loads)
    case.options["outputs"], case.h = {"centre": ltmor.Probe((0.5, 0.5))}, h
    return case


def test_constant_data_leave_it_at_rest():
    solution = ltmor.reduce(from_steady(cooled_plate()), 100.0).solve([0.0, 100.0])
    assert solution.error_bound == 0
    assert (solution.array(0) == solution.array(1)).all()


def test_another_input_that_starts_elsewhere_gets_a_warning(folder):
    problem = from_steady(cooled_plate())
    ltmor.reduce(problem, 1.0, any_input=True).save(folder / "m.npz")
    model = ltmor.load(folder / "m.npz")
    warmer = model.solve([0.0, 1.0], inputs={"heater": lambda t: 5 + t}).outputs["centre"]
    assert warmer[1] > warmer[0]
    for solve in (model.solve, lambda *a, **k: ltmor.solve_full(problem, *a, **k)):
        with pytest.warns(
            ltmor.AccuracyWarning, match="steady state for 'heater' = 5.*starts at 7"
        ):
            solve([1.0], inputs={"heater": 7.0})


def test_a_parameter_may_not_move_it():
    case = cooled_plate()
    parameters = {"h": ltmor.Parameter(1, 10, constant=case.h)}
    with pytest.raises(ValueError, match="steady state is another at h = 1"):
        from_steady(case, parameters=parameters)
    case.a, case.loads[1] = case.a - 0.01 * case.m, cases.unit_load(case.V, np.sin)
    start = ltmor.solve_full(from_steady(case, parameters=parameters), [0.0]).array(0)
    np.testing.assert_allclose(start, 293)


@pytest.mark.parametrize("signal", [0.0, 1.0])
@pytest.mark.parametrize("dimension", [1, 2])
def test_an_insulated_body_has_none(signal, dimension):
    V = cases.space(9, dimension)
    with pytest.raises(ValueError, match="exactly one steady state"):
        from_steady(cases.Case(*cases.heat_forms(V), 1.0, [cases.unit_load(V, signal)]))


def test_matrices_and_waves():
    A, load = np.array([[2.0, -1], [-1, 3]]), np.array([1.0, 2])
    options = {"loads": [ltmor.Load(load, np.cos)], "u0": "steady", "comm": WORLD}
    for kind in (ltmor.ParabolicProblem, ltmor.WaveProblem):
        start = ltmor.reduce(kind.from_matrices(None, A, **options), 1.0).solve([0.0]).array(0)
        np.testing.assert_allclose(A @ start, load)
    with pytest.raises(TypeError, match="v0 cannot be 'steady'"):
        ltmor.WaveProblem.from_matrices(None, A, v0="steady")
    with pytest.raises(TypeError, match="u0 cannot be 'stedy'"):
        ltmor.ParabolicProblem.from_matrices(None, A, u0="stedy")
