"""`constraints=`, against closed forms and against the matrices of `dolfinx_mpc` itself."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import cases
from support.reference import fields_of, gathered, whole_matrix
from support.saddle_cases import at, held, stokes_forms, taylor_hood
from ufl import div, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel
TWO_PI = 2 * np.pi


@pytest.fixture
def mpc():
    return pytest.importorskip("dolfinx_mpc", reason="dolfinx_mpc is on conda-forge alone")


def periodic(mpc, V, parts=None, axes=(0,), bcs=()):
    """Each slave is mapped along all `axes` at once, so a corner has one master."""
    constraint, domain = mpc.MultiPointConstraint(V), V.mesh

    def is_slave(x):
        return np.isclose(x[list(axes)], 1).any(axis=0)

    def image(x):
        return np.where(np.isin(np.arange(3), axes)[:, None] & np.isclose(x, 1), 0.0, x)

    facets = np.sort(mesh.locate_entities_boundary(domain, 1, is_slave))
    facets = facets[is_slave(mesh.compute_midpoints(domain, 1, facets).T)]
    tags = mesh.meshtags(domain, 1, facets, np.ones(len(facets), np.int32))
    for part in parts or [V]:
        constraint.create_periodic_constraint_topological(part, tags, 1, image, list(bcs))
    constraint.finalize()
    return constraint


def wave_shape(x):
    return np.sin(TWO_PI * x[0] + 1) * np.cos(TWO_PI * x[1])


def interpolated(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return gathered(V, function.x.array)


def test_heat_in_a_periodic_cell(mpc, folder):
    V = cases.space(12, degree=3)
    u, v, x = cases.symbols(V)
    source = cases.number(V, 0.0)
    load = ltmor.Load(
        source * ufl.cos(TWO_PI * x[0]) * v * dx, update=lambda t: source.value.fill(100 * t)
    )
    problem = ltmor.ParabolicProblem(
        u * v * dx,
        inner(grad(u), grad(v)) * dx,
        loads=[load],
        constraints=periodic(mpc, V, axes=(0, 1)),
        u0=lambda x: 300 + wave_shape(x),
        outputs={"corner": ltmor.Probe((1, 1))},
    )
    ltmor.reduce(problem, 0.02).save(folder / "cell.npz")
    solution, rate = ltmor.load(folder / "cell.npz", V).solve([0.02]), TWO_PI**2

    def exact(x):
        driven = 100 * (0.02 - (1 - np.exp(-rate * 0.02)) / rate) / rate
        return 300 + np.exp(-2 * rate * 0.02) * wave_shape(x) + driven * np.cos(TWO_PI * x[0])

    assert solution.certified
    assert fields_of(solution, V)[0] == pytest.approx(interpolated(V, exact), abs=1e-4)
    assert solution.outputs["corner"][0] == pytest.approx(exact(np.ones(2)), abs=1e-4)


def test_a_max_on_the_slaves_is_that_of_their_masters(mpc):
    V = cases.space(12, degree=2)
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        constraints=periodic(mpc, V),
        u0=lambda x: np.cos(TWO_PI * x[0]),
        outputs={"top": ltmor.Max()},
    )
    times = np.linspace(0, 0.02, 5)
    with pytest.warns(ltmor.AccuracyWarning, match="a Max reads unknowns .* follow a constraint"):
        solution = ltmor.reduce(problem, 0.02).solve(times)
    assert solution.outputs["top"] == pytest.approx(np.exp(-(TWO_PI**2) * times), abs=2e-3)


def test_a_wave_travels_round(mpc):
    V = cases.space(10, degree=3)
    problem = ltmor.WaveProblem(
        *cases.heat_forms(V),
        constraints=periodic(mpc, V),
        u0=lambda x: np.sin(TWO_PI * x[0]),
        v0=lambda x: -TWO_PI * np.cos(TWO_PI * x[0]),
    )
    solution = ltmor.reduce(problem, 1.3, tol=1e-2).solve([1.3])
    exact = interpolated(V, lambda x: np.sin(TWO_PI * (x[0] - 1.3)))
    assert solution.certified
    assert fields_of(solution, V)[0] == pytest.approx(exact, abs=1e-3)


def test_a_start_that_is_not_periodic_is_treated_as_a_loop_treats_it(mpc):
    V = cases.space(6)
    (m, a), wall, dt = cases.heat_forms(V), cases.wall(V, 1.0, at(1, 0)), 0.01
    constraint, old = periodic(mpc, V, bcs=[wall]), fem.Function(V)
    old.interpolate(lambda x: 1 + x[0] * x[1])
    with pytest.warns(ltmor.AccuracyWarning, match="u0 breaks the constraint"):
        problem = ltmor.ParabolicProblem(m, a, bcs=[wall], constraints=constraint, u0=old)
    times = dt * np.arange(1, 4)
    solution = ltmor.reduce(problem, times[-1]).solve(times, scheme="backward-euler")
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    step = mpc.LinearProblem(
        m + dt * a, ufl.action(m, old), constraint, [wall], petsc_options=options
    )
    for _ in times:
        old.x.array[:] = step.solve().x.array[: len(old.x.array)]
    for ours in solution, ltmor.solve_full(problem, times):
        assert fields_of(ours, V)[-1] == pytest.approx(gathered(V, old.x.array), abs=1e-6)


def test_stokes_in_a_periodic_channel(mpc):
    """Poiseuille's flow sets in. Nothing fixes the level of the pressure, so its mean is 0."""
    W = taylor_hood((3, 10))
    walls = held(W.sub(0), W, lambda x: at(1, 0)(x) | at(1, 1)(x))
    v = ufl.TestFunctions(W)[0]
    problem = ltmor.ParabolicProblem(
        *stokes_forms(W),
        loads=[ltmor.Load((v[0] - 3 * v[1]) * dx)],
        bcs=[walls],
        constraints=periodic(mpc, W, [W.sub(0), W.sub(1)], bcs=[walls]),
        outputs={"point": ltmor.Probe((1.0, 0.3)), "drag": ltmor.Flux(walls)},
    )
    solution, odd = (
        ltmor.reduce(problem, 0.1, tol=1e-4, output_tol={"point": 1e-6}).solve([0.1]),
        np.arange(1, 400, 2),
    )
    decays = np.exp(-0.1 * (np.pi * odd) ** 2)
    modes = 4 / (np.pi * odd) ** 3 * (1 - decays)
    assert solution.certified
    assert solution.outputs["point"][0] == pytest.approx(
        [modes @ np.sin(0.3 * np.pi * odd), 0, 0.6], abs=1e-4
    )
    assert solution.outputs["drag"][0] == pytest.approx(
        2 + 8 * np.sum(decays / (np.pi * odd) ** 2), abs=1e-3
    )


