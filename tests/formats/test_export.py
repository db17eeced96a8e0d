"""FMUs under FMPy, and subcircuits under ngspice."""

import re
import shutil
import subprocess
import sys
import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import scipy.signal
import ufl
from support import cases
from support.fmus import by_fmpy, instance
from support.varying_cases import FAN, POWER, cooled, leaky_pair, piped, steps
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main

pytestmark = pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="an export is local to a rank")
RAMP = ltmor.Table([0, 0.25, 0.5, 1], [0, 1, 0.2, 0.6])
NAMES = [
    'a "quoted" <&> name',
    "line\nbreak\n.end",
    "*/ int x; /*",
    "Wärme 温度",
    "T",
    "t",
    "\0",
    "%s#r0#",
]


def by_ngspice(path, times, signals, count, start=""):
    """`signals` are linear tables, one for each pin."""
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    text = path.read_text("ascii")
    assert max(map(len, text.splitlines())) <= 80
    title, *pins = re.search(r"^\.subckt (.*)", text.replace("\n+", ""), re.MULTILINE)[1].split()
    assert len({pin.lower() for pin in pins}) == len(pins) == len(signals) + count
    assert set(re.findall(r"^.", text, re.MULTILINE)) <= set("*.+RCGEHIV")
    lines, end = ["bench", f".include {path.name}"], times[-1]
    for i, table in enumerate(signals):
        points = " ".join(
            f"{t:.17g} {y:.17g}" for t, y in zip(table.times, table.values, strict=True)
        )
        lines.append(f"V{i} n{i} 0 PWL({points})")
    lines += [
        " ".join(["X1", *(f"n{i}" for i in range(len(pins))), title]),
        ".options reltol=1e-6",
        ".control\nset numdgt=15\nset wr_singlescale",
        f"tran {end / 1e4} {end} 0 {end / 1e4} {start}",
        " ".join(["wrdata out.txt", *(f"v(n{i})" for i in range(len(signals), len(pins)))]),
        "quit\n.endc\n.end\n",
    ]
    (path.parent / "bench.sp").write_text("\n".join(lines))
    done = subprocess.run(
        ["ngspice", "-b", "bench.sp"], cwd=path.parent, capture_output=True, text=True, timeout=100
    )
    assert not re.search("error|warning", done.stdout + done.stderr, re.IGNORECASE), done.stderr
    time, *values = np.loadtxt(path.parent / "out.txt").T
    return np.array([np.interp(times, time, each) for each in values])


def assert_agree(values, solution, share=1e-4, first=0):
    expected = np.column_stack(list(solution.outputs.values())).T
    errors = np.abs(values - expected)[:, first:].max(axis=1)
    assert (errors <= share * np.ptp(expected[:, first:], axis=1)).all(), errors


def heat():
    """From 20 degrees with a wall that jumps and then ramps, and a source that has no name."""
    V = cases.space(8)
    _u, v, x = cases.symbols(V)
    wall = ltmor.Boundary(
        cases.wall(V, 1.0), ltmor.Table(RAMP.times, 22 + RAMP.values), name="wall"
    )
    loads = [
        cases.unit_load(V, RAMP, name="heater"),
        ltmor.Load(inner(x[1], v) * ds, lambda t: np.sin(9 * t) + (t > 0.41)),
    ]
    outputs = {"sensor": ltmor.Probe((0.1, 0.5)), "flux": ltmor.Flux(wall)}
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V), loads=loads, bcs=[wall], u0=20, outputs=outputs
    )
    return problem, {"heater": RAMP, "wall": wall.signal}, 1.0


def chip():
    """SI units at a scale of microns: an insulated body, and milliseconds."""
    V = cases.space(8, size=1e-4)
    u, v, x = cases.symbols(V)
    power = ltmor.Table(1e-3 * RAMP.times, 1e10 * RAMP.values)
    problem = ltmor.ParabolicProblem(
        inner(1.6e6 * u, v) * dx,
        inner(130 * grad(u), grad(v)) * dx,
        loads=[
            ltmor.Load(inner(ufl.conditional(x[0] < 2.5e-5, 1, 0), v) * dx, power, name="power")
        ],
        u0=300,
        outputs={"hot": ltmor.Probe((0, 0)), "energy": inner(1.6e6, v) * dx},
    )
    return problem, {"power": power}, 1e-3


