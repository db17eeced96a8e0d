"""Bad input names its cause, on every rank."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from support import cases
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import Boundary, Flux, Load, MobiusRule, Parameter, Probe, Table

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def c():
    V = cases.space(5)
    other = fem.functionspace(V.mesh, ("Lagrange", 2))
    u, v, x = cases.symbols(V)
    m, a = cases.heat_forms(V)
    L = inner(1.0, v) * dx

    def problem(m=m, a=a, **options):
        return ltmor.ParabolicProblem(m, a, **options)

    def driven(signal):
        return ltmor.reduce(problem(loads=[Load(L, signal, name="heater")]), 1.0)

    good = problem(loads=[cases.unit_load(V, name="heater")])
    return SimpleNamespace(**locals(), model=ltmor.reduce(good, 1.0))


def matrices(M=None, A=None, **options):
    return ltmor.ParabolicProblem.from_matrices(
        np.eye(3) if M is None else M, np.eye(3) if A is None else A, **options
    )


def half(c):
    return ufl.conditional(c.x[0] < 0.4, 1.0, 0.0)


VALUE_ERRORS = [
    ("m must be a bilinear form", lambda c: c.problem(m=c.L)),
    ("a must be a bilinear form", lambda c: c.problem(a=c.L)),
    ("a is not linear", lambda c: c.problem(a=c.a - c.L)),
    ("a is not linear", lambda c: c.problem(a=inner(c.u * c.u, c.v) * dx)),
    ("must be a linear form", lambda c: c.problem(loads=[Load(c.m)])),
    ("a is on a different function space", lambda c: c.problem(a=cases.heat_forms(c.other)[1])),
    ("different function space", lambda c: c.problem(loads=[cases.unit_load(c.other)])),
    ("singular.*swapped", lambda c: c.problem(c.a, c.m)),
    ("singular.*swapped", lambda c: c.problem(c.a, c.m, bcs=[cases.wall(c.V)])),
    ("not symmetric.*swapped", lambda c: c.problem(c.a + inner(c.u.dx(0), c.v) * dx, c.m)),
    ("mass is zero", lambda c: matrices(np.zeros((3, 3)))),
    ("mass is negative", lambda c: c.problem(m=c.m - 0.01 * c.a)),
    ("no equation", lambda c: c.problem(*[inner(half(c) * c.u, c.v) * dx] * 2)),
    ("a is complex", lambda c: c.problem(a=1j * c.a)),
    ("a is not finite", lambda c: c.problem(a=cases.number(c.V, np.nan) * c.a)),
    ("u0 is complex", lambda c: c.problem(u0=lambda x: 1j * x[0])),
    ("u0 is not finite", lambda c: c.problem(u0=lambda x: np.where(x[0] + x[1] > 1.9, np.inf, 0))),
    ("u0 has shape", lambda c: c.problem(u0=[1.0, 2.0])),
    ("must return shape", lambda c: c.problem(u0=lambda x: x)),
    ("Dirichlet data.*not finite", lambda c: c.problem(bcs=[cases.wall(c.V, np.nan)])),
    ("another function space", lambda c: c.problem(bcs=[cases.wall(c.other)])),
    (
        "'a' is repeated",
        lambda c: c.problem(loads=[Load(c.L, name="a")], bcs=[Boundary(cases.wall(c.V), name="a")]),
    ),
    ("outside the mesh", lambda c: c.problem(loads=[Load(Probe((2, 0)))])),
    ("outside the mesh", lambda c: c.problem(outputs={"p": Probe((0.5, 0.5, 0.1))})),
    ("needs 2 coordinates", lambda c: c.problem(outputs={"p": Probe(0.5)})),
    ("output 'e' must be a linear form", lambda c: c.problem(outputs={"e": c.x[0] * dx})),
    ("output 'e' is not linear", lambda c: c.problem(outputs={"e": c.v**2 * dx})),
    ("not in bcs", lambda c: c.problem(outputs={"q": Flux(cases.wall(c.V))})),
    ("signal or update, not both", lambda c: Load(c.L, np.sin, update=print)),
    ("grows like exp.30 t.*reaction", lambda c: ltmor.reduce(c.problem(a=c.a - 30 * c.m), 1.0)),
    ("grows like.*sign of a", lambda c: ltmor.reduce(c.problem(a=-c.a, u0=1.0), 1.0)),
    (
        "grows like",
        lambda c: ltmor.reduce(c.problem(a=c.a - 30 * c.m), 1.0, petsc_options={"pc_type": "lu"}),
    ),
    (
        "grows like",
        lambda c: ltmor.reduce(
            c.problem(a=c.a - 30 * c.m), 1.0, petsc_options={"pc_type": "jacobi"}
        ),
    ),
    ("tol must be positive", lambda c: ltmor.reduce(c.good, 1.0, tol=0)),
    ("below 1", lambda c: ltmor.reduce(c.good, 1.0, tol=1)),
    ("tol is not finite", lambda c: ltmor.reduce(c.good, 1.0, tol=np.nan)),
    ("t_end must be positive", lambda c: ltmor.reduce(c.good, -1.0)),
    ("t_end is not finite", lambda c: ltmor.reduce(c.good, np.inf)),
    ("rank must be at least 1", lambda c: ltmor.reduce(c.good, 1.0, rank=0)),
    ("groups must be at least 1", lambda c: ltmor.reduce(c.good, 1.0, groups=0)),
    ("not an inner product", lambda c: ltmor.reduce(c.good, 1.0, product=-c.m)),
    (
        "does not accept petsc_options",
        lambda c: ltmor.reduce(c.good, 1.0, petsc_options={"pc_type": "x"}),
    ),
    (
        "serves neither",
        lambda c: ltmor.reduce(c.good, 1.0, sampling=MobiusRule(1, 2, 4), any_input=True),
    ),
    ("'optimal'", lambda c: MobiusRule(1, "best", 4)),
    ("'heater' is not finite.*t = 0.5", lambda c: c.driven(lambda t: np.where(t < 0.5, 1, np.nan))),
    ("'heater' is complex", lambda c: c.driven(lambda t: 1j * t)),
    ("'heater' ends at t = 0.5", lambda c: c.driven(Table([0, 0.5], [1, 1]))),
    ("starts at t = 0.1", lambda c: c.driven(Table([0.1, 1], [1, 1]))),
    ("entry 2 is 1 after 2", lambda c: Table([0, 2, 1], [1, 1, 1])),
    ("not finite", lambda c: Table([0, 1], [1, np.nan])),
    ("one value for each", lambda c: Table([0, 1], [1])),
    ("times must ascend", lambda c: c.model.solve([0, 1, 1])),
    ("must not be negative", lambda c: c.model.solve([-1, 1])),
    ("non-empty", lambda c: c.model.solve([])),
    ("times is not finite", lambda c: c.model.solve([np.nan])),
    ("Unknown input 'Heater'.*'heater'", lambda c: c.model.solve([1], inputs={"Heater": 1})),
    ("Unknown parameter 'k'", lambda c: c.model.solve([1], parameters={"k": 1})),
    ("Unknown scheme.*'exact'", lambda c: c.model.solve([1], scheme="rk4")),
    ("Unknown scheme", lambda c: ltmor.solve_full(c.good, [1], scheme="exact")),
    ("ends at t = 0.5", lambda c: c.model.solve([1], inputs={"heater": Table([0, 0.5], [1, 1])})),
    ("A must be square", lambda c: matrices(A=np.eye(2))),
    ("A is complex", lambda c: matrices(A=1j * scipy.sparse.eye_array(3))),
    ("length 3", lambda c: matrices(loads=[Load(np.ones(2))])),
    ("has no mesh", lambda c: ltmor.reduce(matrices(u0=1.0), 1.0).solve([1]).function(0)),
    ("low <= high", lambda c: Parameter(2, 1, stiffness=np.eye(3))),
]
TYPE_ERRORS = [
    ("m must be a UFL bilinear form", lambda c: c.problem(m=inner(c.u, c.v))),
    ("do not compile it", lambda c: c.problem(a=fem.form(c.a))),
    ("loads must be a list", lambda c: c.problem(loads=Load(c.L))),
    ("must be a DirichletBC", lambda c: c.problem(bcs=[0.0])),
    ("a Probe or a Flux", lambda c: c.problem(outputs={"p": (0.5, 0.5)})),
    ("use update=", lambda c: c.driven(cases.number(c.V, 1.0))),
    ("a function of t or a Table", lambda c: c.driven([1, 2])),
    ("one real number for a time", lambda c: c.driven(lambda t: [t, t])),
    ("must be a ParabolicProblem", lambda c: ltmor.reduce(c.a, 1.0)),
    ("tol must hold real numbers", lambda c: ltmor.reduce(c.good, 1.0, tol="1e-6")),
    ("rank must be an integer", lambda c: ltmor.reduce(c.good, 1.0, rank=2.5)),
    ("SciPy sparse matrix", lambda c: matrices(M=c.m)),
]


@pytest.mark.parametrize(("message", "action"), VALUE_ERRORS)
def test_bad_value(c, message, action):
    with pytest.raises(ValueError, match=message):
        action(c)


@pytest.mark.parametrize(("message", "action"), TYPE_ERRORS)
def test_bad_type(c, message, action):
    with pytest.raises(TypeError, match=message):
        action(c)


def test_a_problem_keeps_the_values_it_was_made_with(c):
    k, u0 = cases.number(c.V, 1.0), fem.Function(c.V)
    u0.x.array[:] = 1
    problem = c.problem(a=inner(k * c.u, c.v) * dx + inner(grad(c.u), grad(c.v)) * dx, u0=u0)
    k.value, u0.x.array[:] = 5, 9
    np.testing.assert_allclose(ltmor.reduce(problem, 1.0).solve([1.0]).array(0), 1 / np.e)
