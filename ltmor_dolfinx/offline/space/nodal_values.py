"""The values of the fields at the nodes of each `Max`, while the trial space grows."""

import numpy as np

from ...common.checks import Array
from ...full.system.full_system import FullSystem
from ...linalg.exchange import gather
from ...rom.maxima import Maximum

_MIXTURES = 192  # Of the fields. Each is highest at one node, and those nodes stand for all.
_DECAYS = (0.3, 0.7, 0.95)  # On the weight of each further vector, since the first ones count most.


class NodalValues:
    """The values of the known fields and of the trial space at this rank's nodes of each `Max`.

    Args:
        system: The problem.
        known: The known fields, on all unknowns.
    """

    def __init__(self, system: FullSystem, known: Array) -> None:
        self._system, self._known = system, len(known)
        self._values = {row: np.zeros((0, nodes.sum())) for row, nodes in system.maxima.items()}
        self.extend(known)

    def extend(self, fields: Array) -> None:
        """Take in further fields, which are given on all unknowns. Collective."""
        if self._values:
            fields = self._system.as_stated(fields)
        for row, nodes in self._system.maxima.items():
            self._values[row] = np.vstack([self._values[row], fields[:, nodes]])

    def peaks(self) -> dict[int, Array]:
        """Return by row of the outputs the largest magnitude of each field. Collective."""
        layout, pairs = self._system.layout, self._values.items()
        return {row: layout.max(np.abs(values).max(axis=1, initial=0)) for row, values in pairs}

    def sampled(self) -> tuple[Maximum, ...]:
        """Return each `Max` on a few of its nodes, which is enough for training. Collective."""
        comm = self._system.layout.comm
        return tuple(
            Maximum.on(row, np.hstack(comm.allgather(values[:, self._extreme_nodes(values)])).T)
            for row, values in self._values.items()
        )

    def _extreme_nodes(self, values: Array) -> Array | slice:
        if values.shape[1] <= 2 * (_MIXTURES + len(values)):
            return slice(None)
        depths = (np.arange(len(values)) - self._known).clip(0)
        weights = np.resize(_DECAYS, _MIXTURES)[:, None] ** depths
        mixed = (weights * np.random.default_rng(0).standard_normal(weights.shape)) @ values
        return np.unique(
            np.concatenate([f(each, 1) for each in (values, mixed) for f in (np.argmin, np.argmax)])
        )

    def gathered(self, row: int) -> Array:
        """Return on the first rank the values of one `Max`, by node and field. Collective."""
        return gather(self._system.layout.comm, self._values[row]).T
