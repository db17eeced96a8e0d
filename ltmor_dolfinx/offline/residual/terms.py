"""The parts of the residual of a growing space, of which some follow from others with no solve."""

from functools import partial
from typing import Any

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...full.liftings.massless import MasslessSolver
from ...full.liftings.sources import Sources
from ...full.system.full_system import FullSystem
from ...full.system.ports import Vectors
from ...rom.residual import Residual, transposed_part
from ..tactics import tactics_for
from .representatives import Representatives
from .riesz import RieszBasis

_COUPLING_ACCURACY = 1e-4  # The couplings enter the bound at second order.
_UNSOLVED = 1e100  # An accuracy that any solver error meets.
_NORM_ACCURACY = 0.1  # For the rows of a wave's outputs, whose dual norms alone count.


class ResidualTerms:
    """The Riesz representatives of all parts that `rom.residual` names.

    Args:
        system: The problem.
        basis: The Riesz basis.
        sources: The known fields and the right-hand sides.
        outputs: The rows of the outputs, by affine term, row and free unknown.
        shift: The factor on `M` in `E`.
        accuracy: The relative accuracy of the sources.
        rayleigh: The factors on `M` and `A`, if there is a damping and it is their sum.
        balancer: If the adjoints may take their own part without mass, the solver for that part.

    Attributes:
        transpose_follows: Whether `A^T W` follows from `E W` and the other parts.
    """

    def __init__(
        self,
        system: FullSystem,
        basis: RieszBasis,
        sources: Sources,
        outputs: Array,
        shift: float,
        accuracy: float,
        rayleigh: tuple[float, float] | None,
        balancer: MasslessSolver | None,
    ) -> None:
        self._system, self._sources, self._shift = system, sources, shift
        self._rows, operators = outputs, system.operators
        self._rayleigh, self._balancer, count = rayleigh, balancer, outputs.shape[1]
        # Then `A w = E w - shift M w`, and `w` represents `E w`: term 0 of `A` needs no solves.
        has_signals = bool(system.parameters.signals) and 0 in system.free.stiffness
        self._stiffness_follows = operators.symmetric and (operators.has_one_term or has_signals)
        has_adjoints = count > 0 and not operators.symmetric
        self.transpose_follows = has_adjoints and operators.has_one_term and balancer is None

        names = ["sources", "couplings", "stiffness", "mass", "outputs"]
        names += ["stiffness_transposed"] * has_adjoints
        names += ["mass_transposed"] * (has_adjoints and not operators.has_symmetric_mass)
        names += [name for name in system.free.operators if name not in names]
        self._parts = parts = {
            name: Representatives(basis, len(system.reference)) for name in names
        }
        parts["sources"].append(sources.loads.shape[1], dict(enumerate(sources.loads)), accuracy)
        parts["couplings"].append(len(sources.fields), self._couplings(), _COUPLING_ACCURACY)
        # An output costs a solve only once its adjoint is wanted. Until then it is mostly error.
        waits = tactics_for(system).has_adjoints
        goal = _UNSOLVED if waits else _NORM_ACCURACY
        parts["outputs"].append(count, dict(enumerate(self._rows)), goal, likely_known=waits)

    def _couplings(self) -> Vectors:
        """`E` times the known fields with Dirichlet values, unless they are loads already."""
        system, sources = self._system, self._sources
        wanted = sources.known.has_boundary_values.copy()
        wanted[1:] &= not system.operators.symmetric
        terms = {q: image * wanted[:, None] for q, image in sources.stiffness_images.items()}
        # With a symmetric mass, `M` times a lifting is zero here.
        wanted[1:] &= not system.operators.has_symmetric_mass
        for term, image in sources.mass_images.items():
            terms[term] = terms.get(term, 0) + wanted[:, None] * image * self._shift
        return {term: image[:, ~system.unknowns.fixed] for term, image in terms.items()}

    def _solved_for(self, name: str, terms: dict[int, Any]) -> dict[int, Any]:
        """The affine terms of a part that need solves of their own."""
        if name == "stiffness" and self._stiffness_follows:
            return {term: value for term, value in terms.items() if term}
        follows = {"stiffness_transposed": self.transpose_follows, "damping": self._rayleigh}
        return {} if follows.get(name) else terms

    def _images(self, name: str, vectors: Array) -> Vectors:
        """The functionals of a part that is an operator, or its transpose, times some vectors."""
        operator, _, is_transposed = name.partition("_")
        if name == "stiffness_transposed" and self._balancer is not None:
            vectors = self._balancer.balanced(vectors)
        terms = self._solved_for(name, self._system.free.operators[operator])
        return {q: (a.transposed if is_transposed else a)(vectors) for q, a in terms.items()}

    def extend(
        self,
        vectors: Array,
        size: int,
        images: dict[str, Vectors],
        accuracy: float,
        from_residual: bool,
    ) -> None:
        """Add the functionals of the last vectors of the trial space.

        Args:
            vectors: Those vectors.
            size: The size of the space with them.
            images: The operators and their transposes times the vectors, by the names of the parts.
            accuracy: The relative accuracy of the representatives.
            from_residual: Whether the vectors are solutions for residuals as right-hand sides.
        """
        system = self._system
        if self._balancer is not None and "stiffness_transposed" in self._parts:
            images = images | {
                "stiffness_transposed": self._images("stiffness_transposed", vectors)
            }
        is_mix, has_damping = from_residual and self._stiffness_follows, "damping" in self._parts
        likely_known = {
            "stiffness_transposed": False,
            "mass_transposed": False,
            # With a damping of its own, it is `C x` that is a mix of the others.
            "mass": is_mix and (self._rayleigh is not None or not has_damping),
            "damping": is_mix,
            "stiffness": from_residual and system.operators.has_one_term and not has_damping,
        }
        for name, is_known in likely_known.items():
            part = self._parts.get(name)
            if part is not None and part.solver_errors.shape[1] < size:  # Lanczos may be ahead.
                part.append(len(vectors), self._solved_for(name, images[name]), accuracy, is_known)

    def extend_mass(self, vectors: Array, accuracy: float, recurrence: int) -> None:
        """Add `M` times new vectors ahead of the other parts, for a step of Lanczos's method."""
        images = self._images("mass", vectors)
        self._parts["mass"].append(len(vectors), images, accuracy, recurrence=recurrence)

    def next_krylov_vectors(self, first: int) -> Array:
        """Return `E^-1 M` times the vectors of `W` from `first` on, in the Riesz basis."""
        return combine(self._system.reference, self._parts["mass"].coordinates[:, :, first:])

    def tighten(self, factors: dict[str, Array], space: Array) -> bool:
        """Shrink each solver error by its factor, given `W`. Return whether any could shrink."""
        factors = dict(factors)

        def pass_on(name: str, *sources: str) -> None:
            factors.update({each: np.minimum(factors[each], factors[name]) for each in sources})

        if self.transpose_follows:
            inertia = transposed_part(factors, "mass")
            pass_on("stiffness_transposed", "stiffness", "mass", inertia)
        if self._rayleigh is not None:
            pass_on("damping", "stiffness", "mass")
        if self._stiffness_follows:
            pass_on("stiffness", "mass")
        known = {"sources": self._sources.loads, "outputs": self._rows}

        def functionals(name: str, indices: Array) -> Vectors:
            if name in known:
                return dict(enumerate(known[name][:, indices]))
            return self._images(name, space[indices])

        parts = ((name, part) for name, part in self._parts.items() if name != "couplings")
        shrunk = [part.tighten(factors[name], partial(functionals, name)) for name, part in parts]
        return any(shrunk)

    def residual(self, in_basis: Array) -> Residual:
        """Return all parts, given the coordinates of `W` in the Riesz basis."""
        parts = {name: part.functionals() for name, part in self._parts.items()}
        sources, couplings, stiffness = (parts[n] for n in ("sources", "couplings", "stiffness"))
        if self._system.operators.symmetric:  # `E` times a lifting is then minus its source.
            liftings = len(self._sources.columns.vectors) + np.arange(len(self._sources.fields) - 1)
            couplings.coordinates[..., 1:] = -sources.coordinates[..., liftings]
            couplings.solver_errors[:, 1:] = sources.solver_errors[:, liftings]
        if self._stiffness_follows:
            others, reference = stiffness + parts["mass"] * self._shift, self._system.reference
            stiffness.coordinates[0] = in_basis - combine(reference, others.coordinates)
            stiffness.solver_errors[0] = np.abs(reference) @ others.solver_errors
        if self.transpose_follows:  # `A^T = 2 E - shift (M + M^T) - A`.
            masses = (parts["mass"] + parts[transposed_part(parts, "mass")]) * self._shift
            transposed = parts["stiffness_transposed"]
            transposed.coordinates[0] = (
                2 * in_basis - masses.coordinates[0] - stiffness.coordinates[0]
            )
            transposed.solver_errors[:] = masses.solver_errors + stiffness.solver_errors
        return parts
