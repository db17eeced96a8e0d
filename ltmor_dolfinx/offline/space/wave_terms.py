"""What the trial space of a wave holds besides: its damping and its initial velocity."""

from dataclasses import replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, EPS, HAS_EXTENDED_FLOATS, Array
from ...full.liftings.sources import Sources
from ...full.outputs import OutputRows
from ...full.system.energy import energy_terms
from ...full.system.full_system import FullSystem
from ...linalg.definiteness import IndefiniteError, is_positive_definite
from ...linalg.orthonormal import VectorArray, padded
from ...linalg.pool import SolverPool
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...online.system import ProjectedSystem, WaveArrays
from ...online.waves.field_bound import DAMPING_SHIFT
from ..residual.riesz import Generators, RieszBasis
from ..stability.coercivity import term_limits

# Of the tolerance: the worst drift that doubles may leave. The real one is 100 times smaller.
_DRIFT, _COUPLED_DRIFT = 10, 0.01  # A coupled component may be 1,000 times smaller than the whole.
_PROBES = 2  # Random vectors. A row that is not Rayleigh's passes both by a chance of rounding.
_DISSIPATION_SHARES = (0.3, 0.01)  # Of what the diagonals suggest. Each costs a factorisation.


def wave_basis(
    system: FullSystem, pool: SolverPool, energy: SparseMatrix, t_end: float, tol: float
) -> tuple[FullSystem, RieszBasis]:
    """An empty Riesz basis, and the system in the precision that its condition calls for.

    To find that out later would cost a second factorisation.
    """
    try:
        basis = RieszBasis(pool, energy)
    except IndefiniteError:
        raise IndefiniteError(
            "The stiffness is negative for some displacement: a(v, v) + m(v, v) / t_end^2 is not "
            "positive for every v, so the body is unstable. Check the signs in a. If it is a free "
            "body, t_end is so long that rounding hides its rigid motion: cut t_end."
        ) from None
    mass = weighted_sum(system.free.mass, system.reference)
    basis.bound_frequencies(mass)
    highest = float(system.layout.max((energy.diagonal / mass.diagonal).max(initial=0)))
    drift = EPS * highest * t_end / basis.lowest_frequency  # Of the phase of the lowest mode.
    allowed = tol * (_COUPLED_DRIFT if system.operators.is_coupled else _DRIFT)
    if HAS_EXTENDED_FLOATS and not energy.is_extended and drift > allowed:
        system = system.extended()
        basis.refine_with(weighted_sum(energy_terms(system, system.free, t_end), system.reference))
    return system, basis


