"""Bounds on the outputs of a heat problem: the residual times the gain of each adjoint."""

from functools import cached_property

import numpy as np

from ...common.checks import ROUNDING, Array
from ...common.dense import ratios
from ...integrate.norms import Norm, TimeNorms
from ...rom.inputs.excitation import Excitation
from ..certificates import ROUNDING_MARGIN, Certificate, OutputCertificate
from ..dual_residual import DualResidual
from ..horizon import Horizon
from .adjoint import Adjoint, OutputGains
from .gronwall import gronwall, step_gain, step_room
from .scheduled_adjoint import ScheduledAdjoint

_AT_REST = 1e-13  # Of the most that a field of the solution's size could give to an output.
_USUAL_ERROR = 1e-12  # Relative; a larger rounding error is a sign of ill-conditioning.
_ROUNDED_MODES = 32  # Up to so many allowances, the error of the modes is that of rounding.
_MOST_DATA = 100  # Times the level of rest: no larger error of the data counts as rounding.


class OutputBounder:
    """The part of the outputs' bounds that all runs at one setting share."""

    def __init__(self, residual: DualResidual, tol: float, horizon: Horizon | None) -> None:
        self._residual, self._tol, self._horizon = residual, tol, horizon

    @cached_property
    def adjoint(self) -> OutputGains:
        """The gains of the outputs under exact integration."""
        if self._residual.galerkin.setting.varies:
            return ScheduledAdjoint(self._residual, self._tol, self._horizon)
        return Adjoint(self._residual)

    def _adjoint_under(self, excitation: Excitation) -> OutputGains:
        """The gains under the scheme of a run. At fixed parameters they are the same for all."""
        if excitation.theta is None or not self._residual.galerkin.setting.varies:
            return self.adjoint
        steps = excitation.times, excitation.theta
        return ScheduledAdjoint(self._residual, self._tol, self._horizon, steps)

    @cached_property
    def _tested(self) -> Norm:
        """The dual norm on `W` of the residual that the integration leaves there."""
        dual, constants = self._residual, self._residual.constants
        if constants.correction is None:
            return Norm(dual.tested)
        # In the energy itself, in which the modes are orthonormal.
        factor = np.sqrt(constants.coercivity / constants.energy_share)
        return Norm(factor * dual.states.modes.shapes.T @ dual.tested)

    def __call__(
        self, norms: TimeNorms, excitation: Excitation, field: Certificate, direct_rounding: Array
    ) -> OutputCertificate:
        """Bound the error of each output. `Proof.outputs` explains the last arguments."""
        dual, system, constants = self._residual, self._residual.system, self._residual.constants
        if not system.outputs.has_bounds or not np.isfinite(field.error):
            return OutputCertificate.unknown(len(direct_rounding))
        adjoint, drive = self._adjoint_under(excitation), field.dual_norms
        # A value is bounded through the mass of the error or, with steps, through its energy.
        by_energy = step_gain(excitation) * np.where(adjoint.plain > 0, adjoint.dual_norms, 1)
        room = step_room(excitation, constants.abscissa)
        plain, gains, other_gains = (
            np.minimum(by_energy, gain / np.sqrt(room)) if room > 0 else by_energy * (gain > 0)
            for gain in (adjoint.plain, adjoint.gains, adjoint.other_gains)
        )
        estimated = system.stability.growth.gain
        growth = gronwall(excitation, max(constants.abscissa, 0)) * np.array(constants.output_gains)
        growth *= estimated / np.sqrt(constants.coercivity)
        integrals = adjoint.integrals / estimated  # They hold that gain already.

        sizes = norms.row_norms(dual.state)
        size = float(np.linalg.norm(sizes))
        tested = norms.norm(self._tested, ROUNDING * size)
        tested += np.sqrt(2 * constants.coercivity) * norms.moments.switching_error
        rounded = min(tested, _ROUNDED_MODES * ROUNDING * size)
        errors = rounded + ROUNDING * size + drive.noise + drive.dropped_load
        # What has a known peak may meet the integral of the adjoint, which the mesh hardly changes.
        peak = self._peak(excitation) / size if size else 0.0
        steady = np.minimum(plain, integrals * peak)
        modes = growth * plain * (tested - rounded)
        rounding = growth * steady * errors + modes + direct_rounding
        if constants.correction is not None:  # An entry rounds with the energies of its vectors.
            assert isinstance(adjoint, Adjoint)
            roots = np.sqrt(np.abs(dual.galerkin.ode.stiffness.diagonal()))
            weighted = ratios(adjoint.weighted_norms(roots), adjoint.plain)
            rounding += growth * plain * weighted * ROUNDING * np.linalg.norm(roots * sizes)
        data = growth * plain * drive.data
        if np.isfinite(drive.peak_data):
            data = np.minimum(data, growth * integrals * drive.peak_data)
        projected = growth * (gains * drive.residual + other_gains * (errors + drive.data))
        projected[dual.galerkin.mixing.unbounded] = np.inf

        # Errors far above the usual rounding must not make an output that moves pass for still.
        usual = growth * steady * min(errors, _USUAL_ERROR * size) + direct_rounding
        usual += np.minimum(modes, growth * plain * _USUAL_ERROR * size)
        floors = _AT_REST * steady * size
        floors += ROUNDING_MARGIN * (usual + np.minimum(data, _MOST_DATA * floors))
        if not size:  # At rest, but for a load that was dropped as rounding.
            floors += ROUNDING_MARGIN * growth * plain * drive.dropped_load
            rounding += growth * plain * drive.dropped_load
        noise = growth * steady * drive.noise
        return OutputCertificate(projected, data, rounding, noise, modes, gains, floors)

    def _peak(self, excitation: Excitation) -> float:
        """About the largest norm of the solution on `W`, and seldom less."""
        modes, abscissa = self._residual.states.modes, self._residual.constants.abscissa
        peaks = np.abs(modes.gains) @ excitation.peaks / (modes.rates.real + abscissa)
        return 2 * float(np.linalg.norm(peaks * np.linalg.norm(modes.shapes, axis=0)))
