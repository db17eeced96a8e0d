"""A board with two chips, in SI units, and dense solutions of its whole equations."""

from functools import cached_property

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from support import cases
from support.reference import gathered, whole_matrix, whole_vector

T_END, AIR = 100.0, 300.0
POWER = ltmor.Table([0, 20, 50, T_END], [400.0, 0, 250, 250], interpolation="previous")


class Board:
    """20 mm square. Two chips heat its top, and a film cools its bottom.

    Args:
        cells: Along each side.
        film: The film coefficient. With 0 the board is insulated.
        wall: Whether the left side has a named temperature, whose flux is an output.
        flow: A speed to the right, which makes the problem unsymmetric.
        ranges: Those of the Constants `k`, `h` and `c` that are parameters.
    """

    def __init__(self, cells=12, film=2e4, wall=False, flow=0.0, ranges=()):
        self.V = V = cases.space(cells, size=0.02)
        u, v, x = cases.symbols(V)
        values = {"k": 30.0, "h": film, "c": 2e6}
        self.constants = {name: cases.number(V, value) for name, value in values.items()}
        (k, h, c), self.ranges = self.constants.values(), dict(ranges)
        under = ufl.conditional(x[1] < 1e-9, h, 0)
        self.m = inner(ufl.conditional(x[1] > 0.01, 1.6e6, c) * u, v) * dx
        self.a = inner(ufl.conditional(x[1] > 0.01, 130, k) * grad(u), grad(v)) * dx
        self.a += inner(under * u, v) * ds
        self.a += inner(2e6 * flow * u.dx(0), v) * dx if flow else 0
        self.air = inner(under * AIR, v) * ds
        self.chips = {
            name: inner(
                ufl.conditional(ufl.And(x[1] > 0.02 - 1e-9, abs(x[0] - at) < 1 / 600), 300, 0), v
            )
            * ds
            for name, at in (("left", 0.005), ("right", 0.015))
        }
        self.wall = ltmor.Boundary(cases.wall(V, 1.0), AIR, name="wall") if wall else None

    def problem(self, outputs=(), right=150.0, **options):
        loads = [
            ltmor.Load(self.chips["left"], POWER, name="left"),
            ltmor.Load(self.chips["right"], right, name="right"),
            ltmor.Load(self.air),
        ]
        outputs = (
            self.chips | ({"flux": ltmor.Flux(self.wall)} if self.wall else {}) | dict(outputs)
        )
        parameters = {
            name: ltmor.Parameter(*limits, constant=self.constants[name])
            for name, limits in self.ranges.items()
        }
        return ltmor.ParabolicProblem(
            self.m,
            self.a,
            loads=loads,
            bcs=[self.wall] * bool(self.wall),
            u0=AIR,
            outputs=outputs,
            **{"parameters": parameters} | options,
        )

    def dense(self, **values):
        before = {name: self.constants[name].value.copy() for name in values}
        for name, value in values.items():
            self.constants[name].value = value
        M, A = (whole_matrix(form).toarray() for form in (self.m, self.a))
        for name, value in before.items():
            self.constants[name].value = value
        wall = np.zeros(len(M), bool) if self.wall is None else self.where(lambda x: x[0] == 0)
        return Dense([A, M], {name: whole_vector(L) for name, L in self.chips.items()}, wall)

    def where(self, marker):
        function = fem.Function(self.V)
        function.interpolate(lambda x: 1.0 * marker(np.round(x, 12)))
        return gathered(self.V, function.x.array) > 0.5


