"""What is wrong with a wave problem is named, on every rank."""

import numpy as np
import pytest
from dolfinx import fem
from support.cases import heat_forms, number, space, symbols, wall
from support.wave_cases import shaken_string
from ufl import ds, dx, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 2, 21)


def problem(change):
    V = space(8)
    (m, a), (u, v, _) = heat_forms(V), symbols(V)
    arguments = {"m": m, "a": a, "bcs": [wall(V)], "v0": lambda x: x[0]}
    return ltmor.WaveProblem(**arguments | change(m, a, u, v))


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("stiffness is negative", lambda m, a, u, v: {"a": -a}),
        ("damping is negative.*like exp", lambda m, a, u, v: {"damping": -inner(u, v) * ds}),
        ("swapped", lambda m, a, u, v: {"m": a, "a": m}),
        ("damping must be a bilinear form", lambda m, a, u, v: {"damping": inner(1.0, v) * dx}),
        ("v0 has shape", lambda m, a, u, v: {"v0": [1.0, 2.0]}),
        ("v0.* is not finite", lambda m, a, u, v: {"v0": np.nan}),
    ],
)
def test_what_shows_at_once(message, change):
    with pytest.raises(ValueError, match=message):
        problem(change)


@pytest.mark.parametrize(
    ("message", "change"),
    [
        (r"stiffness is negative.*exp\(2.7\d t", lambda m, a, u, v: {"a": a - 10 * m}),
        ("damping is negative", lambda m, a, u, v: {"damping": 0.01 * a - m}),
        ("damping is negative", lambda m, a, u, v: {"damping": a - 3 * inner(u, v) * ds}),
        ("differ from u0.*infinite energy", lambda m, a, u, v: {"u0": 1.0}),
    ],
)
def test_what_reduce_finds(message, change):
    stated = problem(change)
    with pytest.raises(ValueError, match=message):
        ltmor.reduce(stated, 2.0)


def test_a_number_is_no_damping():
    with pytest.raises(TypeError, match="damping must be a UFL bilinear form"):
        problem(lambda *_: {"damping": 0.02})


def test_matrices_that_seem_swapped():
    stiffness = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    with pytest.warns(ltmor.AccuracyWarning, match="swapped"):
        ltmor.WaveProblem.from_matrices(stiffness, np.eye(30))


def test_a_heat_problem_has_no_damping():
    parameters = {"c": ltmor.Parameter(0, 1, damping=np.eye(2))}
    with pytest.raises(ValueError, match="only a WaveProblem"):
        ltmor.ParabolicProblem.from_matrices(np.eye(2), np.eye(2), parameters=parameters)


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (1.0, "differ from u0|starts at 1"),
        (np.cos, "differ from u0|starts at 1"),
        (lambda t: 1.0 * (t > 0.7), "jump at t = 0.7"),
        (lambda t: t + 1e-6 * (t > 0.7), "jump at t = 0.7"),
        (ltmor.Table([0, 1, 1, 2], [0, 1, 2, 2]), "jump at t = 1"),
        (ltmor.Table([0, 1, 2], [0, 1, 1], interpolation="previous"), "jump at t = 1"),
    ],
)
def test_a_displacement_must_not_jump(signal, message):
    stated, model = (
        shaken_string(signal, "none", 6).problem,
        shaken_string(np.sin, "none", 6).problem,
    )
    model, message = ltmor.reduce(model, 2.0, tol=1e-3), f"({message}).*infinite velocity"
    for attempt in (
        lambda: ltmor.reduce(stated, 2.0),
        lambda: ltmor.solve_full(stated, TIMES),
        lambda: model.solve(TIMES, inputs={"ground": signal}),
        lambda: model.solve(TIMES, inputs={"ground": signal}, scheme="newmark"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()


def test_an_update_must_not_make_it_jump():
    V = space(6, 1)
    end = number(V, 0.0)

    def update(t):
        end.value = t > 0.5

    stated = ltmor.WaveProblem(*heat_forms(V), bcs=[ltmor.Boundary(wall(V, end), update=update)])
    with pytest.raises(ValueError, match=r"jump at t = 0\.5"):
        ltmor.reduce(stated, 1.0)


def test_the_tail_of_a_pulse_on_a_support_is_no_jump():
    V = space(20, 1)
    pulse, clipped = fem.Function(V), fem.Function(V)
    pulse.interpolate(lambda x: np.exp(-40 * (x[0] - 0.5) ** 2))
    clipped.interpolate(lambda x: np.exp(-40 * (x[0] - 0.5) ** 2) * (x[0] > 0))
    first, second = (
        ltmor.reduce(ltmor.WaveProblem(*heat_forms(V), bcs=[wall(V)], u0=u0), 2.0).solve(TIMES)
        for u0 in (pulse, clipped)
    )
    assert first.array(-1) == pytest.approx(second.array(-1), abs=1e-12)


@pytest.mark.parametrize("is_wave", [False, True])
def test_a_scheme_of_the_other_equation(is_wave):
    kind, scheme = (
        (ltmor.WaveProblem, "backward-euler") if is_wave else (ltmor.ParabolicProblem, "newmark")
    )
    stated = kind.from_matrices(np.eye(2), np.diag([1.0, 2.0]), u0=1.0)
    message = "for a heat.*this is a wave.*'newmark'" if is_wave else "for a wave.*'crank-nicolson'"
    with pytest.raises(ValueError, match=message):
        ltmor.reduce(stated, 2.0).solve(TIMES, scheme=scheme)
    with pytest.raises(ValueError, match=message):
        ltmor.solve_full(stated, TIMES, scheme=scheme)
