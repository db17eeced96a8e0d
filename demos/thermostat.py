# # A thermostat in the loop
#
# The heat sink under a chip that idles and then works hard. A thermostat switches the fan and, when
# that is not enough, throttles the chip. So no signal is known ahead.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import finned_sink
import matplotlib.pyplot as plt
import ufl
from dolfinx import default_scalar_type, fem
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

# -

# The fan sets the film coefficient. `signal=` says that it varies in time, and `any_input` that the
# model is for any course of it, and of the power.

# +
STILL_AIR, FAN = 10.0, 200.0
V = finned_sink.space(1 if "--quick" in sys.argv else 3)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k, rho_c, in_air, chip = finned_sink.coefficients(V)
h = fem.Constant(V.mesh, default_scalar_type(STILL_AIR))
problem = ltmor.ParabolicProblem(
    inner(rho_c * u, v) * dx,
    inner(k * grad(u), grad(v)) * dx + inner(h * in_air * u, v) * ds,
    loads=[
        ltmor.Load(inner(chip, v) * ds, 40.0, name="power"),
        ltmor.Load(inner(h * in_air, v) * ds, 25.0),
    ],
    u0=25.0,
    outputs={"chip": inner(chip, v) * ds, "fin tip": ltmor.Probe((0.002, 0.018, 0.024))},
    parameters={"h": ltmor.Parameter(STILL_AIR, FAN, constant=h, signal=STILL_AIR)},
)
model = ltmor.reduce(problem, t_end=600.0, tol=1e-3, any_input=True)
# -

# Each switch has a hysteresis. The fan goes on at 65 °C and off at 55 °C; the chip drops to half
# its power at 80 °C and recovers at 70 °C.

# +
simulation, temperature, log = model.start(), 25.0, []
fan_is_on = is_throttled = False
for _ in range(6000):
    fan_is_on = temperature > (55 if fan_is_on else 65)
    is_throttled = temperature > (70 if is_throttled else 80)
    demand = 30.0 if simulation.time < 300 else 100.0
    power, film = demand / (1 + is_throttled), FAN if fan_is_on else STILL_AIR
    temperature = simulation.step(0.1, inputs={"power": power}, parameters={"h": film})["chip"]
    log.append((simulation.time, power, fan_is_on))
solution = simulation.solution()
# -

# The run has proved bounds, and its fields. For another program, the same model is one call away:
# `model.export("sink.fmu")`.

# +
figure = plt.figure(figsize=(11, 4), layout="constrained")
grid = figure.add_gridspec(3, 2)
ltmor.plot.field(solution, -1, ax=figure.add_subplot(grid[:, 0], projection="3d"))
top = ltmor.plot.outputs(solution, ax=figure.add_subplot(grid[:2, 1]))
top.set(xlabel="", ylabel="°C")
times, watts, fan = zip(*log, strict=True)
bottom = figure.add_subplot(grid[2, 1], sharex=top)
bottom.fill_between(times, 0, 110, where=fan, color="#cfe3f0", label="fan on")
bottom.plot(times, watts, color="#c0392b", linewidth=0.8, label="power")
bottom.set(xlabel="time (s)", ylabel="W", ylim=(0, 160))
bottom.legend(loc="upper left", ncols=2)
if MPI.COMM_WORLD.rank == 0:
    print(model)
    print(f"held under {solution.outputs['chip'].max():.2f} C", end=" ")
    print(f"within {solution.output_bounds['chip'].max():.1e} K")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/thermostat.png")
