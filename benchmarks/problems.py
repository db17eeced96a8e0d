"""The benchmark problems. The rail, the monoblock, the floor and the chip read public data."""

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.io
import scipy.sparse
import ufl
from dolfinx import default_scalar_type, fem, io, mesh
from numpy.lib import NumpyVersion
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import paper_problems


@dataclass
class Benchmark:
    problem: ltmor.ParabolicProblem
    t_end: float
    steps: int
    shift: float = 0.0  # Near the best single shift for a Krylov basis.
    other_inputs: dict = field(default_factory=dict)

    @property
    def times(self):
        return np.linspace(0, self.t_end, self.steps + 1)


def data(*parts):
    return Path(os.environ["LTMOR_DATA"], *parts)


def square():
    paper = paper_problems.square()
    return Benchmark(paper.problem, paper_problems.T_END, paper.steps, 30.0)


def cube(cells=37):
    paper = paper_problems.cube(cells)
    return Benchmark(paper.problem, paper_problems.T_END, paper.steps, 30.0)


def box(jump=1.0, height=1.0, cells=37):
    """A quarter of its 64 blocks conduct `jump` times better; a low `height` flattens its cells."""
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, height]], [cells] * 3)
    V, Q = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = fem.Function(Q)
    k.interpolate(lambda x: np.where((4 * x // [[1], [1], [height]]).sum(axis=0) % 4, 1, jump))
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(k * grad(u), grad(v)) * dx,
        loads=[ltmor.Load(inner(ufl.cos(5 * x[0]) * (1 + x[1]), v) * dx(degree=2), np.sin)],
        bcs=[fem.dirichletbc(default_scalar_type(0), wall, V)],
    )
    return Benchmark(problem, 10.0, 10_000)


def rail_matrices(size):
    """Mass, stiffness, and the loads of the seven ambient temperatures."""
    as_arrays = {"spmatrix": False} if NumpyVersion(scipy.__version__) >= "1.15.0" else {}
    file = scipy.io.loadmat(data("rail", f"ODE_unit_matrices_{size}.mat"), **as_arrays)
    loads = [file[f"B_{k}"] for k in range(7)]
    loads = [7.0164 * np.ravel(b.toarray() if hasattr(b, "toarray") else b) for b in loads]
    return 7620 * 654 * file["M"], 26.4 * file["S"] + 7.0164 * file["M_GAMMA"], loads


def rail(size=5177, outputs=None):
    """A steel profile at 1000 degrees, whose seven faces see seven temperatures."""
    mass, stiffness, vectors = rail_matrices(size)
    loads = [ltmor.Load(b, 20.0 + 40 * k, name=f"face {k}") for k, b in enumerate(vectors)]
    problem = ltmor.ParabolicProblem.from_matrices(
        mass, stiffness, loads=loads, u0=1000.0, outputs=outputs
    )
    return Benchmark(problem, 4500.0, 10_000, 0.02)


def rail_sensors(size=5177):
    """Rows for one difference of temperatures, and four temperatures."""
    rows = 1.0 * (np.arange(size) == np.array([[3], [21], [59], [600], [1300]]))
    rows[0] -= rows[1]
    return rows


def pulses(period, t_end, height):
    times = np.arange(0, t_end + period / 4, period / 2)
    return ltmor.Table(times, height * (np.arange(len(times)) % 2 == 0), interpolation="previous")


def by_tag(domain, tags, values):
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    for tag, value in values.items():
        function.x.array[tags.find(tag)] = value
    return function


def monoblock_mesh():
    """The mesh, the tags of its cells, and the measure of its tagged faces."""
    with io.XDMFFile(MPI.COMM_WORLD, data("monoblock", "mesh_domains.xdmf"), "r") as file:
        domain = file.read_mesh(name="Grid")
        cells = file.read_meshtags(domain, name="Grid")
    domain.topology.create_connectivity(2, 3)
    with io.XDMFFile(MPI.COMM_WORLD, data("monoblock", "mesh_boundaries.xdmf"), "r") as file:
        ds = ufl.Measure("ds", domain, subdomain_data=file.read_meshtags(domain, name="Grid"))
    return domain, cells, ds


def monoblock(coolant=None):
    """Tungsten, copper and CuCrZr under five pulses of 10 MW/m2, cooled by water at 323 K.

    The film coefficient follows `coolant`, if that is given.
    """
    domain, cells, ds = monoblock_mesh()
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = by_tag(domain, cells, {6: 100, 7: 350, 8: 350})
    rho_c = by_tag(domain, cells, {6: 2.6e6, 7: 3.45e6, 8: 3.45e6})
    h, parameters = 7e4, {}
    if coolant is not None:
        h = fem.Constant(domain, default_scalar_type(h))
        parameters = {"h": ltmor.Parameter(7e3, 7e4, constant=h, signal=coolant)}
    problem = ltmor.ParabolicProblem(
        inner(rho_c * u, v) * dx,
        inner(k * grad(u), grad(v)) * dx + inner(h * u, v) * ds(10),
        loads=[
            ltmor.Load(inner(1.0, v) * ds(9), pulses(4.0, 20.0, 1e7), name="flux"),
            ltmor.Load(inner(h * 323, v) * ds(10)),
        ],
        u0=323.0,
        outputs={"water": inner(h, v) * ds(10)},
        parameters=parameters,
    )
    return Benchmark(problem, 20.0, 10_000, 10.0, {"flux": pulses(2.5, 20.0, 7e6)})


def coolant(period=6.0):
    """The monoblock's film coefficient, which drops to a tenth for half of each period."""
    switches = pulses(period, 20.0 + period, 6.3e4)
    return ltmor.Table(switches.times, 7e3 + switches.values, interpolation="previous")


def floor(refinements=4):
    """A concrete floor with a heating pipe, between a room and a year of outdoor air."""
    import meshio

    file = meshio.read(data("floor", "plancher.msh"))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    triangles = file.cells_dict["triangle"].astype(np.int64)
    domain = mesh.create_mesh(MPI.COMM_SELF, triangles, element, file.points[:, :2])
    domain.topology.create_connectivity(1, 2)
    tagged = file.cells_dict["line"], file.cell_data_dict["gmsh:physical"]["line"]
    lines, values = io.distribute_entity_data(
        domain, 1, tagged[0].astype(np.int64), tagged[1].astype(np.int32)
    )
    from dolfinx.graph import adjacencylist

    tags = mesh.meshtags_from_entities(domain, 1, adjacencylist(lines), values)
    for _ in range(refinements):
        option = mesh.RefinementOption.parent_cell_and_facet
        domain, parent_cells, parent_facets = mesh.refine(domain, partitioner=None, option=option)
        domain.topology.create_connectivity(1, 2)
        tags = mesh.transfer_meshtag(tags, domain, parent_cells, parent_facets)
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weather = data("weather", "723170TYA.CSV")
    outdoor, dew = (ltmor.Table.read_csv(weather, name) for name in ("Dry-bulb", "Dew-point"))
    films = {10: 20.0, 11: 8.0, 12: 500.0}
    problem = ltmor.ParabolicProblem(
        inner(2.3e6 * u, v) * dx,
        inner(1.75 * grad(u), grad(v)) * dx
        + sum(inner(h * u, v) * ds(i) for i, h in films.items()),
        loads=[
            ltmor.Load(inner(films[10], v) * ds(10), outdoor, name="outdoor"),
            ltmor.Load(inner(films[11], v) * ds(11), 20.0),
            ltmor.Load(inner(films[12], v) * ds(12), 30.0),
        ],
        u0=20.0,
        outputs={"surface": inner(10.0, v) * ds(11)},
    )
    return Benchmark(problem, outdoor.times[-1], 10_000, other_inputs={"outdoor": dew})


def chip(cells=128):
    """A silicon die of 30 blocks under their power trace, cooled through one face to 318 K."""
    plan = np.genfromtxt(data("chip", "ev6.flp"), dtype=None, encoding="ascii")
    thickness = 1.5e-4
    corners = [[0, 0, 0], [0.016, 0.016, thickness]]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, [cells, cells, 2], mesh.CellType.hexahedron)
    V, Q = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    top = mesh.locate_entities_boundary(domain, 2, lambda x: x[2] > 0.99 * thickness)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(top), 1))
    centres, half = Q.tabulate_dof_coordinates()[:, :2], 0.008 / cells
    loads, outputs, others = [], {}, {}
    for name, *box in plan.tolist():
        size, low = np.reshape(box, (2, 2))
        overlap = np.minimum(centres + half, low + size) - np.maximum(centres - half, low)
        density = fem.Function(Q)
        density.x.array[:] = np.prod(overlap.clip(0) / (2 * half * size), axis=1) / thickness
        trace = data("chip", "gcc.ptrace")
        power = ltmor.Table.read_csv(trace, name, step=0.01, interpolation="previous")
        loads.append(ltmor.Load(inner(density, v) * dx, power, name=name))
        outputs[name] = inner(density, v) * dx
        others[name] = ltmor.Table(power.times, power.values[::-1], interpolation="previous")
    problem = ltmor.ParabolicProblem(
        inner(1.6303e6 * u, v) * dx,
        inner(130 * grad(u), grad(v)) * dx + inner(2e4 * u, v) * ds(1),
        loads=[*loads, ltmor.Load(inner(2e4 * 318, v) * ds(1))],
        u0=318.0,
        outputs=outputs,
    )
    return Benchmark(problem, 0.99, 9_900, other_inputs=others)


