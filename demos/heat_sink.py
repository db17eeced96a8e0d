# # A heat sink under a duty cycle
#
# A copper base with aluminium fins, and a chip underneath that is on for a third of each minute.
# One model serves this cycle and any other.

# +
import sys
from pathlib import Path

import finned_sink
import matplotlib.pyplot as plt
import numpy as np
import ufl
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

# -

# +
V = finned_sink.space(1 if "--quick" in sys.argv else 4)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k, rho_c, in_air, chip = finned_sink.coefficients(V)
film = 60.0 * in_air


def duty_cycle(watts, on, period):
    switches = np.sort(np.r_[np.arange(0, 601, period), np.arange(on, 601, period)])
    return ltmor.Table(switches, watts * (switches % period == 0), interpolation="previous")


problem = ltmor.ParabolicProblem(
    inner(rho_c * u, v) * dx,
    inner(k * grad(u), grad(v)) * dx + inner(film * u, v) * ds,
    loads=[
        ltmor.Load(inner(chip, v) * ds, duty_cycle(60.0, 20, 60), name="power"),
        ltmor.Load(inner(film, v) * ds, 25.0),
    ],
    u0=25.0,
    outputs={"chip": inner(chip, v) * ds, "fin tip": ltmor.Probe((0.002, 0.018, 0.024))},
)
model = ltmor.reduce(problem, t_end=600.0, tol=1e-5, any_input=True)
times = np.linspace(0, 600, 6001)
solution = model.solve(times)
faster = model.solve(times, inputs={"power": duty_cycle(60.0, 5, 15)})
model.solve(np.linspace(0, 600, 31)).write("results/heat_sink.bp", name="temperature")

# +
figure = plt.figure(figsize=(11, 4), layout="constrained")
ltmor.plot.field(solution, 5590, ax=figure.add_subplot(121, projection="3d"))
ax = ltmor.plot.outputs(solution, ax=figure.add_subplot(122))
ax.plot(times, faster.outputs["chip"], linewidth=0.6, label="chip, on 5 s in 15")
ax.set(xlabel="time (s)", ylabel="°C")
ax.legend()
if V.mesh.comm.rank == 0:
    print(model)
    peaks = [run.outputs["chip"].max() for run in (solution, faster)]
    print("peak {:.1f} C; with short cycles {:.1f} C".format(*peaks))
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/heat_sink.png")
