"""All that does not depend on the trial space: liftings and right-hand sides."""

import numpy as np

from ..linalg.pool import SolverPool
from .columns import Columns
from .lifting import parametric_liftings
from .system import FullSystem


class Sources:
    """The known fields (`u0` and the liftings) and the right-hand sides on the free unknowns.

    Attributes:
        fields: The known fields, on all unknowns.
        loads: By term: the right-hand side of each column and each lifting.
        mass_images: By term: `M` times the known fields, on all unknowns.
        stiffness_images: The same for the symmetric part of `A`.
    """

    def __init__(self, system: FullSystem, pool: SolverPool, columns: Columns) -> None:
        self.columns, layout, free = columns, system.layout, ~system.fixed
        pairs = list(zip(columns.vectors, columns.is_boundary, strict=True))
        values = [vectors[0] for vectors, is_boundary in pairs if is_boundary]
        liftings, self.lifting_residual = parametric_liftings(
            system, pool, np.reshape(values, (len(values), layout.local_size))
        )
        self.fields = np.vstack([columns.initial, liftings])
        self.has_boundary_values = np.append(
            layout.any(columns.initial[system.fixed]), np.ones(len(liftings), bool)
        )
        self.mass_images = {q: matrix(self.fields) for q, matrix in system.pencil.mass.items()}
        self.stiffness_images = {}
        self.loads = np.zeros((len(system.reference), len(pairs) + len(liftings), int(free.sum())))
        for term, matrix in system.pencil.stiffness.items():
            image = matrix(self.fields)
            image[0] = columns.reaction.exact[term]
            self.loads[term, len(pairs) :] = -image[1:, free]
            if not system.symmetric:
                image = (image + matrix.transposed(self.fields)) / 2
            self.stiffness_images[term] = image
        for column, (vectors, is_boundary) in enumerate(pairs):
            if not is_boundary:
                for term, vector in (vectors if column else columns.net_load).items():
                    self.loads[term, column] = vector[free]
