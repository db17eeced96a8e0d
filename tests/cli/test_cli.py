"""The `ltmor` command."""

import csv
import os
import re
import shlex
import subprocess
import sys

import dolfinx
import numpy as np
import pytest
from support import launch
from support.model_files import VERSION_1

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main, parser


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load = ltmor.Load([1.0], 0.0, name="Heater")
    outputs = {"=SUM(A1)": [1.0], "1-2": [2.0], "é, plain": [3.0]}
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(1), np.eye(1), loads=[load], outputs=outputs
    )
    ltmor.reduce(problem, 2.0, any_input=True).save("m.npz")
    (tmp_path / "in.csv").write_text(
        "Zeit;heater [W];other\n0;1,5;1\n0,5;1,5;1\n2;1,5;1\n", "utf-16"
    )
    return tmp_path


def written():
    with open("out.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, float)


def test_info(capsys):
    assert main(["info", str(VERSION_1)]) == 0
    assert "k in [0.1, 10]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "height"),
    [([], 1.5), (["--column", "Heater=other"], 1), (["--column", "Heater=2"], 1)],
)
def test_simulate(here, capsys, options, height):
    assert (
        main(
            [
                "simulate",
                "m.npz",
                "--inputs",
                "in.csv",
                "--output",
                "out.csv",
                "--plot",
                "out.png",
                *options,
            ]
        )
        == 0
    )
    header, rows = written()
    assert header == ["time", "'=SUM(A1)", "'1-2", "é, plain"]
    np.testing.assert_allclose(rows[:, 1], height * -np.expm1([0, -0.5, -2]))
    printed = capsys.readouterr().out
    bounds = [float(b) for b in re.findall(r"error bound of the output '.*': (\S+)", printed)]
    assert bounds == pytest.approx(bounds[0] * np.array([1, 2, 3]), rel=0.02)
    assert 0 < bounds[0] < 1e-6
    assert (here / "out.png").read_bytes().startswith(b"\x89PNG")


def test_parameters_and_inputs_that_keep_their_signal(here, capsys):
    (here / "air.txt").write_text("air\n0\n1\n3\n")
    arguments = "--inputs air.txt --step 0.5 --points 11 --parameter k=0.3 --output out.csv"
    assert main(["simulate", str(VERSION_1), *arguments.split()]) == 0
    inputs = {"air": ltmor.Table([0, 0.5, 1], [0, 1, 3])}
    expected = ltmor.load(VERSION_1).solve(
        np.linspace(0, 1, 11), inputs=inputs, parameters={"k": 0.3}
    )
    np.testing.assert_allclose(written()[1][:, 1], expected.outputs["loss"])
    printed = capsys.readouterr().out
    assert "own signal: 'wall'" in printed
    assert "output 'loss': unknown" in printed


def test_it_says_what_it_read(here, capsys):
    (here / "log.csv").write_text("No.,Time (ms),heater\n1,0,2\n2,500,2\n3,500,-1\n4,2000,-1\n")
    assert main(["simulate", "m.npz", "-i", "log.csv", "-o", "out.csv", "--time-unit", "ms"]) == 0
    assert capsys.readouterr().out.splitlines()[:2] == [
        "time: column 1 ('Time (ms)'), numbers in ms",
        "input 'Heater': column 'Heater', 4 rows, t = 0 to 2, values -1 to 2",
    ]
    at_jump = -2 * np.expm1(-0.5)
    expected = [[0, 0], [0.5, at_jump], [2, (at_jump + 1) * np.exp(-1.5) - 1]]
    np.testing.assert_allclose(written()[1][:, :2], expected)


@pytest.mark.parametrize(
    ("table", "flags", "advice"),
    [
        ("time,heater / 0,1 / 1,1 / 2,1", "--step 1", "--time 0"),
        ("t (ms),heater / 0,1 / 2000,1", "--end 2", "--time-unit ms"),
        ("t,heater / 0,1 / 1,-9.9E+37 / 2,1", "", "--missing=-9.9e+37"),
        ("t,heater / 0,1 / 1, / 1.5,no data / 2,1", "", "--missing '' --missing 'no data'"),
        ("t,heater / Gain,2 / 0,1 / 2,1", "", "--skip 2"),
        ("t,heater / 1700000000,1 / 1700000002,1", "", "--from-zero"),
        ("time,heater / 000000,1 / 000002,1", "", "--time-format %H%M%S"),
        ("x,d,c,heater / 1,2024-01-01,9:00:00,1 / 2,2024-01-01,9:00:02,1", "", "--time 1 --time 2"),
    ],
)
def test_advice_is_spelled_as_flags_that_work(here, capsys, table, flags, advice):
    (here / "log.csv").write_text(table.replace(" / ", "\n"))
    command = ["simulate", "m.npz", "-i", "log.csv", "-o", "out.csv"]
    main([*command, *flags.split()])
    assert advice in capsys.readouterr().err
    assert main([*command, *shlex.split(advice.replace("=", " "))]) == 0
    assert capsys.readouterr().err == ""
    np.testing.assert_allclose(written()[1][-1, :2], [2, -np.expm1(-2)])


