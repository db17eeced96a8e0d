# # A power module: its Zth matrix, a Foster table, the ripple and the hottest junction
#
# An IGBT and a diode sit on one substrate, over a cold plate at 40 °C. Each chip's loss, in watts,
# is an input, and the mean temperature of its top face is an output.

# +
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import module_stack
import numpy as np
import ufl
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

V, k, rho_c, faces, chips = module_stack.build(1 if "--quick" in sys.argv else 3)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
ds = ufl.Measure("ds", V.mesh, subdomain_data=faces)
tops = {"IGBT": inner(1 / 64e-6, v) * ds(1), "diode": inner(1 / 24e-6, v) * ds(2)}
times = [0, 10, 15, 40, 45, 70, 80, 100]  # The mission: drive, climb, and then brake.
losses = {"IGBT": [60, 60, 130, 130, 20, 20, 70, 70], "diode": [15, 15, 25, 25, 60, 60, 15, 15]}

problem = ltmor.ParabolicProblem(
    inner(rho_c * u, v) * dx,
    inner(k * grad(u), grad(v)) * dx + inner(1e4 * u, v) * ds(3),
    loads=[
        *(ltmor.Load(tops[name], ltmor.Table(times, losses[name]), name=name) for name in tops),
        ltmor.Load(inner(1e4 * 40.0, v) * ds(3)),
    ],
    u0=40.0,
    outputs=tops | {"hottest": ltmor.Max(np.concatenate(list(chips.values())))},
)
model = ltmor.reduce(problem, t_end=100.0, tol=1e-3, any_input=True, t_min=1e-6)
# -

# One model gives all four. The ripple is that of a half wave of 50 Hz in each chip, in turn.

# +
zth = model.step_response(np.geomspace(1e-6, 100, 161))
foster = model.network("IGBT", "IGBT", terms=8)
half_waves = {
    "IGBT": lambda t: 300 * np.maximum(np.sin(100 * np.pi * t), 0),
    "diode": lambda t: 80 * np.maximum(-np.sin(100 * np.pi * t), 0),
}
ripple = model.solve(np.linspace(0, 0.04, 401), inputs=half_waves, period=0.02)
mission = model.solve(np.linspace(0, 100, 1001))

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
ltmor.plot.response(zth, ax=axes[0]).set(xlabel="time (s)", ylabel="Zth (K/W)")
for ax, solution in zip(axes[1:], (ripple, mission), strict=True):
    ltmor.plot.outputs(solution, ax=ax).set(xlabel="time (s)", ylabel="°C")
    ax.locator_params("x", nbins=5)
if V.mesh.comm.rank == 0:
    print(model, foster, sep="\n")
    print("ripple {:.1f} K".format(np.ptp(ripple.outputs["IGBT"])))
    print("hottest junction {:.1f} C".format(mission.outputs["hottest"].max()))
    Path("results").mkdir(exist_ok=True)
    zth.write("results/zth.csv")
    figure.savefig("results/power_module.png")
