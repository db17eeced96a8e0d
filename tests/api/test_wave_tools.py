"""Newmark's scheme, the paper's rule, solvers, files and pictures, for waves."""

import numpy as np
import pytest
import scipy.signal
from support import wave_cases
from support.cases import everywhere, heat_forms, space, symbols, wall
from support.model_files import VERSION_3
from support.reference import WORLD, fields_of
from support.wave_cases import error_against, ricker, shaken_string
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main

TIMES = np.linspace(0, 2, 161)
UNEVEN = 2 * np.linspace(0, 1, 90) ** 1.3


def busy_string(damping="rayleigh", cells=30):
    case = shaken_string(lambda t: np.sin(3 * t) ** 2, damping, cells, v0=lambda x: 1 + x[0])
    case.loads = [
        ltmor.Load(inner(1.0, symbols(case.V)[1]) * dx, lambda t: np.cos(5 * t), name="wind")
    ]
    return case


def users_loop(exact, times):
    """Newmark's formulas with beta = 1/4 and gamma = 1/2, as a textbook has them."""
    M, C, A, free = exact.M, exact.C, exact.A, ~exact.fixed

    def data(pairs, t):
        return sum(vector * signal(t) for vector, signal in pairs)

    u, v, a = exact.u0, exact.v0, np.zeros(len(M))
    a[free] = np.linalg.solve(M[free][:, free], (data(exact.loads, 0) - C @ v - A @ u)[free])
    states = [(u, v, a)]
    for t, h in zip(times[1:], np.diff(times), strict=True):
        u, v = u + h * v + h**2 / 4 * a, v + h / 2 * a
        a, matrix = ~free * (data(exact.supports, t) - u) * 4 / h**2, M + h / 2 * C + h**2 / 4 * A
        a[free] = np.linalg.solve(
            matrix[free][:, free], (data(exact.loads, t) - C @ v - A @ u - matrix @ a)[free]
        )
        u, v = u + h**2 / 4 * a, v + h / 2 * a
        states.append((u, v, a))
    u, v, a = np.transpose(states, (1, 0, 2))
    forces = a @ M + v @ C + u @ A - np.array([data(exact.loads, t) for t in times])
    return u, v, a, forces[:, ~free].sum(axis=1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("damping", "times"), [("rayleigh", TIMES), ("dashpot", UNEVEN), ("none", UNEVEN)]
)
def test_newmark_matches_a_users_loop(damping, times):
    case = busy_string(damping)
    *states, force = users_loop(case.exact, times)
    loop = ltmor.solve_full(case.problem, times)
    solution = ltmor.reduce(case.problem, 2.0, tol=1e-5).solve(times, scheme="newmark")
    assert error_against(loop, solution, case) <= solution.error_bound + 1e-9
    assert loop.outputs["force"] == pytest.approx(force, abs=1e-9 * np.ptp(force))
    for order, expected in enumerate(states):
        assert fields_of(loop, case.V) == pytest.approx(expected, abs=1e-9 * np.ptp(expected))
        assert fields_of(solution, case.V) == pytest.approx(expected, abs=1e-4 * np.ptp(expected))
        for name, values in loop.outputs.items():
            errors = np.abs(solution.outputs[name] - values)
            assert (errors <= solution.output_bounds[name] + 1e-10 * np.ptp(values)).all()
        if order < 2:
            loop, solution = loop.derivative(), solution.derivative()
    for run in (loop, solution):
        with pytest.raises(ValueError, match="no higher derivatives"):
            run.derivative()


@pytest.mark.parametrize("steps", [3, 40, 400])
def test_the_bound_under_newmark_is_true_for_a_small_rank(steps):
    case, times = wave_cases.drum(10), np.linspace(0, 6, steps + 1)
    model = ltmor.reduce(case.problem, 6.0, tol=1e-2).truncate(6)
    with pytest.warns(ltmor.AccuracyWarning):
        solution = model.solve(times, scheme="newmark")
    assert (
        1e-3
        < error_against(ltmor.solve_full(case.problem, times), solution, case)
        <= solution.error_bound
    )


def test_the_loop_keeps_the_digits_of_a_travelling_front():
    case, times = shaken_string(np.sin, "dashpot", 64), np.linspace(0, 2, 300)
    case.loads = [ltmor.Load(ltmor.Probe(1.0), np.cos)]
    loop = ltmor.solve_full(case.problem, times)
    for run, expected in zip(
        (loop, loop.derivative()), users_loop(case.exact, times), strict=False
    ):
        assert fields_of(run, case.V) == pytest.approx(expected, abs=1e-9 * np.ptp(expected))


