"""`online.integrators.exact` over many chunks, which are made smaller here."""

import numpy as np
import pytest
import scipy.linalg

import ltmor_dolfinx as ltmor


@pytest.mark.parametrize("rows", [500, 40_000])
def test_long_tables_against_a_matrix_exponential(rows, monkeypatch):
    monkeypatch.setattr("ltmor_dolfinx.online.integrators.exact._CHUNK", 2**16)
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
