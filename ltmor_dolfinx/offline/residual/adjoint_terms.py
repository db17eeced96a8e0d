"""What a trial space holds for the outputs: their values, and the generators of their adjoints."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...common.checks import Array
from ...full.liftings.massless import MasslessSolver
from ...full.outputs import OutputRows
from ...full.system.full_system import FullSystem
from ...full.system.ports import Vectors
from .riesz import Generators, RieszBasis

_UNSOLVED = 1e100  # An accuracy that any defect meets.
_NORM_ACCURACY = 0.1  # For the rows of a wave's outputs, whose dual norms alone count.


class OutputTerms:
    """The outputs of a growing space.

    Args:
        system: The problem.
        basis: The Riesz basis.
        outputs: Their rows.
        known: `u0` and the liftings.
        balancer: If the adjoints may take their own part without mass: the solver for it.

    Attributes:
        values: By kind of row (for the field, its rate or a velocity), term, row and field.
        generators: The rows, `A^T W` and `M^T W`. The last two are empty where not needed.
        by_energy: Whether `A^T W` is left to follow from `E` and the other generators.
    """

    def __init__(
        self,
        system: FullSystem,
        basis: RieszBasis,
        outputs: OutputRows,
        known: Array,
        balancer: MasslessSolver | None,
    ) -> None:
        self._system, self._balancer = system, balancer
        self._free_rows, (terms, count, _) = (
            outputs.fields[..., ~system.unknowns.fixed],
            outputs.fields.shape,
        )
        self._readers = [outputs.fields, outputs.rates, *[outputs.damping] * system.is_wave]
        self.generators = [Generators(basis, terms) for _ in range(3)]
        # An output costs a solve only once its adjoint is wanted; till then it is mostly defect.
        goal = _NORM_ACCURACY if system.is_wave else _UNSOLVED
        self.generators[0].append(count, dict(enumerate(self._free_rows)), goal, not system.is_wave)
        self._needs_transposed = count > 0 and not system.operators.symmetric
        has_one_term = {*system.pencil.mass, *system.pencil.stiffness} == {0}
        self.by_energy = self._needs_transposed and has_one_term and balancer is None
        self.values = np.zeros((len(self._readers), terms, count, 0))
        self.read(known)
        self.values[0, :, :, 0] = outputs.of_initial

    def read(self, fields: Array) -> None:
        """Add the outputs of fields on all unknowns."""
        values = np.array([rows @ fields.T for rows in self._readers])
        self.values = np.concatenate([self.values, self._system.layout.sum(values)], axis=3)

    def extend(self, vectors: Array, stiffness: Vectors, mass: Vectors, accuracy: float) -> None:
        """Add the generators of new vectors, given `A^T` and `M^T` times them."""
        if not self._needs_transposed:
            return
        if self._balancer is not None:
            stiffness = self._transposed("stiffness", vectors)
        self.generators[1].append(len(vectors), {} if self.by_energy else stiffness, accuracy)
        if not self._system.operators.has_symmetric_mass:
            self.generators[2].append(len(vectors), mass, accuracy)

    def functionals(self, space: Array) -> list[Callable[[Array], Vectors]]:
        """For each of `generators`: from some indices to those functionals. `space` is `W`."""

        def images(operator: str, indices: Array) -> Vectors:
            return self._transposed(operator, space[indices])

        return [
            lambda indices: dict(enumerate(self._free_rows[:, indices])),
            partial(images, "stiffness"),
            partial(images, "mass"),
        ]

    def _transposed(self, operator: str, vectors: Array) -> Vectors:
        if self._balancer is not None and operator == "stiffness":
            vectors = self._balancer.balanced(vectors)
        terms = self._system.free.operators[operator]
        return {term: matrix.transposed(vectors) for term, matrix in terms.items()}
