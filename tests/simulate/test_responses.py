"""Step and frequency responses, steady and periodic states: against dense sums and solves."""

import numpy as np
import pytest
from dolfinx import fem
from support import boards, cases, random_responses
from support.boards import AIR, T_END, Board, assert_within
from support.fmus import by_fmpy
from support.reference import fields_of
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

TIMES, HERTZ = (
    np.geomspace(1e-4, T_END, 61),
    np.append(0, np.geomspace(1e-4, 1e4 / (2 * np.pi), 30)),
)
CHIPS = ("left", "right")
KINDS = {
    "plain": ({}, {}),
    "estimated": ({}, {"certify": False}),
    "wall": ({"wall": True}, {}),
    "flow": ({"wall": True, "flow": 1e-3}, {}),
    "parameters": ({"ranges": {"k": (20, 60), "c": (1e6, 3e6)}}, {"certify": False}),
    "proved parameters": ({"ranges": {"h": (5e3, 5e4)}}, {}),
}
SLOW = ("flow", "parameters", "proved parameters")


def square_wave(high, period):
    return ltmor.Table([0, period / 2, period], [high, 0, high], interpolation="previous")


@pytest.fixture(
    scope="module",
    params=[pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in KINDS],
)
def built(request):
    board = Board(**KINDS[request.param][0])
    model = ltmor.reduce(board.problem(), T_END, tol=1e-3, t_min=1e-4, **KINDS[request.param][1])
    values = {name: 0.3 * low + 0.7 * high for name, (low, high) in model.parameters.items()}
    return model, board.dense(**values), values, board, "certify" not in KINDS[request.param][1]


def test_step_responses_keep_to_their_own_size_from_t_min_on(built):
    model, dense, values, _, certified = built
    response = model.step_response(TIMES, parameters=values)
    assert response.certified == certified
    for output in CHIPS:
        exact = {source: dense.step(TIMES, output, source) for source in model.input_names}
        sizes = np.abs(list(exact.values())).max(axis=0)
        for source, curve in exact.items():
            assert_within(response.values[output, source], response.bounds[output, source], curve)
            assert (
                response.bounds[output, source] <= 1e-3 * np.maximum(sizes, 1e-3 * sizes[-1])
            ).all()


def test_frequency_responses_agree_with_complex_solves(built):
    model, dense, values, _, certified = built
    response = model.frequency_response(HERTZ, parameters=values)
    assert response.certified == certified
    for output in model.output_names:
        exact = {source: dense.transfer(HERTZ, output, source) for source in model.input_names}
        sizes = np.abs(list(exact.values())).max(axis=0)
        for source, curve in exact.items():
            assert_within(response.values[output, source], response.bounds[output, source], curve)
            assert (
                response.bounds[output, source] <= 1e-3 * np.maximum(sizes, 1e-3 * sizes[0])
            ).all()


def test_the_steady_state_takes_the_last_value_of_an_input_that_is_left_out(built):
    model, dense, values, board, certified = built
    solution = model.steady(inputs={"right": 80.0}, parameters=values)
    change = 250 * dense.field(0.0, "left") + 80 * dense.field(0.0, "right")
    assert list(solution.times) == [T_END] and solution.certified == certified
    for name in CHIPS:
        exact = (AIR + change) @ dense.vectors[name]
        assert_within(solution.outputs[name], solution.output_bounds[name], np.array([exact]))
    error, energy = fields_of(solution, board.V)[0] - AIR - change, dense.pencil(1 / T_END)
    assert (
        np.sqrt(error @ energy @ error / (change @ energy @ change)) <= solution.error_bound + 1e-11
    )
    assert not solution.derivative().array(0).any()


