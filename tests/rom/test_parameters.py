"""One model for ranges of parameters."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from support import cases
from support.parametric_cases import RANGES, exact_at, materials
from support.reference import WORLD, exact_outputs, true_error
from ufl import ds, dx, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def built():
    case = materials()
    return case, ltmor.reduce(case.problem, 1.0, tol=1e-4)


@pytest.mark.slow
def test_corners_and_unseen_points(built):
    case, model = built
    low, high = np.array(list(RANGES.values())).T
    unseen = low * (high / low) ** np.random.default_rng(7).random((6, 3))
    for point in [*itertools.product(*RANGES.values()), *unseen]:
        values = dict(zip(RANGES, point, strict=True))
        error, bound = true_error(model, exact_at(case, values), case.V, parameters=values)
        assert error <= bound <= 1e-4
    assert "the worst on a sample of" in str(model)
    assert model.report.parameter_samples > 50


def test_left_out_parameters_keep_the_problems_values(built):
    case, model = built
    exact = exact_at(case, {"k": 2.0, "h": 0.3, "c": 1.0})
    assert true_error(model, exact, case.V, parameters={"h": 0.3})[0] <= 1e-4


def test_outside_the_range_it_warns_and_the_bound_holds(built):
    case, model = built
    values = {"k": 30.0, "h": 1.0, "c": 1.0}
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        error, bound = true_error(model, exact_at(case, values), case.V, parameters=values)
    assert "k = 30 is outside [0.1, 10]" in str(caught[0].message)
    assert error <= bound < 0.1


def test_outputs_depend_on_the_parameters(built):
    case, model = built
    times, options = (
        np.linspace(0, 1, 101),
        {"parameters": {"k": 0.3, "h": 20.0, "c": 3.0}, "scheme": "backward-euler"},
    )
    for name, value in options["parameters"].items():
        case.options["parameters"][name].constant.value = value
    plain = ltmor.ParabolicProblem(
        case.m, case.a, loads=case.loads, bcs=case.bcs, u0=0.5, outputs=case.options["outputs"]
    )
    expected = ltmor.solve_full(plain, times).outputs
    for solution in (
        model.solve(times, **options),
        ltmor.solve_full(case.problem, times, **options),
    ):
        for name, values in expected.items():
            np.testing.assert_allclose(
                solution.outputs[name][1:], values[1:], atol=1e-3 * np.abs(values).max()
            )


@pytest.mark.slow
def test_with_any_input_and_an_update():
    case = cases.moving_spot()
    k, gain = cases.number(case.V, 1.0), cases.number(case.V, 2.0)
    case.a = k * case.a
    case.loads = [
        ltmor.Load(gain * case.loads[0].L, update=case.loads[0].update),
        cases.unit_load(case.V, 0.0, name="b"),
    ]
    case.options["parameters"] = {
        "k": ltmor.Parameter(0.5, 2, constant=k),
        "gain": ltmor.Parameter(1, 3, constant=gain),
    }
    model = ltmor.reduce(case.problem, 1.0, tol=1e-3, any_input=True)
    values, inputs = {"k": 0.7, "gain": 2.5}, {"b": np.sin}
    error, bound = true_error(
        model, exact_at(case, values, inputs), case.V, parameters=values, inputs=inputs
    )
    assert error <= bound <= 1e-3


def test_a_speed_and_a_reaction_that_changes_sign():
    V = cases.space(30, 1)
    u, v, _ = cases.symbols(V)
    speed, rate = cases.number(V, 1.0), cases.number(V, 0.0)
    m, a = cases.heat_forms(V)
    case = cases.Case(
        m, 0.2 * a + inner(speed * u.dx(0) + rate * u, v) * dx, 1.0, bcs=[cases.wall(V, 1.0)]
    )
    case.options["parameters"] = {
        "speed": ltmor.Parameter(0, 2, constant=speed),
        "rate": ltmor.Parameter(-0.3, 0.3, constant=rate),
    }
    model = ltmor.reduce(case.problem, 1.0, tol=1e-4)
    for values in [{"speed": 0.0, "rate": -0.3}, {"speed": 1.7, "rate": 0.1}]:
        error, bound = true_error(model, exact_at(case, values), V, parameters=values)
        assert error <= bound <= 1e-4
    case.options["parameters"]["rate"] = ltmor.Parameter(-5, 20, constant=rate)
    model = ltmor.reduce(
        ltmor.ParabolicProblem(case.m, case.a, **case.options, bcs=case.bcs), 1.0, tol=1e-4
    )
    values = {"speed": 0.1, "rate": -5.0}
    error, bound = true_error(model, exact_at(case, values), V, parameters=values)
    assert error <= bound <= 1e-4
    case.options["parameters"]["rate"] = ltmor.Parameter(-20, 20, constant=rate)
    with pytest.raises(ValueError, match="grows like .*rate = -20.*narrow the ranges"):
        ltmor.reduce(ltmor.ParabolicProblem(case.m, case.a, **case.options), 1.0)


def test_matrices():
    random = np.random.default_rng(0)
    roots = random.standard_normal((3, 25, 25))
    base, extra, heavy = roots @ roots.transpose(0, 2, 1)
    u0, mass = random.standard_normal(25), 10 * np.eye(25)
    parameters = {
        "k": ltmor.Parameter(0.1, 10, stiffness=extra),
        "c": ltmor.Parameter(0, 1, mass=heavy),
    }
    problem = ltmor.ParabolicProblem.from_matrices(
        mass, base, u0=u0, parameters=parameters, comm=WORLD
    )
    model = ltmor.reduce(problem, 1.0)
    for given, (k, c) in [({"k": 3.0, "c": 0.2}, (3, 0.2)), ({}, (1, 0.5))]:
        expected = scipy.linalg.expm(-np.linalg.solve(mass + c * heavy, base + k * extra)) @ u0
        np.testing.assert_allclose(
            model.solve([1.0], parameters=given).array(0), expected, atol=1e-5
        )


def test_bad_parameters():
    V = cases.space(3)
    u, v, x = cases.symbols(V)
    m, a = cases.heat_forms(V)
    k = cases.number(V, 1.0)
    for message, stiffness, low, options in [
        ("'k' does not split out of a", inner(ufl.exp(k * x[0]) * u, v) * dx, 1, {}),
        ("'k' does not split out of a", inner(u / (1 + k), v) * dx, 1, {}),
        (
            "'k' does not split out of.* load 'spot'",
            a,
            1,
            {
                "loads": [
                    ltmor.Load(
                        inner(ufl.conditional(x[0] < ufl.real(k), 1, 0), v) * dx, name="spot"
                    )
                ]
            },
        ),
        ("none of the forms", a, 1, {}),
        ("range must be positive", 1 / k * a, 0, {}),
        ("stands in a DirichletBC", k * a, 1, {"bcs": [cases.wall(V, k)]}),
        ("stands in u0", k * a, 1, {"u0": k * x[0]}),
    ]:
        with pytest.raises(ValueError, match=message):
            ltmor.ParabolicProblem(
                m, stiffness, parameters={"k": ltmor.Parameter(low, 2, constant=k)}, **options
            )


@pytest.mark.parametrize(
    ("coefficient", "low", "is_refused"),
    [
        (lambda U: ufl.sqrt(U * U), -1, True),
        (lambda U: (U * U) ** 1.5, -1e-3, True),
        (lambda U: ufl.sqrt(U * U), 0, False),
        (lambda U: ufl.sqrt(U**4), -1, False),
    ],
)
def test_the_root_of_a_square(coefficient, low, is_refused):
    V = cases.space(8, 1)
    m, a = cases.heat_forms(V)
    U = cases.number(V, 0.5)
    case = cases.Case(m, (0.1 + 0.05 * coefficient(U)) * a, 1.0, bcs=[cases.wall(V, 1.0)])
    case.options["parameters"] = {"U": ltmor.Parameter(low, 1, constant=U)}
    if is_refused:
        with pytest.raises(ValueError, match="'U' does not split.*root of an even power"):
            _ = case.problem
        return
    model = ltmor.reduce(case.problem, 1.0)
    assert true_error(model, exact_at(case, {"U": low}), V, parameters={"U": low})[0] <= 1e-6
    if low == 0:
        with pytest.warns(ltmor.AccuracyWarning, match="only for the signs"):
            ltmor.solve_full(case.problem, [1.0], parameters={"U": -1})


def test_a_parameter_is_never_frozen_in_other_data():
    V = cases.space(3)
    _, v, x = cases.symbols(V)
    m, a = cases.heat_forms(V)
    k, g, f = cases.number(V, 1.5), fem.Function(V), cases.number(V, 0.0)
    expression = fem.Expression(k * (1 + x[1]), cases.interpolation_points(V))

    def build(**options):
        parameters = {"k": ltmor.Parameter(1, 2, constant=k)}
        problem = ltmor.ParabolicProblem(m, k * a, parameters=parameters, **options)
        return ltmor.reduce(problem, 1.0, tol=0.1)

    def through_expression(t):
        g.interpolate(expression)
        g.x.array[:] *= t

    def through_python(t):
        f.value = k.value * (t > 0.5)

    for message, options in [
        ("update function", {"bcs": [ltmor.Boundary(cases.wall(V, g), update=through_expression)]}),
        ("update function", {"loads": [ltmor.Load(inner(f, v) * dx, update=through_python)]}),
        ("signal of", {"loads": [cases.unit_load(V, lambda t: k.value.real * t)]}),
        ("u0", {"u0": lambda x: k.value * x[0]}),
    ]:
        with pytest.raises(ValueError, match=f"'k' stands in .*{message}"):
            build(**options)
    g.x.array[:] = 1
    assert build(bcs=[cases.wall(V, g)]).rank > 0  # The Expression has not filled it.
    g.interpolate(expression)
    for options in [{"bcs": [cases.wall(V, g)]}, {"loads": [inner(g, v) * dx]}, {"u0": g}]:
        with pytest.raises(ValueError, match="'k' stands in .*through an Expression"):
            build(**options)
    assert k.value == 1.5


def films(low=1.0, high=1e9, resistance=False, cells=8):
    """Two sides of a warm plate in air, one of them at another temperature."""
    V = cases.space(cells)
    u, v, x = cases.symbols(V)
    constants = {name: cases.number(V, 10.0) for name in ("left", "top")}
    sides = (ufl.conditional(ufl.real(z) < 1e-9, 1.0, 0.0) for z in (x[0], 1 - x[1]))
    left, top = (
        s * (1 / h if resistance else h) for s, h in zip(sides, constants.values(), strict=True)
    )
    m, a = cases.heat_forms(V)
    loads = [cases.unit_load(V), ltmor.Load(inner(0.1 * left, v) * ds)]
    case = cases.Case(m, a + inner((left + top) * u, v) * ds, 1.0, loads, u0=0.05, steps=4)
    ranges = {name: ltmor.Parameter(low, high, constant=c) for name, c in constants.items()}
    case.options |= {"parameters": ranges, "outputs": {"junction": ltmor.Probe((0.5, 0.5))}}
    return case


@pytest.mark.slow
@pytest.mark.parametrize(("ends", "resistance"), [((1.0, 1e9), False), ((1e-9, 1.0), True)])
def test_film_coefficients_over_nine_decades(ends, resistance):
    case = films(*ends, resistance)
    tol, middle = 1e-4, np.sqrt(np.prod(ends))
    model = ltmor.reduce(case.problem, 1.0, tol=tol)
    assert model.report.error_bound <= tol
    for left, top in [*itertools.product(ends, ends), (middle, 30 * middle)]:
        values = {"left": left, "top": top}
        exact = exact_at(case, values)
        error, bound = true_error(model, exact, case.V, parameters=values)
        assert error <= bound <= tol
        times, outputs = exact_outputs(case, exact)
        solution = model.solve(times, parameters=values)
        errors = np.abs(solution.outputs["junction"] - outputs["junction"])
        assert (errors <= solution.output_bounds["junction"]).all()


@pytest.mark.slow
def test_the_bound_of_a_coarse_model_stays_true_and_sharp_over_nine_decades():
    case, tol = films(cells=14), 0.03
    model = ltmor.reduce(case.problem, 1.0, tol=tol, output_tol=np.inf)
    assert model.report.trial_dimension < 150  # Of 225, so that there is a residual to bound.
    for left, top in 10 ** np.random.default_rng(3).uniform(0, 9, (5, 2)):
        values = {"left": left, "top": top}
        error, bound = true_error(model, exact_at(case, values), case.V, parameters=values)
        assert error <= bound <= min(tol, 30 * error)
