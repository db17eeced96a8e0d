"""Each output, at each time: true error <= bound <= its tolerance."""

import math

import numpy as np
import problems
import pytest
import scipy.linalg
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cases
from support.parametric_cases import exact_at, materials
from support.reference import WORLD, Case, exact_outputs
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor

SCHEMES = ["exact", "backward-euler", "crank-nicolson"]


def check_outputs(case, model, tol, scheme="exact", inputs=None, parameters=None, steps=60):
    options = {"inputs": inputs, "parameters": parameters, "scheme": scheme}
    if scheme == "exact":
        times, expected = exact_outputs(case, exact_at(case, parameters or {}, inputs))
    else:
        times = case.t_end * np.linspace(0, 1, steps + 1) ** 1.2
        expected = ltmor.solve_full(case.problem, times, **options).outputs
    solution = model.solve(times, **options)
    offset = case.initial().min()  # The references multiply it by the rounded matrix.
    for name, values in expected.items():
        bounds = solution.output_bounds[name]
        assert bounds.shape == solution.outputs[name].shape == values.shape
        reference_error = 3e-12 * np.abs(values).max() + 3e-11 * offset
        if scheme == "exact":  # The reference's times are rounded, and a flux is steep at a jump.
            slopes = np.abs(np.diff(values) / np.diff(times))
            reference_error += 2e-14 * times * np.append(slopes, slopes[-1])
        assert (np.abs(solution.outputs[name] - values) <= bounds + reference_error).all(), name
        if tol is not None:
            is_flux = isinstance(case.options["outputs"][name], ltmor.Flux)
            counted = times >= is_flux * case.t_end / 1000
            assert (bounds[counted] <= 1.01 * tol * np.ptp(values[counted], axis=0)).all(), name


def bar(cells, diffusion, reaction, t_end):
    V = cases.space(cells, 1)
    m, a = cases.heat_forms(V)
    cold = cases.wall(V, 0.0, cases.right_side)
    case = Case(m, diffusion * a + reaction * m, t_end, bcs=[cases.wall(V, 1.0), cold])
    case.options["outputs"] = {"sensor": ltmor.Probe(0.9), "flux": ltmor.Flux(cold)}
    return case


@pytest.mark.parallel
def test_a_sensor_that_sees_a_three_thousandth_of_the_field():
    case = bar(300, 0.05, 3, 1.0)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-4)
    solution = model.solve([1.0])
    assert solution.outputs["sensor"][0] == pytest.approx(3.4968e-4, rel=1.2e-4)
    assert solution.output_bounds["sensor"][0] <= 3.5e-8
    for scheme in SCHEMES:
        check_outputs(case, model, 1e-4, scheme)


@pytest.mark.parallel
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_flux_before_the_heat_arrives(tol):
    case = bar(400, 1, 0, 2.0)
    model = ltmor.reduce(case.problem, 2.0, tol=tol)
    solution = model.solve([0.02, 2.0])
    by_images = -2 / np.sqrt(np.pi * 0.02) * np.exp(-1 / 0.08)
    error = abs(solution.outputs["flux"][0] - by_images)
    assert error - 1e-7 <= solution.output_bounds["flux"][0] <= tol  # The mesh's error is 1e-7.
    for scheme in SCHEMES:
        check_outputs(case, model, tol, scheme)


def random_case(seed):
    random = np.random.default_rng(seed)
    dimension = random.integers(1, 3)
    V = cases.space(70 if dimension == 1 else 9, dimension)
    u, v, x = cases.symbols(V)
    k, contrast, speed, rate, t_end, height, shift = (
        cases.number(V, value)
        for value in (
            10 ** random.uniform(-1.3, 0.5),
            10 ** random.uniform(-1, 2),
            random.choice([0, 0, 1.0]),
            random.choice([0, 2.0]),
            10 ** random.uniform(-0.3, 1),
            random.standard_normal(),
            random.random(),
        )
    )
    t_end, offset = float(t_end.value.real), random.choice([0, 300.0])
    a = inner(k * ufl.conditional(x[0] < 0.6, 1, contrast) * grad(u), grad(v)) * dx
    a += inner(speed * u.dx(0) + rate * u, v) * dx
    knots = t_end * np.array([0, *np.sort(random.uniform(0.1, 0.9, 2)), 1])
    wall, heater = (
        ltmor.Table(knots, level + random.standard_normal(4), interpolation=kind)
        for level, kind in zip([offset, 0], random.choice(["linear", "previous"], 2), strict=True)
    )
    left, right = cases.wall(V, 1.0), cases.wall(V, offset, cases.right_side)
    case = Case(
        inner((1 + x[0]) * u, v) * dx,
        a,
        t_end,
        [
            ltmor.Load(inner(height * x[0] ** 2, v) * dx, heater, name="heater"),
            ltmor.Load(inner(rate, v) * dx, offset),
        ],
        [ltmor.Boundary(left, wall, name="wall"), right],
        u0=lambda x: offset + (seed % 2) * np.sin(3 * x[0]),
        breaks=tuple(knots[1:-1]),
    )
    case.options["outputs"] = {
        "probe": ltmor.Probe(random.uniform(0.05, 0.95, dimension)),
        "left": ltmor.Flux(left),
        "right": ltmor.Flux(right),
        "form": inner(ufl.cos(3 * x[0] + shift), v) * dx + inner(shift, v.dx(0)) * dx,
    }
    return case


