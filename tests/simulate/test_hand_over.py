"""Tables, pickles, names and pictures of results."""

import copy
import csv
import pickle
import sys

import numpy as np
import pytest
from support import cases

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main

TIMES = np.linspace(0, 1, 5)


@pytest.fixture(scope="module")
def model():
    V = cases.space(6)
    (m, a), k = cases.heat_forms(V), cases.number(V, 1.0)
    problem = ltmor.ParabolicProblem(
        m,
        k * a,
        loads=[cases.unit_load(V, lambda t: np.cos(3 * t), name="heater")],
        bcs=[cases.wall(V)],
        outputs={"=sensor": ltmor.Probe((1, 0.5))},
        parameters={"k": ltmor.Parameter(1, 2, constant=k)},
    )
    return ltmor.reduce(problem, 1.0, tol=1e-3, t_min=1e-3)


def read(path):
    with open(path, encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, float).T


def test_a_model_has_its_names_and_ranges(model):
    assert (model.input_names, model.output_names) == (["heater"], ["=sensor"])
    assert (model.parameters, model.t_end) == ({"k": (1, 2)}, 1)


@pytest.mark.parallel
def test_a_table_has_the_outputs_and_their_bounds_and_no_formula(model, folder):
    solution = model.solve(TIMES, sensitivities=["k"])
    solution.write(folder / "out.csv")
    header, columns = read(folder / "out.csv")
    assert header == ["time", "'=sensor", "'=sensor bound", "d(=sensor)/d(k)"]
    parts = solution.outputs, solution.output_bounds, solution.sensitivities["k"]
    assert columns == pytest.approx(
        np.array([TIMES, *(p["=sensor"] for p in parts)]), rel=1e-14, abs=0
    )


def test_pandas_is_optional_and_an_estimate_is_not_called_a_bound(monkeypatch):
    pytest.importorskip("pandas", reason="pandas is not installed")
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(2), np.eye(2), u0=[1.0, 2], outputs={"y": np.eye(2)}
    )
    solution = ltmor.reduce(problem, 1.0, certify=False).solve(TIMES)
    frame = solution.to_pandas()
    assert list(frame) == ["y[0]", "y[1]", "y[0] estimate", "y[1] estimate"]
    assert frame.loc[0.5, "y[1]"] == pytest.approx(2 * np.exp(-0.5)) and frame.index.name == "time"
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        solution.to_pandas()


def test_a_pickle_leaves_the_space_behind_and_a_copy_does_not(model):
    solution, response = model.solve(TIMES, sensitivities=["k"]), model.step_response(TIMES)
    data = pickle.dumps((model, solution, response))
    assert not any(word in data for word in (b"mpi4py", b"petsc", b"dolfinx.fem"))
    other, kept, same = pickle.loads(data)
    for each in other.solve(TIMES), kept:
        assert each.outputs["=sensor"] == pytest.approx(solution.outputs["=sensor"], abs=1e-12)
        with pytest.raises(ValueError, match="pickled"):
            each.array(0)
    assert kept.sensitivities.keys() == {"k"} and same.values.keys() == response.values.keys()
    with pytest.raises(ValueError, match="before pickling"):
        kept.derivative()
    for each in copy.copy(solution), copy.deepcopy(solution), copy.deepcopy(model).solve(TIMES):
        assert each.array(2) == pytest.approx(solution.array(2))


def test_the_command_writes_both_responses_as_tables_and_pictures(
    model, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    model.save("m.npz")
    assert (
        main(["response", "m.npz", "-o", "zth.csv", "--plot", "zth.svg", "--parameter", "k=2"]) == 0
    )
    header, (times, values, _) = read("zth.csv")
    assert header == ["time", "'=sensor / heater", "'=sensor / heater bound"]
    assert times[[0, -1]] == pytest.approx([1e-3, 1])
    assert values == pytest.approx(
        model.step_response(times, parameters={"k": 2}).values["=sensor", "heater"]
    )
    flags = ["--frequency", "--start", "0.1", "--end", "10", "--points", "3"]
    assert main(["response", "m.npz", *flags, "-o", "bode.csv", "--plot", "bode.svg"]) == 0
    hertz, magnitudes, phases, _ = read("bode.csv")[1]
    expected = model.frequency_response([0.1, 1, 10]).values["=sensor", "heater"]
    assert magnitudes * np.exp(1j * np.radians(phases)) == pytest.approx(expected)
    assert hertz == pytest.approx([0.1, 1, 10]) and not capsys.readouterr().err
    assert all("<svg" in (tmp_path / f"{name}.svg").read_text() for name in ("zth", "bode"))
    for flags, message in (
        ([], "Give --output"),
        (["-o", "m.npz"], "different files"),
        (["-o", "-", "--start", "5"], "below --end"),
    ):
        assert main(["response", "m.npz", *flags]) == 1
        assert message in capsys.readouterr().err


def test_zth_has_log_axes_and_a_bode_plot_has_the_phase_in_degrees(model):
    ax = ltmor.plot.response(response := model.step_response(TIMES))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.lines[0].get_ydata() == pytest.approx(response.values["=sensor", "heater"][1:])
    _, phase = ltmor.plot.response(model.frequency_response([100.0, 0, 1e-3]))
    assert phase.lines[0].get_ydata() == pytest.approx([0, -90], abs=3)
    ltmor.plot.plt.close("all")