@pytest.mark.parametrize("period", [0.02, 30.0])
def test_the_periodic_state_of_a_square_wave(built, period):
    model, dense, values, board, certified = built
    times = period * np.array([0, 0.01, 0.3, 0.55, 0.9, 1, 2.3])
    inputs = {"left": square_wave(400, period), "right": 0.0}
    solution = model.solve(times, inputs=inputs, parameters=values, period=period)
    fields = AIR + 400 * dense.step_fields(times, "left", period)
    assert solution.certified == certified
    for name in CHIPS:
        assert_within(
            solution.outputs[name], solution.output_bounds[name], fields @ dense.vectors[name]
        )
    assert np.abs(fields_of(solution, board.V) - fields).max() < 1e-3 * (fields.max() - AIR)


@pytest.mark.parallel
def test_as_a_newcomer_writes_it_a_bar_has_the_impedance_of_its_closed_form():
    V = cases.space(200, 1, degree=2, size=0.01)
    u, v, _ = cases.symbols(V)
    end = ltmor.Probe(0.01)
    problem = ltmor.ParabolicProblem(
        3.4e6 * u * v * dx,
        400 * inner(grad(u), grad(v)) * dx,
        loads=[ltmor.Load(end, 1e5, name="flux")],
        bcs=[cases.wall(V, 293.15)],
        u0=293.15,
        outputs={"end": end},
    )
    model, hertz = ltmor.reduce(problem, 10.0, any_input=True), np.array([0.01, 1, 10])
    wave = np.sqrt(2j * np.pi * hertz * 3.4e6 / 400)
    impedance = np.tanh(wave * 0.01) / (400 * wave)
    assert model.frequency_response(hertz).values["end", "flux"] == pytest.approx(
        impedance, rel=1e-5
    )
    assert model.step_response([0, 10]).values["end", "flux"] == pytest.approx([0, 0.01 / 400])
    assert model.steady().outputs["end"] == pytest.approx([295.65])
    times = np.linspace(0, 1, 9)
    ripple = model.solve(times, inputs={"flux": lambda t: 1e5 * np.cos(2 * np.pi * t)}, period=1)
    expected = 1e5 * (impedance[1] * np.exp(2j * np.pi * times)).real
    assert ripple.outputs["end"] - 293.15 == pytest.approx(expected, abs=1e-5)


def test_outside_the_times_and_the_band_of_the_model_it_warns_with_the_remedy():
    problem = Board(60).problem()
    rough = ltmor.reduce(problem, T_END, tol=5e-2, any_input=True)
    rough.step_response(np.linspace(0, T_END, 50))
    with pytest.warns(ltmor.AccuracyWarning, match="times its tolerance.*t_min=1e-06") as caught:
        rough.step_response([1e-6, 1.0])
    assert caught[0].filename == __file__
    with pytest.warns(ltmor.AccuracyWarning, match="Hz.*t_min=1.5e-06"):
        rough.frequency_response([1.0, 1e5])
    model = ltmor.reduce(problem, T_END, tol=1e-2, t_min=1.5e-6)
    model.frequency_response([1.0, 1e5])
    with pytest.warns(ltmor.AccuracyWarning, match="built from t_min = 1.5e-06"):
        model.step_response([1e-7])
    with pytest.warns(ltmor.AccuracyWarning, match="t_end=200"):
        model.step_response([200.0])
    with pytest.warns(ltmor.AccuracyWarning, match=r"built up to 1.061e\+05 Hz"):
        model.frequency_response(1e6)


@pytest.mark.parametrize("t_end", [1e-3, T_END])
@pytest.mark.parametrize("certify", [True, False])
def test_an_insulated_body_has_no_steady_state_however_short_its_run(t_end, certify, tmp_path):
    board = Board(8, film=0.0)
    ltmor.reduce(board.problem(), t_end, tol=1e-3, any_input=True, certify=certify).save(
        tmp_path / "m"
    )
    model, hertz = ltmor.load(tmp_path / "m"), [1 / t_end]
    for ask in (
        model.steady,
        lambda: model.frequency_response([0, 1]),
        lambda: model.solve([0], period=t_end / 2),
        lambda: model.network("left", "left"),
    ):
        with pytest.raises(ValueError, match="insulated"):
            ask()
    response, exact = model.frequency_response(hertz), board.dense().transfer(hertz, "left", "left")
    assert_within(response.values["left", "left"], response.bounds["left", "left"], exact)


