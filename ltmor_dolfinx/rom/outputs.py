"""The outputs of a reduced system: their matrices, their tolerances, and their rows in a run."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..common.dense import combine
from .liftings import LIFTING_ACCURACY, balancing, lifting_coefficients, lifting_misfit

_LIKELY_SHARE = 1e-4  # Of its range, for a tolerance in the units of an output.

EARLY_SHARE = 1e-3
"""The share of its final value below which a response need not keep to its own size."""

_LEAST_FINAL = 0.1  # Of its peak, for a response that has died away or swung back by the end.


@dataclass(frozen=True, eq=False)
class OutputMatrices:
    """The outputs as rows. The first axis of each array runs over the affine terms.

    The user's rows come first. They are followed by rows that correct the fluxes for a mass with
    parameters, and then by rows that cancel what the others read of fields without mass.

    Attributes:
        is_flux: For each of the user's rows, whether it is a `Flux`. It has no axis of terms.
        fields: What each row reads of each field.
        rates: What it reads of the highest derivative of each field.
        loads: What it reads of each column of the signals.
        norms: Bounds on the norm of each row in the inverse of the reference mass. There are none
            if the outputs have no bounds. Without a proof: the most that each row could read of a
            vector of the trial space.
        sizes: What each row would read of `u0` and the liftings if nothing cancelled.
        flux_mass: `m` between the test fields of the fluxes and their corrections.
        flux_residual: Orthonormal coordinates of `M` times those fields on the free unknowns.
        massless: Orthonormal coordinates of what each row reads of the unknowns without mass.
            Without parameters that is cancelled already, and there are none.
        start: What each of the user's rows reads of `u0` itself, if the mass is singular.
    """

    is_flux: Array
    fields: Array
    rates: Array
    loads: Array
    norms: Array
    sizes: Array
    flux_mass: Array
    flux_residual: Array
    massless: Array
    start: Array

    @property
    def has_bounds(self) -> bool:
        """Whether there are outputs, with all that their bounds need."""
        return bool(self.norms.size)


class OutputMixing:
    """The user's rows as combinations of all rows, at some weights of the affine terms.

    The combinations read neither the highest derivative of the free unknowns, nor any field
    without mass, since the error bound controls neither.

    Args:
        outputs: The matrices.
        weights: The weights of the affine terms.
        max_deviations: For each term that varies, how far its weight may be from `weights`.
        peak_weights: The largest magnitude of each weight.

    Attributes:
        matrix: The combinations, by the user's row and row of `outputs`.
        unbounded: For each of the user's rows, whether no such combination was found.
    """

    def __init__(
        self,
        outputs: OutputMatrices,
        weights: Array,
        max_deviations: Mapping[int, float],
        peak_weights: Array,
    ) -> None:
        self._weights, self._peak_weights, is_flux = weights, peak_weights, outputs.is_flux
        count, fluxes = len(is_flux), int(is_flux.sum())
        self.matrix = np.eye(count, count + max(outputs.flux_mass.shape[1] - fluxes, 0))
        mass, misfits = combine(weights, outputs.flux_mass), np.zeros(count)
        if self.matrix.shape[1] > count:
            self.matrix[is_flux, count:] = lifting_coefficients(mass, fluxes)[fluxes:].T
        misfits[is_flux] = lifting_misfit(combine(weights, outputs.flux_residual), mass, fluxes)
        self.unbounded = misfits > LIFTING_ACCURACY
        if outputs.massless.size:
            amounts, left = balancing(combine(weights, outputs.massless), self.matrix.T)
            self.matrix = np.hstack([self.matrix, amounts.T])
            drift = sum(
                most * np.linalg.norm(outputs.massless[term] @ self.matrix.T, axis=0)
                for term, most in max_deviations.items()
            )
            sizes = self.bound(np.linalg.norm(outputs.massless, axis=1))
            self.unbounded |= (left > LIFTING_ACCURACY) | (drift > LIFTING_ACCURACY * sizes)

    def __call__(self, by_term: Array) -> Array:
        """Return the user's rows of an array by affine term and row."""
        rows = combine(self._weights, by_term)
        return rows.copy() if len(rows) == len(self.matrix) else self.matrix @ rows

    def bound(self, by_term: Array) -> Array:
        """Return bounds for the user's rows over a run, from bounds by affine term and row."""
        rows = combine(self._peak_weights, by_term)
        return rows.copy() if len(rows) == len(self.matrix) else np.abs(self.matrix) @ rows


@dataclass(frozen=True, eq=False)
class OutputTolerances:
    """The tolerance of each row of the outputs: a share of its range or, if `absolute`, a number.

    Infinity asks for nothing.
    """

    values: Array
    absolute: Array

    @classmethod
    def none(cls, rows: int) -> "OutputTolerances":
        """Return tolerances that ask nothing of so many rows."""
        return cls(np.full(rows, np.inf), np.zeros(rows, bool))

    @property
    def wanted(self) -> Array:
        """For each row, whether it has a tolerance."""
        return np.isfinite(self.values)

    def shares(self, tol: float) -> Array:
        """Return each row's relative tolerance, with `tol` for one that is given in its units."""
        return np.where(self.absolute & self.wanted, tol, self.values)

    def finest(self, tol: float) -> float:
        """Return the least relative error that matters, beside a tolerance of the field."""
        shares = np.where(self.absolute & self.wanted, _LIKELY_SHARE, self.values)
        return float(shares.min(initial=tol))

    def limits(self, ranges: Array, floors: Array) -> Array:
        """The error allowed to each row. One whose range is within its floor is held to that."""
        limits = np.where(self.wanted, self.values, 0) * np.where(self.absolute, 1, ranges)
        limits = np.where(~self.absolute & (ranges <= floors), floors, limits)
        return np.where(self.wanted, limits, np.inf)


def response_scales(sizes: Array, finals: Array, peaks: Array) -> Array:
    """Return the sizes to which the errors of step responses are relative, under `t_min`.

    Args:
        sizes: By time and row, the largest magnitude of the responses to all inputs.
        finals: By row, that at `t_end`.
        peaks: By row, the largest over the run.
    """
    return np.asarray(np.maximum(sizes, EARLY_SHARE * np.maximum(finals, _LEAST_FINAL * peaks)))
