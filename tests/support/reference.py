"""An independent solution, exact in time: 12-stage Radau collocation on graded steps."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import default_scalar_type, fem, la
from numpy.polynomial import legendre
from scipy.sparse.linalg import splu

import ltmor_dolfinx as ltmor

STAGES = 12


def radau(stages=STAGES):
    nodes = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    nodes[-1] = 1
    integrals = legendre.legval(nodes, legendre.legint(np.eye(stages), lbnd=-1)).T
    butcher = integrals @ np.linalg.inv(legendre.legvander(nodes, stages - 1)) / 2
    return (nodes + 1) / 2, butcher[-1], np.linalg.inv(butcher)


def graded_steps(breaks, longest, fastest_rate):
    """(start, length) of steps that double every second step after each break."""
    for left, right in pairwise(breaks):
        count = max(int(np.ceil((right - left) / longest)), 3)
        full = (right - left) / count
        levels = int(np.ceil(np.log2(max(full * fastest_rate, 1))))
        lengths = [2.0**-levels] * 2 + [2.0**-n for n in range(levels, 0, -1) for _ in "ab"]
        lengths = full * np.array(lengths + [1.0] * (count - 2))
        yield from zip(left + np.cumsum(lengths) - lengths, lengths, strict=True)


def stage_solver(M, A, derivative, scale):
    """Return a solver of `derivative X M' + X A' = rows`, whose equations `scale` equilibrates.

    The eigenvectors of `derivative` decouple the stages. Refinement restores the digits that costs.
    """
    rates, vectors = np.linalg.eig(derivative)
    upper = rates.imag > 0  # The others are their conjugates.
    forth, back = np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]
    pencils = [
        sp.diags_array(scale.astype(float)) @ (s * M + A.astype(float)) for s in rates[upper]
    ]
    factor = splu(sp.block_diag(pencils, "csc"), permc_spec="MMD_AT_PLUS_A")

    def solve(rows):
        change = np.zeros(rows.shape)
        for _ in range(3):
            wide = change.astype(np.longdouble)
            left = scale * (rows - (M @ (derivative @ wide).T + A @ wide.T).T)
            modes = factor.solve((forth @ left.astype(float)).ravel())
            change += (back @ modes.reshape(len(forth), -1)).real
        return change

    return solve


def constant(value):
    return lambda t: value


@dataclass
class Exact:
    """M u' + A u = load(t), with u = boundary(t) on `fixed`.

    `offset` is a constant that the caller has taken out of all the data, to keep its rounding out.
    """

    M: sp.csr_array
    A: sp.csr_array
    load: object
    u0: np.ndarray
    t_end: float
    fixed: np.ndarray = None
    boundary: object = None
    breaks: tuple = ()
    steps: int = 16
    offset: float = 0.0

    def __post_init__(self):
        self.M, self.A = M, A = sp.csr_array(self.M), sp.csr_array(self.A)
        size, A = len(self.u0), A.astype(np.longdouble)  # For the residuals of the solves.
        nodes, weights, inverse = radau()
        fixed = np.zeros(size, bool) if self.fixed is None else self.fixed
        free_rows, fixed_rows = sp.diags_array(1.0 * ~fixed), sp.diags_array(1.0 * fixed)
        has_mass = M.diagonal() != 0
        fastest = 10 * float((abs(A).sum(axis=1)[has_mass] / abs(M.diagonal()[has_mass])).max())
        breaks = [0, *self.breaks, self.t_end]
        state, solvers, times, lengths, states = self.u0, {}, [], [], []
        for start, h in graded_steps(breaks, self.t_end / self.steps, fastest):
            if h not in solvers:
                scale = np.where(fixed, 1, 1 / (abs(M.diagonal()) / h + abs(A.diagonal())))
                solvers = {
                    h: stage_solver(free_rows @ M, free_rows @ A + fixed_rows, inverse / h, scale)
                }
            stage_times = start + h * nodes
            stage_times[-1] -= 1e-15 * stage_times[-1] * 8  # Stay before a jump at the break.
            rows = np.array([self.load(t) - A @ state for t in stage_times])
            if fixed.any():
                rows[:, fixed] = [(self.boundary(t) - state)[fixed] for t in stage_times]
            states.append(state + solvers[h](rows))
            state = states[-1][-1]
            times.append(stage_times)
            lengths.append(h * weights)
        self.times, self.weights = np.concatenate(times), np.concatenate(lengths)
        self.states = np.vstack(states)

    def norm(self, fields, plus=0.0):
        """The promised norm of `fields + plus`, for a number `plus`."""
        stiffness = np.einsum("ti,ti->t", fields, (self.A @ fields.T).T)
        ones = np.ones(fields.shape[1])
        stiffness += plus * fields @ ((self.A + self.A.T) @ ones) + plus**2 * ones @ self.A @ ones
        mass = np.einsum("ti,ti->t", fields + plus, (self.M @ (fields + plus).T).T)
        return np.sqrt(self.weights @ (np.maximum(stiffness, 0) + mass / self.t_end))

    @cached_property
    def scale(self):
        return min(self.norm(self.states, self.offset), self.norm(self.states - self.u0))

    def error(self, fields):
        return self.norm(fields - self.offset - self.states) / self.scale

    @cached_property
    def tails(self):
        """The least error of any basis, by its rank."""
        energy = ((self.A + self.A.T) / 2 + self.M / self.t_end).toarray()
        values, vectors = np.linalg.eigh(energy)
        weighted = np.sqrt(self.weights)[:, None] * (self.states - self.u0)
        singular = np.linalg.svd(weighted @ vectors * np.sqrt(np.abs(values)), compute_uv=False)
        return np.sqrt(np.cumsum(singular[::-1] ** 2))[::-1] / self.scale

    def best_rank(self, tol):
        return int(np.count_nonzero(self.tails > tol))


def gathered(V, arrays):
    """The whole of arrays laid out on V, in global order."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(V.mesh.comm.allgather(np.real(arrays)[..., :owned]), axis=-1)


