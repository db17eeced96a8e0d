"""A copper base with five aluminium fins and a chip underneath, for the demos that heat it."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def space(n):
    """On a box of 36 x 36 x 24 mm with the gaps between the fins cut out, and cells of 4/n mm."""
    box = mesh.create_box(
        MPI.COMM_WORLD,
        [[0, 0, 0], [0.036, 0.036, 0.024]],
        [9 * n, 9 * n, 6 * n],
        mesh.CellType.hexahedron,
    )
    cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
    across, _, up = mesh.compute_midpoints(box, 3, cells).T
    domain = mesh.create_submesh(box, 3, cells[(up < 0.004) | (across // 0.004 % 2 == 0)])[0]
    return fem.functionspace(domain, ("Lagrange", 1))


def coefficients(V):
    """The conductivity, the heat capacity, 1 where air flows past, and the chip's flux per watt."""
    x = ufl.SpatialCoordinate(V.mesh)
    off_centre = ufl.max_value(abs(x[0] - 0.018), abs(x[1] - 0.018))
    return (
        ufl.conditional(x[2] < 0.004, 400.0, 205.0),
        ufl.conditional(x[2] < 0.004, 3.45e6, 2.43e6),
        ufl.conditional(x[2] > 1e-6, 1.0, 0.0),
        ufl.conditional(ufl.And(x[2] < 1e-6, off_centre < 0.006), 1 / 0.012**2, 0.0),
    )
