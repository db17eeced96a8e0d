"""An `update` is assembled seldom where its form is smooth, and no pulse is lost by that."""

import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem
from support import cases
from support.reference import true_error
from ufl import dx, inner

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.full.inputs import interpolation

pytestmark = pytest.mark.parallel
MIDDLE, WIDTH = 0.4321, 1.2e-3  # Just wider than the gaps between the first samples.


@pytest.fixture
def assemblies(monkeypatch):
    calls, assemble = [], fem.assemble_vector
    monkeypatch.setattr(fem, "assemble_vector", lambda *a: calls.append(1) or assemble(*a))
    return calls


def final_heat(V, density, update):
    """What an insulated body holds at the end: the integral of the load in space and time."""
    _, v, _ = cases.symbols(V)
    load = ltmor.Load(inner(density, v) * dx(degree=2), update=update)
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V), loads=[load], outputs={"heat": inner(1.0, v) * dx}
    )
    return ltmor.reduce(problem, 1.0, tol=1e-6).solve([1.0]).outputs["heat"][0]


@pytest.mark.slow
def test_a_spot_that_moves_and_goes_out_takes_few_assemblies(assemblies):
    case = cases.moving_spot()
    model = ltmor.reduce(case.problem, 1.0, tol=1e-5)
    assert len(assemblies) < 300
    error, bound = true_error(model, case.exact, case.V)
    assert error <= bound <= 1e-5


def step(z):
    return ufl.conditional(ufl.real(z) > 0, 1.0, 0.0)


PULSES = {  # Of the time in widths from the middle, with their integrals.
    "conditional": (lambda z: step(0.5 - z) * step(0.5 + z), 1.0),
    "Gaussian": (lambda z: ufl.exp(-((5 * z) ** 2)), np.sqrt(np.pi) / 5),
    "tanh": (lambda z: (ufl.tanh(40 * z + 20) - ufl.tanh(40 * z - 20)) / 2, 1.0),
    "quotient": (lambda z: 1 / (1 + (2 * z) ** 12), np.pi / 12 / np.sin(np.pi / 12)),
    "abs": (lambda z: 1 - abs(z) + abs(1 - abs(z)), 2.0),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_that_the_form_makes_of_a_smooth_constant_is_found(name):
    V, (pulse, integral) = cases.space(4, 1), PULSES[name]
    time = cases.number(V, 0.0)

    def update(t):
        time.value = t

    heat = final_heat(V, WIDTH + pulse((time - MIDDLE) / WIDTH), update)
    assert heat == pytest.approx(WIDTH * (1 + integral), rel=1e-5)


@pytest.mark.parametrize("height", [1.0, 1e-20, 1e20])
def test_a_pulse_in_one_constant_is_found_whatever_its_units(height, assemblies):
    V = cases.space(4, 1)
    both = cases.number(V, [0.0, 0.0])

    def update(t):
        both.value[:] = t, height * (abs(t - MIDDLE) < WIDTH / 2)

    unit = cases.number(V, 1 / height)
    heat = final_heat(V, WIDTH * ufl.sin(both[0]) + unit * both[1], update)
    assert heat == pytest.approx(WIDTH * (2 - np.cos(1)), rel=1e-5)
    assert len(assemblies) < 300


def test_a_pulse_in_a_function_is_found_beside_a_smooth_constant():
    V = cases.space(4, 1)
    time, field = cases.number(V, 0.0), fem.Function(V)

    def update(t):
        time.value, field.x.array[:] = t, abs(t - MIDDLE) < WIDTH / 2

    assert final_heat(V, WIDTH * time + field, update) == pytest.approx(1.5 * WIDTH, rel=1e-5)


def test_a_spot_that_flies_through_the_body_is_found():
    V = cases.space(40, 1)
    position, x = cases.number(V, 0.0), cases.symbols(V)[2]

    def update(t):
        position.value = (t - MIDDLE) / WIDTH

    heat = final_heat(V, WIDTH + ufl.exp(-(((x[0] - position) / 0.05) ** 2)), update)
    assert heat == pytest.approx(WIDTH * (1 + 0.05 * np.sqrt(np.pi)), rel=1e-5)


def test_a_narrow_spot_on_a_circle_takes_few_assemblies(assemblies):
    V = cases.space(16)
    centre, x = cases.number(V, [0.0, 0.0]), cases.symbols(V)[2]

    def update(t):
        centre.value = 0.5 + 0.2 * np.array([np.cos(3 * t), np.sin(3 * t)])

    spot = ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.05**2)
    heat, count = final_heat(V, spot, update), len(assemblies)
    total, (points, weights) = fem.form(spot * dx(degree=2)), np.polynomial.legendre.leggauss(100)
    powers = [update((point + 1) / 2) or fem.assemble_scalar(total).real for point in points]
    assert heat == pytest.approx(V.mesh.comm.allreduce(weights @ powers / 2), rel=1e-6)
    assert count < 220


@pytest.mark.parametrize("start", [0.0, MIDDLE])
@pytest.mark.parametrize(
    "shape", [lambda z: z * ufl.exp(-z), lambda z: ufl.exp(-z) - ufl.exp(-2 * z)]
)
def test_a_pulse_that_fades_along_a_straight_exponent_is_found(start, shape):
    V = cases.space(4, 1)
    time = cases.number(V, 0.0)

    def update(t):
        time.value = max(t - start, 0)

    heat = final_heat(V, WIDTH + shape(5 * time / WIDTH), update) / WIDTH - 1
    integral = scipy.integrate.quad(lambda z: float(shape(z)), 0, 50)[0]
    assert heat == pytest.approx(integral / 5, rel=1e-4)


def test_what_no_long_polynomial_fits_is_sampled_piece_by_piece(monkeypatch):
    monkeypatch.setattr(interpolation, "_MOST_DEGREE", 100)
    V = cases.space(4, 1)
    time = cases.number(V, 0.0)

    def update(t):
        time.value = t

    assert final_heat(V, 1e4 * ufl.exp(-1e4 * time), update) == pytest.approx(1, rel=1e-6)
