"""Heat problems with parameters, and their dense solutions."""

import numpy as np
import ufl
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from support import cases

RANGES = {"k": (0.1, 10.0), "h": (0.01, 100.0), "c": (0.5, 4.0)}


def materials(cells=6):
    """The capacity varies in a part that touches a wall whose temperature jumps."""
    V = cases.space(cells)
    u, v, x = cases.symbols(V)
    k, h, c = constants = [cases.number(V, value) for value in (2.0, 5.0, 1.0)]
    m = inner(ufl.conditional(x[1] < 0.5, c, 1.0) * u, v) * dx
    a = inner(ufl.conditional(x[0] < 0.5, 1.0, k) * grad(u), grad(v)) * dx + inner(h * u, v) * ds
    steps = ltmor.Table([0, 0.4, 1], [1, 3, 3], interpolation="previous")
    wall = cases.wall(V, 1.0)
    case = cases.Case(
        m,
        a,
        1.0,
        [ltmor.Load(inner(h * x[0], v) * ds, np.cos, name="air")],
        [ltmor.Boundary(wall, steps, name="wall")],
        u0=0.5,
        breaks=(0.4,),
        steps=6,
    )
    case.options["parameters"] = {
        n: ltmor.Parameter(*RANGES[n], constant=p) for n, p in zip(RANGES, constants, strict=True)
    }
    case.options["outputs"] = {"loss": inner(h, v) * ds, "flux": ltmor.Flux(wall)}
    return case


def exact_at(case, values, inputs=None):
    for name, value in values.items():
        case.options["parameters"][name].constant.value = value
    return case.exact_for(inputs or {})
