"""Other stacks than the one at hand."""

import platform
import runpy
import sys

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import cases
from support.model_files import VERSION_1

import ltmor_dolfinx as ltmor


def test_an_old_dolfinx_is_refused_before_any_work(monkeypatch):
    V = cases.space(2)
    monkeypatch.setattr(dolfinx, "__version__", "0.8.0")
    for use in (lambda: ltmor.ParabolicProblem, lambda: ltmor.load(VERSION_1, V)):
        with pytest.raises(ImportError, match="0.9 or later, but this is 0.8.0"):
            use()
    monkeypatch.setattr(dolfinx, "__version__", "0.12.0.dev0")
    assert callable(ltmor.reduce)


@pytest.mark.parametrize("scalar", [np.float32, np.complex64])
def test_single_precision_is_refused_before_any_work(monkeypatch, capsys, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    monkeypatch.setattr(sys, "argv", ["ltmor", "check"])
    with pytest.raises(SystemExit, match="1"):
        runpy.run_module("ltmor_dolfinx")
    assert f"double precision, but this one has {scalar.__name__}" in capsys.readouterr().err


def test_the_remedy_for_a_python_that_is_too_old_for_the_wheels(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    with monkeypatch.context() as patch, pytest.raises(ImportError) as caught:
        patch.setattr(sys, "version_info", (3, 11, 0))
        ltmor.reduce  # noqa: B018
    assert "under Python 3.12 or later" in str(caught.value)


def test_matrices_with_64_bit_indices():
    rows, columns = np.array([0, 0, 1, 1, 2, 3], np.int64), np.array([0, 1, 0, 1, 2, 3], np.int64)
    stiffness = scipy.sparse.csr_array(([2.0, -1, -1, 2, 1, 1], (rows, columns)))
    assert stiffness.indices.dtype == np.int64
    problem = ltmor.ParabolicProblem.from_matrices(np.eye(4), stiffness, u0=1.0)
    np.testing.assert_allclose(ltmor.reduce(problem, 1.0).solve([1.0]).array(0), 1 / np.e)
