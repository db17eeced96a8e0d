"""Where a nonlinear problem cannot be solved, or is not taken, the message says why."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from support import nonlinear_cases as cases
from ufl import dot, ds, dx, grad

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def bar(k=lambda T: 1.0, source=lambda T: 1.0, cells=12, **options):
    u, v, T = cases.functions(cases.interval(cells, comm=MPI.COMM_WORLD))
    forms = u * v * dx, k(T) * dot(grad(u), grad(v)) * dx
    return ltmor.ParabolicProblem(*forms, unknown=T, loads=[source(T) * v * dx], **options)


def time_in(caught):
    return float(str(caught.value).split("t = ")[1].split()[0].rstrip(",:."))


@pytest.mark.parametrize(
    ("laws", "message", "time"),
    [
        ({"source": lambda T: 1 + T**2}, "blows up", np.pi / 2),
        ({"source": lambda T: ufl.exp(T)}, "blows up", 1.0),
        ({"k": lambda T: 1 - T}, "coefficient of a on dx turns negative", 1.0),
        ({"k": lambda T: ufl.sqrt(1 - T)}, "coefficient of a on dx is not finite", 1.0),
    ],
)
def test_a_run_that_breaks_down_is_an_error_with_its_time(laws, message, time):
    with pytest.raises(ValueError, match=message) as caught:
        ltmor.reduce(bar(**laws), 2.0, tol=1e-3, certify=False)
    assert time_in(caught) == pytest.approx(time, rel=0.03)
    with pytest.raises(ValueError, match=message) as caught:
        ltmor.solve_full(bar(**laws), np.linspace(0, 2, 101))
    assert time_in(caught) == pytest.approx(time, rel=0.12)


def test_a_model_breaks_down_under_other_inputs():
    u, v, T = cases.functions(cases.interval(8, comm=MPI.COMM_WORLD))
    loads = [ltmor.Load((1 + T**2) * v * dx, name="gain")]
    problem = ltmor.ParabolicProblem(u * v * dx, dot(grad(u), grad(v)) * dx, unknown=T, loads=loads)
    model = ltmor.reduce(problem, 1.0, tol=1e-4, certify=False)
    first, again = (model.solve(times) for times in ([1.0], [0.5, 1.0]))
    assert first.array(0) == pytest.approx(np.tan(1), rel=1e-5)
    assert again.array(1) == pytest.approx(first.array(0), rel=1e-9)
    with pytest.raises(ValueError, match=r"blows up at t = 0\.785"):
        model.solve([1.0], inputs={"gain": 2})
    simulation = model.start()
    with pytest.raises(ValueError, match=r"blows up at t = 0\.785"):
        simulation.step(1.0, inputs={"gain": 2})
    simulation.step(1.0)
    assert simulation.time == 1


@pytest.mark.slow
def test_a_sharp_melting_front_is_given_up():
    V = cases.square(40, comm=MPI.COMM_WORLD)
    (u, v, T), x = cases.functions(V), ufl.SpatialCoordinate(V.mesh)
    capacity = 1 + 100 * ufl.exp(-(((T - 0.5) / 0.01) ** 2))
    forms = capacity * u * v * dx, 0.1 * dot(grad(u), grad(v)) * dx
    problem = ltmor.ParabolicProblem(*forms, unknown=T, loads=[x[0] * x[1] * v * ds])
    with pytest.raises((ltmor.AccuracyWarning, ValueError), match="gave up.*front"):
        ltmor.reduce(problem, 1.0, tol=1e-4, certify=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": lambda T: 1 + ufl.bessel_J(1, T)}, "a on dx.*BesselJ, which a model cannot save"),
        ({"k": lambda T: 1 / T}, "a on dx is not finite at t = 0"),
        ({"k": lambda T: T - 1}, "a on dx turns negative at t = 0"),
        ({"source": lambda T: 1 + T**2, "u0": "steady"}, "needs exactly one steady state"),
        (
            {"k": lambda T: 1 + T**2, "source": lambda T: 0 * T + 1e-300, "u0": "steady"},
            "exactly one",
        ),
    ],
)
def test_a_coefficient_that_cannot_serve_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        bar(**options)


def test_the_combinations_that_are_left_out_are_refused_by_name():
    V = cases.interval(6, comm=MPI.COMM_WORLD)
    (u, v, T), (x,) = cases.functions(V), ufl.SpatialCoordinate(V.mesh)
    m, a = u * v * dx, (1 + T**2) * dot(grad(u), grad(v)) * dx
    h, field = fem.Constant(V.mesh, default_scalar_type(1)), fem.Function(V)
    parameters = {"h": ltmor.Parameter(1, 2, constant=h)}
    for message, forms, options in [
        ("takes no parameters", (m, a + h * u * v * ds), {"parameters": parameters}),
        ("output 'heat' holds the unknown", (m, a), {"outputs": {"heat": T * v * ds}}),
        ("interior facets", (m, a + ufl.avg(T) * ufl.avg(u) * ufl.avg(v) * ufl.dS), {}),
        ("needs a mass on every unknown", (ufl.conditional(x < 0.5, 1, 0) * u * v * dx, a), {}),
        (
            "depends on the solution",
            (m, a),
            {
                "loads": [
                    ltmor.Load(field * v * dx, update=lambda t: np.copyto(field.x.array, T.x.array))
                ]
            },
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            ltmor.ParabolicProblem(*forms, unknown=T, **options)
    with pytest.raises(TypeError, match="nonlinear wave is not supported"):
        ltmor.WaveProblem(m, a, unknown=T)
    with pytest.raises(TypeError, match="unknown must be a dolfinx.fem.Function"):
        ltmor.ParabolicProblem(m, a, unknown=u)
    with pytest.raises(ValueError, match="unknown must be on the space"):
        ltmor.ParabolicProblem(m, a, unknown=fem.Function(fem.functionspace(V.mesh, ("DG", 0))))
    with pytest.raises(ValueError, match="MobiusRule needs a linear problem"):
        ltmor.reduce(
            ltmor.ParabolicProblem(m, a, unknown=T), 1.0, sampling=ltmor.MobiusRule(1, 2, 8)
        )
    load = ltmor.Load(field * T**2 * v * dx, update=lambda t: field.x.array.fill(t))
    with pytest.raises(ValueError, match="Only a Constant may vary there"):
        ltmor.reduce(ltmor.ParabolicProblem(m, a, unknown=T, loads=[load]), 1.0)


def test_a_view_of_the_unknown_is_not_taken_for_data():
    u, v, T = cases.functions(cases.interval(6, fields=2, comm=MPI.COMM_WORLD))
    with pytest.raises(ValueError, match="holds a view of the unknown.*ufl.split"):
        ltmor.ParabolicProblem(dot(u, v) * dx, T.sub(0) * dot(u, v) * dx, unknown=T)


def test_the_messages_on_residuals_and_nonlinear_forms_name_the_ways_that_take_them():
    u, v, T = cases.functions(cases.interval(6, comm=MPI.COMM_WORLD))
    for a, message in [
        (u * u * v * dx, "unknown=T"),
        (T * T * v * dx, "unknown=T"),
        (T * v * dx, "from_step"),
        ((u - T) * v * dx, "from_step"),
    ]:
        with pytest.raises(ValueError, match=message):
            ltmor.ParabolicProblem(u * v * dx, a)
