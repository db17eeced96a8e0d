"""What heat and waves ask of a mass, and of the unknowns that have none."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...linalg.definiteness import SINGULAR_MASS, is_positive_definite
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, diagonal_matrix, weighted_sum
from ..scaling import scaled_system
from ..system.full_system import FullSystem
from ..system.mass import MASS_ROUNDING, lifted
from ..system.operators import Operators
from ..system.solvers import prefers_direct, solver_pool

_LIKE_STIFFNESS, _LIKE_MASS = 0.1, 0.4  # The sum of the entries, over that of their sizes.
_PENALTY = 1e4  # Times the geometric mean of the rows. A larger one holds a support.
_SWAPPED = "The mass comes first, as in (inner(u, v) * dx, a): are the two swapped?"
_NEGATIVE_MASS = "The mass is negative for some field. Check the signs in it."


def has_definite_mass(system: FullSystem, has_derivatives: bool) -> bool:
    """Return whether the mass is symmetric and definite but for rows of zeros.

    Raises:
        ValueError: If it is zero, or seems to be the stiffness.
    """
    pencil, operators = system.pencil, system.operators
    mass = weighted_sum(pencil.mass, system.reference)
    if not system.layout.any(mass.row_magnitudes() * ~system.unknowns.fixed):
        raise ValueError(
            "The mass is zero, so nothing depends on time. Check its measure and tags."
        )
    if operators.has_symmetric_mass and is_definite(system, mass, operators.massless):
        return True
    shares = [uniform_share(system, terms) for terms in (pencil.mass, pencil.stiffness)]
    looks_swapped = abs(shares[0]) < _LIKE_STIFFNESS if system.is_wave else are_swapped(*shares)
    if (has_derivatives or looks_swapped) and _swapping_would_work(system):
        fault = "singular" if operators.has_symmetric_mass else "not symmetric"
        raise ValueError(f"The mass is {fault}, and is more like a stiffness. {_SWAPPED}")
    return False


def with_null_space(system: FullSystem, mass: SparseMatrix) -> FullSystem:
    """Return a system whose symmetric `mass` is not definite, with what is known of its null space.

    Raises:
        ValueError: If that mass is negative.
    """
    fixed, massless = system.unknowns.fixed, system.operators.massless
    if system.layout.any(fixed) and is_definite(system, mass.among(~fixed), massless | fixed):
        return system
    if not system.reference[list(system.pencil.mass)].all():
        raise ValueError("The mass is singular where a parameter is 0. Keep its range positive.")
    if not is_definite(system, mass + MASS_ROUNDING * mass.diagonal_part(), massless):
        raise ValueError(_NEGATIVE_MASS)
    return replace(system, operators=replace(system.operators, has_hidden_null_space=True))


def check_constrained_mass(system: FullSystem) -> None:
    """Refuse a mass that is negative on the constraint."""
    if not system.operators.has_symmetric_mass:
        return
    assert system.operators.constraint is not None
    has_stores = system.layout.any(system.operators.constraint.stores)
    mass = lifted(system.operators.free_norms.mass[0])
    with SolverPool(True, system.unknowns.dimension) as pool:
        if not is_positive_definite(pool, mass, is_mass=not has_stores):
            hint = " The fields that are in balance must have a positive stiffness too."
            raise ValueError(_NEGATIVE_MASS + hint * has_stores)


def require_equations(system: FullSystem) -> None:
    """Refuse unknowns that stand in no operator."""
    matrices = [a for terms in system.pencil.operators.values() for a in terms.values()]
    is_empty = ~np.any([matrix.row_magnitudes() for matrix in matrices], axis=0)
    if system.layout.any(is_empty & ~system.unknowns.fixed):
        raise ValueError(
            "Some unknowns have no equation: they stand in neither the mass nor the stiffness. "
            "Check the measures and their tags, or put that field on a sub-mesh."
        )


def with_positive_signs(system: FullSystem) -> FullSystem:
    """The system with each negated equation turned back. Users negate one to get symmetry."""
    if system.unknowns.component_count == 1:
        return system

    def signs(terms: dict[int, SparseMatrix]) -> Array:
        diagonal = weighted_sum({q: a.diagonal for q, a in terms.items()}, system.reference)
        return np.sign(system.unknowns.by_component(diagonal))

    by_mass, by_stiffness = signs(system.pencil.mass), signs(system.pencil.stiffness)
    factors = np.where(np.where(by_mass == 0, by_stiffness, by_mass) < 0, -1.0, 1.0)
    return system if (factors > 0).all() else scaled_system(system, factors, np.abs(factors))


def is_definite(system: FullSystem, mass: SparseMatrix, left_out: Array | None = None) -> bool:
    """Whether a symmetric matrix like a mass is, but for some rows of zeros."""
    total, size = system.layout.sum([mass.rows.sum(), mass.row_magnitudes().sum()])
    if left_out is not None and system.layout.any(left_out):
        mass = mass + diagonal_matrix(mass.layout, 1.0 * left_out)
    with SolverPool(True, system.unknowns.dimension) as pool:
        return total > SINGULAR_MASS * size and is_positive_definite(pool, mass, is_mass=True)


def _swapping_would_work(system: FullSystem) -> bool:
    pencil = system.pencil
    operators = pencil.operators | {"mass": pencil.stiffness, "stiffness": pencil.mass}
    swapped = replace(
        system, operators=Operators(replace(pencil, operators=operators), system.unknowns)
    )
    mass, stiffness = (weighted_sum(t, system.reference) for t in (pencil.stiffness, pencil.mass))
    if system.layout.sum(stiffness.diagonal.sum()) <= 0 or not swapped.operators.has_symmetric_mass:
        return False
    if system.is_wave:
        return swapped.operators.symmetric and is_definite(system, mass)
    try:
        check_massless_unknowns(swapped)
    except ValueError:
        return False
    return is_definite(system, mass, swapped.operators.massless)


def uniform_share(system: FullSystem, terms: dict[int, SparseMatrix]) -> float:
    """How much an operator resists a uniform field: near 1 for a mass, and 0 for a Laplacian."""
    matrix = weighted_sum(terms, system.reference)
    sums, sizes = np.ravel(matrix.rows.sum(axis=1)), matrix.row_magnitudes()
    logs, count = matrix.layout.sum([np.log(sizes[sizes > 0]).sum(), np.count_nonzero(sizes)])
    is_usual = sizes <= _PENALTY * np.exp(logs / max(count, 1))
    total, size = matrix.layout.sum([sums[is_usual].sum(), sizes[is_usual].sum()])
    return float(total / size) if size else 0.0


def are_swapped(of_mass: float, of_stiffness: float) -> bool:
    """Return whether two results of `uniform_share` are those of a stiffness and of a mass."""
    return abs(of_mass) < _LIKE_STIFFNESS and of_stiffness > _LIKE_MASS


def check_massless_unknowns(system: FullSystem) -> None:
    """Refuse unknowns without mass that their own block of `A` does not determine."""
    massless, layout = system.operators.instant[~system.unknowns.fixed], system.free.layout
    if not layout.any(massless):
        return
    stiffness = weighted_sum(system.free.stiffness, system.reference)
    if layout.any(massless & (stiffness.diagonal < 0)):
        raise ValueError(
            f"The stiffness is negative where there is no mass. {system.origin.sign_advice}"
        )
    own = (
        system.operators.symmetric_part(stiffness)
        .among(massless)
        .within(system.unknowns.components[~system.unknowns.fixed])
    )
    own += diagonal_matrix(layout, np.where(massless, -SINGULAR_MASS * own.diagonal, 1))
    with solver_pool(system, prefers_direct(system, 1)) as pool:
        if not is_positive_definite(pool, own):
            raise ValueError(
                "The stiffness is singular, or not positive, where there is no mass. For curl-curl "
                "in air, add a small conductivity or a gauge; for a stabilised pressure, a tiny "
                "penalty; else a wall, or check the signs."
            )
