"""Series with several samples to a line, such as earthquake records."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.csv_files import ONE_FOLDER

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import AccuracyWarning
from ltmor_dolfinx.cli.main import main

TITLE = "A RECORD FOR TESTS\nSomewhere, 2/3/2004, Station 5, 270\nACCELERATION IN UNITS OF G\n"
HEADERS = [
    "NPTS= {:6d}, DT=   .0200 SEC",
    "NPTS={},DT=0.02 SEC,  0 POLE @ 25.0 HZ",
    "npts= {}, dt= 20 msec",
    "{:6d}    0.0200    NPTS, DT",
    "{} .2E-01 NPTS, DT",
]
SWAY = np.round(np.sin(0.3 * np.arange(40)) * np.arange(40), 3).tolist()


def lines(values, width, spelling="{:15.7E}"):
    rows = (values[first : first + width] for first in range(0, len(values), width))
    return "".join("".join(map(spelling.format, row)) + "\n" for row in rows)


def evenly(values, step=0.02):
    return (step * np.arange(len(values))).tolist(), values


@ONE_FOLDER
@given(
    values=st.lists(st.integers(-9999, 9999).map(lambda n: n / 1000), min_size=2, max_size=30),
    header=st.sampled_from(HEADERS),
    width=st.integers(1, 8),
    spelling=st.sampled_from(["{:15.7E}", "{:10.3E}", "{},", "{}\t"]),
    ending=st.sampled_from(["", "\n\n", "*** End Data ***\n"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    options=st.sampled_from([{}, {"step": 0.02}, {"skip": 4}, {"wrapped": True}]),
)
def test_a_record_of_peer(read, values, header, width, spelling, ending, newline, options):
    text = f"{TITLE}{header.format(len(values))}\n{lines(values, width, spelling)}{ending}"
    assert read(text.replace("\n", newline), 0, missing=[], **options) == evenly(values)


RECORD = f"{TITLE}{HEADERS[0].format(40)}\n{lines(SWAY, 5)}"


def test_decimal_commas(read):
    assert read(RECORD.replace(".", ","), 0) == evenly(SWAY)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RECORD.replace(" 40,", " 45,"), {}, "row 4.*announces 45 samples, but it has 40"),
        (RECORD + " 1.0\n", {"step": 0.02}, "announces 40 samples, but it has 41"),
        (RECORD.replace(f"{SWAY[16]:.7E}", "x"), {}, "has 15 before 'x' in row 8"),
        (RECORD.split("SEC")[0], {}, "but it has 0"),
        (RECORD, {"column": 1}, "no column 1.*column 0"),
        (RECORD, {"time": 0}, "Leave out time="),
        (RECORD.replace(".0200", "0"), {}, "Give step="),
        (lines(SWAY, 5), {"wrapped": True}, "Give step="),
        (lines(SWAY, 6), {"step": 0.02}, "row 7.*4 cells.*wrapped=True"),
        ("1,2,3\n4,,6\n7\n", {"step": 1, "wrapped": True}, "row 2.*gap"),
    ],
)
def test_a_refusal(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"column": 0} | options)


def test_another_step_than_the_headers(read):
    with pytest.warns(AccuracyWarning, match="overrides the 0.02 s"):
        assert read(RECORD, 0, step=0.01) == evenly(SWAY, 0.01)


@pytest.mark.parametrize("names", ["", "t a\n"])
def test_a_table_under_such_a_header_stays_a_table(read, names):
    assert read(f"NPTS= 3, DT= 0.5 SEC\n{names}0 7\n0.5 8\n1 6\n", 1) == evenly([7, 8, 6], 0.5)


@pytest.mark.parametrize("title", ["", "Five words in this title\n", "Site A, 90\nSamples: 40\n"])
@pytest.mark.parametrize("spelling", ["{:9.3f}", "{},", "{};"])
@pytest.mark.parametrize("values", [SWAY, [0.0, 1.0, 5.0, 1.0, 0.0] * 3], ids=["sway", "periodic"])
def test_any_other_series_is_doubted_and_the_remedy_works(read, title, spelling, values):
    text = title + lines(values, 5, spelling)
    with pytest.warns(AccuracyWarning, match="only column 0 of its 5.*wrapped=True"):
        read(text, 0, step=0.02)
    assert read(text, 0, step=0.02, wrapped=True) == evenly(values)
    assert read(text, 0, step=0.02, wrapped=False) == evenly(values[::5])


def test_later_columns_are_doubted_only_if_the_lines_run_on(read):
    with pytest.warns(AccuracyWarning, match="wrapped=True"):
        read(lines(SWAY, 5), 2, step=0.02)
    assert read(lines(np.reshape(SWAY, (5, 8)).T.ravel(), 5), 1, step=0.02) == evenly(SWAY[8:16])


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("4 0.5\n1 2 3\n4 5 6\n7\n", "row 1.*2 samples.*skip=1", [4, 0.5, 1, 2, 3, 4, 5, 6, 7]),
        ("1 (2) 3\n4 5 6\n7\n", r"row 1.*left out.*'\(2\)'", [4, 5, 6, 7]),
        ("1 2 3\n4 5 6\nvelocity\n7 8 9\n", "row 4.*left out", [1, 2, 3, 4, 5, 6]),
    ],
)
def test_a_series_with_other_numbers_around_it(read, text, message, values):
    with pytest.warns(AccuracyWarning, match=message):
        assert read(text, 0, step=1, wrapped=True)[1] == values


def test_an_oscillator_under_a_record(tmp_path, monkeypatch, capsys):
    """At resonance, a sine of 0.1 g drives it to the peak 0.1 g t / (2 omega)."""
    monkeypatch.chdir(tmp_path)
    omega, sine = 2 * np.pi, 0.1 * np.sin(2 * np.pi * 0.02 * np.arange(201))
    (tmp_path / "x.AT2").write_text(f"{TITLE}{HEADERS[3].format(201)}\n{lines(sine, 5)}")
    ground = ltmor.Load(np.array([-9.81]), ltmor.Table.read_csv("x.AT2", 0), name="ground")
    problem = ltmor.WaveProblem.from_matrices(
        None, np.array([[omega**2]]), loads=[ground], outputs={"sway": np.ones(1)}
    )
    ltmor.reduce(problem, 4.0).save("x.npz")
    command = ["simulate", "x.npz", "--column", "ground=0", "-o", "out.csv", "-i"]
    assert main([*command, "x.AT2"]) == 0
    sway = np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1]
    assert abs(sway).max() == pytest.approx(0.981 * 4 / (2 * omega), rel=2e-3)

    (tmp_path / "bare.txt").write_text(lines(sine[:200], 5))
    assert main([*command, "bare.txt", "--step", "0.02"]) == 0
    assert "give --wrapped; if it is a table, --no-wrapped" in capsys.readouterr().err
    assert main([*command, "bare.txt", "--step", "0.02", "--wrapped"]) == 0
    assert len(np.loadtxt("out.csv", delimiter=",", skiprows=1)) == 200
