"""Bounds on each component of a wave, relative to its own size."""

import numpy as np

from ...common.checks import Array
from ..certificates import Certificate, ComponentCertificate
from ..norms import component_forms, component_gain, rest_levels
from .field import largest_norm
from .peaks.extents import Peaks
from .residual import WaveResidual


def wave_component_forms(wave: WaveResidual, shift: float) -> list[tuple[Array, Array, Array]]:
    """Return for each component the two parts of its form on `u`, and its form on `u'`.

    A coupled component has no stiffness of its own. The lowest frequency stands in.
    """
    is_cluster = wave.system.wave_arrays.is_cluster
    weights = shift**2 + ~is_cluster * wave.lowest_frequency**2
    return [(a, w * m, m) for a, m, w in zip(*component_forms(wave.galerkin), weights, strict=True)]


def wave_components(
    wave: WaveResidual, peaks: Peaks, certificate: Certificate
) -> ComponentCertificate:
    """Bound the error of each component, from the bound on the whole field."""
    system = wave.system
    count = len(system.components.sketch)
    if not count or not np.isfinite(certificate.error):
        return ComponentCertificate.unknown(count)
    forms, factor = wave_component_forms(wave, 1 / peaks.end), component_gain(wave.dual)
    sizes = np.array([largest_norm(wave, peaks, a + w, m).min() for a, w, m in forms])
    frequency = np.hypot(1 / peaks.end, wave.lowest_frequency)
    motions = sum(
        np.linalg.norm(system.components.sketch[..., 1:] @ peaks.sampled(rows[1:]), axis=1)
        for rows in (frequency * wave.dual.fields, wave.velocities)
    )
    floor, offsets = rest_levels(wave.dual, certificate, peaks.of_values.peak[0])
    # Clusters peak at different times. With this margin, the bound holds under any weights.
    margin = np.sqrt(max(system.wave_arrays.is_cluster.sum(), 1))
    at_rest = np.max(motions, axis=1) <= np.maximum(floor, frequency * offsets)
    return ComponentCertificate(factor * certificate.error, sizes / margin, at_rest, floor)
