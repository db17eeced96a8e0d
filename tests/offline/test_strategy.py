"""A proof that would not pay gives way to estimates, and a hopeless problem is told so."""

import math

import jobs
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import cases
from support.reference import true_error

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.common.work import Budget, TooCostlyError, charge, spending
from ltmor_dolfinx.offline import greedy
from ltmor_dolfinx.offline.enrich import effort


def test_a_budget_refuses_work_before_it_is_done():
    charge(math.inf)  # There is none yet.
    with spending(budget := Budget(10.0)):
        charge(4.0)
        for work in (7.0,), (1.0, 11):
            with pytest.raises(TooCostlyError):
                charge(*work)
    assert budget.spent == 4


def warned_once(message, job, **options):
    with pytest.warns(ltmor.AccuracyWarning, match=message) as caught:
        model = ltmor.reduce(job.problem, job.t_end, **{"tol": job.tol} | options)
    assert len(caught) == 1
    return model


def dense_modes(job):
    """The frequencies of a structure, and what each mode takes of the load and gives to the tip."""
    system = job.problem._system
    stiffness, mass = (
        terms[0].rows.toarray() for terms in (system.free.stiffness, system.free.mass)
    )
    spans, shapes = scipy.linalg.eigh(mass, stiffness)
    free = ~system.unknowns.fixed
    load, row = system.inputs[0].vectors[0][free], system.outputs["tip"].rows[0][0, free]
    return spans**-0.5, (load @ shapes) * (row @ shapes)


def test_a_strip_that_rings_for_long_gets_an_estimate():
    job, times = jobs.steel_strip(), np.linspace(0.005, 1, 2000)
    solution = warned_once("estimates.*the proof would cost far more", job).solve(times)
    omega, shares = dense_modes(job)
    tone = 2 * np.pi / 0.005
    swings = np.cos(np.outer(times - 0.005, omega)) - np.cos(np.outer(times, omega))
    exact = 500 * swings @ (shares * tone**2 / (tone**2 - omega**2))
    assert not solution.certified
    assert (abs(solution.outputs["tip"] - exact) <= solution.output_bounds["tip"]).all()
    assert solution.output_bounds["tip"].max() <= job.tol * np.ptp(exact)


def pushed_chain(signal, size=200):
    """Unit masses on unit springs, held at one end and pushed at the other."""
    ones, tip = np.ones(size), np.eye(size)[-1]
    stiffness = scipy.sparse.diags([-ones[1:], 2 * ones - tip, -ones[1:]], [-1, 0, 1])
    problem = ltmor.WaveProblem.from_matrices(
        scipy.sparse.identity(size), stiffness, loads=[ltmor.Load(tip, signal)], outputs={"y": tip}
    )
    return jobs.Job(problem, 30_000.0, 1e-4, 0)


@pytest.mark.parallel
def test_a_small_wave_that_rings_in_all_modes_is_estimated():
    job = pushed_chain(1.0)
    times, angles = np.linspace(0, job.t_end, 300), np.pi * (2 * np.arange(200) + 1) / 401
    solution = warned_once("estimates.*the proof would cost far more", job).solve(times)
    omega = 2 * np.sin(angles / 2)
    exact = (1 - np.cos(np.outer(times, omega))) @ (4 / 401 * (np.sin(200 * angles) / omega) ** 2)
    assert not solution.certified
    assert (abs(solution.outputs["y"] - exact) <= solution.output_bounds["y"]).all()
    assert solution.output_bounds["y"].max() <= job.tol * np.ptp(exact)


@pytest.mark.slow
def test_a_small_wave_whose_fastest_modes_only_follow_the_load_is_proved(caplog):
    caplog.set_level("INFO", "ltmor_dolfinx")
    job = pushed_chain(lambda t: np.exp(-(((t - 30) / 4) ** 2)))
    solution = ltmor.reduce(job.problem, job.t_end, tol=job.tol).solve([job.t_end])
    assert "will be estimated" in caplog.text  # For a while.
    assert solution.certified and solution.error_bound <= job.tol


@pytest.mark.slow
def test_a_released_beam_is_told_to_keep_to_its_tip():
    job, times = jobs.released_beam(), np.linspace(0.81, 4, 500)
    warned_once("gave up.*keep to the outputs, which meet their tolerances, by tol=math.inf", job)
    model = ltmor.reduce(job.problem, 4.0, tol=math.inf, output_tol=job.tol, certify=False)
    omega, shares = dense_modes(job)
    late, whole = np.outer(times - 0.8, omega), np.outer(times, omega)
    exact = (np.cos(late) + (np.sin(late) - np.sin(whole)) / (0.8 * omega)) @ shares
    solution = model.solve(times)
    assert (abs(solution.outputs["tip"] - exact) <= solution.output_bounds["tip"]).all()
    assert model.rank < 60


@pytest.mark.parallel
@pytest.mark.parametrize("seconds", [0.0, 0.005])
def test_the_estimates_go_on_where_the_budget_ends(monkeypatch, seconds):
    monkeypatch.setattr(effort, "_PROOF", seconds)
    monkeypatch.setattr(effort, "loop_seconds", lambda _: 0.0)
    case = cases.thermal_shock()
    model = warned_once("would cost far more", jobs.Job(case.problem, case.t_end, 1e-6, 0))
    error, estimate = true_error(model, case.exact, case.V)
    assert error - 1e-11 <= estimate <= 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("make", [cases.advection, cases.two_species])
def test_the_proof_is_taken_up_again_on_the_space_of_the_estimates(monkeypatch, make):
    monkeypatch.setattr(greedy, "oscillates", lambda _: True)
    monkeypatch.setattr(greedy, "is_in_doubt", lambda reductor, *_: reductor.space.size > 0)
    case = make()
    model = ltmor.reduce(case.problem, case.t_end, tol=1e-4)
    error, bound = true_error(model, case.exact, case.V)
    assert error <= bound <= 1e-4
    assert model.solve([case.t_end]).certified
