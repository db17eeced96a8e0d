"""Stokes, Biot and a rotor against time loops, in a process of its own, as in `measure.py`."""

import json
import sys
import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from measure import timed
from petsc4py import PETSc
from rotor import shaft_matrices
from saddle_problems import SADDLE_PROBLEMS

import ltmor_dolfinx as ltmor

STEPS, TIMED_STEPS = 10_000, 300
ORDERINGS = (2, 5)  # MUMPS's approximate minimum fill, and METIS.


def loop(case, ordering):
    """Backward Euler on the symmetric form of a step: its seconds, and its last timed field."""
    dt, bcs = case.t_end / STEPS, [bc for bc, _ in case.bcs]
    mass, step = (fem.form(form) for form in case.step_forms(dt))
    matrix, mass = petsc.assemble_matrix(step, bcs=bcs), petsc.assemble_matrix(mass)
    matrix.assemble()
    mass.assemble()
    mass.chop(1e-300)
    load, free = petsc.assemble_vector(fem.form(case.loads[0][0])), mass.createVecLeft()
    free.set(1)
    for bc in bcs:
        free.array[bc.dof_indices()[0]] = 0
    field, rest, ksp = load.duplicate(), load.duplicate(), PETSc.KSP().create()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(7, ordering)
    field.set(0)

    def steps():
        for _ in range(TIMED_STEPS):
            mass.multAdd(field, load, rest)
            rest.pointwiseMult(rest, free)
            ksp.solve(rest, field)

    return timed(ksp.setUp)[0] + timed(steps)[0] * STEPS / TIMED_STEPS, field.array.copy()


def ours(problem, t_end):
    def run():
        model = ltmor.reduce(problem, t_end)
        return model, model.solve(np.linspace(0, t_end, STEPS + 1))

    seconds, (model, solution) = timed(run)
    result = {"seconds": seconds, "bound": solution.error_bound, "rank": model.rank}
    return model, result | {"certified": solution.certified}


def saddle_point(name, cells=68):
    case = SADDLE_PROBLEMS[name](cells)
    model, fields = ours(case.stated(), case.t_end)
    outputs = ours(case.stated(with_outputs=True), case.t_end)[1]
    seconds, last = min((loop(case, ordering) for ordering in ORDERINGS), key=lambda run: run[0])
    times = case.t_end / STEPS * np.arange(TIMED_STEPS + 1)
    with warnings.catch_warnings(action="ignore"):  # So short a run is held to its own size.
        gap = model.solve(times, scheme="backward-euler").array(-1) - last
    result = {"ours": fields, "with outputs": outputs, "loop": seconds, "unknowns": len(last)}
    return result | {"gap": float(np.linalg.norm(gap) / np.linalg.norm(last))}


def shaft():
    M, C, A, loads, outputs = shaft_matrices()
    loads = [ltmor.Load(*pair) for pair in loads]
    problem = ltmor.WaveProblem.from_matrices(M, A, damping=C, loads=loads, outputs=outputs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The bounds of this model are estimates")
        return {"ours": ours(problem, 0.5)[1], "unknowns": len(M)}


if __name__ == "__main__":
    name, *cells = sys.argv[1:]
    print(json.dumps(shaft() if name == "Shaft" else saddle_point(name, *map(int, cells))))
