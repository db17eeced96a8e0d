"""Two chips on a ceramic substrate and a copper base, for the demo of a power module."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

# From the base up: the thickness in mm, k in W/(m K), and rho c in J/(m3 K).
LAYERS = np.array(
    [
        [3.0, 390, 3.45e6],  # Copper base
        [0.2, 55, 1.67e6],  # Solder
        [0.3, 390, 3.45e6],  # Copper
        [0.38, 24, 3.0e6],  # Alumina
        [0.3, 390, 3.45e6],  # Copper
        [0.08, 55, 1.67e6],  # Solder
        [0.14, 130, 1.63e6],  # Silicon
    ]
)
CHIPS = {"IGBT": (4, 12, 4, 12), "diode": (14, 20, 6, 10)}  # From and to in x, and in y, in mm.


def build(n):
    """A module of 24 x 16 mm, with cells of 2/n mm across and n cells through each layer.

    Returns:
        The space, k, rho c, the tags of the faces (1 and 2 on the chips, 3 under the base), and the
        cells of each chip.
    """
    counts, hexahedra = [12 * n, 8 * n, len(LAYERS) * n], mesh.CellType.hexahedron
    box = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [24, 16, len(LAYERS)]], counts, hexahedra)

    def under(x, name):
        left, right, front, back = np.add(CHIPS[name], [-1e-6, 1e-6] * 2)
        return (left < x[0]) & (x[0] < right) & (front < x[1]) & (x[1] < back)

    solid = mesh.locate_entities(box, 3, lambda x: x[2] < 5.001)
    for name in CHIPS:
        solid = np.union1d(solid, mesh.locate_entities(box, 3, lambda x, name=name: under(x, name)))
    body = mesh.create_submesh(box, 3, solid.astype(np.int32))[0]
    chips = {
        name: mesh.locate_entities(body, 3, lambda x, name=name: under(x, name) & (x[2] > 5.999))
        for name in CHIPS
    }
    faces = mesh.locate_entities_boundary(
        body, 2, lambda x: np.isclose(x[2] % 7, 0, atol=1e-6) | (x[2] > 6.999)
    )
    x, _, z = mesh.compute_midpoints(body, 2, faces).T
    tags = mesh.meshtags(
        body, 2, faces, np.where(z < 1, 3, np.where(x < 13, 1, 2)).astype(np.int32)
    )

    by_cell = fem.functionspace(body, ("DG", 0))
    k, rho_c = fem.Function(by_cell), fem.Function(by_cell)
    k.x.array[:], rho_c.x.array[:] = LAYERS[
        by_cell.tabulate_dof_coordinates()[:, 2].astype(int), 1:
    ].T
    points, heights = body.geometry.x, np.append(0, LAYERS[:, 0].cumsum())
    points[:, 2] = np.interp(points[:, 2], np.arange(len(heights)), heights)
    points *= 1e-3
    return fem.functionspace(body, ("Lagrange", 1)), k, rho_c, tags, chips
