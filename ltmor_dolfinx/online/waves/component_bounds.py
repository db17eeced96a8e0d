"""Bounds on each component of a wave, relative to its own size."""

import numpy as np

from ...common.checks import Array
from ..bounds.components import ComponentCertificate, amplification, component_forms, rest_levels
from ..bounds.field import Certificate, norm_shift
from ..dynamics import Dynamics
from ..integrators.history import History, Norm
from ..small_model import SmallModel, clipped_energy
from .dynamics import SmallWaveModel, WaveDynamics
from .field_bound import largest_norm
from .history import WaveHistory


def _forms(dynamics: WaveDynamics, shift: float) -> list[tuple[Array, Array, Array]]:
    """For each: the two terms of the form on the displacement, and the form on the velocity.

    One that is coupled to others has no stiffness of its own. The lowest frequency stands in.
    """
    is_cluster = dynamics.system.wave_arrays.is_cluster
    weights = shift**2 + ~is_cluster * dynamics.lowest_frequency**2
    return [(a, w * m, m) for a, m, w in zip(*component_forms(dynamics), weights, strict=True)]


def certify_components(
    dynamics: Dynamics, history: History, certificate: Certificate
) -> ComponentCertificate:
    """From the bound on the whole field."""
    assert isinstance(dynamics, WaveDynamics) and isinstance(history, WaveHistory)
    system = dynamics.system
    count = len(system.component_sketch)
    if not count or not np.isfinite(certificate.error):
        return ComponentCertificate(np.inf, np.zeros(count), np.zeros(count, bool), 0.0)
    forms, factor = _forms(dynamics, 1 / history.end), amplification(dynamics)
    sizes = np.array([largest_norm(dynamics, history, a + w, m).min() for a, w, m in forms])
    frequency = np.hypot(1 / history.end, dynamics.lowest_frequency)
    motions = sum(
        np.linalg.norm(system.component_sketch[..., 1:] @ history.sampled(rows[1:]), axis=1)
        for rows in (frequency * dynamics.fields, dynamics.velocities)
    )
    floor, offsets = rest_levels(dynamics, history, certificate, factor)
    # Clusters peak at different times. With this margin, the bound holds under any weights.
    margin = np.sqrt(max(system.wave_arrays.is_cluster.sum(), 1))
    at_rest = np.max(motions, axis=1) <= np.maximum(floor, frequency * offsets)
    return ComponentCertificate(factor * certificate.error, sizes / margin, at_rest, floor)


def component_distances(small: SmallModel, history: History, slack: float) -> Array:
    """For each component, the distance of the small model from the solution on `W`."""
    assert isinstance(small, SmallWaveModel)
    free = small.dynamics.free
    gaps = (
        small.gap_in(clipped_energy(a[free, free], w[free, free]), m[free, free])
        for a, w, m in _forms(small.dynamics, norm_shift(small.dynamics, history))
    )
    return np.array([history.norm(Norm(gap), slack) for gap in gaps])
