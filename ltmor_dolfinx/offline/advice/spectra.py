"""At which frequencies a residual lies, and on which the signals dwell."""

from functools import partial

import numpy as np

from ...common.checks import Array
from ...common.dense import times_complex
from ...common.memo import Memo
from ...estimate.heat.adjoint import Adjoint
from ...full.system.full_system import FullSystem
from ...integrate.modal.transform import laplace_transform
from ...integrate.scheduled.spans import ScheduledTrajectory
from ...rom.inputs.excitation import EVEN_TIMES, survey_times
from ..training.runs import TrainingRun
from ..training.training_inputs import TrainingInput

_POINTS_PER_DECADE = 6  # A few within the reach of each Laplace point.
_LEAST_BAND = 100  # The highest frequency over the lowest: signals may be faster than the body.
_SMOOTHING = [1, 2, 3, 2, 1]  # Over about that reach, so that a narrow peak does not decide.
_LONG_TONE = 100  # Radians in a run. The band of a briefer oscillation is as wide as any.


class Spectra:
    """Weights along the line `Re s = 1 / T`, or that much beyond the rate of growth.

    Attributes:
        frequencies: A logarithmic grid along that line.
    """

    def __init__(self, system: FullSystem, t_end: float) -> None:
        t_end /= 1 + system.growth.rate * t_end
        band = max(system.fastest_rate * t_end, _LEAST_BAND)
        steps = np.ceil(_POINTS_PER_DECADE * np.log10(band))
        self.frequencies = 10 ** (np.arange(steps + 1) / _POINTS_PER_DECADE) / t_end
        self._line = 1 / t_end + 1j * self.frequencies
        self._transform = Memo(partial(_transform, self._line), None)

    def tones(self, training_input: TrainingInput) -> list[float]:
        """The frequencies on which its signals dwell."""
        weights = self.frequencies * np.abs(self._transform(training_input)) ** 2
        peaks = self.frequencies[weights.argmax(axis=1)]
        return np.unique(peaks[peaks > _LONG_TONE * self.frequencies[0]]).tolist()

    def of_residual(self, run: TrainingRun) -> Array:
        """Return the spectrum of the residual of one run, up to the cutoff of its certificate."""
        dual = run.theorem.residual
        if isinstance(run.trajectory, ScheduledTrajectory):
            return self._of_samples(dual.operator, run.trajectory)
        signals, modes = self._transform(run.training_input), dual.states.modes
        states = np.vstack([signals, modes.gains @ signals / (self._line + modes.rates[:, None])])
        residual = times_complex(dual.operator, states)
        if dual.system.equation.order == 2:  # Its real part counts: add the conjugate modes.
            mirrored = modes.gains.conj() @ signals / (self._line + modes.rates.conj()[:, None])
            residual += times_complex(dual.operator.conj(), np.vstack([signals, mirrored]))
        return self._weights(residual * (self.frequencies <= run.certificate.cutoff))

    def _of_samples(self, operator: Array, trajectory: ScheduledTrajectory) -> Array:
        """The spectrum of the residual under a schedule, from samples, as it has no transform."""
        times = survey_times(trajectory.data, self.frequencies[-1], EVEN_TIMES[1])
        residual = operator @ trajectory.at((times[1:] + times[:-1]) / 2)
        lengths, line = np.diff(times)[:, None], self._line
        integrals = -np.exp(-times[:-1, None] * line) * np.expm1(-lengths * line) / line
        return self._weights(times_complex(residual, integrals))

    def of_adjoint(self, adjoint: Adjoint, output: int) -> Array:
        """Return the spectrum of the residual of one output's adjoint."""
        states = adjoint.modes.gains[:, output, None] / (self._line + adjoint.modes.rates[:, None])
        residual = times_complex(adjoint.residual.operator, states)
        # What `z(0)` lacks dies at its own rate, and so has no higher frequencies.
        rate = adjoint.start_weights[output] ** 2
        fading = 1 / (1 + (self.frequencies / rate) ** 2)
        return self._weights(residual + adjoint.start_residual[:, output, None] * fading)

    def _weights(self, residual: Array) -> Array:
        """`|r(s)|^2` for each logarithmic interval of the line, smoothed."""
        weights = self.frequencies * np.sum(np.abs(residual) ** 2, axis=0)
        return np.convolve(weights, _SMOOTHING, "same")


def _transform(line: Array, training_input: TrainingInput) -> Array:
    """The Laplace transform of the signals, by column and point of the line."""
    return laplace_transform(training_input.signal, line).T
