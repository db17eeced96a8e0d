"""Warnings and refusals name what is at fault, and their remedies work."""

import random

from mpi4py import MPI

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.sparse as sp
from support import cases, stable_cases
from support.reference import whole_matrix
from ufl import dot, dx, grad

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import AccuracyWarning, Load
from ltmor_dolfinx.offline.advice import advisor as estimator
from ltmor_dolfinx.signals import signal


def rod(size=8):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def plate_matrices(degree=1):
    m, a = cases.heat_forms(cases.space(4, degree=degree, comm=MPI.COMM_SELF))
    return whole_matrix(m), whole_matrix(a)


@pytest.mark.parametrize(("part", "side"), [(sp.triu, "upper"), (sp.tril, "lower")])
@pytest.mark.parametrize("cut", ["M", "A", "M A", "damping"])
def test_one_triangle_of_a_wave(part, side, cut):
    M, A = plate_matrices()
    given = {"M": M, "A": A, "damping": 0.1 * M}
    given |= {name: part(given[name]) for name in cut.split()}
    with pytest.raises(
        ValueError, match=f"{cut.split()[0]} has entries only in its {side}"
    ) as caught:
        ltmor.WaveProblem.from_matrices(**given)
    remedy = str(caught.value).partition(" X as ")[2].rstrip(".")
    for name in cut.split():
        given[name] = eval(remedy, {"X": given[name], "scipy": scipy})
    assert abs(given["A"] - A).max() < 1e-14
    ltmor.WaveProblem.from_matrices(**given)


@pytest.mark.parametrize("degree", [1, 2])
def test_one_triangle_of_a_heat_problem(degree):
    M, A = plate_matrices(degree)
    for given in (sp.triu(M), sp.triu(A)), (None, sp.tril(A + 50 * M)), (None, np.triu(rod())):
        with pytest.warns(AccuracyWarning, match="only in its .* triangle.*solved as given"):
            ltmor.ParabolicProblem.from_matrices(*given)


@pytest.mark.parametrize(
    "rates", [[1, 1], [1, 1, 1], [1e-3, 10, 1e5, 0], [1e5, 10, 1e-3, 1.0], [3.0] * 40]
)
def test_a_chain_is_no_triangle(rates):
    for A in np.diag(rates) - np.diag(rates[:-1], -1), np.diag(rates) - np.diag(rates[1:], -1):
        assert "non-symmetric" in repr(ltmor.ParabolicProblem.from_matrices(None, A, u0=1.0))


def test_a_dirichlet_row_is_no_triangle():
    M, A = np.diag([0, 1.0]), np.array([[1.0, 0], [-1, 4]])
    problem = ltmor.ParabolicProblem.from_matrices(M, A, u0=np.eye(2)[1])
    assert ltmor.reduce(problem, 1.0).solve([1.0]).array(0)[1] == pytest.approx(np.exp(-4))


@pytest.mark.parametrize("penalty", [1e12, 1e36])
def test_supports_held_by_a_large_stiffness(penalty):
    """Like that of a serendipity element, this mass has large negative entries."""
    M, A = rod(30) + 0.1 * np.eye(30), rod(30)
    A[0, 0] = penalty
    problem = ltmor.WaveProblem.from_matrices(M, A, loads=[Load(np.eye(30)[-1], np.sin)])
    clamped = ltmor.WaveProblem.from_matrices(
        M[1:, 1:], A[1:, 1:], loads=[Load(np.eye(29)[-1], np.sin)]
    )
    held, exact = (ltmor.reduce(each, 9.0).solve([9.0]).array(0) for each in (problem, clamped))
    np.testing.assert_allclose(held[1:], exact, atol=1e-5)


@pytest.fixture
def few_pieces(monkeypatch):
    monkeypatch.setattr(signal, "_MAX_PIECES", 4096)


def heated_rod(load=1.0, **options):
    loads, outputs = [Load(np.ones(8), load, name="q")], {"y": np.eye(8)[3]}
    return ltmor.ParabolicProblem.from_matrices(
        None, rod(), loads=loads, outputs=outputs, **options
    )


def test_a_signal_with_too_many_pieces(few_pieces):
    def rectified(t):
        return np.maximum(np.sin(100 * np.pi * t), 0)

    cause = "'q' needs more than the limit of 4,096 polynomial pieces"
    with pytest.warns(AccuracyWarning, match=cause):
        ltmor.reduce(heated_rod(rectified), 100.0)
    with pytest.warns(AccuracyWarning, match=cause):
        ltmor.reduce(heated_rod(), 100.0, any_input=True).solve([100], inputs={"q": rectified})


