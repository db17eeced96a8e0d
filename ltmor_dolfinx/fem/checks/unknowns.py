"""Checks of the Functions that stand for the solution in a form."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..spaces.field_space import MeshSpace
from ..symbolic.state import storage


def unknowns_of(given: Any, space: MeshSpace, name: str = "unknown") -> list[fem.Function]:
    """Return an argument that must be a Function on the space, or one for each of its blocks."""
    functions = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(function, fem.Function) for function in functions):
        raise TypeError(
            f"{name} must be a dolfinx.fem.Function, not {type(given).__name__}. For a system, "
            "give the whole Function, and write its parts in the forms by ufl.split."
        )
    if [f.function_space for f in functions] != [block.whole for block in space.blocks]:
        raise ValueError(f"{name} must be on the space of the test function, or one on each block.")
    return functions


def trials_of(space: MeshSpace) -> list[Any]:
    """Return the trial function of each block."""
    blocks = enumerate(space.blocks)
    return [ufl.Argument(b.whole, 1, i if space.is_blocked else None) for i, b in blocks]


def refuse_views(functions: Sequence[fem.Function], forms: Mapping[str, Any], name: str) -> None:
    """Refuse a form with a Function that shares the vector of one of `functions`. Collective."""
    for label, form in forms.items():
        for other in form.coefficients() if isinstance(form, ufl.Form) else ():
            for own in (function for function in functions if function is not other):
                is_view = np.may_share_memory(storage(other), storage(own))
                if any(own.function_space.mesh.comm.allgather(is_view)):
                    raise ValueError(
                        f"{label} holds a view of {name}, as from its methods sub or split, which "
                        "UFL takes for another Function. Write its parts by ufl.split."
                    )
