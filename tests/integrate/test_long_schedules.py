"""The steps of a long smooth schedule are taken together, and match SciPy's Radau method."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.integrate

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.integrate.scheduled import batch, smooth
from ltmor_dolfinx.offline.nested import growth


def gusts(rows):
    return 1 + 30 * np.random.default_rng(0).uniform(-0.3, 1, rows + 1).clip(0)


def windy_rod(rows, flow=0.0, size=12):
    """A rod whose film follows a gusty record with calm spells, and a plain solution of it."""
    times = np.linspace(0, 10, rows + 1)
    wind = ltmor.Table(times, gusts(rows))
    slope = np.diff(np.eye(size), axis=0)
    A, end = 20 * slope.T @ slope + flow * (np.eye(size) - np.eye(size, k=-1)), np.eye(size)[-1]
    problem = ltmor.ParabolicProblem.from_matrices(
        None,
        A,
        loads=[ltmor.Load(np.eye(size)[-12], 1.0)],
        outputs={"end": end},
        parameters={"h": ltmor.Parameter(1, 31, stiffness=np.diag(end), signal=wind)},
    )

    def rates(t, u):
        return np.eye(size)[-12] - A @ u - np.interp(t, times, wind.values) * end * u

    states = [np.zeros(size)]
    for span in pairwise(times):
        run = scipy.integrate.solve_ivp(rates, span, states[-1], "DOP853", rtol=1e-11, atol=1e-13)
        states.append(run.y[:, -1])
    return problem, times, np.array(states)[:, -1]


@pytest.mark.parametrize(("certify", "flow"), [(True, 0.0), (False, 0.0), (False, 5.0)])
def test_no_step_is_taken_alone(monkeypatch, certify, flow):
    alone, sizes = smooth._one_by_one, [0]
    monkeypatch.setattr(smooth, "_one_by_one", lambda *a: sizes.append(len(a[2])) or alone(*a))
    problem, times, exact = windy_rod(250, flow)
    solution = ltmor.reduce(problem, 10.0, tol=1e-3, certify=certify).solve(times)
    assert (abs(solution.outputs["end"] - exact) <= solution.output_bounds["end"] + 1e-11).all()
    assert solution.output_bounds["end"].max() <= 1e-3 * np.ptp(exact)
    assert max(sizes) == 0  # But for the empty space.


def test_training_on_the_start_of_a_record_misses_no_later_load(monkeypatch):
    monkeypatch.setattr(growth, "_LONG_RECORD", 10)
    monkeypatch.setattr(growth, "_EXCERPT", 5)
    wind = ltmor.Table(np.arange(21.0), 2 + np.cos(np.arange(21.0)))
    late = ltmor.Table([0, 15, 20], [0, 1, 1], interpolation="previous")
    problem = ltmor.ParabolicProblem.from_matrices(
        None,
        np.diag(np.arange(1.0, 41)),
        loads=[ltmor.Load(np.ones(40), late)],
        outputs={"y": np.eye(40)[1]},
        parameters={"h": ltmor.Parameter(1, 3, stiffness=np.diag(np.eye(40)[0]), signal=wind)},
    )
    solution = ltmor.reduce(problem, 20.0, tol=1e-3, certify=False).solve([20.0])
    assert solution.outputs["y"] == pytest.approx((1 - np.exp(-10)) / 2, abs=5e-4)


def test_the_first_solve_reuses_the_check_of_a_long_record(monkeypatch):
    monkeypatch.setattr(growth, "_LONG_RECORD", 100)
    monkeypatch.setattr(growth, "_EXCERPT", 60)
    problem, times, exact = windy_rod(250, size=200)
    model, other = (ltmor.reduce(problem, 10.0, tol=1e-3, certify=False) for _ in range(2))
    together, spans = smooth.steps_together, []
    monkeypatch.setattr(smooth, "steps_together", lambda *a: spans.append(1) or together(*a))
    first = model.solve(times)
    assert not spans
    assert (abs(first.outputs["end"] - exact) <= first.output_bounds["end"] + 1e-11).all()
    np.testing.assert_array_equal(model.solve(times).outputs["end"], first.outputs["end"])
    assert spans

    # Another schedule between the same extremes is another run.
    backwards = {"h": ltmor.Table(times, gusts(250)[::-1])}
    ends = [each.solve(times, parameters=backwards).outputs["end"] for each in (other, model)]
    np.testing.assert_array_equal(*ends)


def test_corrections_in_single_precision_reach_more_digits_than_it_has(monkeypatch):
    monkeypatch.setattr(batch, "_SINGLE", 0.0)
    alone, sizes = smooth._one_by_one, [0]
    monkeypatch.setattr(smooth, "_one_by_one", lambda *a: sizes.append(len(a[2])) or alone(*a))
    problem, times, exact = windy_rod(400)
    solution = ltmor.reduce(problem, 10.0, tol=1e-7, certify=False).solve(times)
    assert abs(solution.outputs["end"] - exact).max() <= 1e-7 * np.ptp(exact)
    assert max(sizes) == 0
