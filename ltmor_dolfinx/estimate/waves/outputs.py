"""Bounds on the outputs of a wave."""

from functools import cached_property

import numpy as np

from ...common.checks import ROUNDING, UNBOUNDED, Array
from ...integrate.readout import Readout
from ..certificates import ROUNDING_MARGIN, Certificate, OutputCertificate, total
from .field import ErrorGrowth, WaveCertificate
from .peaks.extents import Peaks
from .residual import WaveResidual

_AT_REST = 1e-10  # Of the most that a field of the solution's size could give to an output.
_MOST_AT_REST = 10  # Times that: no larger error counts as the rounding of an output at rest.
_SLACK = 0.03  # Of the residual's part: how loose a smaller part may be.


class WaveOutputBounder:
    """The part of the outputs' bounds that all runs of a wave at one setting share.

    An impulse excites every mode, so no adjoint is solved: the residual alone is made small.
    """

    def __init__(self, wave: WaveResidual) -> None:
        self.wave, self._readout = wave, Readout(wave.states)

    @cached_property
    def _norms(self) -> Array:
        """The norms of each row: on `u` and on `u'`, each in the dual energy and inverse mass."""
        wave, system = self.wave, self.wave.system
        of_values = np.array([system.residual["outputs"].dual_norms, system.outputs.norms])
        terms = [of_values, system.wave_arrays.output_damping_norms]
        norms = np.array([[wave.galerkin.mixing.bound(n) for n in pair] for pair in terms])
        norms[0, 0, system.is_max] = UNBOUNDED  # It has only the norm of any node in the mass.
        return norms / np.sqrt([[wave.constants.coercivity], [wave.constants.mass_coercivity]])

    def _rate_errors(self, peaks: Peaks) -> Array:
        """The bound on the error's derivative: from the residual, the data, rounding and noise."""
        growth_of = ErrorGrowth(self.wave, peaks, 1)
        rounding = growth_of.rounding() + growth_of.dropped_load()
        residual = growth_of.bound(self.wave.dual.operator, rounding)
        slack = _SLACK * (residual + rounding)
        noise = growth_of.noise(slack)
        parts = (
            residual + total(growth_of.solver_errors(slack)),
            growth_of.data(),
            rounding + noise,
            noise,
        )
        return np.array(parts)[:, None]

    def _rounding(self, peaks: Peaks, order: int) -> Array:
        """By row, the rounding of the sums over the modes in a derivative of the outputs."""
        rows = self._readout.rate_rows(order)
        return ROUNDING * peaks.magnitudes(np.hstack([rows.on_signals[0], rows.on_state[0]]))

    def __call__(
        self, peaks: Peaks, certificate: Certificate, direct_rounding: Array
    ) -> OutputCertificate:
        """Bound the error of each output. `Proof.outputs` explains the last arguments."""
        wave, zeros = self.wave, 0 * direct_rounding
        if not wave.system.outputs.has_bounds or not np.isfinite(certificate.error):
            return OutputCertificate.unknown(len(zeros))
        assert isinstance(certificate, WaveCertificate)
        (dual, in_mass), (damping_dual, damping_in_mass) = self._norms
        gains = np.minimum(dual, in_mass / np.hypot(wave.constants.shift, wave.lowest_frequency))
        allowances = certificate.allowances
        residual = certificate.residual - allowances + total(certificate.solver_errors)
        errors = np.array([[residual], [certificate.data], [allowances], [certificate.noise]])
        by_damping = errors * damping_in_mass
        if (damping_in_mass > gains).any():
            by_damping = np.minimum(by_damping, self._rate_errors(peaks) * damping_dual)
        projected, data, rounding, noise = errors * gains + by_damping
        direct_rounding = direct_rounding + self._rounding(peaks, 0)
        if wave.galerkin.mixing.unbounded.any():
            projected[wave.system.outputs.is_flux] = np.inf
        floors = _AT_REST * gains * certificate.size
        usual = np.minimum(rounding + data, _MOST_AT_REST * floors)
        if not certificate.size:  # At rest, but for a load that was dropped as rounding.
            usual = ErrorGrowth(wave, peaks, 0).dropped_load() * (gains + damping_in_mass)
            rounding = rounding + usual
        floors += ROUNDING_MARGIN * (usual + direct_rounding)
        rounding = rounding + direct_rounding
        return OutputCertificate(projected, data, rounding, noise, zeros, gains, floors)

    def of_rates(self, peaks: Peaks, error: float, order: int) -> Array:
        """Return by row a bound on a derivative's error, given the field's bound `error`.

        The field's norm holds the velocity, and the norm of its derivative holds the acceleration.
        """
        wave = self.wave
        if order > 2 or not np.isfinite(error) or wave.galerkin.mixing.unbounded.any():
            return np.full(len(wave.system.outputs.is_flux), np.inf)
        (dual, in_mass), (_, damping_in_mass) = self._norms
        of_rate = self._rate_errors(peaks)[:-1].sum()
        bounds = np.where(damping_in_mass > 0, np.inf, in_mass * of_rate)
        if order == 1:
            bounds = np.minimum(in_mass * error, dual * of_rate) + damping_in_mass * of_rate
        return bounds + self._rounding(peaks, order)
