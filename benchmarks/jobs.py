"""Ordinary jobs on which a proof is costly. The roof reads public data."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import data
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

QUADRILATERAL = mesh.CellType.quadrilateral


@dataclass
class Job:
    """A problem, its tolerance, and the number of steps of the loop that it is set against."""

    problem: object
    t_end: float
    tol: float
    steps: int


def constant(domain, value):
    return fem.Constant(domain, default_scalar_type(value))


def where(condition):
    return ufl.conditional(condition, 1.0, 0.0)


def elastic_forms(V, density, lame, shear):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(grad(u))
    stress = 2 * shear * strain + lame * ufl.tr(strain) * ufl.Identity(len(u))
    return inner(density * u, v) * dx, inner(stress, ufl.sym(grad(v))) * dx


def clamped_at_zero(V):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return [fem.dirichletbc(np.zeros(V.mesh.geometry.dim, default_scalar_type), dofs, V)]


def hot_plate():
    """An axisymmetric specimen between two plates, with three parameters to calibrate."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.04, 0.026]], [60, 52])
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, (r, z) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, capacity, h = (constant(domain, value) for value in (0.3, 2e6, 10.0))
    inside = where(ufl.And(z > 0.004, z < 0.016))
    heater = ltmor.Table([0, 900, 3600], [2e6, 0, 0], interpolation="previous")
    problem = ltmor.ParabolicProblem(
        inner((capacity * inside + 2.43e6 * (1 - inside)) * r * u, v) * dx,
        inner((k * inside + 170 * (1 - inside)) * r * grad(u), grad(v)) * dx
        + inner(h * r * u, v) * ds,
        loads=[
            ltmor.Load(
                inner(where(ufl.And(r < 0.02, z < 0.004)) * r, v) * dx, heater, name="heater"
            ),
            ltmor.Load(inner(h * r * 22, v) * ds),
        ],
        u0=22.0,
        outputs={"middle": ltmor.Probe((0, 0.01)), "face": ltmor.Probe((0, 0.004))},
        parameters={
            "k": ltmor.Parameter(0.1, 1, constant=k),
            "capacity": ltmor.Parameter(1e6, 3e6, constant=capacity),
            "h": ltmor.Parameter(3, 50, constant=h),
        },
    )
    return Job(problem, 3600.0, 1e-4, 1000)


def windy_roof():
    """An insulated roof with a rib, under a year of air, sun and wind."""
    corners = [[0, 0], [0.6, 0.36]]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [60, 72], QUADRILATERAL)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    air, sun, wind = (
        ltmor.Table.read_csv(data("weather", "723170TYA.CSV"), column)
        for column in ("Dry-bulb (C)", "GHI (W/m^2)", "Wspd (m/s)")
    )
    film = ltmor.Table(wind.times, 5.7 + 3.8 * wind.values)
    h, top, bottom = constant(domain, 15.0), where(x[1] > 0.36 - 1e-9), where(x[1] < 1e-9)
    foam = where(ufl.And(x[1] > 0.2, abs(x[0] - 0.3) > 0.03))
    problem = ltmor.ParabolicProblem(
        inner((4e4 * foam + 2e6 * (1 - foam)) * u, v) * dx,
        inner((0.035 * foam + 1.5 * (1 - foam)) * grad(u), grad(v)) * dx
        + inner((h * top + 7.7 * bottom) * u, v) * ds,
        loads=[
            ltmor.Load(inner(h * top, v) * ds, air, name="air"),
            ltmor.Load(inner(0.7 * top, v) * ds, sun, name="sun"),
            ltmor.Load(inner(7.7 * 20 * bottom, v) * ds),
        ],
        u0=20.0,
        outputs={"outside": inner(top / 0.6, v) * ds, "inside": inner(bottom / 0.6, v) * ds},
        parameters={"h": ltmor.Parameter(5.7, film.values.max(), constant=h, signal=film)},
    )
    return Job(problem, float(air.times[-1]), 1e-3, 52_560)


def released_beam():
    """An undamped cantilever whose tip load rises and is then cut."""
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 0.1, 0.04]], [30, 4, 2])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    force = inner(where(x[0] > 1 - 1e-9), v[1]) * ds
    problem = ltmor.WaveProblem(
        *elastic_forms(V, 1.0, 577.0, 385.0),
        loads=[ltmor.Load(force, lambda t: np.where(t <= 0.8, t / 0.8, 0.0))],
        bcs=clamped_at_zero(V),
        outputs={"tip": ltmor.Probe((1, 0.05, 0.02), component=1)},
    )
    return Job(problem, 4.0, 1e-3, 5000)


def steel_strip():
    """An undamped strip of 480 unknowns that rings for a second after a tap of 5 ms."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.02]], [40, 1], QUADRILATERAL)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

    def tap(t):
        return np.where(t < 0.005, 1e3 * np.sin(np.pi * t / 0.005) ** 2, 0.0)

    problem = ltmor.WaveProblem(
        *elastic_forms(V, 7850.0, 1.15e11, 7.7e10),
        loads=[ltmor.Load(inner(where(x[0] > 1 - 1e-9) / 0.02, v[1]) * ds, tap)],
        bcs=clamped_at_zero(V),
        outputs={"tip": ltmor.Probe((1, 0.01), component=1)},
    )
    return Job(problem, 1.0, 1e-2, 20_000)


def half_space():
    """Ground with Lysmer's dashpots on three sides, under a Ricker force of 10 Hz."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.2, 0.6]], [16, 8], QUADRILATERAL)
    V = fem.functionspace(domain, ("Lagrange", 3, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0.6))
    outer = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    tags = mesh.meshtags(domain, 1, outer, 1 + np.isin(outer, top).astype(np.int32))
    n, sides = ufl.FacetNormal(domain), ufl.Measure("ds", domain, subdomain_data=tags)
    pressure, shear = (2.2 * 22.5) ** 0.5, (2.2 * 7.5) ** 0.5  # The impedances.
    traction = shear * u + (pressure - shear) * ufl.dot(u, n) * n

    def wavelet(t):
        z = np.pi * 10 * (t - 0.12)
        return (1 - 2 * z**2) * np.exp(-(z**2))

    force = inner(ufl.exp(-(((x[0] - 0.4) / 0.02) ** 2)), v[1]) * sides(2)
    problem = ltmor.WaveProblem(
        *elastic_forms(V, 2.2, 7.5, 7.5),
        damping=inner(traction, v) * sides(1),
        loads=[ltmor.Load(force, wavelet)],
        outputs={"receiver": ltmor.Probe((1, 0.6), component=1)},
    )
    return Job(problem, 0.75, 1e-3, 7000)
