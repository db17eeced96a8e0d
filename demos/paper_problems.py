"""The two problems of Henríquez and Hesthaven, arXiv:2403.02847, section 6."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import ltmor_dolfinx as ltmor

T_END = 10.0


@dataclass
class PaperProblem:
    V: fem.FunctionSpace
    l2: ufl.Form
    h1: ufl.Form
    problem: ltmor.ParabolicProblem
    steps: int


def second_initial_state(x):
    return np.sin(4 * np.pi * (x[0] - 0.5)) * np.sin(np.pi * (x[1] - 0.5))


def square(cells=100, u0=0.0, comm=MPI.COMM_WORLD):
    """P2 elements; 100 cells a side give the paper's 39,601 unknowns."""
    domain = mesh.create_rectangle(comm, [[-0.5] * 2, [0.5] * 2], [cells] * 2)
    return _heat_problem(domain, degree=2, frequency=10.0, u0=u0, steps=25_000)


def cube(cells=37, comm=MPI.COMM_WORLD):
    """P1 elements; 37 cells a side give the paper's 46,656 unknowns."""
    domain = mesh.create_box(comm, [[-0.5] * 3, [0.5] * 3], [cells] * 3)
    return _heat_problem(domain, degree=1, frequency=5.0, u0=0.0, steps=10_000)


def _heat_problem(domain, degree, frequency, u0, steps):
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    d = domain.topology.dim
    domain.topology.create_connectivity(d - 1, d)
    walls = fem.locate_dofs_topological(V, d - 1, mesh.exterior_facet_indices(domain.topology))
    source = ufl.cos(frequency * x[0]) * x[d - 2] * (1 + x[d - 1]) ** 2
    signal = ltmor.Analytic(
        lambda t: (np.sin(frequency * t) + np.cos(frequency * t)) * np.exp(0.5 * t),
        lambda s: (frequency + s - 0.5) / ((s - 0.5) ** 2 + frequency**2),
    )
    l2, h1 = inner(u, v) * dx, inner(grad(u), grad(v)) * dx
    problem = ltmor.ParabolicProblem(
        l2,
        h1,
        loads=[ltmor.Load(inner(source, v) * dx, signal)],
        bcs=[fem.dirichletbc(default_scalar_type(0), walls, V)],
        u0=u0,
    )
    return PaperProblem(V, l2, h1, problem, steps)