class WaveTerms:
    """The `WaveArrays` of a growing space.

    Attributes:
        rayleigh: The factors on `M` and on `A`, if the damping is their sum to rounding. Then
            `C W` needs no products and no solves.
        images: `C W`.
    """

    def __init__(
        self,
        system: FullSystem,
        pool: SolverPool,
        basis: RieszBasis,
        sources: Sources,
        outputs: OutputRows,
        t_end: float,
    ) -> None:
        self._system, self._sources, terms = system, sources, len(system.reference)
        self.rayleigh, self.images = _rayleigh(system), Generators(basis, terms)
        self._damping, self._momentum = np.zeros((terms, 0, 0)), np.zeros((terms, 0))
        limits, dissipation = self._bound_damping(pool, basis, t_end)
        columns = sources.columns
        rows = outputs.damping[..., ~system.unknowns.fixed]
        duals, used = np.zeros(rows.shape[:2]), system.layout.max(1.0 * rows.any(axis=2)) > 0
        duals[used] = basis.dual_norms(rows[used]) if used.any() else 0
        self._constants = {
            "initial_slopes": 1.0 * (np.arange(len(columns.vectors)) == columns.of_velocity),
            "source_norms": outputs.source_norms,
            "damping_limits": limits,
            "dissipation": np.array(float(dissipation)),
            "lowest_frequency": np.array(basis.lowest_frequency),
            "output_damping_norms": np.array([duals, outputs.damping_norms]),
        }

    def _bound_damping(
        self, pool: SolverPool, basis: RieszBasis, t_end: float
    ) -> tuple[Array, float]:
        """`damping_limits` and `dissipation`."""
        system, shift = self._system, DAMPING_SHIFT / t_end
        if self.rayleigh is not None:
            alpha, beta = self.rayleigh
            if 0 <= beta <= (alpha + shift) * t_end**2:
                return np.eye(1, len(system.reference)).repeat(3, axis=0), beta
        terms = system.free.combined({"damping": 1, "mass": shift})
        whole, energy = weighted_sum(terms, system.reference), basis.energy
        trials = []
        if not system.layout.any(weighted_sum(system.free.damping, system.reference).diagonal <= 0):
            ratio = -system.layout.max((-whole.diagonal / energy.diagonal).max(initial=-np.inf))
            trials = [share * float(ratio) for share in _DISSIPATION_SHARES]
        dissipation = next(
            (c for c in trials if is_positive_definite(pool, whole + -c * energy)), 0
        )
        if not dissipation and not is_positive_definite(pool, whole, is_mass=True):
            raise IndefiniteError(
                "The damping is negative for some velocity, so it feeds energy in and no bound "
                "holds. Check its signs: it stands on the left, beside m and a."
            )
        return term_limits(pool, terms, system, "The damping"), dissipation

    def extend(self, space: VectorArray, count: int, accuracy: float, likely_known: bool) -> None:
        """Take in the last `count` vectors of `space`."""
        vectors, new, layout = space.rows[-count:], slice(-count, None), self._system.layout
        tested = layout.sum(self._sources.momentum @ vectors.T)
        self._momentum = np.hstack([self._momentum, tested])
        self._damping = padded(self._damping, len(self._damping), space.size, space.size)
        terms = self._system.free.damping if self.rayleigh is None else {}
        images = {term: matrix(vectors) for term, matrix in terms.items()}
        for term, image in images.items():
            self._damping[term, :, new] = columns = space.test(image)
            self._damping[term, new] = columns.T
        self.images.append(count, images, accuracy, likely_known)

    def added_to(
        self, system: ProjectedSystem, in_basis: Array, output_damping: Array, is_cluster: Array
    ) -> ProjectedSystem:
        """The projected system with these terms. `in_basis` is `W` in coordinates of `X`."""
        sources, _, stiffness, mass = system.generators
        free = slice(len(system.has_boundary_values), None)

        def as_tested(coordinates: Array, tested: Array) -> Array:
            """Along `W` a product is more accurate than a solve, by the condition of `E`."""
            return coordinates + in_basis @ (tested - in_basis.T @ coordinates)

        grams = system.mass[:, free, free], system.stiffness[:, free, free]
        for part, tested in zip((sources, mass, stiffness), (system.loads, *grams), strict=True):
            system.residual[..., part] = as_tested(system.residual[..., part], tested)
        damping, defects = self._damping, self.images.defects
        residual = as_tested(self.images.coordinates, damping)
        if self.rayleigh is not None:
            alpha, beta = self.rayleigh
            damping = (alpha * system.mass + beta * system.stiffness)[:, free, free]
            residual = alpha * system.residual[..., mass] + beta * system.residual[..., stiffness]
            defects = (
                abs(alpha) * system.defects[:, mass] + abs(beta) * system.defects[:, stiffness]
            )
        arrays = WaveArrays(
            damping=damping,
            momentum=self._momentum,
            output_damping=output_damping,
            is_cluster=is_cluster,
            **self._constants,
        )
        return replace(
            system,
            residual=np.concatenate([system.residual, residual], axis=2),
            defects=np.hstack([system.defects, defects]),
            waves=arrays,
        )


def _rayleigh(system: FullSystem) -> tuple[float, float] | None:
    """`alpha` and `beta`, if the damping is `alpha M + beta A` to the rounding of each row."""
    free, layout = system.free, system.free.layout
    if not layout.any(np.array([matrix.rows.data.any() for matrix in free.damping.values()])):
        return 0.0, 0.0
    if any(set(terms) != {0} for terms in free.operators.values()):
        return None
    matrices: list[SparseMatrix] = [free.mass[0], free.stiffness[0], free.damping[0]]
    probes, sizes = layout.random(_PROBES), matrices[2].row_magnitudes()
    if layout.any(sizes == 0):
        return None
    *parts, rest = ((matrix(probes) / sizes).ravel() for matrix in matrices)
    lengths = layout.norms(np.array(parts)).clip(np.finfo(float).tiny)
    units, factors = np.array(parts) / lengths[:, None], np.zeros(2)
    inverse = np.linalg.pinv(layout.sum(units @ units.T))
    for _ in range(2):  # The second pass mends the rounding of the normal equations.
        factors += inverse @ layout.sum(units @ (rest - factors @ units))
    factors *= (
        layout.max(np.abs(units).max(axis=1, initial=0)) * np.abs(factors) > ASSEMBLY_ROUNDING / 8
    )
    if layout.any(np.abs(rest - factors @ units) > ASSEMBLY_ROUNDING):
        return None
    alpha, beta = layout.comm.bcast(factors / lengths).tolist()
    return alpha, beta
