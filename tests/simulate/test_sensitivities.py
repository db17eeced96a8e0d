"""Sensitivities: against closed forms, and differences of dense solutions and of the model."""

import numpy as np
import pytest
import ufl
from support import cases
from support.boards import AIR, POWER, T_END, Board
from support.model_files import VERSION_1, VERSION_2
from ufl import ds, dx, inner

import ltmor_dolfinx as ltmor

TIMES = np.linspace(0, T_END, 21)


def assert_differences(model, times, values, share=1e-6, **options):
    """Against central differences of the model itself."""
    options |= {"bounds": False}
    solution = model.solve(times, parameters=values, sensitivities=list(values), **options)
    for name, value in values.items():
        ahead, behind = (
            model.solve(times, parameters=values | {name: value * (1 + step)}, **options).outputs
            for step in (1e-4, -1e-4)
        )
        for output, found in solution.sensitivities[name].items():
            expected = (ahead[output] - behind[output]) / (2e-4 * value)
            size = np.abs(expected).max() + np.ptp(solution.outputs[output]) / value
            assert found.shape == expected.shape
            assert np.abs(found - expected).max() <= share * size, (name, output)


def test_a_lump_has_its_closed_form_even_where_the_parameter_is_zero():
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(2),
        np.eye(2),  # Two equal rates
        loads=[ltmor.Load([1.0, 2.0])],
        outputs={"both": np.eye(2)},
        parameters={"h": ltmor.Parameter(0, 2, stiffness=np.diag([1.0, 0]))},
    )
    times = np.linspace(0, 3, 7)
    solution = ltmor.reduce(problem, 3.0).solve(times, parameters={"h": 0}, sensitivities="h")
    exact = np.column_stack([times * np.exp(-times) + np.expm1(-times), 0 * times])
    assert solution.sensitivities["h"]["both"] == pytest.approx(exact, abs=1e-9)


@pytest.fixture(scope="module")
def built():
    board = Board(8, wall=True, ranges={"k": (20, 60), "h": (5e3, 5e4), "c": (1e6, 3e6)})
    problem = board.problem({"hottest": ltmor.Max()})
    return board, ltmor.reduce(problem, T_END, tol=1e-5, any_input=True, certify=False)


def test_they_are_those_of_the_whole_problem(built):
    board, model = built
    values = {"k": 25.0, "h": 1e4, "c": 2.5e6}
    solution = model.solve(TIMES, inputs={"right": 0}, parameters=values, sensitivities=values)
    for name, value in values.items():
        sides = [board.dense(**values | {name: value * f}) for f in (1 + 1e-4, 1 - 1e-4)]
        ahead, behind = (dense.under_tables(TIMES, {"left": POWER}) for dense in sides)
        changes = (ahead - behind) @ sides[0].vectors["left"], ahead.max(1) - behind.max(1)
        for output, change in zip(("left", "hottest"), changes, strict=True):
            exact = change / (2e-4 * value)
            assert solution.sensitivities[name][output] == pytest.approx(
                exact, abs=1e-4 * np.abs(exact).max()
            )


@pytest.mark.parametrize(
    "options", [{}, {"scheme": "backward-euler"}, {"scheme": "crank-nicolson"}, {"period": 35.0}]
)
def test_they_follow_a_wall_that_moves_under_every_scheme(built, options):
    inputs = {"wall": lambda t: AIR + 5 + 10 * np.sin(t / 7)}
    assert_differences(built[1], TIMES, {"k": 25.0, "h": 1e4, "c": 2.5e6}, inputs=inputs, **options)


