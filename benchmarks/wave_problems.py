"""The wave problems of the benchmarks."""

from mpi4py import MPI

import numpy as np
import scipy.signal
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import Benchmark
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

RAYLEIGH = {"ricker": (0.0, 0.0), "cantilever": (1.18, 7.5e-5)}


def ricker(frequency=2.5, cells=200):
    """The paper's square with speed 1, under a Ricker wavelet whose peak is at `frequency` pi."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-0.5, -0.5], [0.5, 0.5]], [cells, cells])
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 0.5))
    source = ufl.exp(-200 * ((x[0] - 0.25) ** 2 + (x[1] + 0.15) ** 2))

    def wavelet(t):
        z = np.pi * (frequency * t - 4) / 2
        return (1 - 2 * z**2) * np.exp(-(z**2))

    problem = ltmor.WaveProblem(
        inner(u, v) * dx,
        inner(grad(u), grad(v)) * dx,
        loads=[ltmor.Load(inner(source, v) * dx, wavelet)],
        bcs=[fem.dirichletbc(default_scalar_type(0), walls, V)],
    )
    return Benchmark(problem, 10.0, 20_000)


def record(samples=10_000, t_end=20.0):
    """A synthetic ground acceleration in m/s2: noise of 1 to 25 Hz that swells and fades."""
    times = np.linspace(0, t_end, samples + 1)
    band = scipy.signal.butter(2, [1, 25], "bandpass", fs=samples / t_end, output="sos")
    noise = scipy.signal.sosfilt(band, np.random.default_rng(0).standard_normal(len(times)))
    values = noise * (times / t_end) ** 2 * np.exp(-8 * times / t_end)
    return ltmor.Table(times, 3 * values / np.abs(values).max())


def cantilever(cells=(120, 13, 9)):
    """A steel column of 6 m, with 2% of Rayleigh damping at 5 and at 80 Hz, on shaking ground."""
    box = mesh.create_box(
        MPI.COMM_WORLD, [[0, 0, 0], [6, 0.3, 0.2]], cells, mesh.CellType.hexahedron
    )
    V = fem.functionspace(box, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, density = ufl.sym(grad(u)), 7850.0
    stress = 2 * 8.08e10 * strain + 1.21e11 * ufl.tr(strain) * ufl.Identity(3)
    m, a = inner(density * u, v) * dx, inner(stress, ufl.sym(grad(v))) * dx
    foot = mesh.locate_entities_boundary(box, 2, lambda x: np.isclose(x[0], 0))
    clamps = [
        fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(part, 2, foot), part)
        for part in map(V.sub, range(3))
    ]
    problem = ltmor.WaveProblem(
        m,
        a,
        damping=RAYLEIGH["cantilever"][0] * m + RAYLEIGH["cantilever"][1] * a,
        loads=[ltmor.Load(inner(-density, v[2]) * dx, record())],
        bcs=clamps,
        outputs={"tip": ltmor.Probe((6, 0.15, 0.1), component=2)},
    )
    return Benchmark(problem, 20.0, 10_000)
