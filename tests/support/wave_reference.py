"""Dense solutions of wave problems, from the matrix exponential."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg
from dolfinx import default_scalar_type, fem
from numpy.polynomial import chebyshev

import ltmor_dolfinx as ltmor
from support.reference import fields_of, gathered, whole_matrix, whole_vector

DEGREE = 7  # Of the signals on each step.
NODES = chebyshev.chebpts1(DEGREE + 1) / 2 + 0.5
FACTORIALS = np.cumprod(np.maximum(np.arange(DEGREE + 1), 1))
TO_TAYLOR = np.linalg.inv(NODES[:, None] ** np.arange(DEGREE + 1) / FACTORIALS)


def as_function(signal):
    return signal if callable(signal) else lambda t: signal + 0 * t


@dataclass
class DenseWave:
    """`M u'' + C u' + A u = f` at even steps, on which all breaks of the signals must lie.

    Loads and supports are pairs of a vector and a signal. The free unknowns are advanced by their
    displacement and their momentum, so a support needs no lifting and a kink no special care.
    """

    M: np.ndarray
    A: np.ndarray
    C: np.ndarray
    t_end: float
    loads: list = field(default_factory=list)
    supports: list = field(default_factory=list)
    fixed: np.ndarray = None
    u0: np.ndarray = 0.0
    v0: np.ndarray = 0.0
    steps: int = 400

    def __post_init__(self):
        size, M, C, A = len(self.M), self.M, self.C, self.A
        self.u0, self.v0 = np.zeros(size) + self.u0, np.zeros(size) + self.v0
        free = ~np.zeros(size, bool) if self.fixed is None else ~self.fixed
        self.times, step = np.linspace(0, self.t_end, self.steps + 1), self.t_end / self.steps
        pairs = [(0 * self.u0, 0.0), *self.loads, *self.supports]
        vectors = np.array([vector for vector, _ in pairs]).T
        is_support = np.arange(len(pairs)) > len(self.loads)
        forces, walls = vectors * ~is_support, vectors * is_support
        at = self.times[:-1, None] + step * NODES
        taylor = np.stack([np.vectorize(as_function(s))(at) @ TO_TAYLOR.T for _, s in pairs], 2)
        end = np.array([1 / FACTORIALS[: DEGREE + 1 - k] @ taylor[-1, k:] for k in range(3)])
        signals = np.vstack([taylor[:, :3], end[None]]) / step ** np.arange(3)[:, None]

        # In the undamped modes, with states of equal energy, the exponential keeps its digits.
        block = np.ix_(free, free)
        spans, modes = scipy.linalg.eigh(M[block], A[block] + M[block] / self.t_end**2)
        units, n, k = modes / np.sqrt(spans), len(spans), len(pairs)
        lifting = walls.copy()
        lifting[free] = -np.linalg.solve(M[block], (M @ walls)[free])
        generator = np.zeros((2 * n + k * (DEGREE + 1),) * 2)
        generator[:n, n : 2 * n] = np.diag(spans**-0.5)
        generator[n : 2 * n, :n] = -np.diag((1 / spans - self.t_end**-2) * np.sqrt(spans))
        generator[n : 2 * n, n : 2 * n] = -units.T @ C[block] @ units
        drive = np.hstack([forces - A @ lifting, -C @ lifting / step])[free]
        generator[n : 2 * n, 2 * n : 2 * n + 2 * k] = units.T @ drive
        scale = np.abs(generator[n : 2 * n, 2 * n :]).max() * step or 1.0
        generator[n : 2 * n, 2 * n :] /= scale
        generator[2 * n :, 2 * n :] = np.eye(k * (DEGREE + 1), k=k) / step
        propagator = scipy.linalg.expm(step * generator)[: 2 * n]
        start = (self.u0 - lifting @ signals[0, 0])[free]
        states = [np.append(modes.T @ M[block] @ start / spans, units.T @ (M @ self.v0)[free])]
        for coefficients in taylor:
            states.append(propagator @ np.append(states[-1], scale * coefficients.ravel()))
        states = np.array(states)
        self.u, self.v, self.a = (signals[:, order] @ lifting.T for order in range(3))
        self.u[:, free] += states[:, :n] @ modes.T
        self.v[:, free] += states[:, n:] @ units.T
        imbalance = self.u @ A + self.v @ C - signals[:, 0] @ forces.T
        self.a[:, free] -= np.linalg.solve(M[block], imbalance[:, free].T).T
        self.reactions = self.a @ M + imbalance

    def norms(self, u, v, part=slice(None)):
        """By time."""
        M, A = (matrix[part][:, part] for matrix in (self.M, self.A))
        u, v = u[:, part], v[:, part]
        return np.sqrt(np.abs(np.sum(v @ M * v + u @ (A + M / self.t_end**2) * u, axis=1)))

    def scale(self, part=slice(None)):
        return min(self.norms(u, self.v, part).max() for u in (self.u, self.u - self.u0))

    def error(self, solution, V=None, part=slice(None)):
        u, v = (fields_of(each, V) for each in (solution, solution.derivative()))
        return self.norms(u - self.u, v - self.v, part).max() / self.scale(part)

    @cached_property
    def projection_errors(self):
        """By rank, for the POD of the change and the velocity: the error of the best fit."""
        spans, modes = scipy.linalg.eigh(self.M, self.A + self.M / self.t_end**2)
        u, v = (self.u - self.u0) @ self.M @ modes / spans, self.v @ self.M @ modes / spans
        basis = np.linalg.svd(np.vstack([u, v * np.sqrt(spans)]), full_matrices=False)[2].T
        kinetic = np.linalg.qr(np.sqrt(spans)[:, None] * basis)[0]
        squares = (u @ basis) ** 2 + (v * np.sqrt(spans) @ kinetic) ** 2
        return np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1].max(axis=0)) / self.scale()

    def best_rank(self, tol):
        return int(np.count_nonzero(self.projection_errors > tol))


@dataclass
class WaveCase:
    """A problem in the user's terms, solved both by the library and by `DenseWave`."""

    m: object
    a: object
    t_end: float
    damping: object = None
    loads: list = field(default_factory=list)
    bcs: list = field(default_factory=list)
    u0: object = 0.0
    v0: object = 0.0
    outputs: dict = field(default_factory=dict)
    parameters: dict = None
    steps: int = 400

    @property
    def V(self):
        return self.m.arguments()[0].ufl_function_space()

    @cached_property
    def problem(self):
        names = "damping", "loads", "bcs", "u0", "v0", "outputs", "parameters"
        return ltmor.WaveProblem(self.m, self.a, **{name: getattr(self, name) for name in names})

    def state(self, given):
        function = fem.Function(self.V)
        if isinstance(given, fem.Function):
            function = given
        elif callable(given):
            function.interpolate(given)
        else:
            function.x.array[:] = given
        return gathered(self.V, function.x.array)

    def on_support(self, bc):
        """Its values, and where it holds."""
        values = np.zeros(len(fem.Function(self.V).x.array), default_scalar_type)
        bc.set(values)
        return gathered(self.V, values), gathered(
            self.V, np.isin(np.arange(len(values)), bc.dof_indices()[0])
        )

    @cached_property
    def exact(self):
        return self.exact_for({})

    def exact_for(self, inputs, **changes):
        M, A = (whole_matrix(form).toarray() for form in (self.m, self.a))
        C = 0 * M if self.damping is None else whole_matrix(self.damping).toarray()
        loads = [(self.row(load.L), inputs.get(load.name, load.signal)) for load in self.loads]
        supports, fixed = [], np.zeros(len(M), bool)
        for part in (b if isinstance(b, ltmor.Boundary) else ltmor.Boundary(b) for b in self.bcs):
            values, where = self.on_support(part.bc)
            supports.append((values, inputs.get(part.name, part.signal)))
            fixed |= where
        options = {"t_end": self.t_end, "steps": self.steps} | changes
        initial = {"u0": self.state(self.u0), "v0": self.state(self.v0)}
        return DenseWave(M, A, C, loads=loads, supports=supports, fixed=fixed, **initial, **options)

    def row(self, given):
        """That of a form, or of a probe at a node."""
        if not isinstance(given, ltmor.Probe):
            return whole_vector(given)
        block, points = self.V.dofmap.bs, self.V.tabulate_dof_coordinates()[:, : len(given.point)]
        at_node = np.isclose(points, given.point, atol=1e-12).all(axis=1)
        row = gathered(self.V, np.kron(at_node, np.eye(block)[given.component or 0]))
        assert row.sum() == 1
        return row

    def exact_outputs(self, exact, order=0):
        """By name. Reactions only at order 0."""
        outputs = {}
        for name, output in self.outputs.items():
            if not isinstance(output, ltmor.Flux):
                outputs[name] = (exact.u, exact.v, exact.a)[order] @ self.row(output)
            elif not order:
                where = self.on_support(getattr(output.bc, "bc", output.bc))[1]
                outputs[name] = exact.reactions[:, where].sum(axis=1)
        return outputs


def check_outputs(case, exact, solution, tol, order=0):
    """Each is within its bound, but for the rounding of `exact`, and that within `tol`."""
    for name, values in case.exact_outputs(exact, order).items():
        errors, bounds = np.abs(solution.outputs[name] - values), solution.output_bounds[name]
        assert (errors <= bounds + 1e-8 * np.ptp(values)).all(), name
        assert bounds.max() <= 1.05 * tol * np.ptp(values), name
