"""The kinds of problem of first order: with a definite mass, a singular one, or constraints."""

import numpy as np

from ...linalg.saddle import SaddleMatrix
from ...linalg.sparse import weighted_sum
from ..constraints.gauge import floating_fields, with_gauge
from ..constraints.structure import with_constraint
from ..system.full_system import FullSystem
from .masses import (
    check_constrained_mass,
    check_massless_unknowns,
    has_definite_mass,
    require_equations,
    with_null_space,
    with_positive_signs,
)

_TINY_PENALTY = 1e-5  # Of the Schur complement. Below it, rounding is felt at the default tol.


def admitted_heat(stated: FullSystem, only_mass_has_derivatives: bool) -> FullSystem:
    """Return a system of first order with its signs turned and its structure found. Collective."""
    system = with_positive_signs(stated)
    if _is_saddle_point(system, only_mass_has_derivatives):
        return _constrained(system)
    system.operators.symmetric  # noqa: B018  (found once, with the assembly)
    is_definite = has_definite_mass(system, only_mass_has_derivatives)
    if system.operators.has_singular_mass:
        require_equations(system)
        check_massless_unknowns(system)
    if is_definite or not system.operators.has_symmetric_mass:
        return system
    return with_null_space(system, weighted_sum(system.pencil.mass, system.reference))


def _is_saddle_point(system: FullSystem, only_mass_has_derivatives: bool) -> bool:
    """Whether some unknowns without mass are not determined by their own block of `A`."""
    layout, massless = system.layout, system.operators.massless & ~system.unknowns.fixed
    if not layout.any(massless):
        return False
    pencil = system.pencil
    mass, stiffness = (weighted_sum(t, system.reference) for t in (pencil.mass, pencil.stiffness))
    if not layout.any(mass.rows.data):
        return False
    # A field with no mass of its own that both has rates and stands in one.
    has_row, has_column = (a.row_magnitudes() > 0 for a in (mass, mass.transposed))
    if layout.any(massless & has_row & has_column):
        has_definite_mass(system, only_mass_has_derivatives)
        raise ValueError(
            "The mass is no mass, but a saddle point. The form with the rates comes first, and the "
            "constraints go into a."
        )
    in_rates = has_row | has_column
    if layout.any(massless & (in_rates | (stiffness.diagonal == 0))):
        return True
    if system.origin.fields is None and layout.any(massless & (stiffness.diagonal < 0)):
        return not layout.any(~massless & (stiffness.diagonal < 0))
    return system.unknowns.component_count > 1 and len(floating_fields(system)) > 0


def has_tiny_penalty(system: FullSystem) -> bool:
    """Whether the unknowns without mass are multipliers, but for a trace of a diagonal."""
    layout, massless = system.layout, system.operators.massless[~system.unknowns.fixed]
    count, others = layout.sum([massless.sum(), (~massless).sum()])
    if not 0 < count < others or system.operators.constraint is not None:
        return False
    stiffness = weighted_sum(system.free.stiffness, system.reference)
    pivots = SaddleMatrix(stiffness, None, massless).pivot_sizes
    return not layout.any(massless & (np.abs(stiffness.diagonal) >= _TINY_PENALTY * pivots))


def _constrained(system: FullSystem) -> FullSystem:
    require_equations(system)
    if system.parameters.names:
        raise ValueError(
            "A saddle-point problem, as Stokes's and Biot's are, takes no parameters. Make a model "
            "for each value; to vary a load, give it a name."
        )
    system = with_gauge(with_constraint(system))
    check_constrained_mass(system)
    return system
