"""Integrators, theorems and estimators are parts, each of which is chosen in one place."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support import cases, launch

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.estimate import choice
from ltmor_dolfinx.estimate.estimator import Errors
from ltmor_dolfinx.estimate.heat.theorem import EnergyTheorem
from ltmor_dolfinx.integrate.choice import INTEGRATORS
from ltmor_dolfinx.integrate.modal.exact import ExactTrajectory
from ltmor_dolfinx.integrate.modal.states import ModalStates
from ltmor_dolfinx.integrate.norms import Norm, TimeNorms
from ltmor_dolfinx.rom.equation import HEAT
from ltmor_dolfinx.signals.piecewise import Piecewise

INTEGRATOR, ITS_LINE, ESTIMATOR = launch.blocks(launch.ROOT / "docs" / "development.md", "py")
TIMES = np.linspace(0, 1, 21)


class Watched:
    """Counts what is asked of an object."""

    def __init__(self, watched, calls):
        self._watched, self._calls = watched, calls

    def __getattr__(self, name):
        self._calls[name] += 1
        return getattr(self._watched, name)


class WatchedEquation(Watched):
    def __init__(self):
        super().__init__(HEAT, Counter())
        self.shifts = set()

    def pencil(self, s):
        self.shifts.add(s)
        return HEAT.pencil(s)


def plate():
    return cases.heated_plate(outputs={"sensor": ltmor.Probe((0.5, 0.5))}).problem


def test_the_pencil_comes_from_the_equation():
    problem, equation = plate(), WatchedEquation()
    system = problem._system
    operators = replace(system.operators, pencil=replace(system.pencil, equation=equation))
    problem._system = replace(system, operators=operators)
    model = ltmor.reduce(problem, 1.0, tol=1e-8)
    assert equation.shifts == set(model.report.laplace_points[1:]) != set()
    both = {"order", "derivatives", "energy"}
    assert set(equation._calls) == both | {"pencil_derivative"}
    equation._calls.clear()
    model.solve([1.0])
    assert set(equation._calls) == both


def test_every_bound_comes_from_the_chosen_theorem(monkeypatch):
    calls = Counter()

    class WatchedTheorem(EnergyTheorem):
        def apply(self, *arguments):
            return Watched(super().apply(*arguments), calls)

    monkeypatch.setitem(choice.THEOREMS, 1, WatchedTheorem)
    model = ltmor.reduce(plate(), 1.0, tol=1e-8)
    both = {"field", "outputs", "distance"}
    assert set(calls) == both | {"components", "root", "snapshots"}
    calls.clear()
    model.solve([1.0])
    assert set(calls) == both


def test_the_theorem_sets_the_rank_and_the_bound(monkeypatch):
    class Cautious(EnergyTheorem):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            usual = self.field
            self.field = lambda *given: replace(c := usual(*given), scale=c.scale / 1000)

    usual = ltmor.reduce(plate(), 1.0, tol=1e-3, output_tol=np.inf)
    monkeypatch.setitem(choice.THEOREMS, 1, Cautious)
    cautious = ltmor.reduce(plate(), 1.0, tol=1e-3, output_tol=np.inf)
    assert cautious.rank > usual.rank
    assert cautious.truncate(usual.rank).report.error_bound > 100 * usual.report.error_bound


def module_of(text):
    parts = Errors, ExactTrajectory, ModalStates, Norm, Piecewise, TimeNorms
    names = {"np": np} | {part.__name__: part for part in parts}
    exec(text, names)
    return names


def test_the_manuals_new_integrator_is_one_module_and_one_line(monkeypatch):
    monkeypatch.setitem(INTEGRATORS, *eval(ITS_LINE, module_of(INTEGRATOR)).popitem())
    problem = plate()
    solution = ltmor.reduce(problem, 1.0, any_input=True).solve(TIMES, scheme="hold")

    held = ltmor.Table(TIMES, np.cos(6 * TIMES), interpolation="previous")
    expected = ltmor.reduce(problem, 1.0, tol=1e-9, any_input=True).solve(
        TIMES, inputs={"heater": held}
    )
    errors = np.abs(solution.outputs["sensor"] - expected.outputs["sensor"])
    assert (errors <= solution.output_bounds["sensor"] + expected.output_bounds["sensor"]).all()
    assert solution.certified and 0 < solution.error_bound <= 1e-6
    np.testing.assert_allclose(solution.array(-1), expected.array(-1), atol=1e-6)


def test_the_manuals_new_estimator_is_one_module_and_one_line(monkeypatch):
    model = ltmor.reduce(plate(), 1.0, tol=1e-8)
    proved = model.solve(TIMES)
    estimator = module_of(ESTIMATOR)["gap_estimator"]
    monkeypatch.setattr("ltmor_dolfinx.simulate.solver.estimator_for", lambda *_, **__: estimator)
    with pytest.warns(ltmor.AccuracyWarning, match="above tol"):
        rough = model.truncate(3).solve(TIMES)
    errors = np.abs(rough.outputs["sensor"] - proved.outputs["sensor"])
    assert not rough.certified and errors.max() > 1e-6
    np.testing.assert_allclose(rough.output_bounds["sensor"], 3 * errors, atol=1e-8)
