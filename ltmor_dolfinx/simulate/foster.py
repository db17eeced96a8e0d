"""Fitting a sum of a few exponentials to a step response, and the ladder with the same response."""

from fractions import Fraction

import numpy as np

from ..common.checks import TINY, Array

_CANDIDATES = 8  # Time constants in a decade, from which the best positive sum is made.
_REACH = 30.0  # How far a time constant may lie outside the times.
_REWEIGHTINGS, _STEPS = 6, 40  # Towards the least worst error; and of each least-squares fit.
_NEGLIGIBLE = 1e-6  # Of the response, at every time: such a term is left out.
_RIDGE = 1e-4  # On resistances of either sign, so that no two large ones cancel.


def _rises(times: Array, constants: Array) -> Array:
    return -np.expm1(-times[:, None] / constants)


def foster_curve(times: Array, resistances: Array, constants: Array) -> Array:
    """Return the step response of Foster terms with these resistances and time constants."""
    return _rises(times, constants) @ resistances


def _positive_sum(times: Array, values: Array, scales: Array) -> tuple[Array, Array]:
    """The best positive resistances on a fine grid of time constants, and those constants."""
    import scipy.optimize

    low, high = times[0] / _REACH, times[-1]
    constants = np.geomspace(low, high, int(_CANDIDATES * np.log10(high / low)))
    columns = _rises(times, constants) / scales[:, None]
    sizes = np.linalg.norm(columns, axis=0)
    found = scipy.optimize.nnls(columns / sizes, values / scales, maxiter=100 * len(sizes))[0]
    return (found / sizes)[found > 0], constants[found > 0]


def is_positive_sum(times: Array, values: Array, bounds: Array, share: float) -> bool:
    """Return whether positive terms meet a response to a `share` of it, beside its errors."""
    if not (values > 0).all():
        return False
    misfits = np.abs(foster_curve(times, *_positive_sum(times, values, values)) - values)
    return bool((misfits <= share * values + np.minimum(bounds, share * values)).all())


def fit_foster(
    times: Array, values: Array, scales: Array, count: int, is_positive: bool
) -> tuple[Array, Array]:
    """Return the resistances and the time constants of at most `count` terms, the fastest first.

    Args:
        times: The times.
        values: The step response.
        scales: For each time, the size to which its error is relative.
        count: The number of terms.
        is_positive: Whether all resistances must be positive.
    """
    import scipy.optimize

    # The constants start evenly spread, on a log scale, over the times where the response moves.
    moves = np.abs(np.diff(values)) / scales[1:]
    shares = np.append(0, np.cumsum(np.sqrt(moves) + TINY))
    logs = np.interp((np.arange(count) + 0.5) / count, shares / shares[-1], np.log(times))
    limits = np.log(times[0] / _REACH), np.log(times[-1] * _REACH)
    weights, best = np.ones(len(times)), (np.inf, logs, logs)

    def solved(logs: Array) -> tuple[Array, Array]:
        """The best resistances for some constants, and the weighted misfits of the sum."""
        columns, wanted = (
            _rises(times, np.exp(logs)) * (weights / scales)[:, None],
            weights * values / scales,
        )
        sizes = np.linalg.norm(columns, axis=0)
        if is_positive:
            found = scipy.optimize.nnls(columns / sizes, wanted, maxiter=100 * count)[0] / sizes
            return found, columns @ found - wanted
        columns = np.vstack([columns, _RIDGE * np.eye(count) / scales.max()])
        wanted = np.pad(wanted, (0, count))
        found = np.linalg.lstsq(columns, wanted, rcond=None)[0]
        return found, columns @ found - wanted

    for _ in range(_REWEIGHTINGS):  # Lawson's weights move the fit towards its worst times.
        logs = scipy.optimize.least_squares(
            lambda x: solved(x)[1], logs, bounds=limits, max_nfev=_STEPS, ftol=1e-3
        ).x
        resistances = solved(logs)[0]
        misfits = np.abs(foster_curve(times, resistances, np.exp(logs)) - values) / scales
        best = min(best, (misfits.max(), resistances, np.exp(logs)), key=lambda each: each[0])
        weights *= np.sqrt(misfits / misfits.max().clip(TINY) + 0.1)
        weights /= weights.max()
    _, resistances, constants = best
    shares = (_rises(times, constants) * np.abs(resistances) / scales[:, None]).max(axis=0)
    order = [i for i in np.argsort(constants) if shares[i] > _NEGLIGIBLE]
    return resistances[order], constants[order]


def cauer_ladder(resistances: Array, constants: Array) -> tuple[Array, Array]:
    """Return the resistances and the capacitances of the ladder for positive Foster terms.

    Its continued fraction cancels all digits of a double, so it is taken in exact arithmetic.
    """
    # The impedance is `upper / lower`: polynomials in `s`, with the highest power first.
    upper, lower = np.array([Fraction(0)]), np.array([Fraction(1)])
    for resistance, constant in zip(
        map(Fraction, resistances), map(Fraction, constants), strict=True
    ):
        factor = np.array([constant, Fraction(1)])
        upper = np.convolve(upper, factor) + np.append(0, resistance * lower)
        lower = np.convolve(lower, factor)
    upper, ladder = upper[1:], []
    while upper.any():
        capacitance = lower[0] / upper[0]
        lower = (lower - capacitance * np.append(upper, 0))[1:]
        resistance = upper[0] / lower[0]
        upper = (upper - resistance * lower)[1:]
        ladder.append([float(resistance), float(capacitance)])
    return np.array(ladder)[:, 0], np.array(ladder)[:, 1]
