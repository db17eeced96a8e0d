"""The values inside the user's Constants and Functions: finding them, and putting them back."""

import gc
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...common.checks import Array

_DEPTH = 6  # References from a function, as to a Constant in a list of an object.
_MAX_OBJECTS = 20_000  # At each depth, so that a large container does not stall the search.


def storage(holder: Any) -> Array:
    """The array inside a Constant or a Function, of Python or of C++."""
    return holder.value if hasattr(holder, "value") else holder.x.array


def arrays_in(form: Any) -> list[Array]:
    """The arrays of all Constants and Functions in a form."""
    if not isinstance(form, ufl.Form):
        return []
    return [storage(holder) for holder in (*form.constants(), *form.coefficients())]


def arrays_in_reach(function: Any) -> list[Array]:
    """Find the arrays that a function can reach through its closure, its globals or its object."""
    found, seen, layer = [], set(), [function]
    for _ in range(_DEPTH):
        following: list[Any] = []
        for item in layer[:_MAX_OBJECTS]:
            if id(item) in seen or isinstance(item, type | types.ModuleType | ufl.Form):
                continue
            seen.add(id(item))
            if isinstance(item, fem.Constant | fem.Function):
                found.append(storage(item))
            elif isinstance(item, types.FunctionType):
                if not str(item.__module__).startswith(("dolfinx", "ufl", "numpy", "scipy")):
                    following += [*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__]
                    following += [item.__globals__.get(name) for name in _names(item.__code__)]
            else:
                following += gc.get_referents(item)
        layer = following
    return found


def _names(code: types.CodeType) -> list[str]:
    inner = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return [*code.co_names, *(name for const in inner for name in _names(const))]


class Snapshot:
    """Copies of some arrays."""

    def __init__(self, arrays: Iterable[Array]) -> None:
        self.arrays = list(arrays)
        self._copies = [array.copy() for array in self.arrays]

    def restore(self) -> None:
        """Write the copies back."""
        for array, copy in zip(self.arrays, self._copies, strict=True):
            np.copyto(array, copy)

    def has_changed(self) -> bool:
        """Whether an array differs from its copy."""
        return not all(map(np.array_equal, self.arrays, self._copies))


@contextmanager
def preserved(arrays: Iterable[Array]) -> Iterator[None]:
    """Put the arrays back as they are now, whatever happens inside."""
    snapshot = Snapshot(arrays)
    try:
        yield
    finally:
        snapshot.restore()
