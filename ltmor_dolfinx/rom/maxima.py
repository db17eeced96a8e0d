"""The outputs that are a largest nodal value, and so are not linear in the field."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import Array

_CHUNK = 2**18  # Nodal values at a time, which stay in the cache.


@dataclass(frozen=True, eq=False)
class Maximum:
    """A `Max`: the values of the fields at the nodes that can hold it.

    Its row in the `OutputMatrices` is zero, and has the largest norm of any of its nodes. So a
    theorem bounds the error at all of them at once, dropped or not.

    Attributes:
        row: Its row among the outputs.
        axes: From the coefficients of the fields to the coordinates in which the nodes are held.
        nodes: By node and coordinate.
        widths: The leading `nodes` are the centres of boxes, each around a group of dropped nodes.
            This is half the width of each box, by box and coordinate.
        limit: How far a dropped node may exceed the others before a run without bounds warns.
        all_nodes: Those of `nodes` and the dropped ones, if they are at hand.
    """

    row: int
    axes: Array
    nodes: Array
    widths: Array
    limit: float = np.inf
    all_nodes: Array | None = None

    @classmethod
    def on(cls, row: int, nodes: Array) -> "Maximum":
        """Return the maximum over some nodes, which are given by node and field."""
        return cls(row, np.eye(nodes.shape[1]), nodes, nodes[:0])

    def restricted(self, fields: Array) -> "Maximum":
        """Return the maximum on other fields, given as columns of coefficients of its own."""
        return replace(self, axes=self.axes @ fields)

    def __call__(self, fields: Array, rates: Array | None = None) -> tuple[Array, Array]:
        """Return by time the maximum, and by how much a dropped node could exceed it.

        Args:
            fields: The coefficients of the fields, by time and field.
            rates: Other coefficients. If given, they are read in its place, at the highest node.
        """
        states = fields @ self.axes.T
        read = None if rates is None else rates @ self.axes.T
        values, excess = _highest(self.nodes, self.widths, states, read)
        if self.all_nodes is not None and (unsure := excess > 0).any():
            read = None if read is None else read[unsure]
            found = _highest(self.all_nodes, self.widths[:0], states[unsure], read)
            values[unsure], excess[unsure] = found
        return values, excess

    def largest_magnitudes(self, fields: Array) -> Array:
        """Return the largest magnitude at any node, for each row of coefficients of the fields."""
        states = np.asarray(fields @ self.axes.T)
        parts = np.array_split(states, 1 + len(states) * len(self.nodes) // _CHUNK)
        return np.concatenate([self._magnitudes(part) for part in parts])

    def _magnitudes(self, states: Array) -> Array:
        values = np.abs(states @ self.nodes.T)
        values[:, : len(self.widths)] += np.abs(states) @ self.widths.T
        return np.asarray(values.max(axis=1))


def _highest(nodes: Array, widths: Array, states: Array, read: Array | None) -> Array:
    result, step = np.zeros((2, len(states))), 1 + _CHUNK // len(nodes)
    for first in range(0, len(states), step):
        times = slice(first, first + step)
        values = states[times] @ nodes.T
        centres, margins = values[:, : len(widths)], np.abs(states[times]) @ widths.T
        reach = (centres + margins).max(axis=1, initial=-np.inf)
        centres -= margins  # No node of a box is below that.
        result[0, times] = highest = values.max(axis=1)
        result[1, times] = (reach - highest).clip(0)
        if read is not None:
            result[0, times] = np.einsum("tc,tc->t", read[times], nodes[values.argmax(axis=1)])
    return result


def dropped_node_warning(name: str) -> str:
    """Return sentences for a run in which a dropped node may hold a `Max`."""
    return (
        f"The Max {name!r} may be at a node that the model has dropped, since none of its training "
        "runs was highest there. Reduce with such signals as the problem's own, over a t_end that "
        "reaches this state."
    )
