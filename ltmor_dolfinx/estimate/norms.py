"""The energy norms of the fields and of their components, as both theorems need them."""

import numpy as np

from ..common.checks import EPS, Array
from ..common.dense import combine
from ..rom.galerkin import GalerkinSystem
from ..rom.stability import coercivity_at, least_coercivity
from .certificates import ROUNDING_MARGIN, Certificate
from .dual_residual import DualResidual

_NEGLIGIBLE_GROWTH = 1e-9  # Of the energy: the rounding of a stiffness that is only semi-definite.
_AT_REST = 1e-10  # Of the whole solution, in the balanced units.
_OFFSET_ROUNDING = 64 * EPS  # A motion below this share of a component's `u0` is its rounding.


def clipped_energy(stiffness: Array, mass: Array) -> Array:
    """A form at least `max(stiffness, 0) + mass`: their sum, unless `stiffness` is indefinite."""
    energy = stiffness + (mass + mass.T) / 2
    try:
        np.linalg.cholesky(stiffness + _NEGLIGIBLE_GROWTH * energy)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(stiffness)
        return energy - (vectors * np.minimum(values, 0)) @ vectors.T
    return energy


def component_forms(galerkin: GalerkinSystem) -> tuple[Array, Array]:
    """Return `a_sym` and `m` of each component, by component and two fields."""
    parts = galerkin.system.components
    return combine(galerkin.weights, parts.stiffness), combine(galerkin.weights, parts.mass)


def known_energies(galerkin: GalerkinSystem, shift: float) -> Array:
    """Return the square of each known field's norm, or of a component's if that has no energy."""
    count, squares = galerkin.system.known.count, np.abs(galerkin.energy(shift).diagonal())
    if galerkin.system.has_singular_mass:
        own = np.abs(np.einsum("cii->ci", component_forms(galerkin)[0]))
        squares = np.maximum(squares, own.max(axis=0, initial=0))
    return squares[:count]


def component_gain(residual: DualResidual) -> float:
    """Return a bound on the norm of one component of a field, over the norm of the field."""
    galerkin, constants, limits = residual.galerkin, residual.constants, residual.system.stability
    independence = residual.system.components.independence
    # A multiplier is bound by the model's own energy, which a longer run may have weakened.
    gain = constants.energy_share**-0.5 if residual.system.has_singular_mass else 1.0
    if independence in (0, 1):
        return gain if independence else np.inf
    highest = -least_coercivity(limits.energy_limits, -galerkin.extremes)
    heaviest = -coercivity_at(limits.mass_limits, -galerkin.weights)
    spread = max(highest / constants.coercivity, heaviest / constants.mass_coercivity)
    return gain * float(np.sqrt(spread / independence))


def rest_levels(
    residual: DualResidual, field: Certificate, size_of_one: float
) -> tuple[float, Array]:
    """Return the levels of rounding, below which a component counts as being at rest.

    Args:
        residual: The residual.
        field: The bound of the whole field.
        size_of_one: The norm of the constant signal 1 over the run.

    Returns:
        The level in the norm of the bounds, and for each component that of `u0` in its sketch.
    """
    offsets = np.linalg.norm(residual.system.components.sketch[..., 0], axis=1) * size_of_one
    floor = _AT_REST * field.size + ROUNDING_MARGIN * component_gain(residual) * field.rounding
    return floor, _OFFSET_ROUNDING * offsets
