"""Thermal pins of a subcircuit, under ngspice."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.linalg
from support.boards import AIR, T_END, Board

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main


@pytest.mark.parametrize("film", [0.0, 2e4])
def test_a_heat_sink_on_a_port_acts_as_in_the_full_problem(film, tmp_path):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    board, resistance, capacitance = Board(film=film), 0.02, 500.0
    ltmor.reduce(board.problem(), T_END, tol=1e-4, any_input=True).save(tmp_path / "m.npz")
    ports = ["--port", "sink", "right", "right", "--port", "junction", "left", "left"]
    assert main(["export", str(tmp_path / "m.npz"), str(tmp_path / "board.cir"), *ports]) == 0
    assert ".subckt board p1_sink p2_junction\n" in (tmp_path / "board.cir").read_text()
    (tmp_path / "bench.sp").write_text(
        f"bench\n.include board.cir\nX1 case junction board\nI1 0 junction PWL(0 0 1u 400)\n"
        f"Vair air 0 {AIR}\nR1 case air {resistance}\nC1 case air {capacitance}\n"
        ".control\nset numdgt=15\nset wr_singlescale\ntran 0.02 100 0 0.02\n"
        "wrdata out.txt v(junction) v(case)\nquit\n.endc\n.end\n"
    )
    done = subprocess.run(
        ["ngspice", "-b", "bench.sp"], cwd=tmp_path, capture_output=True, text=True, timeout=100
    )
    assert not re.search("error|warning", done.stdout + done.stderr, re.IGNORECASE), done.stderr
    times, *found = np.loadtxt(tmp_path / "out.txt").T

    dense = board.dense()
    (A, M), (left, right) = dense.matrices, dense.vectors.values()
    port = np.outer(right, right)
    rates, shapes = scipy.linalg.eigh(A + port / resistance, M + capacitance * port)
    fields = -np.expm1(-np.outer(times, rates)) / rates * (400 * left @ shapes) @ shapes.T
    for values, row in zip(found, (left, right), strict=True):
        assert values - AIR == pytest.approx(fields @ row, abs=2e-4 * (fields @ row).max())


def test_ports_come_first_and_bad_ones_get_their_true_cause(tmp_path):
    loads = [ltmor.Load(np.eye(2), [1.0, 1.0], name=["P", "Q"])]
    problem = ltmor.ParabolicProblem.from_matrices(
        np.eye(2), np.eye(2), loads=loads, outputs={"S": [1.0, 0], "T": [0, 1.0]}
    )
    model, path = ltmor.reduce(problem, 1.0), tmp_path / "pair.cir"
    with pytest.warns(ltmor.AccuracyWarning, match="any_input=True"):
        model.export(path, ports={"case": ("Q", "T")})
    assert ".subckt pair p1_case u1_P y1_S\n" in path.read_text()
    for message, ports in {
        "Unknown input 'T'": {"case": ("T", "Q")},
        "same input": {"a": ("Q", "T"), "b": ("Q", "S")},
        "a pair": {"case": "Q"},
        "must be a dict": [("Q", "T")],
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            model.export(path, ports=ports)
    with pytest.raises(ValueError, match=r"Only a '\.cir'"):
        model.export(tmp_path / "pair.fmu", ports={"case": ("Q", "T")})
