"""Each component of a system keeps to the tolerance, whatever its units."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from support import cases
from support.reference import WORLD, Case, fields_of, whole_matrix
from support.system_cases import masks, pair
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def component_errors(model, case, exact, units=(1, 1), **options):
    times, rows = np.unique(exact.times, return_inverse=True)
    solution = model.solve(np.append(times[times < exact.t_end], exact.t_end), **options)
    fields, errors = fields_of(solution, case.V)[rows], []
    for mask, unit in zip(masks(case.V), units, strict=True):
        size = min(exact.norm(mask * (exact.states - start)) for start in (0, exact.u0))
        errors.append(exact.norm(mask * (fields / unit - exact.states)) / size)
    return np.array(errors), solution


COUPLINGS = {
    "none": {},
    "one way": {"gain": 3.0},
    "a trace that the other makes": {"gain": 1e-6, "source": 0.0},
    "a trace beside a source": {"gain": 1e-6, "source": 1e-4},
    "both ways, weakly": {"gain": 1e-6, "feedback": 1e-6, "source": 0.0},
    "both ways": {"gain": 0.3, "feedback": 2.0},
    "a small change on an offset": {"source": 1e-3, "start": 1.0},
}


@pytest.mark.slow
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_each_component_keeps_to_tol_in_any_units(coupling):
    exact, results = pair(**COUPLINGS[coupling]).exact, []
    for unit, weight in [(1, 1), (1e20, 1e20), (1e-6, 1e-6), (1e20, 1e-3)]:
        case = pair(**COUPLINGS[coupling], unit=unit, weight=weight)
        model = ltmor.reduce(case.problem, 1.0, tol=1e-6)
        errors, solution = component_errors(model, case, exact, (1, unit))
        assert errors.max() <= solution.error_bound <= 1e-6
        results.append((model.rank, solution.outputs["probe"] / [1, unit], solution.outputs["q"]))
    for rank, probe, flux in results[1:]:
        assert abs(rank - results[0][0]) <= 1
        assert (np.abs(probe - results[0][1]) <= 1e-6 * np.ptp(probe, axis=0)).all()
        assert np.abs(flux - results[0][2]).max() <= 1e-6 * np.ptp(flux)


@pytest.mark.parametrize("gain", [0.0, 3.0])
@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "jacobi"}])
def test_the_loop_keeps_the_digits_of_each_component(gain, options):
    times, case = np.linspace(0.05, 1, 20), pair(gain, unit=1e20, weight=1e20)
    plain = pair(gain)
    M, A = (whole_matrix(form).toarray() for form in (plain.m, plain.a))
    exact, state, expected = plain.exact, plain.initial(), []
    for t in times:
        matrix, load = M / 0.05 + A, M @ state / 0.05 + exact.load(t)
        matrix[exact.fixed], load[exact.fixed] = np.eye(len(M))[exact.fixed], 300 + 300 * t
        expected.append(state := scipy.linalg.solve(matrix, load))
    full = ltmor.solve_full(case.problem, times, petsc_options=options)
    reduced = ltmor.reduce(case.problem, 1.0, tol=1e-8).solve(times, scheme="backward-euler")
    for solution in (full, reduced):
        for mask, unit in zip(masks(case.V), (1, 1e20), strict=True):
            error = np.abs(mask * (fields_of(solution, case.V) / unit - expected)).max()
            assert error <= 1e-7 * np.abs(mask * expected).max()


@pytest.mark.parametrize("gain", [0.0, 3.0])
def test_other_inputs_that_shrink_or_stop_one_field(gain, folder):
    case = pair(gain, unit=1e20, weight=1e20)
    del case.options["outputs"]
    ltmor.reduce(case.problem, 1.0, tol=1e-4, any_input=True).save(folder / "m.npz")
    model, inputs = ltmor.load(folder / "m.npz", case.V), {"wall": lambda t: 300 + 0.1 * t}
    exact = pair(gain).exact_for(inputs)
    errors, solution = component_errors(model, case, exact, (1, 1e20), inputs=inputs)
    assert errors.max() <= solution.error_bound <= 1e-4
    temperature = next(masks(case.V)) > 0
    still = fields_of(model.solve([0.5, 1.0], inputs={"wall": 300.0}), case.V)[:, temperature]
    assert np.abs(still - 300).max() < 1e-8


@pytest.mark.slow
def test_a_parameter_in_the_coupling():
    case = pair(1.0, unit=1e20, weight=1e20, dimension=2)
    gain = next(c for c in case.loads[1].L.constants() if c.value == 1)
    case.options["parameters"] = {"gain": ltmor.Parameter(0.1, 3, constant=gain)}
    model = ltmor.reduce(case.problem, 1.0, tol=1e-4)
    exact = pair(2.2, dimension=2).exact
    errors, solution = component_errors(model, case, exact, (1, 1e20), parameters={"gain": 2.2})
    assert errors.max() <= solution.error_bound <= 1e-4


def test_one_update_that_sets_both_fields():
    def make(unit):
        case = pair(unit=unit, weight=unit, source=0.0)
        (v, w), x = ufl.TestFunctions(case.V), ufl.SpatialCoordinate(case.V.mesh)
        clock, size = cases.number(case.V, 0.0), cases.number(case.V, unit)
        L = inner(500 * ufl.sin(4 * clock * x[0]), v) + inner(size * ufl.cos(3 * clock + x[0]), w)
        case.loads = [ltmor.Load(L * dx, update=lambda t: setattr(clock, "value", t))]
        return case

    case = make(1e20)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-5)
    errors, solution = component_errors(model, case, make(1.0).exact, (1, 1e20))
    assert errors.max() <= solution.error_bound <= 1e-5


@pytest.mark.parametrize("sideways", [0.0, 1e-4])
@pytest.mark.parametrize("coupled", [False, True])
def test_a_vector_with_a_component_that_hardly_moves(sideways, coupled):
    """With no Poisson effect and a load along x, the other component is zero by symmetry."""
    V = cases.space(6, shape=(2,), cell=cases.mesh.CellType.quadrilateral)
    u, v, x = cases.symbols(V)
    strain = ufl.sym if coupled else lambda tensor: tensor
    load = ltmor.Load(inner(cases.number(V, [1.0, sideways]) * x[0], v) * dx, np.cos)
    a = inner(strain(grad(u)), strain(grad(v))) * dx
    case = Case(inner(u, v) * dx, a, 1.0, [load], [cases.wall(V, [0.0, 0.0])])
    model = ltmor.reduce(case.problem, 1.0, tol=1e-5)
    if sideways:
        errors, solution = component_errors(model, case, case.exact)
        assert errors.max() <= solution.error_bound <= 1e-5
    else:
        fields = fields_of(model.solve([0.1, 1.0]), V)
        assert np.abs(fields[:, 1::2]).max() < 1e-11 < 1e-2 < np.abs(fields[:, ::2]).max()


def test_a_fixed_rank_does_not_hide_a_field():
    case = pair(unit=1e20, weight=1e20)
    errors, solution = component_errors(
        ltmor.reduce(case.problem, 1.0, rank=8), case, pair().exact, (1, 1e20)
    )
    assert errors.max() <= solution.error_bound <= 10 * errors.max()


def test_a_cycle_of_reactions_keeps_the_given_weights():
    V = cases.space(10, 1, shape=(3,))
    u, v, _ = cases.symbols(V)
    m, a = cases.heat_forms(V)
    a += sum(inner(50 * (u[i] - u[(i - 1) % 3]), v[i]) * dx for i in range(3))
    case = Case(m, a, 1.0, u0=lambda x: np.array([1 + x[0], 0 * x[0], 0 * x[0]]))
    model = ltmor.reduce(case.problem, 1.0, tol=1e-5)
    errors, solution = component_errors(model, case, case.exact, (1, 1, 1))
    assert errors.max() <= solution.error_bound <= 1e-5


def test_uncoupled_blocks_of_matrices():
    line = 40 * (2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1))
    stiffness, load = scipy.linalg.block_diag(line, 0.01 * line), np.zeros(60)
    load[[0, 45]] = 1, 1e20
    problem = ltmor.ParabolicProblem.from_matrices(np.eye(60), stiffness, loads=[load], comm=WORLD)
    field = ltmor.reduce(problem, 1.0).solve([1.0]).array(0)
    for block in (slice(30), slice(30, 60)):
        steady = np.linalg.solve(stiffness[block, block], load[block])
        expected = steady - scipy.linalg.expm(-stiffness[block, block]) @ steady
        np.testing.assert_allclose(field[block], expected, atol=1e-5 * expected.max())
