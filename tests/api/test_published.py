"""Published transient benchmarks, conservation, and independence of units."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import cases
from support.reference import WORLD
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def nafems_t3(metre=1.0, zero=0.0):
    V = cases.space(20, 1, degree=3, size=0.1 * metre)
    u, v, _ = cases.symbols(V)
    hot = cases.wall(V, 1.0, lambda x: x[0] > 0.099 * metre)
    problem = ltmor.ParabolicProblem(
        inner(cases.number(V, 7200 * 440.5 / metre**3) * u, v) * dx,
        inner(cases.number(V, 35 / metre) * grad(u), grad(v)) * dx,
        bcs=[
            cases.wall(V, zero),
            ltmor.Boundary(hot, lambda t: zero + 100 * np.sin(np.pi * t / 40)),
        ],
        u0=zero,
        outputs={"T": ltmor.Probe([0.08 * metre])},
    )
    model = ltmor.reduce(problem, 32.0, tol=1e-7)
    solution = model.solve([32.0])
    return solution.outputs["T"][0] - zero, model.rank, solution.error_bound


def test_nafems_t3():
    assert nafems_t3()[0] == pytest.approx(36.603116, abs=2e-4)


@pytest.mark.parametrize("units", [{"zero": 273.15}, {"metre": 1e3}, {"metre": 1e-6}])
def test_units_do_not_matter(units):
    (value, rank, bound), expected = nafems_t3(**units), nafems_t3()
    assert value == pytest.approx(expected[0], abs=1e-6)
    assert (rank, bound) == (expected[1], pytest.approx(expected[2], rel=0.1))


def box_space():
    """An eighth of the box; the rest follows by symmetry."""
    domain = mesh.create_box(WORLD, [[0, 0, 0], [1, 1.6, 2]], [4, 5, 6], mesh.CellType.hexahedron)
    return fem.functionspace(domain, ("Lagrange", 3))


def outer_faces(x):
    return np.isclose(x[0], 1) | np.isclose(x[1], 1.6) | np.isclose(x[2], 2)


@pytest.mark.slow
def test_code_aster_ttlv300():
    V = box_space()
    _, v, x = cases.symbols(V)
    flux = ufl.conditional(x[0] * x[1] * x[2] > 1e-12, 0.5, 0)
    probes = {"centre": ltmor.Probe((0, 0, 0)), "corner": ltmor.Probe((1, 1.6, 2))}
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        loads=[ltmor.Load(inner(flux, v) * ds)],
        u0=1.0,
        outputs=probes | {"mean": inner(1 / 3.2, v) * dx},
    )
    times = np.array([0.1, 0.5, 1, 10])
    outputs = ltmor.reduce(problem, 10.0).solve(times).outputs
    np.testing.assert_allclose(outputs["centre"], [1.00398, 1.23086, 1.69979, 11.242], rtol=4e-5)
    np.testing.assert_allclose(outputs["corner"], [1.5352, 2.2142, 2.8085, 12.392], rtol=1e-4)
    np.testing.assert_allclose(outputs["mean"], 1 + 1.0625 * times, rtol=1e-6)


def test_code_aster_ttlv301():
    V = box_space()
    probes = {"centre": ltmor.Probe((0, 0, 0)), "inside": ltmor.Probe((0.5, 0.8, 1))}
    bcs = [cases.wall(V, 2.0, outer_faces)]
    problem = ltmor.ParabolicProblem(*cases.heat_forms(V), bcs=bcs, u0=1.0, outputs=probes)
    outputs = ltmor.reduce(problem, 1.2).solve([0.1, 0.2, 0.5, 1.2]).outputs
    np.testing.assert_allclose(outputs["centre"], [1.05137, 1.24768, 1.73684, 1.98398], atol=1e-4)
    np.testing.assert_allclose(outputs["inside"], [1.33579, 1.61081, 1.90017, 1.99433], atol=1e-4)


@pytest.mark.parametrize("scheme", ["exact", "backward-euler", "crank-nicolson"])
def test_stored_heat_equals_heat_supplied(scheme):
    V = cases.space(8)
    _, v, _ = cases.symbols(V)
    left, bottom = cases.wall(V, 1.0), cases.wall(V, 0.0, lambda x: x[1] == 0)
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        loads=[ltmor.Load(inner(1.0, v) * dx, 3.0), ltmor.Load(ltmor.Probe((0.7, 0.6)), 2.0)],
        bcs=[ltmor.Boundary(left, lambda t: np.sin(3 * t) ** 2), bottom],
        outputs={
            "left": ltmor.Flux(left),
            "bottom": ltmor.Flux(bottom),
            "stored": inner(1.0, v) * dx,
        },
    )
    model = ltmor.reduce(problem, 1.0, tol=1e-9)
    if scheme == "exact":
        nodes, weights = np.polynomial.legendre.leggauss(200)
        times, weights = np.append((nodes + 1) / 2, 1), np.append(weights / 2, 0)
    else:
        times, weights = np.linspace(0.005, 1, 200), np.full(200, 0.005)
    outputs = model.solve(times, scheme=scheme).outputs
    assert outputs["stored"][-1] == pytest.approx(
        5 + weights @ (outputs["left"] + outputs["bottom"]), abs=1e-7
    )
