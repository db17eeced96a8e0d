"""Small heat problems with coefficients that vary in time, and dense solutions of them."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from support import cases
from support.reference import (
    Case,
    fields_of,
    gathered,
    graded_steps,
    point_row,
    whole_matrix,
    whole_vector,
)


def steps(times, values):
    return ltmor.Table(times, values, interpolation="previous")


FAN = steps([0, 0.2, 0.45, 0.5, 0.8, 1], [2, 20, 2, 7, 20, 20])
POWER = steps([0, 0.3, 0.6, 1], [50, 0, 30, 30])


def value_of(signal, t):
    return float(signal(t)) if callable(signal) else signal


@dataclass
class Varying:
    """The forms are linear in each of the `Case`'s Constants, or else assembled anew."""

    case: Case
    _known: dict = field(default_factory=dict)

    @property
    def problem(self):
        return self.case.problem

    @cached_property
    def fixed(self):
        fixed = np.zeros(len(fem.Function(self.case.V).x.array), bool)
        for boundary in self.case.bcs:
            fixed[boundary.bc.dof_indices()[0]] = True
        return gathered(self.case.V, fixed)

    @cached_property
    def walls(self):
        values = [0 * fem.Function(self.case.V).x.array for _ in self.case.bcs]
        for boundary, each in zip(self.case.bcs, values, strict=True):
            boundary.bc.set(each)
        return [gathered(self.case.V, each) for each in values]

    def dense(self, values):
        """M, A, the loads and the rows of the outputs, at values of the parameters by name."""
        case, key = self.case, tuple(values.items())
        if key not in self._known:
            self.problem  # noqa: B018  (before the Constants change)
            for name, value in values.items():
                case.options["parameters"][name].constant.value = value
            rows = {
                name: point_row(case.V, o.point) if isinstance(o, ltmor.Probe) else whole_vector(o)
                for name, o in case.options["outputs"].items()
                if not isinstance(o, ltmor.Flux)
            }
            matrices = (whole_matrix(form).toarray() for form in (case.m, case.a))
            self._known[key] = *matrices, [whole_vector(each.L) for each in case.loads], rows
        return self._known[key]

    def at(self, t, inputs, parameters):
        """M, A, the load, the Dirichlet values and the rows at a time."""
        own = self.case.options["parameters"]
        signals = {name: parameters.get(name, each.signal) for name, each in own.items()}
        M, A, vectors, rows = self.dense({n: value_of(s, t) for n, s in signals.items()})
        load, wall = (
            sum(
                (
                    value_of(inputs.get(part.name, part.signal), t) * vector
                    for part, vector in zip(parts, each, strict=True)
                ),
                np.zeros(len(M)),
            )
            for parts, each in ((self.case.loads, vectors), (self.case.bcs, self.walls))
        )
        return M, A, load, wall, rows

    def advance(self, state, length, M, A, load, wall):
        """By the dense exponential, with all data held."""
        fixed, free = self.fixed, ~self.fixed
        state, mass = state.copy(), M[free][:, free]
        state[free] -= np.linalg.solve(mass, M[free][:, fixed] @ (wall - state)[fixed])
        state[fixed] = wall[fixed]
        generator = np.linalg.solve(mass, np.column_stack([-A[:, free], load - A @ state])[free])
        state[free] += scipy.linalg.expm(length * np.pad(generator, [(0, 1), (0, 0)]))[:-1, -1]
        return state

    def outputs(self, state, M, A, load, wall, rows):
        """With the walls at rest, and the flux through the first."""
        free, reaction = ~self.fixed, A @ state - load
        reaction -= M[:, free] @ np.linalg.solve(M[free][:, free], reaction[free])
        flux = reaction[self.fixed].sum()
        return {n: rows[n] @ state if n in rows else flux for n in self.case.options["outputs"]}

    def exponentials(self, times, inputs=None, parameters=None):
        """Fields and outputs at `times`, with the data of the middle of each step."""
        state, states, outputs = self.case.initial(), [], []
        for start, end in pairwise([0, *times]):
            data = self.at((start + end) / 2, inputs or {}, parameters or {})
            states.append(state := self.advance(state, end - start, *data[:4]))
            outputs.append(self.outputs(state, *data))
        return np.array(states), {n: np.array([each[n] for each in outputs]) for n in outputs[0]}

    def check(self, model, breaks, tol, inputs=None, parameters=None):
        """For data that are constant between `breaks`: true errors <= bounds <= tolerances."""
        points, weights = np.polynomial.legendre.leggauss(4)
        panels = np.array(list(graded_steps([0, *breaks, self.case.t_end], 0.1, 1e4)))
        times = (panels[:, :1] + panels[:, 1:] * (points + 1) / 2).ravel()
        grid = np.union1d(times, breaks)
        states, outputs = self.exponentials(grid, inputs, parameters)
        asked = np.isin(grid, times)
        solution = model.solve([*times, self.case.t_end], inputs=inputs, parameters=parameters)
        fields = fields_of(solution, self.case.V)[:-1]

        def norm(values):
            data = (self.at(t, inputs or {}, parameters or {})[:2] for t in times)
            squares = [
                max(u @ A @ u, 0) + u @ M @ u / self.case.t_end
                for u, (M, A) in zip(values, data, strict=True)
            ]
            return np.sqrt((panels[:, 1:] * weights / 2).ravel() @ squares)

        states = states[asked]
        error = norm(fields - states) / min(norm(states), norm(states - self.case.initial()))
        assert error <= solution.error_bound <= tol
        for name, values in outputs.items():
            values, bounds = values[asked], solution.output_bounds[name][:-1]
            slack = 1e-11 * np.abs(values).max()  # The rounding of the exponentials.
            assert (np.abs(solution.outputs[name][:-1] - values) <= bounds + slack).all(), name
            late = times > 1e-3 * self.case.t_end
            assert bounds[late].max() <= tol * np.ptp(values[late]), name
        return error, solution