@pytest.mark.parametrize("certify", [True, False])
def test_a_run_too_short_to_settle_gives_no_wrong_steady_state(certify):
    board = Board(16, film=10.0)
    model = ltmor.reduce(board.problem(), 1e-3, tol=1e-3, certify=certify)
    with pytest.warns(ltmor.AccuracyWarning, match="t_end"):
        solution = model.steady()
    dense = board.dense()
    exact = (
        AIR + 400 * dense.field(0.0, "left") + 150 * dense.field(0.0, "right")
    ) @ dense.vectors["left"]
    assert abs(solution.outputs["left"] - exact) <= solution.output_bounds["left"]


def test_a_body_is_insulated_only_where_its_parameter_is_zero_and_one_that_grows_never_settles():
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(2),
        np.array([[1.0, -1], [-1, 1]]),
        loads=[ltmor.Load([1.0, 0], name="power")],
        outputs={"far": [0, 1.0]},
        parameters={"h": ltmor.Parameter(-0.2, 2, stiffness=np.diag([0.0, 1]))},
    )
    model = ltmor.reduce(problem, 10.0)
    assert model.steady(parameters={"h": 0.5}).outputs["far"] == pytest.approx([2])
    with pytest.raises(ValueError, match="insulated"):
        model.steady(parameters={"h": 0})
    with pytest.raises(ValueError, match="grows"):
        model.steady(parameters={"h": -0.1})


@pytest.mark.parametrize("certify", [True, False])
def test_a_damped_string_and_its_support(certify):
    problem, dense = boards.string((0.3, 2e-3), cells=24, support=True)
    model = ltmor.reduce(problem, 20.0, tol=1e-3, t_min=0.05, certify=certify)
    hertz, times = np.linspace(0, 3.18, 160), np.linspace(0, 20, 81)
    bode, steps = model.frequency_response(hertz), model.step_response(times)
    for pair, values in bode.values.items():
        assert_within(values, bode.bounds[pair], dense.transfer(hertz, *pair))
    pair = "patch", "patch"
    assert_within(steps.values[pair], steps.bounds[pair], dense.step(times, *pair))
    with pytest.raises(KeyError, match="cannot jump"):
        steps.values["patch", "wall"]
    static = model.steady(inputs={"patch": 2.0, "wall": 0.5})
    exact = (2 * dense.field(0.0, "patch") + 0.5) @ dense.vectors["patch"]
    assert static.outputs["patch"] == pytest.approx([exact], rel=1e-5)

    ripple = model.solve(times, inputs={"patch": square_wave(1, 3.0)}, period=3.0)
    assert_within(
        ripple.outputs["patch"], ripple.output_bounds["patch"], dense.step(times, *pair, 3.0)
    )
    shaken = model.solve(times, inputs={"patch": 0, "wall": lambda t: np.cos(2 * t)}, period=np.pi)
    exact = (dense.transfer([1 / np.pi], "flux", "wall") * np.exp(2j * times)).real
    assert_within(shaken.outputs["flux"], shaken.output_bounds["flux"], exact, 1e-8)
    with pytest.raises(ValueError, match="does not end the period where it starts"):
        model.solve(times, inputs={"wall": np.sin}, period=2.0)


def test_an_undamped_resonance_and_a_free_body_are_refused():
    problem, dense = boards.string(cells=12)
    model, lowest = ltmor.reduce(problem, 20.0), np.abs(dense.modes[0]).min() / (2 * np.pi)
    with pytest.raises(ValueError, match="undamped resonance"):
        model.frequency_response([0.1, lowest])
    with pytest.raises(ValueError, match=r"Harmonic 2 .* undamped resonance"):
        model.solve([0], inputs={"patch": 1.0}, period=2 / lowest)
    near = model.frequency_response([1.01 * lowest]).values["patch", "patch"]
    assert near == pytest.approx(dense.transfer([1.01 * lowest], "patch", "patch"), rel=1e-6)
    springs, push = np.array([[1.0, -1], [-1, 1]]), [ltmor.Load([1.0, 0], name="push")]
    free = ltmor.WaveProblem.from_matrices(np.eye(2), springs, loads=push, outputs={"x": [1.0, 0]})
    with pytest.raises(ValueError, match="free to move"):
        ltmor.reduce(free, 5.0).steady()


