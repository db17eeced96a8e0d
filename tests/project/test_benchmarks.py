"""The benchmarks use private names, so their measurements run here at a small size."""

import json

import numpy as np
import pytest
from petsc4py import PETSc
from support.launch import ROOT, run

pytestmark = [pytest.mark.slow, pytest.mark.by_build]


def measured(task, **arguments):
    arguments |= {"name": "cube", "arguments": [6], "tol": 1e-5}
    return json.loads(run(ROOT / "benchmarks" / "measure.py", task, json.dumps(arguments)).stdout)


def test_the_error_of_ours_is_within_its_bound():
    result = measured("ours")
    assert result["bound"] / 10 < result["error"] <= result["bound"] <= 1e-5


@pytest.mark.skipif(PETSc.ScalarType is np.complex128, reason="the peers run in the real build")
def test_the_peers_are_tuned_to_the_tolerance():
    result = measured("peers", which=["high order", "petsc"])
    assert 1e-6 < result["high order"]["error"] <= 1e-5
    assert 1e-6 < result["ts"]["error"] <= 1e-5 < result["loop"]["error"]


@pytest.mark.skipif(PETSc.ScalarType is np.complex128, reason="the loop runs in the real build")
def test_the_loop_of_a_saddle_point_solves_the_same_problem():
    result = json.loads(run(ROOT / "benchmarks" / "measure_constraints.py", "Biot", "6").stdout)
    assert result["ours"]["certified"] and result["gap"] < 1e-5
