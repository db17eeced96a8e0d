"""Time series for ParaView."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, io

from .._checks import Array
from ..offline.parallel import together
from .parts import Part
from .versions import coordinate_element


def write_series(
    parts: Sequence[Part],
    path: str | os.PathLike[str],
    frames: Iterator[tuple[float, Array]],
    name: str,
) -> None:
    """Write real fields as they come. Collective."""
    path, mesh = Path(path), parts[0].space.mesh
    if path.suffix not in (".bp", ".xdmf"):
        raise ValueError(f"Cannot tell the format of {str(path)!r}: end it in .bp or .xdmf.")
    with together(mesh.comm):  # A failure inside the parallel libraries could hang.
        _check_writable(path)
    names = [name] if len(parts) == 1 else [f"{name}_{i}" for i in range(len(parts))]
    sources = [fem.Function(part.space, dtype=np.float64) for part in parts]
    elements = _vtx_elements(parts) if path.suffix == ".bp" else _xdmf_elements(parts)
    targets = [
        fem.Function(fem.functionspace(mesh, element), name=label, dtype=np.float64)
        for element, label in zip(elements, names, strict=True)
    ]

    def times() -> Iterator[float]:
        for time, field in frames:
            for part, source, target in zip(parts, sources, targets, strict=True):
                source.x.array[:] = field[part.dofs]
                target.interpolate(source)
                target.x.scatter_forward()
            yield time

    if path.suffix == ".bp":
        with io.VTXWriter(mesh.comm, path, targets, "BP4", io.VTXMeshPolicy.reuse) as writer:
            for time in times():
                writer.write(time)
    else:
        with io.XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            for time in times():
                for target in targets:
                    file.write_function(target, time)


def _check_writable(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path if path.is_dir() else path.parent).close()
        for file in [path] if path.suffix == ".bp" else [path, path.with_suffix(".h5")]:
            if file.exists() and (
                file.is_dir() != (path.suffix == ".bp") or not os.access(file, os.W_OK)
            ):
                raise FileExistsError(17, f"{file.name} is in the way; remove it")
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
    broken = any(element.sobolev_space.name != "H1" for element in elements)
    return [_lagrange(part, degree, broken, basix.LagrangeVariant.equispaced) for part in parts]


def _xdmf_elements(parts: Sequence[Part]) -> list[Any]:
    """XDMF holds values on the cells or at the nodes of the mesh, and nothing else."""
    mapping = coordinate_element(parts[0].space.mesh)
    variant = basix.LagrangeVariant(mapping.variant)
    return [
        _lagrange(part, 0, True, basix.LagrangeVariant.unset)
        if part.space.ufl_element().embedded_superdegree == 0
        else _lagrange(part, mapping.degree, False, variant)
        for part in parts
    ]
