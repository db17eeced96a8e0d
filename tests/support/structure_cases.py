"""Structures as engineers have them, and a reference that takes any mass: Radau collocation."""

from dataclasses import dataclass, field
from functools import cached_property

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from rotor import shaft_matrices
from scipy.sparse.linalg import splu
from ufl import ds, dx, grad, inner, sym

import ltmor_dolfinx as ltmor
from support.cases import everywhere, wall
from support.reference import WORLD, fields_of, radau, whole_matrix
from support.saddle_cases import at, held, masks_of, mixed_space, stress
from support.wave_reference import WaveCase, as_function


def collocated(M, C, A, t_end, loads, supports=(), fixed=None, u0=0.0, v0=0.0, steps=200):
    """The times, displacements and reactions, on the form of first order in `u` and `u'`."""
    size, (nodes, _, inverse) = M.shape[0], radau(8)
    fixed, length = np.zeros(size, bool) if fixed is None else fixed, t_end / steps
    M, C, A = (sp.csr_array(matrix) for matrix in (M, C, A))
    rates, identity = inverse / length, sp.eye_array(len(nodes))
    pencil = sp.kron(rates @ rates, M) + sp.kron(rates, C) + sp.kron(identity, A)
    is_free = np.tile(~fixed, len(nodes))
    matrix = sp.csr_array(pencil)[is_free][:, is_free]
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    factor = splu(sp.csc_array(sp.diags_array(scale) @ matrix @ sp.diags_array(scale)))
    u, v, fields, reactions = u0 + np.zeros(size), v0 + np.zeros(size), [], []
    for start in length * np.arange(steps):
        times = start + length * nodes
        forces, walls = (
            sum(
                (np.outer(as_function(b)(times), f) for f, b in parts), np.zeros((len(times), size))
            )
            for parts in (loads, supports)
        )
        forces = (forces - A @ u + np.outer(rates.sum(axis=1), M @ v)).ravel()
        changes = ((walls - u) * fixed).ravel()
        for _ in range(2):
            changes[is_free] += scale * factor.solve(scale * (forces - pencil @ changes)[is_free])
        reactions.append((pencil @ changes - forces)[-size:])
        u, v = u + changes[-size:], rates[-1] @ changes.reshape(len(nodes), size)
        fields.append(u)
    return length * np.arange(1, steps + 1), np.array(fields), np.array(reactions)


def assert_outputs(solution, exact, tol, noise=1e-8):
    for name, values in exact.items():
        errors, bounds = np.abs(solution.outputs[name] - values), solution.output_bounds[name]
        assert (errors <= bounds + noise * np.abs(values).max()).all(), name
        assert bounds.max() <= 2 * tol * np.abs(values).max(), name


@dataclass
class Structure(WaveCase):
    """A `WaveCase` on a mixed space, whose mass may be singular or not symmetric."""

    def check(self, model, tol):
        M, A = whole_matrix(self.m), whole_matrix(self.a)
        C = 0 * M if self.damping is None else whole_matrix(self.damping)
        loads = [(self.row(load.L), load.signal) for load in self.loads]
        parts = [b if isinstance(b, ltmor.Boundary) else ltmor.Boundary(b) for b in self.bcs]
        supports = [(self.on_support(part.bc)[0], part.signal) for part in parts]
        fixed = np.any([self.on_support(part.bc)[1] for part in parts], axis=0)
        start = self.state(self.u0), self.state(self.v0)
        times, fields, reactions = collocated(
            M, C, A, self.t_end, loads, supports, fixed, *start, self.steps
        )
        solution = model.solve(times * (1 - 1e-15))
        errors = fields_of(solution, self.V) - fields
        assert solution.error_bound <= tol
        for mask in masks_of(self.V):
            error, size = (np.linalg.norm(f[:, mask], axis=1).max() for f in (errors, fields))
            assert error <= (2 * solution.error_bound + 1e-8) * size
        exact = {
            name: reactions[:, self.on_support(output.bc)[1]].sum(axis=1)
            if isinstance(output, ltmor.Flux)
            else fields @ self.row(output)
            for name, output in self.outputs.items()
        }
        assert_outputs(solution, exact, tol)
        return solution


