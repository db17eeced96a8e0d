"""The read-outs of a power module against modal sums and complex solves, as in `measure.py`."""

import json
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from measure import timed
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import module_stack

TOL, T_MIN, T_END, PERIOD = 1e-3, 1e-6, 100.0, 0.02


def module(n):
    """The problem, with a `Max` and without; and its matrices and loads."""
    V, k, rho_c, faces, _ = module_stack.build(n)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", V.mesh, subdomain_data=faces)
    tops = {"IGBT": inner(1 / 64e-6, v) * ds(1), "diode": inner(1 / 24e-6, v) * ds(2)}
    forms = inner(rho_c * u, v) * dx, inner(k * grad(u), grad(v)) * dx + inner(1e4 * u, v) * ds(3)
    loads = [ltmor.Load(form, 50.0, name=name) for name, form in tops.items()]
    problems = [
        ltmor.ParabolicProblem(*forms, loads=loads, outputs=tops | more)
        for more in ({}, {"hottest": ltmor.Max()})
    ]
    M, A = (fem.assemble_matrix(fem.form(form)).to_scipy().tocsc() for form in forms)
    return problems, M, A, np.array([fem.assemble_vector(fem.form(L)).array for L in tops.values()])


def matrix_error(response, exact, final):
    """The worst, over the largest response of each output or a thousandth of its final one."""
    values = np.reshape(list(response.values.values()), exact.shape)
    sizes = np.maximum(np.abs(exact).max(axis=1), 1e-3 * final.max(axis=1)[:, None])
    return float((np.abs(values - exact) / sizes[:, None]).max())


def measure():
    (problem, with_max), M, A, loads = module(2)
    seconds, model = timed(lambda: ltmor.reduce(problem, T_END, tol=TOL, t_min=T_MIN), 3)
    results = {"`reduce`": {"seconds": seconds, "note": f"{A.shape[0]:,} unknowns"}}
    of_modes, (rates, shapes) = timed(lambda: scipy.linalg.eigh(A.toarray(), M.toarray()))
    modal, gains = {"peer": "all modes", "peer seconds": of_modes}, loads @ shapes

    times = np.geomspace(T_MIN, T_END, 161)
    rises = -np.expm1(-np.outer(rates, times)) / rates[:, None]
    zth = (gains[:, None] * gains) @ rises
    seconds, response = timed(lambda: model.step_response(times), 5)
    error = matrix_error(response, zth, zth[..., -1])
    results["Zth matrix"] = modal | {"seconds": seconds, "error": error, "note": "161 times"}

    def by_solves(s):
        return loads @ scipy.sparse.linalg.splu(s * M + A).solve(loads.T + 0j)

    hertz = np.geomspace(1 / T_END, 1 / T_MIN, 41) / (2 * np.pi)
    of_solves, exact = timed(lambda: np.dstack([by_solves(2j * np.pi * f) for f in hertz]))
    seconds, response = timed(lambda: model.frequency_response(hertz), 5)
    results["Frequency response"] = {
        "seconds": seconds,
        "error": matrix_error(response, exact, zth[..., -1]),
        "note": "41 frequencies",
        "peer": "SuperLU",
        "peer seconds": of_solves,
    }

    seconds, network = timed(lambda: model.network("IGBT", "IGBT", terms=8), 3)
    curve = -np.expm1(-times[:, None] / network.resistances / network.capacitances)
    error = float(np.abs(curve @ network.resistances / zth[0, 0] - 1).max())
    results["Foster network"] = {"seconds": seconds, "error": error, "note": "8 terms"}

    phases, inputs = np.linspace(0, PERIOD, 201), {"diode": 0.0}
    inputs["IGBT"] = lambda t: 100 * (1 + np.sin(2 * np.pi * t / PERIOD))
    seconds, ripple = timed(lambda: model.solve(phases, inputs=inputs, period=PERIOD), 5)
    swing = 100 * (by_solves(2j * np.pi / PERIOD)[0, 0] * np.exp(2j * np.pi * phases / PERIOD)).imag
    error = np.abs(ripple.outputs["IGBT"] - 100 * by_solves(0j)[0, 0].real - swing).max()
    results["Periodic state"] = {
        "seconds": seconds,
        "error": error / np.ptp(swing),
        "note": "50 Hz",
    }

    seconds, model = timed(lambda: ltmor.reduce(with_max, T_END, tol=TOL, t_min=T_MIN), 3)
    hottest = (shapes @ (50 * gains.sum(axis=0)[:, None] * rises)).max(axis=0)
    error = np.abs(model.solve(times).outputs["hottest"] - hottest).max() / hottest.max()
    note = f"{len(model._contents.system.maxima[0].nodes):,} nodes or boxes kept"
    results["`reduce` with `Max()`"] = {"seconds": seconds, "error": error, "note": note}
    return results


if __name__ == "__main__":
    print(json.dumps(measure()))
