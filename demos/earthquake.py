# # A steel column on shaking ground
#
# Linear elasticity in 3D, in SI units, with Rayleigh damping. The foot follows a record of the
# ground's displacement, and its reaction is the base shear.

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

cells = (1, 1, 8) if "--quick" in sys.argv else (2, 2, 24)
column = mesh.create_box(
    MPI.COMM_WORLD, [[0, 0, 0], [0.3, 0.4, 6]], cells, mesh.CellType.hexahedron
)
V = fem.functionspace(column, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strain = ufl.sym(grad(u))
stress = 2 * 8.08e10 * strain + 1.21e11 * ufl.tr(strain) * ufl.Identity(3)
m, a = inner(7850.0 * u, v) * dx, inner(stress, ufl.sym(grad(v))) * dx
foot = mesh.locate_entities_boundary(column, 2, lambda x: np.isclose(x[2], 0))
along_x, along_y, upward = (
    fem.dirichletbc(default_scalar_type(value), fem.locate_dofs_topological(part, 2, foot), part)
    for value, part in zip((1, 1, 0), map(V.sub, range(3)), strict=True)
)
# -

# The records are synthetic: waves of 1 to 10 Hz that swell and fade. They start from 0, as `u0`
# does, because a displacement cannot jump.

# +
times, random = np.linspace(0, 8, 1601), np.random.default_rng(0)


def record():
    hertz, phases = np.linspace(1, 10, 60), random.uniform(0, 2 * np.pi, 60)
    waves = np.sin(2 * np.pi * np.outer(times, hertz) + phases) @ hertz**-2
    return ltmor.Table(times, 0.02 * times**3 * np.exp(-1.5 * times) * waves)


east = ltmor.Boundary(along_x, record(), name="east")
problem = ltmor.WaveProblem(
    m,
    a,
    damping=1.5 * m + 1e-4 * a,
    bcs=[east, ltmor.Boundary(along_y, record(), name="north"), upward],
    outputs={"top": ltmor.Probe((0.15, 0.2, 6), component=0), "base shear": ltmor.Flux(east)},
)
model = ltmor.reduce(problem, t_end=8.0, tol=1e-3)
# Halfway between the rows, since the slope of the record, and so the reaction, jumps at each.
solution = model.solve(np.append(times[:-1] + times[1] / 2, 8.0))
velocity = solution.derivative()

# +
figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
axes[0].plot(times, east.signal(times), color="grey")
ltmor.plot.outputs(solution, "top", ax=axes[0]).set(ylabel="m (the ground in grey)", xlabel="")
ltmor.plot.outputs(velocity, "top", ax=axes[1]).set(ylabel="m/s", xlabel="")
ltmor.plot.outputs(solution, "base shear", ax=axes[2]).set(ylabel="N")
if column.comm.rank == 0:
    print(model)
    sway = solution.outputs["top"] - east.signal(solution.times)
    hertz = np.abs(np.fft.rfft(sway)).argmax() / 8
    print(f"the column sways at {hertz:.2f} Hz, by up to {1000 * np.abs(sway).max():.1f} mm")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/earthquake.png")