def flow():
    V = cases.space(40, 1)
    u, v, _ = cases.symbols(V)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner(0.02 * grad(u), grad(v)) * dx + inner(2 * u.dx(0), v) * dx,
        bcs=[ltmor.Boundary(cases.wall(V, 1.0), RAMP, name="inlet")],
        outputs={"outlet": ltmor.Probe([1.0])},
    )
    return problem, {"inlet": RAMP}, 1.0


def wave():
    """A moving string, with a force and a damper at one end and a shaker at the other."""
    V = cases.space(6, 1)
    u, v, _ = cases.symbols(V)
    m, a = cases.heat_forms(V)
    shaker = ltmor.Boundary(cases.wall(V, 1.0), lambda t: np.sin(3 * t) ** 4)
    problem = ltmor.WaveProblem(
        m,
        9 * a,
        damping=0.01 * a + inner(u, v) * ds,
        loads=[ltmor.Load(inner(5, v) * ds, RAMP, name="force")],
        bcs=[shaker],
        v0=lambda x: x[0],
        outputs={"tip": ltmor.Probe([1.0]), "reaction": ltmor.Flux(shaker)},
    )
    return problem, {"force": RAMP}, 1.0


def without_mass():
    problem = ltmor.ParabolicProblem.from_matrices(
        np.diag([1.0, 0]),
        np.array([[3.0, -1], [-1, 2]]),
        loads=[ltmor.Load(np.array([0, 1.0]), RAMP, name="current")],
        u0=np.array([1, 2.0]),
        outputs={"both": np.eye(2)},
    )
    return problem, {"current": RAMP}, 1.0


@pytest.fixture(scope="module", params=[heat, chip, flow, wave, without_mass])
def built(request):
    problem, signals, t_end = request.param()
    model = ltmor.reduce(problem, t_end, tol=1e-6)
    return model, signals, np.linspace(0, t_end, 41)


def test_an_fmu_agrees_with_solve(built, fmpy, tmp_path):
    model, signals, times = built
    model.export(tmp_path / "x.fmu")
    values = by_fmpy(fmpy, tmp_path / "x.fmu", times, signals, model.to_state_space().output_names)
    assert_agree(values, model.solve(np.nextafter(times, 0)), 3e-6)


@pytest.mark.parametrize("start", ["", "uic"])
def test_a_subcircuit_agrees_with_solve(built, tmp_path, start):
    model, signals, times = built
    model.export(tmp_path / "x.cir")
    times = times[1:] - 0.3 * times[1]
    count = len(model.to_state_space().output_names)
    assert_agree(
        by_ngspice(tmp_path / "x.cir", times, signals.values(), count, start), model.solve(times)
    )


@pytest.fixture(scope="module")
def fan():
    return ltmor.reduce(cooled(cells=4).problem, 1.0, tol=1e-6)


def test_fmpy_runs_a_fan_schedule(fan, fmpy, tmp_path):
    fan.export(tmp_path / "fan.fmu")
    description = fmpy.read_model_description(tmp_path / "fan.fmu")
    variables = {v.name: v.causality for v in description.modelVariables}
    assert variables == {"power": "input", "h": "input", "sensor": "output", "loss": "output"}
    assert [[v.name for v in each.dependencies] for each in description.outputs] == [[], ["h"]]
    for words in ("tol = 1e-06", "from 0 to 1", "range [2, 20]", "no error bound of its own"):
        assert words in description.description
    times = np.arange(21) / 20
    middles = np.repeat(times[:-1] + 0.01, 2)
    table = np.rec.fromarrays(
        [times.repeat(2)[1:-1], POWER(middles), FAN(middles)], names="time,power,h"
    )
    result = fmpy.simulate_fmu(str(tmp_path / "fan.fmu"), input=table, output_interval=0.05)
    assert_agree([result["sensor"]], _sensor(fan.solve(result["time"].clip(0, 1))), 1e-8)
    with zipfile.ZipFile(tmp_path / "fan.fmu") as archive:
        assert sorted(archive.namelist())[1:] == [
            "documentation/index.html",
            "modelDescription.xml",
            *(
                f"sources/{name}"
                for name in ("maxima.h", "model.h", "polynomial.h", "propagate.h", "unit.c")
            ),
        ]


def _sensor(solution):
    solution.outputs = {"sensor": solution.outputs["sensor"]}
    return solution


