"""Stable problems whose energy is not positive, or whose mass is singular or not symmetric."""

from itertools import pairwise

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from support import cases
from support.reference import WORLD, Case, exact_outputs, true_error

T = 5.0


def interval(left, right, cells, degree=1):
    domain = mesh.create_interval(WORLD, cells, [left, right])
    return fem.functionspace(domain, ("Lagrange", degree))


def network(rates, diffusion=None, uniform=True):
    """Species that turn into each other at `rates[source, product]`, from the first alone."""
    count = 1 + max(max(pair) for pair in rates)
    V = cases.space(16, 1, shape=(count,))
    u, v, _ = cases.symbols(V)
    a = sum(inner(k * u[i], v[i] - v[j]) * dx for (i, j), k in rates.items())
    for i, d in enumerate(diffusion or [1.0] * count):
        a += inner(cases.number(V, d) * grad(u[i]), grad(v[i])) * dx

    def u0(x):
        return np.outer(np.arange(count) == 0, 1 + (not uniform) * np.cos(np.pi * x[0] ** 2))

    outputs = {"last": inner(1.0, v[count - 1]) * dx, "all": inner(1.0, sum(v)) * dx}
    return Case(inner(u, v) * dx, a, T, u0=u0, options={"outputs": outputs})


NETWORKS = {
    "decay": ({(0, 1): 1.0},),
    "reversible": ({(0, 1): 100.0, (1, 0): 1.0},),
    "chain": ({(0, 1): 2.0, (1, 2): 30.0},),
    "equal rates": ({(0, 1): 1.0, (1, 2): 1.0, (2, 3): 1.0},),
    "long chain": ({(0, 1): 1e3, (1, 2): 0.5, (2, 3): 40.0, (3, 4): 3.0, (4, 5): 1.0},),
    "cycle": ({(0, 1): 300.0, (1, 2): 2.0, (2, 0): 40.0},),
    "branches": ({(0, 1): 50.0, (1, 0): 2.0, (1, 2): 8.0, (0, 3): 20.0, (3, 2): 100.0},),
    "trap": ({(0, 1): 10.0, (1, 0): 1.0}, [1.0, 0.0]),
}


def ornstein_uhlenbeck(cells=200):
    V = interval(-5, 5, cells)
    u, v, x = cases.symbols(V)
    a = inner(0.5 * u.dx(0) + x[0] * u, v.dx(0)) * dx
    outputs = {"mean": inner(x[0], v) * dx, "total": inner(1.0, v) * dx}

    def u0(x):
        return np.exp(-((x[0] - 2) ** 2) / 0.02) / np.sqrt(0.02 * np.pi)

    return Case(inner(u, v) * dx, a, T, u0=u0, options={"outputs": outputs})


def growth(rate=2.0, cells=50):
    V = cases.space(cells, 1)
    m, a = cases.heat_forms(V)
    outputs = {"end": ltmor.Probe(1.0)}
    return Case(m, a - rate * m, T, u0=lambda x: 1 + x[0] ** 2, options={"outputs": outputs})


def black_scholes(cells=200, volatility=0.8, interest=0.05):
    """A put with a strike of 1, in the time to its expiry."""
    V = interval(0, 8, cells)
    u, v, x = cases.symbols(V)
    a = inner(volatility**2 / 2 * x[0] ** 2 * u.dx(0), v.dx(0)) * dx
    a += inner((volatility**2 - interest) * x[0] * u.dx(0) + interest * u, v) * dx
    wall = cases.wall(V, where=lambda x: np.isclose(x[0], 8))
    options = {"outputs": {"price": ltmor.Probe(1.0)}}
    return Case(inner(u, v) * dx, a, T, [], [wall], lambda x: (1 - x[0]).clip(0), options=options)


def eddy_currents(cells=12, u0=0.0):
    """A coil and a wall in the air around a conductor, which both switch."""
    V = cases.space(cells)
    u, v, x = cases.symbols(V)
    inside = ufl.conditional(ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25), 1.0, 0.0)
    sigma, nu = cases.number(V, 40.0), cases.number(V, 0.5)
    current = ltmor.Table([0, 0.3, 1], [1, -2, -2], interpolation="previous")
    coil = ltmor.Load(inner(ufl.conditional(x[0] > 0.75, 20.0, 0.0), v) * dx, current, name="coil")
    wall = ltmor.Boundary(cases.wall(V, 1.0), ltmor.Table([0, 1], [0.5, 2]), name="wall")
    outputs = {"air": ltmor.Probe((0.9, 0.3)), "core": ltmor.Probe((0.5, 0.5))}
    m = inner(sigma * inside * u, v) * dx
    a = inner(ufl.conditional(x[1] < 0.5, nu, 1.0) * grad(u), grad(v)) * dx
    case = Case(m, a, 1.0, [coil], [wall], u0, (0.3,), options={"outputs": outputs})
    case.sigma, case.nu = sigma, nu
    return case


def nedelec(gauge=1e-3):
    domain = mesh.create_unit_cube(WORLD, 2, 2, 4)
    V = fem.functionspace(domain, ("N1curl", 1))
    u, v, x = cases.symbols(V)
    a = inner(ufl.curl(u), ufl.curl(v)) * dx + inner(gauge * u, v) * dx
    m = inner(ufl.conditional(x[2] < 0.5, 10.0, 0.0) * u, v) * dx
    ring = ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0]) * ufl.conditional(x[2] > 0.75, 1.0, 0.0)
    wall = cases.wall(V, fem.Function(V), cases.everywhere)
    outputs = {"linkage": inner(ring, v) * dx}
    return Case(
        m, a, 1.0, [ltmor.Load(inner(ring, v) * dx, np.cos)], [wall], options={"outputs": outputs}
    )


