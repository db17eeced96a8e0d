import os
import sys
import time
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Test processes run side by side.

from mpi4py import MPI

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

# A module that is first imported during a test would keep whatever that test has patched.
import ltmor_dolfinx.api.reduce
import ltmor_dolfinx.api.reference  # noqa: F401

pytest_plugins = ["support.csv_files", "support.fmus", "support.solvers"]  # For their fixtures.

# Reading its warning filters, pytest loads NumPy and SciPy before the variable above is set.
threadpool_limits(1)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    yield  # The report is printed here.
    if session.testsfailed and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        time.sleep(1)  # For the launcher to pass the report on.
        MPI.COMM_WORLD.Abort(1)  # The other ranks may be waiting for this one.


@pytest.fixture
def data():
    if "LTMOR_DATA" not in os.environ:
        pytest.skip("LTMOR_DATA does not name the folder of public data")
    return Path(os.environ["LTMOR_DATA"])


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()
