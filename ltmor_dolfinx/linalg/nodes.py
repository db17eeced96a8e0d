"""The nodes of a vector field, from which multigrid gets its block size and rigid-body modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy.sparse

from ..common.checks import Array
from .ranks import Layout
from .sparse import SparseMatrix, diagonal_matrix


@dataclass(frozen=True, eq=False)
class Nodes:
    """Unknowns that come in blocks, though some of a block may be fixed or on another rank.

    Attributes:
        block_size: The number of components.
        numbers: For each unknown, `block_size` times the global number of its node, plus its
            component.
        rotations: Rows that turn the body; none unless the components are those of the space.
    """

    block_size: int
    numbers: Array
    rotations: Array

    @classmethod
    def of(cls, layout: Layout, block_size: int, points: Array | None) -> "Nodes":
        """Whole blocks, with the point of each where they hold a vector in space."""
        planes = [] if points is None else list(combinations(range(block_size), 2))
        rotations = np.zeros((len(planes), layout.local_size // block_size, block_size))
        if points is not None:
            points = points - layout.sum(points.sum(axis=0)) * block_size / layout.size
            for rotation, (i, j) in zip(rotations, planes, strict=True):
                rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
        numbers = np.arange(layout.owned.start, layout.owned.stop)
        return cls(block_size, numbers, rotations.reshape(len(planes), layout.local_size))

    def selected(self, select: Callable[[Array], Array]) -> "Nodes":
        """Return the nodes of the unknowns that `select` takes from the last axis of an array."""
        return Nodes(self.block_size, select(self.numbers), select(self.rotations))

    def scaled(self, units: Array) -> "Nodes":
        """Return the nodes for unknowns that are counted in these units."""
        return replace(self, rotations=self.rotations / units)

    @property
    def rigid_body_modes(self) -> Array:
        """The translations and the rotations, as rows."""
        components = np.arange(self.block_size)[:, None]
        return np.vstack([self.numbers % self.block_size == components, self.rotations])

    def in_whole_blocks(self, matrix: SparseMatrix) -> tuple[SparseMatrix, Array]:
        """A matrix with identity rows for what each block lacks, and where the unknowns went."""
        nodes, positions = np.unique(self.numbers // self.block_size, return_inverse=True)
        places = self.block_size * positions + self.numbers % self.block_size
        layout = Layout(matrix.layout.comm, self.block_size * len(nodes))
        if layout.size == matrix.layout.size:
            return matrix, places
        lengths, lacking = np.zeros(layout.local_size + 1, int), np.ones(layout.local_size)
        lengths[places + 1], lacking[places] = np.diff(matrix.rows.indptr), 0
        parts = matrix.rows.data, matrix.at_columns(layout.owned.start + places), lengths.cumsum()
        spaced = scipy.sparse.csr_array(parts, (layout.local_size, layout.size))
        return SparseMatrix(layout, spaced) + diagonal_matrix(layout, lacking), places
