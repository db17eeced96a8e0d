"""All differences between DOLFINx 0.9 and its main branch.

Each is told by what the objects offer, since a build of main has no telling version number.
"""

import inspect
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, io

from ..common.checks import Array

OLDEST = (0, 9)


def refuse_unsupported(user: str, solvers: bool) -> None:
    """An old DOLFINx, or single precision, on behalf of the public name `user`."""
    if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < OLDEST:
        raise ImportError(
            f"{user} needs DOLFINx {OLDEST[0]}.{OLDEST[1]} or later, but this is "
            f"{dolfinx.__version__}. Upgrade it; a saved model runs without it, by load(path)."
        )
    scalar = dolfinx.default_scalar_type
    if solvers:
        from petsc4py import PETSc

        scalar = PETSc.ScalarType
    if np.finfo(scalar).bits != 64:
        raise ImportError(
            f"{user} needs PETSc in double precision, but this one has {np.dtype(scalar).name}. "
            "Use a build with --with-precision=double, as through PETSC_DIR and PETSC_ARCH."
        )


def has_adios2() -> bool:
    """Whether `.bp` files can be written."""
    return bool(dolfinx.has_adios2) and hasattr(io, "VTXWriter")


def coordinate_element(mesh: Any) -> Any:
    """The map from the reference cell."""
    return mesh.geometry.cmaps[0] if hasattr(mesh.geometry, "cmaps") else mesh.geometry.cmap


def cell_nodes(mesh: Any) -> Array:
    """Return for each cell its rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "cmaps") else mesh.geometry.dofmap


def newton_options(method: Callable[..., Any], tol: float, maxit: int) -> dict[str, Any]:
    """For `pull_back` and `eval`. Before 0.11 they stop after a step of 1e-6, which is enough."""
    return {"tol": tol, "maxit": maxit} if _takes_tol(getattr(method, "__func__", method)) else {}


@cache
def _takes_tol(function: Callable[..., Any]) -> bool:
    return "tol" in inspect.signature(function).parameters


def collapse(view: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Array]:
    """A subspace as a space, and where its entries stand. From 0.11 that is by cell type."""
    space, dofs = view.collapse()
    return space, np.asarray(dofs, int).ravel()


def interpolation_points(space: fem.FunctionSpace) -> Array:
    """Return the interpolation points of a space in the reference cell."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


def unwrapped(item: Any) -> Any:
    """Return the C++ object. A `DirichletBC` gives those up to 0.11, and wrappers later."""
    return getattr(item, "_cpp_object", item)


def interpolate(function: Any, expression: fem.Expression) -> None:
    """Fill a C++ Function, on all cells."""
    if hasattr(function, "interpolate_expr"):
        function.interpolate_expr(unwrapped(expression), None, None)
        return
    topology = function.function_space.mesh.topology
    cells = topology.index_map(topology.dim)
    numbers = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    function.interpolate(unwrapped(expression), numbers, numbers[:0])