def fields_of(solution, V=None):
    fields = np.array([solution.array(i) for i in range(len(solution.times))])
    return fields if V is None else gathered(V, fields)


def whole_matrix(form, dtype=default_scalar_type):
    matrix = fem.assemble_matrix(fem.form(form, dtype=dtype))
    matrix.scatter_reverse()
    rows, columns, size = matrix.to_scipy().tocsr().real, matrix.index_map(1), matrix.block_size[1]
    blocks = np.append(np.arange(*columns.local_range), columns.ghosts)
    numbers = (size * blocks[:, None] + np.arange(size)).ravel()
    shape = (rows.shape[0], size * columns.size_global)
    rows = sp.csr_array((rows.data.copy(), numbers[rows.indices], rows.indptr), shape)
    return sp.vstack(columns.comm.allgather(rows), "csr")


def whole_vector(form, dtype=default_scalar_type):
    vector = fem.assemble_vector(fem.form(form, dtype=dtype))
    vector.scatter_reverse(la.InsertMode.add)
    return gathered(form.arguments()[0].ufl_function_space(), vector.array)


@dataclass
class Case:
    """A problem in the user's terms, solved both by the library and by `Exact`."""

    m: object
    a: object
    t_end: float
    loads: list = field(default_factory=list)
    bcs: list = field(default_factory=list)
    u0: object = 0.0
    breaks: tuple = ()
    steps: int = 16
    options: dict = field(default_factory=dict)

    @property
    def V(self):
        return self.m.arguments()[0].ufl_function_space()

    @cached_property
    def problem(self):
        return ltmor.ParabolicProblem(
            self.m, self.a, loads=self.loads, bcs=self.bcs, u0=self.u0, **self.options
        )

    def initial(self):
        function = fem.Function(self.V)
        if callable(self.u0) and not isinstance(self.u0, fem.Function):
            function.interpolate(self.u0)
        else:
            function.x.array[:] = self.u0.x.array if callable(self.u0) else self.u0
        return gathered(self.V, function.x.array)

    @cached_property
    def exact(self):
        return self.exact_for({})

    def exact_for(self, inputs, **changes):
        V, u0 = self.V, self.initial()
        boundaries = [b if isinstance(b, ltmor.Boundary) else ltmor.Boundary(b) for b in self.bcs]
        vectors = [whole_vector(load.L) for load in self.loads]
        fixed = np.zeros(len(fem.Function(V).x.array), bool)
        for boundary in boundaries:
            fixed[boundary.bc.dof_indices()[0]] = True

        def signal(part, t):
            if part.update:
                part.update(t)
            given = inputs.get(part.name, part.signal)
            return given(t) if callable(given) else given

        def load(t):
            pairs = zip(self.loads, vectors, strict=True)
            terms = (signal(p, t) * (whole_vector(p.L) if p.update else v) for p, v in pairs)
            return sum(terms, np.zeros(len(u0)))

        def boundary(t):
            values = np.zeros(len(fixed), default_scalar_type)
            for part in boundaries:
                part.bc.set(values, alpha=signal(part, t))
            return gathered(V, values)

        settings = {"t_end": self.t_end, "breaks": self.breaks, "steps": self.steps} | changes
        M, A = whole_matrix(self.m), whole_matrix(self.a)
        return Exact(M, A, load, u0, fixed=gathered(V, fixed), boundary=boundary, **settings)


