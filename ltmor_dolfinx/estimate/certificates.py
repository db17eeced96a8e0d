"""What a theorem proves of the solution on the trial space: its field, components and outputs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..common.checks import EPS, Array
from ..common.dense import ratios
from ..rom.outputs import OutputTolerances

ROUNDING_MARGIN = 8  # A bound comes no closer to its own allowance for rounding.
FIELD_ROUNDING = 4 * EPS  # Of the sum of `u0` and its change.

SolverErrors = dict[str, Array]
"""For each functional of a residual, by the name of its part: what inexact solves add."""


def total(errors: SolverErrors) -> float:
    """Return the sum over all functionals."""
    return float(np.concatenate(list(errors.values())).sum()) if errors else 0.0


@dataclass(frozen=True)
class DualNorms:
    """Norms in time of the functionals that drive the error of the free unknowns.

    Attributes:
        residual: The residual, with its solver errors.
        data: The error of the signals.
        peak_data: The error of the signals at its worst time, where that is known.
        noise: The rounding error of `E`.
        dropped_load: The constant load that was dropped as rounding.
    """

    residual: float = np.inf
    data: float = 0.0
    peak_data: float = 0.0
    noise: float = 0.0
    dropped_load: float = 0.0


@dataclass(frozen=True, eq=False)
class Certificate:
    """A bound on the error of the solution on `W`, in parts that add up.

    Attributes:
        residual: The part from the residual, which a larger `W` lowers.
        solver_errors: The part from inexact linear solves.
        data: The part from the approximation of the signals.
        rounding: How much of `residual` is an allowance for rounding.
        gain: The factor from the dual norm of the residual to its part.
        size: The smaller of the norms of `u` and `u - u0` on `W`.
        scale: A lower bound on the same for the finite element solution.
        dual_norms: For heat: what drives the error, before `gain`.
        of_offset: How much of `rounding` is that of the field itself and of a dropped load.
        cutoff: The frequency above which the residual does not count.
    """

    residual: float
    solver_errors: SolverErrors
    data: float
    rounding: float
    gain: float
    size: float
    scale: float
    dual_norms: DualNorms = field(default_factory=DualNorms)
    of_offset: float = 0.0
    cutoff: float = np.inf

    @classmethod
    def unknown(cls) -> Self:
        """Return the certificate of a run for which no bound holds."""
        return cls(np.inf, {}, 0.0, 0.0, np.inf, 0.0, 0.0)

    @cached_property
    def error(self) -> float:
        """The absolute bound on the error of the field."""
        return self.residual + total(self.solver_errors) + self.data

    def without_offset(self) -> "Certificate":
        """Return it without `of_offset`, for a response that is only added to a larger one."""
        residual, rounding = self.residual - self.of_offset, self.rounding - self.of_offset
        scale = self.scale + self.of_offset * (self.scale > 0)
        return replace(self, residual=residual, rounding=rounding, scale=scale, of_offset=0.0)

    def relative(self, distance: float = 0.0) -> float:
        """The relative bound for a field at `distance` from the solution on `W`."""
        error = self.error + distance
        if error == 0:
            return 0.0
        return float(error / self.scale) if self.scale > 0 and np.isfinite(error) else np.inf


@dataclass(frozen=True, eq=False)
class ComponentCertificate:
    """Bounds on the error of each component on `W`.

    Attributes:
        error: The absolute bound, which is the same for all.
        sizes: For each, the smaller of the norms of `u` and `u - u0`; 0 if lost in rounding.
        at_rest: For each component, whether it does not move.
        floor: The level of rounding, to which those are held.
    """

    error: float
    sizes: Array
    at_rest: Array
    floor: float

    @classmethod
    def unknown(cls, count: int) -> "ComponentCertificate":
        """Return the certificate of so many components for which no bound holds."""
        return cls(np.inf, np.zeros(count), np.zeros(count, bool), 0.0)

    def scales(self, tol: float, least: float = 0.0) -> Array:
        """Return each error's denominator. The floor of a component at rest counts as `tol`."""
        return np.maximum(np.where(self.at_rest, self.floor / tol, self.sizes - self.error), least)

    def relative(self, tol: float, distances: Array, least: float = 0.0) -> Array:
        """The relative bounds for a field whose components are at `distances` from that on `W`."""
        return ratios(self.error + distances, self.scales(tol, least))


@dataclass(frozen=True, eq=False)
class OutputCertificate:
    """Bounds on the error of each output on `W`, at all times, in parts that add up.

    Attributes:
        projected: From the residual. A larger `W` lowers both it and the gain that it meets.
        data: From the approximation of the signals.
        rounding: From rounding, and from the error of the modes.
        noise: How much of `rounding` extended precision would remove.
        modes: How much of `rounding` more accurate modes would remove.
        gains: The adjoint's gains, or less where the steps of a scheme give less.
        floors: The level of rounding, to which an output that does not move is held.
    """

    projected: Array
    data: Array
    rounding: Array
    noise: Array
    modes: Array
    gains: Array
    floors: Array

    @classmethod
    def unknown(cls, rows: int) -> "OutputCertificate":
        """Return the certificate of so many rows for which no bound holds."""
        return cls(np.full(rows, np.inf), *np.zeros((6, rows)))

    @property
    def error(self) -> Array:
        """The absolute bound on the error of each output."""
        return self.projected + self.data + self.rounding

    def bound_ratios(self, bounds: Array, ranges: Array, tolerances: OutputTolerances) -> Array:
        """`bounds` over what the tolerances allow, for outputs with these `ranges` on `W`."""
        # The true range may be smaller by the error at both of its ends.
        certain = np.maximum(ranges - 2 * np.minimum(self.error, ranges), 0)
        return ratios(bounds, tolerances.limits(certain, self.floors))
