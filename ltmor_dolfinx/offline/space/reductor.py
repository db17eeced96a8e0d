"""From a growing trial space to the reduced system on it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...full.liftings.massless import MasslessSolver
from ...full.liftings.sources import Sources
from ...full.outputs import OutputRows
from ...full.system.energy import energy_factors, energy_terms
from ...full.system.full_system import FullSystem
from ...full.system.ports import Vectors
from ...linalg.definiteness import IndefiniteError
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.fields import FieldBasis
from ...rom.stability import Growth, Stability
from ...rom.system import ReducedSystem
from ..fits.terms import NonlinearTerms
from ..residual.constrained import ConstrainedBasis
from ..residual.riesz import RieszBasis
from ..residual.terms import ResidualTerms
from ..settings import Settings
from ..stability.coercivity import unknown_limits
from ..stability.growth import LEAST_MARGIN
from ..tactics import tactics_for
from .components import ComponentForms
from .nodal_values import NodalValues
from .projection import Projection
from .proof_terms import ProofTerms
from .trial_space import TrialSpace
from .wave_terms import WaveTerms

_FIELDS_AT_ONCE = 48  # Enough for a fast product, and few enough to need little more memory.


_UNSTABLE_WAVE = (
    "The stiffness is negative for some displacement: a(v, v) + m(v, v) / t_end^2 is not positive "
    "for every v, so the body is unstable. Check the signs in a. If it is a free body, t_end is so "
    "long that rounding hides its rigid motion: cut t_end."
)


def _riesz_basis(
    system: FullSystem, pool: SolverPool, sources: Sources, energy: SparseMatrix, t_end: float
) -> RieszBasis:
    try:
        if sources.constraint is not None:
            return ConstrainedBasis(system, pool, sources.constraint, t_end)
        basis = RieszBasis(pool, energy)
        if system.is_wave:
            basis.require_definite()
    except IndefiniteError:
        if system.is_wave:
            raise IndefiniteError(_UNSTABLE_WAVE) from None
        raise
    return basis


class Reductor:
    """Keeps the Galerkin matrices in step with the trial space and, under a proof, the residual.

    To make it is to set up the solver of the energy, which is the first Laplace point `s = 1 / T`
    of a symmetric problem. After vectors are added to `space`, `take_in` projects on them.

    Args:
        system: The problem.
        pool: Its solvers.
        sources: Its known fields and right-hand sides.
        outputs: The rows of its outputs.
        settings: The arguments of `reduce`.

    Attributes:
        system: The problem, in the precision that it needs.
        rayleigh: The factors on `M` and `A`, if there is a damping and it is their sum.
        decay_rate: A lower bound on `a_sym` over `m`, as far as one has been shown.
        nodal_values: The values of the fields at the nodes of each `Max`.
        terms: The nonlinear terms, if there are any.

    Raises:
        IndefiniteError: If the energy is seen not to be positive.
    """

    def __init__(
        self,
        system: FullSystem,
        pool: SolverPool,
        sources: Sources,
        outputs: OutputRows,
        settings: Settings,
    ) -> None:
        self.pool, self.sources, self.t_end = pool, sources, (t_end := settings.t_end)
        energy = energy_terms(system, system.free, t_end)
        basis = _riesz_basis(system, pool, sources, weighted_sum(energy, system.reference), t_end)
        self._waves = waves = WaveTerms(system, basis, settings) if system.is_wave else None
        system = waves.system if waves else system
        self.system, self._outputs, operators = system, outputs, system.operators
        self._dropped_load = sources.drop_rounding(basis.dual_norms, basis.diagonal, t_end)
        self._stability = Stability(
            system.growth,
            unknown_limits(energy, system.reference),
            unknown_limits(system.free.mass, system.reference),
            np.array(system.fastest_rate**system.pencil.equation.order),
        )
        balancer = None
        if operators.has_instant_fields and operators.has_one_term and not operators.structure:
            if not operators.symmetric:
                balancer = MasslessSolver(system, pool, system.reference)
            elif system.is_wave:  # A mode without mass would ring at no end of speed.
                basis.projector = MasslessSolver(system, pool, system.reference).balanced
        self._shift = energy_factors(system, t_end)["mass"]
        self.rayleigh = waves.rayleigh if waves else None
        self.space = TrialSpace(system, basis, balancer)
        self._proof: ProofTerms | None = None
        self.decay_rate = -np.inf
        self._components = ComponentForms(system, sources, t_end)
        self._projection, self._precise_modes = Projection(system, sources, outputs), False
        self.nodal_values = NodalValues(system, sources.fields)
        self.terms: NonlinearTerms | None = None
        if system.nonlinear:
            self.terms = NonlinearTerms(system, sources.columns, sources.fields, outputs.flux_tests)
        self.space.add(sources.velocities)
        self.take_in()

    def start_proof(self, accuracy: float) -> None:
        """From now on keep what a proof needs too, with dual norms of this relative accuracy."""
        self.forget()
        arguments = self.system, self.pool, self.space, self.sources, self._outputs
        self._proof = ProofTerms(
            *arguments, t_end=self.t_end, accuracy=accuracy, rayleigh=self.rayleigh
        )
        self._components.prepare_proof(self.pool, self.space, self.t_end)
        if self.space.size:
            self._represent(self.space.rows, self._images(self.space.rows), accuracy, False)

    def drop_proof(self) -> None:
        """Keep the trial space and its Galerkin matrices alone."""
        self.forget()
        self._proof, self._precise_modes = None, False
        self.space.leave_basis()

    @property
    def residual(self) -> ResidualTerms:
        """The Riesz representatives, for code that runs only under a proof."""
        assert self._proof is not None
        return self._proof.residual

    @property
    def has_own_damping(self) -> bool:
        """Whether there is a damping that is not Rayleigh's, and so has its own Krylov space."""
        return self._waves is not None and self.rayleigh is None

    def take_in(self, accuracy: float = 0.0, from_residual: bool = False) -> None:
        """Project on the new vectors of `space` and, under a proof, represent their images.

        Args:
            accuracy: The relative accuracy of the representatives.
            from_residual: Whether the vectors solve `(s M + A) x = r` for residuals `r`. Then `A x`
                is a mix of `M x` and `r`, which spares a solve for its dual norm.
        """
        vectors = self.space.rows[self._projection.size :]
        if not len(vectors):
            return
        self.forget()
        images, fields = self._images(vectors), self.system.unknowns.embedded(vectors)
        self._projection.extend(self.space.vectors, fields, images)
        self._require_margin(len(vectors))
        self.nodal_values.extend(fields)
        self._components.extend(fields, self.space.vectors)
        if self.terms is not None:
            self.terms.extend(fields)
        if self._proof is not None:
            self._represent(vectors, images, accuracy, from_residual)

    def restrict(self, subspace: Array) -> None:
        """Cut `W`, which has no proof, down to `W @ subspace`. Its columns are orthonormal."""
        system, terms, rows = self.system, self.terms, self.space.combined(subspace)
        self.space.vectors.size, self.terms = 0, None
        self.space.vectors.append(rows)
        self._components = ComponentForms(system, self.sources, self.t_end)
        self._projection = Projection(system, self.sources, self._outputs)
        self.nodal_values = NodalValues(system, self.sources.fields)
        self.take_in()
        self.terms = terms
        if terms is not None:  # Their small matrices turn faster than they are projected.
            terms.restrict(subspace)

    def _represent(
        self, vectors: Array, images: dict[str, Vectors], accuracy: float, from_residual: bool
    ) -> None:
        if self.residual.transpose_follows:
            self.space.include_in_basis()
        self.residual.extend(vectors, self.space.size, images, accuracy, from_residual)

    def _images(self, vectors: Array) -> dict[str, Vectors]:
        """The operators times some vectors, and so their transposes where those differ."""
        operators, structure = dict(self.system.free.operators), self.system.operators
        if self.rayleigh is not None:
            operators["damping"] = {}
        symmetries = {"stiffness": structure.symmetric, "mass": structure.has_symmetric_mass}
        if structure.asymmetry is not None:
            operators |= self._couplings
            symmetries = {"mass_coupling": False, "stiffness_coupling": False}
        symmetries["damping"] = structure.has_symmetric_damping
        for name in (name for name, is_symmetric in symmetries.items() if not is_symmetric):
            operators[f"{name}_transposed"] = {q: a.transposed for q, a in operators[name].items()}
        return {
            name: {q: a(vectors) for q, a in terms.items()} for name, terms in operators.items()
        }

    @cached_property
    def _couplings(self) -> dict[str, dict[int, SparseMatrix]]:
        """The norms of a wave without an energy, and what its operators add to them."""
        free, norms, parts = self.system.free, self.system.operators.free_norms, {}
        for name in "mass", "stiffness":
            parts[name] = own = norms.operators[name]
            parts[f"{name}_coupling"] = {q: -1 * matrix for q, matrix in own.items()} | {
                q: matrix + -1 * own[q] for q, matrix in free.operators[name].items()
            }
        return parts

    def _require_margin(self, count: int) -> None:
        """An energy that is barely positive needs a shift too. `W` shows that at no cost."""
        system = self.system
        masses = combine(system.reference, self._projection.mass).diagonal()[-count:]
        is_first_try = tactics_for(system).may_shift and system.growth == Growth()
        if is_first_try and system.layout.any(LEAST_MARGIN / 2 * self._shift * masses > 1):
            raise IndefiniteError("The problem is singular to rounding. Shorten t_end.")

    def tighten(self, factors: dict[str, Array]) -> bool:
        """Shrink each solver error by its factor. Return whether any could shrink."""
        self.forget()
        return self.residual.tighten(factors, self.space.rows)

    def use_precise_modes(self) -> None:
        """From now on, have the reduced system diagonalised to the best accuracy."""
        self.forget()
        self._precise_modes = True

    def use_decay_rate(self, rate: float) -> None:
        """From now on, have the bounds use that `a_sym >= rate * m`."""
        self.forget()
        self.decay_rate = rate

    def forget(self) -> None:
        """Have `reduced` made anew, since one of its parts has changed."""
        vars(self).pop("reduced", None)

    @cached_property
    def reduced(self) -> ReducedSystem:
        """The reduced system on `W` as it is now."""
        system, projection, waves = self.system, self._projection, self._waves
        is_cluster = self._components.is_cluster
        norms, sizes = projection.output_scales.copy(), self._outputs.matrices.sizes.copy()
        for row, peaks in self.nodal_values.peaks().items():
            sizes[0, row], of_space = np.split(peaks, [sizes.shape[2]])
            norms[0, row] = of_space.max(initial=0)
        reduced = ReducedSystem(
            equation=system.pencil.equation,
            t_end=self.t_end,
            parameters=system.parameters,
            symmetric=system.operators.symmetric,
            symmetric_mass=system.operators.has_symmetric_mass,
            has_singular_mass=system.operators.has_singular_mass,
            boundary_columns=np.array(self.sources.columns.is_boundary),
            known=self.sources.known,
            mass=projection.mass,
            stiffness=projection.stiffness,
            loads=projection.loads,
            dropped_load=self._dropped_load,
            projected_initial=np.zeros(self.space.size),
            residual={},
            stability=self._stability,
            outputs=replace(
                self._outputs.matrices,
                fields=projection.outputs["stiffness"],
                rates=projection.outputs["mass"],
                norms=norms,
                sizes=sizes,
            ),
            components=self._components.matrices,
            precise_modes=np.array(self._precise_modes),
            waves=None if waves is None else waves.arrays(self.sources, projection, is_cluster),
            nonlinear=None if self.terms is None else self.terms.reduced,
            maxima=self.nodal_values.sampled(),
        )
        return reduced if self._proof is None else self._proof.added_to(reduced, self.decay_rate)

    def fields(self, coordinates: Array) -> FieldBasis:
        """Return the known fields and then some combinations of `W`, in the user's units."""
        system, known = self.system, self.sources.fields
        rows = np.empty((len(known) + coordinates.shape[1], known.shape[1]))
        rows[: len(known)] = known
        for first in range(0, coordinates.shape[1], _FIELDS_AT_ONCE):
            free = self.space.combined(coordinates[:, first : first + _FIELDS_AT_ONCE])
            rows[len(known) + first :][: len(free)] = system.unknowns.embedded(free)
        if np.any(system.units != 1):
            rows *= system.units
        return FieldBasis(system.origin.space, system.origin.space.from_owned(rows))
