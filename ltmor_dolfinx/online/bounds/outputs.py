"""Bounds on the outputs, and their tolerances. The manual's page on the bound has the proof."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, History, Norm
from ..readout import Readout
from .adjoint import Adjoint
from .field import ROUNDING_MARGIN, Certificate

_AT_REST = 1e-13  # Of the most that a field of the solution's size could give to an output.
_USUAL_ERROR = 1e-12  # Relative; a larger rounding error is a sign of ill-conditioning.
_ROUNDED_MODES = 32  # Up to so many allowances, the error of the modes is that of rounding.
_MOST_DATA = 100  # Times the level of rest: no larger error of the data counts as rounding.


@dataclass(frozen=True, eq=False)
class OutputTolerances:
    """For each row of the outputs: a share of its range or, if `absolute`, a number in its units.

    Infinity asks for nothing.
    """

    values: Array
    absolute: Array

    @classmethod
    def none(cls, rows: int) -> "OutputTolerances":
        """Those that ask for nothing."""
        return cls(np.full(rows, np.inf), np.zeros(rows, bool))

    @property
    def wanted(self) -> Array:
        """Which rows have a tolerance."""
        return np.isfinite(self.values)

    def limits(self, ranges: Array, floors: Array) -> Array:
        """The error allowed to each row. One whose range is within its floor is held to that."""
        limits = np.where(self.wanted, self.values, 0) * np.where(self.absolute, 1, ranges)
        limits = np.where(~self.absolute & (ranges <= floors), floors, limits)
        return np.where(self.wanted, limits, np.inf)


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

    @property
    def error(self) -> Array:
        """The absolute bounds."""
        return self.projected + self.data + self.rounding

    def excesses(self, bounds: Array, ranges: Array, tolerances: OutputTolerances) -> Array:
        """`bounds` over what the tolerances allow, for outputs with these `ranges` on `W`."""
        # The true range may be smaller by the error at both of its ends.
        certain = np.maximum(ranges - 2 * np.minimum(self.error, ranges), 0)
        return ratios(bounds, tolerances.limits(certain, self.floors))


def ratios(errors: Array, limits: Array) -> Array:
    """`errors / limits`, where no error meets any limit and an infinite limit is always met."""
    result = np.where((errors == 0) | np.isinf(limits), 0, np.inf)
    return np.divide(errors, limits, out=result, where=(limits > 0) & np.isfinite(limits))


class OutputCertifier:
    """What the bounds of the outputs share between runs at one value of the parameters."""

    has_adjoint = True

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @cached_property
    def adjoint(self) -> Adjoint:
        """The adjoint problems."""
        return Adjoint(self.dynamics)

    def _adjoint_under(self, history: History) -> Adjoint:
        return self.adjoint

    @cached_property
    def readout(self) -> Readout:
        """The outputs of the solution on `W`."""
        return self.dynamics.system.equation.readout(self.dynamics)

    @cached_property
    def _imbalance(self) -> Norm:
        dynamics = self.dynamics
        if dynamics.sharpening is None:
            return Norm(dynamics.imbalance)
        # Its dual norm on `W` in the energy itself, in which the modes are orthonormal.
        return Norm(
            np.sqrt(dynamics.coercivity / dynamics.energy_share)
            * dynamics.modes.shapes.T
            @ dynamics.imbalance
        )

    def __call__(
        self, history: History, certificate: Certificate, direct_rounding: Array
    ) -> OutputCertificate:
        """The bounds. `direct_rounding` is that of what the signals give directly."""
        dynamics, norms = self.dynamics, certificate.dual_norms
        if not dynamics.system.bounds_outputs or not np.isfinite(certificate.error):
            zeros = 0 * direct_rounding
            return OutputCertificate(zeros + np.inf, zeros, zeros, zeros, zeros, zeros, zeros)
        adjoint = self._adjoint_under(history)
        # A value is bounded through the mass of the error or, with steps, through its energy.
        by_energy = history.step_gain * np.where(adjoint.plain > 0, adjoint.dual_norms, 1)
        room = 1 - dynamics.abscissa * history.longest_step
        plain, gains, other_gains = (
            np.minimum(by_energy, gain / np.sqrt(room)) if room > 0 else by_energy * (gain > 0)
            for gain in (adjoint.plain, adjoint.gains, adjoint.other_gains)
        )
        estimated = dynamics.system.growth.gain
        growth = estimated * history.growth(dynamics.abscissa) / np.sqrt(dynamics.coercivity)
        integrals = adjoint.integrals / estimated  # They hold that gain already.
        sizes = history.row_norms(dynamics.fields[dynamics.free])
        size = float(np.linalg.norm(sizes))
        imbalance = history.norm(self._imbalance, ROUNDING * size)
        imbalance += np.sqrt(2 * dynamics.coercivity) * history.slips
        rounded = min(imbalance, _ROUNDED_MODES * ROUNDING * size)
        errors = rounded + ROUNDING * size + norms.noise + norms.flushed

        # What has a known peak may meet the integral of the adjoint, which the mesh hardly changes.
        peak = self._peak(history) / size if size else 0.0
        steady = np.minimum(plain, integrals * peak)
        modes = growth * plain * (imbalance - rounded)
        rounding = growth * steady * errors + modes + direct_rounding
        if dynamics.sharpening is not None:  # An entry rounds with the energies of its two vectors.
            roots = np.sqrt(np.abs(dynamics.stiffness.diagonal()[dynamics.free]))
            weighted = ratios(adjoint.weighted_norms(roots), adjoint.plain)
            rounding += growth * plain * weighted * ROUNDING * np.linalg.norm(roots * sizes)
        data = growth * plain * norms.data
        if np.isfinite(norms.peak_data):
            data = np.minimum(data, growth * integrals * norms.peak_data)
        projected = growth * (gains * norms.residual + other_gains * (errors + norms.data))
        projected[dynamics.unlifted_rows] = np.inf
        # Errors far above the usual rounding must not make an output that moves pass for still.
        usual = growth * steady * min(errors, _USUAL_ERROR * size) + direct_rounding
        usual += np.minimum(modes, growth * plain * _USUAL_ERROR * size)
        floors = _AT_REST * steady * size
        floors += ROUNDING_MARGIN * (usual + np.minimum(data, _MOST_DATA * floors))
        if not size:  # At rest, but for what was flushed.
            floors += ROUNDING_MARGIN * growth * plain * norms.flushed
            rounding += growth * plain * norms.flushed
        noise = growth * steady * norms.noise
        return OutputCertificate(projected, data, rounding, noise, modes, gains, floors)

    def of_rates(self, history: History, order: int) -> Array:
        """By row, a bound on the error of a derivative of the outputs on `W`. None is known."""
        return np.full(len(self.dynamics.system.is_flux), np.inf)

    def _peak(self, history: History) -> float:
        """About the largest norm of the solution on `W`, and seldom less."""
        modes = self.dynamics.modes
        peaks = np.abs(modes.gains) @ history.peaks / (modes.rates.real + self.dynamics.abscissa)
        return 2 * float(np.linalg.norm(peaks * np.linalg.norm(modes.shapes, axis=0)))
