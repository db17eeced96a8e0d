"""Estimates from nested spaces cover the true error, against dense references."""

import math

import numpy as np
import pytest
from support import cases, random_problems, stable_cases, varying_cases, wave_cases
from support.parametric_cases import exact_at, materials
from support.reference import fields_of, true_error
from support.system_cases import masks, pair
from support.wave_reference import check_outputs
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.full.system import solvers
from ltmor_dolfinx.linalg import choices
from ltmor_dolfinx.offline.enrich import laplace_points

KINDS = random_problems.KINDS
SLOW_KINDS = {"parameters", "schedule", "long_schedule", "wave_parameters", "resonance"}


def slow_if(condition, *values, **options):
    return pytest.param(*values, marks=[pytest.mark.slow] * condition, **options)


@pytest.mark.parametrize(
    "seed",
    [
        slow_if(kind.__name__ in SLOW_KINDS, 2 * len(KINDS) + i, id=kind.__name__)
        for i, kind in enumerate(KINDS)
    ],
)
def test_a_random_problem_of_each_kind(seed):
    outcome = random_problems.outcome(seed)
    assert max(outcome.field, outcome.outputs) <= 1
    assert outcome.over_tolerance <= 1 or outcome.has_warned
    assert not outcome.has_warned or outcome.kind.startswith("other")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [198, 214], ids=["a film that falls fortyfold", "a rough start"])
def test_the_steps_keep_to_the_solution_where_the_loads_are_far_larger(seed):
    outcome = random_problems.outcome(seed)
    assert max(outcome.field, outcome.outputs, outcome.over_tolerance) <= 1
    assert not outcome.has_warned


@pytest.mark.parametrize("seed", [2019, 2063], ids=["a faint output", "steps"])
def test_loose_solves_hide_no_error_from_the_estimate(seed, monkeypatch):
    monkeypatch.setattr(solvers, "_is_affordable", lambda *_: False)
    monkeypatch.setattr(choices, "CHEAP_3D", 0)
    monkeypatch.setattr(laplace_points, "_TINY", 0)
    outcome = random_problems.outcome(seed)
    assert max(outcome.field, outcome.outputs, outcome.over_tolerance) <= 1
    assert not outcome.has_warned


@pytest.mark.parallel
@pytest.mark.parametrize("make", [slow_if(i % 4 > 0, make) for i, make in enumerate(cases.HARD)])
def test_the_hard_cases_of_heat(make):
    case = make()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-4, certify=False)
    error, estimate = true_error(model, case.exact, case.V)
    assert error - 1e-11 <= estimate <= 1e-4


@pytest.mark.parametrize(
    "make", [stable_cases.eddy_currents, stable_cases.mixed_heat, stable_cases.growth]
)
def test_fields_without_mass_and_growth(make):
    case = make()
    stable_cases.check(case, ltmor.reduce(case.problem, case.t_end, tol=1e-4, certify=False), 1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name",
    [
        "cantilever",
        *(slow_if(True, n) for n in ("drum", "open_bar", "free_body", "critical_string")),
    ],
)
def test_waves_with_their_velocities(name):
    case = getattr(wave_cases, name)()
    solution = ltmor.reduce(case.problem, case.t_end, tol=1e-3, certify=False).solve(
        case.exact.times
    )
    assert case.exact.error(solution, case.V) - 1e-9 <= solution.error_bound <= 1e-3
    check_outputs(case, case.exact, solution, 1e-3)
    check_outputs(case, case.exact, solution.derivative(), np.inf, 1)


@pytest.mark.parametrize(
    "coupling", [{"gain": 1e-6, "source": 0.0}, {"gain": 0.3, "feedback": 2.0}]
)
def test_each_component_keeps_to_the_estimate(coupling):
    case = pair(**coupling)
    exact, model = case.exact, ltmor.reduce(case.problem, 1.0, tol=1e-3, certify=False)
    times, rows = np.unique(exact.times, return_inverse=True)
    solution = model.solve(times.clip(max=1))
    for mask in masks(case.V):
        size = min(exact.norm(mask * (exact.states - start)) for start in (0, exact.u0))
        error = exact.norm(mask * (fields_of(solution, case.V)[rows] - exact.states)) / size
        assert error <= solution.error_bound <= 1e-3


