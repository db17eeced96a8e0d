"""The two kinds of equation, as data: which derivative in time each operator multiplies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..signals.piecewise import Piecewise


@dataclass(frozen=True)
class Equation:
    """An equation of the form `sum of operator @ (a derivative of u) = loads`.

    Attributes:
        derivatives: The order of that derivative, by the name of the operator.
    """

    derivatives: Mapping[str, int]

    @property
    def order(self) -> int:
        """The order of the highest derivative in time."""
        return self.derivatives["mass"]

    def pencil(self, s: complex) -> dict[str, complex]:
        """Return the factor on each operator in the Laplace transform of the equation."""
        return {name: math.prod([s] * k) for name, k in self.derivatives.items()}

    def pencil_derivative(self, s: complex) -> dict[str, complex]:
        """Return the factor on each operator in the derivative of the pencil in `s`."""
        return {name: k * math.prod([s] * (k - 1)) for name, k in self.derivatives.items() if k}

    def energy(self, t_end: float) -> dict[str, float]:
        """Return the factor on the symmetric part of each operator in the energy `E`."""
        return {"stiffness": 1, "mass": t_end**-self.order}

    def driving(self, parts: Sequence[Piecewise], supports: Array) -> list[Piecewise]:
        """Return the signals `b` that drive the reduced system, in groups of columns.

        They are the inputs and, for a wave, then the slopes of its Dirichlet data. The liftings
        keep the highest derivative of those data out of the equation.

        Args:
            parts: The signals of the inputs, in groups of columns.
            supports: For each of their columns, whether it is Dirichlet data.
        """
        if self.order == 1:
            return list(parts)
        masks = np.split(supports, np.cumsum([part.columns for part in parts[:-1]], dtype=int))
        pairs = zip(parts, masks, strict=True)
        return [*parts, *(part.selected(mask).derivative() for part, mask in pairs if mask.any())]


HEAT = Equation({"mass": 1, "stiffness": 0})
"""`M u' + A u = f`."""

WAVE = Equation({"mass": 2, "damping": 1, "stiffness": 0})
"""`M u'' + C u' + A u = f`."""
