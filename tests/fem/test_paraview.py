"""Written fields, as VTK's own readers see them."""

import pickle
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import cases, launch
from support.launch import ABORT_ON_ERROR
from support.output_cases import mixed_space, still

import ltmor_dolfinx as ltmor
from ltmor_dolfinx.fem.writers import xdmf

ODD_NAME = """it's "T" <a/b>: é"""
GEOMETRIES = [
    ("interval", 3),
    ("triangle", 1),
    ("triangle", 2),
    ("triangle", 3),
    ("tetrahedron", 3),
]
GEOMETRIES += [("quadrilateral", 3), ("hexahedron", 1)]
TIMES = np.linspace(0, 1, 41)


def profile(x):
    return 1000 + x[0] ** 2


def unit_mesh(cell, degree):
    kind = getattr(mesh.CellType, cell)
    dimension = mesh.cell_dim(kind)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", cell, degree, shape=(dimension,), lagrange_variant=variant)
    nodes = fem.functionspace(
        cases.space(2, dimension, cell=kind, comm=MPI.COMM_SELF).mesh, element
    )
    cells, points = nodes.dofmap.list, nodes.tabulate_dof_coordinates()[:, :dimension]
    if MPI.COMM_WORLD.rank:
        cells, points = cells[:0], points[:0]
    return mesh.create_mesh(MPI.COMM_WORLD, cells.astype(np.int64), e=ufl.Mesh(element), x=points)


def write_all(suffix):
    for cell, degree in GEOMETRIES:
        V = fem.functionspace(unit_mesh(cell, degree), ("P", 2))
        still(V, profile).write(f"{cell}{degree}{suffix}")
    still(mixed_space(), lambda x: [profile(x), x[1], x[0]]).write(f"mixed{suffix}")
    still(fem.functionspace(unit_mesh("triangle", 3), ("DG", 0)), 2.0).write(f"cellwise{suffix}")
    xdmf._TIMES_PER_GROUP = 2 * xdmf._BATCH
    for cells, name in [(4, "10:30 & é"), (1, "two cells")]:  # With ghost cells.
        V = cases.space(cells, degree=2)
        still(V, profile, times=TIMES).write(f"{name}{suffix}", name=ODD_NAME)


@pytest.mark.slow
@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("suffix", [".xdmf", ".bp"])
def test_the_last_time_opens_directly(tmp_path, suffix, ranks):
    if suffix == ".bp" and not (dolfinx.has_adios2 and find_spec("vtkmodules.vtkIOADIOS2")):
        pytest.skip("only ParaView's VTK reads ADIOS2")
    script = f"{ABORT_ON_ERROR}from fem.test_paraview import write_all; write_all({suffix!r})"
    launch.run("-c", script, ranks=ranks, cwd=tmp_path)
    assert not list(tmp_path.glob(".*"))
    files = [path.name for path in tmp_path.glob(f"*{suffix}")]
    launch.run(launch.ROOT / "tests" / "support" / "with_vtk.py", *files, cwd=tmp_path)
    found = pickle.loads((tmp_path / "found.pickle").read_bytes())
    assert len(found) == len(GEOMETRIES) + 4
    for file, (times, points, size, arrays) in found.items():
        assert size == pytest.approx(1), file  # Each cell is there once.
        assert times == pytest.approx(TIMES if " " in file else [0, 0.5, 1])
        values, expected = arrays.get(ODD_NAME if " " in file else "u"), profile(points.T)
        if file.startswith("mixed"):
            np.testing.assert_allclose(arrays["u_1"], points[:, 0] / np.e, atol=1e-9)
            values = arrays["u_0"][:, 0]
        if file.startswith("cellwise"):
            expected = 2
        np.testing.assert_allclose(values, expected / np.e, rtol=1e-11, err_msg=file)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="reads the bytes written from /proc")
def test_xdmf_writes_in_proportion_to_the_times(tmp_path):
    def written():
        return int(Path("/proc/self/io").read_text().split()[3])

    totals = []
    for count in (100, 400):
        solution, before = still(cases.space(8), 1.0, times=np.linspace(0, 1, count)), written()
        solution.write(tmp_path / "t.xdmf")
        totals.append(written() - before)
    assert 3 < totals[1] / totals[0] < 5


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "guarded"), [("t.xdmf", "t.h5"), ("t.bp", "t.bp/md.0")])
def test_a_read_only_series_is_kept(folder, name, guarded):
    if name == "t.bp" and not dolfinx.has_adios2:
        pytest.skip("DOLFINx has no ADIOS2")
    solution = still(cases.space(3), 1.0)
    solution.write(folder / name)
    MPI.COMM_WORLD.Barrier()
    (folder / guarded).chmod(0o444)
    MPI.COMM_WORLD.Barrier()
    with pytest.raises(PermissionError, match="is read-only"):
        solution.write(folder / name)


def test_a_failed_write_leaves_the_old_series_whole(tmp_path, monkeypatch):
    solution = still(cases.space(3), 1.0)
    solution.write(tmp_path / "t.xdmf")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(ltmor.Solution, "array", lambda self, i: np.ones(16) * (1 // (2 - i)))
    with pytest.raises(ZeroDivisionError):
        solution.write(tmp_path / "t.xdmf")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_without_adios2(tmp_path, monkeypatch):
    monkeypatch.setattr(dolfinx, "has_adios2", False)
    with pytest.raises(ValueError, match=r"without ADIOS2.*\.xdmf"):
        still(cases.space(3), 1.0).write(tmp_path / "t.bp")
