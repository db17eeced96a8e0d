"""Parameters that vary in time."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.integrate
import ufl
from support import cases
from support.reference import fields_of
from support.varying_cases import FAN, cooled, leaky_pair, piped, steps
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel

BREAKS = [0.2, 0.3, 0.45, 0.5, 0.6, 0.7, 0.8]
TIMES = np.linspace(0, 1, 41)


@pytest.fixture(scope="module")
def fan():
    case = cooled(cells=10, with_wall=True)
    return case, ltmor.reduce(case.problem, 1.0, tol=1e-3)


def assert_within_bounds(solution, expected, slack=0.0, first=0):
    for name, values in expected.items():
        errors = np.abs(solution.outputs[name][first:] - values)
        assert (errors <= solution.output_bounds[name][first:] + slack * np.ptp(values)).all(), name


def test_a_fan_schedule(fan):
    case, model = fan
    error, solution = case.check(model, BREAKS, 1e-3)
    assert solution.certified and solution.error_bound < 50 * error
    assert model.report.error_bound == pytest.approx(solution.error_bound, rel=0.1)
    assert "h in [2, 20] (a signal)" in str(model)


@pytest.mark.slow
def test_any_schedule_with_any_input():
    case = cooled(cells=12)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-2, any_input=True)
    random = np.random.default_rng(3)
    for count in (2, 12):
        times = np.concatenate([[0], np.sort(random.random(count)), [1]])
        fan, power = (steps(times, random.uniform(*ends, count + 2)) for ends in ([2, 20], [0, 90]))
        case.check(model, times[1:-1], 1e-2, {"power": power}, {"h": fan})
    case.check(model, BREAKS, 1e-2, parameters={"h": 3.0})


@pytest.mark.slow
def test_a_schedule_beside_a_fixed_parameter_of_the_mass():
    case = cooled(cells=3, with_wall=True, c=None)
    case.check(ltmor.reduce(case.problem, 1.0, tol=1e-3), BREAKS, 1e-3, parameters={"c": 1.7})


def test_a_smooth_flow_ramp():
    case = piped(lambda t: 3 * np.sin(np.pi * t / 2) ** 2)
    solution = ltmor.reduce(case.problem, 1.0, tol=1e-5).solve(TIMES[1:])
    (M, still, *_), (_, moving, *_) = (case.dense({"speed": value}) for value in (0.0, 1.0))

    def by_exponentials(count):
        state, states = case.case.initial(), []
        for t in (np.arange(40 * count) + 0.5) / (40 * count):
            A = still + 3 * np.sin(np.pi * t / 2) ** 2 * (moving - still)
            states.append(
                state := case.advance(state, 1 / (40 * count), M, A, 0 * state, case.walls[0])
            )
        return np.array(states[count - 1 :: count])

    states = (4 * by_exponentials(32) - by_exponentials(16)) / 3
    outlet = states @ case.dense({"speed": 0.0})[3]["outlet"]
    assert_within_bounds(solution, {"outlet": outlet}, 1e-9)
    assert solution.output_bounds["outlet"].max() <= 1e-5 * np.ptp(outlet)
    assert solution.error_bound <= 1e-5
    np.testing.assert_allclose(fields_of(solution, case.case.V), states, atol=1e-4)


def decay(signal, low=0.5, high=4.0, power=1):
    """A uniform field whose exact solution is exp(-integral of k**power)."""
    V = cases.space(4)
    u, v, _ = cases.symbols(V)
    k = cases.number(V, 1.0)
    return ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(grad(u), grad(v)) * dx + inner(k**power * u, v) * dx,
        u0=1.0,
        outputs={"mean": inner(1.0, v) * dx, "rate": inner(k**power, v) * dx},
        parameters={"k": ltmor.Parameter(low, high, constant=k, signal=signal)},
    )


SIGNALS = {
    "sine": lambda t: 2 + 1.5 * np.sin(9 * t),
    "trapezoid": ltmor.Table([0, 0.2, 0.3, 0.6, 0.6, 1], [0.5, 0.5, 4, 4, 1, 2]),
    "branches": lambda t: 1.0 if t < 0.37 else 3.0,
}


def integral_of(function, times):
    return np.array(
        [
            scipy.integrate.quad(function, 0, t, points=[0.2, 0.3, 0.37, 0.6], epsabs=1e-14)[0]
            for t in times
        ]
    )


@pytest.mark.parametrize("power", [1, -1, 0.5, 2])
@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
def test_a_closed_form_with_its_rates(signal, power):
    times = TIMES[:-1] + 0.013
    solution = ltmor.reduce(decay(signal, power=power), times[-1], tol=1e-7).solve(times)
    mean = np.exp(-integral_of(lambda t: signal(t) ** power, times))
    weight = np.array([signal(t) ** power for t in times])
    assert_within_bounds(solution, {"mean": mean, "rate": weight * mean}, 1e-13)
    rates = solution.derivative()
    slope = np.array(
        [(signal(t + 1e-6) ** power - signal(t - 1e-6) ** power) / 2e-6 for t in times]
    )
    np.testing.assert_allclose(rates.outputs["mean"], -weight * mean, atol=1e-6)
    np.testing.assert_allclose(rates.outputs["rate"], (slope - weight**2) * mean, atol=1e-5)
    np.testing.assert_allclose(rates.array(7), -weight[7] * mean[7], atol=1e-6)
    second = rates.derivative().outputs["mean"]
    np.testing.assert_allclose(second, (weight**2 - slope) * mean, atol=1e-4)


def test_a_signal_that_touches_an_end_of_zero():
    signal = lambda t: 4 * np.sin(7 * t) ** 2  # noqa: E731
    solution = ltmor.reduce(decay(signal, low=0.0), 1.0).solve(TIMES)
    assert_within_bounds(solution, {"mean": np.exp(-2 * TIMES + np.sin(14 * TIMES) / 7)}, 1e-13)


def test_the_error_of_the_integrator_is_in_the_bound(monkeypatch):
    model = ltmor.reduce(decay(SIGNALS["sine"]), 1.0, tol=1e-9)
    monkeypatch.setattr("ltmor_dolfinx.integrate.scheduled.spans._BEST_ACCURACY", 1e-2)
    with pytest.warns(ltmor.AccuracyWarning, match="above tol"):
        solution = model.solve(TIMES)
    mean = np.exp(-integral_of(SIGNALS["sine"], TIMES))
    assert np.abs(solution.outputs["mean"] - mean).max() > 1e-7
    assert_within_bounds(solution, {"mean": mean})


def test_more_values_than_are_kept(monkeypatch):
    monkeypatch.setattr("ltmor_dolfinx.integrate.scheduled.spans._KEPT", 0)
    times, values = np.linspace(0, 1, 101), np.random.default_rng(0).uniform(0.5, 4, 101)
    solution = ltmor.reduce(decay(steps(times, values)), 1.0).solve(times)
    assert_within_bounds(solution, {"mean": np.exp(-np.cumsum([0, *values[:-1]]) / 100)}, 1e-14)


@pytest.mark.parametrize("scheme, theta", [("backward-euler", 1), ("crank-nicolson", 0.5)])
def test_the_schemes_against_a_plain_loop(fan, scheme, theta):
    case, model = fan
    state, fixed, sensor = case.case.initial(), case.fixed, []
    for start, end in itertools.pairwise(TIMES):
        old, (M, A, load, wall, rows) = (case.at(t, {}, {}) for t in (start, end))
        A, load = theta * A + (1 - theta) * old[1], theta * load + (1 - theta) * old[2]
        matrix, right = 40 * M + theta * A, (40 * M - (1 - theta) * A) @ state + load
        matrix[fixed], right[fixed] = np.eye(len(M))[fixed], wall[fixed]
        sensor.append(rows["sensor"] @ (state := np.linalg.solve(matrix, right)))
    full = ltmor.solve_full(case.problem, TIMES, scheme=scheme)
    np.testing.assert_allclose(full.outputs["sensor"][1:], sensor, rtol=1e-10)
    solution = model.solve(TIMES, scheme=scheme)
    assert_within_bounds(solution, full.outputs, 1e-10)
    assert ltmor.relative_error(full, solution) <= 1e-3


@pytest.mark.parametrize("route", ["rank", "truncate"])
def test_a_few_modes_keep_a_true_bound(fan, route):
    case, model = fan
    small = model.truncate(25) if route == "truncate" else ltmor.reduce(case.problem, 1.0, rank=25)
    with pytest.warns(ltmor.AccuracyWarning) if route == "truncate" else nullcontext():
        solution = small.solve(TIMES[1:] - 0.01)
    grid = np.union1d(solution.times, BREAKS)
    states, outputs = case.exponentials(grid)
    asked = np.isin(grid, solution.times)
    assert small.rank == 25 and 1e-3 < solution.error_bound < 1
    assert_within_bounds(solution, {name: values[asked] for name, values in outputs.items()})
    np.testing.assert_allclose(fields_of(solution, case.case.V), states[asked], atol=0.05)


def test_a_model_for_constant_values_takes_a_schedule_too():
    case = cooled(None, cells=10)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-2, output_tol=np.inf)
    with pytest.warns(ltmor.AccuracyWarning, match="built for constant values of 'h'"):
        solution = model.solve(TIMES[1:], parameters={"h": FAN})
    assert_within_bounds(
        solution, {"sensor": case.exponentials(TIMES[1:], None, {"h": FAN})[1]["sensor"]}
    )


def test_two_species_with_a_varying_exchange():
    V = cases.space(4, shape=(2,))
    u, v, x = cases.symbols(V)
    k = cases.number(V, 1.0)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(grad(u), grad(v)) * dx + inner(k * (u[0] - u[1]), v[0] - v[1]) * dx,
        loads=[inner(ufl.cos(np.pi * x[0]) + 1, v[0]) * dx],
        outputs={"gap": inner(1.0, v[0] - v[1]) * dx},
        parameters={"k": ltmor.Parameter(1, 5, constant=k, signal=steps([0, 0.5, 1], [1, 5, 5]))},
    )
    solution = ltmor.reduce(problem, 1.0, tol=1e-5).solve([0.5, 1.0])
    source = ltmor.solve_full(problem, [1e-9]).outputs["gap"][0] / 1e-9
    first = source * (1 - np.exp(-1)) / 2
    expected = [first, source / 10 + (first - source / 10) * np.exp(-5)]
    np.testing.assert_allclose(solution.outputs["gap"], expected, rtol=1e-5)


@pytest.mark.parametrize("signal", [steps([0, 0.4, 1], [1, 4, 4]), lambda t: 1 + 3 * t])
@pytest.mark.slow
def test_a_parameter_where_there_is_no_mass(signal):
    problem = leaky_pair(signal, "x")
    solution = ltmor.reduce(problem, 1.0, tol=1e-4).solve([0.25, 1.0])
    rate = lambda t: signal(t) / (1 + signal(t))  # noqa: E731
    integrals = [scipy.integrate.quad(rate, 0, t, points=[0.4])[0] for t in solution.times]
    assert_within_bounds(solution, {"x": np.exp(-np.array(integrals))}, 1e-12)


def test_an_output_without_mass_under_a_parameter_there_says_that_it_has_no_bound():
    problem = leaky_pair(FAN, "y", 2, 20)
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        solution = ltmor.reduce(problem, 1.0, tol=1e-4).solve([0.3])
    assert "reads fields without mass has no bound" in str(caught[-1].message)
    assert solution.output_bounds["y"] == [np.inf]
    assert solution.outputs["y"] == pytest.approx([np.exp(-0.4 / 3 - 2 / 21) / 21])


def test_a_smooth_film_on_a_part_without_mass():
    """The trial space then has fields whose mass is rounding, and which jump at the start."""
    V = cases.space(6)
    u, v, x = cases.symbols(V)
    h = cases.number(V, 1.0)
    problem = ltmor.ParabolicProblem(
        inner(ufl.conditional(x[0] < 0.5, 1, 0) * u, v) * dx,
        inner(grad(u), grad(v)) * dx + inner(h * u, v) * ds,
        loads=[inner(1 + x[0] * x[1], v) * dx],
        outputs={"solid": ltmor.Probe((0.2, 0.4))},
        parameters={"h": ltmor.Parameter(0.5, 4, constant=h, signal=SIGNALS["sine"])},
    )
    solution = ltmor.reduce(problem, 1.0, tol=1e-4).solve([1.0])
    coarse, fine = (
        ltmor.solve_full(problem, np.linspace(0, 1, n + 1)).outputs["solid"][-1] for n in (100, 200)
    )
    assert solution.outputs["solid"] == pytest.approx([2 * fine - coarse], rel=3e-4)


def test_a_steady_start_is_that_of_the_first_value():
    V = cases.space(4)
    u, v, _ = cases.symbols(V)
    h = cases.number(V, 7.0)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(grad(u), grad(v)) * dx + inner(h * u, v) * ds,
        loads=[inner(8.0, v) * dx],
        u0="steady",
        outputs={"rim": inner(0.25, v) * ds},
        parameters={"h": ltmor.Parameter(2, 20, constant=h, signal=FAN)},
    )
    model = ltmor.reduce(problem, 1.0, tol=1e-4)
    np.testing.assert_allclose(model.solve([0, 0.19, 1]).outputs["rim"][:2], 1, rtol=1e-4)
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        model.solve([1.0], parameters={"h": 20.0})
    assert "steady state for 'h' = 2, but that parameter now starts at 20" in str(caught[0].message)


def test_a_saved_model_keeps_its_schedule(folder):
    model = ltmor.reduce(decay(SIGNALS["sine"], power=2), 1.0)
    model.save(folder / "model.npz")
    loaded = ltmor.load(folder / "model.npz")
    mean = np.exp(-integral_of(lambda t: SIGNALS["sine"](t) ** 2, TIMES))
    assert_within_bounds(loaded.solve(TIMES), {"mean": mean}, 1e-13)
    with pytest.raises(ValueError, match="stored signal for parameter 'k' ends at t = 1,"):
        loaded.solve([2.0])


def test_refusals_and_warnings(fan):
    _, model = fan
    with pytest.raises(ValueError, match="'c' stands in the mass m.*stored energy"):
        cooled(c=FAN).problem  # noqa: B018
    heavy = cooled(None, cells=2, c=None).problem
    for solve in (
        ltmor.reduce(heavy, 1.0, tol=0.1).solve,
        lambda *a, **k: ltmor.solve_full(heavy, *a, **k),
    ):
        with pytest.raises(ValueError, match="'c' stands in the mass m"):
            solve(TIMES, parameters={"c": lambda t: 1 + t})
    spring = ltmor.Parameter(1, 2, stiffness=np.eye(2), signal=FAN)
    with pytest.raises(ValueError, match="'k' cannot vary in time: only those of a heat problem"):
        ltmor.WaveProblem.from_matrices(np.eye(2), np.eye(2), parameters={"k": spring})
    with pytest.raises(TypeError, match="signal of parameter 'h' must be a number, a function"):
        cooled([1, 2]).problem  # noqa: B018
    with pytest.raises(ValueError, match="for parameter 'h' ends at t = 1,"):
        model.solve([2.0])
    with pytest.raises(ValueError, match="'h' follows a signal. Give it a number"):
        model.to_state_space()
    with pytest.warns(ltmor.AccuracyWarning, match=r"k = 20 is outside \[0.5, 4\]"):
        ltmor.reduce(decay(FAN), 1.0)


def test_a_signal_that_reads_another_parameter_is_refused():
    case = cooled(lambda t: 2 + t * constants["c"].constant.value.real, cells=2, c=None)
    constants = case.case.options["parameters"]
    with pytest.raises(ValueError, match="'c' stands in the signal of parameter 'h'"):
        ltmor.reduce(case.problem, 1.0)


def test_an_update_that_changes_the_stiffness_points_to_signals():
    V = cases.space(2)
    u, v, _ = cases.symbols(V)
    h = cases.number(V, 1.0)

    def update(t):
        h.value = 1 + t

    load = ltmor.Load(inner(h, v) * ds, update=update)
    problem = ltmor.ParabolicProblem(inner(u, v) * dx, inner(h * u, v) * ds, loads=[load])
    with pytest.raises(ValueError, match=r"Parameter\(low, high, constant=, signal=\)"):
        ltmor.reduce(problem, 1.0)
