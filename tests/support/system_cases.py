"""Systems whose components differ widely in size."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor
from support import cases
from support.reference import Case, gathered


def pair(gain=0.0, feedback=0.0, source=1.0, unit=1.0, weight=1.0, start=0.0, dimension=1):
    """A temperature from 300 K, and a species.

    A 1 of the species is written as `unit`, and its equation is multiplied by `weight`.
    """
    domain = cases.space(40 if dimension == 1 else 6, dimension).mesh
    element = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    (T, c), (v, w), x = ufl.TrialFunctions(V), ufl.TestFunctions(V), ufl.SpatialCoordinate(domain)
    gain, feedback, source, per_unit, weight = (
        cases.number(V, value) for value in (gain, feedback, source, 1 / unit, weight)
    )
    c = per_unit * c
    m = inner(T, v) * dx + inner(weight * c, w) * dx
    a = inner(grad(T), grad(v)) * dx + inner(weight * 0.02 * grad(c), grad(w)) * dx
    a += inner(weight * (feedback * c - gain * T), w) * dx - inner(feedback * c, v) * dx
    loads = [
        ltmor.Load(inner(weight * source * x[0] ** 4, w) * dx, np.cos, name="source"),
        ltmor.Load(inner(-300 * weight * gain, w) * dx),
    ]
    wall = ltmor.Boundary(cases.wall(V, 1.0, sub=0), ltmor.Table([0, 1], [300, 600]), name="wall")
    u0 = fem.Function(V)
    u0.x.array[V.sub(0).dofmap.list] = 300
    u0.x.array[V.sub(1).dofmap.list] = start * unit
    case = Case(m, a, 1.0, loads if source.value else loads[1:], [wall], u0)
    case.options["outputs"] = {"probe": ltmor.Probe([0.6] * dimension), "q": ltmor.Flux(wall)}
    return case


def masks(V):
    for i in range(V.num_sub_spaces):
        mask = np.zeros(len(fem.Function(V).x.array))
        mask[V.sub(i).dofmap.list] = 1
        yield gathered(V, mask)
