"""Time series for ParaView."""

import errno
import os
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, io

from ...common.checks import Array
from ...common.files import refuse_read_only
from ...linalg.ranks import shared_errors
from ...rom.fields import Frames
from ..parts import Part
from ..versions import coordinate_element, has_adios2
from .views import View, on_quadratic_cells, without_ghost_cells
from .xdmf import heavy_file, write_xdmf


def write_series(
    parts: Sequence[Part], path: str | os.PathLike[str], frames: Frames, name: str
) -> None:
    """Write real fields as they come, to one file for each mesh. Collective."""
    path, meshes = Path(path), [part.space.mesh.ufl_domain() for part in parts]
    if path.suffix not in (".bp", ".xdmf"):
        raise ValueError(f"Cannot tell the format of {str(path)!r}: end it in .bp or .xdmf.")
    if path.suffix == ".bp" and not has_adios2():
        raise ValueError(
            "This DOLFINx was built without ADIOS2, so it cannot write .bp. End the name in .xdmf."
        )
    files: dict[Path, dict[str, Part]] = {}
    for i, part in enumerate(parts):
        first = meshes.index(meshes[i])
        file = path.with_stem(f"{path.stem}_{first}") if first else path
        files.setdefault(file, {})[f"{name}_{i}" if len(parts) > 1 else name] = part
    with shared_errors(parts[0].space.mesh.comm):  # A failure in the parallel libraries could hang.
        for file in files:
            _check_writable(file)
    for file, named in files.items():
        _write_on_mesh(list(named.values()), list(named), file, frames())


def _write_on_mesh(
    parts: Sequence[Part], names: Sequence[str], path: Path, frames: Iterator[tuple[float, Array]]
) -> None:
    mesh = parts[0].space.mesh
    sources = [fem.Function(part.space, dtype=np.float64) for part in parts]
    elements = _vtx_elements(parts) if path.suffix == ".bp" else _xdmf_elements(parts)
    targets = [
        fem.Function(fem.functionspace(mesh, element), name=label, dtype=np.float64)
        for element, label in zip(elements, names, strict=True)
    ]

    if path.suffix == ".bp":
        view = without_ghost_cells(targets)
    else:
        view = on_quadratic_cells(targets) if _is_beyond_xdmf(mesh) else View(targets)

    def times() -> Iterator[float]:
        for time, field in frames:
            for part, source, target in zip(parts, sources, targets, strict=True):
                source.x.array[:] = field[part.dofs]
                target.interpolate(source)
                target.x.scatter_forward()
            view.refresh()
            yield time

    if path.suffix == ".bp":
        # With the mesh in the first step alone, ParaView shows nothing until it has read that one.
        policy = io.VTXMeshPolicy.update
        with io.VTXWriter(mesh.comm, path, list(view.fields), "BP4", policy) as writer:
            for time in times():
                writer.write(time)
    elif not _is_beyond_xdmf(mesh):
        write_xdmf(path, view.fields, times())
    else:
        steps = times()
        with shared_errors(mesh.comm):
            try:
                if view.fields:
                    write_xdmf(path, view.fields, steps)
            finally:
                deque(steps, 0)  # The other ranks send every field, whatever happens on the first.


def _is_beyond_xdmf(mesh: Any) -> bool:
    return coordinate_element(mesh).degree > 2


def _check_writable(path: Path) -> None:
    is_folder = path.suffix == ".bp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path if path.is_dir() else path.parent).close()
        for file in [path] if is_folder else [path, heavy_file(path)]:
            if file.exists() and not (file.is_dir() if is_folder else file.is_file()):
                raise FileExistsError(errno.EEXIST, f"{file.name} is in the way; remove it")
            for each in [file, *file.glob("*")]:
                refuse_read_only(each)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot write there: {error.strerror}", str(path)
        ) from error


def _lagrange(part: Part, degree: int, discontinuous: bool, variant: Any) -> Any:
    return basix.ufl.element(
        "Lagrange",
        part.space.mesh.basix_cell(),
        degree,
        lagrange_variant=variant,
        discontinuous=discontinuous,
        shape=part.space.value_shape or None,
    )


def _vtx_elements(parts: Sequence[Part]) -> list[Any]:
    """One Lagrange element that holds every part, with the equally spaced nodes of VTK."""
    elements = [part.space.ufl_element() for part in parts]
    degree = max(1, *(element.embedded_superdegree for element in elements))
    broken = any(element.sobolev_space.name not in ("H1", "HInf") for element in elements)
    return [_lagrange(part, degree, broken, basix.LagrangeVariant.equispaced) for part in parts]


def _xdmf_elements(parts: Sequence[Part]) -> list[Any]:
    """XDMF holds values on the cells or at the nodes of the mesh, and nothing else."""
    mapping = coordinate_element(parts[0].space.mesh)
    degree, variant = mapping.degree, basix.LagrangeVariant(mapping.variant)
    if _is_beyond_xdmf(parts[0].space.mesh):
        degree, variant = 2, basix.LagrangeVariant.unset
    return [
        _lagrange(part, 0, True, basix.LagrangeVariant.unset)
        if part.space.ufl_element().embedded_superdegree == 0
        else _lagrange(part, degree, False, variant)
        for part in parts
    ]