def check_random_case(seed, digits):
    case, tol = random_case(seed), 10.0**-digits
    model = ltmor.reduce(case.problem, case.t_end, tol=tol, any_input=seed % 3 == 0)
    for scheme in SCHEMES:
        check_outputs(case, model, tol, scheme)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 2**31), st.integers(2, 6))
def test_random_problems(seed, digits):
    check_random_case(seed, digits)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_problems_on_all_ranks(seed):
    check_random_case(seed, 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ltmor_dolfinx.AccuracyWarning")
@pytest.mark.parametrize("seed", range(4))
def test_poor_models_have_true_bounds(seed):
    case = random_case(seed)
    rule = ltmor.MobiusRule(1 / case.t_end, 20, 10)
    for options in [{"rank": 3}, {"sampling": rule}, {"tol": 0.1, "output_tol": math.inf}]:
        model = ltmor.reduce(case.problem, case.t_end, **options)
        check_outputs(case, model, None)
        for steps in (1, 2, 30):
            check_outputs(case, model, None, SCHEMES[1 + (seed + steps) % 2], steps=steps)


@pytest.mark.parallel
@pytest.mark.slow
def test_any_input_and_a_saved_model(folder):
    case = cases.switched_walls()
    case.options["outputs"] = {"p": ltmor.Probe((0.9, 0.9)), "q": ltmor.Flux(case.bcs[1])}
    ltmor.reduce(case.problem, 1.0, tol=1e-5, any_input=True).save(folder / "m.npz", basis=False)
    inputs = {"left": ltmor.Table([0, 0.3, 1], [0, 5, 1]), "bottom": 0.0, "heater": np.cos}
    for scheme in SCHEMES:
        check_outputs(case, ltmor.load(folder / "m.npz"), 1e-5, scheme, inputs)


@pytest.mark.slow
@pytest.mark.parallel
def test_parameters_in_the_mass_the_stiffness_and_an_output(folder):
    case = materials(5)
    case.options["outputs"]["probe"] = ltmor.Probe((0.7, 0.3))
    ltmor.reduce(case.problem, 1.0, tol=1e-3).save(folder / "m.npz")
    model = ltmor.load(folder / "m.npz")
    for values in [{"k": 0.1, "h": 100.0, "c": 4.0}, {"k": 3.3, "h": 0.07, "c": 0.6}]:
        for scheme in SCHEMES:  # The steps hold t = 0, where the flux feels the mass.
            check_outputs(case, model, 1e-3, scheme, parameters=values)


@pytest.mark.slow
def test_parameters_with_a_flow():
    case = bar(60, 0.1, 0, 1.0)
    u, v, _ = cases.symbols(case.V)
    speed = cases.number(case.V, 1.0)
    case.a += inner(speed * u.dx(0), v) * dx
    case.options["parameters"] = {"speed": ltmor.Parameter(0, 2, constant=speed)}
    model = ltmor.reduce(case.problem, 1.0, tol=1e-4)
    check_outputs(case, model, 1e-4, parameters={"speed": 1.3})


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_what_does_not_move_is_held_to_rounding(scheme, tol):
    V = cases.space(16)
    _, v, x = cases.symbols(V)
    outputs = {"total": inner(1.0, v) * dx, "odd": inner(x[0] - x[1], v) * dx}
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V), u0=lambda x: 300 + (x[0] + x[1]) ** 2, outputs=outputs
    )
    solution = ltmor.reduce(problem, 1.0, tol=tol).solve(np.linspace(0, 1, 41), scheme=scheme)
    for name, values in solution.outputs.items():
        assert np.abs(values - values[0]).max() <= solution.output_bounds[name].max() < 1e-10


def test_output_tol():
    case = bar(100, 0.05, 3, 1.0)

    def bounds(**options):
        model = ltmor.reduce(case.problem, 1.0, tol=1e-3, **options)
        solution = model.solve(np.linspace(0.01, 1, 100))
        return model.rank, *(solution.output_bounds[name].max() for name in ("sensor", "flux"))

    rank, sensor, flux = bounds(output_tol=math.inf)
    assert rank == ltmor.reduce(Case(case.m, case.a, 1, bcs=case.bcs).problem, 1.0, tol=1e-3).rank
    assert 3.5e-7 < sensor < np.inf
    assert bounds(output_tol=1e-6)[1] <= 3.5e-10
    _, sensor, flux = bounds(output_tol={"sensor": 1e-11})
    assert sensor <= 1e-11
    assert flux <= 2e-7  # It keeps `tol`.
    assert bounds(output_tol={"sensor": 0.01, "flux": math.inf})[0] == rank