def test_a_solve_at_the_start_alone():
    case = busy_string()
    solution = ltmor.reduce(case.problem, 2.0, tol=1e-5).solve([0.0])
    assert fields_of(solution.derivative(), case.V)[0] == pytest.approx(case.exact.v[0], abs=1e-4)
    assert solution.outputs["force"][0] == pytest.approx(
        case.exact_outputs(case.exact)["force"][0], rel=1e-4
    )


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["drum", "critical_string", "shaken"])
def test_the_papers_rule(name):
    case = busy_string(cells=60) if name == "shaken" else getattr(wave_cases, name)()
    rule = ltmor.MobiusRule(0.5, "optimal" if name == "shaken" else 12.0, 120)
    model = ltmor.reduce(case.problem, case.t_end, rank=22, sampling=rule, groups=WORLD.size)
    solution = model.solve(case.exact.times)
    assert case.exact.error(solution, case.V) <= solution.error_bound < 0.05
    assert case.exact.error(solution, case.V) < 1e-3
    assert len(model.report.laplace_points) == 60


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["drum", "open_bar"])
def test_iterative_solvers(name):
    case = wave_cases.drum(12) if name == "drum" else wave_cases.open_bar(40)
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3, petsc_options=options)
    solution = model.solve(case.exact.times)
    assert "cg" in model.report.solver
    assert case.exact.error(solution, case.V) <= solution.error_bound <= 1e-3


def saved_case():
    return busy_string("dashpot", 8)


@pytest.mark.parallel
def test_a_saved_model_gives_the_same(folder):
    case = wave_cases.cantilever()
    model, times = ltmor.reduce(case.problem, case.t_end, tol=1e-4), case.exact.times
    model.save(folder / "m.npz")
    before, after = (each.solve(times) for each in (model, ltmor.load(folder / "m.npz", case.V)))
    assert after.error_bound == pytest.approx(before.error_bound, rel=1e-3)
    assert after.derivative().array(-1) == pytest.approx(before.derivative().array(-1), rel=1e-9)
    assert after.output_bounds["tip"] == pytest.approx(before.output_bounds["tip"], rel=1e-3)


def test_a_file_of_version_3_opens_whole():
    case = saved_case()
    solution = ltmor.load(VERSION_3, case.V).solve(case.exact.times)
    assert case.exact.error(solution, case.V) <= solution.error_bound + 1e-10 <= 1e-5
    for name, values in case.exact_outputs(case.exact).items():
        assert solution.outputs[name] == pytest.approx(values, abs=1e-5 * np.ptp(values))
        assert solution.output_bounds[name].max() < 1e-5 * np.ptp(values)


def test_ltmor_simulate(tmp_path):
    case = saved_case()
    knots = np.linspace(0, 2, 21)
    np.savetxt(
        tmp_path / "in.csv", np.c_[knots, knots**2], delimiter=",", header="t,ground", comments=""
    )
    files = [str(tmp_path / name) for name in ("in.csv", "out.csv")]
    assert main(["simulate", str(VERSION_3), "-i", files[0], "-o", files[1]]) == 0
    exact = case.exact_for({"ground": ltmor.Table(knots, knots**2)}, steps=200)
    expected = case.exact_outputs(exact)["end"][::10]
    assert np.loadtxt(files[1], delimiter=",", skiprows=1)[:, 1] == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("name", ["busy", "free_body", "cantilever", "critical_string"])
def test_the_state_space_is_stable_and_gives_the_outputs(name):
    case = busy_string() if name == "busy" else getattr(wave_cases, name)()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-3)
    system, times = model.to_state_space(), np.linspace(0, case.t_end, 4001)
    signals = np.array([signal(times) for signal in system.input_signals]).T
    outputs = scipy.signal.lsim(system, signals, times, system.initial_state)[1]
    outputs = outputs.reshape(len(times), -1) + system.output_offset
    for column, expected in zip(outputs.T, model.solve(times).outputs.values(), strict=True):
        assert column[1:] == pytest.approx(expected[1:], abs=2e-4 * np.ptp(expected))
    assert np.linalg.eigvals(system.A).real.max() * case.t_end < 1e-4
    assert len(system.A) - 2 * model._contents.modes.shape[1] in (0, 1)
    if name == "busy":
        assert system.input_names == ["wind", "ground", "d(ground)/dt", "d2(ground)/dt2"]


@pytest.mark.parallel
def test_velocities_can_be_written_and_drawn(folder):
    case = wave_cases.drum(6)
    model = ltmor.reduce(case.problem, 6.0, tol=1e-3)
    velocity = model.solve(np.linspace(0, 6, 7)).derivative()
    velocity.write(folder / "v.xdmf", name="velocity")
    WORLD.Barrier()
    assert (folder / "v.xdmf").read_text().count("/Function/velocity/") == 7
    (line,) = ltmor.plot.outputs(velocity).lines
    assert line.get_ydata() == pytest.approx(velocity.outputs["skin"])
    assert ltmor.plot.field(velocity, 3).get_title() == "t = 3"


@pytest.mark.slow
@pytest.mark.parametrize("signal", [1.0, ricker(300.0, 0.04)], ids=["step", "short waves"])
def test_a_tolerance_out_of_reach_ends_soon_with_its_reason(signal):
    V = space(60)
    loads = [ltmor.Load(ltmor.Probe((0.3, 0.4)), signal)]
    problem = ltmor.WaveProblem(*heat_forms(V), loads=loads, bcs=[wall(V, 0.0, everywhere)])
    with pytest.warns(ltmor.AccuracyWarning, match="gave up.*too many modes.*add damping"):
        model = ltmor.reduce(problem, 3.0, tol=1e-4)
    assert 100 < model.report.trial_dimension < 500
    with pytest.warns(ltmor.AccuracyWarning, match="does not reach it"):
        assert model.solve([3.0]).error_bound > 1e-4
