"""Nonlinear problems, each with a reference by SciPy's Radau on the whole finite element system."""

import sys
import warnings
from dataclasses import dataclass, field
from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.integrate
import scipy.optimize
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, ds, dx, grad

import ltmor_dolfinx as ltmor


def interval(cells=24, degree=1, fields=1, comm=MPI.COMM_SELF):
    element = basix.ufl.element("Lagrange", "interval", degree)
    element = element if fields == 1 else basix.ufl.mixed_element([element] * fields)
    return fem.functionspace(mesh.create_unit_interval(comm, cells), element)


def square(cells=8, degree=1, comm=MPI.COMM_SELF):
    return fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", degree))


def functions(V):
    """The trial function, the test function, and a Function for the unknown."""
    return ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)


def wall(V, value=1.0, at=0.0):
    facets = mesh.locate_entities_boundary(
        V.mesh, V.mesh.topology.dim - 1, lambda x: np.isclose(x[0], at)
    )
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(default_scalar_type(value), dofs, V)


def steps(times, values):
    return ltmor.Table([*times, 1e9], [*values, values[-1]], interpolation="previous")


def value_of(signal, t):
    if isinstance(signal, ltmor.Table):
        rows = np.searchsorted(signal.times, t, "right") - 1
        is_held = signal.interpolation == "previous"
        return signal.values[rows] if is_held else np.interp(t, signal.times, signal.values)
    return signal(t) if callable(signal) else signal


@dataclass
class Case:
    """`m(u', v) + a(u, v) = loads`, where `T` stands for `u`. The loads and walls have signals."""

    T: fem.Function
    m: ufl.Form
    a: ufl.Form
    loads: list
    walls: list = field(default_factory=list)
    u0: float = 0.0
    outputs: dict = field(default_factory=dict)

    def problem(self):
        return ltmor.ParabolicProblem(
            self.m,
            self.a,
            unknown=self.T,
            loads=[ltmor.Load(L, signal, name=name) for name, L, signal in self.loads],
            bcs=[ltmor.Boundary(bc, signal, name=name) for name, bc, signal in self.walls],
            u0=self.u0,
            outputs=self.outputs,
        )


class Reference:
    """The fields and the reactions of a case at some times, by Radau's method on dense matrices."""

    def __init__(self, case, times, inputs=None, rtol=1e-9):
        self.state = fem.Function(case.T.function_space, dtype=np.float64)
        self.mass, self.stiffness = self.assembler(case, case.m), self.assembler(case, case.a)
        self.loads, self.walls = (
            [(each(item), (inputs or {}).get(name, signal)) for name, item, signal in given]
            for each, given in [
                (lambda L: self.assembler(case, L), case.loads),
                (lambda bc: bc.dof_indices()[0], case.walls),
            ]
        )
        self.start = np.full(len(self.state.x.array), case.u0)
        self.free = np.ones(len(self.start), bool)
        for dofs, _ in self.walls:
            self.free[dofs] = False
        self.state.x.array[:] = self.start
        self.norm = self.stiffness(), self.mass() / times[-1]
        tables = [s.times for _, s in self.loads + self.walls if isinstance(s, ltmor.Table)]
        breaks = np.unique(np.concatenate([[0, times[-1]], *tables]).clip(0, times[-1]))
        fields, self.reactions = [], []
        now, scale = self.start, 1e-3 * max(abs(case.u0), 1)
        for first, last in pairwise(breaks):
            self.span = first, last
            run = scipy.integrate.solve_ivp(
                lambda t, y: self.rates(t, y)[0][self.free],
                self.span,
                self.after_jump(now, first),
                "Radau",
                dense_output=True,
                rtol=rtol,
                atol=rtol * scale,
            )
            assert run.success
            now = self.whole(last, run.y[:, -1])
            for t in times[(times >= first) & ((times < last) | (last == times[-1]))]:
                fields.append(self.whole(t, run.sol(t)) if t else self.start)
                self.reactions.append(self.rates(t, run.sol(t))[1])
        self.times, self.fields, self.reactions = times, np.array(fields), np.array(self.reactions)

    def assembler(self, case, form):
        form = fem.form(ufl.replace(form, {case.T: self.state}), dtype=np.float64)
        if form.rank == 1:
            return lambda: fem.assemble_vector(form).array
        return lambda: fem.assemble_matrix(form).to_dense()

    def inside(self, t):
        return min(t, self.span[1] - 1e-12 * np.ptp(self.span))

    def whole(self, t, values):
        result = self.start.copy()
        for dofs, signal in self.walls:
            result[dofs] = value_of(signal, self.inside(t))
        result[self.free] = values
        return result

    def after_jump(self, before, t):
        def impulse(values):
            self.state.x.array[:] = self.whole(t, values)
            mass = self.mass()[self.free]
            return mass @ (self.state.x.array - before) / np.abs(mass).sum(axis=1)

        return scipy.optimize.root(impulse, before[self.free], tol=1e-13).x

    def rates(self, t, values):
        self.state.x.array[:] = field = self.whole(t, values)
        residual = self.stiffness() @ field
        residual -= sum(value_of(signal, self.inside(t)) * L() for L, signal in self.loads)
        nudge = 1e-6 * np.ptp(self.span)
        ends = max(t - nudge, self.span[0]), min(t + nudge, self.span[1])
        rates = (self.whole(ends[1], values) - self.whole(ends[0], values)) / np.ptp(ends)
        mass, free = self.mass(), self.free
        rates[free] = np.linalg.solve(mass[free][:, free], -(residual + mass @ rates)[free])
        return rates, residual + mass @ rates

    def error(self, solution, entries=slice(None)):
        """The relative error of a solution's field, or of some entries, in the promised norm."""
        arrays = np.array([solution.array(i) for i in range(len(self.times))])
        weights = np.gradient(self.times)

        def norm(fields):
            a, m = (
                np.sum(fields[:, entries] @ f[entries][:, entries] * fields[:, entries], 1)
                for f in self.norm
            )
            return np.sqrt(weights @ (a.clip(0) + m))

        return norm(arrays - self.fields) / min(norm(self.fields), norm(self.fields - self.start))

    def output(self, case, name):
        output, V = case.outputs[name], case.T.function_space
        if isinstance(output, ltmor.Flux):
            return self.reactions[:, output.bc.dof_indices()[0]].sum(axis=1)
        if isinstance(output, ltmor.Probe):  # It is at a node.
            distances = np.abs(V.tabulate_dof_coordinates()[:, : len(output.point)] - output.point)
            return self.fields[:, distances.sum(axis=1).argmin()]
        return self.fields @ self.assembler(case, output)()


