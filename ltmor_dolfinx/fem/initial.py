"""The initial state, from whatever form the user gave it in."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..common.checks import Array, real_array
from ..linalg.ranks import shared_errors
from .checks.arguments import is_steady
from .spaces.field_space import FemSpace, MeshSpace
from .symbolic.scalars import Arithmetic, Typed
from .versions import interpolation_points


def initial_state(space: MeshSpace, u0: Any, name: str = "u0") -> Array:
    """The owned entries of `u0`, which messages call `name`. Zero stands in for a steady state."""
    states = by_block(space, 0.0 if is_steady(name, u0) else u0, name)
    return np.concatenate(
        [_on_block(b, *pair) for b, pair in zip(space.blocks, states, strict=True)]
    )


def by_block(space: MeshSpace, u0: Any, name: str) -> list[tuple[Any, str]]:
    """The state of each block, and what messages call it."""
    count = len(space.blocks)
    if not space.is_blocked or isinstance(u0, numbers.Number | str):
        return [(u0, name)] * count
    if not isinstance(u0, list | tuple | np.ndarray) or len(u0) != count:
        raise ValueError(
            f"{name} must be a number, or a list of {count} states: one for each block."
        )
    return [(state, f"{name}[{i}]") for i, state in enumerate(u0)]


def _on_block(space: FemSpace, u0: Any, name: str) -> Array:
    whole = space.whole
    if isinstance(u0, fem.Function) and u0.function_space == whole:
        values = u0.x.array
    elif isinstance(u0, ufl.core.expr.Expr) or callable(u0):
        values = _interpolated(space, u0, name)
    else:
        given = real_array(
            u0, f"{name} (a number, a Function, a UFL expression or a function of x)"
        )
        if given.shape not in ((), whole.value_shape):
            raise ValueError(
                f"{name} has shape {given.shape}, but the space has values of shape "
                f"{whole.value_shape}. For an array of unknowns, put it in a Function."
            )
        column = np.broadcast_to(given, whole.value_shape).reshape(-1, 1)
        if all(part.space.element.interpolation_ident for part in space.parts) and not given.ndim:
            values = np.full(space.local_size, given)
        elif space.parts[0].is_real:
            values = column.ravel()[: space.local_size]
        else:
            values = _interpolated(space, lambda x: np.tile(column, x.shape[1]), name)
    with shared_errors(space.comm):
        return np.array(real_array(space.owned(values), name))


def _interpolated(space: FemSpace, u0: Any, name: str) -> Array:
    whole, values = space.whole, np.zeros(space.local_size, complex)
    dtype: Any = np.complex128
    if is_ufl := isinstance(u0, ufl.core.expr.Expr):
        if u0.ufl_shape != whole.value_shape:
            raise ValueError(f"{name} has shape {u0.ufl_shape}, but the space {whole.value_shape}.")
        if any(d is not whole.ufl_domain() for d in ufl.domain.extract_domains(u0)):
            raise ValueError(
                f"{name} is on another mesh. Interpolate it into the problem's space first."
            )
        dtype = Arithmetic(u0, name, space.comm).scalar_type()
        u0 = Typed(u0, dtype).ufl
    for part in space.parts:
        function = fem.Function(part.space, dtype=dtype)
        if is_ufl:
            piece = u0
            if part.space is not whole:
                entries = np.array([u0[i] for i in range(u0.ufl_shape[0])][part.components], object)
                piece = ufl.as_tensor(entries.reshape(part.space.value_shape).tolist())
            if not ufl.domain.extract_domains(piece):  # An Expression needs to know its mesh.
                piece = fem.Constant(whole.mesh, np.ones((), dtype)) * piece
            points = interpolation_points(part.space)
            function.interpolate(fem.Expression(piece, points, comm=space.comm, dtype=dtype))
        else:
            with shared_errors(space.comm):
                function.interpolate(_components(u0, whole.value_size, part.components, name))
        values[part.dofs] = function.x.array
    return values


def constants_in(expression: Any) -> list[Any]:
    """The Constants in a UFL expression; none for anything else."""
    if not isinstance(expression, ufl.core.expr.Expr):
        return []
    return list(ufl.algorithms.extract_type(expression, ufl.Constant))


def _components(
    u0: Callable[[Array], Any], count: int, wanted: slice, name: str
) -> Callable[[Array], Array]:
    def values(x: Array) -> Array:
        result = real_array(u0(x), name)
        if result.ndim and result.size != count * x.shape[1]:
            raise ValueError(
                f"{name}(x) must return shape ({count}, {x.shape[1]}) for x of shape {x.shape}, "
                f"but returned {result.shape}."
            )
        shape = (count, x.shape[1])
        return (result.reshape(shape) if result.ndim else np.full(shape, result))[wanted].astype(
            complex
        )

    return values