@pytest.mark.slow
def test_a_nonlinear_model_has_a_steady_state_and_refuses_the_rest_by_name(fmpy, tmp_path):
    V = cases.space(16, 1, degree=2)
    (u, v, _), T = cases.symbols(V), fem.Function(V)
    problem = ltmor.ParabolicProblem(
        inner(u, v) * dx,
        inner((1 + T) * grad(u), grad(v)) * dx,
        loads=[ltmor.Load(inner(1.0, v) * dx, 2.0, name="source")],
        bcs=[cases.wall(V)],
        outputs={"end": ltmor.Probe(1.0), "hottest": ltmor.Max()},
        unknown=T,
    )
    model = ltmor.reduce(problem, 5.0, tol=1e-4, certify=False)
    for values in model.steady().outputs.values():  # Kirchhoff's transform T + T^2 / 2 is 1 there.
        assert values == pytest.approx([np.sqrt(3) - 1], rel=1e-4)
    assert model.start().step(5.0)["hottest"] == pytest.approx(np.sqrt(3) - 1, rel=1e-4)
    model.export(tmp_path / "bar.fmu")
    end, top = by_fmpy(
        fmpy, tmp_path / "bar.fmu", np.arange(3) / 4, {"source": lambda t: 2}, ["end", "hottest"]
    )
    assert top == pytest.approx(end, abs=1e-12) and top[-1] > 0.5
    for name, ask in {
        "A step response": lambda: model.step_response([1]),
        "A frequency response": lambda: model.frequency_response([1]),
        "A periodic state": lambda: model.solve([1], period=1),
        "A network": lambda: model.network("end", "source"),
        "t_min": lambda: ltmor.reduce(problem, 5.0, t_min=1e-3),
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*nonlinear"):
            ask()


def test_bad_arguments_get_their_true_cause():
    def problem(name="power", **outputs):
        loads = [ltmor.Load([1.0], name=name)]
        return ltmor.ParabolicProblem.from_matrices(
            np.eye(1), np.eye(1), loads=loads, outputs=outputs
        )

    model = ltmor.reduce(problem(y=[1.0]), 5.0)
    for message, ask in {
        "below t_end": lambda: ltmor.reduce(problem(y=[1.0]), 1.0, t_min=2.0),
        "named inputs": lambda: ltmor.reduce(problem(None, y=[1.0]), 1.0, t_min=0.1),
        "none has one": lambda: ltmor.reduce(problem(y=[1.0]), 1.0, t_min=0.1, rank=1),
        "needs a named input": lambda: ltmor.reduce(problem(None, y=[1.0]), 1.0).step_response([1]),
        "needs an output": lambda: ltmor.reduce(problem(), 1.0).frequency_response([1]),
        "must not be negative": lambda: model.frequency_response([-1.0]),
        "period must be positive": lambda: model.solve([1], period=0),
        "Leave out scheme": lambda: model.solve([1], period=1, scheme="backward-euler"),
        "Unknown input": lambda: model.steady(inputs={"Power": 1}),
    }.items():
        with pytest.raises(ValueError, match=message):
            ask()
    with pytest.raises(KeyError, match="outputs 'y', then one of the inputs 'power'"):
        model.step_response([1]).values["power", "y"]


@pytest.mark.parametrize("seed", [0, 6, 12, 23, 45, 51, 56])
def test_on_random_chains_no_error_is_above_its_bound_or_estimate(seed):
    for name, ratio, _, warnings in random_responses.trial(seed)[1]:
        assert ratio <= 1 and not warnings, name
