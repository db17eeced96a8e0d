"""Saving and loading."""

import io
import os
import zipfile

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import cases, launch
from support.model_files import (
    VERSION_1,
    VERSION_2,
    VERSION_3,
    VERSION_4,
    VERSION_5,
    VERSION_6,
    coupled_materials,
    rewritten,
)
from support.parametric_cases import exact_at, materials
from support.reference import WORLD, fields_of, true_error

import ltmor_dolfinx as ltmor

TIMES = np.linspace(0, 1, 21)


@pytest.mark.parallel
@pytest.mark.parametrize("make", [cases.switched_walls, cases.moving_spot, cases.advection])
@pytest.mark.parametrize("scheme", ["exact", "backward-euler"])
def test_round_trip(folder, make, scheme):
    case = make()
    case.options["outputs"] = {"température": ltmor.Probe((0.3, 0.3))}
    model, times = ltmor.reduce(case.problem, case.t_end), case.t_end * (TIMES + 1e-3) / 1.001
    model.save(folder / "model")
    expected = model.solve(times, scheme=scheme)
    for V in (None, case.V):
        loaded = ltmor.load(folder / "model", V)
        solution = loaded.solve(times, scheme=scheme)
        assert (str(loaded), loaded.report) == (str(model), model.report)
        assert solution.error_bound == pytest.approx(expected.error_bound, rel=0.02)
        np.testing.assert_allclose(
            solution.outputs["température"], expected.outputs["température"], atol=1e-11
        )
    np.testing.assert_allclose(solution.array(7), expected.array(7), atol=1e-11)


def shuffled_space(element, comm, seed):
    """One mesh, with its cells and points in any order."""
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 3)
    random = np.random.default_rng(seed)
    order = random.permutation(len(domain.geometry.x))
    cells = random.permutation(np.argsort(order)[cases.cell_nodes(domain)])
    points, geometry = (
        domain.geometry.x[order],
        ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,))),
    )
    if comm.rank:
        cells, points = cells[:0], points[:0]
    return fem.functionspace(mesh.create_mesh(comm, cells, e=geometry, x=points), element)


def scalar(family, degree, **options):
    return basix.ufl.element(family, "tetrahedron", degree, **options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "element",
    [
        scalar("P", 4),
        scalar("P", 3, shape=(3,)),
        scalar("DG", 1),
        basix.ufl.mixed_element([scalar("P", 2), scalar("P", 1)]),
    ],
)
def test_fields_follow_another_numbering_and_partition(folder, element):
    def u0(x):
        return np.array(
            [np.sin(x[0] + 2 * x[1] + (3 + i) * x[2]) for i in range(element.reference_value_size)]
        )

    for saved_on, loaded_on in [(WORLD, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD)]:
        u, v, _ = cases.symbols(shuffled_space(element, saved_on, 0))
        form = ufl.inner(u, v) * ufl.dx
        ltmor.reduce(ltmor.ParabolicProblem(form, form, u0=u0), 1.0).save(folder / "m.npz")
        WORLD.Barrier()
        V = shuffled_space(element, loaded_on, 1)
        u, v, _ = cases.symbols(V)
        expected = ltmor.ParabolicProblem(*[ufl.inner(u, v) * ufl.dx] * 2, u0=u0)
        solution = ltmor.load(folder / "m.npz", V).solve([1.0])
        np.testing.assert_allclose(
            solution.array(0), ltmor.solve_full(expected, [0]).array(0) / np.e, atol=1e-10
        )
        WORLD.Barrier()


@pytest.mark.parallel
def test_another_space_is_refused_by_name(folder):
    case, path = cases.heated_plate(4), folder / "m.npz"
    model = ltmor.reduce(case.problem, 1.0)
    model.save(path)
    flipped = mesh.create_unit_square(WORLD, 4, 4, diagonal=mesh.DiagonalType.left)
    for message, V in [
        ("element differs.*P 1.*P 2", cases.space(4, degree=2)),
        ("element differs", cases.space(4, shape=(2,))),
        ("mesh differs.*32 cells", cases.space(5)),
        ("mesh differs", cases.space(4, size=1.001)),
        ("mesh differs", fem.functionspace(flipped, ("P", 1))),
    ]:
        with pytest.raises(ValueError, match=message):
            ltmor.load(path, V)
    with pytest.raises(ValueError, match=r"load\(path, V\)"):
        ltmor.load(path).solve([1.0]).array(0)
    model.save(folder / "small.npz", basis=False)
    assert (folder / "small.npz").stat().st_size < path.stat().st_size
    with pytest.raises(ValueError, match="without its basis"):
        ltmor.load(folder / "small.npz", case.V)


