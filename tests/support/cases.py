"""Small problems that are hard in different ways."""

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from support.reference import WORLD, Case

# For a LinearProblem, which takes no prefix in DOLFINx 0.9 and needs one later.
LOOP_PREFIX = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "loop_"}


def space(cells=10, dimension=2, degree=1, shape=None, size=1.0, comm=WORLD, cell=None):
    if dimension == 1:
        domain = mesh.create_interval(comm, cells, [0, size])
    elif dimension == 2:
        corners, cell = [[0, 0], [size, size]], cell or mesh.CellType.triangle
        domain = mesh.create_rectangle(comm, corners, [cells] * 2, cell)
    else:
        corners, cell = [[0] * 3, [size] * 3], cell or mesh.CellType.tetrahedron
        domain = mesh.create_box(comm, corners, [cells] * 3, cell)
    return fem.functionspace(domain, ("Lagrange", degree, shape) if shape else ("Lagrange", degree))


def symbols(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def interpolation_points(V):
    points = V.element.interpolation_points
    return points() if callable(points) else points  # A method in DOLFINx 0.9.


def cell_nodes(domain):
    geometry = domain.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "cmaps") else geometry.dofmap


def number(V, value):
    return fem.Constant(V.mesh, np.asarray(value, default_scalar_type))


def wall(V, value=0.0, where=lambda x: x[0] == 0, sub=None):
    """A Dirichlet condition on part of the boundary, for a number or a Function."""
    dimension, target = V.mesh.topology.dim, V if sub is None else V.sub(sub)
    V.mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = mesh.locate_entities_boundary(V.mesh, dimension - 1, where)
    dofs = fem.locate_dofs_topological(target, dimension - 1, facets)
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(
        value if isinstance(value, fem.Constant) else number(V, value), dofs, target
    )


def everywhere(x):
    return np.ones(x.shape[1], bool)


def right_side(x):
    return np.isclose(x[0], 1)


def heat_forms(V):
    u, v, _ = symbols(V)
    return inner(u, v) * dx, inner(grad(u), grad(v)) * dx


def unit_load(V, signal=1.0, **options):
    _, v, x = symbols(V)
    return ltmor.Load(inner(1 + x[0], v) * dx, signal, **options)


def heated_plate(cells=10, dimension=2, comm=WORLD, **options):
    V = space(cells, dimension, comm=comm)
    load = unit_load(V, lambda t: np.cos(6 * t), name="heater")
    return Case(*heat_forms(V), 1.0, [load], [wall(V)], options=options)


def rough_start():
    V = space(12)

    def u0(x):
        return np.sin(1e3 * x[0] + 3e3 * x[1] ** 2) + (x[0] > 0.4)

    return Case(*heat_forms(V), 0.5, bcs=[wall(V, where=everywhere)], u0=u0)


def thermal_shock():
    V = space(60, 1, degree=2)
    return Case(*heat_forms(V), 1.0, bcs=[wall(V, 2.0, everywhere)], u0=1.0)


def contrast():
    V = space(12)
    u, v, x = symbols(V)
    k = ufl.conditional(x[0] < 0.5, 1.0, 1e-5)
    a = inner(k * grad(u), grad(v)) * dx
    return Case(inner(u, v) * dx, a, 500.0, [unit_load(V, lambda t: np.sin(t / 50))], [wall(V)])


def floating_conductor():
    """The good conductor touches no wall, so the matrix is as ill-conditioned as its contrast."""
    V = space(8)
    u, v, x = symbols(V)
    k = ufl.conditional(ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25), 1e5, 1.0)
    a = inner(k * grad(u), grad(v)) * dx
    return Case(inner(u, v) * dx, a, 1.0, [unit_load(V, np.cos)], [wall(V)])


def micrometre_chip(ambient=300.0):
    V = space(10, size=2e-6)
    u, v, x = symbols(V)
    a = inner(130 * grad(u), grad(v)) * dx + inner(1e7 * u, v) * ds
    heater = ltmor.Load(inner(1e14 * x[0] / 2e-6, v) * dx, lambda t: np.sin(2e7 * t) ** 2)
    cooling = ltmor.Load(inner(1e7, v) * ds, ambient, name="ambient")
    return Case(inner(1.6e6 * u, v) * dx, a, 3e-7, [heater, cooling], u0=ambient)


