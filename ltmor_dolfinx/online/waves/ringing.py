"""Taking out of the residual the ringing that jumps and kinks of the signals set off.

Modes that `W` does not resolve ring for the whole run, and their residual adds up over their
periods. Their energy does not. So the theorem is applied to the solution less their ringing, which
is counted by itself. Any choice of it is valid; the samples only say which is good.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ...common.checks import EPS, Array
from ...common.dense import column_norms
from .dynamics import WaveDynamics
from .history import WaveHistory, real_product

_EDGE = 0.12  # Of the cut-off. A sharper edge would spoil the cancellation among the modes below.
_CUTOFF_RATIO = 1.25  # Between those that are tried.
_SKETCH_ROWS = 4  # Random mixtures of the residual's coordinates, which give its norm roughly.
_LEAST_GAIN = 0.5  # A smaller gain does not repay another integration.
_ENERGY_WEIGHT = 3  # How often the bound counts the energy, in the ringing and in the residual.


def _variation(slopes: Array, history: WaveHistory) -> float:
    return history.end * float(np.linalg.norm(slopes, axis=0).mean())


@dataclass(frozen=True, eq=False)
class Ringing:
    """Free motions of the modes, which start at the `breaks` of a history.

    Attributes:
        jumps: Rows of those breaks.
        starts: By mode and row.
        cutoff: The frequency above which the modes take part.
    """

    dynamics: WaveDynamics
    history: WaveHistory
    jumps: Array
    starts: Array
    cutoff: float = 0.0

    @classmethod
    def of(cls, dynamics: WaveDynamics, history: WaveHistory) -> "Ringing | None":
        """The one without which the samples promise the least bound; None if it gains little."""
        sketch = np.random.default_rng(0).standard_normal((_SKETCH_ROWS, len(dynamics.residual)))
        residual = sketch @ dynamics.residual / np.sqrt(_SKETCH_ROWS * dynamics.coercivity)
        slopes = real_product(residual, history.slopes[: residual.shape[1]])
        best, least = None, _LEAST_GAIN * _variation(slopes, history)
        # All orders give the ringing exactly, but magnify what a fit leaves on a short piece.
        for orders in sorted({2, len(history.breaks)}):
            whole = cls._of_all_modes(dynamics, history, orders)
            best, least = whole._cut(residual[:, len(history.jumps) :], slopes, least) or (
                best,
                least,
            )
        return best

    @classmethod
    def _of_all_modes(cls, dynamics: WaveDynamics, history: WaveHistory, orders: int) -> "Ringing":
        rates, gains = dynamics.modes.rates, dynamics.modes.gains
        inverses = np.divide(-1, rates, out=0 * rates, where=np.abs(rates) * history.end > 1)
        starts = np.hstack([gains * inverses[:, None] ** (k + 1) for k in range(orders)])
        jumps = np.vstack(list(history.breaks[:orders]))
        used = jumps.any(axis=1) & starts.any(axis=0)
        return cls(dynamics, history, jumps[used], starts[:, used])

    def _cut(self, residual: Array, slopes: Array, least: float) -> "tuple[Ringing, float] | None":
        """The part above the best cut-off with its promise, if that is below `least`."""
        history, frequencies = self.history, np.abs(self.dynamics.modes.rates)
        variations = np.linalg.norm(residual, axis=0) * history.end * frequencies * self.amplitudes
        if not len(self.jumps) or _variation(slopes, history) - variations.sum() >= least:
            return None
        lowest, trials = max(frequencies.min(), 1 / history.end), []
        count = np.log(frequencies.max() / lowest) / np.log(_CUTOFF_RATIO)
        for cutoff in lowest * _CUTOFF_RATIO ** np.arange(count, 0, -1):
            weights = scipy.special.erfc((1 - frequencies / cutoff) / _EDGE) / 2
            weights[weights < EPS] = 0
            trial = replace(self, starts=weights[:, None] * self.starts, cutoff=cutoff)
            if not (energy := _ENERGY_WEIGHT * trial.norm) <= least:
                break
            trials.append((trial, weights, energy))
        if not trials or _variation(slopes, history) - variations @ trials[-1][1] >= least:
            return None
        rung = self._history(0 * self.dynamics.modes.gains).slopes[-len(frequencies) :]
        promises = [
            (trial, energy + _variation(slopes + real_product(residual * weights, rung), history))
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
        modes, oscillators = self.dynamics.modes, self.dynamics.oscillators
        fields = real_product(modes.shapes, self.starts)
        velocities = real_product(modes.shapes, modes.rates[:, None] * self.starts)
        return float(column_norms(oscillators.in_norm(fields, velocities), self.jumps).sum())

    @property
    def peak(self) -> float:
        """A bound on its norm at any time from the triangle inequality, but for any growth."""
        modes, oscillators = self.dynamics.modes, self.dynamics.oscillators
        norms = np.linalg.norm(
            oscillators.in_norm(modes.shapes, modes.shapes * modes.rates), axis=0
        )
        return float(norms @ self.amplitudes)

    def _history(self, gains: Array) -> WaveHistory:
        """The ringing is `starts` times the staircases, less the response to them under these."""
        rates = self.dynamics.modes.rates
        gains = np.hstack([gains, rates[:, None] * self.starts])
        return self.history.with_staircases(self.jumps, rates, gains)

    def removed(self) -> tuple[WaveHistory, Array]:
        """The history without it, and the residual as an operator on that."""
        gains = self.dynamics.modes.gains
        on_signals, on_modes = np.hsplit(self.dynamics.residual, [gains.shape[1]])
        return self._history(gains), np.hstack([on_signals, -on_modes @ self.starts, on_modes])
