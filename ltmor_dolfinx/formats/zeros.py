"""The zeros of a state space, from which SciPy's `freqresp` and `bode` work.

SciPy takes them from the coefficients of a polynomial, which lose all digits on a stiff model.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

from ..common.checks import warn_of_accuracy

_CHECKED_POINTS, _MOST_ERROR = 16, 1e-6  # Between the slowest and the fastest pole.
_AT_INFINITY = 1e8  # Times the fastest pole: such a zero changes nothing.


def zeros_and_poles(system: Any, input: int = 0) -> Any:
    """Return `to_zpk()` of a system with one input and one output, by the QZ algorithm."""
    a, b, c, d = system.A, system.B[:, [input]], system.C, system.D[:, [input]]
    poles, identity = np.linalg.eigvals(a), np.eye(len(a))
    rates = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    points = np.exp(1j) * np.geomspace(rates.min(), rates.max(), _CHECKED_POINTS)
    values = (c @ np.linalg.solve(points[:, None, None] * identity - a, b[None]) + d).ravel()
    of_b, of_c = (rates.max() / (np.linalg.norm(each) or 1) for each in (b, c))
    rosenbrock = np.block([[a, of_b * b], [of_c * c, of_b * of_c * d]])
    zeros = scipy.linalg.eigvals(rosenbrock, np.pad(identity, (0, 1)))
    zeros = zeros[np.abs(zeros) < _AT_INFINITY * rates.max()]
    with np.errstate(all="ignore"):  # As in SciPy, the products may overflow.
        upper, lower = (np.prod(points[:, None] - roots, axis=1) for roots in (zeros, poles))
        gain = (values * lower / upper)[np.abs(values).argmax()].real
        error = np.abs(gain * upper / lower - values).max()
    if not error <= _MOST_ERROR * np.abs(values).max():
        warn_of_accuracy(
            "Zeros and poles cannot hold this model, so SciPy's freqresp and bode may be wrong for "
            "it. Use the model's frequency_response."
        )
    return scipy.signal.ZerosPolesGain(zeros, poles, gain)
