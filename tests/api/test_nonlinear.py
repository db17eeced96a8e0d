"""Nonlinear heat against closed forms, a published fire, and Radau's method on the whole system."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import nonlinear_cases as cases
from ufl import dot, ds, dx, grad

import ltmor_dolfinx as ltmor

TIMES = np.linspace(0, 1, 41)


def reduced(problem, t_end=1.0, tol=1e-4, **options):
    return ltmor.reduce(problem, t_end, tol=tol, certify=False, **options)


def assert_within_estimates(case, solution, reference, tol):
    assert not solution.certified
    assert reference.error(solution) <= solution.error_bound <= tol
    for name, values in solution.outputs.items():
        exact, bounds = reference.output(case, name), solution.output_bounds[name]
        assert (np.abs(values - exact) <= bounds)[1:].all(), name


@pytest.fixture(scope="module")
def bar():
    case = cases.heated_bar()
    return case, reduced(case.problem(), tol=1e-3)


@pytest.mark.parallel
def test_the_square_in_the_standard_fire():
    """Verification case 7 of the SFPE, on a quarter of the square."""
    corners, shape = [[0, 0], [0.1, 0.1]], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [16, 16], shape)
    u, v, T = cases.functions(fem.functionspace(domain, ("Lagrange", 2)))
    hot = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[:2].max(axis=0), 0.1))
    sides = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, hot, 1))(1)
    gas = fem.Constant(domain, default_scalar_type(0))

    def update(t):
        gas.value = 345 * np.log10(8 * t / 60 + 1)

    heat = 10 * (gas - T) + 0.8 * 5.67e-8 * ((gas + 273.15) ** 4 - (T + 273.15) ** 4)
    problem = ltmor.ParabolicProblem(
        2.4e6 * u * v * dx,
        dot(grad(u), grad(v)) * dx,
        unknown=T,
        loads=[ltmor.Load(heat * v * sides, update=update)],
        outputs={p: ltmor.Probe(x) for p, x in [("a", (0, 0)), ("b", (0.1, 0)), ("c", (0.1, 0.1))]},
    )
    with pytest.warns(ltmor.AccuracyWarning, match="estimates.*the problem is nonlinear"):
        model = ltmor.reduce(problem, 10_800, tol=1e-4)
    published = [
        [9, 127, 315, 492, 640, 757],
        [721, 873, 952, 1005, 1045, 1077],
        [809, 921, 984, 1028, 1062, 1089],
    ]
    outputs = model.solve(1800 * np.arange(1, 7)).outputs
    assert np.abs(np.array(list(outputs.values())) - published).max() < 1.5
    assert gas.value == 0
    assert not T.x.array.any()


@pytest.mark.parallel
def test_kirchhoffs_transform():
    """With k = c = 1 + T, the integral of k follows the linear heat equation."""
    V = cases.interval(100, 2, comm=MPI.COMM_WORLD)
    (u, v, T), (x,), bc = cases.functions(V), ufl.SpatialCoordinate(V.mesh), cases.wall(V, 0.0)
    problem = ltmor.ParabolicProblem(
        (1 + T) * u * v * dx,
        (1 + T) * dot(grad(u), grad(v)) * dx,
        unknown=T,
        bcs=[bc],
        u0=ufl.sqrt(1 + 4 * ufl.sin(np.pi * x / 2)) - 1,
        outputs={"end": ltmor.Probe(1.0), "flux": ltmor.Flux(bc)},
    )
    solution, decay = (
        reduced(problem, tol=1e-5).solve(TIMES[1:]),
        np.exp(-(np.pi**2) / 4 * TIMES[1:]),
    )
    assert solution.outputs["end"] == pytest.approx(np.sqrt(1 + 4 * decay) - 1, abs=1e-5)
    assert solution.outputs["flux"] == pytest.approx(-np.pi * decay, abs=1e-4)
    rates = solution.derivative().outputs
    assert rates["end"] == pytest.approx(-(np.pi**2) / 2 * decay / np.sqrt(1 + 4 * decay), abs=1e-3)
    assert rates["flux"] == pytest.approx(np.pi**3 / 4 * decay, abs=2e-2)


def test_nagumos_travelling_wave():
    V = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 120, [-20, 28]), ("Lagrange", 2))
    u, v, T = cases.functions(V)

    def wave(x, t):
        return scipy.special.expit(0.3 * t - x / np.sqrt(2))

    problem = ltmor.ParabolicProblem(
        u * v * dx,
        dot(grad(u), grad(v)) * dx,
        unknown=T,
        loads=[T * (1 - T) * (T - 0.2) * v * dx],
        u0=lambda x: wave(x[0], 0),
        outputs={"at 4": ltmor.Probe(4.0)},
    )
    values = reduced(problem, 20.0).solve(20 * TIMES).outputs["at 4"]
    assert values == pytest.approx(wave(4, 20 * TIMES), abs=1e-4)


def test_a_growth_that_levels_off_is_not_refused():
    """Its linear part alone would grow by exp(27), which a linear problem may not."""
    u, v, T = cases.functions(cases.interval(8))
    a = dot(grad(u), grad(v)) * dx - 30 * (1 - T) * u * v * dx
    problem = ltmor.ParabolicProblem(u * v * dx, a, unknown=T, u0=0.1, outputs={"mean": v * dx})
    values = reduced(problem).solve(TIMES).outputs["mean"]
    assert values == pytest.approx(1 / (1 + 9 * np.exp(-30 * TIMES)), abs=1e-4)


@pytest.mark.slow
def test_the_field_and_each_output_keep_to_their_estimates(bar):
    case, model = bar
    times = TIMES**2
    assert_within_estimates(case, model.solve(times), cases.Reference(case, times, rtol=1e-7), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 10, 25, 5, 6])
def test_random_problems_against_radau(seed):
    _, over_estimate, over_tolerance, has_warned = cases.outcome(seed)
    assert over_estimate <= 1
    assert over_tolerance <= 1 or has_warned


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_scheme_takes_the_steps_of_the_time_loop(bar, scheme):
    case, model = bar
    solution = model.solve(TIMES, scheme=scheme)
    exact = ltmor.solve_full(case.problem(), TIMES, scheme=scheme)
    assert ltmor.relative_error(exact, solution) <= solution.error_bound <= 1e-3
    for name, values in solution.outputs.items():
        assert (np.abs(values - exact.outputs[name]) <= solution.output_bounds[name]).all(), name


@pytest.mark.parallel
@pytest.mark.by_build
def test_the_time_loop_converges_to_the_closed_form_of_radiative_cooling():
    V = cases.square(3, comm=MPI.COMM_WORLD)
    u, v, T = cases.functions(V)
    forms = u * v * dx, (1 + T) * dot(grad(u), grad(v)) * dx
    problem = ltmor.ParabolicProblem(
        *forms, unknown=T, loads=[-(T**4) * v * dx], u0=1.0, outputs={"mean": v * dx}
    )
    for scheme, order in ("backward-euler", 1), ("crank-nicolson", 2):
        ends = [
            ltmor.solve_full(problem, np.linspace(0, 1, count + 1), scheme=scheme).outputs["mean"][
                -1
            ]
            for count in (20, 40)
        ]
        errors = np.abs(np.array(ends) - 4 ** (-1 / 3))
        assert errors[0] / errors[1] == pytest.approx(2**order, rel=0.05)


def test_a_state_outside_the_trained_range_gives_a_warning(bar):
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        bar[1].solve(TIMES, inputs={"heater": 8.0})
    assert any("outside the trained range" in str(each.message) for each in caught)


def test_an_input_that_training_never_used_shows_in_the_estimate():
    V = cases.square(14)
    (u, v, T), x = cases.functions(V), ufl.SpatialCoordinate(V.mesh)
    spots = [ufl.exp(-40 * ((x[0] - c) ** 2 + (x[1] - c) ** 2)) * v * dx for c in (0.1, 0.9)]
    a = 0.01 * (1 + T) * dot(grad(u), grad(v)) * dx
    case = cases.Case(T, u * v * dx, a, [("one", spots[0], 2.0), ("other", spots[1], 0.0)])
    model, inputs = reduced(case.problem(), tol=1e-3), {"one": 0.0, "other": 1.5}
    with pytest.warns(ltmor.AccuracyWarning, match="built for other signals"):
        solution = model.solve(TIMES, inputs=inputs, scheme="backward-euler")
    exact = ltmor.solve_full(case.problem(), TIMES, inputs=inputs)
    assert 1e-3 < ltmor.relative_error(exact, solution) <= solution.error_bound


@pytest.mark.slow
def test_any_input_serves_other_signals_within_their_range():
    case = cases.heated_bar(60)
    model = reduced(case.problem(), tol=1e-3, any_input=True)
    inputs = {
        "heater": lambda t: 1.2 + 0.7 * np.cos(9 * t),
        "wall": cases.steps([0, 0.6], [0.7, 0.55]),
    }
    solution = model.solve(TIMES**2, inputs=inputs)
    assert_within_estimates(case, solution, cases.Reference(case, TIMES**2, inputs, 1e-7), 1e-3)


@pytest.mark.parallel
def test_a_system_keeps_each_component_to_the_tolerance_in_any_units():
    """Hydrogen at 1e25 per cubic metre fills a trap, beside a temperature that speeds it up."""
    V = cases.interval(40, fields=3, comm=MPI.COMM_WORLD)
    u, v, state = cases.functions(V)
    mobile, trapped, kelvin = ufl.split(state)
    capture = 5e-25 * mobile * (1e25 - trapped) - 40 * ufl.exp(-1200 / kelvin) * trapped
    diffusion = 0.3 * kelvin / 300 * u[0].dx(0) * v[0].dx(0) + u[2].dx(0) * v[2].dx(0)
    problem = ltmor.ParabolicProblem(
        dot(u, v) * dx,
        diffusion * dx,
        unknown=state,
        loads=[capture * (v[1] - v[0]) * dx, (1e25 * v[0] + 50 * v[2]) * ds],
        u0=(0, 0, 300),
        outputs={"all": (v[0] + v[1]) * dx, "middle": ltmor.Probe(0.5)},
    )
    solution = reduced(problem, tol=1e-3).solve(TIMES, scheme="backward-euler")
    exact = ltmor.solve_full(problem, TIMES).outputs["middle"]
    assert solution.outputs["all"] == pytest.approx(2e25 * TIMES, abs=2e22)
    assert (np.abs(solution.outputs["middle"] - exact) <= 1e-3 * np.ptp(exact, axis=0)).all()


@pytest.mark.parallel
def test_a_steady_start_is_that_of_the_nonlinear_equation():
    V = cases.interval(20, comm=MPI.COMM_WORLD)
    u, v, T = cases.functions(V)
    sun = ltmor.Load(v * ds, cases.steps([0, 0.5], [1000.0, 0.0]), name="sun")
    problem = ltmor.ParabolicProblem(
        100 * u * v * dx,
        ufl.sqrt(T) * dot(grad(u), grad(v)) * dx,
        unknown=T,
        loads=[sun, -5.67e-8 * T**4 * v * ds],
        u0="steady",
        outputs={"middle": ltmor.Probe(0.5)},
    )
    values = reduced(problem).solve([0, 0.5, 1]).outputs["middle"]
    assert values[:2] == pytest.approx((1000 / 5.67e-8) ** 0.25, abs=1e-6)
    assert values[2] < values[0] - 1


def test_a_body_at_rest_stays_there():
    u, v, T = cases.functions(cases.square(4))
    forms = T * u * v * dx, T * dot(grad(u), grad(v)) * dx
    loads, outputs = [5.67e-8 * (293.15**4 - T**4) * v * ds], {"mean": v * dx}
    problem = ltmor.ParabolicProblem(*forms, unknown=T, loads=loads, u0=293.15, outputs=outputs)
    assert reduced(problem).solve(TIMES).outputs["mean"] == pytest.approx(293.15, abs=1e-10)


def test_a_fixed_rank_and_a_truncated_model_estimate_their_errors(bar):
    case, model = bar
    exact = ltmor.solve_full(case.problem(), TIMES)
    for small in model.truncate(6), reduced(case.problem(), tol=1e-3, rank=6):
        assert small.rank == 6
        with pytest.warns(ltmor.AccuracyWarning) if small._contents.tol == 1e-3 else np.errstate():
            solution = small.solve(TIMES, scheme="backward-euler")
        assert 1e-4 < ltmor.relative_error(exact, solution) <= solution.error_bound
