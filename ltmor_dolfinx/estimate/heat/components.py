"""Bounds on each component of a system of heat equations, relative to its own size."""

import numpy as np

from ...common.checks import ROUNDING, Array
from ...integrate.norms import TimeNorms
from ..certificates import Certificate, ComponentCertificate
from ..dual_residual import DualResidual
from ..norms import component_forms, component_gain, rest_levels
from .field import varying_part

_COUPLING_MARGIN = 2.0  # Then the bound also covers the whole field under other weights.


def heat_components(
    residual: DualResidual, norms: TimeNorms, end: float, field: Certificate
) -> ComponentCertificate:
    """Bound the error of each component over a run up to `end`, from the whole field's bound."""
    parts, fields = residual.system.components, residual.fields
    if not parts.count or not np.isfinite(field.error):
        return ComponentCertificate.unknown(parts.count)
    used = slice(fields.shape[1])
    whole = (fields @ norms.moments.lower[used, used] @ fields.conj().T).real
    magnitudes = norms.magnitudes(fields)

    def lower(forms: Array, first: int, varying: Array | float = 0.0) -> Array:
        forms, sizes = forms[:, first:, first:], magnitudes[first:]
        rounding = ROUNDING * (np.sqrt(np.abs(np.einsum("cii->ci", forms))) @ sizes) ** 2
        integrals = np.einsum("cij,ij->ci", forms, whole[first:, first:]).sum(1)
        return np.maximum(integrals + varying - rounding, 0)

    stiffness, mass = component_forms(residual.galerkin)
    squares = [
        lower(stiffness, first, varying_part(residual, norms, parts.stiffness, first))
        + lower(mass, first) / end
        for first in (0, 1)
    ]
    motions = np.array(
        [np.linalg.norm(norms.root(rows[:, 1:] @ fields[1:], 0.0)) for rows in parts.sketch]
    )
    floor, offsets = rest_levels(residual, field, norms.sizes[0])
    root = np.sqrt(max(residual.constants.shift, 1 / end))
    return ComponentCertificate(
        component_gain(residual) * field.error,
        np.sqrt(np.minimum(*squares)) / (1 if parts.independence == 1 else _COUPLING_MARGIN),
        motions * root <= np.maximum(floor, offsets * root),
        floor,
    )
