"""The exported state-space model reproduces `solve`."""

import control
import numpy as np
import pytest
import scipy.signal
from support import cases
from support.model_files import VERSION_1
from ufl import dx, inner

import ltmor_dolfinx as ltmor

TIMES = np.linspace(0, 1, 201)
RAMP = ltmor.Table([0, 0.25, 1], [301, 305, 290])


def simulated(system):
    inputs = np.reshape([signal(TIMES) for signal in system.input_signals], (-1, len(TIMES)))
    _, by_scipy, _ = scipy.signal.lsim(system, inputs.T, TIMES, X0=system.initial_state)
    plant = control.ss(
        system.A,
        system.B,
        system.C,
        system.D,
        inputs=system.input_names,
        outputs=system.output_names,
    )
    by_control = control.forced_response(
        plant, TIMES, inputs, system.initial_state, squeeze=False
    ).outputs.T
    np.testing.assert_allclose(by_scipy.reshape(by_control.shape), by_control, atol=1e-7)
    return by_control + system.output_offset


@pytest.mark.parametrize("insulated", [False, True])
def test_loads_dirichlet_inputs_and_offsets(insulated):
    V = cases.space(6)
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        loads=[cases.unit_load(V, 2.0), cases.unit_load(V, lambda t: 3 * t, name="heater")],
        bcs=[]
        if insulated
        else [
            ltmor.Boundary(cases.wall(V, 1.0), RAMP, name="wall"),
            cases.wall(V, 295.0, cases.right_side),
        ],
        u0=lambda x: 300 + x[1],
        outputs={"near": ltmor.Probe((0.1, 0.5)), "mean": inner(1.0, cases.symbols(V)[1]) * dx},
    )
    model = ltmor.reduce(problem, 1.0)
    system = model.to_state_space()
    assert isinstance(system, scipy.signal.StateSpace)
    assert (system.input_names, system.output_names) == (
        ["heater", "wall"][: 2 - insulated],
        ["near", "mean"],
    )
    expected = np.column_stack(list(model.solve(TIMES).outputs.values()))
    np.testing.assert_allclose(simulated(system)[1:], expected[1:], atol=1e-7)


def test_parameters_and_a_flux_which_needs_the_rate_of_its_wall():
    model, values = ltmor.load(VERSION_1), {"k": 0.4, "c": 3.0}
    system = model.to_state_space(parameters=values)
    assert system.input_names == ["air", "wall", "d(wall)/dt"]
    system.input_signals = [lambda t: 1 - t, lambda t: 2 * t, lambda t: 2 + 0 * t]
    inputs = dict(zip(["air", "wall"], system.input_signals, strict=False))
    expected = np.column_stack(
        list(model.solve(TIMES, inputs=inputs, parameters=values).outputs.values())
    )
    np.testing.assert_allclose(simulated(system)[1:], expected[1:], atol=1e-8)


def test_an_update_becomes_its_terms():
    case = cases.travelling_wave()
    case.options["outputs"] = {"p": ltmor.Probe((0.2, 0.5))}
    model = ltmor.reduce(case.problem, 1.0, tol=1e-3)
    np.testing.assert_allclose(
        simulated(model.to_state_space())[1:, 0], model.solve(TIMES).outputs["p"][1:], atol=1e-4
    )


@pytest.mark.parametrize(("size", "first_mass"), [(8, 0.0), (8, 1.0), (1, 1.0)])
def test_an_insulated_body_keeps_its_constant_load_under_lsim(size, first_mass):
    differences = np.diff(np.eye(size), axis=0)
    masses, load = np.append(first_mass, np.ones(size - 1)), 1e4 * (1 + np.arange(size))
    problem = ltmor.ParabolicProblem.from_matrices(
        np.diag(masses),
        50 * differences.T @ differences + 1e-18 * np.eye(size),
        loads=[load, ltmor.Load(np.ones(size), 0.0, name="heater")],
        outputs={"heat": masses},
    )
    heat = simulated(ltmor.reduce(problem, 1.0).to_state_space())[:, 0]
    np.testing.assert_allclose(heat, load.sum() * TIMES, rtol=1e-6, atol=1e-6)


def test_scipys_own_frequency_response_is_right_on_a_stiff_model():
    M, A = np.eye(40), np.diag(np.geomspace(1e-2, 1e6, 40))
    loads, outputs = [ltmor.Load(np.sqrt(A.diagonal()), name="P")], {"T": np.ones(40)}
    problem = ltmor.ParabolicProblem.from_matrices(M, A, loads=loads, outputs=outputs)
    system, angular = (
        ltmor.reduce(problem, 100.0, t_min=1e-6).to_state_space(),
        np.geomspace(1e-3, 1e6),
    )
    exact = 1 / (1j * angular[:, None] + A.diagonal()) @ np.sqrt(A.diagonal())
    assert scipy.signal.freqresp(system, angular)[1] == pytest.approx(exact, rel=1e-6)
    assert scipy.signal.bode(system, angular)[2] == pytest.approx(np.angle(exact, True), abs=1e-4)
