"""A form of UFL's, compiled block by block in the arithmetic that its data need."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..checks.linearity import check_linear, check_sesquilinear
from ..symbolic.blocks import pieces
from ..symbolic.scalars import Arithmetic, Typed
from .block_matrix import BlockMatrix

Pieces = list[tuple[tuple[int, ...], Any]]
"""DOLFINx's forms or `BlockMatrix`es that add up to one form, each with the index of its block."""


class CompiledForm:
    """A linear or bilinear form that follows the values of its Constants and Functions."""

    def __init__(
        self, form: ufl.Form, label: str, comm: MPI.Intracomm, options: dict[str, Any]
    ) -> None:
        check_linear(form, label)
        self._form, self._label, self._options = form, label, options
        self._arithmetic = Arithmetic(form, label, comm)
        self._by_type: dict[Any, tuple[Typed, Pieces]] = {}

    def ready(self) -> tuple[Pieces, Any]:
        """Return its pieces with the present data, and their scalar type. Collective."""
        dtype = self._arithmetic.scalar_type()
        if dtype not in self._by_type:
            self._by_type[dtype] = self._compile(dtype)
        typed, compiled = self._by_type[dtype]
        typed.refresh()
        return compiled, dtype

    def _compile(self, dtype: Any) -> tuple[Typed, Pieces]:
        if dtype is np.complex128:
            check_sesquilinear(self._form, self._label)

        def build(piece: ufl.Form) -> Any:
            options = {k: dict(v) if isinstance(v, dict) else v for k, v in self._options.items()}
            return fem.form(piece, dtype=dtype, **options)

        typed = Typed(self._form, dtype)
        return typed, [
            (index, BlockMatrix(piece, dtype, build) if len(index) == 2 else build(piece))
            for index, piece in pieces(typed.ufl)
        ]
