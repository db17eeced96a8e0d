"""Stokes, Biot and Lagrange multipliers, against Talbot's inversion, loops and closed forms."""

import warnings
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import scipy.signal
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from support import saddle_cases as cases
from support.cases import everywhere, number
from support.fmus import by_fmpy
from support.model_files import VERSION_8
from support.reference import WORLD, fields_of, whole_matrix, whole_vector
from support.saddle_cases import SaddleCase, Settling, at, held, masks_of, stress, taylor_hood
from ufl import div, ds, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel
QUICK = ("Stokes", "cavity", "Biot")


def marked(names):
    return [
        pytest.param(n, marks=pytest.mark.by_build if n in QUICK else pytest.mark.slow)
        for n in names
    ]


def assert_steps_agree(case, model, scheme):
    times = case.t_end * np.linspace(0, 1, 21)
    loop = ltmor.solve_full(case.problem, times, scheme=scheme)
    solution = model.solve(times, scheme=scheme)
    exact, ours = fields_of(loop, case.V), fields_of(solution, case.V)
    for mask in masks_of(case.V):
        assert np.abs(ours - exact)[:, mask].max() <= 1e-5 * np.abs(exact[:, mask]).max()
    for name, values in loop.outputs.items():
        noise = 1e-9 * np.abs(values).max()
        assert (abs(solution.outputs[name] - values) <= solution.output_bounds[name] + noise).all()


@pytest.mark.parametrize("name", marked(cases.PROVED))
def test_what_is_symmetric_on_its_constraint_is_proved(name):
    case = cases.PROVED[name]()
    model = ltmor.reduce(case.problem, case.t_end)
    assert case.check(model, 1e-6).certified
    for scheme in "backward-euler", "crank-nicolson":
        assert_steps_agree(case, model, scheme)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cavity", "total pressure"])
def test_estimates_on_request(name):
    case = cases.PROVED[name]()
    assert not case.check(ltmor.reduce(case.problem, case.t_end, certify=False), 1e-6).certified


@pytest.mark.slow
def test_oseen_is_estimated():
    case = cases.channel(wind=40.0)
    with pytest.warns(ltmor.AccuracyWarning, match="estimates.*not symmetric on the constraint"):
        model = ltmor.reduce(case.problem, case.t_end)
    assert not case.check(model, 1e-6).certified
    assert_steps_agree(case, model, "backward-euler")


@pytest.mark.slow
def test_other_signals_and_a_longer_run():
    case = cases.channel()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-5, any_input=True)
    case.check(model, 1e-5, {"inflow": Settling(0.3, 2.0, 50.0), "force": Settling(-1.0, 1.0, 3.0)})
    assert replace(case, t_end=20.0).check(model, 1e-5).certified


def test_a_file_of_version_8_opens_whole():
    case = cases.channel()
    assert case.check(ltmor.load(VERSION_8, case.V), 1e-6).certified


