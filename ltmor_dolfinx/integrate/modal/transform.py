"""The Laplace transform of a piecewise polynomial."""

import numpy as np

from ...common.checks import Array
from ...signals.piecewise import Piecewise
from .batches import Lengths
from .response import Response

_DECAYED = 40  # exp(-40) is below rounding, so later times add nothing.
_MOST_GROWTH = 8  # The exponent over one piece, so that the discount cancels few digits.
_CHUNK = 2048  # Pieces at a time, for the memory.


def fourier_coefficients(signal: Piecewise, numbers: Array) -> Array:
    """Return by harmonic and column the coefficients of a signal that repeats after its end."""
    period = signal.breaks[-1]
    return _integrals(signal, 2j * np.pi * numbers / period) / period


def laplace_transform(signal: Piecewise, points: Array) -> Array:
    """The transform by point and column, with the signal held at its last value after its end."""
    damping = points.real.max()
    end = min(signal.breaks[-1], _DECAYED / points.real.min())
    short = np.linspace(0, end, 2 + int(damping * end / _MOST_GROWTH))
    signal = signal.on(np.union1d(signal.breaks[signal.breaks < end], short))
    tail = np.outer(np.exp(-points * end) / points, signal(np.array([end]))[0])
    return np.asarray(tail + _integrals(signal, points))


def _integrals(signal: Piecewise, points: Array) -> Array:
    """The integral of the signal times `exp(-s t)` over its pieces, by point and column."""
    lengths, total = Lengths(signal), np.zeros((len(points), signal.columns), points.dtype)
    for index, group in lengths.groups(0, len(lengths.bin)):
        # Over one piece, the transform is the response of the mode exp(+s t), discounted.
        response = Response(-points, lengths.longest[index], signal.degree)
        for pieces in np.array_split(group, 1 + len(group) // _CHUNK):
            coefficients, ends = lengths.continued(index, pieces, response.length)
            discount = np.exp(-np.outer(points, signal.breaks[pieces + 1]))
            kernel = response.at(ends).T[:, :-1] * discount[:, None]
            total += response.length * np.tensordot(kernel, coefficients, ((1, 2), (1, 2)))
    return total
