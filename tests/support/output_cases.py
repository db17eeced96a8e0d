"""Spaces and fields for the tests of outputs and writers."""

import basix.ufl
from dolfinx import fem
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from support import cases


def still(V, u0, outputs=None, times=(0.0, 0.5, 1.0)):
    """A solution that is `u0` times exp(-t)."""
    u, v, _ = cases.symbols(V)
    problem = ltmor.ParabolicProblem(inner(u, v) * dx, inner(u, v) * dx, u0=u0, outputs=outputs)
    return ltmor.reduce(problem, 1.0).solve(times)


def mixed_space():
    scalar, vector = (
        basix.ufl.element("Lagrange", "triangle", d, shape=s) for d, s in [(1, None), (2, (2,))]
    )
    return fem.functionspace(cases.space(3).mesh, basix.ufl.mixed_element([vector, scalar]))
