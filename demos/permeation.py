# # Hydrogen through a steel membrane with traps
#
# Two coupled fields in SI units: atoms that diffuse, and atoms that sit in traps. The equations
# need no scaling, and each field keeps to the tolerance by itself.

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

thickness = 1e-3  # m
diffusivity = 7e-9  # m^2/s
capture, release = 40.0, 2.0  # 1/s
charged = 5e22  # atoms/m^3

membrane = mesh.create_interval(
    MPI.COMM_WORLD, 50 if "--quick" in sys.argv else 500, [0, thickness]
)
# -

# Each field has its own space. The trapped atoms do not move, so they take no boundary condition.

# +
V = fem.functionspace(membrane, ("Lagrange", 2))
W = ufl.MixedFunctionSpace(V, V.clone())
(mobile, trapped), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
entry, outlet = (
    fem.dirichletbc(
        default_scalar_type(value),
        fem.locate_dofs_geometrical(V, lambda x, side=side: np.isclose(x[0], side, atol=1e-12)),
        V,
    )
    for side, value in ((0, charged), (thickness, 0))
)
charging = ltmor.Table([0, 4000, 8000], [1, 0, 0], interpolation="previous")
problem = ltmor.ParabolicProblem(
    inner(mobile, v) * dx + inner(trapped, w) * dx,
    inner(diffusivity * grad(mobile), grad(v)) * dx
    + inner(capture * mobile - release * trapped, v - w) * dx,
    bcs=[ltmor.Boundary(entry, charging, name="charging"), outlet],
    outputs={
        "flux": ltmor.Flux(outlet),
        "mobile": inner(1.0, v) * dx,
        "trapped": inner(1.0, w) * dx,
    },
)
model = ltmor.reduce(problem, t_end=8000.0, tol=1e-5)
times = np.linspace(0, 8000, 2001)
solution = model.solve(times)
# -

# The time lag of the flux measures the traps: it is `L^2 / (6 D)` times `1 + capture / release`.

# +
share = -solution.outputs["flux"][times < 4000] / (diffusivity * charged / thickness)
lag = times[1] * (np.sum(1 - share) - 0.5)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
ltmor.plot.field(solution, 100, component=1, ax=left)
ltmor.plot.outputs(solution, ["mobile", "trapped"], ax=middle)
ltmor.plot.outputs(solution, "flux", ax=right)
left.set(xlabel="depth (m)", ylabel="trapped atoms / m³")
middle.set(xlabel="time (s)", ylabel="atoms / m²")
right.set(xlabel="time (s)", ylabel="atoms / (m² s), into the steel")
if membrane.comm.rank == 0:
    print(model)
    expected = thickness**2 / (6 * diffusivity) * (1 + capture / release)
    print(f"time lag {lag:.1f} s, in closed form {expected:.1f} s; proved: {solution.certified}")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/permeation.png")
