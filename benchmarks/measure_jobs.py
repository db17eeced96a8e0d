"""One measurement on an ordinary job, in a process of its own, as in `measure.py`."""

import json
import math
import sys
import warnings

from mpi4py import MPI  # noqa: F401

import jobs
import numpy as np
from measure import timed
from petsc4py import PETSc
from steppers import CHOLESKY, MUMPS, petsc_matrix

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.linalg.petsc import temporary_options

SAMPLE = 1000  # Steps that are timed.
SOLVERS = [MUMPS, *(CHOLESKY | {"pc_factor_mat_ordering_type": o} for o in ("nd", "metisnd"))]


def loop_seconds(job, options):
    """One factorisation, and then one product and one solve a step. It assembles nothing."""
    system = job.problem._system
    matrix = system.free.shifted(system.reference, job.steps / job.t_end).rows
    mass = petsc_matrix(sum(term.rows for term in system.free.mass.values()))
    ksp, (state, load) = PETSc.KSP().create(), mass.createVecs()
    ksp.setOperators(petsc_matrix(matrix))
    ksp.setOptionsPrefix("peer_")
    with temporary_options("peer_", options):
        ksp.setFromOptions()
        set_up = timed(ksp.setUp)[0]

    def steps():
        for _ in range(SAMPLE):
            state.set(1)
            mass.mult(state, load)
            ksp.solve(load, state)

    return set_up + timed(steps)[0] * job.steps / SAMPLE


def against_loop(name, outputs_alone=False, **options):
    """`reduce`, a `solve` at every step time, and the fastest loop before and after them."""
    job = getattr(jobs, name)()
    options |= {"tol": math.inf, "output_tol": job.tol} if outputs_alone else {"tol": job.tol}
    before, solver = min((loop_seconds(job, each), i) for i, each in enumerate(SOLVERS))
    with warnings.catch_warnings(record=True, action="always") as caught:
        reduce, model = timed(lambda: ltmor.reduce(job.problem, job.t_end, **options))
    with warnings.catch_warnings(action="ignore"):
        solve, solution = timed(lambda: model.solve(np.linspace(0, job.t_end, job.steps + 1)))
    return {
        "reduce": {"seconds": reduce},
        "answer": {"seconds": reduce + solve},
        "loop": {"seconds": (before + loop_seconds(job, SOLVERS[solver])) / 2},
        "steps": job.steps,
        "rank": model.rank,
        "certified": solution.certified,
        "warnings": len(caught),
    }


if __name__ == "__main__":
    print(json.dumps(against_loop(**json.loads(sys.argv[1]))))
