"""The `FieldSpace` of a problem that has no mesh."""

from typing import Any, NoReturn

from ...common.checks import Array
from ...linalg.exchange import gather
from ...linalg.ranks import Layout
from .field_space import OnRanks


class VectorSpace(OnRanks):
    """The vectors of `from_matrices`. Like the matrices, each field is whole on every rank."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.comm = layout, layout.comm

    def from_owned(self, rows: Array) -> Array:
        """Return whole vectors, given the entries that this rank owns."""
        return gather(self.comm, rows, everywhere=True)

    def owned(self, fields: Array) -> Array:
        """Return the entries of some fields that this rank owns."""
        return fields[..., self._layout.owned]

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """The vectors as they are."""
        return {"element": "plain vectors", "size": self._layout.size}, {"basis": fields}

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError("A problem made from matrices has no mesh. Use solution.array(i).")

    function = write = adopt = at_corners = _refuse
