"""Runs on 1 to 4 ranks. The tests marked `parallel` also run on two."""

import sys

import pytest
from support import launch
from support.launch import ABORT_ON_ERROR

pytestmark = pytest.mark.launches

# Without it, an assertion that fails on one rank would hang the job.


def start(scenario, prelude, **options):
    return launch.run(
        "-c", f"{prelude}from support import on_ranks; on_ranks.play({scenario!r})", **options
    )


def run(scenario, ranks, folder, **options):
    done = start(scenario, ABORT_ON_ERROR, ranks=ranks, cwd=folder, **options)
    assert done.stdout.count("done") == ranks


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_the_same_outputs_for_any_ranks_and_groups(ranks, tmp_path):
    run("same_outputs", ranks, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_errors_reach_every_rank(ranks, tmp_path):
    run("errors_reach_every_rank", ranks, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "prelude"),
    [
        ("an_uncaught_error_in_solve", ""),
        ("an_uncaught_error_in_a_loaded_model", ""),
        ("an_uncaught_error_in_the_script", ABORT_ON_ERROR),
    ],
    ids=["in solve", "in a loaded model", "in the script"],
)
def test_an_uncaught_error_ends_the_job(scenario, prelude):
    done = start(scenario, prelude, ranks=2, check=False, timeout=60)
    assert "KeyError: 'mine'" in done.stderr
    assert done.returncode != 0
    assert "TIMED OUT" not in done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "ranks"), [("a_caught_error_changes_nothing", 2), ("a_pool_of_threads", 1)]
)
def test_the_process_is_left_as_it_was_found(scenario, ranks, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    run(scenario, ranks, tmp_path)


@pytest.mark.slow
def test_problems_on_thousands_of_communicators(tmp_path):
    run("no_communicator_stays_behind", 2, tmp_path)


def test_the_linear_algebra_on_three_ranks():
    tests = launch.ROOT / "tests" / "linalg" / "test_linalg.py"
    launch.run("-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", tests, ranks=3)


@pytest.mark.slow
def test_no_thread_oversubscription(tmp_path):
    run("one_thread", 2, tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory from /proc")
@pytest.mark.timeout(330)
def test_no_leak(tmp_path):
    run("no_leak", 2, tmp_path, timeout=300)