def test_a_saved_model_steps_and_exports_the_pressure_of_a_moving_inflow(folder):
    case = cases.channel()
    ltmor.reduce(case.problem, case.t_end).save(folder / "channel.npz")
    model, times = ltmor.load(folder / "channel.npz", case.V), np.linspace(0, case.t_end, 2001)
    pressure = case.check(model, 1e-6).outputs["pressure"][-1]
    simulation = model.start()
    for _ in range(4):
        stepped = simulation.step(case.t_end / 4)
    assert stepped["pressure"] == pytest.approx(pressure, rel=1e-6)
    system = model.to_state_space()
    assert "d(inflow)/dt" in system.input_names
    inputs = np.column_stack([signal(times) for signal in system.input_signals])
    outputs = scipy.signal.lsim(system, inputs, times, system.initial_state)[1]
    assert (outputs + system.output_offset)[-1, 1] == pytest.approx(pressure, rel=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(WORLD.size > 1, reason="an FMU runs on one rank")
def test_an_fmu_of_a_flow(fmpy, tmp_path):
    case = cases.channel()
    model, times = ltmor.reduce(case.problem, case.t_end), np.linspace(0, case.t_end, 1001)
    model.export(tmp_path / "channel.fmu")
    signals = {"inflow": case.bcs[0].signal, "force": case.loads[0].signal}
    outputs = by_fmpy(fmpy, tmp_path / "channel.fmu", times, signals, ["pressure"])
    exact = model.solve(times).outputs["pressure"]
    assert np.abs(np.ravel(outputs) - exact).max() < 5e-3 * np.ptp(exact)


def test_terzaghis_column():
    """A newcomer's script: SI units, `p*q*dx`, default options."""
    W, height, load = taylor_hood((1, 40), (1.0, 10.0)), 10.0, 1e5
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    storage, mobility, stiffness = 1e-8, 1e-11, 2 * 4e6 + 6e6
    top = ufl.conditional(x[1] > height - 1e-9, 1, 0)
    sides = held(W.sub(0).sub(0), W, everywhere)
    problem = ltmor.ParabolicProblem(
        storage * p * q * dx + div(u) * q * dx,
        (inner(stress(u, 4e6, 6e6), grad(v)) - p * div(v) + mobility * inner(grad(p), grad(q)))
        * dx,
        loads=[ltmor.Load(-load * top * v[1] * ds)],
        bcs=[sides, held(W.sub(0), W, at(1, 0)), held(W.sub(1), W, at(1, height))],
        outputs={
            "pressure": ltmor.Probe((0.5, 0), component=2),
            "lift": ltmor.Probe((0.5, height), component=1),
        },
    )
    times, odd = np.geomspace(2e4, 1e6, 9), np.arange(1, 200, 2)
    solution = ltmor.reduce(problem, 1e6).solve(times)
    first, diffusivity = load / (1 + storage * stiffness), mobility / (storage + 1 / stiffness)
    modes = np.exp(-np.outer(times, (odd * np.pi / 2 / height) ** 2 * diffusivity))
    pressure = first * modes @ (4 / np.pi * (-1) ** (odd // 2) / odd)
    mean = first * modes @ (8 / (np.pi * odd) ** 2)
    assert solution.certified
    assert solution.outputs["pressure"] == pytest.approx(pressure, abs=1e-3 * first)
    assert solution.outputs["lift"] == pytest.approx((mean - load) * height / stiffness, rel=2e-3)


@pytest.mark.slow
def test_mandels_problem():
    """A quarter of the slab. A stiff layer on top stands for the rigid plate."""
    W, poisson = taylor_hood((32, 1), (1.0, 0.05), mesh.CellType.quadrilateral), 0.2
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    lame, top = 2 * poisson / (1 - 2 * poisson), ufl.conditional(x[1] > 0.05 - 1e-9, 1, 0)
    a = (inner(stress(u, 1.0, lame), grad(v)) - p * div(v) + inner(grad(p), grad(q))) * dx
    a += 1e5 * top * u[1].dx(0) * v[1].dx(0) * ds
    bcs = [held(W.sub(0).sub(i), W, at(i, 0)) for i in (0, 1)] + [held(W.sub(1), W, at(0, 1))]
    outputs = {"centre": ltmor.Probe((0, 0.025), component=2)}
    loads = [ltmor.Load(-top * v[1] * ds)]
    problem = ltmor.ParabolicProblem(div(u) * q * dx, a, loads=loads, bcs=bcs, outputs=outputs)
    times, slope = np.geomspace(2e-3, 0.5, 12), (1 - poisson) / (0.5 - poisson)
    centre = ltmor.reduce(problem, 0.5, tol=1e-4).solve(times).outputs["centre"]
    edges = [(n * np.pi + 1e-6, (n + 0.5) * np.pi - 1e-9) for n in range(40)]
    roots = np.array([brentq(lambda r: np.tan(r) - slope * r, *pair) for pair in edges])
    terms = np.sin(roots) / (roots - np.sin(roots) * np.cos(roots)) * (1 - np.cos(roots))
    exact = np.exp(-np.outer(times, roots**2 * (lame + 2))) @ terms
    assert centre == pytest.approx(exact, abs=1e-3)
    assert centre.max() > 0.5 * 1.09  # It rises before it falls.


def test_womersleys_flow():
    """Blood in a slit of 1 cm, from rest, under a pressure that oscillates once a second."""
    width, length, density, viscosity, omega = 0.01, 0.02, 1060.0, 4e-3, 2 * np.pi
    W = taylor_hood((2, 30), (length, width), mesh.CellType.quadrilateral)
    v, x = ufl.TestFunctions(W)[0], ufl.SpatialCoordinate(W.mesh)
    walls = held(W.sub(0), W, lambda x: at(1, 0)(x) | at(1, width)(x))
    inlet = ufl.conditional(x[0] < 1e-9, 20.0, 0) * v[0] * ds
    problem = ltmor.ParabolicProblem(
        *cases.stokes_forms(W, viscosity=viscosity, density=density),
        loads=[ltmor.Load(inlet, lambda t: np.cos(omega * t))],
        bcs=[held(W.sub(0).sub(1), W, everywhere), walls],
        outputs={
            "speed": ltmor.Probe((0.01, 0.00125), component=0),
            "pressure": ltmor.Probe((0.005, 0.004), component=2),
        },
    )
    times, odd = np.linspace(0.05, 3, 60), np.arange(1, 400, 2)
    solution = ltmor.reduce(problem, 3.0).solve(times)
    rates = viscosity / density * (odd * np.pi / width) ** 2
    modes = (np.exp(1j * omega * times)[:, None] - np.exp(-np.outer(times, rates))) / (
        rates + 1j * omega
    )
    speed = 20 / length / density * modes.real @ (4 / np.pi / odd * np.sin(odd * np.pi / 8))
    assert solution.outputs["speed"] == pytest.approx(speed, abs=1e-3 * speed.max())
    assert solution.outputs["pressure"] == pytest.approx(15 * np.cos(omega * times), abs=2e-2)


def test_water_at_rest_bears_its_weight():
    W = taylor_hood()
    loads = [ltmor.Load(inner(-9810.0, ufl.TestFunctions(W)[0][1]) * dx)]
    forms = cases.stokes_forms(W, viscosity=1e-3, density=1e3)
    outputs = {"floor": ltmor.Probe((0.3, 0))}
    problem = ltmor.ParabolicProblem(
        *forms, loads=loads, bcs=[held(W.sub(0), W, everywhere)], outputs=outputs
    )
    floor = ltmor.reduce(problem, 10.0).solve([1.0]).outputs["floor"][0]
    assert floor == pytest.approx([0, 0, 9810 / 2], abs=1e-9)  # The mean pressure is zero.


def test_a_start_that_breaks_the_constraint_is_projected_with_a_warning():
    case = cases.cavity()
    case.u0 = start = fem.Function(case.V)
    start.sub(0).interpolate(lambda x: [np.sin(np.pi * x[0]) * x[1] * (1 - x[1]), 0 * x[0]])
    with pytest.warns(ltmor.AccuracyWarning, match="u0 breaks the constraint"):
        model = ltmor.reduce(case.problem, case.t_end)
    case.check(model, 1e-6)
    with pytest.warns(ltmor.AccuracyWarning, match="u0 breaks the constraint"):
        assert_steps_agree(case, model, "backward-euler")


def test_a_steady_start():
    case = cases.cavity()
    lid = replace(case.bcs[1], signal=lambda t: 1 + (t > 0.1))
    problem = ltmor.ParabolicProblem(case.m, case.a, bcs=[case.bcs[0], lid], u0="steady")
    fields = fields_of(ltmor.reduce(problem, 2.0).solve([0.0, 0.09, 2.0]), case.V)
    steady = case.reference([2.0])[0][0]
    assert fields == pytest.approx(np.outer([1, 1, 2], steady), abs=1e-5 * np.abs(steady).max())


@pytest.mark.slow
def test_an_inflow_from_an_update_and_a_loops_own_form():
    case = cases.channel()
    W, inlet, exact = case.V, case.bcs[0].bc, case.reference([case.t_end])[0][0]
    dt, force, old = number(W, 0.01), number(W, 0.0), fem.Function(W)
    profile, data = inlet.g.x.array.copy(), inlet.g.x.array

    def update(t):
        data[:], force.value = case.bcs[0].signal(t) * profile, case.loads[0].signal(t)

    F = (1 / dt) * (case.m - ufl.action(case.m, old)) + case.a - force * case.loads[0].L
    bcs, trial = [inlet, case.bcs[1]], case.m.arguments()[1]
    problem = ltmor.ParabolicProblem.from_step(F, trial, old, dt, update=update, bcs=bcs)
    solution = ltmor.reduce(problem, case.t_end, tol=1e-5).solve([case.t_end])
    assert solution.certified
    assert fields_of(solution, W)[0] == pytest.approx(exact, abs=1e-5 * np.abs(exact).max())


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(basix.ufl, "real_element") or not hasattr(mesh, "EntityMap"),
    reason="needs DOLFINx 0.11",
)
@pytest.mark.parametrize("has_mean", [False, True])
def test_blocks_give_the_answer_of_a_mixed_space(has_mean):
    case = cases.cavity()
    domain = case.V.mesh
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    reals = [fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), ()))] * has_mean
    W = ufl.MixedFunctionSpace(V, Q, *reals)
    (u, p, *mean), (v, q, *test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    a += sum(((mean[0] * q + p * each) * dx for each in test), ufl.Form([]))
    lid = fem.Function(V)
    lid.interpolate(lambda x: [16 * (x[0] * (1 - x[0])) ** 2 * at(1, 1)(x), 0 * x[0]])
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    x = ufl.SpatialCoordinate(domain)
    outputs = {"pressure": x[0] ** 3 * x[1] * q * dx}
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx, a, bcs=[fem.dirichletbc(lid, walls)], outputs=outputs
    )
    solution = ltmor.reduce(problem, 0.3).solve([1e-3, 0.3])
    exact = case.reference([1e-3, 0.3])[0] @ whole_vector(case.options["outputs"]["pressure"])
    assert solution.certified
    assert (
        np.abs(solution.outputs["pressure"] - exact).max()
        <= solution.output_bounds["pressure"].max() + 1e-9
    )