def test_a_pump_that_ramps(fmpy, tmp_path):
    speed = ltmor.Table([0, 1], [0, 3])
    model = ltmor.reduce(piped(speed, cells=4).problem, 1.0, tol=1e-6)
    model.export(tmp_path / "pump.fmu")
    times = np.linspace(0, 1, 401)
    assert_agree(
        by_fmpy(fmpy, tmp_path / "pump.fmu", times, {"speed": speed}, ["outlet"]),
        model.solve(times),
    )


def test_a_parameter_where_there_is_no_mass(fmpy, tmp_path):
    leak = steps([0, 0.5, 1], [1, 4, 4])
    problem = leaky_pair(leak, "x")
    ltmor.reduce(problem, 1.0, tol=1e-4).export(tmp_path / "x.fmu")
    (x,) = by_fmpy(fmpy, tmp_path / "x.fmu", [0, 0.5, 1], {"k": leak}, ["x"])
    np.testing.assert_allclose(x, np.exp([0, -0.25, -0.65]), rtol=1e-8)


@pytest.mark.slow
def test_fixed_parameters(fmpy, tmp_path):
    model = ltmor.reduce(cooled(None, cells=2, c=None).problem, 1.0, any_input=True, tol=1e-5)
    times, fixed = np.linspace(0, 1, 21), {"h": 9.0, "c": 1.5}
    solution = model.solve(times, inputs={"power": RAMP}, parameters=fixed)
    model.export(tmp_path / "x.cir", parameters=fixed)
    assert "'c' with the range [1, 2]: fixed at 1.5" in (tmp_path / "x.cir").read_text()
    assert_agree(by_ngspice(tmp_path / "x.cir", times, [RAMP], 2), solution)
    for given, signals in (fixed, {}), ({"c": 1.5}, {"h": lambda t: 9.0}):
        model.export(tmp_path / "x.fmu", parameters=given)
        assert len(fmpy.read_model_description(tmp_path / "x.fmu").modelVariables) == 3 + len(
            signals
        )
        signals = signals | {"power": RAMP}
        assert_agree(
            by_fmpy(fmpy, tmp_path / "x.fmu", times, signals, ["sensor", "loss"]), solution
        )
    with instance(fmpy, tmp_path / "x.fmu") as (unit, references):
        assert unit.fmi2DoStep(unit.component, 0.0, 0.1, 1) == 0
        unit.setReal([references["h"]], [3.0])
        assert unit.fmi2DoStep(unit.component, 0.1, 0.1, 1) == 1  # It was built for a constant h.


def test_the_state_of_an_fmu(fan, fmpy, tmp_path):
    fan.export(tmp_path / "x.fmu")
    simulation = fan.start()
    simulation.step(0.3, inputs={"power": 50}, parameters={"h": 2})
    expected = simulation.step(0.07, parameters={"h": 11})["sensor"]
    with instance(fmpy, tmp_path / "x.fmu", start=5.0) as (unit, references):
        unit.doStep(5.0, 0.3)
        unit.setReal([references["h"]], [11.0])
        state = unit.getFMUstate()
        saved = unit.serializeFMUstate(state)
        for again in (state, unit.deSerializeFMUstate(saved)):
            unit.setReal([references["power"], references["h"]], [1e3, 3.0])
            unit.doStep(5.3, 0.5)
            unit.setFMUstate(again)
            unit.doStep(5.3, 0.07)
            assert unit.getReal([references["sensor"]]) == pytest.approx([expected], abs=1e-9)
            unit.setFMUstate(again)
            unit.freeFMUstate(again)
        for fault in (
            lambda: unit.doStep(5.3, 0.0),
            lambda: unit.doStep(7.0, 0.1),
            lambda: unit.setReal([references["sensor"]], [1.0]),
            lambda: unit.setReal([references["h"]], [np.nan]),
            lambda: unit.getReal([99]),
            lambda: unit.deSerializeFMUstate(b"x" + saved[1:]),
        ):
            with pytest.raises(Exception, match="failed with status 3"):
                fault()
        unit.reset()
        assert unit.getReal([references["sensor"]]) == pytest.approx([20])


def oddly_named():
    loads = [
        ltmor.Load(row, 1.0 + i, name=name)
        for i, (row, name) in enumerate(zip(np.eye(8), NAMES, strict=True))
    ]
    outputs = dict(zip([f"{name}'" for name in NAMES[:-1]] + ["T"], np.eye(8), strict=True))
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(8), np.eye(8), loads=loads, outputs=outputs
    )
    return ltmor.reduce(problem, 1.0, any_input=True)


