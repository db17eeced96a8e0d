"""The errors that two nested solutions share, so that their difference cannot show them."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import ROUNDING, TINY, Array
from ...integrate.modal.periodic import PeriodicTrajectory
from ...integrate.modal.states import ModalStates
from ...integrate.scheduled.spans import ScheduledTrajectory
from ...integrate.survey import output_extremes
from ...rom.inputs.excitation import Excitation
from ..certificates import FIELD_ROUNDING, ROUNDING_MARGIN
from ..norms import known_energies
from .fits import signal_error, unusual_fit_error
from .samples import Samples

# By the order of the equation: of the most that a field of the solution's size could give.
_AT_REST = {1: 1e-13, 2: 1e-10}
# Times the accuracy of the modes, which makes a hundredth of the tolerance. Far below that, the
# error may rest on faint modes that neither space holds.
_UNSEEN = 10.0
_STEP_ERRORS = 2.0  # The error at one time, over the mean residual that collocation may leave.
_MOST_AT_REST = 100  # Times that: no larger error counts as the rounding of an output at rest.


@dataclass(frozen=True, eq=False)
class Allowances:
    """Absolute errors of the field, in the norm of `SampledNorms`, and then of each output.

    Attributes:
        data: From the approximation of the signals and of the varying weights.
        rounding: From the rounding of the matrices and of the sums, from the integrator, from
            the fits of nonlinear terms, and from what is too faint for either space to hold.
        floors: For each output, the level of rounding to which it is held if it does not move.
        most: For each output, the most that it could read of any field of this size.
    """

    data: Array
    rounding: Array
    floors: Array
    most: Array

    @property
    def total(self) -> Array:
        """The sum of both kinds."""
        return self.data + self.rounding


def allowances_for(samples: Samples, sizes: Array) -> Allowances:
    """Return the allowances of a solution on the trial space.

    Args:
        samples: The solution.
        sizes: The norms of its field, with `u0` and without.
    """
    states, galerkin, system = (
        samples.states,
        samples.states.galerkin,
        samples.states.galerkin.system,
    )
    excitation = samples.survey.run
    order, count, modes = system.equation.order, len(system.outputs.is_flux), states.modes
    rows = [part[:count] for part in galerkin.output_rows(states.ode).on_state[:order]]
    for maximum in system.maxima:  # It reads no more of any vector than its largest value.
        rows[0] = rows[0].copy()
        rows[0][maximum.row] = maximum.largest_magnitudes(np.eye(len(galerkin.mass))[system.free])
    gains = np.append(np.sqrt(_largest_energy(samples)), np.linalg.norm(rows[0], axis=1))

    of_modes = _mode_errors(samples, excitation)
    of_outputs = sum(
        np.abs(part @ modes.shapes) @ (of_modes * np.abs(modes.rates) ** k)
        for k, part in enumerate(rows)
    )
    energies = np.abs(galerkin.energy(excitation.end**-order).diagonal())
    known = np.sqrt(known_energies(galerkin, excitation.end**-order))
    free = np.sqrt(energies[system.free])
    of_field = order * np.linalg.norm(free * (np.abs(modes.shapes) @ of_modes))
    of_field += known @ np.abs(galerkin.known) @ excitation.error_norms / np.sqrt(excitation.end)
    peak = float(np.linalg.norm(samples.motion[0], axis=1).max())
    data = np.append(of_field, of_outputs)
    data += _weight_error(samples, excitation) * np.append(sizes[0], gains[1:] * peak)

    # The rounding of a wave's frequencies adds up over the run, and so does that of a slow rate.
    life = 1 / max(modes.rates.real.min(initial=np.inf), 1 / excitation.end)
    drift = max(1, system.energy_shift * life) if order == 1 else 1
    parts = zip((drift, excitation.end), samples.motion, strict=False)
    noise = sum(
        factor
        * (np.linalg.norm(part @ system.noise, axis=1) + ROUNDING * np.linalg.norm(part, axis=1))
        for factor, part in parts
    )
    dropped = float(galerkin.peak_weights @ system.dropped_load)
    noise = system.amplification * _spread(samples) * (float(np.max(noise)) + dropped)
    most = galerkin.mixing.bound(system.outputs.norms) * peak
    direct = samples.readout.rounding(excitation) if count else np.zeros(0)
    rounding = gains * noise + np.append(0, ROUNDING * most + direct)
    rounding[0] += FIELD_ROUNDING * sizes[0] * (sizes[1] > 0)
    floors = _AT_REST[order] * drift * most
    usual = np.minimum((rounding + data)[1:] - direct, _MOST_AT_REST * floors if peak else np.inf)
    share = _UNSEEN * states.diagonalise.accuracy
    if system.waves is not None and system.waves.couplings is not None:  # For its rigid modes.
        share *= max(excitation.end / system.t_end, 1) ** 2
    if isinstance(samples.trajectory, ScheduledTrajectory):
        share += _STEP_ERRORS * _step_error(samples.trajectory, sizes.min())
    outputs = samples.outputs if len(samples.outputs) else np.zeros((1, count))
    spans = np.ptp(
        output_extremes(outputs, samples.survey.times[: len(outputs)], system.outputs.is_flux),
        axis=0,
    )
    if system.nonlinear is not None:
        rounding += unusual_fit_error(samples) * np.append(sizes.min(), gains[1:] * peak)
        data += signal_error(samples) * np.append(sizes.min(), spans)
    rounding += share * np.append(sizes.min(), spans)
    if isinstance(states, ModalStates) and states.excess_growth:  # Its modes are not the system's.
        rounding += np.inf
    return Allowances(data, rounding, floors + ROUNDING_MARGIN * (usual + direct), most)


def _step_error(trajectory: ScheduledTrajectory, size: float) -> float:
    """That of collocation, relative to the solution. After a rough `u0`, `y` is far larger."""
    if not trajectory.step_error or not size:
        return trajectory.step_error
    return max(trajectory.step_error, trajectory.allowed / size)


def _largest_energy(samples: Samples) -> float:
    """About the largest energy of a vector of the trial space, whose reference energy is 1."""
    galerkin, free = samples.states.galerkin, samples.states.galerkin.system.free
    return float(galerkin.energy(galerkin.system.energy_shift).diagonal()[free].max(initial=0))


def _spread(samples: Samples) -> float:
    """How far the weights of the energy's terms are from those at which its rounding is known."""
    galerkin = samples.states.galerkin
    reference = np.abs(galerkin.system.stability.energy_limits[0])
    weights = np.abs(galerkin.extremes[:, reference > 0]) / reference[reference > 0]
    return float(weights.max(initial=1) / weights[weights > 0].min(initial=1))