@pytest.mark.parametrize("size", [0.1, 4])
def test_a_noisy_parameter(few_pieces, size):
    noise = random.Random(0)

    def with_film(film):
        parameter = ltmor.Parameter(0, 10, stiffness=np.eye(8), signal=film)
        return heated_rod(parameters={"h": parameter})

    with pytest.warns(AccuracyWarning, match="too rough or noisy"):
        model = ltmor.reduce(with_film(lambda t: 5 + size * noise.random()), 1.0)
    assert len(model._contents.system.parameters.signals[0].signal.pieces.errors) <= 512
    with pytest.warns(UserWarning) as caught:
        solution = model.solve([1.0])
    assert "too rough or noisy" in str(caught[-1].message)
    mean = ltmor.reduce(with_film(5 + size / 2), 1.0).solve([1.0])
    assert solution.outputs["y"] == pytest.approx(mean.outputs["y"], rel=size / 50)


def shaken_column(cells, motion):
    V = cases.space(cells, 1, size=30.0)
    u, v, _ = cases.symbols(V)
    a, base = 7.6e7 * dot(grad(u), grad(v)) * dx, ltmor.Boundary(cases.wall(V, 1.0), motion)
    outputs = {"shear": ltmor.Flux(base)}
    problem = ltmor.WaveProblem(1900 * u * v * dx, a, damping=2e-3 * a, bcs=[base], outputs=outputs)
    return ltmor.reduce(problem, 2.0, tol=1e-3)


def test_a_damped_reaction_at_the_rows_of_a_table():
    times = np.linspace(0, 2, 101)
    table = ltmor.Table(times, 0.02 * times**2 * np.exp(-times) * np.sin(9 * times))
    peaks = []
    for cells in (60, 600):
        model = shaken_column(cells, table)
        with pytest.warns(AccuracyWarning, match="'shear' is read at a kink.*halfway.*CubicSpline"):
            model.solve(times)
        smooth = shaken_column(cells, scipy.interpolate.CubicSpline(table.times, table.values))
        for solution in model.solve(np.append(times[:-1] + 0.01, 2)), smooth.solve(times):
            peaks.append(abs(solution.outputs["shear"]).max())
    assert np.ptp(peaks) < 0.02 * peaks[0]


def swaying(offset, t_end):
    V = cases.space(4, 1)
    m, a = cases.heat_forms(V)
    support = ltmor.Boundary(cases.wall(V, 1.0), lambda t: offset + np.sin(0.4 * t))
    outputs = {"R": ltmor.Flux(support)}
    problem = ltmor.WaveProblem(m, a, damping=0.01 * a, bcs=[support], u0=offset, outputs=outputs)
    return ltmor.reduce(problem, t_end, tol=1e-6)


@pytest.mark.parametrize("t_end", [1.0, 5.0])
def test_a_support_that_moves_about_an_offset(t_end):
    plain, offset = (swaying(each, t_end).solve(np.linspace(0, t_end, 201)) for each in (0, 300))
    bounds = offset.output_bounds["R"] + plain.output_bounds["R"]
    assert (abs(offset.outputs["R"] - plain.outputs["R"]) <= bounds).all()
    assert bounds.max() < 1e-7


def test_reduce_warns_if_the_rounding_of_an_offset_would_make_solve_warn():
    with pytest.warns(AccuracyWarning, match="'R' is .* times its tolerance"):
        swaying(3e4, 1.0)


def with_a_resonance(growth, coupling=1e-6):
    A = scipy.linalg.block_diag(4040.1 * rod(200), [[-growth, 1889], [-1889, -growth]])
    A[200, 100] = A[66, 201] = coupling
    loads, outputs = [np.append(np.ones(200), [0, 0])], {"y": np.eye(202)[66]}
    return ltmor.ParabolicProblem.from_matrices(None, A, loads=loads, outputs=outputs)


@pytest.mark.parametrize("coupling", [1e-6, 1e-3, 1])
def test_a_fast_oscillation_that_grows_is_refused(coupling):
    with pytest.raises(ValueError, match=r"grows like exp\(22 t\)"):
        ltmor.reduce(with_a_resonance(22, coupling), 1.0, tol=1e-4)


def test_the_estimate_of_a_single_mode_covers_its_error():
    with pytest.warns(AccuracyWarning, match="estimates"):
        model = ltmor.reduce(stable_cases.column(degree=2).problem, stable_cases.T, rank=1)
    solution = model.solve([stable_cases.T])
    assert 0.01 < abs(solution.outputs["peak"] - 10.00045) <= solution.output_bounds["peak"] + 2e-5


def test_a_shortfall_without_parameters(monkeypatch):
    """As when a component is found to be lost in rounding only after the space is complete."""
    monkeypatch.setattr(estimator, "_component_bound_ratio", lambda *_: 0.0)
    A = scipy.linalg.block_diag(rod(30), 100 * rod(30))
    loads = [Load(np.eye(60)[3] + 1e-6 * np.eye(60)[40], name="q"), np.eye(60)[50]]
    problem = ltmor.ParabolicProblem.from_matrices(None, A, loads=loads)
    with pytest.warns(AccuracyWarning, match="because a component of the system moves so little"):
        ltmor.reduce(problem, 1.0, tol=1e-3, any_input=True)
