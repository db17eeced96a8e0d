"""A bar under switches and pulses."""

from ufl import dx, inner

import ltmor_dolfinx as ltmor
from support import cases


def bar(signal=None, update=None, start=0.0):
    """`update(f, t)` sets the Constant of the load."""
    V = cases.space(4, 1)
    _, v, _ = cases.symbols(V)
    f = cases.number(V, start if update else 1.0)
    load = ltmor.Load(inner(f, v) * dx, signal, name="b") if update is None else None
    load = load or ltmor.Load(inner(f, v) * dx, update=lambda t: update(f, t))
    outputs = {"heat": inner(1.0, v) * dx}
    return ltmor.ParabolicProblem(*cases.heat_forms(V), loads=[load], outputs=outputs)


def setting(signal):
    return lambda f, t: setattr(f, "value", float(signal(t)))