@pytest.mark.parallel
def test_a_file_of_version_1_opens_whole():
    """The file holds `materials(2)` at tol=1e-2 with any_input, saved on two ranks."""
    case = materials(2)
    model = ltmor.load(VERSION_1, case.V)
    values, inputs = {"k": 0.5, "h": 30.0, "c": 2.0}, {"air": lambda t: 1 - t}
    for given in ({}, inputs):
        error, bound = true_error(
            model, exact_at(case, values, given), case.V, parameters=values, inputs=given
        )
        assert error <= bound <= 1e-2
    expected = ltmor.solve_full(case.problem, TIMES).outputs
    outputs = model.solve(TIMES, parameters=values, scheme="backward-euler").outputs
    for name in ("loss", "flux"):
        np.testing.assert_allclose(outputs[name][1:], expected[name][1:], rtol=1e-2)


def test_a_file_of_version_1_has_no_output_bounds_even_when_saved_again(tmp_path):
    ltmor.load(VERSION_1).save(tmp_path / "m.npz")
    old, new = (ltmor.load(path).solve(TIMES) for path in (VERSION_1, tmp_path / "m.npz"))
    for name, values in old.outputs.items():
        np.testing.assert_array_equal(new.outputs[name], values)
        for solution in (old, new):
            assert solution.output_bounds[name].shape == values.shape
            assert np.isposinf(solution.output_bounds[name]).all()


def test_a_model_goes_through_a_descriptor_that_appends(tmp_path):
    with open(tmp_path / "m.npz", "ab") as file:
        ltmor.load(VERSION_1).save(f"/dev/fd/{file.fileno()}")
        assert os.path.samestat(os.fstat(file.fileno()), os.stat(tmp_path / "m.npz"))
    assert str(ltmor.load(tmp_path / "m.npz")) == str(ltmor.load(VERSION_1))


def test_fields_load_without_the_solvers():
    script = f"""
import sys
sys.modules["slepc4py"] = sys.modules["slepc4py.SLEPc"] = None
from mpi4py import MPI
from support.parametric_cases import materials
import ltmor_dolfinx as ltmor
print(ltmor.load({str(VERSION_1)!r}, materials(2).V).solve([1.0]).function(0).x.array.sum().real)
ltmor.reduce
"""
    done = launch.run("-c", script, check=False)
    expected = ltmor.load(VERSION_1, materials(2).V).solve([1.0]).array(0).sum()
    assert float(done.stdout) == pytest.approx(expected)
    assert "Install slepc4py" in done.stderr


@pytest.mark.parallel
def test_a_file_of_version_2_opens_whole():
    """The file holds `coupled_materials()` at tol=1e-3 with output_tol={"flux": 1e-4}."""
    case, options = coupled_materials(), {"parameters": {"c": 1.7}, "scheme": "backward-euler"}
    model = ltmor.load(VERSION_2, case.V)
    solution, full = model.solve(TIMES, **options), ltmor.solve_full(case.problem, TIMES, **options)
    for name, limit in [("probe", 1e-3 * np.ptp(full.outputs["probe"], axis=0)), ("flux", 1e-4)]:
        bounds = solution.output_bounds[name]
        assert (np.abs(solution.outputs[name] - full.outputs[name]) <= bounds).all()
        assert (bounds[1:] <= limit).all()
    fields, expected = (fields_of(each, case.V).reshape(-1, 2) for each in (solution, full))
    assert (np.abs(fields - expected) <= 1e-3 * expected.max(axis=0)).all()
    with pytest.warns(ltmor.AccuracyWarning, match="output 'flux'"):
        model.truncate(2).solve(TIMES)


