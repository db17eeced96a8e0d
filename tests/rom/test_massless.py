"""A mass that is only semi-definite: the fields without any follow the loads at once."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import stable_cases
from support.parametric_cases import exact_at
from support.reference import WORLD, exact_outputs, fields_of, true_error
from support.stable_cases import check, dense_loop, eddy_currents, mixed_heat

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel

CASES = [
    eddy_currents,
    stable_cases.nedelec,
    mixed_heat,
    stable_cases.lumped_cylinder,
    stable_cases.underintegrated,
]


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
@pytest.mark.parametrize("make", CASES)
def test_the_bound_is_proved(make, tol):
    case = make()
    assert check(case, ltmor.reduce(case.problem, 1.0, tol=tol), tol).certified


@pytest.mark.parametrize("signs", [(-1, 1), (1, -1)])
def test_an_equation_may_be_negated(signs):
    plain, negated = (
        ltmor.reduce(mixed_heat(s).problem, 1.0).solve([1.0]) for s in ((1, 1), signs)
    )
    assert negated.certified
    np.testing.assert_allclose(negated.array(0), plain.array(0), atol=1e-6)
    assert negated.outputs["outflow"] == pytest.approx(plain.outputs["outflow"])


def test_the_air_follows_at_once():
    case = eddy_currents()
    solution = ltmor.reduce(case.problem, 1.0).solve([0, 1e-30, 0.3 - 1e-13, 0.3, 1.0])
    start, first, before, after, _ = fields_of(solution, case.V)
    exact = case.exact
    air, A = (exact.M.diagonal() == 0) & ~exact.fixed, exact.A.toarray()
    assert not start.any()
    assert solution.outputs["air"][0] == 0
    for field, t in ((first, 0), (before, 0.29), (after, 0.3)):
        np.testing.assert_allclose((A @ field)[air], exact.load(t)[air], atol=1e-8)
    has_mass = exact.M.diagonal() > 0
    np.testing.assert_allclose(after[has_mass], before[has_mass], atol=1e-8)


@pytest.mark.parametrize(("scheme", "theta"), [("backward-euler", 1), ("crank-nicolson", 0.5)])
def test_a_scheme_gives_what_its_loop_gives(scheme, theta):
    case, times = eddy_currents(u0=lambda x: x[1]), np.linspace(0, 1, 24)
    case.options["outputs"]["wall"] = ltmor.Flux(case.bcs[0])
    solution = ltmor.reduce(case.problem, 1.0, any_input=True).solve(times, scheme=scheme)
    full = ltmor.solve_full(case.problem, times, scheme=scheme)
    for each in (solution, full):
        np.testing.assert_allclose(
            fields_of(each, case.V), dense_loop(case, times, theta), atol=1e-5
        )
    for name, values in full.outputs.items():
        assert (abs(solution.outputs[name] - values) <= solution.output_bounds[name] + 1e-12).all()


@pytest.mark.slow
def test_parameters_in_the_conductor_and_in_the_air(folder):
    case = eddy_currents(8)
    case.options["parameters"] = {
        "sigma": ltmor.Parameter(10, 100, constant=case.sigma),
        "nu": ltmor.Parameter(0.1, 2, constant=case.nu),
    }
    ltmor.reduce(case.problem, 1.0, tol=1e-4).save(folder / "m.npz")
    model, values = ltmor.load(folder / "m.npz", case.V), {"sigma": 17.0, "nu": 1.3}
    exact = exact_at(case, values)
    error, bound = true_error(model, exact, case.V, parameters=values)
    assert error <= bound <= 1e-4
    times, outputs = exact_outputs(case, exact)
    solution = model.solve(times, parameters=values)
    for name, expected in outputs.items():
        assert (abs(solution.outputs[name] - expected) <= solution.output_bounds[name]).all()


def test_other_inputs_a_file_and_state_space(folder):
    case, times = eddy_currents(), np.linspace(0, 1, 2001)
    ltmor.reduce(case.problem, 1.0, tol=1e-5, any_input=True).save(folder / "m.npz")
    model, inputs = ltmor.load(folder / "m.npz", case.V), {"coil": np.cos, "wall": np.exp}
    error, bound = true_error(model, case.exact_for(inputs), case.V, inputs=inputs)
    assert error <= bound <= 1e-5
    system = model.to_state_space()
    assert system.input_names == ["coil", "wall"]
    signals = np.column_stack([np.cos(times), np.exp(times)])
    y = scipy.signal.lsim(system, signals, times, X0=system.initial_state)[1] + system.output_offset
    np.testing.assert_allclose(
        y[1:, 0], model.solve(times, inputs=inputs).outputs["air"][1:], atol=1e-5
    )


def test_a_body_at_rest_stays_so():
    case = eddy_currents(u0=300.0)
    case.loads, case.bcs = [], [stable_cases.cases.wall(case.V, 300.0)]
    solution = ltmor.reduce(case.problem, 1.0).solve([0.0, 1.0])
    assert solution.error_bound == 0
    assert (solution.array(1) == 300).all()


@pytest.mark.parametrize(("size", "rank"), [(24, 15), (50, 3)])
@pytest.mark.parametrize("seed", range(4))
def test_a_null_space_that_no_row_shows(seed, size, rank):
    random = np.random.default_rng(seed)
    turn, root = np.linalg.qr(random.standard_normal((size, size)))[0], random.random((size, size))
    masses = np.append(10 ** random.uniform(-2, 0, rank), np.zeros(size - rank))
    A = root @ root.T + np.eye(size) + seed % 2 * (root - root.T)
    load, row = random.standard_normal((2, size))
    problem = ltmor.ParabolicProblem.from_matrices(
        turn * masses @ turn.T,
        turn @ A @ turn.T,
        loads=[turn @ load],
        outputs={"y": turn @ row},
        comm=WORLD,
    )
    times = np.linspace(0.01, 1, 30)
    solution = ltmor.reduce(problem, 1.0).solve(times)
    follows = np.vstack([np.eye(rank), -np.linalg.solve(A[rank:, rank:], A[rank:, :rank])])
    steady, rates = np.linalg.solve(A, load), A[:rank] @ follows / masses[:rank, None]
    expected = [
        row @ (steady - follows @ scipy.linalg.expm(-t * rates) @ steady[:rank]) for t in times
    ]
    assert solution.certified
    assert (abs(solution.outputs["y"] - expected) <= solution.output_bounds["y"] + 1e-11).all()