def conductivity(random, T, x):
    slope = random.uniform(0.3, 2)
    return [
        1 + slope * T**2,
        ufl.exp(-0.5 * slope * T) * (1 + x[0]),
        ufl.conditional(x[0] < 0.5, 1 / (1 + T**2), 2 + ufl.sin(slope * T)),
        ufl.conditional(T < 0.4, 1.0, 1 + slope * (T - 0.4)),
        ufl.sqrt(1 + 0.1 * slope * dot(grad(T), grad(T))),
    ][random.integers(5)]


def random_signal(random):
    times = np.sort(random.uniform(0.05, 0.9, 3))
    pace, height = random.uniform(2, 12), random.uniform(0.5, 1.5)
    return [
        steps([0, *times], height * random.uniform(0, 1, 4)),
        ltmor.Table([0, *times, 1], height * np.append(0, random.uniform(0, 1, 4))),
        lambda t: height * np.sin(pace * t) ** 2,
    ][random.integers(3)]


KINDS = [
    "k(T) and c(T)",
    "Radiation and convection",
    "Reactions and flows",
    "Dirichlet data and a flux",
    "A trap",
    "Other signals",
    "Time steps in place of exact integration",
]


def random_case(seed):
    """The kind, the case, and any other signals to solve it for."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "A trap":
        return (
            kind,
            trap(10 ** random.uniform(0.5, 2.5), random.uniform(0.5, 3), random_signal(random)),
            None,
        )
    V = interval(60, 2) if random.random() < 0.3 else square(12)
    (u, v, T), x = functions(V), ufl.SpatialCoordinate(V.mesh)
    k, c, spread = 1.0, 1.0, 10 ** random.uniform(-1.5, 0)
    heater = 3 * ufl.exp(-10 * sum((each - 0.25) ** 2 for each in x)) * v * dx
    case = Case(T, None, None, [("heater", heater, random_signal(random))])
    if kind not in ("Radiation and convection", "Reactions and flows"):
        k, c = (
            conductivity(random, T, x),
            [1.0, 1 + T**2, 2 + ufl.tanh(3 * T - 1)][random.integers(3)],
        )
    case.m, case.a = c * u * v * dx, spread * k * dot(grad(u), grad(v)) * dx
    case.outputs = {"probe": ltmor.Probe([0.5] * len(x)), "skin": v * ds}
    if kind in ("Radiation and convection", "Other signals", KINDS[-1]):
        case.loads += [(None, (1 - (1 + T) ** 4) * v * ds, random.uniform(0.1, 3))]
        case.loads += [("fan", -T * abs(T) ** 0.25 * v * ds, random_signal(random))]
    if kind == "Reactions and flows":
        case.a += random.uniform(0, 2) * u.dx(0) * v * dx + u * v * ds
        law = [T * (1 - T), ufl.exp(T / (1 + T**2)), -T / (0.3 + abs(T))][random.integers(3)]
        case.loads += [(None, law * v * dx, random.uniform(1, 6))]
    if kind == "Dirichlet data and a flux":
        case.walls = [("wall", bc := wall(V), random_signal(random))]
        case.outputs["flux"] = ltmor.Flux(bc)
    return kind, case, {"heater": random_signal(random)} if kind == "Other signals" else None


def trap(rate, release, signal, unit=1.0):
    """Hydrogen that enters through the surface, and a trap that fills up."""
    V = interval(80, fields=2)
    u, v, T = functions(V)
    mobile, trapped = ufl.split(T)
    capture = rate / unit * mobile * (unit - trapped) - release * trapped
    loads = [("inflow", unit * v[0] * ds, signal), (None, capture * (v[1] - v[0]) * dx, 1.0)]
    a = 0.1 * u[0].dx(0) * v[0].dx(0) * dx + u[0] * v[0] * ds
    return Case(T, dot(u, v) * dx, a, loads, outputs={"mobile": v[0] * dx, "trapped": v[1] * dx})


def heated_bar(cells=30, comm=MPI.COMM_SELF):
    """k(T), c(T) and radiation, with a heater, a wall that jumps, and each kind of output."""
    V = interval(cells, comm=comm)
    (u, v, T), bc = functions(V), wall(V)
    loads = [("heater", v * dx, steps([0, 0.5], [2.0, 0.5])), (None, -(T**4) * v * ds, 1.0)]
    m, a = (1 + T) * u * v * dx, 0.3 * (1 + T**2) * u.dx(0) * v.dx(0) * dx
    outputs = {"probe": ltmor.Probe(0.5), "mean": v * dx, "flux": ltmor.Flux(bc)}
    return Case(T, m, a, loads, [("wall", bc, steps([0, 0.25], [0.5, 0.8]))], 0.2, outputs)


def outcome(seed):
    """The kind; the worst error over its estimate, and over its tolerance; whether it warned."""
    kind, case, inputs = random_case(seed)
    tol = 10.0 ** -(3 + seed // len(KINDS) % 3)
    times = np.union1d(np.linspace(0, 1, 201), np.geomspace(1e-3, 0.1, 21))
    scheme, inputs = "backward-euler" if kind == KINDS[-1] else "exact", inputs or {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = ltmor.reduce(case.problem(), 1.0, tol=tol, certify=False)
        solution = model.solve(times, inputs=inputs, scheme=scheme)
    reference = Reference(case, times, inputs, 1e-3 * tol)
    if scheme != "exact":
        loop = ltmor.solve_full(case.problem(), times)
        reference.fields = np.array([loop.array(i) for i in range(len(times))])
    pairs = [(reference.error(solution), solution.error_bound, tol)]
    for name, values in solution.outputs.items():
        exact = reference.output(case, name)[1:]
        errors, bounds = np.abs(values[1:] - exact), solution.output_bounds[name][1:]
        worst = (errors / bounds).argmax()
        pairs += [
            (errors[worst], bounds[worst], np.inf),
            (errors.max(), np.inf, tol * np.ptp(exact)),
        ]
    errors, bounds, limits = np.transpose(pairs)
    return kind, (errors / bounds).max(), (errors / limits).max(), bool(caught)


if __name__ == "__main__":
    found = [outcome(seed) for seed in range(*map(int, sys.argv[1:]))]
    for name in KINDS:
        ratios, misses, warned = np.array([each[1:] for each in found if each[0] == name]).T
        quiet = misses[warned == 0].max(initial=0)
        counts = f"{len(ratios)} | {sum(ratios > 1)} | {ratios.max():.2f} | {sum(warned):.0f}"
        print(f"| {name} | {counts} | {quiet:.2f} |")
