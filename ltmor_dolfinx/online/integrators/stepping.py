"""Backward Euler and Crank-Nicolson on modes."""

from collections.abc import Iterator

import numpy as np

from ...common.checks import Array, listing
from .history import History, recur

IMPLICIT_WEIGHT = {"backward-euler": 1.0, "crank-nicolson": 0.5, "newmark": 0.5}
SCHEMES = {1: ["backward-euler", "crank-nicolson"], 2: ["newmark"]}
"""By the order of the equation."""
_EQUATIONS = {1: "heat problem, of first order in time", 2: "wave problem, of second order in time"}
_ONE_STEP = 1 + 1e-14  # Of the run: the rounding of `1 / T` times `T`.
_MAX_EXPONENT = 300  # Leaves room for the products that follow, short of overflow.
_CHUNK, _LEAST_STEPS = 2**18, 256  # Numbers that stay in the cache; steps that outweigh overhead.


def check_scheme(scheme: str, order: int, *, allow_exact: bool) -> None:
    """Refuse an unknown scheme, and one for an equation of another order."""
    known = ["exact"] * allow_exact + SCHEMES[order]
    for other in SCHEMES.keys() - {order}:
        if scheme in SCHEMES[other]:
            raise ValueError(
                f"The scheme {scheme!r} is for a {_EQUATIONS[other]}, but this is a "
                f"{_EQUATIONS[order]}. Its schemes are: {listing(known)}."
            )
    if scheme not in known:
        raise ValueError(f"Unknown scheme {scheme!r}. The schemes are: {listing(known)}.")


def blend(values: Array, weight: float) -> Array:
    """Values at the times (the first axis) as the scheme weighs them over each step."""
    return values[1:] if weight == 1 else weight * values[1:] + (1 - weight) * values[:-1]


class SteppedHistory(History):
    """Modes under a theta scheme. Integrals are sums over the blended value of each step.

    Args:
        rates: The rates of the modes.
        gains: Their gains.
        times: The steps, from 0.
        signals: Values by time and column.
        errors: Their errors, likewise.
        weight: Theta.
    """

    def __init__(
        self, rates: Array, gains: Array, times: Array, signals: Array, errors: Array, weight: float
    ) -> None:
        self._rates, self._gains, self._weight = rates, gains, weight
        self._steps = np.diff(times)
        self._signals = blend(signals, weight)
        self.end, self.longest_step = float(times[-1]), float(self._steps.max())
        self.signal_errors = np.sqrt(self._steps @ blend(errors, weight) ** 2)
        self.peaks, self.length = np.abs(signals).max(axis=0), len(self._steps)

    def growth(self, shift: float) -> float:
        """The discrete counterpart of Gronwall's constant; the manual derives the weights."""
        ratios = shift * self._steps
        if len(ratios) == 1 and ratios[0] <= _ONE_STEP:
            return 1.0
        if ratios.max() >= 1:
            return np.inf
        later = -np.log1p(-ratios[1:]) if self._weight == 1 else np.log1p(ratios[1:])
        products = np.exp(
            np.minimum(np.append(0, np.cumsum(later - np.log1p(-ratios[:-1]))), _MAX_EXPONENT)
        )
        # The weights must also pay for the mass, which is the norm where `a_sym` is negative.
        masses = self._weight * ratios + (1 - self._weight) * np.append(ratios[1:], 0)
        masses /= 1 - ratios
        last = max(1 / (1 + np.sqrt(1 - 1 / products[-1])), masses[-1])
        first = last * products[-1] + masses[:-1] @ products[:-1]
        return float(np.sqrt(max(products[-1], first / (2 - 1 / first))))

    @property
    def step_gain(self) -> float:
        """Crank-Nicolson's values are alternating sums of twice those at the midpoints."""
        inverses = 1 / self._steps
        return float(np.sqrt(inverses.max() if self._weight == 1 else 4 * inverses.sum()))

    def _march(self, modes: slice) -> Iterator[tuple[slice, Array]]:
        """Ranges of steps, each with the modes before the first step and after every one."""
        rates, gains = self._rates[modes, None], self._gains[modes]
        state = np.zeros(len(rates), np.result_type(rates, gains))
        count = max(_LEAST_STEPS, _CHUNK // max(len(rates), 1))
        for first in range(0, len(self._steps), count):
            span = slice(first, first + count)
            steps = self._steps[span]
            scale = steps / (1 + self._weight * rates * steps)
            states = recur(1 - rates * scale, scale * (gains @ self._signals[span].T), state)
            state = states[:, -1]
            yield span, states

    def _samples(self) -> Iterator[Array]:
        for span, states in self._march(slice(None)):
            rows = np.vstack([self._signals[span].T, blend(states.T, self._weight).T])
            yield rows * np.sqrt(self._steps[span])

    def read(self, times: Array, modes: slice, readout: Array) -> Array:
        """The real part of `readout @ z[modes]`; `times` are the steps themselves."""
        result = np.zeros((len(times), len(readout)))
        for span, states in self._march(modes):
            result[1:][span] = (readout @ states[:, 1:]).real.T
        return result
