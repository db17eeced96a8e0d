"""The vectors of the trial space `W`."""

import numpy as np

from ...common.checks import EPS, Array
from ...full.liftings.massless import MasslessSolver
from ...full.system.full_system import FullSystem
from ...linalg.orthonormal import complement, padded
from ...linalg.ranks import on_first_rank
from ...linalg.sparse import SparseMatrix
from ..fits.components import by_component
from ..residual.riesz import RieszBasis
from ..tactics import tactics_for

DEPENDENT = 1e-13
"""A vector that adds less than this share of itself to a basis adds only rounding."""


class TrialSpace:
    """A growing space of free fields, orthonormal in the energy.

    Under a proof, and if `a` is symmetric, it lies inside the Riesz basis `X`, which then holds
    hardly more than `W`.

    Args:
        system: The problem.
        basis: The Riesz basis.
        balancer: If `W` is to hold fields that are in balance where there is no mass, the solver
            for that part.

    Attributes:
        vectors: `W` on the free unknowns.
        lies_in_basis: Whether new vectors are taken through `X`.
        field_count: Into how many fields each new vector is split.
    """

    def __init__(
        self, system: FullSystem, basis: RieszBasis, balancer: MasslessSolver | None
    ) -> None:
        self._system, self.basis, self._balancer = system, basis, balancer
        self.vectors, asymmetry = basis.empty_twin(), system.operators.asymmetry
        self._fields, self.field_count = np.zeros(0, int), 1
        if asymmetry is not None:
            self._fields = asymmetry.fields[~system.unknowns.fixed]
            self.field_count += int(system.layout.max(asymmetry.fields.max(initial=0)))
        self._in_basis, self.lies_in_basis = np.zeros((0, 0)), False

    @property
    def size(self) -> int:
        """The dimension of `W`."""
        return self.vectors.size

    @property
    def is_balanced(self) -> bool:
        """Whether `W` holds only fields that are in balance where there is no mass."""
        return self._balancer is not None

    @property
    def rows(self) -> Array:
        """`W` itself, by vector and free unknown."""
        return self.vectors.rows

    @property
    def in_basis(self) -> Array:
        """The coordinates of `W` in `X` as columns, for the vectors that lie in it."""
        return padded(self._in_basis, self.basis.size)

    def combined(self, coordinates: Array) -> Array:
        """Return rows on the free unknowns, given columns of coordinates in the start of `W`."""
        return coordinates.T @ self.rows[: len(coordinates)]

    def coordinates(self, rows: Array) -> Array:
        """Return the coordinates in `W` of rows on the free unknowns, as columns."""
        return self.vectors.test(self.basis.energy(rows))

    def gram(self, product: SparseMatrix) -> Array:
        """Return the Gram matrix of `W` in another inner product."""
        return self.vectors.test(product(self.rows))

    def add(self, rows: Array, least: float = DEPENDENT, recurrence: int = 0) -> Array:
        """Extend `W` by rows of which over a share `least` is new, and return its new rows.

        If they lie mostly along its last few vectors, `recurrence` may say how many.
        """
        before, unknowns = self.size, self._system.unknowns
        if self._system.nonlinear and unknowns.component_count > 1:
            rows = by_component(self._system, rows)
        if self.field_count > 1:
            # With a basis for each field, the small model keeps the structure that makes it stable.
            masks = self._fields == np.arange(self.field_count)[:, None]
            rows = (rows[:, None] * masks).reshape(len(masks) * len(rows), len(self._fields))
        if self.lies_in_basis:
            self.add_from_basis(self.basis.extend(rows, least)[0])
        elif self._balancer is not None:
            balanced = self._balancer.balanced
            self.vectors.extend_within(balanced, balanced(rows), least)
        else:
            self.vectors.extend_recurrence(rows, least, recurrence)
        return self.rows[before:]

    def add_from_basis(self, directions: Array) -> None:
        """Extend `W` by columns of coordinates in `X`, if it lies in that."""
        old, comm = self.in_basis, self._system.layout.comm
        new = on_first_rank(comm, lambda: complement(old, padded(directions, len(old))))
        self._in_basis = np.hstack([old, new])
        first = 0
        if tactics_for(self._system).oscillates and new.size:
            # A Lanczos vector is made of the last few of `X`.
            first = int(np.argmax(np.abs(new).max(axis=1) > EPS))
        self.vectors.append(new[first:].T @ self.basis.rows[first:])

    def move_into_basis(self) -> None:
        """Make `W` the start of an empty `X`, and keep it inside `X` from now on."""
        self.basis.append(self.rows)
        self._in_basis, self.lies_in_basis = np.eye(self.size), True

    def leave_basis(self) -> None:
        """Empty `X`, and grow without it from now on."""
        self.basis.size, self._in_basis, self.lies_in_basis = 0, np.zeros((0, 0)), False

    def include_in_basis(self) -> None:
        """Extend `X` by the vectors of `W` that do not lie in it yet."""
        new = self.basis.extend(self.rows[self._in_basis.shape[1] :], 0)[0]
        self._in_basis = np.hstack([padded(self._in_basis, len(new)), new])