def test_a_miss_names_the_output(tmp_path):
    case = bar(100, 0.05, 3, 1.0)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-4, output_tol={"flux": math.inf})
    model.truncate(10).save(tmp_path / "m.npz")
    with pytest.warns(ltmor.AccuracyWarning, match="output 'sensor' is .* times") as caught:
        ltmor.load(tmp_path / "m.npz").solve([0.5, 1.0])
    assert "flux" not in str(caught[0].message)
    with pytest.warns(ltmor.AccuracyWarning, match="output 'sensor'.*because rounding"):
        ltmor.reduce(case.problem, 1.0, output_tol={"sensor": 1e-19})


def test_other_signals_that_hardly_reach_an_output_warn():
    V = cases.space(100, 1)
    m, a = cases.heat_forms(V)
    loads = [
        ltmor.Load(ltmor.Probe(0.1), 1.0, name="far"),
        ltmor.Load(ltmor.Probe(0.9), 1.0, name="near"),
    ]
    problem = ltmor.ParabolicProblem(m, 0.01 * a, loads=loads, outputs={"p": ltmor.Probe(0.9)})
    with pytest.warns(ltmor.AccuracyWarning, match="output 'p'"):
        ltmor.reduce(problem, 1.0, tol=1e-3).solve([1.0], inputs={"near": 0.0})


def test_the_slope_of_a_wall_at_a_break_of_another_signal():
    """The two breaks are one rounding error apart, which no slope can be taken over."""
    V = cases.space(10, 1)
    wall = cases.wall(V, 1.0)
    switch = ltmor.Table([0, 0.3, 1], [0, 0, 0], interpolation="previous")
    other = ltmor.Table([0, 0.1 + 0.2, 1], [0, 0, 0], interpolation="previous")
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        loads=[cases.unit_load(V, switch), cases.unit_load(V, other)],
        bcs=[ltmor.Boundary(wall, np.sin)],
        outputs={"q": ltmor.Flux(wall)},
    )
    flux = ltmor.reduce(problem, 1.0).solve([0.3 - 1e-9, 0.3, 1.0]).outputs["q"]
    assert flux[1] == pytest.approx(flux[0], abs=1e-6)


@pytest.mark.parallel
def test_an_iterative_solver_and_many_probes():
    case = cases.heated_plate(12)
    points = np.random.default_rng(0).uniform(0.1, 1, (12, 2))
    case.options["outputs"] = {str(i): ltmor.Probe(point) for i, point in enumerate(points)}
    case.options["outputs"]["edge"] = inner(1.0, cases.symbols(case.V)[1]) * ds
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    check_outputs(case, ltmor.reduce(case.problem, 1.0, tol=1e-7, petsc_options=options), 1e-7)


@pytest.mark.parallel
def test_matrices_far_from_normal():
    size = 80
    stiffness = 40 * (np.eye(size) - np.eye(size, k=-1))
    load, row = np.eye(size)[[0, 60]]
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(size), stiffness, loads=[load], outputs={"y": row}, comm=WORLD
    )
    times = np.linspace(0, 1, 11)
    solution = ltmor.reduce(problem, 1.0, tol=1e-4).solve(times)
    steady = np.linalg.solve(stiffness, load)
    expected = np.array(
        [row @ (steady - scipy.linalg.expm(-t * stiffness) @ steady) for t in times]
    )
    errors, bounds = np.abs(solution.outputs["y"] - expected), solution.output_bounds["y"]
    assert (errors <= bounds + 1e-16).all()
    assert bounds.max() <= 1e-4 * expected[-1]


def test_the_reference_has_no_error():
    solution = ltmor.solve_full(bar(10, 1, 0, 1.0).problem, [0.5, 1.0])
    assert {name: list(b) for name, b in solution.output_bounds.items()} == {
        "sensor": [0, 0],
        "flux": [0, 0],
    }


def test_steel_rail(data):
    mass, stiffness, vectors = problems.rail_matrices(1357)
    rows = problems.rail_sensors(1357)
    loads = [ltmor.Load(vector, 20.0 + 40 * k) for k, vector in enumerate(vectors)]
    problem = ltmor.ParabolicProblem.from_matrices(
        mass, stiffness, loads=loads, u0=1000.0, outputs=dict(zip("abcde", rows, strict=True))
    )
    times = np.append(0, np.geomspace(1e-3, 4500, 300))
    solution = ltmor.reduce(problem, 4500.0, tol=1e-4).solve(times)
    rates, shapes = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    load = sum((load.signal - 1000) * load.L for load in loads)
    change = -np.expm1(-np.outer(times, rates)) * (load @ shapes / rates) @ shapes.T
    for name, row in zip("abcde", rows, strict=True):
        expected, bounds = (1000 + change) @ row, solution.output_bounds[name]
        assert (np.abs(solution.outputs[name] - expected) <= bounds).all()
        assert bounds.max() <= 1e-4 * np.ptp(expected)


@pytest.mark.slow
@pytest.mark.parametrize("t_end", [0.55, 0.65])
def test_an_outlet_that_the_front_has_hardly_reached(t_end):
    case = cases.long_pipe(0.004)
    case.t_end, case.options["outputs"] = t_end, {"outlet": ltmor.Probe(0.9)}
    check_outputs(case, ltmor.reduce(case.problem, t_end, tol=1e-3), 1e-3)