def _mode_errors(samples: Samples, excitation: Excitation) -> Array:
    """For each mode, the most that the errors of the signals can change it."""
    modes = samples.states.modes
    if excitation.theta is None:
        signal = excitation.signal
        peaks, integrals = signal.peak_errors, np.diff(signal.breaks) @ signal.errors
    elif excitation.errors is not None:
        errors = np.maximum(excitation.errors[1:], excitation.errors[:-1])
        peaks, integrals = errors.max(axis=0), excitation.steps @ errors
    else:
        return np.zeros(len(modes.rates))
    spans = 1 / np.maximum(modes.rates.real, 1 / excitation.end)
    growth = np.exp(np.maximum(-modes.rates.real, 0) * excitation.end)
    if isinstance(samples.trajectory, PeriodicTrajectory):
        growth = growth * np.abs(samples.trajectory.repeats[: len(growth)])
    errors = np.abs(modes.gains) * np.minimum(integrals, spans[:, None] * peaks)
    return np.asarray(growth * errors.sum(axis=1))


def _weight_error(samples: Samples, excitation: Excitation) -> float:
    """The relative error of the weights that vary."""
    galerkin, setting = samples.states.galerkin, samples.states.galerkin.setting
    if not setting.varies:
        return 0.0
    if excitation.theta is None:
        lengths, errors = np.diff(setting.weight_pieces.breaks), setting.weight_pieces.errors
    else:
        lengths, errors = (
            excitation.steps,
            setting.over_steps(excitation.times, excitation.theta)[1],
        )
    typical = np.abs(galerkin.weights) + galerkin.peak_weights
    return float(np.sum(4 * lengths @ errors / lengths.sum() / typical[setting.terms].clip(TINY)))
