"""Stokes's and Biot's equations on Taylor-Hood elements, with their forms and their conditions."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner, sym

import ltmor_dolfinx as ltmor


@dataclass
class SaddleProblem:
    """`loads` and `bcs` are pairs with a signal. The outputs are forms.

    `step_forms` gives for a length of step the form on the last field, and the symmetric one on the
    next.
    """

    m: object
    a: object
    t_end: float
    loads: list
    bcs: list
    outputs: dict
    step_forms: object

    def stated(self, with_outputs=False):
        loads = [ltmor.Load(*pair) for pair in self.loads]
        bcs = [ltmor.Boundary(*pair) for pair in self.bcs]
        outputs = self.outputs if with_outputs else None
        return ltmor.ParabolicProblem(self.m, self.a, loads=loads, bcs=bcs, outputs=outputs)


def taylor_hood(cells, size):
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [size, size]], [cells] * 2)
    square.topology.create_connectivity(1, 2)
    velocity = basix.ufl.element("P", square.basix_cell(), 2, shape=(2,))
    pressure = basix.ufl.element("P", square.basix_cell(), 1)
    W = fem.functionspace(square, basix.ufl.mixed_element([velocity, pressure]))
    return W, ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(square)


def held(part, where, values=None):
    own = part.collapse()[0]
    data, facets = fem.Function(own), mesh.locate_entities_boundary(own.mesh, 1, where)
    if values is not None:
        data.interpolate(values)
    return fem.dirichletbc(data, fem.locate_dofs_topological((part, own), 1, facets), part)


def stokes(cells=68):
    """A channel with an open outlet, in which a body force is switched on."""
    W, (u, p), (v, q), x = taylor_hood(cells, 1.0)
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    walls = held(W.sub(0), lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
    outputs = {"swirl": inner(x[0] ** 2, v[1]) * dx, "pressure": inner(x[0] * x[1], q) * dx}
    loads = [(inner(100 * x[0] ** 2, v[1]) * dx, 1.0)]
    m = inner(u, v) * dx
    return SaddleProblem(
        m, a, 0.5, loads, [(walls, 0.0)], outputs, lambda dt: (1 / dt * m, 1 / dt * m + a)
    )


def biot(cells=68):
    """A block of clay of 10 m, drained on top, under a sudden load that grows to one side."""
    W, (u, p), (v, q), x = taylor_hood(cells, 10.0)
    stress = 8e6 * sym(grad(u)) + (6e6 * div(u) - p) * ufl.Identity(2)
    balance, flow = inner(stress, grad(v)) * dx, inner(1e-11 * grad(p), grad(q)) * dx
    base = held(W.sub(0), lambda x: np.isclose(x[1], 0))
    drain = held(W.sub(1), lambda x: np.isclose(x[1], 10))
    loads = [(inner(-1e4 * x[0] * ufl.conditional(x[1] > 9.9999, 1, 0), v[1]) * ds, 1.0)]
    outputs = {"settlement": inner(x[1], v[1]) * ds, "pressure": inner(x[0], q) * dx}
    m = inner(2e-10 * p + div(u), q) * dx
    return SaddleProblem(
        m,
        balance + flow,
        1e6,
        loads,
        [(base, 0.0), (drain, 0.0)],
        outputs,
        lambda dt: (-m, balance - m - dt * flow),
    )


SADDLE_PROBLEMS = {"Stokes": stokes, "Biot": biot}
