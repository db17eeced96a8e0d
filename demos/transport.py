# # A tracer carried by a flow
#
# A pulse enters a channel with a parabolic flow. The operator is not symmetric, yet a few real
# Laplace points serve it, with many Krylov vectors from each.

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

n = 8 if "--quick" in sys.argv else 32
channel = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [4 * n, n])
V = fem.functionspace(channel, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(channel)
flow = ufl.as_vector([6 * x[1] * (1 - x[1]), 0])
# -

# The concentration at the inlet follows a table: up, level, and down again.

# +
inlet = fem.dirichletbc(
    default_scalar_type(1), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V
)
pulse = ltmor.Table([0, 0.1, 0.6, 0.7, 5], [0, 1, 1, 0, 0])
problem = ltmor.ParabolicProblem(
    inner(u, v) * dx,
    inner(0.02 * grad(u), grad(v)) * dx + inner(ufl.dot(flow, grad(u)), v) * dx,
    bcs=[ltmor.Boundary(inlet, pulse, name="inlet")],
    outputs={f"x = {position}": ltmor.Probe((position, 0.5)) for position in (1, 2, 4)},
)
model = ltmor.reduce(problem, t_end=5.0, tol=1e-4)
solution = model.solve(np.linspace(0, 5, 1001))

# +
figure, axes = plt.subplot_mosaic("aa;bc", figsize=(10, 6), layout="constrained")
ltmor.plot.field(solution, 400, ax=axes["a"])
ltmor.plot.outputs(solution, ax=axes["b"])
ltmor.plot.laplace_points(model, ax=axes["c"])
if channel.comm.rank == 0:
    print(model)
    arrival = solution.times[solution.outputs["x = 4"].argmax()]
    print(f"the peak reaches the outlet at t = {arrival:.2f}")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/transport.png")
