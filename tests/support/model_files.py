"""The stored model files of each format version, and damaged copies of them."""

import json
from pathlib import Path

import numpy as np
import ufl

import ltmor_dolfinx as ltmor
from support import cases

VERSION_1 = Path(__file__).parents[1] / "files" / "version1.npz"
VERSION_3 = VERSION_1.with_name("version3.npz")
VERSION_4 = VERSION_1.with_name("version4.npz")
VERSION_5 = VERSION_1.with_name("version5.npz")
VERSION_6 = VERSION_1.with_name("version6.npz")
VERSION_7 = VERSION_1.with_name("version7.npz")
VERSION_8 = VERSION_1.with_name("version8.npz")
VERSION_8_ROTOR = VERSION_1.with_name("version8_rotor.npz")
VERSION_9 = VERSION_1.with_name("version9.npz")
VERSION_2 = VERSION_1.with_name("version2.npz")


def coupled_materials():
    """A system with a coupling one way, and a capacity that varies beside a wall."""
    V = cases.space(12, 1, shape=(2,))
    u, v, x = cases.symbols(V)
    c, wall = cases.number(V, 1.0), cases.wall(V, 1.0, sub=0)
    m = ufl.inner(ufl.conditional(x[0] < 0.1, c, 1.0) * u, v) * ufl.dx
    a = cases.heat_forms(V)[1] - ufl.inner(1e6 * u[0], v[1]) * ufl.dx
    case = cases.Case(m, a, 1.0, bcs=[ltmor.Boundary(wall, np.cos, name="wall")])
    case.options["parameters"] = {"c": ltmor.Parameter(1, 2, constant=c)}
    case.options["outputs"] = {"probe": ltmor.Probe(0.7), "flux": ltmor.Flux(wall)}
    return case


def rewritten(path, header=None, original=VERSION_1, **changes):
    arrays = dict(np.load(original))
    content = json.loads(arrays["header"].tobytes()) | (header or {})
    arrays |= {"header": np.frombuffer(json.dumps(content).encode(), np.uint8)} | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
