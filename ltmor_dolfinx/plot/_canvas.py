"""Drawing a field, given at the corners of the cells, with Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..common.checks import Array

_FACES = {  # By dimension and number of corners, in the corner order of Basix.
    (2, 3): [[0, 1, 2]],
    (2, 4): [[0, 1, 3, 2]],
    (3, 4): [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]],
    (3, 8): [[0, 1, 3, 2], [0, 1, 5, 4], [0, 2, 6, 4], [1, 3, 7, 5], [2, 3, 7, 6], [4, 5, 7, 6]],
}


class Canvas:
    """The visible part of a mesh. A solid is cut open across its y axis."""

    def __init__(self, numbers: Array, points: Array) -> None:
        self._points, count = points, points.shape[1]
        edges = points[0, 1:] - points[0, 0]
        self._dimension = int(np.linalg.matrix_rank(edges, 1e-6 * np.abs(edges).max()))
        self.projection = "3d" if np.ptp(points[..., 2]) > 0 and count > 2 else None
        if self._dimension == 1:
            return
        if (self._dimension, count) not in _FACES:
            raise ValueError(
                "Cells of this shape cannot be drawn. Use solution.write and ParaView."
            )
        cells = np.arange(len(points))
        if self._dimension == 3:
            # Off the middle, where a field that is odd in y would show nothing.
            cut = points[..., 1].min() + 0.35 * np.ptp(points[..., 1])
            cells = cells[points[..., 1].max(axis=1) > cut]
        faces = np.array(_FACES[self._dimension, count])
        corners = (count * cells[:, None, None] + faces).reshape(-1, faces.shape[1])
        keys = np.sort(numbers.ravel()[corners], axis=1)
        _, first, uses = np.unique(keys, axis=0, return_index=True, return_counts=True)
        self._corners = corners[first[uses == 1]]

    def draw(self, ax: Any, values: Array, **style: Any) -> None:
        """Draw values by cell and corner, with a colour bar where there are colours."""
        if self._dimension == 1:
            ax.add_collection(
                LineCollection(list(np.stack([self._points[..., 0], values], axis=2)))
            )
            ax.autoscale()
            return
        points, values, corners = self._points.reshape(-1, 3), values.ravel(), self._corners
        if self.projection is None:
            fans = np.vstack([corners[:, [0, i - 1, i]] for i in range(2, corners.shape[1])])
            artist = ax.tripcolor(*points.T[:2], fans, values, shading="gouraud", **style)
        else:
            artist = Poly3DCollection(
                points[corners], array=values[corners].mean(axis=1), antialiased=False, **style
            )
            ax.add_collection3d(artist)
            for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
                axis.set_major_locator(MaxNLocator(3))
        ax.set_aspect("equal")
        ax.figure.colorbar(artist, ax=ax, shrink=0.7, pad=0.12 if self.projection else 0.04)