def true_error(model, exact, V=None, **options):
    """The true error and the bound of a model, over the whole of the exact solution's time."""
    times, rows = np.unique(exact.times, return_inverse=True)
    solution = model.solve(np.append(times[times < exact.t_end], exact.t_end), **options)
    return exact.error(fields_of(solution, V)[rows]), solution.error_bound


def exact_outputs(case, exact):
    """Times and outputs by name. A flux is the reaction; its walls are tables or constants."""
    times, rows = np.unique(exact.times, return_index=True)
    before_a_break = np.isclose(times[:, None], case.breaks, rtol=1e-12, atol=0).any(axis=1)
    times, states = times[~before_a_break], exact.states[rows[~before_a_break]]
    times[-1] = exact.t_end * (1 - 2e-15)  # As the last stage is, before any jump at the end.
    V, fixed, outputs = case.V, exact.fixed, {}
    for name, output in case.options["outputs"].items():
        if isinstance(output, ltmor.Probe):
            outputs[name] = states @ point_row(V, output.point)
        elif not isinstance(output, ltmor.Flux):
            outputs[name] = states @ whole_vector(output)
        else:
            edges = np.array([0, *case.breaks, exact.t_end])
            starts = edges[:-1] + np.diff(edges) / 4
            slopes = [
                (exact.boundary(t + h / 2) - exact.boundary(t)) / (h / 2)
                for t, h in zip(starts, np.diff(edges), strict=True)
            ]
            walls = np.array(slopes)[np.searchsorted(case.breaks, times)]
            wide = exact.A.astype(np.longdouble)
            reactions = (wide @ states.T - np.array([exact.load(t) for t in times]).T).astype(float)
            reactions += exact.M @ walls.T
            mass = exact.M.toarray()
            reactions -= mass[:, ~fixed] @ np.linalg.solve(
                mass[~fixed][:, ~fixed], reactions[~fixed]
            )
            owner = np.full(len(fem.Function(V).x.array), -1)
            for position, bc in enumerate(case.bcs):
                owner[getattr(bc, "bc", bc).dof_indices()[0]] = position
            position = [output.bc in (bc, getattr(bc, "bc", bc)) for bc in case.bcs].index(True)
            outputs[name] = reactions[gathered(V, owner) == position].sum(axis=0)
    return times, outputs


def point_row(V, point):
    """The value at a point, for linear elements on simplices."""
    point = np.append(point, 1)
    points = gathered(V, V.tabulate_dof_coordinates().T)[: len(point) - 1]
    local = V.dofmap.list
    cells = V.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
    for cell in np.vstack(V.mesh.comm.allgather(cells)):
        weights = np.linalg.solve(np.vstack([points[:, cell], np.ones(len(cell))]), point)
        if weights.min() > -1e-12:
            return np.bincount(cell, weights, points.shape[1])
    raise ValueError("outside the mesh")


WORLD = MPI.COMM_WORLD
