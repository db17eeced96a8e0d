"""Forms as users write them, against DOLFINx's own assembly in real numbers."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem
from support import cases
from support.reference import fields_of, gathered, whole_matrix, whole_vector
from ufl import avg, conditional, div, dot, dS, ds, dx, grad, inner, jump, sym

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.fem.assembly.assembler import Assembler
from ltmor_dolfinx.fem.spaces.blocked_space import mesh_space
from ltmor_dolfinx.linalg.petsc import petsc_scope

pytestmark = [pytest.mark.parallel, pytest.mark.by_build]


def data_on(V, dtype):
    """Users mix `Constant(mesh, 2.0)`, which is always real, with data of the build's type."""
    elements = [basix.ufl.element("Lagrange", V.mesh.basix_cell(), degree) for degree in (1, 2)]
    mixed = fem.Function(fem.functionspace(V.mesh, basix.ufl.mixed_element(elements)), dtype=dtype)
    f = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)), dtype=dtype)
    f.interpolate(lambda x: (0.1 + x[0] * x[1]).astype(dtype))
    mixed.sub(1).interpolate(lambda x: (2 - x[1]).astype(dtype))
    return SimpleNamespace(
        f=f,
        part=mixed.sub(1),
        k=fem.Constant(V.mesh, dtype(1.5)),
        real=fem.Constant(V.mesh, 2.0),
        flow=fem.Constant(V.mesh, np.array([1.0, -0.5], dtype)),
        x=ufl.SpatialCoordinate(V.mesh),
        n=ufl.FacetNormal(V.mesh),
    )


i, j = ufl.indices(2)
FACTORS = [
    lambda d: 1,
    lambda d: d.k * d.real,
    lambda d: d.f / d.k + d.part,
    lambda d: conditional(d.f < 0.333, d.k, 7.0),
    lambda d: conditional(ufl.sqrt(dot(d.x, d.x)) > 0.777, 1, d.f),
    lambda d: ufl.max_value(d.f, 0.333) * ufl.erf(d.k * d.x[0]),
    lambda d: abs(d.x[0] - d.f) ** 1.5 + ufl.atan2(d.f, d.k),
]
ON_SCALARS = [
    lambda u, v, d: u * v,
    lambda u, v, d: inner(v, u),
    lambda u, v, d: inner(grad(u), grad(v)),
    lambda u, v, d: dot(grad(u), grad(v)),
    lambda u, v, d: u.dx(i) * v.dx(i),
    lambda u, v, d: dot(d.flow, grad(u)) * v,
    lambda u, v, d: inner(d.flow * u, grad(v)),
    lambda u, v, d: conditional(d.f > 0.444, u * v, inner(d.k * u, v)),
]
ON_VECTORS = [
    lambda u, v, d: dot(u, v),
    lambda u, v, d: div(u) * div(v),
    lambda u, v, d: 2 * inner(sym(grad(u)), sym(grad(v))),
    lambda u, v, d: u[i].dx(j) * v[j].dx(i),
    lambda u, v, d: ufl.tr(ufl.outer(u, v)),
    lambda u, v, d: inner(ufl.nabla_grad(u).T * d.flow, v),
    lambda u, v, d: u[0] * v[1],
]
ON_INNER_FACETS = [
    lambda u, v, d: inner(jump(u), jump(v)),
    lambda u, v, d: dot(dot(avg(grad(u)), d.n("+")), jump(v)),
    lambda u, v, d: dot(jump(conditional(dot(d.flow, d.n) > 0, 1, 0) * u), jump(v)),
]


def random_form(seed, u, v, data):
    """One long integrand on each measure. With a known field as `u`, the form is a load."""
    random, terms = np.random.default_rng(seed), ON_VECTORS if v.ufl_shape else ON_SCALARS

    def some(options, count):
        return [options[k] for k in random.choice(len(options), count, replace=False)]

    def integrand(options, count, restricted=lambda factor: factor):
        pairs = zip(some(FACTORS, count), some(options, count), strict=True)
        return sum(restricted(ufl.as_ufl(f(data))) * term(u, v, data) for f, term in pairs)

    form = integrand(terms, 3) * dx(degree=3) + integrand(terms, 2) * ds(degree=2)
    return form + integrand(ON_INNER_FACETS, 2, avg) * dS(degree=2)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(8)]
)
def test_a_random_form_is_that_of_plain_assembly(seed):
    domain, is_bilinear = cases.space(3).mesh, seed % 4 in (0, 3)
    V = fem.functionspace(domain, ("DG", 1, (2,)) if seed % 2 else ("DG", 1))
    u, v, x = cases.symbols(V)
    u = u if is_bilinear else x * x[0] if seed % 2 else x[0] * x[1]
    users, plain = (random_form(seed, u, v, data_on(V, t)) for t in (default_scalar_type, float))
    with petsc_scope(domain.comm):
        assembler = Assembler(mesh_space(V), {}, {})
        if is_bilinear:
            rows = assembler.whole_matrix(users, "a").rows.toarray()
            expected = whole_matrix(plain, float).toarray()
        else:
            rows, expected = assembler.vectors(users, "L")()[0], whole_vector(plain, float)
    actual = np.concatenate(domain.comm.allgather(rows))
    np.testing.assert_allclose(actual, expected, atol=1e-13 * abs(expected).max())


def elastic(u, v, d):
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v) + d.k * dot(u, v)) * dx
    return dot(u, v) * dx, a, (inner(d.x, v) + d.f * div(v)) * dx