def cooled(signal=FAN, cells=6, with_wall=False, high=20.0, **more):
    """A heated plate that loses heat through a film."""
    V = cases.space(cells)
    u, v, x = cases.symbols(V)
    h, c = cases.number(V, 5.0), cases.number(V, 1.0)
    source = ufl.exp(-10 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2))
    wall = ltmor.Boundary(cases.wall(V, 1.0), steps([0, 0.7, 1], [21, 23, 23]), name="wall")
    case = Case(
        inner(ufl.conditional(x[1] < 0.5, c, 1.0) * u, v) * dx,
        inner(grad(u), grad(v)) * dx + inner(h * u, v) * ds,
        1.0,
        [
            ltmor.Load(inner(source, v) * dx(degree=2), POWER, name="power"),
            ltmor.Load(inner(h, v) * ds, 20.0),
        ],
        [wall] * with_wall,
        u0=20.0,
    )
    outputs = {"sensor": ltmor.Probe((0.6, 0.4)), "loss": inner(h * x[0], v) * ds}
    case.options["outputs"] = outputs | ({"flux": ltmor.Flux(wall)} if with_wall else {})
    case.options["parameters"] = {"h": ltmor.Parameter(2.0, high, constant=h, signal=signal)}
    if "c" in more:
        case.options["parameters"]["c"] = ltmor.Parameter(1.0, 2.0, constant=c, signal=more["c"])
    return Varying(case)


def piped(signal, cells=7):
    """A warm inflow that a pump carries through a channel."""
    V = cases.space(cells)
    u, v, x = cases.symbols(V)
    speed = cases.number(V, 1.0)
    case = Case(
        inner(u, v) * dx,
        inner(0.05 * grad(u), grad(v)) * dx
        + inner(speed * 4 * x[1] * (1 - x[1]) * u.dx(0), v) * dx,
        1.0,
        [],
        [ltmor.Boundary(cases.wall(V, 1.0), 1.0, name="inlet")],
    )
    case.options["outputs"] = {"outlet": ltmor.Probe((1.0, 0.5))}
    case.options["parameters"] = {"speed": ltmor.Parameter(0.0, 3.0, constant=speed, signal=signal)}
    return Varying(case)


def leaky_pair(signal, output, low=1, high=4):
    """x' + x - y = 0 and (1 + k) y - x = 0, so that x decays at the rate k / (1 + k)."""
    return ltmor.ParabolicProblem.from_matrices(
        np.diag([1.0, 0]),
        np.array([[1.0, -1], [-1, 1]]),
        u0=np.array([1, 0.5]),
        outputs={output: np.eye(2)["xy".index(output)]},
        parameters={"k": ltmor.Parameter(low, high, stiffness=np.diag([0, 1.0]), signal=signal)},
    )
