"""A model with estimates does all that any other does, and calls its errors estimates."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.signal
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import cases
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.cli.main import main
from ltmor_dolfinx.offline.space import reductor

TIMES = np.linspace(0, 600, 61)


@pytest.fixture(scope="module")
def plate():
    """As a newcomer writes it."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [0.1, 0.1]], [24, 24])
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    h = fem.Constant(square, default_scalar_type(50))
    return ltmor.ParabolicProblem(
        3.4e6 * u * v * dx,
        40 * inner(grad(u), grad(v)) * dx + h * u * v * ds,
        loads=[ltmor.Load(1e7 * x[0] * v * dx, 1.0, name="heater"), ltmor.Load(h * 293 * v * ds)],
        u0=293.0,
        outputs={"sensor": ltmor.Probe((0.05, 0.05))},
        parameters={"h": ltmor.Parameter(10, 500, constant=h)},
    )


@pytest.fixture(scope="module")
def model(plate):
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(reductor, "ProofTerms")  # It needs nothing of the proof.
        return ltmor.reduce(plate, 600.0, certify=False)


def covers(solution, values):
    return (
        abs(solution.outputs["sensor"] - values) <= solution.output_bounds["sensor"] + 1e-11
    ).all()


def test_it_matches_the_loop_at_another_value(plate, model):
    options = {"parameters": {"h": 333.0}, "scheme": "backward-euler"}
    solution = model.solve(TIMES, **options)
    assert covers(solution, ltmor.solve_full(plate, TIMES, **options).outputs["sensor"])
    assert not solution.certified
    assert model.rank < 300


def test_it_estimates_anew_outside_its_range(model):
    with pytest.warns(ltmor.AccuracyWarning) as caught:
        solution = model.solve(TIMES, parameters={"h": 1e6})
    assert solution.error_bound > 1e-6 > model.solve(TIMES).error_bound
    assert "The error estimate" in str(caught[-1].message)


def test_it_is_saved_and_says_estimate(model, tmp_path, capsys):
    model.save(path := str(tmp_path / "m.npz"))
    loaded = ltmor.load(path)
    solution, before = loaded.solve(TIMES), model.solve(TIMES)
    np.testing.assert_allclose(solution.outputs["sensor"], before.outputs["sensor"], rtol=1e-13)
    assert solution.error_bound == pytest.approx(before.error_bound, rel=1e-3)
    assert main(["simulate", path, "-o", str(tmp_path / "out.csv")]) == 0
    legend = ltmor.plot.outputs(solution).get_legend().get_texts()[0].get_text()
    for text in repr(loaded), repr(solution), capsys.readouterr().out, legend:
        assert "estimate" in text
        assert "bound" not in text


def test_it_steps_and_exports(model, tmp_path):
    simulation, solution = model.start(), model.solve(TIMES[1:])
    assert covers(solution, [simulation.step(10.0)["sensor"] for _ in TIMES[1:]])
    assert not simulation.solution().certified
    system = model.to_state_space()
    inputs = np.column_stack([signal(TIMES) for signal in system.input_signals])
    y = scipy.signal.lsim(system, inputs, TIMES, X0=system.initial_state)[1] + system.output_offset
    np.testing.assert_allclose(y[1:], solution.outputs["sensor"], atol=1e-6)
    model.export(tmp_path / "x.cir")
    assert "the error estimate was" in (tmp_path / "x.cir").read_text()


@pytest.mark.filterwarnings("ignore:The (error )?estimate")
@pytest.mark.parametrize("way", ["truncate", "rank"])
@pytest.mark.parametrize("h", [50.0, lambda t: 50 + t / 2], ids=["fixed", "varying"])
def test_a_few_modes_keep_an_honest_estimate(plate, model, way, h):
    small = (
        model.truncate(4) if way == "truncate" else ltmor.reduce(plate, 600, rank=4, certify=False)
    )
    options = {"parameters": {"h": h}, "scheme": "backward-euler"}
    solution = small.solve(TIMES, **options)
    assert small.rank == 4
    assert 1e-6 < small.report.error_bound < 0.1
    assert covers(solution, ltmor.solve_full(plate, TIMES, **options).outputs["sensor"])


def test_the_rule_of_the_paper_starts_the_space():
    case = cases.heated_plate()
    model = ltmor.reduce(case.problem, 1.0, sampling=ltmor.MobiusRule(1, 9, 6), certify=False)
    proved = ltmor.reduce(case.problem, 1.0, tol=1e-9).solve([1.0]).array(0)
    assert any(point.imag for point in model.report.laplace_points)
    np.testing.assert_allclose(model.solve([1.0]).array(0), proved, atol=1e-6 * abs(proved).max())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tol": math.inf}, ValueError, "nothing is asked.*Give output_tol="),
        ({"tol": math.inf, "output_tol": 1e-3, "rank": 3}, ValueError, "leave out tol="),
        ({"certify": "no"}, TypeError, "certify must be True or False"),
    ],
)
def test_bad_options(plate, options, error, message):
    with pytest.raises(error, match=message):
        ltmor.reduce(plate, 600.0, **options)


def test_a_negative_damping_is_refused_all_the_same():
    hidden = np.array([[1.0, -3], [-3, 1]])  # Its diagonal does not show that.
    problem = ltmor.WaveProblem.from_matrices(
        None, np.diag([1.0, 4]), damping=hidden, loads=[np.ones(2)]
    )
    with pytest.raises(ValueError, match="damping is negative"):
        ltmor.reduce(problem, 5.0, certify=False)
