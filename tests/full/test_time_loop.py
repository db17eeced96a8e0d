"""Stepping schemes, against a DOLFINx loop as users write it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from support import cases
from support.reference import fields_of, gathered, whole_matrix
from ufl import dx, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def ordinary_loop(case, times, theta):
    V = case.V
    u = ufl.TrialFunction(V)
    old, step = fem.Function(V), cases.number(V, 1.0)
    old.interpolate(case.u0) if callable(case.u0) else old.x.array.fill(case.u0)
    boundaries = [b if isinstance(b, ltmor.Boundary) else ltmor.Boundary(b) for b in case.bcs]
    values = fem.Function(V)
    dofs = np.unique(
        np.concatenate([np.zeros(0, np.int32), *(b.bc.dof_indices()[0] for b in boundaries)])
    )
    factors = [cases.number(V, 0.0) for _ in case.loads]
    rhs = 1 / step * ufl.replace(case.m, {u: old})
    if theta < 1:
        rhs -= (1 - theta) * ufl.replace(case.a, {u: old})
    for factor, load in zip(factors, case.loads, strict=True):
        rhs += factor * load.L
    problem = LinearProblem(
        1 / step * case.m + theta * case.a,
        rhs,
        bcs=[fem.dirichletbc(values, dofs)],
        **cases.LOOP_PREFIX,
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )

    def signal(part, t):
        return part.signal(t) if callable(part.signal) else part.signal

    fields = []
    for before, t in zip([0, *times], times, strict=False):
        step.value = t - before
        for part in [*case.loads, *boundaries]:
            if part.update:
                part.update(t)
        for factor, load in zip(factors, case.loads, strict=True):
            factor.value = theta * signal(load, t) + (1 - theta) * signal(load, before)
        for boundary in boundaries:
            boundary.bc.set(values.x.array, alpha=signal(boundary, t))
        old.x.array[:] = problem.solve().x.array
        fields.append(gathered(V, old.x.array))
    return np.array(fields)


def stepped_error(case, times, theta, fields, expected):
    """The promised error, with the scheme's own quadrature in time."""
    M, A, u0 = whole_matrix(case.m), whole_matrix(case.a), case.initial()

    def norm(rows, start):
        rows = theta * rows + (1 - theta) * np.vstack([start, rows[:-1]])
        stiffness, mass = (np.einsum("ti,it->t", rows, B @ rows.T) for B in (A, M))
        return np.sqrt(np.diff(times, prepend=0) @ (np.maximum(stiffness, 0) + mass / times[-1]))

    return norm(fields - expected, 0 * u0) / min(norm(expected, u0), norm(expected - u0, 0 * u0))


def check_against_the_loop(case, scheme, theta, limit=1e-6):
    times = case.t_end * np.linspace(0, 1, 81)[1:] ** 1.3
    solution = ltmor.reduce(case.problem, case.t_end, tol=1e-6).solve(times, scheme=scheme)
    full = ltmor.solve_full(case.problem, times, scheme=scheme)
    expected = ordinary_loop(case, times, theta)
    assert (
        stepped_error(case, times, theta, fields_of(solution, case.V), expected)
        <= solution.error_bound
        <= limit
    )
    assert stepped_error(case, times, theta, fields_of(full, case.V), expected) < 1e-9


@pytest.mark.parametrize(("scheme", "theta"), [("backward-euler", 1), ("crank-nicolson", 0.5)])
@pytest.mark.parametrize("make", [cases.advection, cases.two_species, cases.insulated])
@pytest.mark.slow
def test_signals(make, scheme, theta):
    check_against_the_loop(make(), scheme, theta)


@pytest.mark.parametrize("make", [cases.switched_walls, cases.moving_spot, cases.travelling_wave])
def test_tables_and_updates(make):
    check_against_the_loop(make(), "backward-euler", 1)


def test_crank_nicolson_from_a_start_that_disagrees_with_the_walls():
    """Its first step sees half of the jump, which excites shapes that the true solution lacks."""
    with pytest.warns(ltmor.AccuracyWarning, match="any_input=True"):
        check_against_the_loop(cases.switched_walls(), "crank-nicolson", 0.5, limit=1e-2)


@pytest.mark.parametrize("times", [[1.0], [0.1, 0.9, 1.0], [0.3]])
def test_long_steps_keep_a_true_bound(times):
    case, times = cases.heated_plate(), np.array(times)
    solution = ltmor.reduce(case.problem, 1.0, rank=2).solve(times, scheme="backward-euler")
    error = stepped_error(
        case, times, 1, fields_of(solution, case.V), ordinary_loop(case, times, 1)
    )
    assert error <= solution.error_bound < 0.2


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_outputs_of_the_full_loop(scheme):
    case = cases.switched_walls()
    _, v, _ = cases.symbols(case.V)
    case.options["outputs"] = {"flux": ltmor.Flux(case.bcs[1]), "mean": inner(1.0, v) * dx}
    times = np.linspace(0, 1, 201)
    reduced = ltmor.reduce(case.problem, 1.0, tol=1e-9, any_input=True).solve(times, scheme=scheme)
    for name, values in ltmor.solve_full(case.problem, times, scheme=scheme).outputs.items():
        np.testing.assert_allclose(reduced.outputs[name], values, atol=1e-6)


def test_relative_error_is_the_papers_measure():
    case, times = cases.heated_plate(), np.linspace(0, 1, 51)
    full = ltmor.solve_full(case.problem, times)
    reduced = ltmor.reduce(case.problem, 1.0, rank=3).solve(times, scheme="backward-euler")
    exact, gap = fields_of(full, case.V), fields_of(full, case.V) - fields_of(reduced, case.V)
    for product, matrix in [(case.m, whole_matrix(case.m)), (None, whole_matrix(case.a + case.m))]:
        expected = np.sqrt(np.vdot(gap @ matrix, gap) / np.vdot(exact @ matrix, exact))
        assert ltmor.relative_error(full, reduced, product=product) == pytest.approx(
            expected, rel=1e-6
        )
    assert ltmor.relative_error(reduced, full) == ltmor.relative_error(full, reduced)
    with pytest.raises(ValueError, match="different times"):
        ltmor.relative_error(full, ltmor.solve_full(case.problem, [1.0]))
