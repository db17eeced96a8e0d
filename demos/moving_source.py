# # A laser that moves over a plate
#
# The source is no product of a shape and a signal. The function that would move it at the top of a
# time loop goes to `Load(update=...)` as it is.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

n = 12 if "--quick" in sys.argv else 48
plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.04, 0.02]], [2 * n, n])
V = fem.functionspace(plate, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
# -

# 40 W go into a spot of 2 mm radius on a steel sheet 1 mm thick.

# +
centre = fem.Constant(plate, np.zeros(2, default_scalar_type))
power, radius, thickness = 40.0, 2e-3, 1e-3
spot = (
    power / (np.pi * radius**2 * thickness) * ufl.exp(-ufl.dot(x - centre, x - centre) / radius**2)
)


def move(t):
    centre.value = [0.006 + 0.007 * t, 0.01 + 0.003 * np.sin(np.pi * t / 2)]


problem = ltmor.ParabolicProblem(
    inner(3.6e6 * u, v) * dx,
    inner(20 * grad(u), grad(v)) * dx,
    loads=[ltmor.Load(inner(spot, v) * dx(degree=3), update=move)],
    u0=20.0,
    outputs={f"x = {mm} mm": ltmor.Probe((mm / 1000, 0.01)) for mm in (10, 20, 30)}
    | {"mean": inner(1 / (0.04 * 0.02), v) * dx},
)
model = ltmor.reduce(problem, t_end=4.0, tol=1e-4)
solution = model.solve(np.linspace(0, 4, 4001))

# +
figure, axes = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
ltmor.plot.field(solution, ax=axes[0])
ltmor.plot.outputs(solution, ax=axes[1]).set(xlabel="time (s)", ylabel="°C")
if plate.comm.rank == 0:
    stored = (solution.outputs["mean"][-1] - 20) * 3.6e6 * 0.04 * 0.02 * thickness
    print(model)
    print(f"stored {stored:.1f} J of the {4 * power:.1f} J supplied")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/moving_source.png")
