# # A building on clay
#
# A strip footing is loaded at once. At first the water in the pores bears the load; then it drains
# to the surface, and the footing settles. These are Biot's equations, a saddle-point problem.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner, sym

import ltmor_dolfinx as ltmor

# -

# The displacement is quadratic and the pressure linear. By symmetry, half of the ground is enough.

# +
cells = 10 if "--quick" in sys.argv else 60
ground = mesh.create_rectangle(MPI.COMM_WORLD, [[0, -10], [10, 0]], [cells, cells])
ground.topology.create_connectivity(1, 2)
quadratic = basix.ufl.element("P", ground.basix_cell(), 2, shape=(2,))
linear = basix.ufl.element("P", ground.basix_cell(), 1)
W = fem.functionspace(ground, basix.ufl.mixed_element([quadratic, linear]))
(u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(ground)


def zero(part, where):
    own, facets = part.collapse()[0], mesh.locate_entities_boundary(ground, 1, where)
    dofs = fem.locate_dofs_topological((part, own), 1, facets)
    return fem.dirichletbc(fem.Function(own), dofs, part)


bcs = [
    zero(W.sub(0), lambda x: np.isclose(x[1], -10)),  # Rock
    zero(W.sub(0).sub(0), lambda x: np.isclose(x[0] * (10 - x[0]), 0)),  # Smooth sides
    zero(W.sub(1), lambda x: np.isclose(x[1], 0)),  # The surface drains.
]
# -

# The balance of forces has no rate, so it stands in `a` alone. The rate of the volume is in `m`.

# +
shear, lame, storage, mobility, day = 4e6, 2e6, 2e-10, 1e-12, 86400
stress = 2 * shear * sym(grad(u)) + (lame * div(u) - p) * ufl.Identity(2)
is_under_footing = ufl.conditional(ufl.And(x[0] < 3, x[1] > -1e-6), 1, 0)
problem = ltmor.ParabolicProblem(
    (storage * p + div(u)) * q * dx,
    inner(stress, grad(v)) * dx + mobility * inner(grad(p), grad(q)) * dx,
    loads=[ltmor.Load(-1e5 * is_under_footing * v[1] * ds)],
    bcs=bcs,
    outputs={
        "pressure": ltmor.Probe((0, -4), component=2),
        "lift": ltmor.Probe((0, 0), component=1),
    },
)
days = np.geomspace(0.01, 400, 200)
solution = ltmor.reduce(problem, t_end=400 * day, tol=1e-4).solve(days * day)
pressure, settlement = solution.outputs["pressure"] / 1e3, -1e3 * solution.outputs["lift"]
# -

# The pressure first rises, since the drained soil above shrinks and passes its load on. That is the
# Mandel-Cryer effect, which no diffusion equation shows.

# +
figure = plt.figure(figsize=(10, 4), layout="constrained")
ax = ltmor.plot.field(solution, pressure.argmax(), component=2, ax=figure.add_subplot(1, 2, 1))
ax.set(title=f"pore pressure (Pa) after {days[pressure.argmax()]:.1f} days")
ax = figure.add_subplot(1, 2, 2, xscale="log", xlabel="days")
ax.plot(days, pressure, label="pore pressure at a depth of 4 m (kPa)")
ax.plot(days, settlement, label="settlement (mm)")
ax.legend()
if MPI.COMM_WORLD.rank == 0:
    print(f"the pressure rises from {pressure[0]:.1f} to {pressure.max():.1f} kPa", end=", ")
    print(f"and the footing settles by {settlement[-1]:.1f} mm; bound {solution.error_bound:.1e}")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/consolidation.png")