def mixed_heat(signs=(1, 1), cells=6):
    """Raviart-Thomas, with a sign on each equation."""
    domain = cases.space(cells).mesh
    elements = [basix.ufl.element(*e) for e in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    V = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (q, u), (r, v), x = ufl.TrialFunctions(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(domain)
    first, second, normal = *signs, ufl.FacetNormal(domain)
    a = first * (inner(2 * q, r) - inner(u, div(r))) * dx + second * inner(div(q), v) * dx
    loads = [
        ltmor.Load(second * inner(10 * x[0], v) * dx, np.cos),
        ltmor.Load(-first * inner(x[1] * normal, r) * ds),
    ]
    outputs = {"outflow": inner(normal, r) * ds, "mean": inner(1.0, v) * dx}
    return Case(second * inner(u, v) * dx, a, 1.0, loads, options={"outputs": outputs})


def lumped_cylinder():
    V = cases.space(10)
    u, v, x = cases.symbols(V)
    m = inner(x[0] * u, v) * dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    a = inner(x[0] * grad(u), grad(v)) * dx
    load = ltmor.Load(inner(x[0] * x[1], v) * dx, np.cos)
    options = {"outputs": {"axis": ltmor.Probe((0.0, 0.5))}}
    return Case(m, a, 1.0, [load], [cases.wall(V, 1.0, cases.right_side)], options=options)


def underintegrated():
    """With one point in each cell, the zigzag has no mass."""
    V = cases.space(20, 1)
    u, v, _ = cases.symbols(V)
    a = inner(grad(u), grad(v)) * dx + inner(u, v) * ds
    load, options = ltmor.Load(inner(1.0, v) * ds, np.cos), {"outputs": {"end": ltmor.Probe(0.0)}}
    return Case(inner(u, v) * dx(degree=1), a, 1.0, [load, cases.unit_load(V)], options=options)


def column(t_end=T, cells=100, degree=1):
    V = interval(0, 1, cells, degree)
    u, v, _ = cases.symbols(V)
    outputs = {"peak": ltmor.Probe(1.0), "total": inner(1.0, v) * dx}
    a = inner(0.1 * u.dx(0) - u, v.dx(0)) * dx
    return Case(inner(u, v) * dx, a, t_end, u0=1.0, options={"outputs": outputs})


def supg(dimension=1, diffusion=1e-3):
    V = cases.space(60 if dimension == 1 else 12, dimension)
    u, v, x = cases.symbols(V)
    flow = ufl.as_vector([1.0, 0.4][:dimension])
    test = v + ufl.CellDiameter(V.mesh) / 2 * dot(flow, grad(v))
    a = inner(diffusion * grad(u), grad(v)) * dx + inner(dot(flow, grad(u)), test) * dx
    inflow = cases.wall(V, 1.0, lambda x: (x[:dimension] == 0).any(axis=0))
    inlet = ltmor.Boundary(inflow, ltmor.Table([0, 0.2, 2], [0.5, 1, 0]), name="inlet")
    load = ltmor.Load(inner(x[0], test) * dx, np.cos)
    outputs = {"probe": ltmor.Probe([0.7] * dimension), "inflow": ltmor.Flux(inlet)}
    options = {"outputs": outputs}
    return Case(inner(u, test) * dx, a, 2.0, [load], [inlet], 0.0, (0.2,), 32, options)


def natural_inflow(diffusion=0.01, dimension=1):
    V = cases.space(100 if dimension == 1 else 14, dimension)
    u, v, _ = cases.symbols(V)
    a = inner(diffusion * grad(u), grad(v)) * dx + inner(u.dx(0), v) * dx

    def u0(x):
        return np.exp(-30 * (x[0] - 0.3) ** 2 - x[1])

    options = {"outputs": {"outlet": ltmor.Probe([1.0] * dimension)}}
    return Case(inner(u, v) * dx, a, T, u0=u0, steps=48, options=options)


PROVED = [
    ornstein_uhlenbeck,
    growth,
    black_scholes,
    eddy_currents,
    nedelec,
    mixed_heat,
    lumped_cylinder,
    underintegrated,
]
ESTIMATED = {
    "column": column,
    "column for long": lambda: column(500.0),
    "SUPG": supg,
    "SUPG in 2D": lambda: supg(2),
    "natural inflow": natural_inflow,
    "natural inflow in 2D": lambda: natural_inflow(0.03, 2),
}


def check(case, model, tol, **options):
    """The true error is within the bound, and that within `tol`: of the field and each output."""
    error, bound = true_error(model, case.exact, case.V, **options)
    assert error <= bound <= tol
    times, outputs = exact_outputs(case, case.exact)
    solution = model.solve(times, **options)
    for name, values in outputs.items():
        rounding = 1e-11 * np.abs(values).max()  # That of the reference.
        assert (
            np.abs(solution.outputs[name] - values) <= solution.output_bounds[name] + rounding
        ).all()
    return solution


def dense_loop(case, times, theta=1.0):
    """The fields of a plain dense loop, from t = 0."""
    exact = case.exact
    M, A, fixed, states = exact.M.toarray(), exact.A.toarray(), exact.fixed, [exact.u0]
    for before, t in pairwise(times):
        matrix = M / (t - before) + theta * A
        load = theta * exact.load(t) + (1 - theta) * exact.load(before)
        load += (matrix - A) @ states[-1]
        matrix[fixed], load[fixed] = np.eye(len(M))[fixed], exact.boundary(t)[fixed]
        states.append(np.linalg.solve(matrix, load))
    return np.array(states)
