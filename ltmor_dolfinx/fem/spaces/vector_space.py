"""The `FieldSpace` of a problem that has no mesh."""

from typing import Any, NoReturn

from ...common.checks import Array
from ...linalg.exchange import gather
from ...linalg.ranks import Layout
from .field_space import OnRanks


class VectorSpace(OnRanks):
    """The vectors of `from_matrices`: whole on every rank, or distributed, as the matrices are."""

    def __init__(self, layout: Layout, is_whole: bool) -> None:
        self._layout, self.comm, self._is_whole = layout, layout.comm, is_whole

    def from_owned(self, rows: Array) -> Array:
        """Return fields, given the entries that this rank owns."""
        return gather(self.comm, rows, everywhere=True) if self._is_whole else rows

    def owned(self, fields: Array) -> Array:
        """Return the entries of some fields that this rank owns."""
        return fields[..., self._layout.owned] if self._is_whole else fields

    def export(self, fields: Array) -> tuple[dict[str, Any], dict[str, Array]]:
        """The whole vectors."""
        whole = fields if self._is_whole else gather(self.comm, fields)
        return {"element": "plain vectors", "size": self._layout.size}, {"basis": whole}

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError("A problem made from matrices has no mesh. Use solution.array(i).")

    function = write = adopt = at_corners = _refuse