@pytest.mark.parallel
def test_parameters_at_a_corner():
    case = materials(12)
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-2, certify=False)
    ranges = case.options["parameters"].items()
    values = {name: each.high if i % 2 else each.low for i, (name, each) in enumerate(ranges)}
    error, estimate = true_error(model, exact_at(case, values), case.V, parameters=values)
    assert error - 1e-11 <= estimate <= 1e-2


@pytest.mark.parallel
def test_a_schedule_with_a_flux():
    varying = varying_cases.cooled(varying_cases.steps([0, 0.4, 1], [2, 20, 20]), 9, with_wall=True)
    model = ltmor.reduce(varying.problem, 1.0, tol=1e-3, certify=False)
    breaks = sorted({0.4, 0.7, *varying_cases.POWER.times[1:-1]})
    assert not varying.check(model, breaks, 1e-3)[1].certified


def rod(size):
    return size**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))


def test_two_inputs_that_training_could_not_tell_apart():
    """Both spaces would be symmetric, and agree that opposite heaters do nothing."""
    ends = np.eye(200)[[20, -21]]
    loads = [ltmor.Load(end, 1.0, name=name) for end, name in zip(ends, "ab", strict=True)]
    problem = ltmor.ParabolicProblem.from_matrices(
        None, rod(200), loads=loads, outputs={"y": ends[0]}
    )
    model, inputs = ltmor.reduce(problem, 0.1, tol=1e-3, certify=False), {"a": 1.0, "b": -1.0}
    with pytest.warns(ltmor.AccuracyWarning, match="estimate.*built for other signals"):
        solution = model.solve([0.1], inputs=inputs)
    exact = ltmor.solve_full(problem, np.linspace(0, 0.1, 2001), inputs=inputs).outputs["y"][-1]
    assert abs(solution.outputs["y"] - exact) <= solution.output_bounds["y"]


def test_a_noisy_signal_counts_in_the_estimate():
    def noisy(t):
        return 1 + 1e-3 * np.sin(1e13 * t)

    problem = ltmor.ParabolicProblem.from_matrices(
        None, rod(50), loads=[ltmor.Load(np.ones(50), noisy)]
    )
    with pytest.warns(ltmor.AccuracyWarning, match="Its estimate is .* noisy"):
        ltmor.reduce(problem, 1.0, certify=False)


def test_a_body_at_rest_and_a_total_that_is_conserved():
    m, a = cases.heat_forms(V := cases.space(8))
    total = {"total": inner(1.0, cases.symbols(V)[1]) * dx}
    still = ltmor.ParabolicProblem(m, a, u0=300.0, outputs=total)
    solution = ltmor.reduce(still, 1.0, certify=False).solve([1.0])
    assert solution.error_bound == 0
    mixing = ltmor.ParabolicProblem(m, a, u0=lambda x: 300 + x[0], outputs=total)
    solution = ltmor.reduce(mixing, 1.0, certify=False).solve([0.5, 1.0])
    np.testing.assert_allclose(solution.outputs["total"], 300.5, rtol=1e-12)


@pytest.mark.parametrize("certify", [False, True])
def test_the_outputs_alone(certify):
    """The steady rod under a point load is a tent, whose top is known."""
    middle = np.eye(199)[99]
    problem = ltmor.ParabolicProblem.from_matrices(
        None, rod(199) / 199**2, loads=[middle], outputs={"top": middle}
    )
    model = ltmor.reduce(problem, 1e6, tol=math.inf, output_tol={"top": 1e-4}, certify=certify)
    solution = model.solve([1e6])
    assert abs(solution.outputs["top"][0] - 50) <= solution.output_bounds["top"][0] <= 1e-4
    assert solution.certified == certify
    assert "(tol inf)" in repr(model)
