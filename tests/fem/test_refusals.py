"""What is refused is named for what it is, in a line or two."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem
from support import cases, stable_cases
from ufl import div, dx, grad, inner

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


def taylor_hood():
    domain = cases.space(3).mesh
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    V = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    return u, p, v, q, inner(grad(u), grad(v)) * dx - inner(p, div(v)) * dx


def stokes(sign=1):
    u, _, v, q, momentum = taylor_hood()
    return inner(u, v) * dx, momentum + sign * inner(div(u), q) * dx


def biot():
    u, p, _, q, momentum = taylor_hood()
    return inner(0.1 * p + div(u), q) * dx, momentum + inner(grad(p), grad(q)) * dx


def on_square(make):
    V = cases.space(12)
    return lambda: make(*cases.heat_forms(V), *cases.symbols(V)[:2], fem.Function(V))


def ungauged():
    """Its rounding also leaves a pattern that is not symmetric."""
    u, v, x = cases.symbols(fem.functionspace(cases.space(3, 3).mesh, ("N1curl", 1)))
    a = inner(ufl.curl(u), ufl.curl(v)) * dx + inner(1e-30 * u, v) * dx
    return inner(ufl.conditional(x[2] < 0.5, 10.0, 0.0) * u, v) * dx, a


REFUSED = {
    "Stokes, swapped": (lambda: stokes(-1)[::-1], "mass is no mass.*comes first"),
    "Biot, unsupported": (biot, "singular.*support a body"),
    "no gauge": (ungauged, "singular.*no mass.*gauge"),
    "residual": (lambda m, a, u, v, old: (m, a + inner(u - old, v) * dx), "residual"),
    "residual of a Function": (lambda m, a, u, v, old: (m, ufl.action(a, old)), "residual"),
    "complex": (lambda m, a, u, v, old: (m, (1 + 2j) * a), "a is complex.*two fields"),
    "growth": (lambda m, a, u, v, old: (m, a - 40 * m), r"exp\(40 t\).*sign of the reaction"),
    "growth in a flow": (
        lambda m, a, u, v, old: (m, a + inner(u.dx(0) - 40 * u, v) * dx),
        r"exp\(40 t\).*sign of the reaction",
    ),
    "backward": (lambda m, a, u, v, old: (m, -a), "grows like.*sign of a"),
    "backward with decay": (lambda m, a, u, v, old: (m, 30 * m - a), "sign of the diffusion"),
    "backward in a flow": (
        lambda m, a, u, v, old: (m, inner(u.dx(0) + 30 * u, v) * dx - a),
        "sign of the diffusion",
    ),
    "negative mass": (lambda m, a, u, v, old: (-m, a), "mass is negative"),
    "backward, swapped": (lambda m, a, u, v, old: (-a, m), "mass is negative"),
    "two stiffnesses": (lambda m, a, u, v, old: (m - a, a), "mass is negative"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal(name):
    make, message = REFUSED[name]
    make = on_square(make) if make.__code__.co_argcount > 1 else make
    with pytest.raises(ValueError, match=message) as caught:
        ltmor.reduce(ltmor.ParabolicProblem(*make(), u0=1.0), 1.0)
    text = str(caught.value)
    assert len(text) <= 220
    assert not any(word in text for word in ("swapped", "\n", "Argument(", "v_0"))
    assert caught.value.__cause__ is None


@pytest.mark.parametrize(
    "make", [stable_cases.eddy_currents, stable_cases.mixed_heat, stable_cases.column]
)
def test_swapped_forms(make):
    case = make()
    with pytest.raises(ValueError, match="swapped"):
        ltmor.ParabolicProblem(case.a, case.m)
