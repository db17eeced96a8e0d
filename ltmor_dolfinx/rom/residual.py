"""The functionals of which a residual is a linear combination, in named parts.

| Part | Functionals |
| --- | --- |
| `sources` | The right-hand side of each column of the signals, and of each lifting |
| `couplings` | `E` times `u0` and each lifting |
| `stiffness`, `mass`, `damping` | `A W`, `M W` and, for a wave, `C W` |
| `outputs` | The rows of the outputs |
| `stiffness_transposed`, `mass_transposed` | `A^T W` and `M^T W`, if an adjoint needs them |

Only this module knows the order in which a model file holds them.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array

_ORDER = (
    "sources",
    "couplings",
    "stiffness",
    "mass",
    "outputs",
    "stiffness_transposed",
    "mass_transposed",
    "damping",
)
_OF_KNOWN_VECTORS = ("sources", "couplings", "outputs")


@dataclass(frozen=True, eq=False)
class Functionals:
    """Riesz representatives of some functionals, in a basis that is orthonormal in the energy.

    Attributes:
        coordinates: By affine term, basis vector and functional.
        solver_errors: By affine term and functional: a bound on the dual norm of what inexact
            linear solves have left out of `coordinates`.
    """

    coordinates: Array
    solver_errors: Array

    def __add__(self, other: "Functionals") -> "Functionals":
        return Functionals(
            self.coordinates + other.coordinates, self.solver_errors + other.solver_errors
        )

    def __mul__(self, factor: float) -> "Functionals":
        return Functionals(factor * self.coordinates, abs(factor) * self.solver_errors)

    def __matmul__(self, matrix: Array) -> "Functionals":
        return Functionals(self.coordinates @ matrix, self.solver_errors @ np.abs(matrix))

    @property
    def dual_norms(self) -> Array:
        """Bounds on the dual norms in the reference energy, by affine term and functional."""
        return np.asarray(np.linalg.norm(self.coordinates, axis=1) + self.solver_errors)


Residual = dict[str, Functionals]
"""The parts by name. One that a problem does not need is left out."""


def transposed_part(parts: Container[str], operator: str) -> str:
    """Return the name of the part that holds the transpose of an operator times `W`."""
    name = f"{operator}_transposed"
    return name if name in parts else operator


def restricted_residual(residual: Residual, subspace: Array) -> Residual:
    """Return the parts for the trial space `W @ subspace`."""
    return {
        name: part if name in _OF_KNOWN_VECTORS else part @ subspace
        for name, part in residual.items()
    }


def join_parts(residual: Residual) -> Functionals:
    """Return all functionals side by side, as a model file holds them."""
    parts = [residual[name] for name in _ORDER if name in residual]
    return Functionals(
        np.concatenate([part.coordinates for part in parts], axis=2),
        np.concatenate([part.solver_errors for part in parts], axis=1),
    )


def split_parts(joined: Functionals, counts: Mapping[str, int]) -> Residual:
    """Undo `join_parts`, given the number of functionals in each part that there is."""
    residual, first = {}, 0
    for name in (name for name in _ORDER if name in counts):
        own, first = slice(first, first + counts[name]), first + counts[name]
        residual[name] = Functionals(
            joined.coordinates[..., own].copy(), joined.solver_errors[:, own].copy()
        )
    return residual
