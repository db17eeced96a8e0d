"""Telling a balance of the data from its rounding, so that a body at rest stays exactly at rest."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, EPS, Array
from ...linalg.ranks import Layout
from ...linalg.sparse import weighted_sum
from ..system.full_system import FullSystem
from ..system.ports import Vectors

_BESIDE_NEIGHBOURS = 1e-12  # A boundary value this small beside those around it may be a zero.
_PRODUCT_ROUNDING = 16  # Units of rounding in the product of a row with a vector that varies.
_SUM_ROUNDING = 8 * EPS  # Of a sum of a few loads.
_MOST_DROPPED = 1e-3  # Of a load: however noisy `A u0` is, more than this does not cancel.


def initial_with_exact_zeros(system: FullSystem) -> Array:
    """Return `u0` with exact zeros for the likes of `sin(pi)` on the Dirichlet boundary."""
    mass, size = weighted_sum(system.pencil.mass, system.reference), np.abs(system.initial)
    nearby = mass.magnitude(system.initial) / np.where(mass.diagonal > 0, mass.diagonal, np.inf)
    peaks = np.abs(extremes(system, system.initial)).max(axis=0)[system.unknowns.components]
    is_rounding = size <= np.minimum(_BESIDE_NEIGHBOURS * nearby, ASSEMBLY_ROUNDING * peaks)
    return np.where(system.unknowns.fixed & is_rounding, 0, system.initial)


def extremes(system: FullSystem, field: Array) -> Array:
    """The largest and the least value of each component."""
    parts = [field[system.unknowns.components == c] for c in range(system.unknowns.component_count)]
    largest = [[(sign * part).max(initial=-np.inf) for part in parts] for sign in (1, -1)]
    return system.layout.max(largest) * [[1], [-1]]


def offsets(system: FullSystem) -> Array:
    """Return for each component the middle of `u0` if that keeps one sign, as 300 K does; or 0."""
    high, low = extremes(system, system.initial)
    return np.where(np.sign(high) * np.sign(low) > 0, (high + low) / 2, 0.0)


@dataclass(frozen=True, eq=False)
class Reaction:
    """The product `A u0` by affine term, with its rounding error.

    Attributes:
        exact: The product as it was computed.
        clean: The product with zeros for the entries that may be rounding alone.
        noise: The size of that rounding.
    """

    exact: Vectors
    clean: Vectors
    noise: Vectors


def initial_reaction(system: FullSystem, initial: Array) -> Reaction:
    """Return `A u0`, with the offset taken apart so that 300 K leave the least rounding."""
    levels = offsets(system)
    offset = levels[system.unknowns.components]
    variation = initial - offset
    ones = 1.0 * (system.unknowns.components == np.flatnonzero(levels)[:, None])
    reaction = Reaction({}, {}, {})
    for term, matrix in system.pencil.stiffness.items():
        sums = rounding = np.zeros(len(initial))
        if levels.any():
            precise = matrix.extended() if system.offset_image is None else matrix
            sums = levels[levels != 0] @ precise(ones)
            rounding = ASSEMBLY_ROUNDING * matrix.magnitude(offset)
        if system.offset_image is not None:
            # The form knows that a constant has no gradient, which the rounded matrix does not.
            # With another rule of quadrature it may differ by more; then the matrix decides.
            by_form = system.offset_image.get(term, 0 * sums)
            agrees = np.abs(by_form - sums) <= rounding
            sums = np.where(agrees, by_form, sums)
            rounding = np.where(agrees, ASSEMBLY_ROUNDING * np.abs(by_form), rounding)
        change = matrix(variation)
        noise = EPS * matrix.magnitude(
            _PRODUCT_ROUNDING * np.abs(variation) + np.abs(offset) * (variation != 0)
        )
        reaction.exact[term], reaction.noise[term] = sums + change, rounding + noise
        reaction.clean[term] = _without_noise(sums, rounding) + _without_noise(change, noise)
    return reaction


def _without_noise(values: Array, noise: Array) -> Array:
    return np.where(np.abs(values) <= noise, 0, values)


@dataclass(eq=False)
class Balance:
    """A sum of vectors, by term, in which entries that cancel to rounding count as zero.

    Attributes:
        start: What the sum starts from.
        noise: The rounding error of `start`.
        rows: The entries that matter.
        added: The sum without `start`.
    """

    start: dict[int, Array]
    noise: dict[int, Array]
    rows: Array
    added: dict[int, Array] = field(default_factory=dict)
    sizes: dict[int, Array] = field(default_factory=dict)

    def add(self, vectors: dict[int, Array], factor: float) -> None:
        """Add a multiple of `vectors`."""
        for term, vector in vectors.items():
            self.added[term] = self.added.get(term, 0) + factor * vector
            self.sizes[term] = self.sizes.get(term, 0) + np.abs(factor * vector)

    def add_if_it_cancels(self, vectors: dict[int, Array], factor: float, layout: Layout) -> bool:
        """Add a multiple of `vectors` if more of the sum is then zero. Collective."""
        if factor == 0:
            return False
        trial = replace(self, added=dict(self.added), sizes=dict(self.sizes))
        trial.add(vectors, factor)
        before, after = layout.sum(
            [sum(map(np.count_nonzero, balance.net().values())) for balance in (self, trial)]
        )
        if after < before:
            self.added, self.sizes = trial.added, trial.sizes
        return bool(after < before)

    def net(self) -> dict[int, Array]:
        """The sum on `rows`, and zero elsewhere."""
        net = {}
        for term in sorted({*self.start, *self.added}):
            size = self.sizes.get(term, np.zeros(len(self.rows)))
            noise = np.minimum(self.noise.get(term, 0) + _SUM_ROUNDING * size, _MOST_DROPPED * size)
            total = self.start.get(term, 0 * size) + self.added.get(term, 0 * size)
            net[term] = self.rows * _without_noise(total, noise)
        return net
