"""Telling a balance of the data from its rounding, so that a body at rest stays exactly at rest."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._checks import EPS, Array
from .full_system import FullSystem
from .parallel import Layout
from .sparse import weighted_sum


def initial_with_exact_zeros(system: FullSystem) -> Array:
    """`u0`, without the likes of `sin(pi)` on the Dirichlet boundary."""
    mass = weighted_sum(system.pencil.mass, system.reference)
    nearby = mass.magnitude(system.initial) / mass.diagonal
    return np.where(system.fixed & (np.abs(system.initial) <= 1e-12 * nearby), 0, system.initial)


def initial_reaction(system: FullSystem, initial: Array) -> dict[int, Array]:
    """`A u0` by term, in which an offset of 300 K leaves no noise."""
    layout = system.layout
    high, low = layout.max([initial.max(initial=-np.inf), (-initial).max(initial=-np.inf)]) * [
        1,
        -1,
    ]
    offset = (high + low) / 2 if high * low > 0 else 0.0
    ones, variation = np.ones(len(initial)), initial - offset
    reaction = {}
    for term, matrix in system.pencil.stiffness.items():
        sums = _flushed(matrix(ones), 64 * EPS * matrix.magnitude(ones))
        noise = EPS * matrix.magnitude(16 * np.abs(variation) + abs(offset) * (variation != 0))
        reaction[term] = offset * sums + _flushed(matrix(variation), noise)
    return reaction


def _flushed(values: Array, noise: Array) -> Array:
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
            noise = np.minimum(self.noise.get(term, 0) + 8 * EPS * size, 1e-3 * size)
            total = self.start.get(term, 0 * size) + self.added.get(term, 0 * size)
            net[term] = self.rows * _flushed(total, noise)
        return net
