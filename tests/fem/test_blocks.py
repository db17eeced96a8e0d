"""Blocked forms, on sub-meshes and with `Real` elements."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from support import cases
from support.reference import WORLD, whole_matrix, whole_vector
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.fem.symbolic.blocks import pieces

pytestmark = pytest.mark.parallel
VERSION = tuple(map(int, dolfinx.__version__.split(".")[:2]))
needs_reals = pytest.mark.skipif(VERSION < (0, 11), reason="DOLFINx has Real elements from 0.11")
needs_maps = pytest.mark.skipif(VERSION < (0, 10), reason="DOLFINx has EntityMap from 0.10")
TIMES = np.linspace(0, 1, 11)


def within_bounds(solution, expected, rounding=1e-11):
    for name, values in expected.items():
        errors = np.abs(solution.outputs[name] - values)
        assert (errors <= solution.output_bounds[name] + rounding).all()


def two_fields(u, w, v, z, x, k):
    m = inner(u, v) * dx + inner(2 * w, z) * dx
    a = inner(k * grad(u), grad(v)) * dx + inner(0.1 * grad(w), grad(z)) * dx
    a += inner(3 * u - w[0], v - z[0]) * dx
    return m, a, inner(x[1], z[1]) * dx + inner(x[0], v) * ds


def twins(in_lists=False, **options):
    """One problem in blocks, and in a mixed element."""
    domain = cases.space(5).mesh
    elements = [
        basix.ufl.element("Lagrange", "triangle", 2),
        basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)),
    ]
    spaces = [fem.functionspace(domain, element) for element in elements]
    V = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    k, x, problems = cases.number(V, 1.0), ufl.SpatialCoordinate(domain), []
    if options.pop("with_parameter", False):
        options["parameters"] = {"k": ltmor.Parameter(0.5, 2, constant=k)}
    for W, wall, u0 in (
        (ufl.MixedFunctionSpace(*spaces), cases.wall(spaces[0], 1.0), [lambda x: 3 + x[0], (1, 2)]),
        (V, cases.wall(V, 1.0, sub=0), lambda x: np.array([3 + x[0], 1 + 0 * x[0], 2 + 0 * x[0]])),
    ):
        (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        m, a, L = two_fields(u, w, v, z, x, k)
        if in_lists and W is not V:
            m, a, L = map(ufl.extract_blocks, (m, a, L))
        outputs = {
            "all": ltmor.Probe((0.3, 0.6)),
            "last": ltmor.Probe((0.7, 0.2), component=2),
            "form": inner(w[0], 1.0) * dx,
            "flux": ltmor.Flux(wall),
        }
        loads = [ltmor.Load(L, np.cos), ltmor.Load(ltmor.Probe((0.5, 0.5), component=1))]
        bcs = [ltmor.Boundary(wall, lambda t: 3 + t)]
        problems.append(
            ltmor.ParabolicProblem(m, a, loads=loads, bcs=bcs, u0=u0, outputs=outputs, **options)
        )
    return problems


@pytest.mark.parametrize("in_lists", [False, True])
def test_blocks_give_what_a_mixed_element_gives(in_lists):
    blocked, mixed = twins(in_lists)
    expected = ltmor.solve_full(mixed, TIMES)
    solution = ltmor.reduce(blocked, 1.0).solve(TIMES, scheme="backward-euler")
    within_bounds(solution, expected.outputs)
    assert ltmor.relative_error(ltmor.solve_full(blocked, TIMES), solution) < 1e-6
    for block, part in zip(solution.function(-1), expected.function(-1).split(), strict=True):
        assert abs(WORLD.allreduce(fem.assemble_scalar(fem.form((block - part) ** 2 * dx)))) < 1e-11


@pytest.mark.slow
def test_a_parameter_in_a_block():
    blocked, mixed = twins(with_parameter=True)
    options = {"parameters": {"k": 1.7}, "scheme": "backward-euler"}
    solution = ltmor.reduce(blocked, 1.0, tol=1e-2, output_tol=np.inf, any_input=True).solve(
        TIMES, **options
    )
    within_bounds(solution, ltmor.solve_full(mixed, TIMES, **options).outputs)


def test_lists_of_forms_on_plain_spaces():
    V = cases.space(8, 1)
    Q = V.clone()
    (u, v, _), (p, q, _) = cases.symbols(V), cases.symbols(Q)
    m = [[inner(u, v) * dx, None], [None, inner(p, q) * dx]]
    a = [[inner(u, v) * dx, None], [-inner(u, q) * dx, inner(grad(p), grad(q)) * dx]]
    problem = ltmor.ParabolicProblem(m, a, u0=[1.0, 0.0], outputs={"B": inner(1.0, q) * dx})
    assert ltmor.reduce(problem, 5.0).solve([5.0]).outputs["B"] == pytest.approx(1 - np.exp(-5))


def tank(comm=WORLD):
    """A heated solid in a stirred tank, which loses heat."""
    V = cases.space(6, comm=comm)
    R = fem.functionspace(V.mesh, basix.ufl.real_element("triangle", ()))
    W = ufl.MixedFunctionSpace(V, R)
    (u, water), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    m = inner(u, v) * dx + inner(5 * water, z) * dx
    a = inner(grad(u), grad(v)) * dx + inner(2 * (u - water), v - z) * ds + inner(water, z) * dx
    outputs = {"both": ltmor.Probe((0.5, 0.5)), "water": inner(1.0, z) * dx}
    problem = ltmor.ParabolicProblem(
        m, a, loads=[inner(9.0, v) * dx], u0=[3.0, 1.0], outputs=outputs
    )
    return SimpleNamespace(V=V, W=W, problem=problem)


def exact_tank(V):
    u, v, _ = cases.symbols(V)
    film = whole_vector(inner(2.0, v) * ds)[:, None]
    M = scipy.linalg.block_diag(whole_matrix(inner(u, v) * dx).toarray(), 5)
    solid = whole_matrix(inner(grad(u), grad(v)) * dx + inner(2 * u, v) * ds).toarray()
    A = np.block([[solid, -film], [-film.T, film.sum() + 1]])
    steady = np.linalg.solve(A, np.append(whole_vector(inner(9.0, v) * dx), 0))
    start = np.append(np.full(len(film), 3.0), 1) - steady
    return np.array([steady + scipy.linalg.expm(-t * np.linalg.solve(M, A)) @ start for t in TIMES])


@needs_reals
def test_a_solid_in_a_tank(folder):
    case = tank()
    model, expected = ltmor.reduce(case.problem, 1.0), exact_tank(case.V)
    solution = model.solve(TIMES)
    assert solution.certified
    within_bounds(solution, {"water": expected[:, -1]})
    solid, water = solution.function(-1)
    np.testing.assert_allclose(water.x.array, expected[-1, -1], rtol=1e-5)
    assert WORLD.allreduce(solid.x.array.real.max(), MPI.MAX) == pytest.approx(
        expected[-1].max(), 1e-5
    )
    np.testing.assert_allclose(solution.outputs["both"][:, 1], expected[:, -1], rtol=1e-5)

    model.save(folder / "m.npz")
    serial = tank(MPI.COMM_SELF)
    field = ltmor.load(folder / "m.npz", serial.W).solve([1.0]).array(0)
    np.testing.assert_allclose(field, exact_tank(serial.V)[-1], rtol=1e-5)
    with pytest.raises(ValueError, match="element differs"):
        ltmor.load(folder / "m.npz", case.V)
    solution.write(folder / "tank.bp")
    solution.write(folder / "tank.xdmf")
    WORLD.Barrier()
    with h5py.File(folder / "tank.h5") as file:
        np.testing.assert_allclose(file["Function/u_1/1"], expected[-1, -1], rtol=1e-5)


def halves(comm=WORLD):
    """Heat in a square. A species in its left half, and a film on its right side, take it up."""
    V = cases.space(6, comm=comm)
    domain, spaces, maps = V.mesh, [V], []
    entities = (
        mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51),
        mesh.locate_entities_boundary(domain, 1, cases.right_side),
    )
    for dimension, chosen in zip((2, 1), entities, strict=True):
        submesh, to_parent, *_ = mesh.create_submesh(domain, dimension, chosen)
        spaces.append(fem.functionspace(submesh, ("Lagrange", 1)))
        maps.append(to_parent)
    W = ufl.MixedFunctionSpace(*spaces)
    (u, c, f), (v, d, g) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    left, side = (ufl.dx(domain=space.mesh) for space in spaces[1:])
    right = ufl.ds(domain=domain, subdomain_data=mesh.meshtags(domain, 1, entities[1], 1))(1)
    rate = cases.number(V, 2.0)
    m = inner(u, v) * dx(domain) + inner(c, d) * left + inner(f, g) * side
    a = inner(grad(u), grad(v)) * dx(domain) + inner(grad(c), grad(d)) * left
    a += inner(rate * (c - u), d) * left + inner(3 * (f - u), g) * right
    outputs = {"c": ltmor.Probe((0.2, 0.4), component=1), "f": inner(1.0, g) * side}
    options = {"u0": [1.0, 0.0, 0.5], "outputs": outputs, "entity_maps": maps}
    return SimpleNamespace(m=m, a=a, W=W, rate=rate, options=options)


@needs_maps
def test_sub_meshes(folder):
    case = halves()
    parameters = {"rate": ltmor.Parameter(1, 3, constant=case.rate)}
    problem = ltmor.ParabolicProblem(case.m, case.a, parameters=parameters, **case.options)
    model = ltmor.reduce(problem, 1.0)
    solution = model.solve(TIMES)
    within_bounds(solution, {"c": 1 - np.exp(-2 * TIMES), "f": 1 - np.exp(-3 * TIMES) / 2})
    model.save(folder / "m.npz")
    loaded = ltmor.load(folder / "m.npz", halves(MPI.COMM_SELF).W).solve([1.0])
    for function, value in zip(
        loaded.function(0), [1, 1 - np.exp(-2), 1 - np.exp(-3) / 2], strict=True
    ):
        np.testing.assert_allclose(function.x.array, value, rtol=1e-5)
    solution.write(folder / "out.xdmf")
    solution.write(folder / "out.bp")
    WORLD.Barrier()
    assert {path.name for path in folder.glob("*.bp")} == {"out.bp", "out_1.bp", "out_2.bp"}
    with h5py.File(folder / "out_1.h5") as file:
        np.testing.assert_allclose(
            file["Function/u_1/1"], np.full((28, 1), 1 - np.exp(-2)), rtol=1e-5
        )
    assert ltmor.plot.field(solution, component=1).get_xlim()[1] < 0.6


@needs_maps
def test_an_update_and_a_parameter_on_two_meshes():
    case = halves()
    (_, d, g), (_, left, side) = ufl.TestFunctions(case.W), case.W.ufl_sub_spaces()
    first, second, k = (cases.number(space, 1.0) for space in (left, side, side))

    def update(t):
        first.value = second.value = t

    L = inner(first, d) * dx(domain=left.mesh) + inner(k * second, g) * dx(domain=side.mesh)
    options = {"parameters": {"k": ltmor.Parameter(1, 3, constant=k)}, **case.options}
    problem = ltmor.ParabolicProblem(
        case.m, 0 * case.a, loads=[ltmor.Load(L, update=update)], **options
    )
    solution = ltmor.reduce(problem, 1.0).solve(TIMES, parameters={"k": 2.0})
    within_bounds(solution, {"c": TIMES**2 / 2, "f": 0.5 + TIMES**2})


@needs_maps
def test_two_bodies_in_contact():
    """Each has a mesh of its own, and they meet on interior facets of the whole."""
    whole = mesh.create_unit_square(WORLD, 6, 6, ghost_mode=mesh.GhostMode.shared_facet)
    sides = lambda x: x[0] < 0.51, lambda x: x[0] > 0.49
    cells = [mesh.locate_entities(whole, 2, side) for side in sides]
    meshes, maps, *_ = zip(*(mesh.create_submesh(whole, 2, c) for c in cells), strict=True)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(each, ("Lagrange", 1)) for each in meshes))
    (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    whole.topology.create_connectivity(1, 2)
    to_cells, to_facets = whole.topology.connectivity(1, 2), whole.topology.connectivity(2, 1)
    facets, pairs = mesh.locate_entities(whole, 1, lambda x: np.isclose(x[0], 0.5)), []
    for facet in facets[facets < whole.topology.index_map(1).size_local]:
        for cell in sorted(to_cells.links(facet), key=lambda cell: cell not in cells[0]):
            pairs += [cell, list(to_facets.links(cell)).index(facet)]
    contact = ufl.dS(domain=whole, subdomain_data=[(1, np.array(pairs, np.int32))])(1)
    left, right = (ufl.dx(domain=each) for each in meshes)
    m = inner(u, v) * left + inner(3 * w, z) * right
    a = inner(grad(u), grad(v)) * left + inner(grad(w), grad(z)) * right
    a += inner(5 * (u("+") - w("-")), v("+") - z("-")) * contact
    outputs = {"right": ltmor.Probe((0.9, 0.5), component=1)}
    problem = ltmor.ParabolicProblem(m, a, u0=[400.0, 300.0], outputs=outputs, entity_maps=maps)
    within_bounds(ltmor.reduce(problem, 20.0).solve([20.0]), {"right": 325})


@needs_maps
def test_a_wall_on_a_sub_mesh_and_a_steady_start():
    case = halves()
    bcs = [
        cases.wall(space, value)
        for space, value in zip(case.W.ufl_sub_spaces(), (4.0, 4.0), strict=False)
    ]
    problem = ltmor.ParabolicProblem(case.m, case.a, bcs=bcs, **case.options | {"u0": "steady"})
    np.testing.assert_allclose(ltmor.reduce(problem, 1.0).solve([1.0]).array(0), 4)


@needs_maps
@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("list of 3 states", {"u0": [1.0, 0.0]}),
        ("outside the mesh of block 1.*component=", {"outputs": {"p": ltmor.Probe((0.9, 0.5))}}),
    ],
)
def test_bad_input(message, changes):
    case = halves()
    with pytest.raises(ValueError, match=message):
        ltmor.ParabolicProblem(case.m, case.a, **case.options | changes)


def test_no_term_is_dropped_between_the_blocks():
    V = cases.space(4)
    W = ufl.MixedFunctionSpace(V, V)
    (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    m = inner(u, v) * dx + inner(w, z) * dx
    for term in (inner(1.0, z), inner(u * w, z)):
        with pytest.raises(ValueError, match="a is not linear"):
            ltmor.ParabolicProblem(m, m + term * dx)
    with pytest.raises(ValueError, match="fits several blocks"):
        ltmor.ParabolicProblem(m, m, bcs=[cases.wall(V)])


def test_all_ranks_take_the_blocks_in_one_order():
    """In another, they would exchange the ghost entries of different blocks."""
    W = ufl.MixedFunctionSpace(*[cases.space(2)] * 8)
    form = inner(sum(ufl.TrialFunctions(W)), sum(ufl.TestFunctions(W))) * dx
    assert [index for index, _ in pieces(form)] == list(np.ndindex(8, 8))


def test_a_wave_in_blocks():
    V = cases.space(4, 1)
    W = ufl.MixedFunctionSpace(V, V.clone())
    (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    m, a = inner(u, v) * dx + inner(w, z) * dx, inner(2 * (u - w), v - z) * dx
    problem = ltmor.WaveProblem(m, a, u0=[1.0, -1.0], outputs={"u": inner(1.0, v) * dx})
    within_bounds(ltmor.reduce(problem, 1.0).solve(TIMES), {"u": np.cos(2 * TIMES)})
