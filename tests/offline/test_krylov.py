"""Flows, oscillations and many inputs: small trial spaces, few estimates, and giving up in time."""

import logging

import numpy as np
import pytest
import scipy.sparse
import ufl
from support import cases
from support.reference import Case, true_error
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.offline import decay
from ltmor_dolfinx.offline.enrich import effort as schedule
from ltmor_dolfinx.offline.enrich.krylov import BLOCK_LENGTH
from ltmor_dolfinx.offline.enrich.shifted_solves import ShiftedSolves


def estimates(caplog):
    return sum(record.getMessage().startswith("space of") for record in caplog.records)


def oscillators(frequencies, damping, **options):
    stiffness = scipy.sparse.kron(scipy.sparse.diags(frequencies), [[damping, 1], [-1, damping]])
    mass = scipy.sparse.identity(2 * len(frequencies), format="csr")
    return ltmor.ParabolicProblem.from_matrices(mass, stiffness.tocsr(), **options)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_turning_gaussian_takes_real_points_and_few_estimates(caplog, monkeypatch):
    monkeypatch.setattr(decay, "_budget", lambda space: iter(()))  # Count the space's solves alone.
    V = cases.space(16)
    u, v, x = cases.symbols(V)
    flow = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    case = Case(
        inner(u, v) * dx,
        inner(3e-4 * grad(u), grad(v)) * dx + inner(ufl.dot(flow, grad(u)), v) * dx,
        bcs=[cases.wall(V, where=cases.everywhere)],
        u0=lambda x: np.exp(-150 * ((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2)),
        t_end=6.0,
        steps=60,
    )
    with caplog.at_level(logging.DEBUG, "ltmor_dolfinx"):
        model = ltmor.reduce(case.problem, case.t_end, tol=1e-4)
    error, bound = true_error(model, case.exact, V)
    assert error <= bound <= 1e-4
    assert not any(point.imag for point in model.report.laplace_points)
    assert model.report.trial_dimension < 130
    assert model.report.solves < 2.3 * model.report.trial_dimension
    assert estimates(caplog) < 14


def test_long_block_lengths_serve_undamped_oscillators(monkeypatch):
    block_lengths, solve = [], ShiftedSolves.solve
    monkeypatch.setattr(
        ShiftedSolves,
        "solve",
        lambda *arguments: block_lengths.append(arguments[3]) or solve(*arguments),
    )
    frequencies = np.linspace(1, 250, 1000)
    model = ltmor.reduce(oscillators(frequencies, 0, u0=np.tile([1.0, 0], 1000)), 1.0, tol=1e-6)
    assert max(block_lengths) > BLOCK_LENGTH
    solution = model.solve(np.linspace(0.001, 0.999, 500))
    exact = np.exp(1j * np.outer(solution.times, frequencies))
    errors = np.array([solution.array(i).view(complex) for i in range(500)]) - exact
    assert np.linalg.norm(errors) / np.linalg.norm(exact) <= solution.error_bound <= 1e-6


@pytest.mark.by_build
def test_a_long_tone_takes_a_point_on_the_line():
    frequencies, tone = np.linspace(1, 1000, 300), 464.0
    load = ltmor.Load(np.tile([1.0, 0], 300), lambda t: np.sin(tone * t) * np.sin(np.pi * t) ** 2)
    model = ltmor.reduce(oscillators(frequencies, 0.05, loads=[load]), 1.0, tol=1e-4)
    assert any(point.imag == pytest.approx(tone, rel=0.3) for point in model.report.laplace_points)

    # The signal is a sum of exponentials, and each oscillator is one complex mode.
    rates = frequencies * (0.05 - 1j)
    modes = sum(
        sign * weight / 2j * (np.exp(s * 0.5) - np.exp(-rates * 0.5)) / (rates + s)
        for sign in (1, -1)
        for weight, beat in [(0.5, 0), (-0.25, 2 * np.pi), (-0.25, -2 * np.pi)]
        for s in [1j * (sign * tone + beat)]
    )
    state = model.solve([0.5, 1.0]).array(0)
    assert np.linalg.norm(state.view(complex) - modes) < 1e-4 * np.linalg.norm(modes)


@pytest.mark.slow
def test_thousands_of_light_oscillators_end_early_with_advice_to_step():
    problem = oscillators(np.linspace(10, 1000, 5000), 0.02, u0=np.tile([1.0, 0], 5000))
    with pytest.warns(ltmor.AccuracyWarning, match="gave up.*time stepping would be faster"):
        model = ltmor.reduce(problem, 1.0, tol=1e-4)
    assert model.report.trial_dimension < 300
    with pytest.warns(ltmor.AccuracyWarning, match="above tol"):
        solution = model.solve([0.02, 1.0])
    exact = np.exp(-np.linspace(10, 1000, 5000) * (0.02 - 1j) * 0.02)
    assert np.abs(solution.array(0).view(complex) - exact).max() < 1e-2  # The start is right.


def test_a_model_for_any_input_is_never_given_up(monkeypatch):
    monkeypatch.setattr(schedule, "_SMALL", 0)
    monkeypatch.setattr(schedule, "loop_seconds", lambda _: 1e-5)
    load = ltmor.Load(np.tile([1.0, 0], 200), name="force")
    problem = oscillators(np.linspace(1, 50, 200), 0.02, loads=[load])
    with pytest.warns(ltmor.AccuracyWarning, match="any_input=True builds the model"):
        ltmor.reduce(problem, 1.0, tol=1e-3)
    assert ltmor.reduce(problem, 1.0, tol=1e-3, any_input=True).report.error_bound <= 1e-3


def test_many_small_directions_of_the_residual_are_taken_together(caplog):
    size, random = 900, np.random.default_rng(0)
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30)) * 900
    stiffness, times = scipy.sparse.kronsum(line, line, "csr"), np.linspace(0, 1, 41)
    loads = [
        ltmor.Load(
            1.0 * (np.arange(size) == i),
            ltmor.Table(times, random.random(41), interpolation="previous"),
        )
        for i in random.choice(size, 30, replace=False)
    ]
    mass = scipy.sparse.identity(size, format="csr")
    problem = ltmor.ParabolicProblem.from_matrices(mass, stiffness, loads=loads)
    with caplog.at_level(logging.DEBUG, "ltmor_dolfinx"):
        model = ltmor.reduce(problem, 1.0, tol=1e-4)
    assert model.report.error_bound <= 1e-4
    assert estimates(caplog) <= 10
