"""A sharper dual norm where a term of the energy is far larger than in the reference.

The manual's page on the bound has the proof, under "Parameters".
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from ...common.checks import TINY, Array
from ..integrators.history import ROUNDING
from ..parameters import corners, split_off_reference
from ..system import ProjectedSystem

_LARGE = 100  # Times the reference. A smaller term loosens a bound by too little for the work.
_DEFECT_SHARE = 0.03  # Of a norm: what the defects of one term, or rounding, may add to it.
_MOST_DOUBT = 2.0  # Far outside the ranges they add more, and the plain norm may be the better.
_NEGLIGIBLE = 0.01  # Of the reference energy: a direction that adds less is left out.


@dataclass(frozen=True, eq=False)
class Sharpening:
    """A contraction of Riesz coordinates, after which their norm still bounds the dual norm.

    Attributes:
        axes: Orthonormal columns, along which the energy is known to exceed the reference.
        root: The Cholesky factor of that energy on them.
        doubt: A factor on the norm, for inexact solves and rounding.
    """

    axes: Array
    root: Array
    doubt: float

    def __call__(self, coordinates: Array) -> Array:
        """The contracted columns."""
        along = self.axes.T @ coordinates
        shrunk = scipy.linalg.solve_triangular(self.root, along, lower=True, check_finite=False)
        return coordinates + self.axes @ (shrunk - along)

    def undone(self, coordinates: Array) -> Array:
        """The reverse."""
        along = self.axes.T @ coordinates
        return coordinates + self.axes @ (self.root @ along - along)


class LargeTerms:
    """What `W` shows of the terms that are large somewhere in the ranges: their Nyström parts.

    Attributes:
        most: By term, its largest multiple beside the reference energy; 0 if it is never large.
    """

    def __init__(self, system: ProjectedSystem) -> None:
        self._limits, parameters = system.energy_limits, system.parameters
        self.most = np.zeros(len(system.mass))
        if not system.symmetric or system.waves or not parameters.names or not system.dimension:
            return
        most = np.max([self._excesses(parameters.weights(c)) for c in corners(parameters)], axis=0)
        self._largest, self._defects, factors = 0 * most, 0 * most, []
        for term in np.flatnonzero(most * self._limits[2] > _LARGE).tolist():
            factor, self._largest[term], defect = _nystrom(system, term, most[term])
            if most[term] * self._largest[term] > _LARGE:
                self.most[term], self._defects[term] = most[term], defect
                factors.append(factor)
        if factors:
            self._axes, self._factor = np.linalg.qr(np.hstack(factors))
            self._terms = np.repeat(np.flatnonzero(self.most), [f.shape[1] for f in factors])

    @staticmethod
    def of(system: ProjectedSystem) -> "LargeTerms":
        """Found once for each system."""
        if system not in _KNOWN:
            _KNOWN[system] = LargeTerms(system)
        return _KNOWN[system]

    def _excesses(self, weights: Array) -> Array:
        coercivity, excesses = split_off_reference(self._limits, weights)
        return excesses / coercivity if coercivity > 0 else 0 * excesses

    def sharpening(self, weights: Array) -> Sharpening | None:
        """That at some weights of the terms; None if it would gain nothing."""
        if not self.most.any() or not len(self._terms):
            return None
        roots = np.sqrt(self._excesses(weights))
        factor, doubt = self._factor * roots[self._terms], 1 + float(roots @ self._defects)
        energy = np.eye(len(factor)) + factor @ factor.T
        rounding = ROUNDING * np.trace(energy)
        if not factor.any() or rounding > _DEFECT_SHARE or doubt > _MOST_DOUBT:
            return None
        return Sharpening(self._axes, np.linalg.cholesky(energy), doubt * np.sqrt(1 + rounding))


def _nystrom(system: ProjectedSystem, term: int, most: float) -> tuple[Array, float, float]:
    """`F`, with the term above `F F^T` but for a defect; its largest value on `W`; that defect."""
    _, _, stiffness, mass = system.generators
    lift = max(-system.energy_limits[1, term], 0)
    images, defects = (
        array[term, ..., stiffness] + array[term, ..., mass] * system.energy_shift
        for array in (system.residual, system.defects)
    )
    gram = system.energy_terms[term]
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    defect = np.linalg.norm(defects) + lift + ROUNDING * np.linalg.norm(images)
    rounding = ROUNDING * np.linalg.norm(values) - min(values[0], 0)
    floors = (values + lift + rounding + most * (defect / _DEFECT_SHARE) ** 2).clip(TINY)
    factor = images @ vectors / np.sqrt(floors)
    kept = most * np.sum(factor**2, axis=0) > _NEGLIGIBLE
    return factor[:, kept], values[-1], float(defect / np.sqrt(floors[kept].min(initial=np.inf)))


_KNOWN = WeakKeyDictionary[ProjectedSystem, LargeTerms]()
