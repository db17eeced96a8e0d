"""Waves under every kind of input: supports that move, point sources, updates and parameters."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import wave_cases
from support.cases import everywhere, heat_forms, number, right_side, space, symbols, wall
from support.reference import fields_of
from support.wave_cases import ricker, shaken_string
from support.wave_reference import DenseWave, WaveCase, check_outputs
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

REFERENCE_ERROR = 1e-9
KNOTS = np.linspace(0, 2, 41)
RECORD = ltmor.Table(KNOTS, np.sin(7 * KNOTS) * KNOTS)
SIGNALS = {
    "smooth": lambda t: np.sin(4 * t) ** 4,
    "kink": lambda t: np.sin(4 * t),
    "record": RECORD,
}


def check(case, model, tol, exact=None, has_spikes=False, **options):
    exact = exact or case.exact
    with pytest.warns(ltmor.AccuracyWarning) if has_spikes else nullcontext([]) as caught:
        solution = model.solve(exact.times, **options)
    assert all("read at a kink" in str(warning.message) for warning in caught)
    assert exact.error(solution, case.V) - REFERENCE_ERROR <= solution.error_bound <= tol
    check_outputs(case, exact, solution, tol)
    return solution


@pytest.mark.parallel
@pytest.mark.parametrize("damping", ["none", "rayleigh", "dashpot"])
@pytest.mark.parametrize("signal", SIGNALS)
def test_a_support_that_moves(signal, damping):
    case = shaken_string(SIGNALS[signal], damping)
    has_spikes = signal == "record" and damping == "rayleigh"
    check(case, ltmor.reduce(case.problem, case.t_end, tol=1e-5), 1e-5, has_spikes=has_spikes)


def test_an_earthquake_under_a_steel_cantilever():
    drift = np.random.default_rng(0).standard_normal(201).cumsum().cumsum()
    record = ltmor.Table(np.linspace(0, 0.05, 201), 1e-6 * (drift - drift[0]))
    case = wave_cases.shaken_cantilever(record)
    exact = case.exact_for({}, steps=1000)
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3)
    solution = check(case, model, 1e-3, exact, has_spikes=True)
    assert model.rank < 25
    # Each component keeps to the tolerance, even the one that only Poisson's ratio moves.
    errors = fields_of(solution, case.V) - exact.u
    for component in range(3):
        part = slice(component, None, 3)
        assert np.abs(errors[:, part]).max() < 1e-3 * np.abs(exact.u[:, part]).max()


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_an_initial_velocity_on_a_support(slope):
    """A bar that hits a wall, and one that goes on with it."""
    case = shaken_string(lambda t: slope * t, "rayleigh", v0=1.0)
    case.outputs = {} if slope else case.outputs
    solution = check(case, ltmor.reduce(case.problem, case.t_end, tol=1e-5), 1e-5)
    assert fields_of(solution, case.V)[0] == pytest.approx(0, abs=1e-14)


@pytest.mark.parallel
def test_a_point_source():
    case = wave_cases.drum(12)
    case.loads = [ltmor.Load(ltmor.Probe((0.25, 0.75)), ricker(5.0, 2.0))]
    check(case, ltmor.reduce(case.problem, case.t_end, tol=1e-5), 1e-5)


@pytest.mark.parallel
def test_a_load_and_a_support_that_an_update_sets():
    V = space(30, 1)
    _, v, x = symbols(V)
    time, end = number(V, 0.0), number(V, 0.0)
    travelling = inner(ufl.sin(3 * x[0] - 5 * time), v) * dx
    outputs = {"middle": ltmor.Probe(0.5)}

    def update(t):
        time.value, end.value = t, np.sin(2 * t) ** 3

    separated = WaveCase(
        *heat_forms(V),
        2.0,
        loads=[
            ltmor.Load(inner(ufl.sin(3 * x[0]), v) * dx, lambda t: np.cos(5 * t)),
            ltmor.Load(inner(ufl.cos(3 * x[0]), v) * dx, lambda t: -np.sin(5 * t)),
        ],
        bcs=[ltmor.Boundary(wall(V, 1.0), lambda t: np.sin(2 * t) ** 3)],
        outputs=outputs,
    )
    problem = ltmor.WaveProblem(
        *heat_forms(V),
        loads=[ltmor.Load(travelling, update=update)],
        bcs=[ltmor.Boundary(wall(V, end), update=update)],
        outputs=outputs,
    )
    check(separated, ltmor.reduce(problem, 2.0, tol=1e-4), 1e-4)


def test_any_input_serves_other_loads_and_other_records():
    case = shaken_string(0.0, "rayleigh", cells=150)
    case.loads = [ltmor.Load(ltmor.Probe(0.5), 0.0, name="tap")]
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3, any_input=True)
    assert model.rank < 60
    pulses = ltmor.Table(KNOTS, np.arange(41) % 8 < 3, interpolation="previous")
    for inputs in ({"ground": RECORD}, {"tap": pulses, "ground": SIGNALS["kink"]}):
        check(case, model, 1e-3, case.exact_for(inputs), inputs["ground"] is RECORD, inputs=inputs)


@pytest.mark.parallel
@pytest.mark.slow
def test_parameters_in_the_mass_the_damping_and_the_stiffness():
    V = space(24, 1)
    u, v, x = symbols(V)
    density, speed, friction = (number(V, value) for value in (1.0, 1.0, 0.1))
    ground = ltmor.Boundary(wall(V, 1.0), SIGNALS["smooth"])
    a = inner(ufl.conditional(x[0] < 0.5, 1, speed**2) * grad(u), grad(v)) * dx
    case = WaveCase(
        inner((1 + density * x[0]) * u, v) * dx,
        a,
        2.0,
        damping=friction * a,
        bcs=[ground],
        v0=lambda x: np.cos(x[0]),
        outputs={"end": ltmor.Probe(1.0), "force": ltmor.Flux(ground)},
        parameters={
            "density": ltmor.Parameter(0.5, 2.0, constant=density),
            "speed": ltmor.Parameter(0.7, 1.5, constant=speed),
            "friction": ltmor.Parameter(0.0, 0.1, constant=friction),
        },
    )
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3)
    for values in ((0.6, 1.4, 0.0), (1.7, 0.8, 0.03)):
        density.value, speed.value, friction.value = values
        check(
            case,
            model,
            1e-3,
            case.exact_for({}),
            parameters=dict(zip(case.parameters, values, strict=True)),
        )


@pytest.mark.slow
def test_a_parameter_may_multiply_the_whole_stiffness():
    V = space(24, 1)
    u, v, x = symbols(V)
    tension = number(V, 1.0)
    case = WaveCase(
        inner(u, v) * dx,
        tension * inner(grad(u), grad(v)) * dx,
        2.0,
        loads=[ltmor.Load(inner(wave_cases.bump(x, (0.3,), 50), v) * dx, ricker(8.0, 1.0))],
        bcs=[wall(V)],
        outputs={"end": ltmor.Probe(1.0)},
        parameters={"tension": ltmor.Parameter(0.9, 1.2, constant=tension)},
    )
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3)
    tension.value = 1.13
    check(case, model, 1e-3, case.exact_for({}), parameters={"tension": 1.13})


@pytest.mark.slow
def test_parameters_of_matrices():
    size = 80
    M, A = np.eye(size), size**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    load, dashpot = np.exp(-(np.linspace(-4, 6, size) ** 2)), np.diag(np.arange(size) == 50) * 1.0
    problem = ltmor.WaveProblem.from_matrices(
        M,
        A,
        loads=[ltmor.Load(load, ricker(6.0, 1.6))],
        parameters={
            "c": ltmor.Parameter(1, 20, damping=dashpot),
            "k": ltmor.Parameter(0, 1, stiffness=A),
        },
    )
    model = ltmor.reduce(problem, 4.0, tol=1e-3)
    assert model.rank < 30
    exact = DenseWave(M, 1.3 * A, 7 * dashpot, 4.0, [(load, ricker(6.0, 1.6))])
    solution = model.solve(exact.times, parameters={"c": 7, "k": 0.3})
    assert exact.error(solution) <= solution.error_bound <= 1e-3


@pytest.mark.parallel
def test_two_strings_in_very_different_units():
    V = space(40, 1, shape=(2,))
    u, v, x = symbols(V)
    weights = ufl.as_matrix([[1e12, 0], [0, 4.0]]), ufl.as_matrix([[1e12, 0], [0, 1.0]])
    blow = ufl.as_vector(
        [1e12 * wave_cases.bump(x, (0.3,), 50), 1e-6 * wave_cases.bump(x, (0.6,), 90)]
    )
    case = WaveCase(
        inner(weights[0] * u, v) * dx,
        inner(weights[1] * grad(u), grad(v)) * dx,
        4.0,
        loads=[ltmor.Load(inner(blow, v) * dx, ricker(6.0, 1.6))],
        bcs=[wall(V, [0.0, 0.0], everywhere)],
    )
    solution = ltmor.reduce(case.problem, 4.0, tol=1e-4).solve(case.exact.times)
    assert solution.error_bound <= 1e-4
    exact = case.exact
    for component in range(2):
        part = np.arange(component, len(exact.M), 2)
        own = DenseWave(
            *(matrix[np.ix_(part, part)] for matrix in (exact.M, exact.A, exact.C)),
            4.0,
            [(vector[part], signal) for vector, signal in exact.loads],
            fixed=exact.fixed[part],
        )
        u, v = (fields_of(each, V)[:, part] for each in (solution, solution.derivative()))
        assert own.norms(u - own.u, v - own.v).max() <= solution.error_bound * own.scale()


def test_an_offset_hides_no_error_and_rest_stays_rest():
    case = wave_cases.drum(10)
    case.bcs, case.u0 = [wall(case.V, 1e5, everywhere)], 1e5
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-4)
    plain = wave_cases.drum(10).exact
    solution = model.solve(plain.times)
    assert fields_of(solution, case.V) - 1e5 == pytest.approx(plain.u, abs=1e-4 * np.ptp(plain.u))
    at_rest = model.solve(plain.times, inputs={"beat": 0.0})
    assert at_rest.error_bound == 0
    assert (at_rest.outputs["skin"] == at_rest.outputs["skin"][0]).all()
    assert not at_rest.derivative().array(-1).any()


def test_an_output_that_symmetry_keeps_still_gives_no_warning():
    V = space(60, 1)
    _, v, x = symbols(V)
    problem = ltmor.WaveProblem(
        *heat_forms(V),
        loads=[ltmor.Load(inner(ufl.sin(2 * ufl.pi * x[0]) ** 3, v) * dx, ricker(6.0, 1.6))],
        outputs={"middle": ltmor.Probe(0.5), "total": inner(1.0, v) * dx, "end": ltmor.Probe(0.0)},
    )
    solution = ltmor.reduce(problem, 4.0, tol=1e-4).solve(np.linspace(0, 4, 200))
    size = np.ptp(solution.outputs["end"])
    for name in ("middle", "total"):
        assert (np.abs(solution.outputs[name]) <= solution.output_bounds[name]).all()
        assert solution.output_bounds[name].max() < 1e-6 * size


def test_a_long_record_on_an_uneven_grid():
    """The pieces of each length share their samples."""
    random = np.random.default_rng(1)
    knots = np.append(0, np.cumsum(random.integers(1, 3, 2500)))
    record = ltmor.Table(knots * 5.0 / knots[-1], random.standard_normal(len(knots)))
    case = shaken_string(0.0, "rayleigh", cells=60)
    case.t_end, case.steps = 5.0, knots[-1]
    case.loads = [ltmor.Load(ltmor.Probe(0.5), record)]
    case.outputs = {"end": ltmor.Probe(1.0)}
    model = ltmor.reduce(case.problem, 5.0, tol=1e-3)
    solution = check(case, model, 1e-3)
    assert solution.error_bound < 4 * case.exact.error(solution, case.V) + 5e-4


@pytest.mark.parametrize("scheme", ["exact", "newmark"])
def test_the_ringing_of_a_rough_start_costs_no_vectors(scheme):
    """The kinks of `u0` excite every mode a little, and none of them ever decays."""
    V = space(600, 1)
    u0 = fem.Function(V)
    u0.interpolate(lambda x: np.sin(np.pi * x[0]) + 1e-5 * np.abs(np.sin(40 * np.pi * x[0])))
    case = WaveCase(*heat_forms(V), 4.0, bcs=[wall(V), wall(V, 0.0, right_side)], u0=u0)
    model = ltmor.reduce(case.problem, 4.0, tol=2e-2)
    assert model.report.trial_dimension < 30
    times = np.linspace(0, 4, 401 if scheme == "exact" else 2001)
    solution = model.solve(times, scheme=scheme)
    if scheme == "exact":
        assert case.exact.error(solution, V) <= solution.error_bound
    else:
        loop = ltmor.solve_full(case.problem, times)
        assert wave_cases.error_against(loop, solution, case) <= solution.error_bound
