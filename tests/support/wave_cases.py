"""Small wave problems that are hard in different ways."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import ltmor_dolfinx as ltmor
from support.cases import everywhere, heat_forms, number, right_side, space, symbols, wall
from support.reference import WORLD, fields_of, whole_matrix
from support.wave_reference import WaveCase

STEEL = {"young": 2.1e11, "poisson": 0.3, "density": 7850.0}


def ricker(frequency, delay):
    def wavelet(t):
        z = frequency * (t - delay) / 2
        return (1 - 2 * z**2) * np.exp(-(z**2))

    return wavelet


def bump(x, centre, sharpness):
    return ufl.exp(-sharpness * sum((x[i] - c) ** 2 for i, c in enumerate(centre)))


def elastic_forms(V, young=1.0, poisson=0.3, density=1.0):
    u, v, _ = symbols(V)
    shear, lame = young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)
    strain = ufl.sym(grad(u))
    stress = 2 * shear * strain + lame * ufl.tr(strain) * ufl.Identity(len(u))
    return inner(density * u, v) * dx, inner(stress, ufl.sym(grad(v))) * dx


def facets(V, where):
    dimension = V.mesh.topology.dim - 1
    found = np.sort(mesh.locate_entities_boundary(V.mesh, dimension, where))
    return ds(1, domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, dimension, found, 1))


def drum(cells=18, comm=WORLD, **options):
    V = space(cells, comm=comm)
    _, v, x = symbols(V)
    load = ltmor.Load(inner(bump(x, (0.7, 0.4), 60), v) * dx, ricker(6.0, 1.6), name="beat")
    options = {"outputs": {"skin": ltmor.Probe((0.5, 0.5))}} | options
    return WaveCase(*heat_forms(V), 6.0, loads=[load], bcs=[wall(V, 0.0, everywhere)], **options)


def open_bar(cells=120):
    """A pulse leaves through a dashpot that matches the bar."""
    V = space(cells, 1, 2)
    u, v, _ = symbols(V)
    end = wall(V)
    return WaveCase(
        *heat_forms(V),
        2.5,
        damping=inner(u, v) * facets(V, right_side),
        bcs=[end],
        u0=lambda x: np.exp(-(((x[0] - 0.5) / 0.08) ** 2)),
        outputs={"mouth": ltmor.Probe(1.0), "reaction": ltmor.Flux(end)},
    )


def beam_space(cells=(10, 2, 2), comm=WORLD):
    box = mesh.create_box(comm, [[0, 0, 0], [1, 0.1, 0.06]], cells, mesh.CellType.hexahedron)
    return fem.functionspace(box, ("Lagrange", 1, (3,)))


def cantilever(damped=True):
    """Steel in SI units, under a pulse of traction on its tip."""
    V = beam_space()
    (m, a), v = elastic_forms(V, **STEEL), symbols(V)[1]
    traction = inner(number(V, [0, 3e4, 1e5]), v) * facets(V, right_side)
    return WaveCase(
        m,
        a,
        0.06,
        damping=8.0 * m + 2e-5 * a if damped else None,
        loads=[ltmor.Load(traction, ricker(1500.0, 0.008), name="tip")],
        bcs=[wall(V, [0.0] * 3)],
        outputs={"tip": ltmor.Probe((1, 0.1, 0.06), component=2)},
    )


def shaken_cantilever(signal, damped=True):
    """Its root moves up and down."""
    V = beam_space()
    m, a = elastic_forms(V, **STEEL)
    root = ltmor.Boundary(wall(V, 1.0, sub=2), signal, name="ground")
    return WaveCase(
        m,
        a,
        0.05,
        damping=8.0 * m + 2e-5 * a if damped else None,
        bcs=[wall(V, sub=0), wall(V, sub=1), root],
        outputs={"tip": ltmor.Probe((1, 0.1, 0.06), component=2), "shear": ltmor.Flux(root)},
    )


def free_body():
    """A plate that drifts and spins, and is then struck off its centre."""
    V = space(9, shape=(2,))
    _, v, x = symbols(V)
    blow = inner(bump(x, (0.8, 0.3), 20) * ufl.as_vector([1.0, 2.0]), v) * dx
    return WaveCase(
        *elastic_forms(V),
        10.0,
        loads=[ltmor.Load(blow, lambda t: np.exp(-(((t - 4) / 0.7) ** 2)))],
        v0=lambda x: 0.02 * np.array([1 + x[1], 0.5 - x[0]]),
        outputs={"corner": ltmor.Probe((1, 1), component=0)},
    )


def critical_string():
    """Its lowest mode is damped critically, to the last digit."""
    cells = 150
    V = space(cells, 1)
    (m, a), (_, v, x), angle = heat_forms(V), symbols(V), np.pi / cells
    frequency = cells * np.sqrt(12 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle)))
    return WaveCase(
        m,
        a,
        4.0,
        damping=2 * frequency * m,
        loads=[ltmor.Load(inner(bump(x, (0.3,), 200), v) * dx, ricker(8.0, 1.5))],
        bcs=[wall(V, 0.0, everywhere)],
        u0=lambda x: 0.01 * np.sin(np.pi * x[0]),
        v0=lambda x: 0.05 * np.sin(np.pi * x[0]),
        outputs={"middle": ltmor.Probe(0.5)},
    )


def shaken_string(signal, damping, cells=30, **options):
    """Its left end follows the signal, and its right end is loose."""
    V = space(cells, 1)
    (m, a), (u, v, _) = heat_forms(V), symbols(V)
    ground = ltmor.Boundary(wall(V, 1.0), signal, name="ground")
    forms = {"none": None, "rayleigh": 0.2 * m + 0.01 * a, "dashpot": inner(0.5 * u, v) * ds}
    outputs = {"end": ltmor.Probe(1.0), "force": ltmor.Flux(ground)}
    return WaveCase(m, a, 2.0, damping=forms[damping], bcs=[ground], outputs=outputs, **options)


def error_against(loop, solution, case):
    """The promised relative error, with a time loop as the reference."""
    M, A = (whole_matrix(form) for form in (case.m, case.a))
    u, v, reduced_u, reduced_v = (
        fields_of(each, case.V) for run in (loop, solution) for each in (run, run.derivative())
    )

    def peak(u, v):
        return np.sqrt(np.sum(v @ M * v + u @ (A + M / loop.times[-1] ** 2) * u, axis=1).max())

    return peak(u - reduced_u, v - reduced_v) / min(peak(u, v), peak(u - u[0], v))