def insulated():
    V = space(4, 3)
    _, v, x = symbols(V)
    load = ltmor.Load(inner(x[2], v) * ds, lambda t: np.exp(-t / 5))
    return Case(*heat_forms(V), 20.0, [load], u0=lambda x: x[0] ** 2)


def advection(diffusion=0.02):
    V = space(12)
    u, v, x = symbols(V)
    flow = ufl.as_vector([1.0, 0.3 * x[0]])
    a = inner(diffusion * grad(u), grad(v)) * dx + inner(ufl.dot(flow, grad(u)) + 0.2 * u, v) * dx
    inlet = ltmor.Boundary(wall(V, 1.0), lambda t: np.sin(2 * t) ** 2)
    return Case(inner(u, v) * dx, a, 2.0, bcs=[inlet], steps=32)


def long_pipe(diffusion=0.008):
    """So far from normal that its eigenvectors are useless."""
    V = space(120, 1)
    u, v, _ = symbols(V)
    a = inner(diffusion * grad(u), grad(v)) * dx + inner(u.dx(0), v) * dx
    return Case(inner(u, v) * dx, a, 1.5, bcs=[wall(V, 1.0)], steps=48)


def two_species():
    domain = space(6).mesh
    elements = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2)]
    V = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (u, w), (v, z) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    m = inner(u, v) * dx + inner(2 * w, z) * dx
    a = inner(grad(u), grad(v)) * dx + inner(0.1 * grad(w), grad(z)) * dx
    a += inner(3 * u - w, v) * dx + inner(w - 3 * u, z) * dx
    load = ltmor.Load(inner(ufl.SpatialCoordinate(domain)[1], z) * dx, np.cos)
    return Case(m, a, 2.0, [load], [wall(V, 1.0, sub=0)])


def anisotropic_vector():
    V = space(6, shape=(2,), cell=mesh.CellType.quadrilateral)
    u, v, x = symbols(V)
    k = ufl.as_matrix([[2 + x[0], 0.5], [0.5, 0.3]])
    a = inner(grad(u) * k, grad(v)) * dx + inner(ufl.div(u), ufl.div(v)) * dx
    load = ltmor.Load(inner(x, v) * dx, ltmor.Analytic(np.sin, lambda s: 1 / (s**2 + 1)))
    return Case(inner(u, v) * dx, a, 4.0, [load], [wall(V, [0.0, 0.0])])


def switched_walls():
    """Steps, kinks and uneven tables on two walls that meet, and a start that fits neither."""
    V = space(8)
    steps = ltmor.Table([0, 0.3, 0.35, 1], [1, -2, 0.5, 0.5], interpolation="previous")
    ramps = ltmor.Table([0, 0.1, 0.205, 0.6, 1], [0, 1, 0, 3, 3])
    bcs = [
        ltmor.Boundary(wall(V, 1.0), steps, name="left"),
        ltmor.Boundary(wall(V, 2.0, lambda x: x[1] == 0), ramps, name="bottom"),
    ]
    load = unit_load(V, lambda t: 5.0 if t > 0.8 else abs(t - 0.7), name="heater")
    breaks = (0.1, 0.205, 0.3, 0.35, 0.6, 0.7, 0.8)
    return Case(*heat_forms(V), 1.0, [load], bcs, u0=lambda x: 0.5 + x[0], breaks=breaks)


def moving_spot():
    """A source that moves, and goes out for good at t = 0.75."""
    V = space(8)
    _, v, x = symbols(V)
    position, power = number(V, 0.0), number(V, 1.0)

    def move(t):
        position.value, power.value = 0.2 + 0.6 * t, t < 0.75

    spot = power * ufl.exp(-((x[0] - position) ** 2 + (x[1] - 0.5) ** 2) / 0.05)
    load = ltmor.Load(inner(spot, v) * dx(degree=4), update=move, name="spot")
    return Case(*heat_forms(V), 1.0, [load], [wall(V)], breaks=(0.75,))


def travelling_wave():
    V = space(8)
    values = fem.Function(V)

    def update(t):
        values.interpolate(lambda x: 5 + np.tanh(4 * (x[1] - t)))

    return Case(*heat_forms(V), 1.0, bcs=[ltmor.Boundary(wall(V, values), update=update)], u0=5.0)


HARD = [
    heated_plate,
    rough_start,
    thermal_shock,
    contrast,
    floating_conductor,
    micrometre_chip,
    insulated,
    advection,
    long_pipe,
    two_species,
    anisotropic_vector,
    switched_walls,
]
