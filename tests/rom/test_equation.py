"""The method takes its pencil, its integrator and its theorem from the problem's equation."""

from collections import Counter
from dataclasses import replace

import numpy as np
from support import cases

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.online.parabolic import Parabolic


class Watched:
    def __init__(self):
        self.calls, self.shifts = Counter(), set()

    def pencil(self, s):
        self.shifts.add(s)
        return Parabolic().pencil(s)

    def __getattr__(self, name):
        self.calls[name] += 1
        return getattr(Parabolic(), name)


class Cautious(Parabolic):
    def certify(self, *arguments, **options):
        certificate = Parabolic.certify(*arguments, **options)
        return replace(certificate, scale=certificate.scale / 1000)


def problem_under(equation):
    problem = cases.heated_plate(outputs={"sensor": ltmor.Probe((0.5, 0.5))}).problem
    system = problem._system
    operators = replace(system.operators, pencil=replace(system.pencil, equation=equation))
    problem._system = replace(system, operators=operators)
    return problem


def test_every_part_of_the_equation_is_asked_for():
    equation = Watched()
    model = ltmor.reduce(problem_under(equation), 1.0, tol=1e-8)
    assert equation.shifts == set(model.report.laplace_points[1:]) != set()
    both = {"order", "dynamics", "small_model", "readout", "certify", "output_certifier", "energy"}
    offline = {"pencil_derivative", "driving", "certify_components"}
    assert set(equation.calls) == both | offline
    equation.calls.clear()
    model.solve([1.0])
    assert set(equation.calls) == both | {"excitation"}


def test_the_theorem_sets_the_rank_and_the_bound():
    usual, cautious = (
        ltmor.reduce(problem_under(equation), 1.0, tol=1e-3, output_tol=np.inf)
        for equation in (Parabolic(), Cautious())
    )
    assert cautious.rank > usual.rank
    assert cautious.truncate(usual.rank).report.error_bound > 100 * usual.report.error_bound
