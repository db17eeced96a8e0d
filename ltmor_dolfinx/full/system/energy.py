"""The energy `E` that measures errors: `A_sym + M / T` for heat, and `A + M / T^2` for waves."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...linalg.sparse import SparseMatrix, weighted_sum
from .full_system import FullSystem
from .pencil import Pencil


def energy_factors(system: FullSystem, t_end: float) -> dict[str, float]:
    """Return the factor on the symmetric part of each operator in `E`, by the operator's name."""
    factors = system.pencil.equation.energy(t_end)
    return factors | {"mass": factors["mass"] + system.growth.shift}


def energy_terms(system: FullSystem, pencil: Pencil, t_end: float) -> dict[int, SparseMatrix]:
    """Return `E` by term, on the unknowns of `pencil`: `system.pencil` or `system.free`."""
    operators, symmetric_part = dict(pencil.operators), system.operators.symmetric_part
    for name in ["stiffness"] + ["mass"] * (not system.operators.has_symmetric_mass):
        operators[name] = {q: symmetric_part(a) for q, a in operators[name].items()}
    return replace(pencil, operators=operators).combined(energy_factors(system, t_end))


def energy_diagonal(system: FullSystem, t_end: float) -> Array:
    """Return the size of the diagonal of `E` on all unknowns, with no term cancelling another."""
    mass, stiffness = (
        weighted_sum({q: np.abs(a.diagonal) for q, a in terms.items()}, np.abs(system.reference))
        for terms in (system.pencil.mass, system.pencil.stiffness)
    )
    diagonal = stiffness + mass * energy_factors(system, t_end)["mass"]
    return np.where(diagonal > 0, diagonal, 1)  # A fixed unknown needs no equation.
