"""The two kinds of equation, as data: which derivative in time each operator multiplies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass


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


HEAT = Equation({"mass": 1, "stiffness": 0})
"""`M u' + A u = f`."""

WAVE = Equation({"mass": 2, "damping": 1, "stiffness": 0})
"""`M u'' + C u' + A u = f`."""
