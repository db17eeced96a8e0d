"""Refusing an operator that is negative, without the factorisations that a proof spends on it."""

import numpy as np

from ...common.dense import combine
from ...estimate.waves.field import DAMPING_SHIFT
from ...linalg.definiteness import is_weakly_dominant
from ...linalg.ranks import on_first_rank
from ...rom.parameters.ranges import corners
from ...rom.system import ReducedSystem
from ..space.reductor import Reductor

_NEGATIVE = 1e-10  # Of the largest eigenvalue of a small matrix: a lower one is not rounding.


def require_stable(reductor: Reductor) -> None:
    """Show that the energy is positive, with no solve where the diagonal of `A` shows it.

    Raises:
        IndefiniteError: If it is not.
    """
    system, operators = reductor.system, reductor.system.operators
    is_plain = operators.symmetric and operators.has_one_term and not operators.has_singular_mass
    if (
        not is_plain
        or reductor.space.basis.is_direct
        or not is_weakly_dominant(system.free.stiffness[0])
    ):
        reductor.space.basis.require_definite()


def admit(reductor: Reductor) -> None:
    """If the trial space shows an operator to be negative, refuse it as the proof would."""
    system = reductor.reduced
    has_energy = reductor.system.operators.asymmetry is None
    if has_energy and on_first_rank(
        reductor.system.layout.comm, lambda: _has_negative_operator(system)
    ):
        reductor.start_proof(1.0)
        reductor.drop_proof()


def _has_negative_operator(system: ReducedSystem) -> bool:
    """Whether the energy, the mass or the damping is negative on `W` at a corner of the ranges."""
    mass = system.mass[:, system.free, system.free]
    operators = [system.energy_terms, mass] * bool(system.parameters.names)
    if system.waves is not None and system.waves.damping.any():
        operators.append(system.waves.damping + DAMPING_SHIFT / system.t_end * mass)
    for values in corners(system.parameters) if system.dimension else ():
        for terms in operators:
            matrix = combine(system.parameters.weights(values), terms)
            lift = _NEGATIVE * np.abs(matrix).sum(axis=1).max() * np.eye(len(matrix))
            try:
                np.linalg.cholesky(matrix + matrix.T + lift)
            except np.linalg.LinAlgError:
                return True
    return False
