"""The problem projected on the trial space: all that a solve and its bound need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..signals.piecewise import Stacked
from .equation import Equation
from .excitation import EVEN_TIMES, Excitation, survey_times
from .growth import Growth
from .massless import MasslessArrays
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class WaveArrays:
    """What a `ProjectedSystem` of second order has besides.

    Its sources end with `-C` times the liftings, and its generators with `C W`.

    Attributes:
        damping: `C` on `W`, by term.
        momentum: `M v0` tested with `W`, by term. `W` holds the free part of `v0` exactly.
        initial_slopes: The Dirichlet values of `v0`, as a slope of each column of the signals.
        source_norms: By term, bounds on the norms of the sources in the inverse reference mass.
        damping_limits: See `stability`; for the damping, shifted as the theorem allows.
        dissipation: A lower bound on that, at the reference, as a multiple of the reference `E`.
        lowest_frequency: A lower bound on the root of the reference `E` over `M`.
        output_damping: The outputs of each field's velocity. `output_rates` take accelerations.
        output_damping_norms: For those rows, by term: the dual norms, and as `output_norms`.
        is_cluster: For each component, whether it is coupled to no other; or stands for several
            that are coupled to each other.
    """

    damping: Array
    momentum: Array
    initial_slopes: Array
    source_norms: Array
    damping_limits: Array
    dissipation: Array
    lowest_frequency: Array
    output_damping: Array
    output_damping_norms: Array
    is_cluster: Array


@dataclass(frozen=True, eq=False)
class ProjectedSystem:
    """Small matrices for `u = u0 + (liftings) c + W y`, with `W` orthonormal in the energy.

    The "fields" are `u0`, the liftings and `W`, in that order. The "sources" are the columns of
    the signals followed by the liftings. The first axis of a matrix runs over the terms.

    Attributes:
        symmetric: Whether `a` and `m` are.
        symmetric_mass: Whether `m` is.
        growth: What the energy and the bounds allow for.
        boundary_columns: For each column of the signals, whether it is Dirichlet data. Each of
            these has a lifting; further liftings correct those for a mass with parameters.
        has_boundary_values: For `u0` and each lifting, whether it may have Dirichlet values.
        mass: `m` between the fields.
        stiffness: `a` between the fields. Beyond `W`, only its symmetric part.
        loads: The sources tested with `W`.
        residual: Orthonormal coordinates of the Riesz representatives of the "generators": the
            sources, `E` times `u0` and each lifting, `A W` and `M W`; then, if outputs have
            bounds, their rows, `A^T W` unless all is symmetric, and `M^T W` unless `m` is.
        defects: For each generator, a bound on the dual norm of what `residual` leaves out.
        flushed: The dual norm of the constant load, if that was dropped as rounding.
        lifting_residual: Orthonormal coordinates of `M` times the liftings on the free unknowns.
        energy_limits: See `stability`; for `E`.
        mass_limits: The same for `M`.
        output_fields: The outputs of each field. After the user's rows come the corrections of
            the fluxes for a mass with parameters, and then those of `massless.outputs`.
        output_rates: The outputs of each field's rate of change.
        output_loads: The outputs of each column of the signals.
        output_norms: Bounds on the norm of each row in the inverse of the reference mass. There
            are none if outputs have no bounds.
        output_sizes: The outputs of `u0` and the liftings if nothing cancelled.
        precise_modes: Whether an output needs the modes more accurate than the field does.
        is_flux: For each of the user's rows, whether it is a `Flux`.
        flux_mass: `m` between the test fields of the fluxes and their corrections.
        flux_residual: As `lifting_residual`, for those fields.
        fastest_rate: An upper bound on the reference `E` as a multiple of the reference `M`.
        component_mass: By term, component of a system and two fields: its own part of `m`.
        component_stiffness: The same for `a_sym`.
        component_sketch: By component, random combination of its unknowns, and field. Unlike a
            Gram matrix, these tell a component at rest from one of 1e-8 of the others.
        independence: A lower bound on the reference `E` and `M` as multiples of their parts
            within the components; exactly 1 if the components are uncoupled.
        projected_initial: The part of `u0` in `W` that the small model projects and does not keep.
        waves: The further arrays of an equation of second order.
        massless: Those of a singular mass.
        decay_rate: A lower bound on `a_sym` over `m`, within the ranges of the parameters.
    """

    equation: Equation
    t_end: float
    parameters: Parameters
    symmetric: bool
    symmetric_mass: bool
    growth: Growth
    boundary_columns: Array
    has_boundary_values: Array
    mass: Array
    stiffness: Array
    loads: Array
    residual: Array
    defects: Array
    flushed: Array
    lifting_residual: Array
    energy_limits: Array
    mass_limits: Array
    output_fields: Array
    output_rates: Array
    output_loads: Array
    output_norms: Array
    output_sizes: Array
    precise_modes: Array
    is_flux: Array
    flux_mass: Array
    flux_residual: Array
    fastest_rate: Array
    component_mass: Array
    component_stiffness: Array
    component_sketch: Array
    independence: Array
    projected_initial: Array
    waves: WaveArrays | None
    massless: MasslessArrays | None
    decay_rate: float

    @property
    def wave_arrays(self) -> WaveArrays:
        """`waves`, where the equation is known to have them."""
        assert self.waves is not None
        return self.waves

    @property
    def is_mixed(self) -> bool:
        """Whether it is like a mixed method: not symmetric, and with fields that have no mass."""
        return self.massless is not None and not self.symmetric

    @property
    def mass_terms(self) -> list[int]:
        """The terms that the mass has."""
        return np.flatnonzero(self.mass_limits.any(axis=0)).tolist()

    @property
    def dimension(self) -> int:
        """The size of `W`."""
        return len(self.projected_initial)

    @property
    def generators(self) -> tuple[slice, slice, slice, slice]:
        """Where the sources, the couplings, `A W` and `M W` stand among the generators."""
        ends = np.cumsum(
            [0, self.loads.shape[2], len(self.has_boundary_values), self.dimension, self.dimension]
        )
        sources, couplings, stiffness, mass = map(slice, ends[:-1], ends[1:])
        return sources, couplings, stiffness, mass

    @property
    def bounds_outputs(self) -> bool:
        """Whether there are outputs, with all that their bounds need."""
        return bool(self.output_norms.size)

    @property
    def adjoint_generators(self) -> tuple[slice, slice, slice]:
        """Where the rows of the outputs, `A^T W` and `M^T W` stand among the generators."""
        _, _, stiffness, mass = self.generators
        rows = slice(mass.stop, mass.stop + self.output_norms.shape[1])
        if self.symmetric or not self.bounds_outputs:
            return rows, stiffness, mass
        transposed = slice(rows.stop, rows.stop + self.dimension)
        return rows, transposed, mass if self.symmetric_mass else slice(transposed.stop, None)

    @property
    def damping_generators(self) -> slice:
        """Where `C W` stands among the generators."""
        count = self.defects.shape[1]
        return slice(count - self.dimension * (self.waves is not None), count)

    @property
    def energy_shift(self) -> float:
        """The factor on `m` in `E`."""
        return self.equation.energy(self.t_end)["mass"] + self.growth.shift

    @property
    def energy_terms(self) -> Array:
        """`E` on `W`, by term."""
        free = slice(len(self.has_boundary_values), None)
        return np.asarray(self.stiffness + self.energy_shift * self.mass)[:, free, free]

    @property
    def amplification(self) -> float:
        """By how much more than in diffusion an error can grow over the run."""
        return self.growth.gain * float(np.exp(self.growth.rate * self.t_end))

    def survey(self, signal: Stacked) -> Excitation:
        """A signal at times that show the ranges of the outputs."""
        order = self.equation.order
        times = survey_times(signal, float(self.fastest_rate) ** (1 / order), EVEN_TIMES[order])
        return Excitation.throughout(signal.parts, times, self.boundary_columns)

    @cached_property
    def noise(self) -> Array:
        """How far `W` is from orthonormal, which measures the rounding error of `E`."""
        energy = np.tensordot(self.energy_limits[0], self.energy_terms, 1)
        return (energy + energy.T) / 2 - np.eye(self.dimension)

    def on(self, subspace: Array) -> "ProjectedSystem":
        """The system of first order on `W @ subspace`, whose columns are orthonormal."""
        assert self.waves is None
        known = len(self.has_boundary_values)
        fields = np.zeros((known + len(subspace), known + subspace.shape[1]))
        fields[:known, :known], fields[known:, known:] = np.eye(known), subspace
        _, couplings, stiffness, mass = self.generators
        rows, transposed, inertia = self.adjoint_generators

        def mixed(array: Array, matrix: Array) -> Array:
            parts = [array[..., stiffness] @ matrix, array[..., mass] @ matrix, array[..., rows]]
            if self.bounds_outputs and not self.symmetric:
                parts.append(array[..., transposed] @ matrix)
            if self.bounds_outputs and not self.symmetric_mass:
                parts.append(array[..., inertia] @ matrix)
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
            component_mass=fields.T @ self.component_mass @ fields,
            component_stiffness=fields.T @ self.component_stiffness @ fields,
            component_sketch=self.component_sketch @ fields,
            projected_initial=self.projected_initial @ subspace,
        )
