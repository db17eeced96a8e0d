"""Saddle-point problems, and their solutions by Talbot's inversion of the Laplace transform."""

from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.sparse.linalg import splu
from ufl import div, ds, dx, grad, inner, sym

import ltmor_dolfinx as ltmor
from support.cases import everywhere
from support.reference import WORLD, Case, fields_of, gathered, whole_matrix, whole_vector

NODES = 26  # Of Talbot's contour. They give about eleven digits.


@dataclass(frozen=True)
class Settling:
    """The signal `level + jump * exp(-rate * t)`."""

    level: float
    jump: float = 0.0
    rate: float = 0.0

    def __call__(self, t):
        return self.level + self.jump * np.exp(-self.rate * t)


def transform(signal, s):
    signal = signal if isinstance(signal, Settling) else Settling(signal)
    return signal.level / s + signal.jump / (s + signal.rate)


def talbot(laplace, t):
    """The inverse transform at a time after 0, on Weideman's contour."""
    angles = np.pi * (np.arange(NODES // 2) + 0.5) * 2 / NODES
    points = 0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles
    slopes = 0.5017 / np.tan(0.6407 * angles) + 0.2645j
    slopes -= 0.5017 * 0.6407 * angles / np.sin(0.6407 * angles) ** 2
    terms = zip(NODES * points, slopes, strict=True)
    return 2 / t * sum(np.exp(z) * slope * laplace(z / t) for z, slope in terms).imag


def mixed_space(elements, cells=(4, 4), size=(1.0, 1.0), cell=mesh.CellType.triangle):
    """`elements` are pairs of a degree and whether the field is a vector, or Basix's arguments."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], list(size)], list(cells), cell)
    made = [
        basix.ufl.element(family, domain.basix_cell(), degree, shape=(2,) if is_vector else None)
        for family, degree, is_vector in elements
    ]
    return fem.functionspace(domain, basix.ufl.mixed_element(made))


def taylor_hood(*arguments, **options):
    return mixed_space([("P", 2, True), ("P", 1, False)], *arguments, **options)


def held(part, W, where, values=None):
    """A Dirichlet condition on a part of `W`, from a function of `x` or else 0."""
    W.mesh.topology.create_connectivity(1, 2)
    facets, own = mesh.locate_entities_boundary(W.mesh, 1, where), part.collapse()[0]
    data = fem.Function(own)
    if values is not None:
        data.interpolate(values)
    return fem.dirichletbc(data, fem.locate_dofs_topological((part, own), 1, facets), part)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value, atol=1e-12)


def masks_of(W):
    """For each field, its unknowns in global order."""
    masks = np.zeros((W.num_sub_spaces, len(fem.Function(W).x.array)), bool)
    for i, mask in enumerate(masks):
        mask[np.ravel(W.sub(i).collapse()[1])] = True
    return gathered(W, masks)


@dataclass
class SaddleCase(Case):
    """A `Case` whose signals are numbers or `Settling`. An enclosed pressure has the mean 0."""

    is_enclosed: bool = False

    @cached_property
    def _parts(self):
        size = len(fem.Function(self.V).x.array)
        boundaries = [b if isinstance(b, ltmor.Boundary) else ltmor.Boundary(b) for b in self.bcs]
        owner, values = np.full(size, -1), np.zeros((len(boundaries), size), default_scalar_type)
        for i, boundary in enumerate(boundaries):
            owner[boundary.bc.dof_indices()[0]] = i
            boundary.bc.set(values[i])
        owner = gathered(self.V, owner)
        values = gathered(self.V, values) * (owner == np.arange(len(values))[:, None])
        vectors = [whole_vector(load.L) for load in self.loads]
        mean = (
            whole_vector(inner(1.0, ufl.TestFunctions(self.V)[1]) * dx) if self.is_enclosed else 0
        )
        matrices = whole_matrix(self.m), whole_matrix(self.a)
        return *matrices, vectors, boundaries, values, owner, mean, self.initial()

    @property
    def owners(self):
        """For each unknown, the position of its Dirichlet condition, or -1."""
        return self._parts[5]

    def _transform(self, inputs, s):
        M, A, vectors, boundaries, values, owner, mean, u0 = self._parts
        load, field, free = M @ u0 + 0j, np.zeros(len(u0), complex), owner < 0
        for given, vector in zip(self.loads, vectors, strict=True):
            load += transform(inputs.get(given.name, given.signal), s) * vector
        for given, vector in zip(boundaries, values, strict=True):
            field += transform(inputs.get(given.name, given.signal), s) * vector
        pencil = s * M + A
        matrix, rest = pencil[free][:, free], (load - pencil @ field)[free]
        if self.is_enclosed:
            border = sp.csr_array(mean[free][None])
            matrix, rest = sp.bmat([[matrix, border.T], [border, None]]), np.append(rest, 0)
        scale = 1 / abs(sp.csr_array(matrix)).max(axis=1).toarray().ravel()
        matrix, rest = sp.csc_array(sp.diags_array(scale) @ matrix), scale * rest
        solved = (factor := splu(matrix)).solve(rest)
        field[free] = (solved + factor.solve(rest - matrix @ solved))[: free.sum()]
        return np.array([field, pencil @ field - load])

    def reference(self, times, inputs=None):
        """The fields and the reactions at times after 0."""
        laplace = lambda s: self._transform(inputs or {}, s)  # noqa: E731
        return np.array([talbot(laplace, t) for t in times]).swapaxes(0, 1)

    def check(self, model, tol, inputs=None):
        """Each field and each output is within its bound, and that within `tol`."""
        times = self.t_end * np.geomspace(1e-5, 1, 11)
        fields, reactions = self.reference(times, inputs)
        solution = model.solve(times, inputs=inputs)
        errors, weights = fields_of(solution, self.V) - fields, np.gradient(times)
        assert solution.error_bound <= tol
        for mask in masks_of(self.V):
            error, size = (np.sqrt(weights @ (f[:, mask] ** 2).sum(1)) for f in (errors, fields))
            assert error <= (2 * solution.error_bound + 1e-9) * size
        for name, output in self.options.get("outputs", {}).items():
            if isinstance(output, ltmor.Flux):
                position = [getattr(b, "bc", b) is output.bc for b in self.bcs].index(True)
                exact = reactions[:, self.owners == position].sum(axis=1)
            else:
                exact = fields @ whole_vector(output)
            bounds, noise = solution.output_bounds[name], 2e-9 * np.abs(exact).max()
            assert (np.abs(solution.outputs[name] - exact) <= bounds + noise).all(), name
        return solution


def stokes_forms(W, sign=-1, viscosity=1.0, density=1.0):
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) + sign * inner(div(u), q)
    return density * inner(u, v) * dx, a * dx


def flow_outputs(W):
    (v, q), x = ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    return {"swirl": inner(x[0] ** 2, v[1]) * dx, "pressure": inner(x[0] ** 3 * x[1], q) * dx}


def channel(sign=-1, wind=0.0, inflow=None, cells=(5, 4), size=1.0, **material):
    """An inflow that moves, a body force that jumps, and an open outlet."""
    W = taylor_hood(cells, (size, size))
    (u, _), (v, _), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    m, a = stokes_forms(W, sign, **material)
    if wind:
        a += inner(wind * x[1] * (1 - x[1]) * u.dx(0), v) * dx
    t_end = size**2 * material.get("density", 1) / abs(material.get("viscosity", 1)) / 2
    inlet = held(W.sub(0), W, at(0, 0), lambda x: [np.sin(np.pi * x[1] / size) ** 2, 0 * x[0]])
    walls = held(W.sub(0), W, lambda x: at(1, 0)(x) | at(1, size)(x))
    signal = Settling(1.0, -1.0, 9 / t_end) if inflow is None else inflow
    bcs = [ltmor.Boundary(inlet, signal, name="inflow"), walls]
    force = inner(30 * material.get("density", 1) / t_end * x[0] / size, v[1]) * dx
    load = ltmor.Load(force, Settling(0.5, 0.5, 4 / t_end), name="force")
    outputs = flow_outputs(W) | {"drag": ltmor.Flux(walls)}
    return SaddleCase(m, a, t_end, [load], bcs, options={"outputs": outputs})


def cavity(sign=-1, cells=(4, 4), elements=(("P", 2, True), ("P", 1, False)), stabilised=0.0):
    """An enclosed flow, whose lid starts at once."""
    W = mixed_space(elements, cells)
    lid = held(W.sub(0), W, at(1, 1), lambda x: [16 * (x[0] * (1 - x[0])) ** 2, 0 * x[0]])
    side, (m, a) = held(W.sub(0), W, at(0, 1)), stokes_forms(W, sign)
    if stabilised:
        a += (
            sign
            * stabilised
            * inner(*(grad(f(W)[1]) for f in (ufl.TrialFunctions, ufl.TestFunctions)))
            * dx
        )
    bcs = [held(W.sub(0), W, everywhere), ltmor.Boundary(lid, 1.0, name="lid"), side]
    outputs = flow_outputs(W) | {"side": ltmor.Flux(side)}
    return SaddleCase(m, a, 0.3, bcs=bcs, options={"outputs": outputs}, is_enclosed=True)


def stress(u, shear, lame):
    return 2 * shear * sym(grad(u)) + lame * div(u) * ufl.Identity(2)


def footing(storage=1e-10, sign=1, weight=1.0, cells=(4, 4)):
    """Biot's consolidation in SI units, under a sudden load and a pump."""
    W = taylor_hood(cells, (10.0, 10.0))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    m = sign * inner(storage * p + 0.9 * div(u), q) * dx
    a = weight * (inner(stress(u, 4e7, 6e7), grad(v)) - inner(0.9 * p, div(v))) * dx
    a += sign * inner(1e-11 * grad(p), grad(q)) * dx
    base, drain = held(W.sub(0), W, at(1, 0)), held(W.sub(1), W, at(1, 10))
    loads = [
        ltmor.Load(weight * inner(-1e2 * x[0] * x[1] ** 2, v[1]) * ds, 1.0, name="building"),
        ltmor.Load(sign * inner(-1e-9 * x[0], q) * dx, Settling(1.0, -1.0, 1e-4), name="pump"),
    ]
    outputs = {"settlement": inner(x[1], v[1]) * ds, "pressure": inner(x[0], q) * dx}
    outputs |= {"outflow": ltmor.Flux(drain)}
    return SaddleCase(m, a, 1e5, loads, [base, drain], options={"outputs": outputs})


def thermoelastic():
    """Steel at 293 K, fully coupled, with one face held and heated."""
    W = taylor_hood((4, 3), (0.1, 0.05))
    (u, T), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    m = inner(3.6e6 * T + 293 * 6e6 * div(u), q) * dx
    a = inner(stress(u, 8e10, 1.2e11), grad(v)) - inner(6e6 * T, div(v))
    a = (a + inner(50 * grad(T), grad(q))) * dx
    hot = ltmor.Boundary(
        held(W.sub(1), W, at(0, 0), lambda x: 1 + 0 * x[0]), Settling(10, -10, 0.1)
    )
    loads = [ltmor.Load(inner(1e9 * x[0], v[0]) * ds, Settling(0.0, 1.0, 0.02))]
    outputs = {"length": inner(x[0], v[0]) * ds, "heat": inner(x[0], q) * dx}
    bcs = [held(W.sub(0), W, at(0, 0)), hot]
    return SaddleCase(m, a, 200.0, loads, bcs, options={"outputs": outputs})


def total_pressure():
    """Biot in three fields, which does not lock."""
    W = mixed_space([("P", 2, True), ("P", 1, False), ("P", 1, False)])
    (u, total, p), (v, r, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    m = inner((0.01 + 0.1) * p - 0.1 * total, q) * dx
    a = inner(2 * sym(grad(u)), grad(v)) - inner(total, div(v)) + inner(grad(p), grad(q))
    a = (a - inner(div(u) + 0.1 * (total - p), r)) * dx
    x = ufl.SpatialCoordinate(W.mesh)
    bcs = [held(W.sub(0), W, at(1, 0)), held(W.sub(2), W, at(1, 1))]
    outputs = {"settlement": inner(x[1], v[1]) * ds, "total": inner(x[0], r) * dx}
    loads = [ltmor.Load(inner(-x[0] * x[1], v[1]) * ds)]
    return SaddleCase(m, a, 0.2, loads, bcs, options={"outputs": outputs})


def darcy_flux(storage=0.0):
    """Biot with the flux as a field. With no storage, the pressure has no energy of its own."""
    W = mixed_space([("P", 2, True), ("RT", 1, False), ("DG", 0, False)])
    (u, w, p), (v, z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    m = inner(storage * p + div(u), q) * dx
    a = inner(stress(u, 1.0, 2.0), grad(v)) - inner(p, div(v))
    a = (a + inner(w, z) - inner(p, div(z)) + inner(div(w), q)) * dx
    x = ufl.SpatialCoordinate(W.mesh)
    outputs = {"flux": inner(x[1], z[1]) * dx, "pressure": inner(x[0], q) * dx}
    loads = [ltmor.Load(inner(-x[0] * x[1], v[1]) * ds)]
    return SaddleCase(
        m, a, 0.05, loads, [held(W.sub(0), W, at(1, 0))], options={"outputs": outputs}
    )


def prescribed_means():
    """Heat whose mean on each cell follows a signal, by a Lagrange multiplier."""
    W = mixed_space([("P", 3, False), ("DG", 0, False)], (3, 2))
    (u, force), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, x = inner(grad(u), grad(v)) + inner(force, v) + inner(u, q), ufl.SpatialCoordinate(W.mesh)
    loads = [ltmor.Load(inner(x[0] ** 2, q) * dx, Settling(2.0, -1.0, 300.0), name="means")]
    outputs = {"heat": inner(x[0], v) * ds, "force": inner(x[0], q) * dx}
    return SaddleCase(inner(u, v) * dx, a * dx, 0.02, loads, options={"outputs": outputs})


PROVED = {
    "Stokes": channel,
    "Stokes, skew": lambda: channel(sign=1),
    "Stokes, a sudden inflow": lambda: channel(inflow=1.0),
    "water in a slit": lambda: channel(size=1e-3, viscosity=1e-3, density=1e3),
    "cavity": cavity,
    "stabilised cavity": lambda: cavity(1, (6, 6), [("P", 1, True), ("P", 1, False)], 0.005),
    "Biot": footing,
    "Biot, negated and with no storage": lambda: footing(0.0, -1, 1e-3),
    "thermoelasticity": thermoelastic,
    "total pressure": total_pressure,
    "Darcy flux": darcy_flux,
    "multipliers": prescribed_means,
}
