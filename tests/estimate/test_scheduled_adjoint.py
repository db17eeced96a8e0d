"""The gain of an output under a schedule, against the worst residual for the dense problem."""

import numpy as np
import pytest
import scipy.linalg
from support.varying_cases import steps

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.estimate.choice import theorem_for
from ltmor_dolfinx.estimate.heat.scheduled_adjoint import ScheduledAdjoint
from ltmor_dolfinx.integrate.choice import states_at
from ltmor_dolfinx.rom.parameters.setting import own_setting

SIZE, COUNT = 40, 2000
SIGNALS = {
    "switching": steps([0, 0.3, 0.5, 0.52, 0.9, 1], [1, 30, 1, 30, 4, 4]),
    "smooth": lambda t: 15.5 + 14.5 * np.sin(12 * t),
}


@pytest.mark.parametrize("theta", [None, 1.0, 0.5], ids=["exact", "euler", "crank-nicolson"])
@pytest.mark.parametrize("drift", [0, 60])
@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
def test_no_residual_does_more_to_an_output(signal, drift, theta):
    """With `r` orthogonal to `W`, the error `c . e(t)` is the integral of `r . (z - P z)`."""
    identity = np.eye(SIZE)
    A = 100 * (2 * identity - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))
    A += drift * (identity - np.eye(SIZE, k=-1))
    K, row = np.diag(1.0 * (np.arange(SIZE) % 20 < 9)), np.sin(np.pi * np.arange(SIZE) / SIZE)
    problem = ltmor.ParabolicProblem.from_matrices(
        identity,
        A,
        loads=[row],
        outputs={"y": row},
        parameters={"k": ltmor.Parameter(1, 30, stiffness=K, signal=signal)},
    )
    model = ltmor.reduce(problem, 1.0, tol=1e-2, output_tol=1e-3)
    system, W = model._contents.system, model._basis.fields[-model.rank :].T
    schedule = own_setting(system.parameters, system.parameters.default, 1.0)
    run = theorem_for(states_at(system, schedule, 1e-6), 1e-6).residual
    times = np.linspace(0, 1, (COUNT if theta is None else 50) + 1)
    adjoint, dt = ScheduledAdjoint(run, 1e-6, None, theta and (times, theta)), times[1]

    energy = (A + A.T) / 2 + problem._system.reference_values[0] * K + identity
    assert model.rank < SIZE and np.allclose(W.T @ energy @ W, np.eye(model.rank))
    values = signal(times[1:] - dt / 2)
    if theta:
        values = theta * signal(times[1:]) + (1 - theta) * signal(times[:-1])
    ends = np.arange(0, len(values), len(values) // 50)
    z, squares = np.zeros((SIZE, len(ends))), np.zeros(len(ends))
    for step in reversed(range(len(values))):
        z[:, ends == step], operator = row[:, None], (A + values[step] * K).T
        if theta:
            mean = np.linalg.solve(identity + theta * dt * operator, z)
            z = z - dt * operator @ mean
        else:
            half = scipy.linalg.expm(-dt / 2 * operator)
            z = half @ (mean := half @ z)
        rest = mean - W @ (W.T @ energy @ mean)
        squares += dt * np.sum(rest * (energy @ rest), axis=0)
    worst, gain = (
        np.sqrt(squares.max()),
        np.e * adjoint.gains[0] / np.sqrt(run.constants.coercivity),
    )
    assert worst <= gain
    if isinstance(signal, ltmor.Table):
        assert gain < 20 * worst
    elif not drift:
        assert adjoint.gains[0] < 0.3 * adjoint.other_gains[0]
