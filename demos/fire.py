# # A steel beam in a fire
#
# An I-section carries a floor, and the standard fire of ISO 834 heats it from three sides. The gas
# radiates, and the conductivity and the capacity of the steel change as it warms.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

# -

# The section is 200 mm square, with flanges and a web of 20 mm.

# +
cells = 20 if "--quick" in sys.argv else 160
box = mesh.create_rectangle(MPI.COMM_WORLD, [[-0.1, -0.1], [0.1, 0.1]], [cells, cells])
steel = mesh.locate_entities(box, 2, lambda x: (abs(x[0]) < 0.0101) | (abs(x[1]) > 0.0799))
section = mesh.create_submesh(box, 2, steel)[0]
V = fem.functionspace(section, ("Lagrange", 1))
T, T_n, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
T_n.x.array[:] = 20
dt, gas = (fem.Constant(section, default_scalar_type(value)) for value in (1, 20))
is_exposed = ufl.conditional(ufl.SpatialCoordinate(section)[1] < 0.0999, 1, 0)
sensors = {"lower flange": (0.09, -0.09), "web": (0, 0), "upper flange": (0, 0.1)}


def fire(t):
    gas.value = 20 + 345 * np.log10(8 * t / 60 + 1)


# -

# `F` is one step of backward Euler, just as a loop with Newton's method would have it. For a
# comparison, `at` may freeze the properties and the film coefficient of the radiation.


# +
def solved(at):
    rho_c = 7850 * (425 + at * (0.773 + at * (-1.69e-3 + 2.22e-6 * at)))
    hot, cold = gas + 273.15, at + 273.15
    h = 25 + 0.7 * 5.67e-8 * (hot + cold) * (hot**2 + cold**2)
    F = rho_c * (T - T_n) / dt * v * dx + (54 - 0.0333 * at) * inner(grad(T), grad(v)) * dx
    F += is_exposed * h * (T - gas) * v * ds
    outputs = {name: ltmor.Probe(point) for name, point in sensors.items()}
    problem = ltmor.ParabolicProblem.from_step(F, T, T_n, dt, update=fire, outputs=outputs)
    model = ltmor.reduce(problem, t_end=900.0, tol=1e-4, certify=False)
    return model.solve(np.linspace(0, 900, 181))


solution, frozen = solved(T), solved(20.0)
# -

# +
figure = plt.figure(figsize=(10, 4), layout="constrained")
ltmor.plot.field(solution, -1, ax=figure.add_subplot(1, 2, 1))
ax = ltmor.plot.outputs(solution, ax=figure.add_subplot(1, 2, 2))
ax.plot(frozen.times, frozen.outputs["web"], "k--", linewidth=0.8, label="web, frozen at 20 °C")
ax.set(xlabel="time (s)", ylabel="°C")
ax.legend()
if MPI.COMM_WORLD.rank == 0:
    print(f"the web reaches {solution.outputs['web'][-1]:.1f} C", end=", ")
    print(f"or {frozen.outputs['web'][-1]:.1f} C with frozen properties")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/fire.png")
