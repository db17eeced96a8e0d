"""The small model: the Galerkin system on a few modes of the trial space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..common.dense import padded_sum
from ..rom.galerkin import GalerkinSystem
from ..rom.terms import Rows, Term
from .protocols import States
from .readout import Readout


@dataclass(frozen=True, eq=False)
class SmallModel:
    """Two nested Galerkin systems, of which the finer one has an error bound.

    A trajectory of `own` holds the solutions of both.

    Attributes:
        space: The states on the trial space.
        own: The states of the small model. They are `space` itself if it is its own trial space.
        to_basis: From the state of `own` to the coefficients of the model's basis.
    """

    space: States
    own: States
    to_basis: Array

    @property
    def galerkin(self) -> GalerkinSystem:
        """The reduced system at the model's setting of the parameters."""
        return self.space.galerkin

    @property
    def rank(self) -> int:
        """The number of vectors in the basis."""
        return len(self.to_basis)

    @property
    def is_whole(self) -> bool:
        """Whether the model is its own trial space, so that the two solutions are the same."""
        return self.own is self.space

    @cached_property
    def readout(self) -> Readout:
        """The outputs of the small model."""
        return Readout(self.own)

    @cached_property
    def space_readout(self) -> Readout:
        """The outputs of the solution on the trial space."""
        return self.readout if self.is_whole else Readout(self.space)

    def gap(self, order: int = 0) -> Array:
        """Return a derivative of the solution on `W` less the small model's, as a matrix on `s`."""
        ode = self.own.ode
        assert ode.basis is not None
        own = self.own.matrix({Term("basis", order): -ode.basis})
        gap = padded_sum(self.space.derivative(order), own)
        gap[:, 0] -= 0 if order else ode.offset
        return gap

    def coefficient_rows(self, order: int) -> Rows:
        """Return the rows that give a derivative of the coefficients of the model's fields.

        The fields are the known ones, then the projected part of `u0`, and then the basis.
        """
        known, padding = self.galerkin.known, [(0, 1 + self.rank), (0, 0)]
        on_signals = np.pad(known, padding)
        on_signals[len(known), 0] = -1
        on_signals[len(known) + 1 :, 0] = self.to_basis @ self.own.ode.start
        on_state = np.pad(self.to_basis, [(len(known) + 1, 0), (0, 0)])
        return self.own.express(Rows((on_signals,), (on_state,)).derivative(order))
