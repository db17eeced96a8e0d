"""Runs on 1 to 4 ranks. The tests marked `parallel` also run on two."""

import sys

import launch
import pytest

pytestmark = pytest.mark.launches

SCRIPT = launch.ROOT / "tests" / "on_ranks.py"


def run(scenario, ranks, folder):
    assert (
        launch.run("-m", "mpi4py", SCRIPT, scenario, ranks=ranks, cwd=folder).stdout.count("done")
        == ranks
    )


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_the_same_outputs_for_any_ranks_and_groups(ranks, tmp_path):
    run("same_outputs", ranks, tmp_path)


@pytest.mark.parametrize("ranks", [2, 3])
def test_errors_reach_every_rank(ranks, tmp_path):
    run("errors_reach_every_rank", ranks, tmp_path)


def test_an_uncaught_error_in_solve_ends_the_job():
    done = launch.run(SCRIPT, "an_uncaught_error_in_solve", ranks=2, check=False, timeout=60)
    assert "KeyError: 'mine'" in done.stderr
    assert done.returncode != 0
    assert "TIMED OUT" not in done.stdout + done.stderr


def test_no_thread_oversubscription(tmp_path):
    run("one_thread", 2, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")
def test_no_leak(tmp_path):
    run("no_leak", 2, tmp_path)
