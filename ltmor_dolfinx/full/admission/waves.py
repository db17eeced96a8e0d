"""The kinds of wave: with an energy, with an energy on a constraint, or with none."""

from dataclasses import replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, Array
from ...linalg.sparse import weighted_sum
from ...rom.stability import Growth
from ..constraints.structure import by_field, with_constraint
from ..system.full_system import FullSystem
from ..system.operators import Operators
from ..system.poles import growth_clause
from ..system.structure import BLOCK_ROUNDING, Asymmetry
from .masses import (
    check_constrained_mass,
    check_massless_unknowns,
    has_definite_mass,
    is_definite,
    require_equations,
    with_null_space,
    with_positive_signs,
)

_NEGATIVE = 1e-12  # Of the largest: a diagonal entry that is negative by less is rounding.
_HIDDEN_NULL_SPACE = "the mass is singular, and no rows of zeros show where"


def admitted_wave(stated: FullSystem) -> FullSystem:
    """Return a wave with its structure found. What needs the end time is left to `reduce`."""
    if stated.operators.has_singular_mass:
        _refuse_multipliers(stated)
        _refuse_hidden_rates(stated)
        if (constrained := _with_energy_on_constraint(stated)) is not None:
            return constrained
    system = with_positive_signs(_parted_by_sign(stated))
    mass_is_definite = has_definite_mass(system, False)
    if not system.operators.symmetric:
        system = _with_asymmetry(system)
    elif system.operators.has_symmetric_damping:
        _refuse_negative_diagonals(system)
    check_massless_unknowns(system)
    if mass_is_definite:
        return system
    system = with_null_space(system, weighted_sum(system.operators.norms.mass, system.reference))
    if not system.operators.has_hidden_null_space:
        return system
    operators = replace(system.operators, damps_null_space=_damps_null_space(system))
    return replace(system, operators=operators, growth=Growth(why_estimated=_HIDDEN_NULL_SPACE))


def _diagonal(system: FullSystem, name: str) -> Array:
    terms = system.pencil.operators[name].items()
    return np.asarray(weighted_sum({q: matrix.diagonal for q, matrix in terms}, system.reference))


def _refuse_multipliers(system: FullSystem) -> None:
    is_bare = system.operators.instant & (_diagonal(system, "stiffness") == 0)
    if system.layout.any(is_bare & ~system.unknowns.fixed):
        require_equations(system)
        raise ValueError(
            "A wave takes no Lagrange multipliers: some unknowns have no mass, damping or "
            "stiffness of their own. Give them a compliance, such as a bulk modulus, or give "
            "constraints=."
        )


def _with_energy_on_constraint(system: FullSystem) -> FullSystem | None:
    """The system with a `Constraint`, if it is like a piezoelectric and the theorem holds on it."""
    is_negative = system.operators.massless & (_diagonal(system, "stiffness") < 0)
    is_plain = system.operators.symmetric and not system.layout.any(is_negative)
    if is_plain or system.parameters.names or not system.operators.has_symmetric_mass:
        return None
    if system.layout.any(~system.operators.massless & (_diagonal(system, "stiffness") < 0)):
        return None
    constrained = with_constraint(system)
    if not constrained.operators.symmetric or not _follows_at_once(constrained):
        return None
    check_constrained_mass(constrained)
    return constrained


def _follows_at_once(system: FullSystem) -> bool:
    """Whether the constraint holds at all times, though a damping may stand in its rows.

    That is so if they are a multiple of those of the stiffness, and nothing sets them off.
    """
    assert system.operators.constraint is not None
    rows, layout = system.operators.constraint.rows & ~system.unknowns.fixed, system.layout
    damping, stiffness = system.pencil.damping[0], system.pencil.stiffness[0]
    if not layout.any(rows * damping.row_magnitudes()):
        return True
    loads = [source for source in system.inputs if not source.is_boundary]
    if any(source.has_update or layout.any(rows * source.vectors[0]) for source in loads):
        return False
    ratios = damping.diagonal[rows] / stiffness.diagonal[rows]
    factor = float(layout.max(ratios.max(initial=-np.inf)))
    misfits = (damping + -factor * stiffness).row_magnitudes()
    is_rayleigh = not layout.any(rows & (misfits > ASSEMBLY_ROUNDING * damping.row_magnitudes()))
    return is_rayleigh and not layout.any(system.initial)


