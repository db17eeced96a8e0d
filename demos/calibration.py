# # Fitting a conductivity and a film coefficient
#
# A block is heated from one side for ten minutes and then left to cool. One reduced model serves
# every trial of the optimiser. The "measurement" is synthetic: the full model plus noise.

# +
import math
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

n = 8 if "--quick" in sys.argv else 64
block = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.04, 0.04]], [n, n])
V = fem.functionspace(block, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(block)
# -

# The two unknowns are ordinary Constants. `h` stands both in the operator and in a load.

# +
k, h = (fem.Constant(block, default_scalar_type(guess)) for guess in (10.0, 10.0))
heater = ltmor.Table([0, 600, 1800], [4000, 0, 0], interpolation="previous")
problem = ltmor.ParabolicProblem(
    inner(2e6 * u, v) * dx,
    inner(k * grad(u), grad(v)) * dx + inner(h * u, v) * ds,
    loads=[
        ltmor.Load(inner(ufl.conditional(x[0] < 1e-9, 1.0, 0.0), v) * ds, heater),
        ltmor.Load(inner(h * 20.0, v) * ds),
    ],
    u0=20.0,
    outputs={"sensor": ltmor.Probe((0.005, 0.02))},
    parameters={
        "k": ltmor.Parameter(0.5, 20, constant=k),
        "h": ltmor.Parameter(2, 200, constant=h),
    },
)
times = np.linspace(0, 1800, 361)
truth = ltmor.solve_full(problem, times, parameters={"k": 2.4, "h": 35.0}, scheme="crank-nicolson")
measured = truth.outputs["sensor"] + np.random.default_rng(0).normal(0, 0.2, len(times))
# Only the sensor matters to the fit, and an estimate of its error comes sooner than a proof.
model = ltmor.reduce(problem, t_end=1800.0, tol=math.inf, output_tol=1e-4, certify=False)


def sensor(values):
    return model.solve(times, parameters={"k": values[0], "h": values[1]}).outputs["sensor"]


fit = scipy.optimize.least_squares(
    lambda p: sensor(p) - measured, [10, 10], bounds=([0.5, 2], [20, 200]), diff_step=1e-6
)

# +
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(times, measured, ".", color="0.6", label="synthetic data: k = 2.4, h = 35")
ax.plot(times, sensor([10, 10]), "--", label="first guess: k = 10, h = 10")
ax.plot(times, sensor(fit.x), label="fit: k = {:.2f}, h = {:.1f}".format(*fit.x))
ax.set(xlabel="time (s)", ylabel="°C")
ax.legend()
if block.comm.rank == 0:
    print(model)
    print("fitted k = {:.3f}, h = {:.2f}".format(*fit.x))
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/calibration.png")
