"""Seconds for each part of a user's whole script: `python whole_script.py square|cube`."""

import importlib
import json
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "demos"))
marks = {"start": time.perf_counter()}
for module in ("mpi4py.MPI", "dolfinx.fem", "dolfinx.mesh", "petsc4py.PETSc"):
    importlib.import_module(module)
marks["import DOLFINx"] = time.perf_counter()
ltmor = importlib.import_module("ltmor_dolfinx")
reduce, make_problem = ltmor.reduce, ltmor.ParabolicProblem
marks["import ltmor, SciPy"] = time.perf_counter()


def marked_problem(*arguments, **options):
    marks["mesh and space"] = time.perf_counter()
    return make_problem(*arguments, **options)


ltmor.ParabolicProblem = marked_problem
paper = getattr(importlib.import_module("paper_problems"), sys.argv[1])()
marks["compile, assemble, check"] = time.perf_counter()
model = reduce(paper.problem, 10.0, tol=1e-5)
model.solve([10 * n / paper.steps for n in range(paper.steps + 1)]).array(-1)
marks["reduce and solve"] = time.perf_counter()
names, times = list(marks), list(marks.values())
print(json.dumps({name: b - a for name, a, b in zip(names[1:], times, times[1:], strict=False)}))
