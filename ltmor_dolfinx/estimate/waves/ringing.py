"""Taking out of the residual the ringing that jumps and kinks of the signals set off.

Modes that `W` does not resolve ring for the whole run, and their residual adds up over their
periods. Their energy does not. So the theorem is applied to the solution less their ringing, which
is counted by itself. Any choice of it is valid; the samples only say which is good.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ...common.checks import EPS, Array
from ...common.dense import column_norms, real_part_of_product
from .peaks.extents import Peaks
from .residual import WaveResidual

_EDGE = 0.12  # Of the cut-off. A sharper edge would spoil the cancellation among the modes below.
_CUTOFF_RATIO = 1.25  # Between those that are tried.
_SKETCH_ROWS = 4  # Random mixtures of the residual's coordinates, which give its norm roughly.
_LEAST_GAIN = 0.5  # A smaller gain does not repay another integration.
_ENERGY_WEIGHT = 3  # How often the bound counts the energy, in the ringing and in the residual.


def _variation(slopes: Array, peaks: Peaks) -> float:
    return peaks.end * float(np.linalg.norm(slopes, axis=0).mean())


@dataclass(frozen=True, eq=False)
class Ringing:
    """Free motions of the modes, which start at the `breaks` of a peaks.

    Attributes:
        jumps: Rows of those breaks.
        starts: By mode and row.
        cutoff: The frequency above which the modes take part.
    """

    wave: WaveResidual
    peaks: Peaks
    jumps: Array
    starts: Array
    cutoff: float = 0.0

    @classmethod
    def of(cls, wave: WaveResidual, peaks: Peaks) -> "Ringing | None":
        """Return the ringing whose removal promises the least bound; None if it gains little."""
        sketch = np.random.default_rng(0).standard_normal((_SKETCH_ROWS, len(wave.dual.operator)))
        residual = sketch @ wave.dual.operator / np.sqrt(_SKETCH_ROWS * wave.constants.coercivity)
        slopes = real_part_of_product(residual, peaks.slopes[: residual.shape[1]])
        best, least = None, _LEAST_GAIN * _variation(slopes, peaks)
        # All orders give the ringing exactly, but magnify what a fit leaves on a short piece.
        for orders in sorted({2, len(peaks.breaks)}):
            whole = cls._of_all_modes(wave, peaks, orders)
            best, least = whole._cut(residual[:, len(peaks.jumps) :], slopes, least) or (
                best,
                least,
            )
        return best

    @classmethod
    def _of_all_modes(cls, wave: WaveResidual, peaks: Peaks, orders: int) -> "Ringing":
        rates, gains = wave.states.modes.rates, wave.states.modes.gains
        inverses = np.divide(-1, rates, out=0 * rates, where=np.abs(rates) * peaks.end > 1)
        starts = np.hstack([gains * inverses[:, None] ** (k + 1) for k in range(orders)])
        jumps = np.vstack(list(peaks.breaks[:orders]))
        used = jumps.any(axis=1) & starts.any(axis=0)
        return cls(wave, peaks, jumps[used], starts[:, used])

    def _cut(self, residual: Array, slopes: Array, least: float) -> "tuple[Ringing, float] | None":
        """The part above the best cut-off with its promise, if that is below `least`."""
        peaks, frequencies = self.peaks, np.abs(self.wave.states.modes.rates)
        variations = np.linalg.norm(residual, axis=0) * peaks.end * frequencies * self.amplitudes
        if not len(self.jumps) or _variation(slopes, peaks) - variations.sum() >= least:
            return None
        lowest, trials = max(frequencies.min(), 1 / peaks.end), []
        count = np.log(frequencies.max() / lowest) / np.log(_CUTOFF_RATIO)
        for cutoff in lowest * _CUTOFF_RATIO ** np.arange(count, 0, -1):
            weights = scipy.special.erfc((1 - frequencies / cutoff) / _EDGE) / 2
            weights[weights < EPS] = 0
            trial = replace(self, starts=weights[:, None] * self.starts, cutoff=cutoff)
            if not (energy := _ENERGY_WEIGHT * trial.norm) <= least:
                break
            trials.append((trial, weights, energy))
        if not trials or _variation(slopes, peaks) - variations @ trials[-1][1] >= least:
            return None
        rung = self._peaks(0 * self.wave.states.modes.gains).slopes[-len(frequencies) :]
        promises = [
            (
                trial,
                energy + _variation(slopes + real_part_of_product(residual * weights, rung), peaks),
            )
            for trial, weights, energy in trials
        ]
        best = min(promises, key=lambda pair: pair[1])
        return best if best[1] < least else None

    @property
    def amplitudes(self) -> Array:
        """For each mode, the sum of the sizes of its starts."""
        return np.abs(self.starts) @ np.abs(self.jumps).sum(axis=1)

    @property
    def norm(self) -> float:
        """The sum over the breaks of the norms at the start, as the theorem measures them."""
        modes, oscillators = self.wave.states.modes, self.wave.states.oscillators
        fields = real_part_of_product(modes.shapes, self.starts)
        velocities = real_part_of_product(modes.shapes, modes.rates[:, None] * self.starts)
        return float(column_norms(oscillators.in_norm(fields, velocities), self.jumps).sum())

    @property
    def peak(self) -> float:
        """A bound on its norm at any time from the triangle inequality, but for any growth."""
        modes, oscillators = self.wave.states.modes, self.wave.states.oscillators
        norms = np.linalg.norm(
            oscillators.in_norm(modes.shapes, modes.shapes * modes.rates), axis=0
        )
        return float(norms @ self.amplitudes)

    def _peaks(self, gains: Array) -> Peaks:
        """The peaks of modes with these gains, and with the ringing's staircases as signals."""
        rates = self.wave.states.modes.rates
        gains = np.hstack([gains, rates[:, None] * self.starts])
        return self.peaks.with_staircases(self.jumps, rates, gains)

    def removed(self) -> tuple[Peaks, Array]:
        """The peaks without it, and the residual as an operator on that."""
        gains = self.wave.states.modes.gains
        on_signals, on_modes = np.hsplit(self.wave.dual.operator, [gains.shape[1]])
        return self._peaks(gains), np.hstack([on_signals, -on_modes @ self.starts, on_modes])
