"""`integrate.modal.exact` over many chunks, which are made smaller here."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.integrate.modal.exact import ExactTrajectory
from ltmor_dolfinx.integrate.norms import TimeNorms
from ltmor_dolfinx.signals.piecewise import stack
from ltmor_dolfinx.signals.signal import Signal


@pytest.mark.parametrize("rows", [500, 40_000])
def test_long_tables_against_a_matrix_exponential(rows, monkeypatch):
    monkeypatch.setattr("ltmor_dolfinx.integrate.modal.exact._CHUNK", 2**16)
    random = np.random.default_rng(1)
    rates, values = np.logspace(-3, 3, 12), random.standard_normal(rows + 1)
    table = ltmor.Table(0.1 * np.arange(rows + 1), values, interpolation="previous")
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(12), np.diag(rates), loads=[ltmor.Load(np.ones(12), table)]
    )
    decay, state = scipy.linalg.expm(-0.1 * np.diag(rates)), np.zeros(12)
    for value in values[:-1]:
        state = decay @ (state - value / rates) + value / rates
    solution = ltmor.reduce(problem, table.times[-1], tol=1e-8).solve(table.times)
    np.testing.assert_allclose(solution.array(-1), state, atol=1e-8)


@pytest.mark.parametrize("modes", [3, pytest.param(120, marks=pytest.mark.slow)])
@pytest.mark.parametrize("frequency", [0.0, 40.0])
def test_tables_on_their_own_grids_against_a_recurrence_in_closed_form(
    modes, frequency, monkeypatch
):
    monkeypatch.setattr("ltmor_dolfinx.integrate.modal.exact._CHUNK", 2**13)
    monkeypatch.setattr("ltmor_dolfinx.integrate.modal.batches._HELD", 2**15)
    random = np.random.default_rng(0)
    rates = np.geomspace(20, 2e4, modes) + (1j * frequency if frequency else 0)
    gains, tables = random.standard_normal((modes, 3)) * rates[:, None], []
    for rows in (400, 500, 700):
        grid = np.concatenate([[0], np.sort(random.random(rows)), [1]])
        tables.append(ltmor.Table(grid, random.random(rows + 2)))
    signal = stack([Signal.of(table, "").approximation(1.0, 0) for table in tables], 1.0)
    trajectory = ExactTrajectory(rates, gains, signal)

    times = np.union1d(signal.breaks, np.linspace(0, 1, 40_001))
    signals = np.array([np.interp(times, table.times, table.values) for table in tables])
    forced, states = (gains @ signals).T / rates, [0 * rates]
    for step, before, after in zip(np.diff(times), forced, forced[1:], strict=False):
        gone = -np.expm1(-rates * step)
        ramp = (after - before) * (1 - gone / (rates * step))
        states.append(states[-1] + gone * (before - states[-1]) + ramp)
    states = np.array(states)
    for some in (slice(None, None, 2000), slice(None, None, 4000), slice(7, None, 13)):
        read = trajectory.read_modes(times[some], slice(None), np.eye(modes))
        assert np.abs(read - states[some].real).max() < 1e-10

    mixed = np.hstack([signals.T, states]) @ (row := random.standard_normal(3 + modes))
    square = scipy.integrate.trapezoid(np.abs(mixed) ** 2, times)
    lower, upper = ((row @ c @ row).real for c in trajectory.moments()[1::-1])
    assert 0.9 * square < lower <= square <= upper < 1.1 * square
    assert np.linalg.norm(row @ TimeNorms(trajectory).factor) ** 2 == pytest.approx(
        upper, rel=1e-10
    )