def _parted_by_sign(system: FullSystem) -> FullSystem:
    """Bare matrices in which some equations are negated, with those as a component of their own."""
    if system.origin.fields is not None:
        return system
    mass, layout = _diagonal(system, "mass"), system.layout
    is_negative = np.where(mass == 0, _diagonal(system, "stiffness"), mass) < 0
    if not layout.any(is_negative) or not layout.any((mass > 0) & ~system.unknowns.fixed):
        return system
    origin = replace(system.origin, fields=1 * is_negative)
    return replace(by_field(replace(system, origin=origin)), origin=system.origin)


def _refuse_negative_diagonals(system: FullSystem) -> None:
    for name in "stiffness", "damping":
        diagonal = _diagonal(system, name)[~system.unknowns.fixed]
        if system.layout.any(diagonal < -_NEGATIVE * system.layout.max(diagonal.max(initial=0))):
            raise ValueError(
                f"The {name} is negative for some field, so the motion would grow"
                f"{growth_clause(system)}. Check its signs: the equation is "
                "m(u'', v) + damping(u', v) + a(u, v) = loads."
            )


def _refuse_hidden_rates(system: FullSystem) -> None:
    """Refuse a field without mass or damping that follows the rates of others, or drives them."""
    is_bare = system.operators.massless & (_diagonal(system, "damping") == 0)
    for terms in system.free.mass, system.free.damping:
        matrix = weighted_sum(terms, system.reference)
        couplings = matrix.row_magnitudes() + matrix.transposed.row_magnitudes()
        if system.layout.any(couplings * is_bare[~system.unknowns.fixed]):
            raise ValueError(
                "A field with no mass or damping of its own is coupled to others through their "
                "rates, as an incompressible fluid is. Give it a small mass, such as its "
                "compressibility."
            )


def _with_asymmetry(system: FullSystem) -> FullSystem:
    """The system with its fields: groups of components that symmetric couplings tie together."""
    unknowns, fields = system.unknowns, system.origin.fields
    if fields is None:
        finer = system.origin.finer_components()
        unknowns = unknowns if finer is None else replace(unknowns, components=finer)
        fields = unknowns.components
    count = 1 + int(system.layout.max(fields.max(initial=0)))
    peaks, is_skew = np.zeros((count, count)), np.zeros((count, count), bool)
    for matrix in (*system.pencil.mass.values(), *system.pencil.stiffness.values()):
        own = matrix.block_peaks(fields, count)
        peaks += own
        is_skew |= matrix.skew_part().block_peaks(fields, count) > BLOCK_ROUNDING * own
    is_tied = (peaks > 0) & ~is_skew & ~is_skew.T | np.eye(count, dtype=bool)
    groups = np.linalg.matrix_power(is_tied, count).argmax(axis=1)
    asymmetry = Asymmetry(np.unique(groups, return_inverse=True)[1][fields])
    return replace(system, operators=Operators(system.pencil, unknowns, asymmetry=asymmetry))


def _damps_null_space(system: FullSystem) -> bool:
    """Whether the mass and the damping together are definite."""
    mass, damping = (
        weighted_sum(terms, system.reference) for terms in (system.free.mass, system.free.damping)
    )
    sizes = system.layout.sum([mass.diagonal.sum(), damping.diagonal.sum()])
    if sizes[1] <= 0:
        return False
    return is_definite(system, (mass + sizes[0] / sizes[1] * damping).symmetric_part())
