"""The output `Max`, against the largest entry of dense fields."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from support import boards, cases
from support.boards import AIR, POWER, T_END, Board, assert_within
from support.fmus import by_fmpy, instance
from support.model_files import VERSION_9, rewritten
from support.reference import fields_of
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main

TIMES = np.linspace(0, T_END, 41)


def held(*values):
    return ltmor.Table([0, 30, 65, T_END], [*values, values[-1]], interpolation="previous")


OWN = {"left": POWER, "right": held(150, 150, 150)}
OTHERS = {"left": held(0, 380, 100), "right": held(140, 60, 110)}
COOLED = {"left": held(-300, -300, 0), "right": held(-100, 0, -100)}


def hottest(board, tables):
    fields = AIR + board.dense().under_tables(TIMES, tables)
    return {
        "hottest": fields.max(axis=1),
        "base": fields[:, board.where(lambda x: x[1] <= 0.005)].max(axis=1),
    }


def board_with_maxima(cells=24, **options):
    board = Board(cells, **options)
    base = mesh.locate_entities(board.V.mesh, 2, lambda x: x[1] < 0.0051)
    return board, board.problem({"hottest": ltmor.Max(), "base": ltmor.Max(base)})


def assert_hottest(solution, exact, tol):
    for name, values in exact.items():
        assert_within(solution.outputs[name], solution.output_bounds[name], values)
        assert np.abs(solution.outputs[name] - values).max() <= tol * np.ptp(values)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    board, problem = board_with_maxima()
    path = tmp_path_factory.mktemp("maxima") / "board.npz"
    (model := ltmor.reduce(problem, T_END, tol=1e-4, any_input=True)).save(path, basis=False)
    return board, model, path


def test_the_hot_spot_moves_between_the_chips_and_a_file_keeps_few_nodes(saved):
    board, model, path = saved
    assert len(np.load(path)["max0_nodes"]) < 0.4 * 25**2
    for tables in OWN, OTHERS:
        for each in model, ltmor.load(path):
            solution = each.solve(TIMES, inputs=tables)
            assert solution.certified
            assert_hottest(solution, hottest(board, tables), 1e-4)
    assert (solution.outputs["hottest"] - solution.outputs["left"]).max() > 0.1


def test_a_file_of_version_9_opens_whole(saved, tmp_path):
    assert_hottest(ltmor.load(VERSION_9).solve(TIMES), hottest(saved[0], OWN), 1e-3)
    for damage in {"header": {"maxima": [[7, 1.0]]}}, {"max0_nodes": np.zeros((0, 3))}:
        rewritten(tmp_path / "bad.npz", original=VERSION_9, **damage)
        with pytest.raises(ValueError, match="bad.npz"):
            ltmor.load(tmp_path / "bad.npz")


@pytest.mark.filterwarnings("ignore:The bound of the output 'base'")
def test_a_node_that_was_dropped_is_never_missed_in_silence(saved):
    board, model, path = saved
    exact, light = hottest(board, COOLED)["hottest"], ltmor.load(path)
    with pytest.warns(
        ltmor.AccuracyWarning, match="'hottest' may be at a node that the model has dropped"
    ):
        solution = light.solve(TIMES, inputs=COOLED)
    assert_within(solution.outputs["hottest"], solution.output_bounds["hottest"], exact)
    assert np.abs(solution.outputs["hottest"] - exact).max() > 1e-4 * np.ptp(exact)
    for ask in (
        lambda: light.start().step(30.0, inputs={"left": -300.0, "right": -100.0}),
        lambda: light.solve(TIMES, inputs=COOLED, bounds=False),
        lambda: light.steady(inputs={"left": -300, "right": -100}),
    ):
        with pytest.warns(ltmor.AccuracyWarning, match="dropped"):
            ask()
    simulation, heated = light.start(), {"left": 400.0, "right": 150.0}
    with pytest.raises(ltmor.AccuracyWarning):
        simulation.step(30.0, inputs={"left": -300.0, "right": -100.0})
    assert simulation.step(5.0, inputs=heated) == light.start().step(5.0, inputs=heated)
    fresh = model.solve(TIMES, inputs=COOLED, bounds=False)  # It still holds all nodes.
    assert np.abs(fresh.outputs["hottest"] - exact).max() <= 1e-4 * np.ptp(exact)


@pytest.mark.slow
def test_steps_the_command_and_the_fmu_give_it_too(saved, fmpy, tmp_path):
    board, _, path = saved
    model, exact = ltmor.load(path), hottest(board, OTHERS)
    simulation = model.start()
    steps = [
        simulation.step(2.5, inputs={n: float(f(t)) for n, f in OTHERS.items()}) for t in TIMES[:-1]
    ]
    model.export(tmp_path / "board.fmu")
    of_unit = by_fmpy(fmpy, tmp_path / "board.fmu", TIMES, OTHERS, list(exact))
    for (name, values), from_unit in zip(exact.items(), of_unit, strict=True):
        assert [step[name] for step in steps] == pytest.approx(
            values[1:], abs=1e-4 * np.ptp(values)
        )
        assert from_unit == pytest.approx(values, abs=1e-4 * np.ptp(values))
    with instance(fmpy, tmp_path / "board.fmu") as (unit, references):
        unit.setReal([references["left"], references["right"]], [-300.0, -100.0])
        unit.doStep(0.0, 30.0)
        value = (fmpy.fmi2.fmi2Real * 1)()
        assert (
            unit.fmi2GetReal(
                unit.component, (fmpy.fmi2.fmi2ValueReference * 1)(references["hottest"]), 1, value
            )
            == 1
        )
    assert main(["simulate", str(path), "--points", "41", "-o", str(tmp_path / "out.csv")]) == 0
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    assert table["hottest"] == pytest.approx(hottest(board, OWN)["hottest"], abs=0.01)


def test_steady_and_periodic_states_and_rates(saved):
    board, model, _ = saved
    dense, model = board.dense(), pickle.loads(pickle.dumps(model))
    steady = model.steady(inputs={"left": 0})
    exact = AIR + 150 * dense.field(0.0, "right").max(keepdims=True)
    assert_within(steady.outputs["hottest"], steady.output_bounds["hottest"], exact)
    square, times = (
        ltmor.Table([0, 1, 2], [400, 0, 400], interpolation="previous"),
        np.arange(8) / 4,
    )
    ripple = model.solve(times, inputs={"left": square, "right": 0}, period=2)
    exact = AIR + 400 * dense.step_fields(times, "left", 2.0).max(axis=1)
    assert_within(ripple.outputs["hottest"], ripple.output_bounds["hottest"], exact)
    solution = model.solve([5 - 1e-3, 5, 5 + 1e-3])
    slope = np.ptp(solution.outputs["hottest"]) / 2e-3
    assert solution.derivative().outputs["hottest"][1] == pytest.approx(slope, rel=1e-5)


def test_what_is_linear_refuses_it_by_name(saved, tmp_path):
    _, model, _ = saved
    for ask in (
        model.to_state_space,
        lambda: model.export(tmp_path / "board.cir"),
        lambda: model.network("hottest", "left"),
    ):
        with pytest.raises(ValueError, match="'hottest' is a Max"):
            ask()
    with pytest.raises(KeyError, match="'hottest' is a Max"):
        model.step_response([1.0]).values["hottest", "left"]


@pytest.mark.parallel
@pytest.mark.parametrize("certify", [True, False])
def test_on_any_ranks_it_is_that_of_the_dense_field_and_of_the_time_loop(certify):
    board, problem = board_with_maxima(20, wall=True)
    model = ltmor.reduce(problem, T_END, tol=1e-3, certify=certify)
    assert_hottest(model.solve(TIMES), hottest(board, OWN), 1e-3)
    loop, steps = ltmor.solve_full(problem, TIMES), model.solve(TIMES, scheme="backward-euler")
    assert loop.outputs["hottest"] == pytest.approx(fields_of(loop, board.V).max(axis=1))
    assert_within(steps.outputs["base"], steps.output_bounds["base"], loop.outputs["base"])


@pytest.mark.slow
def test_with_a_parameter_that_varies_in_time(fmpy, tmp_path):
    board = Board(8)
    fan = ltmor.Parameter(5e3, 2e4, constant=board.constants["h"], signal=held(2e4, 5e3, 1e4))
    problem = board.problem({"hottest": ltmor.Max()}, parameters={"h": fan})
    model = ltmor.reduce(problem, T_END, tol=1e-3)
    loop, steps = ltmor.solve_full(problem, TIMES), model.solve(TIMES, scheme="backward-euler")
    assert_within(steps.outputs["hottest"], steps.output_bounds["hottest"], loop.outputs["hottest"])
    solution, simulation = model.solve(TIMES), model.start()
    exact = solution.outputs["hottest"]
    assert exact == pytest.approx(fields_of(solution).max(axis=1))
    assert [simulation.step(20.0)["hottest"] for _ in range(5)] == pytest.approx(
        exact[8::8], abs=0.01
    )
    model.export(tmp_path / "fan.fmu")
    signals = OWN | {"h": held(2e4, 5e3, 1e4)}
    assert by_fmpy(fmpy, tmp_path / "fan.fmu", TIMES, signals, ["hottest"])[0] == pytest.approx(
        exact, abs=0.01
    )


def test_a_wave_and_its_velocity():
    problem, _ = boards.string((0.3, 0.0), cells=16, outputs={"crest": ltmor.Max()})
    times = np.linspace(0, 5, 101)
    loop, model = ltmor.solve_full(problem, times), ltmor.reduce(problem, 5.0, tol=1e-4)
    solution = model.solve(times, scheme="newmark")
    assert solution.certified
    assert loop.outputs["crest"] == pytest.approx(fields_of(loop).max(axis=1))
    assert_within(solution.outputs["crest"], solution.output_bounds["crest"], loop.outputs["crest"])
    late = slice(20, None)  # At first, all nodes far from the load are level.
    rates = [each.derivative().outputs["crest"][late] for each in (solution, loop)]
    assert rates[0] == pytest.approx(rates[1], abs=1e-4)


def test_a_node_without_mass_gets_an_estimate():
    A = sp.diags([-1.0, 2, -1], [-1, 0, 1], (3, 3))
    problem = ltmor.ParabolicProblem.from_matrices(
        np.diag([0.0, 1, 1]), A, loads=[ltmor.Load([4.0, 0, 0])], outputs={"top": ltmor.Max()}
    )
    with pytest.warns(ltmor.AccuracyWarning, match="a Max reads unknowns that have no mass"):
        model = ltmor.reduce(problem, 40.0)
    assert model.solve([0, 1e-9, 40]).outputs["top"] == pytest.approx([0, 2, 3])
    assert model.start().step(1e-9)["top"] == pytest.approx(2)


@pytest.mark.parallel
def test_one_component_of_a_system_in_its_own_units():
    V = cases.space(10, 1, shape=(2,))
    u, v, x = cases.symbols(V)
    m, a = cases.heat_forms(V)
    outputs = {f"top {i}": ltmor.Max(component=i) for i in range(2)}
    load = ltmor.Load(inner(ufl.as_vector([1e6 * x[0], 1e-3 * (1 - x[0])]), v) * dx)
    problem = ltmor.ParabolicProblem(m, a + inner(u, v) * dx, loads=[load], outputs=outputs)
    solution, loop = ltmor.reduce(problem, 1.0).solve([1.0]), ltmor.solve_full(problem, [1.0])
    for each in solution, loop:
        tops = fields_of(each, V)[0].reshape(-1, 2).max(axis=0)
        assert np.ravel(list(each.outputs.values())) == pytest.approx(tops, rel=1e-9)


@pytest.mark.parallel
def test_bad_cells_and_components_get_their_true_cause():
    def problem(output, V=cases.space(4)):  # noqa: B008
        u, v, _ = cases.symbols(V)
        return ltmor.ParabolicProblem(inner(u, v) * dx, inner(u, v) * dx, outputs={"top": output})

    edges = fem.functionspace(cases.space(4).mesh, ("N1curl", 1))
    for message, ask in {
        "no cells": lambda: problem(ltmor.Max([])),
        "not of facets": lambda: problem(ltmor.Max([50] * (edges.mesh.comm.rank == 0))),
        "Give its Max component=": lambda: problem(ltmor.Max(), cases.space(4, shape=(2,))),
        "component 1 of 1": lambda: problem(ltmor.Max(component=1)),
        "not values at nodes": lambda: problem(ltmor.Max(component=0), edges),
    }.items():
        with pytest.raises(ValueError, match=message):
            ask()
    with pytest.raises(TypeError, match="flatnonzero"):
        ltmor.Max([True, False])