def pulse(duration):
    return lambda t: np.exp(-(((t - 4.5 * duration) / duration) ** 2))


def deep_beam(rotary=1.0, damped=True, cells=10, signal=1.0, moment=0.0):
    """NAFEMS test 5T: a simply supported Timoshenko beam, 10 m by 2 m by 2 m."""
    line = mesh.create_interval(WORLD, cells, [0, 10])
    element = basix.ufl.element("P", line.basix_cell(), 2)
    W = fem.functionspace(line, basix.ufl.mixed_element([element, element]))
    (w, turn), (v, test_turn) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    modulus, area, inertia, shear_factor = 200e9, 4.0, 16 / 12, 10 * 1.3 / (12 + 11 * 0.3)
    m = 8000 * area * inner(w, v) * dx
    if rotary:
        m += 8000 * rotary * inertia * inner(turn, test_turn) * dx
    a = modulus * inertia * inner(turn.dx(0), test_turn.dx(0)) * dx
    a += (
        shear_factor
        * modulus
        / 2.6
        * area
        * inner(w.dx(0) - turn, v.dx(0) - test_turn)
        * dx(degree=2)
    )
    ends = wall(W, 0.0, lambda x: at(0, 0)(x) | at(0, 10)(x), sub=0)
    x, loads = ufl.SpatialCoordinate(line), [ltmor.Load(inner(1e6, v) * dx, signal)]
    if moment:
        loads.append(ltmor.Load(inner(moment * x[0], test_turn) * ds, signal))
    outputs = {"sag": inner(x[0], v) * dx, "turn": inner(x[0], test_turn) * ds}
    outputs["support"] = ltmor.Flux(ends)
    damping = 5.36 * m + 7.46e-5 * a if damped else None
    return Structure(m, a, 0.03, damping, loads, [ends], outputs=outputs, steps=600)


def under_integrated(beta=0.0):
    """A mass from too few quadrature points, whose null space no row of zeros shows."""
    W = mixed_space([("P", 2, True)], (3, 1), (3.0, 1.0), mesh.CellType.quadrilateral)
    (u,), (v,), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    m, a = inner(u, v) * dx(degree=2), inner(stress(u, 1.0, 1.5), grad(v)) * dx
    loads = [ltmor.Load(inner(x[0] ** 2, v[1]) * ds, lambda t: np.cos(0.5 * t))]
    outputs, bcs = {"tip": inner(x[0] ** 4, v[1]) * ds}, [held(W.sub(0), W, at(0, 0))]
    return Structure(m, a, 20.0, beta * a if beta else None, loads, bcs, outputs=outputs)


def piezoelectric(sign=1, damping=None, voltage=None, charge=0.0, cells=(3, 2)):
    """A ceramic strip in SI units, under a sudden force, with one electrode driven."""
    W = mixed_space([("P", 1, True), ("P", 1, False)], cells, (0.02, 0.005))
    (u, phi), (v, psi), x = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ufl.SpatialCoordinate(W.mesh),
    )

    def polarisation(field):
        strain = sym(grad(field))
        return ufl.as_vector([25.4 * strain[0, 1], 15.1 * strain[1, 1] - 5.2 * strain[0, 0]])

    m, elastic = 7500 * inner(u, v) * dx, inner(stress(u, 2.6e10, 7.4e10), grad(v)) * dx
    a = elastic + inner(grad(phi), polarisation(v)) * dx
    a += sign * inner(polarisation(u) - 6e-9 * grad(phi), grad(psi)) * dx
    ground = held(W.sub(1), W, at(1, 0))
    top = held(W.sub(1), W, at(0, 0), lambda x: x[1] / 0.005)
    bcs = [held(W.sub(0), W, at(0, 0)), ground, ltmor.Boundary(top, voltage or 0.0, name="volts")]
    loads = [ltmor.Load(inner(1e6 * x[0], v[0]) * ds)]
    if charge:
        loads.append(ltmor.Load(sign * inner(charge * x[0], psi) * ds))
    outputs = {"tip": inner(x[0], v[0]) * ds, "potential": inner(x[0], psi) * ds}
    dampings = {None: None, "elastic": 2e-7 * elastic, "Rayleigh": 1e3 * m + 2e-7 * a}
    return Structure(m, a, 2e-5, dampings[damping], loads, bcs, outputs=outputs, steps=400)


