"""One block of a bilinear form as CSR rows, also where DOLFINx's own matrix cannot hold it."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ...common.checks import Array

_LARGEST_BLOCK = 9  # `MatrixCSR` assembles square blocks up to this size, and no others.


class BlockMatrix:
    """A compiled form between two spaces. If need be, it takes one pair of components at a time."""

    def __init__(self, form: ufl.Form, dtype: Any, compile_form: Callable[[ufl.Form], Any]) -> None:
        arguments = form.arguments()
        self._sizes = [argument.ufl_function_space().dofmap.bs for argument in arguments]
        self._selectors: dict[int, fem.Constant] = {}
        self._is_whole = self._sizes[0] == self._sizes[1] <= _LARGEST_BLOCK
        for argument in () if self._is_whole else arguments:
            space, number = argument.ufl_function_space(), argument.number()
            if space.dofmap.bs > 1:
                scalars = fem.functionspace(space.mesh, space.ufl_element().sub_elements[0])
                assert np.array_equal(scalars.dofmap.list, space.dofmap.list)
                selector = fem.Constant(form.ufl_domains()[0], np.zeros(argument.ufl_shape, dtype))
                scalar = ufl.Argument(scalars, number, argument.part())
                form, self._selectors[number] = (
                    ufl.replace(form, {argument: selector * scalar}),
                    selector,
                )
        self._form = compile_form(form)

    def assemble(self) -> tuple[Any, Array]:
        """Return this rank's rows, and the global number of each of their columns. Collective."""
        if self._is_whole:
            return self._assemble()
        parts = []
        for pair in product(*map(range, self._sizes)):
            for number, selector in self._selectors.items():
                selector.value.flat = np.arange(selector.value.size) == pair[number]
            rows, numbers = self._assemble()
            place = scipy.sparse.coo_array(([1.0], ([pair[0]], [pair[1]])), tuple(self._sizes))
            parts.append(scipy.sparse.kron(rows, place, "csr"))
        return sum(parts[1:], parts[0]), numbers

    def _assemble(self) -> tuple[Any, Array]:
        matrix = fem.assemble_matrix(self._form)
        matrix.scatter_reverse()
        columns, size = matrix.index_map(1), self._sizes[1]
        nodes = np.append(np.arange(*columns.local_range), columns.ghosts)
        return matrix.to_scipy().tocsr(), (size * nodes[:, None] + np.arange(size)).ravel()
