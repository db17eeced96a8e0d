"""Rates of change of a heat problem's solution."""

import numpy as np
import pytest
from support import cases
from support.reference import fields_of

import ltmor_dolfinx as ltmor

SIZE = 40
MASS = np.diag(np.linspace(1, 2, SIZE))
STIFFNESS = 50 * (2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))
LOAD, ROW = np.linspace(0, 1, SIZE) ** 2, np.eye(SIZE)[7]
TIMES = np.linspace(0, 1, 21)


def chain():
    loads = [ltmor.Load(LOAD, lambda t: np.sin(3 * t))]
    u0 = np.sin(np.linspace(0, np.pi, SIZE))
    return ltmor.ParabolicProblem.from_matrices(
        MASS, STIFFNESS, loads=loads, u0=u0, outputs={"y": ROW}
    )


@pytest.mark.parametrize("times", [TIMES, TIMES[3:], TIMES[:1]])
def test_the_rates_obey_the_equation(times):
    solution = ltmor.reduce(chain(), 1.0, tol=1e-10).solve(times)
    first = solution.derivative()
    second = first.derivative()
    for field, rate, signal in (
        (solution, first, np.sin(3 * times)),
        (first, second, 3 * np.cos(3 * times)),
    ):
        expected = (np.outer(signal, LOAD) - fields_of(field) @ STIFFNESS) / MASS.diagonal()
        assert fields_of(rate) == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())
        assert rate.outputs["y"] == pytest.approx(fields_of(rate) @ ROW)
        assert rate.error_bound == np.inf
        assert np.isinf(rate.output_bounds["y"]).all()


@pytest.mark.parallel
def test_the_rate_of_a_flux_through_a_wall_that_moves():
    V = cases.space(6)
    wall = ltmor.Boundary(cases.wall(V, 1.0), lambda t: np.sin(2 * t) ** 2)
    outputs = {"flux": ltmor.Flux(wall), "near": ltmor.Probe((0.05, 0.5))}
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), bcs=[wall], outputs=outputs)
    model, times, step = ltmor.reduce(problem, 1.0), TIMES[1:-1], 1e-5
    before, after = (model.solve(np.append(times + shift, 1.0)) for shift in (-step, step))
    rates = model.solve(TIMES[1:]).derivative()
    for name in outputs:
        quotients = (after.outputs[name] - before.outputs[name]) / (2 * step)
        assert rates.outputs[name][:-1] == pytest.approx(quotients[:-1], abs=1e-6)
    assert rates.array(4) == pytest.approx((after.array(4) - before.array(4)) / 2 / step, abs=1e-6)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_scheme_gives_the_change_over_each_step(scheme):
    problem = chain()
    loop = ltmor.solve_full(problem, TIMES, scheme=scheme)
    expected = np.diff(fields_of(loop), axis=0) / np.diff(TIMES)[:, None]
    rates = ltmor.reduce(problem, 1.0).solve(TIMES[1:], scheme=scheme).derivative()
    assert fields_of(rates) == pytest.approx(expected, abs=1e-4)
    assert fields_of(loop.derivative())[1:] == pytest.approx(expected, abs=1e-9)
    assert (np.abs(rates.outputs["y"] - expected @ ROW) <= rates.output_bounds["y"]).all()
    assert rates.output_bounds["y"].max() < 1e-4


def test_a_loop_with_no_step_has_no_rates():
    with pytest.raises(ValueError, match="before its first step"):
        ltmor.solve_full(chain(), [0.0]).derivative()
