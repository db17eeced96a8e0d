"""The monoblock under pulses of 20 MW/m2, where its faces radiate and its properties change."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from problems import by_tag, monoblock_mesh, pulses
from ufl import dot, dx, grad

import ltmor_dolfinx as ltmor

T_END, STEPS, TOL, START = 20.0, 10_000, 1e-4, 323.0
FLUX, OTHER_FLUX = pulses(4.0, T_END, 2e7), pulses(5.0, T_END, 1.5e7)
ROWS = np.arange(0.0, 2801.0, 400.0)  # Of the table, in degrees Celsius.


def tungsten(celsius):
    return 175 + celsius * (-0.107 + celsius * (5e-5 - 7.8e-9 * celsius))


def interpolated(x, rows, values):
    """Straight lines between the rows of a table."""
    lines = [
        y + (z - y) / (b - a) * (x - a)
        for a, b, y, z in zip(rows, rows[1:], values, values[1:], strict=False)
    ]
    result = lines[-1]
    for row, line in zip(rows[-2:0:-1], lines[-2::-1], strict=True):
        result = ufl.conditional(x < row, line, result)
    return result


class HotMonoblock:
    """Its forms for the `laws` "radiation", "polynomials" or "table", with the unknown `T`."""

    def __init__(self, laws):
        domain, cells, self.ds = monoblock_mesh()
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.T, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        is_tungsten, celsius = by_tag(domain, cells, {6: 1}) > 0.5, self.T - 273.15
        self.k = by_tag(domain, cells, {6: 130, 7: 350, 8: 350})
        self.rho_c = by_tag(domain, cells, {6: 2.6e6, 7: 3.45e6, 8: 3.45e6})
        if laws != "radiation":
            k = tungsten(celsius)
            k = (
                interpolated(celsius, ROWS.tolist(), tungsten(ROWS).tolist())
                if laws == "table"
                else k
            )
            self.k = ufl.conditional(is_tungsten, k, 380 - 0.06 * celsius)
            warmer = celsius - 50
            self.rho_c = ufl.conditional(is_tungsten, 2.5e6 + 450 * warmer, 3.45e6 + 900 * warmer)
        self.radiation = 0.9 * 5.67e-8 * (self.T**4 - START**4) * self.v * self.ds
        self.heated, self.water = self.v * self.ds(9), 7e4 * self.v * self.ds(10)

    def mass(self, u):
        return self.rho_c * u * self.v * dx

    def stiffness(self, u):
        return self.k * dot(grad(u), grad(self.v)) * dx + 7e4 * u * self.v * self.ds(10)

    def problem(self):
        u = ufl.TrialFunction(self.V)
        return ltmor.ParabolicProblem(
            self.mass(u),
            self.stiffness(u),
            unknown=self.T,
            loads=[ltmor.Load(self.heated, FLUX, name="flux"), START * self.water, -self.radiation],
            u0=START,
            outputs={"water": self.water},
        )
