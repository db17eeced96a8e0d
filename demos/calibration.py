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
import scipy.stats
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
steps = np.union1d(times, [599.99])  # Or one step would smear the switch, and bias the fit.
truth = ltmor.solve_full(problem, steps, parameters={"k": 2.4, "h": 35.0}, scheme="crank-nicolson")
measured = np.interp(times, steps, truth.outputs["sensor"])
measured += np.random.default_rng(0).normal(0, 0.2, len(times))
# Only the sensor matters to the fit, and an estimate of its error comes sooner than a proof.
model = ltmor.reduce(problem, t_end=1800.0, tol=math.inf, output_tol=1e-4, certify=False)


def run(values, **options):
    return model.solve(times, parameters=dict(zip("kh", values, strict=True)), **options)


def sensor(values):
    return run(values, bounds=False).outputs["sensor"]  # A trial needs no bounds.


def jacobian(values):
    slopes = run(values, sensitivities=["k", "h"], bounds=False).sensitivities
    return np.column_stack([slopes[name]["sensor"] for name in "kh"])


fit = scipy.optimize.least_squares(
    lambda p: sensor(p) - measured, [10, 10], jacobian, bounds=([0.5, 2], [20, 200])
)
best = run(fit.x, sensitivities=["k", "h"])  # This one warns if the model is too rough here.
# -

# The scatter about the fit and the sensitivities give the confidence intervals, here at 95%.

# +
freedom = len(times) - len(fit.x)
covariance = 2 * fit.cost / freedom * np.linalg.inv(fit.jac.T @ fit.jac)
margins = scipy.stats.t.ppf(0.975, freedom) * np.sqrt(covariance.diagonal())

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(times, measured, ".", color="0.6", label="synthetic data: k = 2.4, h = 35")
ax.plot(times, sensor([10, 10]), "--", label="first guess: k = 10, h = 10")
ax.plot(times, best.outputs["sensor"], label="fit: k = {:.2f}, h = {:.1f}".format(*fit.x))
ax.set(xlabel="time (s)", ylabel="°C")
ax.legend()
if block.comm.rank == 0:
    print(model)
    print("fitted k = {:.3f}, h = {:.2f}".format(*fit.x))
    print("within {:.3f} and {:.2f}, at 95% confidence".format(*margins))
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/calibration.png")