def vibro_acoustic(cells=(5, 4), speed=1500.0):
    """A solid and a fluid in one square, with the unsymmetric coupling of `u` and `p`."""
    W = mixed_space([("P", 1, True), ("P", 1, False)], cells)
    (u, p), (v, q), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(W.mesh)
    m = (2700 * inner(u, v) + inner(speed**-2 * p, q)) * dx + 1000 * inner(ufl.dot(u, n), q) * ds
    a = (inner(stress(u, 2e9, 3e9), grad(v)) + inner(grad(p), grad(q))) * dx - inner(p * n, v) * ds
    x = ufl.SpatialCoordinate(W.mesh)
    outputs = {"wall": inner(x[0], v[0]) * ds, "microphone": inner(x[0] * x[1], q) * dx}
    loads = [ltmor.Load(inner(1e3 * x[0] * x[1], v[0]) * dx, pulse(4e-4))]
    bcs = [held(W.sub(0), W, at(0, 0))]
    return Structure(m, a, 8e-3, None, loads, bcs, outputs=outputs)


def matched_layer(cells=10, strength=60.0, t_end=2.0, auxiliary=("DG", 0, True), steps=100):
    """A pulse in a square with the perfectly matched layer of Grote and Sim."""
    W = mixed_space([("P", 1, False), auxiliary], (cells, cells))
    (u, f), (v, g), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    sx, sy = (strength * ufl.max_value(5 * abs(x[i] - 0.5) - 1.5, 0) ** 2 for i in (0, 1))
    a = sx * sy * inner(u, v) + inner(grad(u) + f, grad(v))
    a += inner(sx * f[0] + (sx - sy) * u.dx(0), g[0]) + inner(sy * f[1] + (sy - sx) * u.dx(1), g[1])
    damping = (inner((sx + sy) * u, v) + inner(f, g)) * dx
    source, receiver = (
        inner(ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.005), v) * dx
        for a, b in [(0.45, 0.5), (0.7, 0.6)]
    )
    loads, bcs = [ltmor.Load(source, pulse(0.08))], [held(W.sub(0), W, everywhere)]
    outputs = {"receiver": receiver}
    return Structure(
        inner(u, v) * dx, a * dx, t_end, damping, loads, bcs, outputs=outputs, steps=steps
    )


@dataclass
class Lumped:
    """Matrices, with loads as pairs of a vector and a signal, and rows as outputs."""

    M: object
    C: object
    A: object
    t_end: float
    loads: list
    outputs: dict
    start: dict = field(default_factory=dict)
    steps: int = 400

    @cached_property
    def problem(self):
        loads = [ltmor.Load(*pair) for pair in self.loads]
        return ltmor.WaveProblem.from_matrices(
            self.M, self.A, damping=self.C, loads=loads, outputs=self.outputs, **self.start
        )

    def check(self, model, tol):
        times, fields, _ = collocated(
            self.M, self.C, self.A, self.t_end, self.loads, **self.start, steps=self.steps
        )
        solution = model.solve(times * (1 - 1e-15))
        assert_outputs(solution, {name: fields @ row for name, row in self.outputs.items()}, tol)
        assert np.abs(fields_of(solution) - fields).max() <= 2 * tol * np.abs(fields).max()
        return solution


def shaft(t_end=0.5, steps=4000, **options):
    M, C, A, loads, outputs = shaft_matrices(**options)
    return Lumped(M, C, A, t_end, loads, outputs, steps=steps)
