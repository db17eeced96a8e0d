"""Signals of every kind, and other signals than those a model was built for."""

import math
import tracemalloc

import numpy as np
import pytest
from support import cases
from support.reference import Exact, fields_of, true_error

import ltmor_dolfinx as ltmor


def integrator(signal):
    """u' = signal."""
    load = ltmor.Load([1.0], signal, name="b")
    return ltmor.ParabolicProblem.from_matrices(
        np.eye(1), np.zeros((1, 1)), loads=[load], outputs={"u": [1.0]}
    )


@pytest.mark.parametrize(
    ("signal", "integral"),
    [
        (2.5, 2.5),
        (lambda t: 3, 3),
        (math.exp, math.e - 1),
        (lambda t: np.sin(400 * t), (1 - np.cos(400)) / 400),
        (lambda t: max(t, 1 / 3), 5 / 9),
        (lambda t: 1.0 if t > 0 else 0.0, 1),
        (lambda t: np.sign(t - 0.3), 0.4),
        (lambda t: t % 0.1 < 0.03, 0.3),
        (np.sqrt, 2 / 3),
        (lambda t: np.max([t, 0 * t + 0.5]), 0.625),  # Wrong for an array, with no error.
        (lambda t: np.interp(t, np.linspace(0, 1, 302), np.arange(302) % 2), 0.5),
        (ltmor.Table([-1, 0.5, 2], [0, 3, 0]), 2.5),
    ],
)
def test_a_signal_is_integrated_to_rounding(signal, integral):
    solution = ltmor.reduce(integrator(signal), 1.0, tol=1e-9).solve([1.0])
    assert solution.outputs["u"][0] == pytest.approx(integral, abs=1e-11)


@pytest.mark.parametrize(("interpolation", "area"), [("previous", 100), ("linear", 50)])
def test_a_short_pulse_in_a_long_table_is_never_stepped_over(interpolation, area):
    times = [0, 654_321, 654_421, 1e6] if area == 100 else [0, 654_321, 654_371, 654_421, 1e6]
    values = np.arange(len(times)) == len(times) - 3
    table = ltmor.Table(times, values, interpolation=interpolation)
    assert ltmor.reduce(integrator(table), 1e6).solve([1e6]).outputs["u"] == pytest.approx(
        [area], rel=1e-10
    )


def test_a_pulse_in_a_callable_is_found_if_an_output_time_falls_in_it():
    model = ltmor.reduce(integrator(lambda t: 1 + 1e6 * (abs(t - 0.41234) < 5e-7)), 1.0)
    assert model.solve([0.41234, 1.0]).outputs["u"][-1] == pytest.approx(2, abs=1e-8)


def test_a_noisy_signal_is_named_as_the_cause():
    with pytest.warns(ltmor.AccuracyWarning, match="too rough or noisy"):
        ltmor.reduce(integrator(lambda t: np.sin(t).astype(np.float32)), 1.0, tol=1e-10)


@pytest.mark.slow
def test_many_uneven_rows():
    random = np.random.default_rng(0)
    times = np.append(0, np.cumsum(random.uniform(0.8, 1.25, 60)))
    table = ltmor.Table(times, random.standard_normal(61))
    mass, vector = np.eye(30), np.ones(30)
    stiffness = np.diag(np.logspace(-2, 2, 30))
    problem = ltmor.ParabolicProblem.from_matrices(
        mass, stiffness, loads=[ltmor.Load(vector, table)]
    )
    exact = Exact(
        mass, stiffness, lambda t: table(t) * vector, 0 * vector, times[-1], breaks=times[1:-1]
    )
    for tol in (1e-2, 1e-8):
        error, bound = true_error(ltmor.reduce(problem, times[-1], tol=tol), exact)
        assert error <= bound <= min(tol, 5 * error)


def test_regular_times_inside_the_rows_of_a_regular_table():
    rates, values = np.logspace(0, 2, 12), np.random.default_rng(2).standard_normal(41)
    table = ltmor.Table(np.arange(41), values, interpolation="previous")
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(12), np.diag(rates), loads=[ltmor.Load(np.ones(12), table)]
    )
    states = [np.zeros(12)]
    for value in np.repeat(values[:-1], 50):
        states.append(np.exp(-rates / 50) * (states[-1] - value / rates) + value / rates)
    solution = ltmor.reduce(problem, 40.0, rank=12).solve(np.linspace(0, 40, 2001))
    np.testing.assert_allclose([solution.array(i) for i in range(2001)], states, atol=1e-10)


@pytest.mark.parallel
@pytest.mark.slow
def test_any_input():
    case = cases.switched_walls()
    model = ltmor.reduce(case.problem, 1.0, tol=1e-5, any_input=True)
    for inputs in [
        {"left": lambda t: np.sin(9 * t), "heater": 0.0},
        {
            "left": 0.0,
            "bottom": 0.0,
            "heater": ltmor.Table([0, 0.3, 1], [50, 0, 0], interpolation="previous"),
        },
    ]:
        error, bound = true_error(model, case.exact_for(inputs), case.V, inputs=inputs)
        assert error <= bound <= 1e-5


def test_other_inputs_than_a_model_was_built_for_warn():
    V = cases.space(10)
    loads = [cases.unit_load(V, 1.0), ltmor.Load(ltmor.Probe((0.8, 0.8)), 0.0, name="spot")]
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), loads=loads, bcs=[cases.wall(V)])
    with pytest.warns(ltmor.AccuracyWarning, match="any_input=True"):
        assert ltmor.reduce(problem, 1.0).solve([1.0], inputs={"spot": 1.0}).error_bound > 0.01
    assert (
        ltmor.reduce(problem, 1.0, any_input=True).solve([1.0], inputs={"spot": 1.0}).error_bound
        < 1e-6
    )


@pytest.mark.slow
def test_a_million_times_take_little_memory_and_no_python_loop():
    model = ltmor.reduce(cases.switched_walls().problem, 1.0, rank=30)
    times, calls = np.linspace(0, 1, 10**6), []
    tracemalloc.start()
    solution = model.solve(
        times,
        inputs={"heater": lambda t: calls.append(1) or 5.0 * (t > 0.8) + abs(t - 0.7) * (t <= 0.8)},
    )
    last, peak = solution.array(-1), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 2**30
    assert len(calls) < 10_000
    np.testing.assert_allclose(last, fields_of(model.solve([1.0]))[0], atol=1e-10)


def test_signals_are_callable():
    steps = ltmor.Table([0, 1, 2], [5, 7, 9], interpolation="previous")
    assert steps([0, 0.99, 1, 2]).tolist() == [5, 5, 7, 9]
    assert ltmor.Table([0, 2], [1, 3])(0.5) == 1.5
    assert ltmor.Analytic(np.exp, lambda s: 1 / (s - 1))(0.0) == 1
    with pytest.raises(ValueError, match="covers only"):
        steps(2.1)
