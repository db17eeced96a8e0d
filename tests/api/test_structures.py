"""Waves with any mass and any symmetry: beams, rotors, piezoelectrics, fluids and exports."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import ufl
from support import structure_cases as cases
from support.cases import number
from support.model_files import VERSION_8_ROTOR
from support.reference import WORLD, fields_of
from support.saddle_cases import at, held, stress, taylor_hood
from support.structure_cases import Lumped, assert_outputs, collocated, pulse
from ufl import div, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel
UNIT, SPRINGS, SKEW = np.eye(2), np.array([[2.0, -1], [-1, 1]]), np.array([[0.0, 1], [-1, 0]])


def two_springs(damping=0.0, stiffness=SPRINGS, **start):
    loads, outputs = [(UNIT[0], 1.0), (UNIT[1], np.sin)], {"joint": UNIT[0], "mass": UNIT[1]}
    return Lumped(np.diag([0.0, 1]), np.diag([damping, 0]), stiffness, 20.0, loads, outputs, start)


def everstine():
    """A piston on a fluid's potential. Negated, the fluid's equation makes all three symmetric."""
    M, C, A = np.diag([1.0, -2]), 0.7 * (1 - UNIT), np.diag([3.0, -1])
    return Lumped(M, C, A, 20.0, [(UNIT[0], np.cos)], {"piston": UNIT[0]})


PROVED = {
    "two springs": lambda: two_springs(v0=1.0),
    "a dashpot without mass": lambda: two_springs(0.3),
    "a negative spring": lambda: two_springs(stiffness=SPRINGS - 4 * np.diag([1, 0])),
    "Everstine": everstine,
    "end moments": lambda: cases.deep_beam(0, moment=1e5),
    "an undamped beam": lambda: cases.deep_beam(0, False, 20, pulse(2e-3), 1e5),
    "a gyroscopic shaft": lambda: cases.shaft(0.02, 1000, elements=6, cross=0.0),
    "piezoelectric": cases.piezoelectric,
    "a step of voltage": lambda: cases.piezoelectric(-1, "elastic", 100.0, 1e-4, (8, 3)),
    "Rayleigh's ceramic": lambda: cases.piezoelectric(
        1, "Rayleigh", lambda t: 99 * np.sin(3e5 * t)
    ),
}
ESTIMATED = {
    "hidden null space": (cases.under_integrated, "mass is singular"),
    "the same, damped": (lambda: cases.under_integrated(0.05), "mass is singular"),
    "bearings": (lambda: cases.shaft(0.02, 1000, elements=9), "stiffness is not symmetric"),
    "no rotary inertia": (lambda: cases.shaft(0.02, 1000, elements=9, rotary=False), "stiffness"),
    "vibro-acoustics": (cases.vibro_acoustic, "mass is not symmetric"),
    "a charge that lags": (lambda: cases.piezoelectric(1, "Rayleigh", charge=1e-4), "stiffness"),
    "a matched layer": (lambda: cases.matched_layer(7), "stiffness is not symmetric"),
}
QUICK = ("two springs", "a dashpot without mass", "piezoelectric", "hidden null space", "bearings")


def marked(names):
    return [
        pytest.param(n, marks=pytest.mark.by_build if n in QUICK else pytest.mark.slow)
        for n in names
    ]


def assert_steps_agree(case, model):
    times = np.linspace(0, case.t_end, 101)
    loop, ours = ltmor.solve_full(case.problem, times), model.solve(times, scheme="newmark")
    assert_outputs(ours, loop.outputs, 1e-5, noise=1e-9)
    for _ in range(2):
        exact = fields_of(loop)
        gap, size = (
            WORLD.allreduce(abs(a).max(initial=0), max) for a in (fields_of(ours) - exact, exact)
        )
        assert gap <= 1e-5 * size
        loop, ours = loop.derivative(), ours.derivative()


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The bounds of this model are estimates")
        return ltmor.reduce(*arguments, **options)


@pytest.mark.parametrize("name", marked(PROVED))
def test_what_has_an_energy_is_proved(name):
    case = PROVED[name]()
    model = ltmor.reduce(case.problem, case.t_end)
    assert case.check(model, 1e-6).certified
    assert_steps_agree(case, model)


@pytest.mark.parametrize("name", marked(ESTIMATED))
def test_the_rest_is_estimated(name):
    case = ESTIMATED[name][0]()
    with pytest.warns(ltmor.AccuracyWarning, match=f"are estimates.*{ESTIMATED[name][1]}"):
        model = ltmor.reduce(case.problem, case.t_end)
    assert not case.check(model, 1e-6).certified
    assert_steps_agree(case, model)


@pytest.mark.parametrize("name", ["a dashpot without mass", "two springs", "bearings"])
def test_a_saved_model_steps_and_has_a_state_space(name, folder):
    case = (PROVED | {"bearings": ESTIMATED["bearings"][0]})[name]()
    path = folder / f"model{WORLD.rank}.npz"
    quietly(case.problem, case.t_end).save(path)
    model, times = ltmor.load(path), np.linspace(0, case.t_end, 4001)
    last = collocated(case.M, case.C, case.A, case.t_end, case.loads, **case.start, steps=1000)[1][
        -1
    ]
    exact = [last @ row for row in case.outputs.values()]
    assert list(model.start().step(case.t_end).values()) == pytest.approx(exact, rel=1e-5)
    system = model.to_state_space()
    inputs = np.column_stack([signal(times) for signal in system.input_signals])
    outputs = scipy.signal.lsim(system, inputs, times, system.initial_state)[1]
    assert outputs[-1] + system.output_offset == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("rotary", [1.0, 0.0])
def test_nafems_5t(rotary):
    """The published peak is 1.043 mm at 0.0117 s. Rotary inertia is a part of that beam."""
    case = replace(cases.deep_beam(rotary), outputs={"sag": ltmor.Probe(5.0, component=0)})
    solution = ltmor.reduce(case.problem, case.t_end).solve(np.linspace(0, 0.03, 3001))
    sag = solution.outputs["sag"]
    assert solution.certified
    assert sag.max() == pytest.approx(1.043e-3, rel=5e-3)
    assert solution.times[sag.argmax()] == pytest.approx(0.0117, rel=0.01 if rotary else 0.025)


def jeffcott(cross, spin=0.0, **options):
    """A disc of 10 kg that whirls at 100 rad/s. Its threshold is at `cross = 2e4`."""
    loads = [ltmor.Load(10 * UNIT, [lambda t: np.cos(70 * t), lambda t: np.sin(70 * t)])]
    return ltmor.WaveProblem.from_matrices(
        10 * UNIT,
        1e5 * UNIT + cross * SKEW,
        damping=200 * UNIT + spin * SKEW,
        loads=loads,
        outputs={"disc": UNIT},
        **options,
    )


def whirl(times, cross, spin=0.0):
    """In complex numbers: `m z'' + (c - i g) z' + (k - i q) z = F exp(i w t)`, from rest."""
    polynomial = [10, 200 - 1j * spin, 1e5 - 1j * cross]
    poles = np.append(np.roots(polynomial), 70j)
    residues = 1 / np.polyval(np.polyder(np.poly(poles)), poles)
    z = np.exp(np.outer(times, poles)) @ residues
    return np.column_stack([z.real, z.imag]), poles.real.max()


@pytest.mark.parametrize(("cross", "spin"), [(0.0, 300.0), (1e4, 300.0), (2.6e4, 0.0)])
def test_a_jeffcott_rotor_whirls_and_past_its_threshold_grows(cross, spin):
    solution = quietly(jeffcott(cross, spin), 2.0).solve(times := np.linspace(0, 2, 301))
    exact, growth = whirl(times, cross, spin)
    assert solution.certified == (cross == 0) and (growth > 2) == (cross > 2e4)
    assert_outputs(solution, {"disc": exact}, 1e-6, noise=1e-12)


def test_a_rotor_in_a_file_of_version_8_opens_whole():
    solution = ltmor.load(VERSION_8_ROTOR).solve(times := np.linspace(0, 2, 301))
    assert not solution.certified
    assert_outputs(solution, {"disc": whirl(times, 1e4, 300.0)[0]}, 1e-6, noise=1e-12)


def test_a_rotor_far_past_its_threshold_is_refused_with_its_rate():
    rate = whirl(np.zeros(1), 6e4)[1]
    with pytest.raises(ValueError, match=rf"unstable.*exp\({rate:.3g} t\).*cut t_end"):
        ltmor.reduce(jeffcott(6e4), 2.0)


def chain_with_seal(size, cross):
    """A long chain, which hardly touches a stiff, light part on cross-coupled springs."""
    A = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    A[-2:], A[:, -2:] = 0, 0
    A[-2:, -2:], A[5, -1], A[-1, 5] = 8 * UNIT + cross * SKEW, -1e-8, -1e-8
    loads = [ltmor.Load(np.eye(size)[3], cases.pulse(100.0))]
    return ltmor.WaveProblem.from_matrices(None, A, damping=0.01 * np.eye(size), loads=loads)


def test_an_unstable_mode_above_all_others_is_found_or_warned_of():
    rate = np.roots([1, 0.01, 8 - 0.3j]).real.max()
    with pytest.raises(ValueError, match=rf"unstable.*exp\({rate:.3g} t\)"):
        ltmor.reduce(chain_with_seal(150, 0.3), 1000.0, tol=1e-2)
    with pytest.warns(ltmor.AccuracyWarning, match="unstable mode far above.*unseen"):
        ltmor.reduce(chain_with_seal(500, 0.01), 100.0, tol=1e-2)


def test_speed_and_cross_coupling_as_parameters():
    spin = {"spin": ltmor.Parameter(0, 500, damping=SKEW)}
    times = np.linspace(0, 0.5, 51)
    solution = ltmor.reduce(jeffcott(0.0, parameters=spin), 0.5).solve(
        times, parameters={"spin": 77}
    )
    assert solution.certified
    assert_outputs(solution, {"disc": whirl(times, 0.0, 77)[0]}, 1e-6, noise=1e-12)
    model = quietly(jeffcott(0.0, parameters={"q": ltmor.Parameter(0, 3e4, stiffness=SKEW)}), 0.5)
    assert_outputs(
        model.solve(times, parameters={"q": 2.9e4}), {"disc": whirl(times, 2.9e4)[0]}, 1e-6
    )
    with (
        pytest.raises(ValueError, match=r"unstable at q = 2e.05.*exp"),
        pytest.warns(match="range"),
    ):
        model.solve(times, parameters={"q": 2e5})


def test_a_spin_keeps_a_negative_stiffness_stable():
    """A rotor above its critical speed, in the frame that turns with it."""
    case = Lumped(UNIT, 6 * SKEW, -8 * UNIT, 30.0, [(UNIT[0], 1.0)], {"x": UNIT[0]})
    with pytest.warns(ltmor.AccuracyWarning, match="are estimates.*negative for some motion"):
        model = ltmor.reduce(case.problem, case.t_end)
    case.check(model, 1e-6)


@pytest.mark.parametrize("mass", [0.0, 1.0])
@pytest.mark.parametrize("beta", [0.0, 0.01])
@pytest.mark.parametrize("signal", [0.0, lambda t: 1 - np.cos(t)])
def test_an_export_with_rows_of_the_identity(mass, beta, signal):
    """A chain whose first row was replaced, with its column kept."""
    beside = np.eye(6, k=1) + np.eye(6, k=-1)
    M, A = (4 * np.eye(6) + beside) / 6, 2 * np.eye(6) - beside
    M[0], A[0] = mass * np.eye(6)[0], np.eye(6)[0]
    loads = [(np.eye(6)[0], signal), (np.eye(6)[5], np.sin)]
    case = Lumped(M, beta * A, A, 10.0, loads, {"middle": np.eye(6)[3]}, steps=1000)
    solution = case.check(quietly(case.problem, case.t_end), 1e-6)
    assert solution.certified or (callable(signal) and (mass or beta))


def test_a_saved_voltage_may_jump_but_a_support_may_not():
    case = cases.piezoelectric(damping="elastic", voltage=50.0)
    model = ltmor.reduce(case.problem, case.t_end, any_input=True)
    jump = ltmor.Table([0, 5e-6, 2e-5], [0, 80, 80], interpolation="previous")
    later = model.solve([1.5e-5], inputs={"volts": jump}).outputs["tip"]
    at_once, none = (model.solve([1e-5], inputs={"volts": v}).outputs["tip"] for v in (80.0, 0.0))
    unloaded = model.solve([1.5e-5], inputs={"volts": 0.0}).outputs["tip"]
    assert later - unloaded == pytest.approx(at_once - none, rel=1e-5)
    with pytest.raises(ValueError, match="jump in a displacement"):
        ltmor.reduce(cases.piezoelectric(damping="Rayleigh", voltage=50.0).problem, 1e-5)


def test_an_incompressible_fluid_is_refused():
    with pytest.raises(ValueError, match="incompressible fluid.*compressibility"):
        cases.vibro_acoustic(speed=np.inf).problem  # noqa: B018


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["beam", "ceramic"])
def test_a_parameter_beside_fields_without_mass(kind):
    case = (
        cases.deep_beam(0, False, 4, 1.0, 1e5)
        if kind == "beam"
        else cases.piezoelectric(charge=1e-4)
    )
    spring, (u, _), (v, _) = (
        number(case.V, 0.3),
        ufl.TrialFunctions(case.V),
        ufl.TestFunctions(case.V),
    )
    case.a += (1e9 if kind == "beam" else 1e14) * spring * inner(u, v) * dx
    case.parameters = {"spring": ltmor.Parameter(0, 1, constant=spring)}
    assert case.check(quietly(case.problem, case.t_end), 1e-6).certified == (kind == "beam")


def test_an_incompressible_solid_is_refused():
    W = taylor_hood()
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(stress(u, 1.0, 0.0), grad(v)) - p * div(v) - div(u) * q) * dx
    with pytest.raises(ValueError, match="no Lagrange multipliers.*bulk modulus"):
        ltmor.WaveProblem(inner(u, v) * dx, a, bcs=[held(W.sub(0), W, at(0, 0))])
