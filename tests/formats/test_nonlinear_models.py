"""A nonlinear model in a file, under a controller, and as an FMU."""

import json

import numpy as np
import pytest
from support import launch
from support import nonlinear_cases as cases
from support.fmus import by_fmpy, instance
from support.model_files import VERSION_7

import ltmor_dolfinx as ltmor

TIMES = np.linspace(0, 1, 21)
SIGNALS = {"heater": lambda t: 2.0 if t < 0.5 else 0.5, "wall": lambda t: 0.5 if t < 0.25 else 0.8}


@pytest.fixture(scope="module")
def model():
    """The file holds `heated_bar()` up to t = 1, with tol=1e-4."""
    return ltmor.load(VERSION_7)


def just_before(model, **options):
    return model.solve(np.nextafter(TIMES, 0), **options).outputs


def assert_close(values, exact, tol=2e-4):
    for name, expected in exact.items():
        assert values[name] == pytest.approx(expected, abs=tol * np.ptp(expected)), name


def test_a_file_of_version_7_opens_whole(tmp_path):
    case = cases.heated_bar()
    ltmor.load(VERSION_7).save(tmp_path / "again.npz")
    exact = ltmor.solve_full(case.problem(), TIMES)
    for path in VERSION_7, tmp_path / "again.npz":
        solution = ltmor.load(path, case.T.function_space).solve(TIMES, scheme="backward-euler")
        assert ltmor.relative_error(exact, solution) <= solution.error_bound <= 1e-4
        assert_close(solution.outputs, exact.outputs)
        assert not solution.certified


def test_a_saved_model_gives_what_the_fresh_one_does(tmp_path):
    fresh = ltmor.reduce(cases.heated_bar(12).problem(), 1.0, tol=1e-2, certify=False)
    fresh.save(tmp_path / "bar.npz")
    own, other = fresh.solve(TIMES), ltmor.load(tmp_path / "bar.npz").solve(TIMES)
    assert_close(other.outputs, own.outputs, 1e-3)
    assert other.error_bound <= 1e-2


@pytest.mark.launches
def test_it_runs_with_numpy_and_scipy_alone(model):
    script = f"""
import sys
sys.modules.update(dict.fromkeys("dolfinx ufl basix mpi4py petsc4py slepc4py".split()))
import ltmor_dolfinx as ltmor
model = ltmor.load({str(VERSION_7)!r})
print(model.solve([0.2]).outputs["mean"][0], model.start().step(0.2)["mean"])
"""
    values = list(map(float, launch.run("-c", script).stdout.split()))
    assert values == pytest.approx([model.solve([0.2]).outputs["mean"][0]] * 2, abs=1e-5)


CHAIN = [["variable", 0], *(["sin", i] for i in range(1001))]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes": [["number", 1.0]] * 20_001}, "over the limit of 20,000"),
        ({"nodes": CHAIN}, "1,001 operations deep, over the limit of 1,000"),
        ({"nodes": [["__import__", 0]]}, "not a known one"),
        ({"nodes": [["number", "1; exit(1)"]]}, "not a known one"),
        ({"nodes": [["number", float("nan")]]}, "not a known one"),
        ({"nodes": [["variable", 9]]}, "not a known one"),
        ({"nodes": [["sin", 0]]}, "not a known one"),
        ({"nodes": [[["sin"], 0]]}, "does not describe a model"),
        ({"results": [99]}, "no proper results"),
        ({"results": [0, 0]}, "term0_fit"),
        ({"order": 2}, "no known kind"),
    ],
)
def test_an_expression_that_is_too_large_or_malformed_is_refused(tmp_path, changes, message):
    arrays = dict(np.load(VERSION_7))
    header = json.loads(arrays["header"].tobytes())
    header["nonlinear"]["terms"][0] |= changes
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "changed.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        ltmor.load(tmp_path / "changed.npz")


def test_steps_give_what_a_solve_does(model):
    simulation, rows = model.start(), []
    for t in TIMES[:-1]:
        branch = simulation.copy()
        rows.append(simulation.step(0.05, inputs={"wall": SIGNALS["wall"](t + 0.01)}))
    assert branch.step(0.05) == rows[-1]
    stepped = {name: [row[name] for row in rows] for name in rows[0]}
    assert_close(stepped, {name: values[1:] for name, values in just_before(model).items()})
    assert_close(stepped, {n: values[1:] for n, values in simulation.solution().outputs.items()})


def test_a_step_beyond_the_training_warns_once(model):
    simulation = model.start()
    with pytest.warns(ltmor.AccuracyWarning, match="outside the trained range"):
        simulation.step(0.5, inputs={"heater": 6})
    assert simulation.step(0.1)["mean"] > 1


def test_the_fmu_gives_what_a_solve_does(model, fmpy, tmp_path):
    model.export(path := tmp_path / "bar.fmu")
    exact = just_before(model)
    assert_close(dict(zip(exact, by_fmpy(fmpy, path, TIMES, SIGNALS, exact), strict=True)), exact)
    with instance(fmpy, path) as (unit, references):
        assert unit.fmi2DoStep(unit.component, 0.0, 0.1, 1) == 0
        unit.setReal([references["heater"]], [6.0])
        assert unit.fmi2DoStep(unit.component, 0.1, 0.5, 1) == 1  # A warning of the trained range.


@pytest.mark.slow
def test_the_fmu_follows_a_constant_that_update_sets_and_fails_at_a_blow_up(fmpy, tmp_path):
    u, v, T = cases.functions(V := cases.interval(4))
    t = cases.fem.Constant(V.mesh, cases.default_scalar_type(0))
    form = cases.ufl.conditional(T > -1, cases.ufl.cos(t), 0) * (1 + T**2) * v * cases.dx
    loads = [ltmor.Load(form, update=lambda now: setattr(t, "value", now))]
    loads += [ltmor.Load(T**2 * v * cases.dx, 0.0, name="gain")]
    mass, outputs = u * v * cases.dx, {"mean": v * cases.dx}
    problem = ltmor.ParabolicProblem(mass, 0 * mass, unknown=T, loads=loads, outputs=outputs)
    ltmor.reduce(problem, 1.0, certify=False).export(path := tmp_path / "tangent.fmu")
    (values,) = by_fmpy(fmpy, path, TIMES, {"gain": lambda t: 0.0}, outputs)
    assert values == pytest.approx(np.tan(np.sin(TIMES)), abs=1e-5)
    with instance(fmpy, path) as (unit, references):
        unit.setReal([references["gain"]], [50.0])
        with pytest.raises(Exception, match="fmi2DoStep failed"):
            unit.doStep(0.0, 1.0)


def test_what_needs_a_linear_model_is_refused(model, tmp_path):
    with pytest.raises(ValueError, match="A state space needs a linear model"):
        model.to_state_space()
    with pytest.raises(ValueError, match="A subcircuit needs a linear model"):
        model.export(tmp_path / "bar.cir")
    assert not list(tmp_path.iterdir())
