"""Smooth data that are costly to sample, as one Chebyshev interpolant on each stretch of a run.

One long polynomial needs several times fewer samples than the short ones that a model holds.
"""

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from ...common.checks import EPS, Array
from ...signals.fitting import Effort, Sampler, widen

_DEGREE = 24  # For each piece of a fit that it stands for, whose samples are as dense.
_MOST_DEGREE = 64 * _DEGREE  # Beyond, the data have local features, which short pieces suit.
_TAIL, _SHORTEST_TAIL = 6, 8  # The last sixth of the coefficients, or so many, show the error.
_ABOVE_FLOOR = 4  # An interpolant magnifies the noise of its samples by a few times.


class Interpolant:
    """A `Sampler` that stands in for another, wherever it has come within the accuracy of a fit.

    Args:
        sample: The data.
        ends: The ends of stretches on which they are smooth.
        counts: For each stretch, how many pieces of a fit would miss no event in it.
        effort: The accuracy.

    Attributes:
        error: About the largest norm of its difference from the data.
    """

    def __init__(self, sample: Sampler, ends: Array, counts: Array, effort: Effort) -> None:
        self._sample, self._ends, self.error = sample, ends, 0.0
        self._series: dict[int, Array] = {}
        degrees = {number: _DEGREE * int(count) for number, count in enumerate(counts)}
        values = self._at({number: _nodes(degree) for number, degree in degrees.items()})
        while values:
            joined = np.vstack(list(values.values()))
            allowed = (
                effort.accuracy * np.ptp(joined, axis=0).max() + 8 * EPS * np.abs(joined).max()
            )
            allowed += _ABOVE_FLOOR * effort.floor()
            values = {n: own for n, own in values.items() if not self._settles(n, own, allowed)}
            between = self._at({n: _nodes(2 * len(own) - 2)[1::2] for n, own in values.items()})
            for number, fresh in between.items():
                own = widen(values[number], fresh.shape[1])
                values[number] = np.insert(own, np.arange(1, len(own)), fresh, axis=0)

    def _at(self, nodes: dict[int, Array]) -> dict[int, Array]:
        """The data at fractions of some stretches, all from one call."""
        if not nodes:
            return {}
        times = []
        for number, fractions in nodes.items():
            left, right = self._ends[number : number + 2]
            times.append(np.minimum(left + (right - left) * fractions, np.nextafter(right, left)))
        values = self._sample(np.concatenate(times))
        return dict(zip(nodes, np.split(values, np.cumsum(list(map(len, times)))), strict=False))

    def _settles(self, number: int, values: Array, allowed: float) -> bool:
        """Keep the interpolant if it is accurate. Return whether to take no more samples."""
        degree = len(values) - 1
        series = scipy.fft.dct((values - values[0])[::-1], type=1, axis=0) / degree
        tail = (
            series
            * (np.arange(degree + 1) > degree - max(degree // _TAIL, _SHORTEST_TAIL))[:, None]
        )
        misfits = scipy.fft.dct(tail, type=1, axis=0) / 2
        if np.abs(misfits).max() > allowed:
            return 2 * degree > _MOST_DEGREE
        series[[0, -1]] /= 2
        series[0] += values[0]
        self._series[number] = series
        self.error = max(self.error, float(np.linalg.norm(misfits, axis=1).max()))
        return True

    def __call__(self, times: Array) -> Array:
        """Return the values by time and column."""
        numbers = np.searchsorted(self._ends, times, "right") - 1
        is_known = np.isin(numbers, list(self._series))
        sampled = self._sample(times[~is_known])
        values = np.zeros((len(times), sampled.shape[1]))
        values[~is_known] = sampled
        for number in np.unique(numbers[is_known]).tolist():
            (left, right), series = self._ends[number : number + 2], self._series[number]
            points = 2 * (times[numbers == number] - left) / (right - left) - 1
            basis = chebyshev.chebvander(points, len(series) - 1)
            values[numbers == number, : series.shape[1]] = basis @ series
        return values


def _nodes(degree: int) -> Array:
    """Chebyshev's points on the unit interval, with its ends."""
    return (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
