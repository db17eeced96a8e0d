"""Switches and pulses, as functions of time and through `update`.

An insulated bar takes in heat that is the integral of the signal.
"""

import math

import numpy as np
import pytest
from dolfinx import fem
from support import cases
from support.event_cases import bar, setting
from ufl import dx, inner

import ltmor_dolfinx as ltmor


def heat(problem, t_end=10.0, **options):
    return ltmor.reduce(problem, t_end, **options).solve([t_end]).outputs["heat"][0]


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "exact"])
@pytest.mark.parametrize("by_update", [False, True])
def test_a_switch_at_the_very_end(by_update, scheme, folder):
    def signal(t):
        return 100 if t % 10 < 5 else 20

    V = cases.space(10, 1)
    value = cases.number(V, 1.0)
    wall = cases.wall(V, value)
    given = {"update": lambda t: setting(signal)(value, t)} if by_update else {"signal": signal}
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        bcs=[ltmor.Boundary(wall, **given)],
        outputs={"wall": ltmor.Probe(0.0)},
    )
    model, times = ltmor.reduce(problem, 10.0), np.arange(1.0, 11.0)
    model.save(folder / "m.npz")
    for each in (model, ltmor.load(folder / "m.npz")):
        walls = each.solve(times, scheme=scheme).outputs["wall"]
        np.testing.assert_allclose(walls, [100] * 4 + [20] * 5 + [100], rtol=1e-12)


def test_a_load_that_starts_at_the_very_end():
    for problem in (bar(lambda t: t >= 10), bar(update=setting(lambda t: t >= 10))):
        solution = ltmor.reduce(problem, 10.0).solve([5.0, 10.0], scheme="backward-euler")
        assert solution.outputs["heat"] == pytest.approx([0, 5])


@pytest.mark.parametrize(
    ("cycles", "duty", "phase"),
    [
        (100, 0.01, 0.0),
        (128, 0.01, 0.47),
        (1000, 0.99, 0.2),
        (1000, 0.3, 0.1),
        (4181, 0.01, 0.47),
        (10_000, 0.01, 0.0),
    ],
)
def test_pulse_trains(cycles, duty, phase):
    period = 10 / cycles
    problem = bar(lambda t: (t - phase * period) % period < duty * period)
    assert heat(problem) == pytest.approx(10 * duty, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "integral"),
    [
        (lambda t: 1.0 if t % 0.01 < 1e-4 else 0.0, 0.1),
        (lambda t: np.sin(t) + t * (t % 0.1 < 0.001), 1 - np.cos(10) + 0.49505),
        (lambda t: np.maximum(1 - np.abs(t % 0.1 - 0.05) / 5e-4, 0), 0.05),
        (lambda t: np.exp(-(((t % 0.1 - 0.05) / 1e-4) ** 2)), 0.01 * math.sqrt(math.pi)),
        (lambda t: 1.0 * (t % 0.1 < 0.001) + (abs(t - 3.1415) < 6e-4), 0.1012),
        (lambda t: 1.0 * (t % 0.1 < 0.05) + (t % 0.07311 < 0.03), 5 + 137 * 0.03),
    ],
    ids=["one by one", "growing", "triangles", "bells", "and a single one", "two that beat"],
)
def test_other_pulses(signal, integral):
    assert heat(bar(signal)) == pytest.approx(integral, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("period", "width", "options"), [(0.1, 0.005, {}), (0.1, 0.001, {}), (0.02, 0.01, {"rank": 2})]
)
def test_pulse_trains_through_an_update(period, width, options):
    problem = bar(update=setting(lambda t: t % period < width))
    assert heat(problem, **options) == pytest.approx(10 * width / period, rel=1e-8)