class Dense:
    """The matrices on each derivative, and vectors that are both loads and outputs.

    The unknowns of the `wall` are one more input, and their reaction is the output "flux".
    """

    def __init__(self, matrices, vectors, wall):
        self.matrices, self.vectors, self.wall, self.free = matrices, vectors, wall, ~wall

    def pencil(self, s):
        return sum(s**k * matrix for k, matrix in enumerate(self.matrices))

    def field(self, s, source):
        pencil, field = self.pencil(s), self.wall * (source == "wall") * (1 + 0 * s)
        load = self.vectors.get(source, 0) - pencil @ field
        field[self.free] = np.linalg.solve(pencil[np.ix_(self.free, self.free)], load[self.free])
        return field

    def transfer(self, hertz, output, source):
        """By direct complex solves."""
        points = 2j * np.pi * np.asarray(hertz)
        fields = np.array([self.field(s, source) for s in points])
        if output != "flux":
            return fields @ self.vectors[output]
        reactions = [self.pencil(s) @ u for s, u in zip(points, fields, strict=True)]
        return (reactions - self.vectors.get(source, 0 * self.wall)) @ self.wall

    @cached_property
    def modes(self):
        """The rates and shapes of the first-order form, and the map from a load to its modes."""
        *others, mass = (matrix[np.ix_(self.free, self.free)] for matrix in self.matrices)
        size, inverse = len(mass), np.linalg.inv(mass)
        operator = inverse @ others[0]
        if len(others) == 2:
            operator = np.block([[0 * mass, -np.eye(size)], [operator, inverse @ others[1]]])
        rates, shapes = scipy.linalg.eig(operator)
        return rates, shapes[:size], np.linalg.inv(shapes)[:, -size:] @ inverse

    def step_fields(self, times, source, period=None):
        """By modal sums. With a period, the load is on for the first half of each for ever."""
        (rates, shapes, to_modes), times = self.modes, np.asarray(times)[:, None]
        fields = np.tile(1.0 * self.wall * (source == "wall"), (len(times), 1))
        load, jump = (self.vectors.get(source, 0) - self.matrices[0] @ fields[0])[self.free], 0
        if source == "wall":
            jump = -np.exp(-rates * times) * (to_modes @ (self.matrices[1] @ fields[0])[self.free])
        rises = -np.expm1(-rates * times)
        if period is not None:
            left = np.exp(-rates * (times % (period / 2))) / (1 + np.exp(-rates * period / 2))
            rises = np.where(times % period < period / 2, 1 - left, left)
        fields[:, self.free] = ((rises / rates * (to_modes @ load) + jump) @ shapes.T).real
        return fields

    def step(self, times, output, source, period=None):
        return self.step_fields(times, source, period) @ self.vectors[output]

    def under_tables(self, times, tables):
        """The change of the field under loads that are held between the rows of their tables."""
        return sum(
            change * (times > start)[:, None] * self.step_fields((times - start).clip(0), source)
            for source, table in tables.items()
            for start, change in zip(table.times, np.diff(table.values, prepend=0), strict=True)
        )


def string(damping=(0.0, 0.0), cells=40, support=False, outputs=(), **options):
    """A string with Rayleigh's damping, a load on part of it, and perhaps a support that moves."""
    V = cases.space(cells, 1)
    (m, a), (_, v, x) = cases.heat_forms(V), cases.symbols(V)
    patch = inner(ufl.exp(-30 * (x[0] - 0.3) ** 2), v) * dx
    wall = ltmor.Boundary(cases.wall(V, 1.0), 0.0, name="wall") if support else cases.wall(V)
    problem = ltmor.WaveProblem(
        m,
        a,
        damping=damping[0] * m + damping[1] * a if any(damping) else None,
        loads=[ltmor.Load(patch, lambda t: np.sin(3 * t), name="patch")],
        bcs=[wall],
        outputs={"patch": patch} | ({"flux": ltmor.Flux(wall)} if support else {}) | dict(outputs),
        **options,
    )
    M, A = (whole_matrix(form).toarray() for form in (m, a))
    fixed = gathered(V, V.tabulate_dof_coordinates()[:, 0]) < 1e-12
    return problem, Dense(
        [A, damping[0] * M + damping[1] * A, M], {"patch": whole_vector(patch)}, fixed
    )


def assert_within(values, bounds, exact, noise=1e-10):
    """The `noise` is that of the dense solution, relative to its largest value."""
    assert (np.abs(values - exact) <= bounds + noise * np.abs(exact).max()).all()
