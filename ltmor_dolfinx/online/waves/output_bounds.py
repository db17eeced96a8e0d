"""The outputs of a wave, and their bounds. The manual's page on waves has the proof."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..bounds.field import ROUNDING_MARGIN, Certificate
from ..bounds.outputs import OutputCertificate, OutputCertifier
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, History
from ..readout import Readout
from ..small_model import SmallModel
from .dynamics import WaveDynamics
from .field_bound import Stability, WaveCertificate
from .history import WaveHistory

_AT_REST = 1e-10  # Of the most that a field of the solution's size could give to an output.
_MOST_AT_REST = 10  # Times that: no larger error counts as the rounding of an output at rest.
_SLACK = 0.03  # Of the residual's part: how loose a smaller part may be.


def on_velocity(model: Dynamics | SmallModel, matrices: Array) -> tuple[Array, Array]:
    """Rows given by term and field, times `u'`: as rows on the signals and on `y'` or `xi'`."""
    dynamics = model if isinstance(model, Dynamics) else model.dynamics
    assert isinstance(dynamics, WaveDynamics)
    on_known = dynamics.output_rows(matrices)[:, : dynamics.free.start]
    return on_known @ dynamics.known_rates, model.readout(matrices)[1]


def readout(model: Dynamics | SmallModel) -> Readout:
    """A reaction has a term in the velocity, and one in its rate."""
    plain, modes = Readout.of(model), model.modes
    system = plain.dynamics.system

    def on_modes(matrices: Array) -> tuple[Array, Array]:
        signals, states = on_velocity(model, matrices)
        states = states @ modes.shapes
        return signals + (states @ modes.gains).real, -states * modes.rates

    signals, states = on_modes(system.wave_arrays.output_damping)
    signal_rates, state_rates = on_modes(system.output_rates)
    return replace(
        plain,
        signals=plain.signals + signals,
        states=plain.states + states,
        signal_rates=signal_rates,
        state_rates=state_rates,
    )


class WaveOutputCertifier(OutputCertifier):
    """An impulse excites every mode, so no adjoint is solved: the residual alone is made small."""

    dynamics: WaveDynamics
    has_adjoint = False

    @cached_property
    def _norms(self) -> Array:
        """By `u` and `u'`, and by dual norm and inverse mass: those of each row."""
        dynamics, system = self.dynamics, self.dynamics.system
        rows = system.adjoint_generators[0]
        duals = np.linalg.norm(system.residual[..., rows], axis=1) + system.defects[:, rows]
        terms = [np.array([duals, system.output_norms]), system.wave_arrays.output_damping_norms]
        norms = np.array([[dynamics.output_rows(n, magnitudes=True) for n in ns] for ns in terms])
        return norms / np.sqrt([[dynamics.coercivity], [dynamics.mass_coercivity]])

    def _rate_errors(self, history: WaveHistory) -> Array:
        """The bound on the error's derivative: from the residual, the data, rounding and noise."""
        stability = Stability(self.dynamics, history, 1)
        rounding = stability.rounding() + stability.flushed()
        residual = stability.bound(self.dynamics.residual, rounding)
        slack = _SLACK * (residual + rounding)
        noise = stability.noise(slack)
        parts = residual + stability.defects(slack).sum(), stability.data(), rounding + noise, noise
        return np.array(parts)[:, None]

    def _rounding(self, history: History, order: int) -> Array:
        """That of the sums over the modes."""
        rows = self.readout.rows.derivative(order)
        return ROUNDING * history.magnitudes(np.hstack([rows.on_signals[0], rows.on_modes]))

    def __call__(
        self, history: History, certificate: Certificate, direct_rounding: Array
    ) -> OutputCertificate:
        """The bounds. `direct_rounding` is that of what the signals give directly."""
        dynamics, zeros = self.dynamics, 0 * direct_rounding
        if not dynamics.system.bounds_outputs or not np.isfinite(certificate.error):
            return OutputCertificate(zeros + np.inf, zeros, zeros, zeros, zeros, zeros, zeros)
        assert isinstance(history, WaveHistory) and isinstance(certificate, WaveCertificate)
        (dual, in_mass), (damping_dual, damping_in_mass) = self._norms
        gains = np.minimum(dual, in_mass / np.hypot(dynamics.shift, dynamics.lowest_frequency))
        allowances = certificate.allowances
        residual = certificate.residual - allowances + certificate.defects.sum()
        errors = np.array([[residual], [certificate.data], [allowances], [certificate.noise]])
        by_damping = errors * damping_in_mass
        if (damping_in_mass > gains).any():
            by_damping = np.minimum(by_damping, self._rate_errors(history) * damping_dual)
        projected, data, rounding, noise = errors * gains + by_damping
        direct_rounding = direct_rounding + self._rounding(history, 0)
        if dynamics.unlifted_rows.any():
            projected[dynamics.system.is_flux] = np.inf
        floors = _AT_REST * gains * certificate.size
        usual = np.minimum(rounding + data, _MOST_AT_REST * floors)
        if not certificate.size:  # At rest, but for what was flushed.
            usual = Stability(dynamics, history, 0).flushed() * (gains + damping_in_mass)
            rounding = rounding + usual
        floors += ROUNDING_MARGIN * (usual + direct_rounding)
        rounding = rounding + direct_rounding
        return OutputCertificate(projected, data, rounding, noise, zeros, gains, floors)

    def of_rates(self, history: History, order: int) -> Array:
        """The norm holds the velocity, and that of the error's derivative the acceleration."""
        assert isinstance(history, WaveHistory)
        dynamics = self.dynamics
        error = dynamics.system.equation.certify(dynamics, history).error
        if order > 2 or not np.isfinite(error) or dynamics.unlifted_rows.any():
            return super().of_rates(history, order)
        (dual, in_mass), (_, damping_in_mass) = self._norms
        of_rate = self._rate_errors(history)[:-1].sum()
        bounds = np.where(damping_in_mass > 0, np.inf, in_mass * of_rate)
        if order == 1:
            bounds = np.minimum(in_mass * error, dual * of_rate) + damping_in_mass * of_rate
        return bounds + self._rounding(history, order)