def thermal_block(cells=200):
    """Four conductivities between 0.1 and 1, a unit source and cold walls."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = [fem.Constant(domain, default_scalar_type(0.3)) for _ in range(4)]
    rows = [ufl.conditional(x[0] < 0.5, k[i], k[i + 1]) for i in (0, 2)]
    walls = fem.locate_dofs_geometrical(
        V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)
    )
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(ufl.conditional(x[1] < 0.5, *rows) * grad(u), grad(v)) * dx,
        loads=[ltmor.Load(inner(1.0, v) * dx)],
        bcs=[fem.dirichletbc(default_scalar_type(0), walls, V)],
        outputs={"mean": inner(1.0, v) * dx},
        parameters={f"k{i}": ltmor.Parameter(0.1, 1.0, constant=c) for i, c in enumerate(k)},
    )
    return Benchmark(problem, 1.0, 1_000)


def laser(width=0.05, cells=128):
    """A Gaussian spot that crosses a plate. The narrower it is, the more terms it needs."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    position = fem.Constant(domain, default_scalar_type(0))
    spot = ufl.exp(-((x[0] - position) ** 2 + (x[1] - 0.5) ** 2) / (2 * width**2))

    def move(t):
        position.value = 0.1 + 0.8 * t

    load = ltmor.Load(inner(spot, v) * dx(degree=2), update=move)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx, inner(0.01 * grad(u), grad(v)) * dx, loads=[load]
    )
    return Benchmark(problem, 1.0, 10_000)


