"""Nested growth ends soon after the space is good enough."""

import warnings

import numpy as np
import pytest
import ufl
from support import cases
from support.reference import Case, true_error
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.offline.nested import extension, inputs
from ltmor_dolfinx.offline.nested.rounds import Rounds

pytestmark = pytest.mark.parallel


def after(errors, may_shrink=True):
    """The rounds whose spaces had these errors, by size; the last is not known yet."""
    rounds = Rounds([0], 4, may_shrink)
    rounds.sizes = [1]
    for size in errors:
        rounds.close(size)
        rounds.record(errors.get(rounds.sizes[-2], np.inf), 1e-6)
    return rounds


@pytest.mark.parametrize(
    ("errors", "may_shrink", "count"),
    [
        ({100: 1e3, 150: 0.5, 200: 0}, True, 16),  # Fast: the least share.
        ({100: 1.0, 150: 0.9, 200: 0}, True, 50),  # Slow: a quarter, however near the aim.
        ({100: 1.0, 150: 2.0, 200: 0}, True, 50),
        ({100: 1e3, 150: 0.5, 200: 0}, False, 50),
    ],
)
def test_a_round_shrinks_only_while_the_error_falls_fast(errors, may_shrink, count):
    assert after(errors, may_shrink).next(1.0, 1e-6).count == count


def test_a_smooth_problem_takes_one_factorisation():
    case = cases.heated_plate(40)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-3, certify=False)
    error, estimate = true_error(model, case.exact, case.V)
    assert error <= estimate <= 1e-3
    assert model.report.factorisations == 1 and model.rank <= 12


@pytest.mark.slow
def test_a_turning_gaussian_takes_under_twice_the_vectors_of_its_proof():
    V = cases.space(30)
    u, v, x = cases.symbols(V)
    flow = ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    a = inner(1e-4 * grad(u), grad(v)) * dx + inner(ufl.dot(flow, grad(u)), v) * dx
    walls = [cases.wall(V, where=cases.everywhere)]

    def start(x):
        return np.exp(-300 * ((x[0] - 0.72) ** 2 + (x[1] - 0.5) ** 2))

    case = Case(inner(u, v) * dx, a, 10.0, bcs=walls, u0=start, steps=64)
    proved, model = (ltmor.reduce(case.problem, 10.0, tol=1e-4, certify=c) for c in (True, False))
    error, estimate = true_error(model, case.exact, V)
    assert error <= estimate <= 1e-4
    assert model.rank < 2 * proved.report.trial_dimension


def test_inputs_that_jump_apart_are_added_at_one_point_alone():
    V, random = cases.space(20), np.random.default_rng(0)
    _, v, x = cases.symbols(V)

    def steps():
        return ltmor.Table(np.linspace(0, 1, 11), random.random(11), interpolation="previous")

    shapes = {
        f"q{i}": ufl.exp(-50 * (x[0] - i / 4) ** 2 - 20 * (x[1] - i / 5) ** 2) for i in range(4)
    }
    loads = [ltmor.Load(inner(q, v) * dx(degree=2), steps(), name=n) for n, q in shapes.items()]
    case = Case(*cases.heat_forms(V), 1.0, loads, [cases.wall(V)], breaks=np.arange(1, 10) / 10)
    model = ltmor.reduce(case.problem, 1.0, tol=1e-3, certify=False)
    assert model.report.solves <= model.rank + len(shapes)
    alone = dict.fromkeys(shapes, 0.0) | {"q1": steps()}
    with warnings.catch_warnings(action="ignore"):
        error, estimate = true_error(model, case.exact_for(alone), V, inputs=alone)
    assert error <= estimate < 1e-2


@pytest.mark.parametrize("tol", [1e-3, 1e-12])
def test_an_input_that_training_hardly_moves_is_not_taken_for_trained(tol, monkeypatch):
    signals = {
        "steps": ltmor.Table([0, 0.3, 0.6, 1], [1, 3, 0, 0], interpolation="previous"),
        "idle": 0.0,
        "late": ltmor.Table([0, 1 - 1e-15, 1], [0, 1, 1], interpolation="previous"),
        "smooth": np.sin,
    }
    loads = [ltmor.Load(np.eye(4)[i], s, name=n) for i, (n, s) in enumerate(signals.items())]
    found = []
    monkeypatch.setattr(
        extension, "has_own_steps", lambda *a: found.append(inputs.has_own_steps(*a)) or found[-1]
    )
    problem = ltmor.ParabolicProblem.from_matrices(None, np.eye(4), loads=loads)
    with warnings.catch_warnings(action="ignore"):
        ltmor.reduce(problem, 1.0, tol=tol, certify=False)
    assert found[0][1:].tolist() == [True, False, False, False]