def test_columns_with_gaps_of_their_own(here):
    (here / "log.csv").write_text("t,air,wall\n0,0,1\n0.3,NA,2\n0.6,1,NA\n1,3,0\n1.2,1,NA\n")
    arguments = "-i log.csv --missing NA -o out.csv"
    assert main(["simulate", str(VERSION_1), *arguments.split()]) == 0
    inputs = {
        "air": ltmor.Table([0, 0.6, 1], [0, 1, 3]),
        "wall": ltmor.Table([0, 0.3, 1], [1, 2, 0]),
    }
    expected = ltmor.load(VERSION_1).solve([0, 0.3, 0.6, 1], inputs=inputs)
    np.testing.assert_allclose(written()[1][:, 1], expected.outputs["loss"])


@pytest.mark.parametrize("output", ["-", "/dev/stdout", "/dev/fd/1"])
@pytest.mark.parametrize("redirection", [">> log", "| cat >> log"])
def test_standard_output_holds_the_table_alone_and_is_added_to(here, output, redirection):
    command = f"{sys.executable} -m ltmor_dolfinx simulate m.npz --constant Heater=4 --points 2"
    done = subprocess.run(
        f"echo before > log; ({command} -o {output}; echo after) {redirection}",
        shell=True,
        env=os.environ | {"PYTHONPATH": str(launch.ROOT)},
        capture_output=True,
        text=True,
        timeout=60,
    )
    before, _, _, last, after = (here / "log").read_text("utf-8").splitlines()
    assert (before, after) == ("before", "after")
    assert float(last.split(",")[1]) == pytest.approx(-4 * np.expm1(-2))
    assert "input 'Heater': constant at 4" in done.stderr


def test_a_read_only_file_is_kept(here, capsys):
    (here / "out.csv").write_text("mine")
    (here / "out.csv").chmod(0o444)
    assert main(["simulate", "m.npz", "-o", "out.csv"]) == 1
    assert "out.csv is read-only" in capsys.readouterr().err
    assert (here / "out.csv").read_text() == "mine"


def test_the_examples_of_the_help_parse(capsys):
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    examples = re.findall(r"^  ltmor (.*)", capsys.readouterr().out, re.MULTILINE)
    assert [parser().parse_args(line.split()).model for line in examples] == ["plate.npz"] * 6


def test_a_missed_tolerance_is_a_warning(here, capsys):
    assert main(["simulate", str(VERSION_1), "--output", "out.csv", "--parameter", "k=11"]) == 0
    assert capsys.readouterr().err.startswith("ltmor: warning: The model was not built for this")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("info none.npz", "No such file"),
        ("info in.csv", "not a whole ltmor_dolfinx model"),
        ("simulate m.npz --inputs none.csv --output out.csv", "No such file"),
        ("simulate m.npz --inputs in.csv --output in.csv", "different files"),
        ("simulate m.npz --inputs in.csv --output none/out.csv", "Cannot write"),
        (
            "simulate m.npz --inputs in.csv --output out.csv --column x=other",
            "known inputs are: 'Heater'",
        ),
        ("simulate m.npz --inputs in.csv --output out.csv --column Heater=x", "no column 'x'"),
        ("simulate m.npz --inputs in.csv --output out.csv --end 3", "ends at t = 2"),
        ("simulate m.npz --inputs dates.csv --output out.csv", "Give --dayfirst or --no-dayfirst"),
        ("simulate m.npz --inputs names.csv --output out.csv", "--column INPUT=COLUMN"),
        ("simulate m.npz --output out.csv --parameter k=x", "NAME=NUMBER"),
        ("simulate m.npz -o out.csv --constant heat=1", "known inputs are: 'Heater'"),
        ("simulate m.npz -o out.csv -i in.csv --constant Heater=1 --column Heater=2", "Keep one"),
        ("simulate m.npz -o out.csv --time-unit h", "--time-unit describes a table"),
    ],
)
def test_an_error_is_one_line(here, capsys, arguments, message):
    (here / "dates.csv").write_text("date,heater\n01/02/2024,1\n01/03/2024,2\n")
    (here / "names.csv").write_text("t,x\n0,1\n1,2\n")
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (here / "out.csv").exists()


def test_a_usage_error_is_one_line():
    done = launch.run("-m", "ltmor_dolfinx", "simulate", "m.npz", check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_check(ranks):
    output = launch.run("-m", "ltmor_dolfinx", "check", ranks=ranks).stdout
    assert f"{ranks} rank(s)" in output
    assert output.count("scalar type") == 1
    assert re.search(f"^ADIOS2 +{'yes' if dolfinx.has_adios2 else 'no'}", output, re.MULTILINE)
    assert output.endswith("OK\n")
