"""The hot monoblock against time stepping, in a process of its own, as in `measure.py`."""

import json
import sys
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
from hot_monoblock import OTHER_FLUX, START, STEPS, T_END, TOL, HotMonoblock
from measure import gibibytes, timed
from measure_jobs import SOLVERS
from nonlinear_peers import Equations, adaptive_fields, loop_seconds

import ltmor_dolfinx as ltmor

EVERY_STEP = np.linspace(0, T_END, STEPS + 1)
COMPARED = np.arange(25, STEPS, 50)  # The steps at which errors are measured.
REFERENCE = 1e-6  # The tolerance of the `TS` that errors are measured against.


def ours(block):
    problem = block.problem()
    with warnings.catch_warnings(record=True, action="always") as caught:
        reduce, model = timed(lambda: ltmor.reduce(problem, T_END, tol=TOL, certify=False))
        solve, solution = timed(lambda: model.solve(EVERY_STEP))
        further, other = timed(lambda: model.solve(EVERY_STEP, inputs={"flux": OTHER_FLUX}))
    return solution, {
        "ours": {"seconds": reduce + solve, "estimate": solution.error_bound},
        "further": {"seconds": further, "estimate": other.error_bound},
        "rank": model.rank,
        "warnings": [str(each.message) for each in caught],
        "memory": gibibytes(),
    }


def against_stepping(laws):
    block = HotMonoblock(laws)
    equations = Equations(block)
    before, solver = min((loop_seconds(equations, each), i) for i, each in enumerate(SOLVERS))
    solution, result = ours(block)
    result["loop"] = {"seconds": (before + loop_seconds(equations, SOLVERS[solver])) / 2}
    print(result, file=sys.stderr)

    times, energy = EVERY_STEP[COMPARED], equations.stiffness + equations.mass / T_END
    exact = adaptive_fields(equations, REFERENCE, times)[0]

    def error(fields):
        gap, change = (np.vdot(each.T, energy @ each.T) for each in (fields - exact, exact - START))
        return float(np.sqrt(gap / change))

    def adaptive(tolerance):
        seconds, (fields, steps) = timed(lambda: adaptive_fields(equations, tolerance, times))
        print(
            f"  {tolerance:.1e}: {steps} steps, {seconds:.0f} s, {error(fields):.1e}",
            file=sys.stderr,
        )
        return {"seconds": seconds, "error": error(fields), "steps": steps}

    result["ours"]["error"] = error(np.array([solution.array(i) for i in COMPARED]))
    tolerance, runs = TOL / 3, []
    while not (passed := [run for run in runs if run["error"] <= TOL]) or (
        len(runs) < 3 and runs[-1]["error"] < TOL / 2
    ):
        runs.append(adaptive(tolerance))
        tolerance *= 0.7 * TOL / runs[-1]["error"]
    return result | {"ts": min(passed, key=lambda run: run["seconds"])}


if __name__ == "__main__":
    print(json.dumps(against_stepping(sys.argv[1])))
