"""All that does not depend on the trial space: liftings and right-hand sides."""

from collections.abc import Callable

import numpy as np

from ...common.checks import EPS, Array
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.liftings import KnownFields
from ..constraints.solver import ConstraintSolver
from ..inputs.columns import Columns
from ..system.energy import energy_factors
from ..system.full_system import FullSystem
from .constrained import constrained_fields
from .dirichlet import parametric_liftings
from .massless import massless_fields, relaxation

_AT_REST = 1e-11  # Of `u0`: the drift that the rounding of a matrix typically causes.
_LOAD_ROUNDING = 16 * EPS  # Of `u0`, in the norm of the diagonal of `E`.


class Sources:
    """The known fields (`u0` and the liftings) and the right-hand sides on the free unknowns.

    Attributes:
        fields: The known fields, on all unknowns. Those without mass count as further liftings.
        known: What a reduced system keeps of those fields.
        loads: By term: the right-hand side of each column and each lifting; for a wave, then
            that of each lifting's velocity.
        mass_images: By term: the symmetric part of `M` times the known fields, on all unknowns.
        stiffness_images: By term: the symmetric part of `A` times the known fields.
        momentum: For a wave, by term: `M v0`.
        constraint: The solver of the constraints, if there are any.
        velocities: Free fields that span its part of `v0`, for every mass in the ranges. Before
            them come those that a jump of a load sets off where there is damping but no mass.
    """

    def __init__(self, system: FullSystem, pool: SolverPool, columns: Columns) -> None:
        self.columns, self._system, operators = columns, system, system.operators
        self.constraint = ConstraintSolver(system, pool) if operators.constraint else None
        if self.constraint is None:
            self._find_fields(pool)
        else:
            self.fields, self.known, self.loads = constrained_fields(
                system, self.constraint, columns
            )
        if operators.structure is not None:
            self.stiffness_images = self._images(operators.norms.stiffness)
        self.mass_images = self._images(operators.quadratic_forms.mass)
        if operators.structure is None and not operators.has_symmetric_mass:
            for q, matrix in system.pencil.mass.items():
                self.mass_images[q] = (self.mass_images[q] + matrix.transposed(self.fields)) / 2
        self.momentum, self.velocities = np.zeros((2, 0, self.loads.shape[2]))
        if system.velocity is not None:
            self._add_velocities(system.velocity, self.fields[self.known.liftings])
            loads = np.vstack([*self.loads])
            self.velocities = np.vstack(
                [relaxation(system, pool, system.reference, loads), self.velocities]
            )

    def _images(self, terms: dict[int, SparseMatrix]) -> dict[int, Array]:
        """Each term of an operator times the known fields."""
        return {term: matrix(self.fields) for term, matrix in terms.items()}

    @property
    def supports(self) -> Array:
        """For each column, whether it is Dirichlet data with mass or damping. Collective."""
        vectors, instant = self.columns.vectors, self._system.operators.instant
        pairs = zip(vectors, self.columns.is_boundary, strict=True)
        return self._system.layout.max([1.0 * (b and v[0][~instant].any()) for v, b in pairs]) > 0

    def _find_fields(self, pool: SolverPool) -> None:
        """Set `fields`, `known` and `loads` for a system without constraints."""
        system, columns, layout = self._system, self.columns, self._system.layout
        pairs = list(zip(columns.vectors, columns.is_boundary, strict=True))
        values = [vectors[0] for vectors, is_boundary in pairs if is_boundary]
        liftings, lifting_residual = parametric_liftings(
            system, pool, np.reshape(values, (len(values), layout.local_size))
        )
        self.fields = np.vstack([columns.initial, liftings])
        has_boundary_values = np.append(
            layout.any(columns.initial[system.unknowns.fixed]), np.ones(len(liftings), bool)
        )
        self._find_loads()
        massless_loads = np.zeros((len(self.loads), 0, self.loads.shape[1]))
        if system.operators.has_instant_fields:
            massless, massless_loads = massless_fields(system, pool, self.loads)
            self.fields = np.vstack([self.fields, system.unknowns.embedded(massless)])
            has_boundary_values = np.pad(has_boundary_values, (0, len(massless)))
            self._find_loads()
        is_massless = np.arange(len(self.fields)) > len(liftings)
        self.known = KnownFields(has_boundary_values, is_massless, lifting_residual, massless_loads)

    def _find_loads(self) -> None:
        """Set `loads` and `stiffness_images` for the known fields."""
        system, columns, free = self._system, self.columns, ~self._system.unknowns.fixed
        count, self.stiffness_images = len(columns.vectors), dict[int, Array]()
        self.loads = np.zeros((len(system.reference), count + len(self.fields) - 1, free.sum()))
        for term, matrix in system.pencil.stiffness.items():
            image = system.operators.for_massless_fields(matrix)(self.fields)
            image[0] = columns.reaction.exact[term]
            self.loads[term, count:] = -image[1:, free]
            if not system.operators.symmetric:
                image = (image + matrix.transposed(self.fields)) / 2
            self.stiffness_images[term] = image
        for column in np.flatnonzero(np.logical_not(columns.is_boundary)).tolist():
            for term, vector in (columns.vectors[column] if column else columns.net_load).items():
                self.loads[term, column] = vector[free]

    def _add_velocities(self, velocity: Array, liftings: Array) -> None:
        system, columns, free = self._system, self.columns, ~self._system.unknowns.fixed
        damped = np.zeros((len(self.loads), len(self.fields) - 1, self.loads.shape[2]))
        for term, matrix in system.pencil.damping.items() if len(liftings) else ():
            damped[term, : len(liftings)] = -matrix(liftings)[:, free]
        self.loads, self.momentum = np.hstack([self.loads, damped]), 0 * self.loads[:, 0]
        for term, matrix in system.pencil.mass.items():
            self.momentum[term] = matrix(velocity)[free]
        if columns.of_velocity is not None:  # It is the last lifting before the corrections.
            lifting, *corrections = liftings[sum(columns.is_boundary) - 1 :]
            self.velocities = np.array([velocity - lifting, *corrections])[:, free]
        elif system.layout.any(velocity):
            self.velocities = velocity[None, free]

    def start_warning(self, t_end: float) -> str | None:
        """Return a warning if `u0` breaks a constraint. Collective."""
        return self.constraint.start_warning(t_end) if self.constraint else None

    def drop_rounding(
        self, dual_norms: Callable[[Array], Array], diagonal: Array, t_end: float
    ) -> Array:
        """Drop a constant load that is rounding, entry by entry and in its effect on `u0`.

        Args:
            dual_norms: Gives the dual norms of rows, in the energy.
            diagonal: The diagonal of the energy.
            t_end: The end time.

        Returns:
            By term, the dual norm of what was dropped, which the bounds count.
        """
        system, loads = self._system, self.loads[:, 0]
        norms, used = np.zeros(len(loads)), system.layout.nonzero(loads)
        if not self.columns.is_balanced or not used.any():
            return norms
        norms[used] = dual_norms(loads[used])
        mass = weighted_sum(self.mass_images, system.reference)[0]
        mass = mass * energy_factors(system, t_end)["mass"]
        squares = [self.fields[0] @ mass, self.fields[0, ~system.unknowns.fixed] ** 2 @ diagonal]
        size, roughness = np.sqrt(system.layout.sum(squares).clip(0))
        if np.abs(system.reference) @ norms > max(_AT_REST * size, _LOAD_ROUNDING * roughness):
            return 0 * norms
        loads[:] = self.known.massless_loads[..., :1] = 0
        return norms
