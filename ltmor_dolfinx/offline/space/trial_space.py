"""The trial space `W`, and the problem projected on it."""

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import combine
from ...full.liftings.massless import MasslessSolver
from ...full.liftings.sources import Sources
from ...full.outputs import OutputRows
from ...full.system.energy import energy_factors, energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.mass import norm_terms
from ...linalg.definiteness import IndefiniteError
from ...linalg.orthonormal import OrthonormalBasis, complement, padded
from ...linalg.pool import SolverPool
from ...linalg.ranks import on_first_rank
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...online.fields import FieldBasis
from ...online.growth import Growth
from ...online.massless import MasslessArrays
from ...online.system import ProjectedSystem
from ..residual.adjoint_terms import OutputTerms
from ..residual.riesz import RieszBasis
from ..residual.terms import ResidualTerms
from ..settings import Settings
from ..stability.coercivity import energy_limits, term_limits
from ..stability.growth import LEAST_MARGIN
from .components import ComponentForms
from .wave_terms import WaveTerms, wave_basis

DEPENDENT = 1e-13
"""A vector that adds less than this share of itself to a basis adds only rounding."""


class TrialSpace:
    """A growing space. `add` and `add_from_basis` extend it, and `take_in` then projects on it.

    If `a` is symmetric it lies inside the Riesz basis `X`, which then holds hardly more than `W`.

    Attributes:
        system: The problem.
        sources: Its known fields and right-hand sides.
        pool: Its solvers.
        basis: `X`.
        size: The dimension of `W`.
        precise_modes: As in a `ProjectedSystem`.
        waves: The further terms of an equation of second order.
    """

    def __init__(
        self,
        system: FullSystem,
        pool: SolverPool,
        sources: Sources,
        outputs: OutputRows,
        settings: Settings,
        accuracy: float,
    ) -> None:
        t_end = settings.t_end
        self.sources, self.t_end = sources, t_end
        self.pool, self.precise_modes = pool, False
        energy = energy_terms(system, system.free, t_end)
        whole = weighted_sum(energy, system.reference)
        if system.is_wave:
            system, self.basis = wave_basis(system, pool, whole, t_end, settings.tol)
        else:
            self.basis = RieszBasis(pool, whole)
        self.system = system
        self._shift = energy_factors(system, t_end)["mass"]
        self._limits = [
            energy_limits(pool, energy, system),
            term_limits(pool, norm_terms(system, system.free.mass), system, "m", is_mass=True),
        ]
        self._flushed = sources.flush(self.basis.dual_norms, self.basis.energy.diagonal, t_end)
        terms = len(system.reference)
        self._residual = ResidualTerms(system, self.basis, sources, self._shift, accuracy)
        # Then `W` holds fields that are in balance where there is no mass. The residual is zero
        # there, so an adjoint may take its own part without mass, which `W` could not hold.
        self._balancer = of_adjoints = None
        if (
            system.operators.has_singular_mass
            and self._residual.has_one_term
            and not system.operators.symmetric
        ):
            self._balancer = MasslessSolver(system, pool, system.reference)
            of_adjoints = MasslessSolver(system.transposed(), pool, system.reference)
        self._output_arrays = outputs.arrays
        self._outputs = OutputTerms(system, self.basis, outputs, sources.fields, of_adjoints)
        self._massless = None
        if system.operators.has_singular_mass:
            self._massless = MasslessArrays(
                sources.is_massless, sources.imbalance, outputs.imbalance, outputs.start
            )
        self._components = ComponentForms(system, pool, sources, t_end)

        self._in_basis = np.zeros((0, 0))
        layout = system.free.layout
        self._vectors = OrthonormalBasis(layout, layout.local_size, self.basis.energy)
        self._mass, self._stiffness = np.zeros((2, terms, *[len(sources.fields)] * 2))
        for matrix, images in (
            (self._mass, sources.mass_images),
            (self._stiffness, sources.stiffness_images),
        ):
            for term, image in images.items():
                matrix[term] = system.layout.sum(sources.fields @ image.T)
                matrix[term, :, 0] = matrix[term, 0] = matrix[term, :, 0]
        for term, operator in (
            () if system.operators.has_symmetric_mass else system.pencil.mass.items()
        ):
            liftings = sources.fields[1:]  # Their corrections need the skew part too.
            self._mass[term, 1:, 1:] = system.layout.sum(liftings @ operator(liftings).T)
        self._projected: ProjectedSystem | None = None
        self._tested_loads = np.zeros((terms, 0, sources.loads.shape[1]))
        self.waves: WaveTerms | None = None
        if system.is_wave:
            self.waves = WaveTerms(system, pool, self.basis, sources, outputs, t_end)
            self.add(sources.velocities)
            self.take_in(accuracy)

    @property
    def size(self) -> int:
        """The dimension of `W`."""
        return self._vectors.size

    @property
    def rows(self) -> Array:
        """`W` itself, on the free unknowns."""
        return self._vectors.rows

    def vectors(self, coordinates: Array) -> Array:
        """Rows on the free unknowns, from columns of coordinates in `W`."""
        return coordinates.T @ self._vectors.rows

    def fields(self, coordinates: Array) -> FieldBasis:
        """The known fields and then those of some columns of coordinates, in the user's units."""
        system = self.system
        rows = np.vstack([self.sources.fields, system.unknowns.embedded(self.vectors(coordinates))])
        rows *= system.units
        return FieldBasis(system.origin.space, system.origin.space.from_owned(rows))

    def gram(self, product: SparseMatrix) -> Array:
        """The Gram matrix of `W` in another inner product."""
        return self._vectors.test(product(self.rows))

    def coordinates(self, vectors: Array) -> Array:
        """Those in `W` of rows on the free unknowns, as columns."""
        return self._vectors.test(self.basis.energy(vectors))

    def add(self, vectors: Array) -> Array:
        """Extend `W` by rows on the free unknowns, and return its new rows."""
        before = self.size
        if self.system.operators.symmetric:
            self.add_from_basis(self.basis.extend(vectors, DEPENDENT)[0])
        elif self._balancer is not None:
            balanced = self._balancer.balanced
            self._vectors.extend_within(balanced, balanced(vectors), DEPENDENT)
        else:
            self._vectors.extend(vectors, DEPENDENT)
        return self.rows[before:]

    def add_from_basis(self, directions: Array) -> None:
        """Extend `W` by columns of coordinates in `X`, if `a` is symmetric."""
        old, comm = padded(self._in_basis, self.basis.size), self.system.layout.comm
        new = on_first_rank(comm, lambda: complement(old, padded(directions, len(old))))
        self._in_basis = np.hstack([old, new])
        first = 0
        if self.waves and new.size:  # A Lanczos vector is made of the last few of `X`.
            first = int(np.argmax(np.abs(new).max(axis=1) > EPS))
        self._vectors.append(new[first:].T @ self.basis.rows[first:])

    @property
    def has_one_operator(self) -> bool:
        """Whether it is a wave's, whose whole pencil is a function of `E^-1 M`."""
        return (
            self.waves is not None
            and self.waves.rayleigh is not None
            and self._residual.has_one_term
        )

    def add_lanczos_vectors(self, directions: Array, depth: int, accuracy: float) -> None:
        """Take in columns of coordinates in `X`, and `depth - 1` powers of `E^-1 M` on each."""
        for _ in range(depth):
            first = self.size
            self.add_from_basis(directions)
            self.basis.recurrence = 2 * directions.shape[1]
            images = self.system.free.mass[0](self.rows[first:])
            self._residual.mass_images.append(len(images), {0: images}, accuracy)
            self.basis.recurrence, directions = 0, self.continuation(first)
        self.take_in(accuracy)

    def continuation(self, first: int) -> Array:
        """The next Krylov vectors at `s = 1 / T` after those of `W` from `first` on, in `X`."""
        return combine(self.system.reference, self._residual.mass_images.coordinates[:, :, first:])

    def take_in(self, accuracy: float, from_residual: bool = False) -> None:
        """Project on the new vectors, and represent their images to a relative `accuracy`.

        If they solve `(s M + A) x = r` for residuals `r`, then `A x` is a mix of `M x` and `r`,
        and one solve for a dual norm is spared: `from_residual` says so.
        """
        system, sources, before = self.system, self.sources, self._tested_loads.shape[1]
        layout, vectors = system.free.layout, self.rows[before:]
        if not len(vectors):
            return
        self._projected = None
        mass = {term: matrix(vectors) for term, matrix in system.free.mass.items()}
        stiffness = {term: matrix(vectors) for term, matrix in system.free.stiffness.items()}
        mirrored, mirrored_mass = stiffness, mass
        if not system.operators.symmetric:
            mirrored = {q: a.transposed(vectors) for q, a in system.free.stiffness.items()}
        if not system.operators.has_symmetric_mass:
            mirrored_mass = {q: a.transposed(vectors) for q, a in system.free.mass.items()}

        known, embedded = len(sources.fields), system.unknowns.embedded(vectors)
        shape = (len(self._mass), known + self.size, known + self.size)
        self._mass, self._stiffness = padded(self._mass, *shape), padded(self._stiffness, *shape)
        for matrix, images, flipped, known_images in (
            (self._mass, mass, mirrored_mass, sources.mass_images),
            (self._stiffness, stiffness, mirrored, sources.stiffness_images),
        ):
            for term, image in images.items():
                across = layout.sum(known_images[term] @ embedded.T)
                column = row = self._vectors.test(image)
                if flipped is not images:
                    row = self._vectors.test(flipped[term])
                matrix[term, known + before :, :] = np.vstack([across, row]).T
                matrix[term, :, known + before :] = np.vstack([across, column])
        self._require_margin(known + before)
        tested = layout.sum(sources.loads @ vectors.T).transpose(0, 2, 1)
        self._tested_loads = np.concatenate([self._tested_loads, tested], axis=1)

        self._outputs.read(embedded)
        self._components.extend(embedded, self._vectors)

        if self._outputs.by_energy:  # See `ResidualTerms.arrays`.
            new = self.basis.extend(vectors, 0)[0]
            self._in_basis = np.hstack([padded(self._in_basis, len(new)), new])
        self._outputs.extend(vectors, mirrored, mirrored_mass, accuracy)
        both = stiffness, mass
        self._residual.extend(self._vectors, both, self.waves, accuracy, from_residual)

    def _require_margin(self, first: int) -> None:
        """An energy that is barely positive needs a shift too. `W` shows that at no cost."""
        system = self.system
        masses = combine(system.reference, self._mass).diagonal()[first:]
        is_first_try = not system.is_wave and system.growth == Growth()
        if is_first_try and system.layout.any(LEAST_MARGIN / 2 * self._shift * masses > 1):
            raise IndefiniteError("The problem is singular to rounding. Shorten t_end.")

    def tighten(self, factors: Array, system: ProjectedSystem) -> bool:
        """Shrink the defect of each generator by its factor. Returns whether any could shrink."""
        self._projected = None
        return self._residual.tighten(factors, system, self.rows, self._outputs, self.waves)

    def project(self) -> ProjectedSystem:
        """The small matrices of `W` as it is now."""
        if self._projected is None or self._projected.precise_modes != self.precise_modes:
            self._projected = self._project()
        return self._projected

    def _project(self) -> ProjectedSystem:
        system, sources = self.system, self.sources
        in_basis = padded(self._in_basis, self.basis.size)
        residual, defects = self._residual.arrays(in_basis, self._outputs)
        projected = ProjectedSystem(
            equation=system.pencil.equation,
            t_end=self.t_end,
            parameters=system.parameters,
            symmetric=system.operators.symmetric,
            symmetric_mass=system.operators.has_symmetric_mass,
            growth=system.growth,
            boundary_columns=np.array(sources.columns.is_boundary),
            has_boundary_values=sources.has_boundary_values,
            mass=self._mass,
            stiffness=self._stiffness,
            loads=self._tested_loads,
            residual=residual,
            defects=defects,
            precise_modes=np.array(self.precise_modes),
            flushed=self._flushed,
            lifting_residual=sources.lifting_residual,
            energy_limits=self._limits[0],
            mass_limits=self._limits[1],
            output_fields=self._outputs.values[0],
            output_rates=self._outputs.values[1],
            projected_initial=np.zeros(self.size),
            waves=None,
            massless=self._massless,
            decay_rate=-np.inf,
            **self._output_arrays,
            **self._components.arrays,
        )
        if self.waves is None:
            return projected
        of_velocity = self._outputs.values[2]
        return self.waves.added_to(projected, in_basis, of_velocity, self._components.is_cluster)