def test_names_stay_text_in_an_fmu(fmpy, tmp_path):
    path = tmp_path / "1 é*x.FMU"
    oddly_named().export(path)
    names = [name.replace("\0", "\\x00").replace("\n", "\\n") for name in NAMES]
    signals = {name: lambda t, i=i: -i for i, name in enumerate(names)}
    outputs = [f"{name}'" for name in names[:-1]] + ["T (output)"]
    values = by_fmpy(fmpy, path, [0.0, 1.0], signals, outputs)
    np.testing.assert_allclose(values[:, 1], np.arange(8) * np.expm1(-1), atol=1e-9)


@pytest.mark.parametrize("name", ["0.cir", "gnd.cir", "Temper.cir"])
def test_names_stay_text_in_a_subcircuit(tmp_path, name):
    oddly_named().export(tmp_path / name)
    signals = [ltmor.Table([0, 1], [-i, -i]) for i in range(8)]
    values = by_ngspice(tmp_path / name, [1.0], signals, 8)
    np.testing.assert_allclose(values[:, 0], np.arange(8) * np.expm1(-1), atol=1e-5)


def test_an_input_that_was_idle_in_the_model_keeps_its_gain(tmp_path):
    loads = [np.array([1e3]), ltmor.Load(np.array([1e-12]), 0.0, name="power")]
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(1), np.eye(1), loads=loads, outputs={"y": np.ones(1)}
    )
    ltmor.reduce(problem, 1.0, any_input=True).export(tmp_path / "x.cir")
    values = by_ngspice(tmp_path / "x.cir", [1.0], [ltmor.Table([0, 1], [1e15, 1e15])], 1)
    assert values.item() == pytest.approx(-2e3 * np.expm1(-1), rel=1e-5)


def test_a_body_at_rest_has_no_states(fmpy, tmp_path):
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(1), np.eye(1), loads=[np.array([3.0])], u0=3.0, outputs={"y": np.ones(1)}
    )
    model = ltmor.reduce(problem, 1.0)
    for name in ("x.fmu", "x.cir"):
        model.export(tmp_path / name)
    assert model.rank == 0 and model.start().step(0.5) == {"y": 3}
    assert by_fmpy(fmpy, tmp_path / "x.fmu", [0, 0.5], {}, ["y"]).tolist() == [[3, 3]]
    assert by_ngspice(tmp_path / "x.cir", [1.0], [], 1).item() == pytest.approx(3)


def test_a_subcircuit_is_well_scaled(tmp_path):
    problem, _, t_end = chip()
    ltmor.reduce(problem, t_end).export(tmp_path / "x.cir")
    text = (tmp_path / "x.cir").read_text()
    couplings = [float(x) for x in re.findall(r"^Go\S+ \S+ \S+ x\S+ 0 (\S+)", text, re.MULTILINE)]
    times = [float(x) for x in re.findall(r"^Cx\S+ \S+ 0 (\S+)", text, re.MULTILINE)]
    assert max(map(abs, couplings)) <= 1 and 1e-6 * t_end < min(times) < max(times) <= t_end
    assert "no error bound of its own" in " ".join(text.replace("\n* ", " ").split())


def test_bad_exports_leave_the_old_file(fan, fmpy, tmp_path, monkeypatch):
    path = tmp_path / "x.fmu"
    path.write_text("old")
    with pytest.raises(ValueError, match=r"Unknown suffix '.zip'.*'.fmu'.*'.cir'"):
        fan.export(tmp_path / "x.zip")
    with pytest.raises(ValueError, match="Unknown parameter 'k'"):
        fan.export(path, parameters={"k": 1})
    with pytest.raises(TypeError, match="parameter 'h' must hold real numbers"):
        fan.export(path, parameters={"h": FAN})
    with pytest.raises(ValueError, match="subcircuit needs fixed parameters, but 'h' follows"):
        fan.export(tmp_path / "x.cir")
    blind = ltmor.ParabolicProblem.from_matrices(np.eye(2), np.eye(2), u0=1.0)
    with pytest.raises(ValueError, match="no outputs"):
        ltmor.reduce(blind, 1.0).export(path)
    for compiler, message in (
        ("no-such-cc", "needs a C compiler.*CC names"),
        ("false", "could not build"),
    ):
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(RuntimeError, match=message):
            fan.export(path)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(ImportError, match=r"\[fmu\]"):
        fan.export(path)
    assert [each.name for each in tmp_path.iterdir()] == ["x.fmu"] and path.read_text() == "old"


