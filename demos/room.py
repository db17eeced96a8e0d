# # A clap in a room with an open door
#
# Sound in air, in SI units. The walls are hard, and the door lets the waves out: it is a damping
# form on that part of the boundary.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

n, pitch = (3, 40.0) if "--quick" in sys.argv else (12, 110.0)
room = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [6, 4]], [6 * n, 4 * n])
V = fem.functionspace(room, ("Lagrange", 2))
p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
door = mesh.locate_entities_boundary(room, 1, lambda x: np.isclose(x[0], 6) & (x[1] < 2.01))
ds = ufl.Measure("ds", room, subdomain_data=mesh.meshtags(room, 1, np.sort(door), 1))
speed = 343.0
# -

# The clap is a Ricker wavelet at a point. Two microphones listen.


# +
def clap(t):
    z = np.pi * (pitch * t - 1.8)
    return (1 - 2 * z**2) * np.exp(-(z**2))


problem = ltmor.WaveProblem(
    inner(p / speed**2, q) * dx,
    inner(grad(p), grad(q)) * dx,
    damping=inner(p / speed, q) * ds(1),
    loads=[ltmor.Load(ltmor.Probe((1.2, 2.8)), clap)],
    outputs={"near": ltmor.Probe((2.5, 2.5)), "at the door": ltmor.Probe((5.8, 1.0))},
)
model = ltmor.reduce(problem, t_end=0.2, tol=1e-3)
solution = model.solve(np.linspace(0, 0.2, 4001))

# +
figure, axes = plt.subplot_mosaic("ab;cc", figsize=(10, 6), layout="constrained")
for name, delay in (("a", 0.006), ("b", 0.014)):
    ltmor.plot.field(solution, int((1.8 / pitch + delay) / solution.times[1]), ax=axes[name])
ltmor.plot.outputs(solution, ax=axes["c"])
if room.comm.rank == 0:
    print(model)
    pressure = np.abs(solution.outputs["near"])
    heard = solution.times[np.argmax(pressure > 0.3 * pressure.max())]
    print(f"the clap is heard at t = {heard:.4f} s")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/room.png")
