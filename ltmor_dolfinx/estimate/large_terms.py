"""A sharper dual norm where a term of the energy is far larger than in the reference.

The manual's page of proofs for heat derives it, under "Parameters".
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from ..common.checks import ROUNDING, TINY, Array
from ..rom.parameters.ranges import corners
from ..rom.stability import split_off_reference
from ..rom.system import ReducedSystem

_LARGE = 100  # Times the reference. A smaller term loosens a bound by too little for the work.
_SOLVER_ERROR_SHARE = (
    0.03  # Of a norm: what the solver errors of one term, or rounding, may add to it.
)
_MOST_MARGIN = 2.0  # Far outside the ranges they add more, and the plain norm may be the better.
_NEGLIGIBLE = 0.01  # Of the reference energy: a direction that adds less is left out.


@dataclass(frozen=True, eq=False)
class NystromCorrection:
    """A contraction of Riesz coordinates, after which their norm still bounds the dual norm.

    Attributes:
        axes: Orthonormal columns, along which the energy is known to exceed the reference.
        root: The Cholesky factor of that energy on them.
        margin: A factor on the norm, for inexact solves and rounding.
    """

    axes: Array
    root: Array
    margin: float

    def __call__(self, coordinates: Array) -> Array:
        """Return columns of coordinates, contracted."""
        along = self.axes.T @ coordinates
        shrunk = scipy.linalg.solve_triangular(self.root, along, lower=True, check_finite=False)
        return coordinates + self.axes @ (shrunk - along)

    def undone(self, coordinates: Array) -> Array:
        """Return the columns of which these are the contractions."""
        along = self.axes.T @ coordinates
        return coordinates + self.axes @ (self.root @ along - along)


class LargeTerms:
    """The Nyström approximations on `W` of the terms that are large somewhere in the ranges.

    Attributes:
        most: By term, its largest multiple beside the reference energy; 0 if it is never large.
    """

    def __init__(self, system: ReducedSystem) -> None:
        self._limits, parameters = system.stability.energy_limits, system.parameters
        self.most = np.zeros(len(system.mass))
        if not system.symmetric or system.waves or not parameters.names or not system.dimension:
            return
        most = np.max([self._multiples(parameters.weights(c)) for c in corners(parameters)], axis=0)
        self._largest, self._solver_errors, factors = 0 * most, 0 * most, []
        for term in np.flatnonzero(most * self._limits[2] > _LARGE).tolist():
            factor, self._largest[term], solver_error = _nystrom(system, term, most[term])
            if most[term] * self._largest[term] > _LARGE:
                self.most[term], self._solver_errors[term] = most[term], solver_error
                factors.append(factor)
        if factors:
            self._axes, self._factor = np.linalg.qr(np.hstack(factors))
            self._terms = np.repeat(np.flatnonzero(self.most), [f.shape[1] for f in factors])

    @staticmethod
    def of(system: ReducedSystem) -> "LargeTerms":
        """Return the large terms of a system, which are found once and kept while it lives."""
        if system not in _KNOWN:
            _KNOWN[system] = LargeTerms(system)
        return _KNOWN[system]

    def _multiples(self, weights: Array) -> Array:
        coercivity, multiples = split_off_reference(self._limits, weights)
        return multiples / coercivity if coercivity > 0 else 0 * multiples

    def correction(self, weights: Array) -> NystromCorrection | None:
        """Return the correction at some weights of the terms; None if it would gain nothing."""
        if not self.most.any() or not len(self._terms):
            return None
        roots = np.sqrt(self._multiples(weights))
        factor, margin = self._factor * roots[self._terms], 1 + float(roots @ self._solver_errors)
        energy = np.eye(len(factor)) + factor @ factor.T
        rounding = ROUNDING * np.trace(energy)
        if not factor.any() or rounding > _SOLVER_ERROR_SHARE or margin > _MOST_MARGIN:
            return None
        return NystromCorrection(
            self._axes, np.linalg.cholesky(energy), margin * np.sqrt(1 + rounding)
        )


def _nystrom(system: ReducedSystem, term: int, most: float) -> tuple[Array, float, float]:
    """A factor `F` with `F F^T` below the term, the term's peak on `W`, and the error of `F`."""
    lift = max(-system.stability.energy_limits[1, term], 0)
    of_energy = system.residual["stiffness"] + system.residual["mass"] * system.energy_shift
    images, solver_errors = of_energy.coordinates[term], of_energy.solver_errors[term]
    gram = system.energy_terms[term]
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    solver_error = np.linalg.norm(solver_errors) + lift + ROUNDING * np.linalg.norm(images)
    rounding = ROUNDING * np.linalg.norm(values) - min(values[0], 0)
    floors = (values + lift + rounding + most * (solver_error / _SOLVER_ERROR_SHARE) ** 2).clip(
        TINY
    )
    factor = images @ vectors / np.sqrt(floors)
    kept = most * np.sum(factor**2, axis=0) > _NEGLIGIBLE
    return (
        factor[:, kept],
        values[-1],
        float(solver_error / np.sqrt(floors[kept].min(initial=np.inf))),
    )


_KNOWN = WeakKeyDictionary[ReducedSystem, LargeTerms]()