def rod(signal, name="source", **options):
    """The output is far from the source, so that it needs shapes that the POD ranks low."""
    stiffness = 61**2 * (2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1))
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(60),
        stiffness,
        loads=[ltmor.Load(np.eye(60)[10], signal, name=name)],
        outputs={"y": np.eye(60)[40]},
    )
    return ltmor.reduce(problem, 1.0, **options), stiffness


def rod_under_a_sine(stiffness, omega, times):
    rates, shapes = np.linalg.eigh(stiffness)
    modes = (np.exp(1j * omega * times) - np.exp(-np.outer(rates, times))).T / (rates + 1j * omega)
    return modes.imag @ (shapes[10] * shapes[40])


def test_every_export_takes_the_modes_that_a_step_does(fmpy, tmp_path):
    model, stiffness = rod(1.0, tol=1e-3, any_input=True)
    times = np.linspace(0, 1, 8001)
    sine = ltmor.Table(times, np.sin(80 * np.pi * times))
    simulation, system = model.start(), model.to_state_space()
    model.export(tmp_path / "x.fmu")
    model.export(tmp_path / "x.cir")
    expected = rod_under_a_sine(stiffness, 80 * np.pi, times)
    for values in (
        by_fmpy(fmpy, tmp_path / "x.fmu", times, {"source": sine}, ["y"])[0],
        scipy.signal.lsim(system, sine.values, times, system.initial_state)[1],
        by_ngspice(tmp_path / "x.cir", times, [sine], 1)[0],
    ):
        assert np.abs(values - expected).max() < 0.3e-3 * np.ptp(expected)
    held = sine.values[:400]
    stepped = [simulation.step(times[1], inputs={"source": value})["y"] for value in held]
    by_scipy = scipy.signal.lsim(system, sine.values[:401], times[:401], interp=False)[1]
    np.testing.assert_allclose(by_scipy[1:], stepped, atol=1e-9 * np.ptp(expected))


@pytest.mark.parametrize(("tol", "kilobytes"), [(1e-3, 25), (1e-6, 150)])
def test_a_built_in_sine_takes_the_points_that_the_tolerance_needs(tmp_path, tol, kilobytes):
    model, stiffness = rod(lambda t: np.sin(20 * np.pi * t), name=None, tol=tol)
    model.export(tmp_path / "x.cir")
    assert (tmp_path / "x.cir").stat().st_size < 1000 * kilobytes
    times = np.linspace(0, 1, 777)
    expected = rod_under_a_sine(stiffness, 20 * np.pi, times)
    values = by_ngspice(tmp_path / "x.cir", times, [], 1)[0]
    assert np.abs(values - expected).max() < max(tol, 1e-4) * np.ptp(expected)


def test_a_built_in_signal_that_lines_cannot_hold(tmp_path):
    """The output is the small difference between the signal and a state that follows it."""
    problem = ltmor.ParabolicProblem.from_matrices(
        np.diag([1e-6, 0]),
        np.eye(2),
        loads=[ltmor.Load(np.ones(2), lambda t: np.sin(t) ** 2)],
        outputs={"lag": np.array([1.0, -1])},
    )
    model = ltmor.reduce(problem, 3.0, tol=1e-4)
    with pytest.warns(ltmor.AccuracyWarning, match="straight lines.*Export an FMU"):
        model.export(tmp_path / "x.cir")


def test_the_command_line(fan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fan.save("fan.npz")
    assert main(["export", "fan.npz", "fan.cir", "--parameter", "h=4"]) == 0
    assert "fixed at 4" in (tmp_path / "fan.cir").read_text()
    assert main(["export", "fan.npz", "fan.txt"]) == 1
    assert "Unknown suffix '.txt'" in capsys.readouterr().err
    (tmp_path / "log.csv").write_text("time,fan\n0,3\n0.5,15\n1,4\n")
    assert main(["simulate", "fan.npz", "-i", "log.csv", "--column", "h=fan", "-o", "out.csv"]) == 0
    expected = fan.solve([0, 0.5, 1], parameters={"h": ltmor.Table([0, 0.5, 1], [3, 15, 4])})
    sensor = np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(sensor, expected.outputs["sensor"], rtol=1e-9)
