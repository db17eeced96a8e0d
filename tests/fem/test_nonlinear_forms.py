"""Forms that hold the unknown are parted and translated without a change in what they say."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import nonlinear_cases as cases
from ufl import dot, ds, dx, grad, inner

import ltmor_dolfinx as ltmor

TIMES = np.linspace(0, 1, 6)


def plain_loop(F, T, old):
    """Backward Euler by Newton's method on dense matrices, with the user's own residual."""
    residual = fem.form(F, dtype=np.float64)
    jacobian = fem.form(ufl.derivative(F, T), dtype=np.float64)
    T.x.array[:] = old.x.array
    for _ in TIMES[1:]:
        for _ in range(8):
            matrix = fem.assemble_matrix(jacobian).to_dense()
            T.x.array[:] -= np.linalg.solve(matrix, fem.assemble_vector(residual).array)
        old.x.array[:] = T.x.array
    return T.x.array


def on_tags(domain):
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    tags = mesh.meshtags(domain, 2, cells, 1 + cells % 3)
    return ufl.Measure("dx", domain, subdomain_data=tags)


def elementary(T):
    functions = ufl.sin, ufl.cos, ufl.tan, ufl.asin, ufl.acos, ufl.atan, ufl.sinh, ufl.cosh, ufl.erf
    others = ufl.ln(2 + T) + ufl.atan2(T, 2) + 2**T + ufl.max_value(T, 0.3) + ufl.min_value(T, 0.3)
    return sum(function(T / 4) for function in functions) + others + ufl.sign(T + 1)


FORMS = {
    "a tensor with x and a Function": lambda T, v, x, f: (
        inner(ufl.as_matrix([[1 + T**2, f * T / 4], [0, 1 + x[0] * T]]) * grad(T), grad(v)) * dx
    ),
    "cell tags": lambda T, v, x, f: (
        (1 + T) * dot(grad(T), grad(v)) * on_tags(f.function_space.mesh)((1, 2)) + T**3 * v * dx
    ),
    "one long integrand": lambda T, v, x, f: (
        (
            ufl.exp(T) * dot(grad(T), grad(v))
            + T * T.dx(0) * v
            + dot(grad(T), grad(T)) * v
            - (f + T) * v
        )
        * dx
    ),
    "the normal": lambda T, v, x, f: (
        (2 + ufl.FacetNormal(f.function_space.mesh)[0]) * T**4 * v * ds + dot(grad(T), grad(v)) * dx
    ),
    "every function": lambda T, v, x, f: elementary(T) / 9 * dot(grad(T), grad(v)) * dx,
    "conditions": lambda T, v, x, f: (
        ufl.conditional(
            ufl.And(ufl.Not(T <= 0.3), ufl.Or(x[0] >= 0.5, ufl.eq(f, 7))), (T - 0.3) * v, 0 * v
        )
        * dx(metadata={"quadrature_degree": 2})
        + dot(grad(T), grad(v)) * dx
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_the_model_and_the_time_loop_solve_the_users_own_form(name):
    V = cases.square(5)
    T, old, f = (fem.Function(V, dtype=np.float64) for _ in range(3))
    old.interpolate(lambda x: 0.1 + 0.5 * x[0] * x[1])
    f.interpolate(lambda x: 1 + x[1])
    v, x, dt = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, TIMES[1])
    F = (T - old) / dt * v * dx(degree=2) + 0.2 * FORMS[name](T, v, x, f) - x[0] * v * ds(degree=2)
    problem = ltmor.ParabolicProblem.from_step(F, T, old, dt)
    exact = plain_loop(F, T, old)
    f.x.array[:] = 0  # Later changes do not reach the problem.
    full = ltmor.solve_full(problem, TIMES)
    assert full.array(-1) == pytest.approx(exact, abs=1e-8)
    model = ltmor.reduce(problem, 1.0, tol=1e-4, certify=False)
    with warnings.catch_warnings(action="ignore"):  # Steps so long are unlike the training.
        solution = model.solve(TIMES, scheme="backward-euler")
    assert ltmor.relative_error(full, solution) <= min(solution.error_bound, 5e-4)


@pytest.mark.parallel
def test_a_loss_that_is_linear_in_the_unknown_keeps_its_proof():
    u, v, T = cases.functions(cases.interval(6, comm=MPI.COMM_WORLD))
    loads = [ltmor.Load((1 + 0.5 * T) * v * dx, 2.0)]
    problem = ltmor.ParabolicProblem(u * v * dx, dot(grad(u), grad(v)) * dx, unknown=T, loads=loads)
    solution = ltmor.reduce(problem, 1.0).solve([1.0])
    assert solution.certified
    assert solution.array(0) == pytest.approx(2 * (np.e - 1), abs=1e-5)


@pytest.mark.parallel
def test_a_signal_multiplies_a_term_that_is_zero_at_the_start():
    V = cases.interval(6, comm=MPI.COMM_WORLD)
    u, v, T = cases.functions(V)
    T.x.array[:], gain = 0, fem.Constant(V.mesh, default_scalar_type(1))
    loads = [v * dx, ltmor.Load(-gain * T * v * dx, lambda t: 2.0)]
    forms = u * v * dx, dot(grad(u), grad(v)) * dx
    problem = ltmor.ParabolicProblem(*forms, unknown=T, loads=loads, u0=T)
    T.x.array[:], gain.value = 5, 9
    solution = ltmor.reduce(problem, 1.0, certify=False).solve([1.0])
    assert solution.array(0) == pytest.approx((1 - np.exp(-2)) / 2, abs=1e-6)
    assert (T.x.array == 5).all()
