"""Which unknowns each boundary condition sets, and to what."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .._checks import Array
from .._data import Boundary
from .assembly import Assembler
from .space import FemSpace
from .state import storage
from .versions import unwrapped


class Dirichlet:
    """The boundary conditions of a problem. Where they overlap the later one wins, as in DOLFINx.

    Attributes:
        boundaries: All of them, as `Boundary`s.
        owner: For each owned unknown, the position of its condition, or -1.
    """

    def __init__(self, space: FemSpace, assembler: Assembler, bcs: Sequence[Any]) -> None:
        self._space, self._assembler = space, assembler
        self.boundaries = [bc if isinstance(bc, Boundary) else Boundary(bc) for bc in bcs]
        self.owner = np.full(assembler.layout.local_size, -1)
        for position, boundary in enumerate(self.boundaries):
            bc = boundary.bc
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(
                    f"bcs[{position}] must be a DirichletBC, or a Boundary of one, not "
                    f"{type(bc).__name__}."
                )
            if not unwrapped(space.whole).contains(unwrapped(bc.function_space)):
                raise ValueError(
                    f"bcs[{position}] is on another function space than the forms. Make it on the "
                    "same space, or on V.sub(i) of it."
                )
            if any(bc is other.bc for other in self.boundaries[:position]):
                raise ValueError(
                    f"bcs[{position}] is given twice. To add signals, add them in one."
                )
            dofs, owned = bc.dof_indices()
            self.owner[dofs[:owned]] = position

    def values(self, position: int, label: str) -> dict[int, Array]:
        """The present values of a condition on its unknowns, and zero elsewhere."""
        bc = self.boundaries[position].bc
        values = np.zeros(self._space.local_size, storage(bc.g).dtype)
        bc.set(values)
        return {
            0: self._assembler.real(
                np.where(self.owner == position, self._space.owned(values), 0), label
            )
        }

    def indicator(self, bc: Any, label: str) -> Array:
        """One on the unknowns of a condition."""
        for position, boundary in enumerate(self.boundaries):
            if bc is boundary or bc is boundary.bc:
                return 1.0 * (self.owner == position)
        raise ValueError(
            f"{label} is the Flux through a boundary that is not in bcs. Add it there."
        )