def test_slip_walls_at_an_angle_on_blocks(mpc):
    """Between two such walls, a uniform force moves the fluid as a plug."""
    domain, along = cases.space(4).mesh, np.array([0.8, 0.6])
    domain.topology.create_connectivity(1, 2)
    facets = np.sort(
        mesh.locate_entities_boundary(domain, 1, at(1, 0)).tolist()
        + mesh.locate_entities_boundary(domain, 1, at(1, 1)).tolist()
    ).astype(np.int32)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ [along, [-0.6, 0.8]]
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    normal, constraint = fem.Function(V), mpc.MultiPointConstraint(V)
    normal.interpolate(lambda x: np.outer([-0.6, 0.8], np.ones(x.shape[1])))
    constraint.create_slip_constraint(V, (mesh.meshtags(domain, 1, facets, 0 * facets), 0), normal)
    constraint.finalize()
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    problem = ltmor.ParabolicProblem(
        2 * inner(u, v) * dx,
        (inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx,
        loads=[ltmor.Load(inner(fem.Constant(domain, default_scalar_type(along)), v) * dx, np.cos)],
        constraints=constraint,
        outputs={f"u{i}": ltmor.Probe(along / 2, component=i) for i in (0, 1)},
    )
    outputs = ltmor.reduce(problem, 1.0).solve([1.0]).outputs
    assert np.ravel(list(outputs.values())) == pytest.approx(np.sin(1) / 2 * along, abs=1e-6)


def test_nonlinear_heat_keeps_its_total_and_its_period(mpc):
    V = cases.space(8)
    (u, v, _), T = cases.symbols(V), fem.Function(V)
    problem = ltmor.ParabolicProblem(
        u * v * dx,
        (1 + T**2) * inner(grad(u), grad(v)) * dx + 3 * u.dx(0) * v * dx,
        unknown=T,
        constraints=periodic(mpc, V),
        u0=lambda x: 1 + wave_shape(x) / 2,
        outputs={"left": ltmor.Probe((0, 0.1)), "right": ltmor.Probe((1, 0.1))},
    )
    times = np.linspace(0, 0.01, 101)
    solution = ltmor.reduce(problem, 0.01, tol=1e-4, certify=False).solve(times)
    loop, weights = (
        ltmor.solve_full(problem, times, scheme="crank-nicolson"),
        whole_matrix(u * v * dx).sum(0),
    )
    assert solution.outputs["left"] == pytest.approx(solution.outputs["right"], abs=1e-12)
    assert solution.outputs["left"] == pytest.approx(loop.outputs["right"], abs=1e-4)
    assert np.ptp(fields_of(loop, V) @ weights) < 1e-9


def test_what_is_no_finalised_constraint_on_the_space_is_refused(mpc):
    V = cases.space(3)
    refused = {
        "finalize": mpc.MultiPointConstraint(V),
        "another function space": periodic(mpc, cases.space(2)),
    }
    for message, constraint in refused.items():
        with pytest.raises(ValueError, match=message):
            ltmor.ParabolicProblem(*cases.heat_forms(V), constraints=constraint)


def test_a_boundary_condition_is_no_constraint():
    V = cases.space(3)
    with pytest.raises(TypeError, match="MultiPointConstraint.*not DirichletBC"):
        ltmor.WaveProblem(*cases.heat_forms(V), constraints=[cases.wall(V)])