def weld(cells=128):
    """A spot that goes three radians round a circle, with UFL's own quadrature."""
    V, u, v, x = unit_square(cells)
    centre = fem.Constant(V.mesh, np.zeros(2, default_scalar_type))
    spot = ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.05**2)

    def move(t):
        centre.value = 0.5 + 0.3 * np.array([np.cos(3 * t), np.sin(3 * t)])

    load = ltmor.Load(inner(spot, v) * dx, update=move)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx, inner(0.1 * grad(u), grad(v)) * dx, loads=[load]
    )
    return Benchmark(problem, 1.0, 10_000)


def transport(cells=40):
    """A warm inflow carried through a box at a Peclet number of 100."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(default_scalar_type(1), inlet, V)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(0.01 * grad(u), grad(v)) * dx + inner(4 * x[1] * (1 - x[1]) * u.dx(0), v) * dx,
        bcs=[ltmor.Boundary(bc, lambda t: np.sin(2 * t) ** 2)],
    )
    return Benchmark(problem, 2.0, 10_000)


def creep(cells=14):
    """A viscoelastic cantilever that sags under a varying weight: elasticity's operator in 3D."""
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [5, 1, 1]], [5 * cells, cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
    clamp = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(stress, grad(v)) * dx,
        loads=[ltmor.Load(inner(-1.0, v[2]) * dx, lambda t: 1 + np.sin(t / 50))],
        bcs=[fem.dirichletbc(np.zeros(3, default_scalar_type), clamp, V)],
    )
    return Benchmark(problem, 1000.0, 10_000)


