"""Forms and expressions in real arithmetic, whatever the type of their Constants and Functions.

A complex build of DOLFINx refuses much that a real one takes: a product without `inner`, a
`conditional` on a Function, `erf`. So complex arithmetic is kept for what is truly complex.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from ...common.checks import listing
from .state import storage


class Typed:
    """A form or an expression whose Constants and Functions all have one scalar type.

    Attributes:
        ufl: The given one, with copies in place of the data of another type.
    """

    def __init__(self, given: Any, dtype: Any) -> None:
        self._copies = {h: _like(h, dtype) for h in holders_of(given) if storage(h).dtype != dtype}
        self.ufl = ufl.replace(given, self._copies) if self._copies else given
        self.refresh()

    def refresh(self) -> None:
        """Give the copies the present values of the user's Constants and Functions."""
        for holder, copy in self._copies.items():
            storage(copy)[...] = storage(holder).real


class Arithmetic:
    """Tells whether a form or an expression needs complex numbers for its present data."""

    def __init__(self, given: Any, label: str, comm: MPI.Intracomm) -> None:
        arrays = [storage(holder) for holder in holders_of(given)]
        if types := {str(array.dtype) for array in arrays} - {"float64", "complex128"}:
            raise TypeError(
                f"A Constant or a Function in {label} has the type {listing(sorted(types))}. "
                "Give it double precision, such as dolfinx.default_scalar_type."
            )
        self._comm, self._complex = comm, [array for array in arrays if np.iscomplexobj(array)]
        self._is_complex = is_written_complex(given)

    def scalar_type(self) -> Any:
        """Return `np.float64`, or `np.complex128` if anything has an imaginary part. Collective."""
        is_complex = self._is_complex
        if self._complex and not is_complex:
            is_complex = self._comm.allreduce(any(a.imag.any() for a in self._complex), MPI.LOR)
        return np.complex128 if is_complex else np.float64


def is_written_complex(given: Any) -> bool:
    """Whether a form or an expression holds a complex literal, or takes an imaginary part."""
    kinds = ufl.classes.ComplexValue, ufl.classes.Imag
    return any(ufl.algorithms.extract_type(given, kind) for kind in kinds)


def holders_of(given: Any) -> list[Any]:
    """Return the Constants and Functions of a form or an expression, alike on all ranks."""
    constants = ufl.algorithms.extract_type(given, ufl.Constant)
    return [
        *sorted(constants, key=lambda constant: constant.count()),
        *ufl.algorithms.extract_coefficients(given),
    ]


def real_like(holder: Any) -> Any:
    """Return a real Constant or Function of the same shape and space, which holds zeros."""
    return _like(holder, np.float64)


def _like(holder: Any, dtype: Any) -> Any:
    """A Constant or a Function of the same shape and space, with another scalar type."""
    if isinstance(holder, fem.Constant):
        return fem.Constant(holder.ufl_domain(), np.zeros(holder.ufl_shape, dtype))
    # A part of a mixed Function, as from `sub`, shares the vector of the whole.
    vector = la.vector(holder.x.index_map, holder.x.block_size, dtype)
    return fem.Function(holder.function_space, vector, dtype=dtype)
