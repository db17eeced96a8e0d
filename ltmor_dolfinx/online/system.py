"""The problem projected on the trial space: all that a solve and its bound need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import Array
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class ProjectedSystem:
    """Small matrices for `u = u0 + (liftings) c + W y`, with `W` orthonormal in the energy.

    The "fields" are `u0`, the liftings and `W`, in that order. The "sources" are the columns of
    the signals followed by the liftings. The first axis of a matrix runs over the terms.

    Attributes:
        symmetric: Whether `a` is.
        boundary_columns: For each column of the signals, whether it is Dirichlet data. Each of
            these has a lifting; further liftings correct those for a mass with parameters.
        traced: For `u0` and each lifting, whether it may have Dirichlet values.
        mass: `m` between the fields.
        stiffness: `a` between the fields. Beyond `W`, only its symmetric part.
        loads: The sources tested with `W`.
        residual: Orthonormal coordinates of the Riesz representatives of the "generators": the
            sources, `E` times `u0` and each lifting, `A W` and `M W`.
        defects: For each generator, a bound on the dual norm of what `residual` leaves out.
        lifting_residual: Orthonormal coordinates of `M` times the liftings on the free unknowns.
        energy_limits: See `stability`; for `E`.
        mass_limits: The same for `M`.
        output_fields: The outputs of each field.
        output_rates: The outputs of each field's rate of change.
        output_loads: The outputs of each column of the signals.
        shed: The part of `u0` in `W` that the small model projects and does not keep.
    """

    t_end: float
    parameters: Parameters
    symmetric: bool
    boundary_columns: Array
    traced: Array
    mass: Array
    stiffness: Array
    loads: Array
    residual: Array
    defects: Array
    lifting_residual: Array
    energy_limits: Array
    mass_limits: Array
    output_fields: Array
    output_rates: Array
    output_loads: Array
    shed: Array

    @property
    def dimension(self) -> int:
        """The size of `W`."""
        return len(self.shed)

    @property
    def generators(self) -> tuple[slice, slice, slice, slice]:
        """Where the sources, the couplings, `A W` and `M W` stand among the generators."""
        ends = np.cumsum([0, self.loads.shape[2], len(self.traced), self.dimension, self.dimension])
        sources, couplings, stiffness, mass = map(slice, ends[:-1], ends[1:])
        return sources, couplings, stiffness, mass

    @cached_property
    def noise(self) -> Array:
        """How far `W` is from orthonormal, which measures the rounding error of `E`."""
        free, weights = (
            slice(len(self.traced), None),
            self.parameters.weights(self.parameters.reference),
        )
        energy = np.tensordot(weights, (self.stiffness + self.mass / self.t_end)[:, free, free], 1)
        return (energy + energy.T) / 2 - np.eye(self.dimension)

    def on(self, subspace: Array) -> "ProjectedSystem":
        """The system on `W @ subspace`, whose columns are orthonormal."""
        known = len(self.traced)
        fields = np.zeros((known + len(subspace), known + subspace.shape[1]))
        fields[:known, :known], fields[known:, known:] = np.eye(known), subspace
        _, couplings, stiffness, mass = self.generators

        def mixed(array: Array, matrix: Array) -> Array:
            parts = [array[..., stiffness] @ matrix, array[..., mass] @ matrix]
            return np.concatenate([array[..., : couplings.stop], *parts], axis=-1)

        return replace(
            self,
            mass=fields.T @ self.mass @ fields,
            stiffness=fields.T @ self.stiffness @ fields,
            loads=subspace.T @ self.loads,
            residual=mixed(self.residual, subspace),
            defects=mixed(self.defects, np.abs(subspace)),
            output_fields=self.output_fields @ fields,
            output_rates=self.output_rates @ fields,
            shed=self.shed @ subspace,
        )