def unsymmetric_circuit():
    """An unsymmetric mass with a row of zeros, a parameter in that row, and a steady start."""
    M = np.array([[2.0, 0.5, 0], [0.1, 1, 0], [0, 0, 0]])
    A = np.array([[3.0, -1, -1], [-2, 4, 0], [-1, -1, 2]])
    return ltmor.ParabolicProblem.from_matrices(
        M,
        A,
        loads=[ltmor.Load(np.array([1.0, 0, 2]), np.sin, name="source")],
        u0="steady",
        outputs={"y": np.array([0, 1.0, 1])},
        parameters={"g": ltmor.Parameter(0.1, 2, stiffness=np.diag([0, 0, 1.0]))},
    )


def test_a_file_of_version_4_opens_whole():
    """The file holds `unsymmetric_circuit()` up to t = 1, at tol=1e-5 with any_input."""
    model = ltmor.load(VERSION_4)
    options = {"parameters": {"g": 1.7}, "inputs": {"source": np.sqrt}, "scheme": "backward-euler"}
    solution = model.solve(TIMES, **options)
    errors = (
        solution.outputs["y"]
        - ltmor.solve_full(unsymmetric_circuit(), TIMES, **options).outputs["y"]
    )
    assert (np.abs(errors) <= solution.output_bounds["y"]).all()
    assert solution.output_bounds["y"].max() <= 1e-5
    assert not solution.certified
    with pytest.warns(ltmor.AccuracyWarning, match="steady state for 'source' = 0"):
        model.solve(TIMES, inputs={"source": 1.0})


def test_a_file_of_version_2_steps_as_it_solves():
    model = ltmor.load(VERSION_2)
    simulation = model.start()
    flux = [simulation.step(0.1, parameters={"c": 1.7})["flux"] for _ in range(10)]
    solution = model.solve(np.arange(1, 11) / 10, parameters={"c": 1.7})
    assert (np.abs(flux - solution.outputs["flux"]) <= 2 * solution.output_bounds["flux"]).all()


def cooled_chain():
    """Three masses in a row, of which a fan cools the last."""
    fan = ltmor.Parameter(
        1, 9, stiffness=np.diag([0, 0, 1.0]), signal=lambda t: 5 + 4 * np.cos(5 * t)
    )
    return ltmor.ParabolicProblem.from_matrices(
        None,
        4 * np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]]),
        loads=[ltmor.Load(np.array([1.0, 0, 0]), 2.0, name="heater")],
        outputs={"y": np.array([0, 0, 1.0])},
        parameters={"h": fan},
    )


def test_a_file_of_version_5_opens_whole(tmp_path):
    """The file holds `cooled_chain()` up to t = 1, at tol=1e-5 with any_input."""
    model = ltmor.load(VERSION_5)
    solution = model.solve(TIMES, scheme="backward-euler")
    errors = solution.outputs["y"] - ltmor.solve_full(cooled_chain(), TIMES).outputs["y"]
    assert (np.abs(errors) <= solution.output_bounds["y"] + 1e-15).all()
    assert solution.output_bounds["y"].max() <= 1e-6
    model.export(tmp_path / "x.cir", parameters={"h": 2})
    assert "built for any signal" in (tmp_path / "x.cir").read_text()
    rewritten(tmp_path / "m.npz", {"parameters": ["k"]}, VERSION_5)
    with pytest.raises(ValueError, match="schedules do not match the parameters"):
        ltmor.load(tmp_path / "m.npz")


def damped_string():
    slope, end = 30 * np.diff(np.eye(61), axis=0)[:, 1:], np.eye(60)[-1]
    return ltmor.WaveProblem.from_matrices(
        None,
        slope.T @ slope,
        loads=[ltmor.Load(np.ones(60), lambda t: t**2, name="push")],
        outputs={"y": end},
        parameters={"c": ltmor.Parameter(0, 2, damping=np.eye(60))},
    )