@pytest.mark.slow
def test_events_too_short_to_search_for_give_a_warning(tmp_path):
    problem = bar(lambda t: 1 + 1e6 * (t % 2.5 < 1e-7))
    with pytest.warns(ltmor.AccuracyWarning, match="as short as 1e-07.*Table"):
        ltmor.reduce(problem, 10.0).save(tmp_path / "m.npz")
    with pytest.warns(ltmor.AccuracyWarning, match="as short as 1e-07"):
        ltmor.load(tmp_path / "m.npz").solve([10.0])
    with pytest.warns(ltmor.AccuracyWarning, match="update function.*as short as 1e-05"):
        ltmor.reduce(bar(update=setting(lambda t: t % 0.001 < 1e-5)), 10.0)


@pytest.mark.parallel
def test_a_latch_is_right():
    def latch(f, t):
        if t >= 2:
            f.value = 1
        if t >= 4:
            f.value = 0

    assert heat(bar(update=latch)) == pytest.approx(2, rel=1e-10)
    assert heat(bar(update=latch, start=0.25)) == pytest.approx(2.5, rel=1e-10)


@pytest.mark.parallel
def test_an_update_with_a_cache_of_its_own_is_right():
    levels = [None]

    def cached(f, t):
        if levels[-1] != (level := 1.0 + (t >= 3)):
            f.value = level
            levels.append(level)

    assert heat(bar(update=cached)) == pytest.approx(17, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["windows", "a flag", "a flag in a window"])
def test_a_latch_that_only_a_loop_could_follow_is_refused(kind):
    state = {"on": 0.0}

    def update(f, t):
        if kind == "windows":
            if 2 <= t < 2.1 or 4 <= t < 4.1:
                f.value = t < 3
            return
        if t >= 2 and (kind == "a flag" or t < 2.1 or t >= 4):
            state["on"] = float(t < 4)
        f.value = state["on"]

    with pytest.raises(ValueError, match="depend on t alone"):
        heat(bar(update=update))


def test_a_model_keeps_the_function_that_it_was_built_with():
    power = [1.0]
    model = ltmor.reduce(bar(lambda t: power[0] * t), 10.0, any_input=True)
    power[0] = 3.0
    for times in ([10.0], [5.0, 10.0], np.linspace(0, 10, 50)):
        for scheme in ("exact", "crank-nicolson"):
            with pytest.warns(UserWarning, match="'b' has changed since reduce.*inputs="):
                solution = model.solve(times, scheme=scheme)
            assert solution.outputs["heat"][-1] == pytest.approx(50)
    given = {"b": lambda t: power[0] * t}
    assert model.solve([10.0], inputs=given).outputs["heat"] == pytest.approx([150])


@pytest.mark.parallel
def test_slips_in_porting_a_loop():
    V = cases.space(4, 1)
    _, v, _ = cases.symbols(V)
    forms, u_n, f = cases.heat_forms(V), fem.Function(V), cases.number(V, 0.0)
    with pytest.warns(ltmor.AccuracyWarning, match=r"u0 also stands in loads\[0\].*drop"):
        ltmor.ParabolicProblem(*forms, loads=[inner(u_n, v) * dx], u0=u_n)
    ltmor.ParabolicProblem(*forms, loads=[inner(u_n, v) * dx], u0=u_n.copy())
    for signal in (np.sin, ltmor.Table([0, 1], [0, 1])):
        with pytest.warns(ltmor.AccuracyWarning, match="'b' has no effect.*set it to 1"):
            ltmor.ParabolicProblem(*forms, loads=[ltmor.Load(inner(f, v) * dx, signal, name="b")])
    with pytest.warns(ltmor.AccuracyWarning, match=r"bcs\[0\] has no effect.*value 1"):
        ltmor.ParabolicProblem(*forms, bcs=[ltmor.Boundary(cases.wall(V, f), np.sin)])
    with pytest.warns(ltmor.AccuracyWarning, match="never changes.*f.value = t"):
        assert heat(bar(update=lambda f, t: None, start=1.0)) == pytest.approx(10)
