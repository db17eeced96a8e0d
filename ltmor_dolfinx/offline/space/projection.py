"""The Galerkin matrices of a growing trial space."""

import numpy as np

from ...common.checks import Array
from ...full.liftings.sources import Sources
from ...full.outputs import OutputRows
from ...full.system.full_system import FullSystem
from ...full.system.ports import Vectors
from ...linalg.orthonormal import VectorArray, padded

_ON_SPACE = ("damping", "mass_coupling", "stiffness_coupling")


class Projection:
    """The operators, the loads and the outputs on the known fields and on `W`.

    Each array goes by affine term first, as in a `ReducedSystem`.

    Attributes:
        mass, stiffness: Between the fields.
        on_space: By name, the further operators of a wave on `W`.
        loads, momentum: The sources and `M v0`, tested with `W`.
        outputs: By the name of an operator: what the outputs read of each field, in the derivative
            that the operator multiplies.
        output_scales: The most that each output could read of a vector as large as any of `W`.
    """

    def __init__(self, system: FullSystem, sources: Sources, outputs: OutputRows) -> None:
        self._system, self._sources, terms = system, sources, len(system.reference)
        self.mass, self.stiffness = np.zeros((2, terms, *[len(sources.fields)] * 2))
        for matrix, images in (
            (self.mass, sources.mass_images),
            (self.stiffness, sources.stiffness_images),
        ):
            for term, image in images.items():
                matrix[term] = system.layout.sum(sources.fields @ image.T)
                matrix[term, :, 0] = matrix[term, 0] = matrix[term, :, 0]
        is_skew = not system.operators.has_symmetric_mass and len(system.pencil.mass) > 1
        for term, mass in system.pencil.mass.items() if is_skew else ():
            liftings = sources.fields[1:]  # Their corrections need the skew part too.
            self.mass[term, 1:, 1:] = system.layout.sum(liftings @ mass(liftings).T)
        self.on_space = dict.fromkeys(_ON_SPACE, np.zeros((terms, 0, 0)))
        self.momentum = np.zeros((len(sources.momentum), 0))
        self.loads = np.zeros((terms, 0, sources.loads.shape[1]))
        self._rows = outputs.by_operator
        self._is_used = [rows.any() for rows in self._rows.values()]
        self.outputs = self._read(sources.fields)
        self._row_sums = system.layout.sum(np.abs(self._rows["stiffness"]).sum(axis=2))
        self.output_scales = 0 * self._row_sums
        self.outputs["stiffness"][:, :, 0] = outputs.of_initial

    @property
    def size(self) -> int:
        """The number of vectors of `W` that have been taken in."""
        return self.loads.shape[1]

    def _read(self, fields: Array) -> dict[str, Array]:
        values = np.zeros((len(self._rows), *self._rows["stiffness"].shape[:2], len(fields)))
        for part, rows, is_used in zip(values, self._rows.values(), self._is_used, strict=True):
            part[:] = rows @ fields.T if is_used else 0
        return dict(zip(self._rows, self._system.layout.sum(values), strict=True))

    def extend(self, space: VectorArray, fields: Array, images: dict[str, Vectors]) -> None:
        """Take in the last vectors of `space`.

        Args:
            space: `W`.
            fields: Those vectors on all unknowns.
            images: The operators and their transposes times the vectors, by name.
        """
        layout, sources, vectors = self._system.free.layout, self._sources, space.rows[self.size :]
        new, width = slice(-len(vectors), None), len(sources.fields) + space.size
        self.mass, self.stiffness = (
            padded(a, len(a), width, width) for a in (self.mass, self.stiffness)
        )
        for name, matrix, of_known in (
            ("mass", self.mass, sources.mass_images),
            ("stiffness", self.stiffness, sources.stiffness_images),
        ):
            for term, image in images[name].items():
                across, column = layout.sum(of_known[term] @ fields.T), space.test(image)
                transposed = images.get(f"{name}_transposed")
                row = column if transposed is None else space.test(transposed[term])
                matrix[term, new, :] = np.vstack([across, row]).T
                matrix[term, :, new] = np.vstack([across, column])
        tested = layout.sum(sources.loads @ vectors.T).transpose(0, 2, 1)
        self.loads = np.concatenate([self.loads, tested], axis=1)
        largest = layout.max(max(vectors.max(initial=0), -vectors.min(initial=0)))
        self.output_scales = np.maximum(self.output_scales, largest * self._row_sums)
        for name, values in self._read(fields).items():
            self.outputs[name] = np.concatenate([self.outputs[name], values], axis=2)
        if "damping" in images:
            self.momentum = np.hstack([self.momentum, layout.sum(sources.momentum @ vectors.T)])
        for name in (name for name in _ON_SPACE if name in images):
            matrix = padded(self.on_space[name], len(self.mass), space.size, space.size)
            self.on_space[name], transposed = matrix, images.get(f"{name}_transposed")
            for term, image in images[name].items():
                matrix[term, :, new] = column = space.test(image)
                matrix[term, new] = (
                    column if transposed is None else space.test(transposed[term])
                ).T
