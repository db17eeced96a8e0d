"""The generators of the residual of a growing space, and those that follow from the others."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...full.liftings.sources import Sources
from ...full.system.full_system import FullSystem
from ...full.system.ports import Vectors
from ...linalg.orthonormal import OrthonormalBasis
from ...linalg.sparse import SparseMatrix
from ...online.system import ProjectedSystem
from ..space.wave_terms import WaveTerms
from .adjoint_terms import OutputTerms
from .riesz import Generators, RieszBasis

Term = TypeVar("Term")

_COUPLING_ACCURACY = 1e-4  # The couplings enter the bound at second order.


class ResidualTerms:
    """The sources, their couplings, `A W` and `M W`.

    Args:
        system: The problem.
        basis: The Riesz basis.
        sources: Its known fields and right-hand sides.
        shift: The factor on `M` in `E`.
        accuracy: That of the sources, relative.

    Attributes:
        has_one_term: Whether the operators have no parameter.
        mass_images: `M W`.
    """

    def __init__(
        self, system: FullSystem, basis: RieszBasis, sources: Sources, shift: float, accuracy: float
    ) -> None:
        self._system, self._sources, self._shift = system, sources, shift
        self.has_one_term = {*system.free.mass, *system.free.stiffness} == {0}
        # Then `A w = E w - shift M w`, and `w` represents `E w`: term 0 of `A` needs no solves.
        has_signals = bool(system.parameters.signals) and 0 in system.free.stiffness
        self._energy_is_operator = system.operators.symmetric and (self.has_one_term or has_signals)
        self._loads, self._couplings, self._stiffness_images, self.mass_images = (
            Generators(basis, len(system.reference)) for _ in range(4)
        )
        self._loads.append(sources.loads.shape[1], dict(enumerate(sources.loads)), accuracy)
        self._couplings.append(len(sources.fields), self._coupling_terms(), _COUPLING_ACCURACY)

    def _coupling_terms(self) -> Vectors:
        """`E` times the known fields with Dirichlet values, unless they are loads already."""
        system, sources = self._system, self._sources
        wanted = sources.has_boundary_values.copy()
        wanted[1:] &= not system.operators.symmetric
        terms = {q: image * wanted[:, None] for q, image in sources.stiffness_images.items()}
        wanted[
            1:
        ] &= not system.operators.has_symmetric_mass  # Or `M` times a lifting is zero here.
        for term, image in sources.mass_images.items():
            terms[term] = terms.get(term, 0) + wanted[:, None] * image * self._shift
        return {term: image[:, ~system.unknowns.fixed] for term, image in terms.items()}

    def _solved_for(self, terms: dict[int, Term]) -> dict[int, Term]:
        """Those of `A` whose images need solves of their own."""
        return {q: term for q, term in terms.items() if q or not self._energy_is_operator}

    def extend(
        self,
        space: OrthonormalBasis,
        images: tuple[Vectors, Vectors],
        waves: WaveTerms | None,
        accuracy: float,
        from_residual: bool,
    ) -> None:
        """Add `A` and `M` times the new vectors of `space`. See `TrialSpace.take_in`."""
        (stiffness, mass), count = images, space.size - self._stiffness_images.defects.shape[1]
        # With a damping of its own, it is `C x` that is a mix of the others.
        is_mix = from_residual and self._energy_is_operator
        has_damping = waves is not None and waves.rayleigh is None
        if self.mass_images.defects.shape[1] < space.size:  # Or Lanczos has them already.
            self.mass_images.append(count, mass, accuracy, is_mix and not has_damping)
        if waves is not None:
            waves.extend(space, count, accuracy, is_mix)
        is_mix = from_residual and self.has_one_term and waves is None
        self._stiffness_images.append(count, self._solved_for(stiffness), accuracy, is_mix)

    def tighten(
        self,
        factors: Array,
        projected: ProjectedSystem,
        space: Array,
        outputs: OutputTerms,
        waves: WaveTerms | None,
    ) -> bool:
        """See `TrialSpace.tighten`. `space` is `W`."""
        loads, _, stiffness, mass = (factors[part] for part in projected.generators)
        rows, transposed, inertia = (factors[part] for part in projected.adjoint_generators)
        if outputs.by_energy:
            stiffness, mass, inertia = np.minimum([stiffness, mass, inertia], transposed)
        damping = factors[projected.damping_generators]
        if waves is not None and waves.rayleigh is not None:
            stiffness, mass = np.minimum(stiffness, damping), np.minimum(mass, damping)
        if self._energy_is_operator:
            mass = np.minimum(mass, stiffness)

        def images(terms: dict[int, SparseMatrix]) -> Callable[[Array], Vectors]:
            def of(indices: Array) -> Vectors:
                vectors = space[indices]
                return {term: matrix(vectors) for term, matrix in terms.items()}

            return of

        free, shrunk = self._system.free, False
        groups: list[tuple[Generators, Array, Callable[[Array], Vectors]]] = [
            (self._loads, loads, lambda i: dict(enumerate(self._sources.loads[:, i]))),
            (self._stiffness_images, stiffness, images(self._solved_for(free.stiffness))),
            (self.mass_images, mass, images(free.mass)),
        ]
        functionals = outputs.functionals(space)
        groups += zip(outputs.generators, (rows, transposed, inertia), functionals, strict=True)
        if waves is not None:
            groups.append((waves.images, damping, images(free.damping)))
        for generators, wanted, of_indices in groups:
            shrunk |= generators.tighten(wanted, of_indices)
        return shrunk

    def arrays(self, in_basis: Array, outputs: OutputTerms) -> tuple[Array, Array]:
        """`residual` and `defects` of a `ProjectedSystem`, given `W` in the Riesz basis."""
        system, sources, shift = self._system, self._sources, self._shift
        parts = [self._loads, self._couplings, self._stiffness_images, self.mass_images]
        parts += outputs.generators
        residual = np.concatenate([part.coordinates for part in parts], axis=2)
        defects = np.concatenate([part.defects for part in parts], axis=1)
        ends = np.cumsum([part.defects.shape[1] for part in parts])
        loads, couplings, stiffness, mass, rows, transposed, _ = ends
        if system.operators.symmetric:
            liftings = len(sources.columns.vectors) + np.arange(len(sources.fields) - 1)
            residual[..., loads + 1 : couplings] = -residual[..., liftings]
            defects[:, loads + 1 : couplings] = defects[:, liftings]
        images, inertia = slice(couplings, stiffness), slice(stiffness, mass)
        if self._energy_is_operator:
            others = residual[..., images] + shift * residual[..., inertia]
            residual[0, :, images] = in_basis - combine(system.reference, others)
            others = defects[:, images] + shift * defects[:, inertia]
            defects[0, images] = np.abs(system.reference) @ others
        if outputs.by_energy:  # `A^T = 2 E - shift (M + M^T) - A`.
            flipped = inertia if system.operators.has_symmetric_mass else slice(transposed, None)
            both = shift * (residual[0, :, inertia] + residual[0, :, flipped])
            residual[0, :, rows:transposed] = 2 * in_basis - both - residual[0, :, images]
            both = shift * (defects[:, inertia] + defects[:, flipped])
            defects[:, rows:transposed] = both + defects[:, images]
        return residual, defects
