"""The reduced system: the problem projected on the trial space, as data alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from .equation import Equation
from .liftings import KnownFields
from .maxima import Maximum
from .nonlinear.terms import Nonlinearity
from .outputs import OutputMatrices
from .parameters.ranges import Parameters
from .residual import Residual, restricted_residual
from .stability import Stability


@dataclass(frozen=True, eq=False)
class ComponentMatrices:
    """The norm of each component of a system of equations. A single field has no components.

    Attributes:
        mass: By affine term, component and two fields: the component's own part of `m`.
        stiffness: Its own part of `a_sym`, in the same shape.
        sketch: By component, random combination of its unknowns, and field. Unlike a Gram matrix,
            these tell a component at rest from one that is 1e-8 of the others.
        independence: A lower bound on the reference `E` and `M` as multiples of their parts
            within the components; exactly 1 if the components are uncoupled.
    """

    mass: Array
    stiffness: Array
    sketch: Array
    independence: Array

    @property
    def count(self) -> int:
        """The number of components."""
        return len(self.sketch)


@dataclass(frozen=True, eq=False)
class WaveArrays:
    """The further arrays of an equation of second order. Its sources end with `-C` times liftings.

    Attributes:
        damping: `C` on `W`, by affine term.
        momentum: `M v0` tested with `W`, by affine term. `W` holds the free part of `v0` exactly.
        initial_slopes: The Dirichlet values of `v0`, as a slope of each column of the signals.
        source_norms: By affine term, bounds on the sources in the inverse reference mass.
        damping_limits: The rows that `coercivity_at` takes, for the damping plus the multiple of
            the mass that the theorem allows.
        dissipation: A lower bound on that damping, as a multiple of `E`, at the reference.
        lowest_frequency: A lower bound on the root of the reference `E` over `M`.
        output_damping: What each output reads of each field's velocity, by affine term.
        output_damping_norms: The dual norms of those rows, and their norms in the inverse mass.
        is_cluster: For each component, whether it is coupled to no other, or stands for several
            that are coupled to each other; or whether it has no mass.
        couplings: If the mass and the stiffness make no energy, the system holds symmetric forms
            for its norms. This is what the operators add to those on `W`: by affine term, for the
            mass and for the stiffness. Else None.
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
    couplings: Array | None = None


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """Small matrices for `u = u0 + (liftings) c + W y`, with `W` orthonormal in the energy.

    The *fields* are the known ones and then `W`. The *sources* are the right-hand sides of the
    columns of the signals and then of the liftings. The first axis of a matrix runs over the affine
    terms, each of which is multiplied by a monomial in the parameters, its *weight*.

    Attributes:
        symmetric: Whether both `a` and `m` are symmetric.
        symmetric_mass: Whether `m` is symmetric.
        has_singular_mass: Whether some free field has no mass.
        boundary_columns: For each column of the signals, whether it is Dirichlet data.
        mass: `m` between the fields.
        stiffness: `a` between the fields. Outside `W`, only its symmetric part.
        loads: The sources tested with `W`.
        dropped_load: The dual norm of the constant load, if that was dropped as rounding.
        projected_initial: The part of `u0` in `W` that the small model projects and does not keep.
        residual: Empty if the errors come from nested spaces. The constants that only a proof
            needs then mean nothing.
        precise_modes: Whether an output needs the modes more accurate than the field does.
        waves: The further arrays of an equation of second order.
        nonlinear: The terms whose coefficients depend on the solution. The matrices above hold
            those coefficients as they are at `u0`.
        maxima: The outputs that are a `Max`.
    """

    equation: Equation
    t_end: float
    parameters: Parameters
    symmetric: bool
    symmetric_mass: bool
    has_singular_mass: bool
    boundary_columns: Array
    known: KnownFields
    mass: Array
    stiffness: Array
    loads: Array
    dropped_load: Array
    projected_initial: Array
    residual: Residual
    stability: Stability
    outputs: OutputMatrices
    components: ComponentMatrices
    precise_modes: Array
    waves: WaveArrays | None = None
    nonlinear: Nonlinearity | None = None
    maxima: tuple[Maximum, ...] = ()

    @property
    def is_max(self) -> Array:
        """For each of the user's rows of the outputs, whether it is a `Max`."""
        return np.isin(np.arange(len(self.outputs.is_flux)), [each.row for each in self.maxima])

    @property
    def wave_arrays(self) -> WaveArrays:
        """The arrays `waves`, for code that runs only on an equation of second order."""
        assert self.waves is not None
        return self.waves

    @property
    def sloped_columns(self) -> Array:
        """For each column of the signals, whether its slope drives the system too."""
        return self.known.sloped(self.equation, self.boundary_columns)

    @property
    def supports(self) -> Array:
        """For each column of the signals, whether it moves mass or damping, and so cannot jump."""
        supports, count = self.sloped_columns & (self.waves is not None), self.known.count
        if supports.any() and self.has_singular_mass:
            own = np.arange(1, 1 + supports.sum())
            damped = self.loads[..., len(supports) + count - 2 + own].any(axis=(0, 1))
            supports[supports] = self.mass[:, own, own].any(axis=0) | damped
        return supports

    @property
    def dimension(self) -> int:
        """The number of vectors in `W`."""
        return len(self.projected_initial)

    @property
    def free(self) -> slice:
        """Where `W` stands among the fields."""
        return slice(self.known.count, None)

    @property
    def is_mixed(self) -> bool:
        """Whether the problem is like a mixed method: not symmetric, with fields without mass."""
        return self.has_singular_mass and not self.symmetric

    @property
    def mass_terms(self) -> list[int]:
        """The numbers of the affine terms that the mass has."""
        return np.flatnonzero(self.stability.mass_limits.any(axis=0)).tolist()

    @property
    def first_point(self) -> float:
        """The real Laplace point at which the symmetric part of the pencil is the energy `E`."""
        return 1 / self.t_end + self.stability.growth.shift

    @property
    def abscissa(self) -> float:
        """The rate of growth that the bounds allow for over (0, t_end)."""
        return 1 / self.t_end + self.stability.growth.rate

    @property
    def energy_shift(self) -> float:
        """The factor on `m` in `E`."""
        return self.equation.energy(self.t_end)["mass"] + self.stability.growth.shift

    @property
    def energy_terms(self) -> Array:
        """`E` on `W`, by affine term."""
        return np.asarray(self.stiffness + self.energy_shift * self.mass)[:, self.free, self.free]

    @property
    def amplification(self) -> float:
        """By how much more than in diffusion an error can grow over the run."""
        growth = self.stability.growth
        return growth.gain * float(np.exp(growth.rate * self.t_end))

    @cached_property
    def noise(self) -> Array:
        """How far `W` is from orthonormal, which measures the rounding error of `E`."""
        energy = np.tensordot(self.stability.energy_limits[0], self.energy_terms, 1)
        return (energy + energy.T) / 2 - np.eye(self.dimension)

    def leading(self, size: int) -> tuple["ReducedSystem", Array | None]:
        """Return the system on the first vectors of `W`, and those vectors if they are reordered.

        All of them come in reverse, so that a solution on them has a rounding of its own.
        Nonlinear terms take their poorer fits.
        """
        vectors = np.eye(self.dimension, size)
        system = replace(self, nonlinear=self.nonlinear.coarser()) if self.nonlinear else self
        if size < self.dimension:
            return system.restricted(vectors), None
        return system.restricted(vectors[::-1]), vectors[::-1]

    def restricted(self, subspace: Array) -> "ReducedSystem":
        """Return the system on `W @ subspace`, whose columns are orthonormal.

        That of a wave must hold the initial velocity.
        """
        known, outputs, parts, waves = self.known.count, self.outputs, self.components, self.waves
        fields = np.zeros((known + len(subspace), known + subspace.shape[1]))
        fields[:known, :known], fields[known:, known:] = np.eye(known), subspace
        return replace(
            self,
            mass=fields.T @ self.mass @ fields,
            stiffness=fields.T @ self.stiffness @ fields,
            loads=subspace.T @ self.loads,
            projected_initial=self.projected_initial @ subspace,
            residual=restricted_residual(self.residual, subspace),
            outputs=replace(outputs, fields=outputs.fields @ fields, rates=outputs.rates @ fields),
            components=replace(
                parts,
                mass=fields.T @ parts.mass @ fields,
                stiffness=fields.T @ parts.stiffness @ fields,
                sketch=parts.sketch @ fields,
            ),
            waves=waves
            and replace(
                waves,
                damping=subspace.T @ waves.damping @ subspace,
                momentum=waves.momentum @ subspace,
                output_damping=waves.output_damping @ fields,
                couplings=None
                if waves.couplings is None
                else subspace.T @ waves.couplings @ subspace,
            ),
            nonlinear=self.nonlinear and self.nonlinear.restricted(fields, subspace),
            maxima=tuple(each.restricted(fields) for each in self.maxima),
        )
