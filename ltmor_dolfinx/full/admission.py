"""What kind of operators a problem has, and the refusal of those that no end time would mend."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..common.checks import Array
from ..linalg.definiteness import SINGULAR_MASS, is_positive_definite
from ..linalg.pool import SolverPool
from ..linalg.sparse import SparseMatrix, diagonal_matrix, weighted_sum
from ..rom.inputs.channels import Channel
from ..rom.parameters.signals import require_may_vary
from .scaling import scaled_system
from .system.full_system import FullSystem
from .system.mass import MASS_ROUNDING
from .system.operators import Operators
from .system.solvers import prefers_direct, solver_pool

_NEGATIVE = 1e-12  # Of the largest: a diagonal entry that is negative by less is rounding.
_LIKE_STIFFNESS, _LIKE_MASS = 0.1, 0.4  # The sum of the entries, over that of their sizes.
_PENALTY = 1e4  # Times the geometric mean of the rows. A larger one holds a support.
_SWAPPED = "The mass comes first, as in (inner(u, v) * dx, a): are the two swapped?"


def admitted(system: FullSystem, only_mass_has_derivatives: bool = False) -> FullSystem:
    """Return the system with positive signs on its equations, and with its mass checked.

    Raises:
        ValueError: If the operators are of a kind that the method cannot take.
    """
    if not system.free.layout.size:
        raise ValueError("The boundary conditions fix every unknown. Refine the mesh.")
    if system.is_wave:
        _check_wave(system)
        return system
    system = _with_positive_signs(system)
    mass = weighted_sum(system.pencil.mass, system.reference)
    system.operators.symmetric  # noqa: B018  (found once, with the assembly)
    if not system.layout.any(~system.operators.massless & ~system.unknowns.fixed):
        raise ValueError(
            "The mass is zero, so nothing depends on time. Check its measure and tags."
        )
    is_definite = system.operators.has_symmetric_mass and _is_definite(
        system, mass, system.operators.massless
    )
    if not is_definite:
        shares = [_uniform_share(system, t) for t in (system.pencil.mass, system.pencil.stiffness)]
        looks_swapped = only_mass_has_derivatives or _are_swapped(*shares)
        if looks_swapped and _swapping_would_work(system):
            fault = "singular" if system.operators.has_symmetric_mass else "not symmetric"
            raise ValueError(f"The mass is {fault}, and is more like a stiffness. {_SWAPPED}")
    _check_massless_unknowns(system)
    if is_definite or not system.operators.has_symmetric_mass:
        return system
    off_walls = mass.among(~system.unknowns.fixed)
    left_out = system.operators.massless | system.unknowns.fixed
    if system.layout.any(system.unknowns.fixed) and _is_definite(system, off_walls, left_out):
        return system
    if not system.reference[list(system.pencil.mass)].all():
        raise ValueError("The mass is singular where a parameter is 0. Keep its range positive.")
    if not _is_definite(
        system, mass + MASS_ROUNDING * mass.diagonal_part(), system.operators.massless
    ):
        raise ValueError("The mass is negative for some field. Check the signs in it.")
    return replace(system, operators=replace(system.operators, has_hidden_null_space=True))


def _with_positive_signs(system: FullSystem) -> FullSystem:
    """The system with each negated equation turned back. Users negate one to get symmetry."""
    if system.unknowns.component_count == 1:
        return system

    def signs(terms: dict[int, SparseMatrix]) -> Array:
        diagonal = weighted_sum({q: a.diagonal for q, a in terms.items()}, system.reference)
        return np.sign(system.unknowns.by_component(diagonal))

    by_mass, by_stiffness = signs(system.pencil.mass), signs(system.pencil.stiffness)
    factors = np.where(np.where(by_mass == 0, by_stiffness, by_mass) < 0, -1.0, 1.0)
    return system if (factors > 0).all() else scaled_system(system, factors, np.abs(factors))


def _is_definite(system: FullSystem, mass: SparseMatrix, left_out: Array | None = None) -> bool:
    """Whether a symmetric matrix like a mass is, but for some rows of zeros."""
    total, size = system.layout.sum([mass.rows.sum(), mass.row_magnitudes().sum()])
    if left_out is not None and system.layout.any(left_out):
        mass = mass + diagonal_matrix(system.layout, 1.0 * left_out)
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
        return swapped.operators.symmetric and _is_definite(system, mass)
    try:
        _check_massless_unknowns(swapped)
    except ValueError:
        return False
    return _is_definite(system, mass, swapped.operators.massless)


def _uniform_share(system: FullSystem, terms: dict[int, SparseMatrix]) -> float:
    """How much an operator resists a uniform field: near 1 for a mass, and 0 for a Laplacian."""
    matrix = weighted_sum(terms, system.reference)
    sums, sizes = np.ravel(matrix.rows.sum(axis=1)), matrix.row_magnitudes()
    logs, count = matrix.layout.sum([np.log(sizes[sizes > 0]).sum(), np.count_nonzero(sizes)])
    is_usual = sizes <= _PENALTY * np.exp(logs / max(count, 1))
    total, size = matrix.layout.sum([sums[is_usual].sum(), sizes[is_usual].sum()])
    return float(total / size) if size else 0.0


def _are_swapped(of_mass: float, of_stiffness: float) -> bool:
    return abs(of_mass) < _LIKE_STIFFNESS and of_stiffness > _LIKE_MASS


def _check_massless_unknowns(system: FullSystem) -> None:
    """Refuse unknowns without mass that their own block of `A` does not determine."""
    if not system.layout.any(system.operators.massless):
        return
    free = system.free
    layout = system.free.layout
    massless = system.operators.massless[~system.unknowns.fixed]
    mass, stiffness = (weighted_sum(t, system.reference) for t in (free.mass, free.stiffness))
    if layout.any(massless * (mass.row_magnitudes() + mass.transposed.row_magnitudes())):
        raise ValueError(
            "This is a saddle-point problem, as Biot's is: a field with no mass of its own stands "
            "in another's rate. That is not supported; eliminate the field, or use a time loop."
        )
    if layout.any(massless & (stiffness.row_magnitudes() == 0)):
        raise ValueError(
            "Some unknowns have no equation: they stand in neither the mass nor the stiffness. "
            "Check the measures and their tags, or put that field on a sub-mesh."
        )
    if layout.any(massless & (stiffness.diagonal == 0)):
        raise ValueError(
            "This is a saddle-point problem, as Stokes's is: a field with no mass is the "
            "multiplier of a constraint. That is not supported; use a penalty, or a time loop."
        )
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
                "in air, add a small conductivity or a gauge; else a wall, or check the signs."
            )


def _check_wave(system: FullSystem) -> None:
    """Refuse the faults of a wave that show without a factorisation. `reduce` finds the rest."""
    mass = weighted_sum(system.pencil.mass, system.reference)
    if not (system.operators.has_symmetric_mass and _is_definite(system, mass)):
        fault = (
            "singular or not positive definite"
            if system.operators.has_symmetric_mass
            else "not symmetric"
        )
        remedy = "A wave needs a symmetric mass, and a positive density on every cell."
        would_work = _swapping_would_work(system)
        looks_swapped = _uniform_share(system, system.pencil.mass) < _LIKE_STIFFNESS
        raise ValueError(
            f"The mass m is {fault}. {_SWAPPED if would_work and looks_swapped else remedy}"
        )
    is_symmetric = (
        system.operators.symmetric,
        all(map(system.operators.is_symmetric, system.pencil.damping.values())),
    )
    for name, passes in zip(("stiffness", "damping"), is_symmetric, strict=True):
        if not passes:
            raise ValueError(
                f"The {name} is not symmetric. A WaveProblem takes no convection and no gyroscopic "
                "terms. If it couples several fields, scale their equations to make it symmetric."
            )
        diagonals = {q: matrix.diagonal for q, matrix in system.free.operators[name].items()}
        diagonal = weighted_sum(diagonals, system.reference)
        if system.layout.any(diagonal < -_NEGATIVE * system.layout.max(diagonal.max(initial=0))):
            raise ValueError(
                f"The {name} is negative for some field, so the motion would grow. Check its "
                "signs: the equation is m(u'', v) + damping(u', v) + a(u, v) = loads."
            )


def swapped_forms(system: FullSystem) -> Iterator[str]:
    """A warning if the mass of a wave looks like a stiffness, and its stiffness like a mass."""
    operators = system.free.mass, system.free.stiffness
    if system.is_wave and _are_swapped(*(_uniform_share(system, terms) for terms in operators)):
        yield (
            "The mass hardly resists a uniform motion, while the stiffness does: are the two "
            "swapped? The mass comes first, as in (inner(u, v) * dx, a)."
        )


def require_schedules_allowed(system: FullSystem, signals: Iterable[Channel]) -> None:
    """Refuse signals for parameters that must not vary in time."""
    names = [str(channel.name) for channel in signals]
    require_may_vary(system.parameters, names, system.pencil.equation.order, system.pencil.mass)
