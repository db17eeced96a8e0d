"""Probes, linear forms, fields, files for ParaView and plots."""

import xml.etree.ElementTree as ElementTree

import dolfinx
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support import cases
from support.output_cases import mixed_space, still
from support.reference import WORLD
from ufl import dx

import ltmor_dolfinx as ltmor

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("size", [1.0, 1e-7, 1e5])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_probes_inside_on_vertices_and_on_the_boundary(cell, size):
    dimension = mesh.cell_dim(getattr(mesh.CellType, cell))
    V = cases.space(3, dimension, degree=2, size=size, cell=getattr(mesh.CellType, cell))
    points = np.array(
        [[0.2, 0.7, 0.4], [1 / 3, 2 / 3, 1 / 3], [1, 0.5, 0.1], [0, 0, 0], [1, 1, 1]]
    )[:, :dimension]
    probes = {str(i): ltmor.Probe(size * point) for i, point in enumerate(points)}
    outputs = still(V, lambda x: 1 + ((x / size) ** 2).sum(axis=0), probes).outputs
    np.testing.assert_allclose(
        [v[-1] for v in outputs.values()], (1 + (points**2).sum(axis=1)) / np.e, rtol=1e-9
    )
    with pytest.raises(ValueError, match="outside the mesh"):
        still(V, 1.0, {"p": ltmor.Probe([1.001 * size] * dimension)})


@pytest.mark.parametrize("kind", ["callable", "expression", "function"])
def test_mixed_spaces(kind):
    V = mixed_space()
    x = ufl.SpatialCoordinate(V.mesh)
    u0 = (
        ufl.as_vector([x[0], x[1] ** 2, 3])
        if kind == "expression"
        else lambda x: [x[0], x[1] ** 2, 3 + 0 * x[0]]
    )
    if kind == "function":
        u0 = still(V, u0).function(0)
    outputs = {"all": ltmor.Probe((0.2, 0.5)), "last": ltmor.Probe((0.2, 0.5), component=2)}
    outputs["form"] = ufl.TrialFunction(V)[0] * dx
    outputs = still(V, u0, outputs).outputs
    np.testing.assert_allclose(outputs["all"], np.outer(np.exp([0, -0.5, -1]), [0.2, 0.25, 3]))
    np.testing.assert_allclose(outputs["last"], outputs["all"][:, 2])
    assert outputs["form"][0] == pytest.approx(0.5)


def test_u0_from_another_space():
    V = cases.space(3, degree=2)
    coarse = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    coarse.interpolate(lambda x: x[0])
    np.testing.assert_allclose(
        still(V, coarse).array(0), V.tabulate_dof_coordinates()[:, 0], atol=1e-14
    )


def test_point_source_and_flux_at_steady_state():
    V = cases.space(10, 1)
    left, right = cases.wall(V), cases.wall(V, 0.0, cases.right_side)
    problem = ltmor.ParabolicProblem(
        *cases.heat_forms(V),
        loads=[ltmor.Load(ltmor.Probe(0.25), 4.0)],
        bcs=[left, right],
        outputs={"left": ltmor.Flux(left), "right": ltmor.Flux(right), "u": ltmor.Probe(0.5)},
    )
    outputs = ltmor.reduce(problem, 5.0, tol=1e-8).solve([5.0]).outputs
    np.testing.assert_allclose([v[0] for v in outputs.values()], [-3, -1, 0.5], rtol=1e-7)


def test_fields_are_real_and_have_their_ghosts():
    V = cases.space(5, degree=2)
    solution = still(V, lambda x: x[0] + 2 * x[1])
    function, x = solution.function(-1), V.tabulate_dof_coordinates()
    assert (solution.array(-1).dtype, function.dtype) == (np.float64, default_scalar_type)
    np.testing.assert_allclose(function.x.array, (x[:, 0] + 2 * x[:, 1]) / np.e, atol=1e-12)
    with pytest.raises(IndexError, match="3 times"):
        solution.array(3)


@pytest.mark.parametrize("degree", [1, 3])
def test_xdmf_holds_a_real_named_field(folder, degree):
    still(cases.space(4, degree=degree), lambda x: 1 + x[0] ** 3).write(
        folder / "new" / "t.xdmf", name="heat"
    )
    WORLD.Barrier()
    tree = ElementTree.parse(folder / "new" / "t.xdmf")
    assert [float(t.get("Value")) for t in tree.iter("Time")] == [0, 0.5, 1]
    assert [a.get("Name") for a in tree.iter("Attribute")] == ["heat"] * 3
    with h5py.File(folder / "new" / "t.h5", locking=False) as file:
        np.testing.assert_allclose(
            file["Function/heat/1"][:, 0], (1 + file["Mesh/mesh/geometry"][:, 0] ** 3) / np.e
        )


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx has no ADIOS2")
@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 0), ("N1curl", 1), None])
def test_series_for_any_element(folder, element):
    V = mixed_space() if element is None else fem.functionspace(cases.space(3).mesh, element)
    solution = still(V, 1.0)
    solution.write(folder / "t.bp", name="heat")
    solution.write(folder / "t.xdmf")
    WORLD.Barrier()
    metadata = (folder / "t.bp" / "md.0").read_bytes()
    assert (b'Name="heat_1"' if element is None else b'Name="heat"') in metadata
    assert b"_imag" not in metadata


def test_a_path_that_cannot_be_written(folder):
    solution = still(cases.space(3), 1.0)
    (folder / "file").touch()
    with pytest.raises(OSError, match="Cannot write"):
        solution.write(folder / "file" / "t.bp")
    with pytest.raises(ValueError, match=r"\.bp or \.xdmf"):
        solution.write(folder / "t.vtk")


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_plots(dimension):
    case = cases.heated_plate(5, dimension, outputs={"_p": ltmor.Probe([0.5] * dimension)})
    model = ltmor.reduce(case.problem, 1.0, rank=4)
    solution = model.solve(np.linspace(0, 1, 11))
    ax = ltmor.plot.outputs(solution)
    assert np.array_equal(ax.lines[0].get_ydata(), solution.outputs["_p"])
    bounds = solution.output_bounds["_p"]
    assert ax.get_legend().get_texts()[0].get_text() == f"_p ± {bounds.max():.1e}"
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        (solution.outputs["_p"] + bounds).max()
    )
    assert len(ltmor.plot.singular_values(model).lines[1].get_xdata()) == 4
    assert ltmor.plot.laplace_points(model).lines[0].get_xdata()[0] == 1
    assert [ax.get_title() for ax in ltmor.plot.modes(model, 2).axes if ax.get_title()] == [
        "mode 1",
        "mode 2",
    ]
    drawn = ltmor.plot.field(solution).collections[0]
    if dimension == 2:
        assert drawn.get_array().max() == pytest.approx(
            max(WORLD.allgather(solution.array(-1).max()))
        )
    plt.gcf().canvas.draw()
    plt.close("all")


def test_summary_log_and_progress(caplog, capfd):
    problem = cases.heated_plate().problem
    with caplog.at_level("INFO", "ltmor_dolfinx"):
        model = ltmor.reduce(problem, 1.0)
    assert f"rank {model.rank} for 110 unknowns" in str(model)
    assert "'heater'" in str(model)
    assert (str(model) in caplog.text) == (WORLD.rank == 0)
    assert set(model.report.seconds) == {"inputs", "bound", "laplace", "pod"}
    assert capfd.readouterr().err == ""
    ltmor.reduce(problem, 1.0, progress=True)
    assert ("vectors" in capfd.readouterr().err) == (WORLD.rank == 0)