def advected(u, v, d):
    a = (d.k * inner(grad(u), grad(v)) + dot(d.flow, grad(u)) * v + d.real * u * v) * dx
    return u * v * dx, a, (inner(d.x, grad(v)) + d.x[0] * v) * dx


def split_by_ufl(u, v, d):
    k = conditional(d.f < 0.333, d.k, 7.0)
    residual = k * dot(grad(u), grad(v)) * dx + d.real * d.k * (u - 20) * v * ds
    return d.part * u * v * dx, ufl.lhs(residual), ufl.rhs(residual)


@pytest.mark.parametrize(("make", "shape"), [(elastic, (2,)), (advected, ()), (split_by_ufl, ())])
def test_a_newcomers_problem_with_a_parameter(make, shape):
    V = cases.space(3, shape=shape)
    u, v, _ = cases.symbols(V)
    data, plain = data_on(V, default_scalar_type), data_on(V, float)
    m, a, L = make(u, v, data)
    problem = ltmor.ParabolicProblem(
        m, a, loads=[L], u0=300, parameters={"k": ltmor.Parameter(1, 2, constant=data.k)}
    )
    solution = ltmor.reduce(problem, 1.0).solve([0.5], parameters={"k": 1.25})

    plain.k.value = 1.25
    m, a, L = make(u, v, plain)
    M, A = (whole_matrix(form, float).toarray() for form in (m, a))
    steady = np.linalg.solve(A, whole_vector(L, float))
    expected = steady + scipy.linalg.expm(-0.5 * np.linalg.solve(M, A)) @ (300 - steady)
    np.testing.assert_allclose(fields_of(solution, V)[0], expected, atol=1e-3)


def test_an_update_an_output_and_a_start_in_the_real_style():
    V = cases.space(4)
    u, v, x = cases.symbols(V)
    power, zone = fem.Function(V), fem.Function(V)
    zone.interpolate(lambda x: x[0])

    def update(t):
        power.x.array[:] = t

    problem = ltmor.ParabolicProblem(
        u * v * dx,
        dot(grad(u), grad(v)) * dx,
        loads=[ltmor.Load(ufl.max_value(power, 0.5) * v * dx, update=update)],
        u0=conditional(zone * ufl.sqrt(1 + x[1]) < 5, 3.0, 0.0),
        outputs={"left": conditional(zone < 0.5, 2, 0) * u * dx},
    )
    assert ltmor.reduce(problem, 1.0).solve([1.0]).outputs["left"] == pytest.approx(3.625)


def test_complex_data_may_give_a_real_load():
    """As the field of an eddy current does, which may become complex only after the start."""
    V = cases.space(2)
    u, v, _ = cases.symbols(V)
    field = fem.Function(V, dtype=np.complex128)

    def heated(L):
        def update(t):
            field.x.array[:] = 1 + 1j * t

        loads = [ltmor.Load(L, update=update)]
        problem = ltmor.ParabolicProblem(u * v * dx, dot(grad(u), grad(v)) * dx, loads=loads)
        return gathered(V, ltmor.reduce(problem, 1.0).solve([1.0]).array(0))

    joule = fem.Constant(V.mesh, 3.0) * inner(field, field)
    np.testing.assert_allclose(heated(inner(joule, v) * dx), 4, rtol=1e-6)
    with pytest.raises(ValueError, match=r"is complex.*inner\(\.\.\., v\)"):
        heated(joule * v * dx)
    with pytest.raises(ValueError, match="is complex"):
        heated(inner(field, v) * dx)


FAULTS = {
    "ambient": (lambda u, v, T: {"a": 5 * (u - 20) * v * ds}, "ambient T.*to loads"),
    "radiation": (lambda u, v, T: {"a": (u**4 - 300**4) * v * ds}, "unknown is raised to a power"),
    "k(u)": (lambda u, v, T: {"a": (1 + u) * dot(grad(u), grad(v)) * dx}, "multiplied by itself"),
    "Arrhenius": (lambda u, v, T: {"a": ufl.exp(u) * v * dx}, "inside exp.*unknown=T"),
    "saturation": (lambda u, v, T: {"a": u / (1 + u) * v * dx}, "denominator"),
    "switch": (lambda u, v, T: {"a": conditional(u > 1, u, 0) * v * dx}, "in a condition"),
    "k(T)": (lambda u, v, T: {"a": (1 + T) * dot(grad(T), grad(v)) * dx}, "'T'.*is nonlinear"),
    "no test function": (lambda u, v, T: {"a": (u * v + u) * dx}, "in the test function"),
    "offset": (lambda u, v, T: {"outputs": {"C": (v - 273.15) * dx}}, "'C'.*offset.*to the result"),
    "offset of u": (
        lambda u, v, T: {"outputs": {"C": u * ds - 273 * dx(T.function_space.mesh)}},
        "offset",
    ),
    "square": (lambda u, v, T: {"outputs": {"E": v * v * dx}}, "'E'.*from the results"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_form_that_is_not_linear_is_refused_for_its_own_fault(name):
    V = cases.space(2)
    u, v, _ = cases.symbols(V)
    change, message = FAULTS[name]
    forms = {"m": u * v * dx, "a": u * v * dx} | change(u, v, fem.Function(V, name="T"))
    with pytest.raises(ValueError, match=message) as caught:
        ltmor.ParabolicProblem(**forms)
    assert name == "ambient" or "time step" not in str(caught.value)