@pytest.mark.parametrize("name", ["Stokes", "Biot"])
def test_bare_matrices(name):
    case = cases.PROVED[name]()
    case = SaddleCase(
        case.m, case.a, case.t_end, case.loads, case.bcs[-1:] if name == "Stokes" else case.bcs
    )
    free = case.owners < 0
    M, A = (whole_matrix(form)[free][:, free] for form in (case.m, case.a))
    loads = [ltmor.Load(whole_vector(load.L)[free], load.signal) for load in case.loads]
    problem = ltmor.ParabolicProblem.from_matrices(M, A, loads=loads, comm=WORLD)
    times = case.t_end * np.array([1e-3, 1])
    solution, exact = (
        ltmor.reduce(problem, case.t_end).solve(times),
        case.reference(times)[0][:, free],
    )
    assert solution.certified
    for mask in masks_of(case.V)[:, free]:
        assert (
            np.abs(fields_of(solution) - exact)[:, mask].max() < 1e-5 * np.abs(exact[:, mask]).max()
        )


def leaking(name=None):
    case = cases.cavity()
    inlet = held(case.V.sub(0), case.V, at(0, 0), lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    outlet = held(case.V.sub(0), case.V, at(0, 1), lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    bcs = [
        case.bcs[0],
        ltmor.Boundary(inlet, np.sin, name=name),
        ltmor.Boundary(outlet, np.sin if name else np.cos),
    ]
    return ltmor.ParabolicProblem(case.m, case.a, bcs=bcs)


def with_viscosity():
    W = taylor_hood()
    viscosity = number(W, 1.0)
    parameters = {"viscosity": ltmor.Parameter(1, 2, constant=viscosity)}
    return ltmor.ParabolicProblem(
        *cases.stokes_forms(W, viscosity=viscosity), parameters=parameters
    )


def navier_stokes():
    case = cases.cavity()
    flow, (u, _), (v, _) = (
        fem.Function(case.V),
        ufl.TrialFunctions(case.V),
        ufl.TestFunctions(case.V),
    )
    a = case.a + inner(grad(u) * ufl.split(flow)[0], v) * dx
    return ltmor.ParabolicProblem(case.m, a, unknown=flow, bcs=case.bcs)


def pair(*elements):
    return lambda: cases.cavity(elements=elements).problem


REFUSED = {
    "equal orders": (pair(("P", 1, True), ("P", 1, False)), "pair of spaces is not stable"),
    "locking": (pair(("P", 1, True), ("DG", 0, False)), "singular.*stable pair"),
    "a leak": (leaking, "The data push a net volume.*outlet open"),
    "a named leak": (lambda: leaking("inflow"), "'inflow' by itself pushes"),
    "parameters": (with_viscosity, "saddle-point.*no parameters"),
    "Navier-Stokes": (navier_stokes, "nonlinear saddle-point.*Oseen"),
    "a negative viscosity": (lambda: cases.channel(viscosity=-1.0).problem, "grows like exp"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal(name):
    make, message = REFUSED[name]
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        ltmor.reduce(make(), 1.0)


@pytest.mark.parametrize("name", ["locking", "a leak"])
def test_the_loop_refuses_too(name):
    make, message = REFUSED[name]
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        ltmor.solve_full(make(), [0.5, 1.0])


@pytest.mark.parametrize(("penalty", "is_tiny"), [(1e-3, False), (1e-8, True), (1e-12, True)])
def test_a_tiny_penalty_is_named(penalty, is_tiny):
    W = taylor_hood()
    m, a = cases.stokes_forms(W, sign=1)
    a += penalty * inner(ufl.TrialFunctions(W)[1], ufl.TestFunctions(W)[1]) * dx
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ltmor.ParabolicProblem(m, a, bcs=[held(W.sub(0), W, at(0, 0))])
    assert any("tiny penalty" in str(each.message) for each in caught) == is_tiny
