"""The entries of other ranks that the rows of a distributed matrix need."""

from typing import Any

import numpy as np
import scipy.sparse

from ..common.checks import Array
from .ranks import Layout


class Halo:
    """Fetches the `columns` that other ranks own, and puts them after this rank's own."""

    def __init__(self, layout: Layout, columns: Array) -> None:
        self._layout, self._comm = layout, layout.comm
        self._wanted = np.unique(columns[self._is_remote(columns)])
        cuts = np.searchsorted(self._wanted, layout.starts)
        asked = self._comm.alltoall(np.split(self._wanted, cuts[1:-1]))
        self._asked = [part.astype(np.intp) - layout.owned.start for part in asked]
        self._sent = np.concatenate(self._asked)
        self._counts = [len(part) for part in asked], np.diff(cuts).tolist()
        self.width = layout.local_size + len(self._wanted)

    def _is_remote(self, columns: Array) -> Array:
        return (columns < self._layout.owned.start) | (columns >= self._layout.owned.stop)

    def renumbered(self, columns: Array) -> Array:
        """Global numbers as places in a vector with its halo."""
        places, remote = columns - self._layout.owned.start, self._is_remote(columns)
        places[remote] = self._layout.local_size + np.searchsorted(self._wanted, columns[remote])
        return places

    def of_vectors(self, vectors: Array) -> Array:
        """One vector, or each row of a block, with its halo."""
        if vectors.ndim == 1:  # Multigrid does this thousands of times, so it is kept lean.
            result = np.empty(self.width, vectors.dtype)
            result[: len(vectors)] = vectors
            self._comm.Alltoallv(
                [vectors.take(self._sent), self._counts[0]],
                [result[len(vectors) :], self._counts[1]],
            )
            return result
        outgoing = np.ascontiguousarray(vectors[:, self._sent].T)
        incoming = np.empty((len(self._wanted), len(vectors)), vectors.dtype)
        sent, received = len(vectors) * np.array(self._counts)
        self._comm.Alltoallv([outgoing.ravel(), sent], [incoming.ravel(), received])
        return np.concatenate([vectors, incoming.T], axis=1)

    def of_sparse(self, rows: Any) -> Any:
        """This rank's rows of a sparse matrix, with those of the halo below."""
        incoming = self._comm.alltoall([rows[part] if len(part) else None for part in self._asked])
        return scipy.sparse.vstack([rows, *(part for part in incoming if part is not None)], "csr")
