"""At which frequencies a residual lies, and on which the signals dwell."""

import numpy as np

from ...common.checks import Array
from ...full.system.full_system import FullSystem
from ...online.bounds.adjoint import Adjoint
from ...online.dynamics import Dynamics
from ...online.excitation import EVEN_TIMES, survey_times
from ...online.integrators.transform import laplace_transform
from ...online.varying.history import VaryingHistory
from ..training.runs import Trajectory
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
        self._transforms: dict[TrainingInput, Array] = {}

    def _transform(self, training_input: TrainingInput) -> Array:
        """By column and frequency."""
        if training_input not in self._transforms:
            transform = laplace_transform(training_input.signal, self._line)
            self._transforms[training_input] = transform.T
        return self._transforms[training_input]

    def tones(self, training_input: TrainingInput) -> list[float]:
        """The frequencies on which its signals dwell."""
        weights = self.frequencies * np.abs(self._transform(training_input)) ** 2
        peaks = self.frequencies[weights.argmax(axis=1)]
        return np.unique(peaks[peaks > _LONG_TONE * self.frequencies[0]]).tolist()

    def of_residual(self, dynamics: Dynamics, trajectory: Trajectory) -> Array:
        """That of the residual under one input, up to the cutoff of its certificate."""
        if isinstance(trajectory.history, VaryingHistory):
            return self._of_samples(dynamics, trajectory.history)
        signals, modes = self._transform(trajectory.training_input), dynamics.modes
        states = np.vstack([signals, modes.gains @ signals / (self._line + modes.rates[:, None])])
        residual = _product(dynamics.residual, states)
        if dynamics.system.waves is not None:  # Its real part counts: add the conjugate modes.
            mirrored = modes.gains.conj() @ signals / (self._line + modes.rates.conj()[:, None])
            residual += _product(dynamics.residual.conj(), np.vstack([signals, mirrored]))
        return self._weights(residual * (self.frequencies <= trajectory.certificate.cutoff))

    def _of_samples(self, dynamics: Dynamics, history: VaryingHistory) -> Array:
        """A varying system has no transform, so that of its residual is taken from samples."""
        times = survey_times(history.data, self.frequencies[-1], EVEN_TIMES[1])
        residual = dynamics.residual @ history.at((times[1:] + times[:-1]) / 2)
        lengths, line = np.diff(times)[:, None], self._line
        integrals = -np.exp(-times[:-1, None] * line) * np.expm1(-lengths * line) / line
        return self._weights(_product(residual, integrals))

    def of_adjoint(self, adjoint: Adjoint, output: int) -> Array:
        """That of the residual of one output's adjoint."""
        states = adjoint.modes.gains[:, output, None] / (self._line + adjoint.modes.rates[:, None])
        residual = _product(adjoint.residual.operator, states)
        # What `z(0)` lacks dies at its own rate, and so has no higher frequencies.
        rate = adjoint.start_weights[output] ** 2
        fading = 1 / (1 + (self.frequencies / rate) ** 2)
        return self._weights(residual + adjoint.start_residual[:, output, None] * fading)

    def _weights(self, residual: Array) -> Array:
        """`|r(s)|^2` for each logarithmic interval of the line, smoothed."""
        weights = self.frequencies * np.sum(np.abs(residual) ** 2, axis=0)
        return np.convolve(weights, _SMOOTHING, "same")


def _product(operator: Array, states: Array) -> Array:
    """In real arithmetic where the operator is real."""
    if np.isrealobj(operator):
        return (operator @ np.ascontiguousarray(states).view(float)).view(complex)
    return operator @ states