def test_a_file_of_version_6_opens_whole(tmp_path):
    """The file holds `damped_string()` up to t = 1, with tol=inf, output_tol=1e-3, no proof."""
    options = {"parameters": {"c": 0.3}, "scheme": "newmark"}
    solution = ltmor.load(VERSION_6).solve(TIMES, **options)
    exact = ltmor.solve_full(damped_string(), TIMES, **options).outputs["y"]
    assert (np.abs(solution.outputs["y"] - exact) <= solution.output_bounds["y"]).all()
    assert 1e-9 < solution.output_bounds["y"].max() <= 1e-3 * np.ptp(exact)
    assert not solution.certified
    nesting = {"coarse_size": 999, "accuracy": 1e-3, "reason": ""}
    rewritten(tmp_path / "m.npz", {"nesting": nesting}, VERSION_6)
    with pytest.raises(ValueError, match="does not describe a model"):
        ltmor.load(tmp_path / "m.npz")


def test_a_model_runs_with_numpy_and_scipy_alone():
    script = f"""
import sys
absent = "dolfinx ufl basix mpi4py petsc4py slepc4py matplotlib pyamg tqdm threadpoolctl fmpy"
for name in absent.split():
    sys.modules[name] = None
import ltmor_dolfinx as ltmor
print(ltmor.load({str(VERSION_1)!r}).solve([1.0]).outputs["loss"][0])
simulation = ltmor.load({str(VERSION_5)!r}).start()
simulation.step(0.5), simulation.step(0.5, inputs={{"heater": 1}}, parameters={{"h": 2}})
assert simulation.copy().solution().error_bound < 1e-5
ltmor.reduce
"""
    done = launch.run("-c", script, check=False)
    assert float(done.stdout) == pytest.approx(
        ltmor.load(VERSION_1).solve([1.0]).outputs["loss"][0]
    )
    assert "reduce needs DOLFINx" in done.stderr
    assert "pip install '.[complex]'" in done.stderr


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "m.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space left.*m.npz"):
        ltmor.load(VERSION_1).save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def claims_a_terabyte(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (2**40,)}
    )
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("header.npy", header.getvalue())


@pytest.mark.parametrize(
    ("message", "write"),
    [
        ("cut short", lambda path: path.write_bytes(VERSION_1.read_bytes()[:-100])),
        ("cut short", lambda path: path.write_bytes(b"")),
        ("not an .npz", lambda path: path.write_text("time,power\n0,1\n")),
        ("no array 'header'", lambda path: np.savez(path, x=np.ones(3))),
        ("another format", lambda path: rewritten(path, {"format": "other"})),
        ("version 10.*Upgrade", lambda path: rewritten(path, {"version": 10})),
        ("does not describe a model", lambda path: rewritten(path, {"inputs": 3})),
        ("does not describe a model", lambda path: rewritten(path, {"rank": 10**6})),
        ("growth is impossible", lambda path: rewritten(path, {"certified": True}, VERSION_4)),
        ("order of its equation", lambda path: rewritten(path, {"order": 3}, VERSION_3)),
        ("no array 'is_flux'", lambda path: rewritten(path, {"version": 2})),
        ("do not match", lambda path: rewritten(path, {"output_tolerances": []}, VERSION_2)),
        ("no array 'mass'", lambda path: rewritten(path, mass=None)),
        ("'modes'.*shape", lambda path: rewritten(path, modes=np.ones((1, 1)))),
        ("'shed' is not finite", lambda path: rewritten(path, shed=np.array([np.nan]))),
        ("'header' cannot be read", lambda path: np.savez(path, header=np.array([print]))),
        ("does not match its size", claims_a_terabyte),
        ("100 times its size", lambda path: np.savez_compressed(path, x=np.zeros(10**6))),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, message, write):
    write(tmp_path / "m.npz")
    with pytest.raises(ValueError, match=f"m.npz.*{message}"):
        ltmor.load(tmp_path / "m.npz")


def test_a_flipped_bit_is_noticed(tmp_path):
    content = bytearray(VERSION_1.read_bytes())
    content[content.index(b"stiffness.npy") + 500] ^= 1
    (tmp_path / "m.npz").write_bytes(content)
    with pytest.raises(ValueError, match="'stiffness' cannot be read"):
        ltmor.load(tmp_path / "m.npz")
