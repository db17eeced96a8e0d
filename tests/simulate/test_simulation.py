"""The model in a loop."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
from support import cases
from support.model_files import VERSION_5
from support.reference import fields_of
from support.varying_cases import cooled, piped, steps
from ufl import dx, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def plate():
    case = cooled(cells=4, with_wall=True)
    return case, ltmor.reduce(case.problem, 1.0, tol=1e-6, any_input=True)


def by_name(readings):
    return {name: np.array([each[name] for each in readings]) for name in readings[0]}


def assert_its_solution(simulation, readings, expected, tol):
    """The steps gave what the solution gives, within its bounds, which meet the tolerance."""
    solution = simulation.solution()
    assert solution.times[0] == 0 and solution.times[-1] == simulation.time
    assert solution.error_bound <= tol
    for name, values in by_name(readings).items():
        size, bounds = np.abs(values).max(), solution.output_bounds[name][1:]
        np.testing.assert_allclose(solution.outputs[name][1:], values, rtol=0, atol=1e-10 * size)
        assert (np.abs(values - expected[name]) <= bounds + 1e-10 * size).all(), name
        assert bounds.max() <= tol * np.ptp(values), name
    return solution


def test_a_thermostat_with_hysteresis(plate):
    case, model = plate
    simulation, state, is_hot = model.start(), case.case.initial(), False
    readings, expected, switches = [], [], 0
    for dt in np.resize([0.004, 0.007, 0.004], 200):
        inputs, parameters = {"power": 5 if is_hot else 80, "wall": 21}, {"h": 20 if is_hot else 2}
        readings.append(simulation.step(dt, inputs=inputs, parameters=parameters))
        data = case.at(0.0, inputs, parameters)
        expected.append(case.outputs(state := case.advance(state, dt, *data[:4]), *data))
        was_hot, is_hot = is_hot, readings[-1]["sensor"] > (21.5 if is_hot else 22.5)
        switches += was_hot != is_hot
    assert switches > 8
    solution = assert_its_solution(simulation, readings, by_name(expected), 1e-6)
    np.testing.assert_allclose(fields_of(solution, case.case.V)[-1], state, atol=1e-5)


def test_what_is_left_out_keeps_its_signal_and_then_its_number(plate):
    case, model = plate
    simulation, readings = model.start(), []
    for step in range(37):
        given = {"inputs": {"power": 10.0}} if step == 20 else {}
        readings.append(
            simulation.step(1 / 37, **given, **{"parameters": {"h": 9}} if step == 25 else {})
        )
    power = steps([0, 0.3, 20 / 37, 1], [50, 0, 10, 10])
    fan = steps([0, 0.2, 0.45, 0.5, 25 / 37, 1], [2, 20, 2, 7, 9, 9])
    times = np.arange(1, 38) / 37
    grid = np.union1d(times, [0.2, 0.3, 0.45, 0.5, 0.7])
    outputs = case.exponentials(grid, {"power": power}, {"h": fan})[1]
    expected = {name: values[np.isin(grid, times)] for name, values in outputs.items()}
    assert_its_solution(simulation, readings, expected, 1e-6)


def test_a_pump_in_a_flow():
    case = piped(lambda t: 1 + t, cells=4)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-8)
    simulation = model.start()
    outlet = [simulation.step(0.1)["outlet"] for _ in range(10)]
    np.testing.assert_allclose(
        outlet, model.solve(np.arange(1, 11) / 10).outputs["outlet"], atol=1e-8
    )
    simulation, speeds = model.start(), [0.0, 3.0, 1.0, 3.0, 0.5] * 2
    readings = [simulation.step(0.1, parameters={"speed": speed}) for speed in speeds]
    pump = steps(np.arange(11) / 10, [*speeds, 0])
    expected = case.exponentials(np.arange(1, 11) / 10, None, {"speed": pump})[1]
    assert_its_solution(simulation, readings, expected, 1e-8)


def lags(**options):
    """x' + 2 x = sin(5 t) + heater and y' + 3 y = heater."""
    loads = [
        ltmor.Load(np.array([1.0, 0]), lambda t: np.sin(5 * t)),
        ltmor.Load(np.ones(2), 1.0, name="heater"),
    ]
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(2), np.diag([2.0, 3]), loads=loads, outputs={"both": np.eye(2), "x": np.eye(2)[0]}
    )
    return ltmor.reduce(problem, 1.0, any_input=True, **options)


def lag_under_sine(t):
    return (2 * np.sin(5 * t) - 5 * np.cos(5 * t) + 5 * np.exp(-2 * t)) / 29


@pytest.mark.parametrize("lengths", [[1e-3] * 3000, np.random.default_rng(0).uniform(0, 0.1, 60)])
def test_a_function_of_time_goes_on_beyond_the_model(lengths):
    simulation = lags().start()
    readings = by_name([simulation.step(dt, inputs={"heater": 6}) for dt in lengths])
    t = np.cumsum(lengths)
    expected = [lag_under_sine(t) + 3 - 3 * np.exp(-2 * t), 2 - 2 * np.exp(-3 * t)]
    np.testing.assert_allclose(readings["both"].T, expected, atol=1e-11)
    np.testing.assert_array_equal(readings["x"], readings["both"][:, 0])
    assert simulation.time == pytest.approx(t[-1], rel=1e-12)


def test_the_clock_does_not_drift():
    simulation = lags().start()
    for _ in range(10_000):
        simulation.step(1e-4)
    assert simulation.time == pytest.approx(1, abs=3e-16)


@pytest.mark.parametrize("branch", [ltmor.Simulation.copy, copy.copy, copy.deepcopy])
def test_branches_go_on_by_themselves(branch):
    trunk = lags().start()
    for step in range(5000):
        trunk.step(1e-4, inputs={"heater": 3.0})
        if step % 1000 == 0:
            branch(trunk).step(0.1, inputs={"heater": -50})
    other = branch(trunk)
    for simulation, heater in ((other, 9.0), (trunk, 0.0)):
        simulation.step(0.5, inputs={"heater": heater})
    for simulation, heater in ((other, 9.0), (trunk, 0.0)):
        y = simulation.solution().outputs["both"][:, 1]
        middle = 1 - np.exp(-1.5)
        assert len(y) == 5002
        np.testing.assert_allclose(y[-2:], [middle, middle * (np.exp(-1.5) + heater / 3)])


@pytest.mark.parametrize("damping", [None, np.diag([0.5, 0, 0.1])], ids=["none", "not modal"])
@pytest.mark.slow
def test_a_wave_under_feedback(damping):
    mass, stiffness = np.diag([1.0, 2, 1]), 30 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    start, force = np.array([0.1, 0, 0, 0, 1, 0]), np.array([0, 0, 1.0])
    problem = ltmor.WaveProblem.from_matrices(
        mass,
        stiffness,
        damping=damping,
        loads=[ltmor.Load(force, 0.0, name="force")],
        u0=start[:3],
        v0=start[3:],
        outputs={"tip": force},
        parameters={"k": ltmor.Parameter(0, 5, stiffness=np.diag(force))},
    )
    simulation = ltmor.reduce(problem, 2.0, any_input=True).start()
    forces = [-stiffness - 4 * np.diag(force), -(0 * mass if damping is None else damping), force]
    generator = np.vstack(
        [np.eye(3, 7, 3), np.linalg.solve(mass, np.column_stack(forces)), [0] * 7]
    )
    state, readings, expected = np.append(start, 0), [], []
    for dt in [0.02, 0.03] * 40:
        readings.append(simulation.step(dt, inputs={"force": state[6]}, parameters={"k": 4}))
        expected.append((state := scipy.linalg.expm(dt * generator) @ state)[2])
        state[6] = -10 * readings[-1]["tip"]
    assert_its_solution(simulation, readings, {"tip": np.array(expected)}, 1e-6)
    with pytest.raises(ValueError, match="'k' cannot vary in time"):
        simulation.step(0.1, parameters={"k": 3})


def test_a_support_follows_its_signal_but_cannot_jump():
    V = cases.space(8, 1)
    wall = ltmor.Boundary(cases.wall(V, 1.0), lambda t: np.sin(t) ** 4, name="shaker")
    m, a = cases.heat_forms(V)
    outputs = {"tip": ltmor.Probe([1.0]), "force": ltmor.Flux(wall)}
    problem = ltmor.WaveProblem(m, a, damping=0.1 * a, bcs=[wall], outputs=outputs)
    model = ltmor.reduce(problem, 3.0)
    simulation = model.start()
    readings = [simulation.step(0.1) for _ in range(30)]
    loop = ltmor.solve_full(problem, np.linspace(0, 3, 3001)).outputs
    for name, values in by_name(readings).items():
        np.testing.assert_allclose(values, loop[name][100::100], atol=1e-4)
    with pytest.raises(ValueError, match="'shaker' is at .* would hold it at 1. A jump"):
        simulation.step(0.1, inputs={"shaker": 1.0})


def test_bad_input_leaves_the_run_as_it_was(plate):
    _, model = plate
    simulation, twin = model.start(), model.start()
    assert simulation.solution().outputs["sensor"] == pytest.approx([20])
    simulation.step(0.5), twin.step(0.5)
    for dt, options, error, message in [
        (0.0, {}, ValueError, "step dt must be positive, but is 0"),
        (-1, {}, ValueError, "step dt must be positive"),
        (np.nan, {}, ValueError, "step dt is not finite"),
        ("1", {}, TypeError, "step dt must hold real numbers"),
        (1e-20, {}, ValueError, "lost in the rounding of t = 0.5"),
        (
            0.1,
            {"inputs": {"power": 1, "pwr": 1}},
            ValueError,
            "Unknown input 'pwr'.*'power', 'wall'",
        ),
        (
            0.1,
            {"inputs": {"power": 1}, "parameters": {"k": 1}},
            ValueError,
            "Unknown parameter 'k'",
        ),
        (0.1, {"inputs": [1.0]}, TypeError, "inputs must be a dict"),
        (0.1, {"inputs": {"power": np.inf}}, ValueError, "input 'power' is not finite"),
        (0.1, {"inputs": {"power": np.sin}}, TypeError, "input 'power' must hold real numbers"),
        (0.6, {"parameters": {"h": 3}}, ValueError, "signal for 'power' ends at t = 1,"),
        (0.6, {"inputs": {"power": 1, "wall": 1}}, ValueError, "parameter 'h' ends at t = 1,"),
        (0.1, {"parameters": {"h": 30}}, ltmor.AccuracyWarning, r"h = 30 is outside \[2, 20\]"),
    ]:
        with pytest.raises(error, match=message):
            simulation.step(dt, **options)
    assert simulation.step(0.5) == twin.step(0.5)
    np.testing.assert_array_equal(simulation.solution().times, [0, 0.5, 1])


def test_a_parameter_of_the_mass_is_set_once():
    case = cooled(5.0, cells=2, c=None)
    simulation = ltmor.reduce(case.problem, 1.0).start()
    readings = [simulation.step(0.25, parameters={"c": 1.5}), simulation.step(0.05)]
    with pytest.raises(ValueError, match="'c' stands in the mass m"):
        simulation.step(0.1, parameters={"c": 2})
    expected = case.exponentials([0.25, 0.3], None, {"c": 1.5})[1]
    assert_its_solution(simulation, readings, expected, 1e-6)


def test_an_update_follows_itself():
    V = cases.space(3)
    value = cases.number(V, 0.0)

    def update(t):
        value.value = np.cos(t)

    load = ltmor.Load(inner(value, cases.symbols(V)[1]) * dx, update=update, name="source")
    outputs = {"centre": ltmor.Probe((0.5, 0.5))}
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), loads=[load], outputs=outputs)
    simulation = ltmor.reduce(problem, 1.0).start()
    with pytest.raises(ValueError, match="'source' is set by an update function"):
        simulation.step(0.5, inputs={"source": 1.0})
    assert simulation.step(0.5)["centre"] == pytest.approx(np.sin(0.5), abs=1e-6)


def test_a_model_and_a_simulation_that_have_run_can_be_pickled():
    model = ltmor.load(VERSION_5)
    simulation, outputs = model.start(), model.solve([0.5, 1.0]).outputs
    simulation.step(0.1)
    other_model, other = pickle.loads(pickle.dumps((model, simulation)))
    np.testing.assert_equal(other_model.solve([0.5, 1.0]).outputs, outputs)
    np.testing.assert_equal(other.step(0.1), simulation.step(0.1))
