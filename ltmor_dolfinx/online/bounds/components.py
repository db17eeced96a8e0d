"""Bounds on each component of a system, relative to its own size."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import combine
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, History, Norm, gram_root
from ..parameters import least_stability, stability
from ..small_model import SmallModel, clipped_energy
from .field import ROUNDING_MARGIN, Certificate, distance, norm_shift
from .outputs import ratios

_AT_REST = 1e-10  # Of the whole solution, in the balanced units.
_COUPLING_MARGIN = 2.0  # Then the bound also covers the whole field under other weights.
_OFFSET_ROUNDING = 64 * EPS  # A motion below this share of a component's `u0` is its rounding.

BOUND_SLACK = 0.1
"""A distance need not be tighter than this share of the bound that it is added to."""


@dataclass(frozen=True, eq=False)
class ComponentCertificate:
    """Bounds on the error of each component on `W`.

    Attributes:
        error: The absolute bound, which is the same for all.
        sizes: For each, the smaller of the norms of `u` and `u - u0`; 0 if lost in rounding.
        at_rest: Which do not move.
        floor: The level of rounding, to which those are held.
    """

    error: float
    sizes: Array
    at_rest: Array
    floor: float

    def scales(self, tol: float, least: float = 0.0) -> Array:
        """What each error is relative to. For a component at rest, its floor counts as `tol`."""
        return np.maximum(np.where(self.at_rest, self.floor / tol, self.sizes - self.error), least)

    def relative(self, tol: float, distances: Array, least: float = 0.0) -> Array:
        """The relative bounds for a field whose components are at `distances` from that on `W`."""
        return ratios(self.error + distances, self.scales(tol, least))


def certify_components(
    dynamics: Dynamics, history: History, certificate: Certificate
) -> ComponentCertificate:
    """From the bound on the whole field."""
    system, shift = dynamics.system, norm_shift(dynamics, history)
    count = len(system.component_sketch)
    if not count or not np.isfinite(certificate.error):
        return ComponentCertificate(np.inf, np.zeros(count), np.zeros(count, bool), 0.0)
    factor = amplification(dynamics)
    fields = dynamics.fields
    whole = (
        fields @ history.inner_covariance[: fields.shape[1], : fields.shape[1]] @ fields.conj().T
    ).real
    magnitudes = history.magnitudes(fields)

    def lower(forms: Array, first: int, departure: Array | float = 0.0) -> Array:
        forms, sizes = forms[:, first:, first:], magnitudes[first:]
        doubts = ROUNDING * (np.sqrt(np.abs(np.einsum("cii->ci", forms))) @ sizes) ** 2
        integrals = np.einsum("cij,ij->ci", forms, whole[first:, first:]).sum(1)
        return np.maximum(integrals + departure - doubts, 0)

    stiffness, mass = component_forms(dynamics)
    squares = [
        lower(stiffness, first, dynamics.departure(history, system.component_stiffness, first))
        + lower(mass, first) / history.end
        for first in (0, 1)
    ]
    sketch = system.component_sketch
    motions = np.array(
        [np.linalg.norm(history.root(rows[:, 1:] @ fields[1:], 0.0)) for rows in sketch]
    )
    floor, offsets = rest_levels(dynamics, history, certificate, factor)
    return ComponentCertificate(
        factor * certificate.error,
        np.sqrt(np.minimum(*squares)) / (1 if system.independence == 1 else _COUPLING_MARGIN),
        motions * np.sqrt(shift) <= np.maximum(floor, offsets * np.sqrt(shift)),
        floor,
    )


def rest_levels(
    dynamics: Dynamics, history: History, certificate: Certificate, factor: float
) -> tuple[float, Array]:
    """The level of rounding in the norm, and that of each component's `u0` in its sketch."""
    offsets = np.linalg.norm(dynamics.system.component_sketch[..., 0], axis=1) * history.sizes[0]
    floor = _AT_REST * certificate.size + ROUNDING_MARGIN * factor * certificate.rounding
    return floor, _OFFSET_ROUNDING * offsets


def field_bound(
    small: SmallModel, history: History, certificate: Certificate, slack: float = 0.0
) -> float:
    """The relative bound of the small model: the worst of the whole field and its components.

    It is tight to a tenth of the bound on `W`, or to the relative `slack`.
    """
    if certificate.relative() == np.inf:
        return np.inf
    slack = max(BOUND_SLACK * certificate.error, slack * certificate.size)
    bound = certificate.relative(distance(small, history, slack))
    if not len(small.dynamics.system.component_sketch) or not np.isfinite(bound):
        return bound
    equation = small.dynamics.system.equation
    components = equation.certify_components(small.dynamics, history, certificate)
    distances = equation.component_distances(small, history, slack)
    bounds, tol = components.relative(small.dynamics.tol, distances), small.dynamics.tol
    return float(bounds[~components.at_rest | (bounds > tol)].max(initial=bound))


def component_distances(small: SmallModel, history: History, slack: float) -> Array:
    """For each component, the distance of the small model from the solution on `W`."""
    dynamics = small.dynamics
    shift, free = norm_shift(dynamics, history), dynamics.free
    energies = (
        clipped_energy(a[free, free], shift * m[free, free])
        for a, m in zip(*component_forms(dynamics), strict=True)
    )
    return np.array([history.norm(Norm(gram_root(e).T @ small.gap), slack) for e in energies])


def component_forms(dynamics: Dynamics) -> tuple[Array, Array]:
    """`a_sym` and `m` of each component, between the fields."""
    system = dynamics.system
    return (
        combine(dynamics.weights, system.component_stiffness),
        combine(dynamics.weights, system.component_mass),
    )


def amplification(dynamics: Dynamics) -> float:
    """A bound on the norm of one component of a field, over the norm of the field."""
    system = dynamics.system
    if system.independence == 1:
        return 1.0
    if system.independence == 0:
        return np.inf
    highest = -stability(system.energy_limits, -dynamics.weights)
    if dynamics.swings:
        highest = -least_stability(system.energy_limits, -dynamics.extremes)
    heaviest = -stability(system.mass_limits, -dynamics.weights)
    spread = max(highest / dynamics.coercivity, heaviest / dynamics.mass_coercivity)
    return float(np.sqrt(spread / system.independence))