def unit_square(cells, element=("Lagrange", 1)):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def turning(cells=90):
    """A Gaussian that a rigid rotation carries around one and a half times."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 1))
    flow = ufl.as_vector([-x[1], x[0]])
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(3e-4 * grad(u), grad(v)) * dx + inner(ufl.dot(flow, grad(u)), v) * dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), walls, V)],
        u0=lambda x: np.exp(-80 * ((x[0] - 0.45) ** 2 + x[1] ** 2)),
    )
    return Benchmark(problem, 10.0, 10_000)


def channel(peclet=1e4, cells=100):
    """A warm inflow in a channel whose walls are insulated, in P1 with no stabilisation."""
    V, u, v, x = unit_square(cells)
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(default_scalar_type(1), inlet, V)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(grad(u) / peclet, grad(v)) * dx + inner(4 * x[1] * (1 - x[1]) * u.dx(0), v) * dx,
        bcs=[ltmor.Boundary(bc, lambda t: np.sin(2 * t) ** 2)],
    )
    return Benchmark(problem, 2.0, 10_000)


def upwind(cells=40):
    """A Gaussian that leaves the square with an oblique flow: upwind DG, with no diffusion."""
    V, u, v, _ = unit_square(cells, ("DG", 1))
    flow, normal = ufl.as_vector([1.0, 0.5]), ufl.FacetNormal(V.mesh)
    outflow = (ufl.dot(flow, normal) + abs(ufl.dot(flow, normal))) / 2
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        -inner(u * flow, grad(v)) * dx
        + inner(ufl.jump(outflow * u), ufl.jump(v)) * ufl.dS
        + inner(outflow * u, v) * ufl.ds,
        u0=lambda x: np.exp(-80 * ((x[0] - 0.3) ** 2 + (x[1] - 0.3) ** 2)),
    )
    return Benchmark(problem, 1.0, 10_000)


def oscillators(count=5000):
    """Frequencies from 10 to 1,000 with a damping of 2%, all struck at once: little to compress."""
    frequencies = scipy.sparse.diags(np.linspace(10, 1000, count))
    stiffness = scipy.sparse.kron(frequencies, [[0.02, 1], [-1, 0.02]], "csr")
    mass = scipy.sparse.identity(2 * count, format="csr")
    problem = ltmor.ParabolicProblem.from_matrices(mass, stiffness, u0=np.tile([1.0, 0], count))
    return Benchmark(problem, 1.0, 10_000)


def power_tables(count, rows, own_grids=False):
    """Random steps by the name of their heater: at common times, or each at its own."""
    random, tables = np.random.default_rng(1), {}
    for i in range(count):
        times = np.linspace(0, 1, rows + 1)
        times[1:-1] += own_grids * random.uniform(-0.4, 0.4, rows - 1) / rows
        values = random.random(rows + 1)
        tables[f"heater {i}"] = ltmor.Table(times, values, interpolation="previous")
    return tables


def heaters(count=60):
    """Small heaters on a plate with cooled edges, each switched by a table of its own."""
    V, u, v, _ = unit_square(100)
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (count, 2))
    nodes, loads = V.tabulate_dof_coordinates(), []
    for centre, (name, power) in zip(centres, power_tables(count, 100).items(), strict=True):
        density = fem.Function(V)
        density.x.array[:] = np.exp(-np.sum((nodes[:, :2] - centre) ** 2, axis=1) / (2 * 0.02**2))
        loads.append(ltmor.Load(inner(density, v) * dx, power, name=name))
    stiffness = inner(grad(u), grad(v)) * dx + inner(10 * u, v) * ufl.ds
    return Benchmark(ltmor.ParabolicProblem(inner(u, v) * dx, stiffness, loads=loads), 1.0, 10_000)


def package(cells=39):
    """A heated plate with a film coefficient from 1 to 1e9 on each of three sides."""
    V, u, v, x = unit_square(cells)
    films = {
        name: fem.Constant(V.mesh, default_scalar_type(1e3)) for name in ("top", "bottom", "side")
    }
    sides = [x[1] > 1 - 1e-9, x[1] < 1e-9, x[0] < 1e-9]
    cooling = sum(
        inner(ufl.conditional(side, 1.0, 0.0) * h * u, v) * ufl.ds
        for side, h in zip(sides, films.values(), strict=True)
    )
    source = ufl.exp(-50 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2))
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(grad(u), grad(v)) * dx + cooling,
        loads=[ltmor.Load(inner(source, v) * dx(degree=2))],
        outputs={"junction": ltmor.Probe((0.6, 0.4))},
        parameters={name: ltmor.Parameter(1.0, 1e9, constant=h) for name, h in films.items()},
    )
    return Benchmark(problem, 1.0, 10_000)
