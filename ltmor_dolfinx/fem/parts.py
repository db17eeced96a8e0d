"""A function space as its unmixed parts."""

from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from ..common.checks import Array
from .versions import collapse


@dataclass(frozen=True, eq=False)
class Part:
    """A scalar, vector or tensor space.

    Attributes:
        dofs: Where its entries, ghosts included, stand in those of the whole.
        components: Where its values stand among the flattened values of the whole.
    """

    space: Any
    dofs: Array | slice
    components: slice

    @property
    def is_real(self) -> bool:
        """Whether the part is a `Real` element: a number, or a few, for the whole mesh."""
        return self.space.ufl_element().family_name == "real"


def parts_of(space: fem.FunctionSpace) -> list[Part]:
    """The parts of a mixed space, or else the space itself. Collective."""
    if not space.ufl_element().is_mixed:
        return [Part(space, slice(None), slice(0, space.value_size))]
    parts: list[Part] = []
    waiting = [space]
    while waiting:
        current = waiting.pop(0)
        if current.ufl_element().is_mixed:
            waiting[:0] = [current.sub(i) for i in range(current.num_sub_spaces)]
            continue
        collapsed, dofs = collapse(current)
        first = parts[-1].components.stop if parts else 0
        parts.append(Part(collapsed, dofs, slice(first, first + collapsed.value_size)))
    return parts