@pytest.mark.parametrize("scheme", ["exact", "newmark"])
def test_a_wave_with_a_dashpot_and_an_initial_velocity(scheme):
    V = cases.space(10, 1)
    (u, v, x), (m, a) = cases.symbols(V), cases.heat_forms(V)
    constants = {name: cases.number(V, 1.0) for name in ("rho", "speed", "c")}
    rho, speed, c = constants.values()
    problem = ltmor.WaveProblem(
        inner(ufl.conditional(x[0] < 0.5, rho, 1) * u, v) * dx,
        speed**2 * a,
        damping=inner(c * u, v) * ds + 0.1 * m,
        loads=[ltmor.Load(inner(speed, v) * dx, np.cos)],
        bcs=[wall := ltmor.Boundary(cases.wall(V, 1.0), lambda t: np.sin(t) ** 2)],
        v0=lambda x: x[0],
        outputs={"end": ltmor.Probe(1.0), "reaction": ltmor.Flux(wall)},
        parameters={n: ltmor.Parameter(0.5, 2, constant=each) for n, each in constants.items()},
    )
    model = ltmor.reduce(problem, 3.0, tol=1e-4, certify=False)
    assert_differences(
        model, np.linspace(0, 3, 61), {"rho": 1.3, "speed": 0.8, "c": 0.6}, 1e-5, scheme=scheme
    )


@pytest.mark.slow
def test_a_flow_with_a_layer_without_mass():
    V = cases.space(16, 1)
    (u, v, x), k = cases.symbols(V), cases.number(V, 1.0)
    a = inner(ufl.conditional(x[0] > 0.75, 1 / k, 0.2) * u.dx(0), v.dx(0)) * dx
    problem = ltmor.ParabolicProblem(
        inner(ufl.conditional(x[0] > 0.75, 0.0, 1.0) * u, v) * dx,
        a + inner(k * u.dx(0), v) * dx,
        loads=[ltmor.Load(ltmor.Probe(1.0), np.cos)],
        bcs=[cases.wall(V)],
        outputs={"end": ltmor.Probe(1.0), "inside": inner(k, v) * dx},
        parameters={"k": ltmor.Parameter(0.5, 2, constant=k)},
    )
    assert_differences(
        ltmor.reduce(problem, 2.0, tol=1e-5), np.linspace(0, 2, 11), {"k": 0.7}, 1e-5
    )


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_old_files_have_them_too(path):
    model = ltmor.load(path)
    values = {name: np.mean(limits) for name, limits in model.parameters.items()}
    assert_differences(model, np.linspace(0, model.t_end, 9), values, 1e-5)


def test_without_bounds_they_are_infinite_and_only_a_range_warns(built):
    model = built[1]
    plain, quick = (model.solve(TIMES, parameters={"k": 50}, bounds=b) for b in (True, False))
    assert quick.outputs["left"] == pytest.approx(plain.outputs["left"], abs=1e-4)
    assert quick.error_bound == np.inf and np.isinf(quick.output_bounds["left"]).all()
    assert quick.array(3) == pytest.approx(plain.array(3)) and not quick.sensitivities
    with pytest.warns(ltmor.AccuracyWarning, match="k = 99 is outside"):
        model.solve(TIMES, parameters={"k": 99}, bounds=False)


def test_a_range_of_one_value_says_nothing_of_the_slope_and_warns():
    model = ltmor.reduce(Board(6, ranges={"k": (30, 30)}).problem(), T_END, certify=False)
    with pytest.warns(ltmor.AccuracyWarning, match="range of 'k' is too narrow"):
        model.solve(TIMES, sensitivities=["k"], bounds=False)


@pytest.mark.filterwarnings("ignore:The (error )?(bound|estimate)")
def test_too_few_modes_for_the_slope_warn(built):
    with pytest.warns(ltmor.AccuracyWarning, match="sensitivity of .* to 'k' changes"):
        built[1].truncate(3).solve(TIMES, sensitivities=["k"])


def test_bad_arguments_get_their_true_cause(built):
    model = built[1]
    with pytest.raises(ValueError, match="Unknown parameter 'left'"):
        model.solve(TIMES, sensitivities=["left"])
    with pytest.raises(TypeError, match="names of parameters"):
        model.solve(TIMES, sensitivities=True)
    with pytest.raises(ValueError, match="'h' follows a signal"):
        model.solve([1], parameters={"h": lambda t: 1e4 + t}, sensitivities=["k"], bounds=False)
