"""Newton's method on one implicit step of a nonlinear system, by the theta method."""

import numpy as np

from ...common.checks import EPS, TINY, Array
from .diagnosis import check_coefficients, stalled
from .states import NonlinearStates

_MOST_ITERATIONS, _MOST_HALVINGS = 40, 12
_ACCURACY = 1e-3  # Of the steps' accuracy, and of a step's change: these errors add up.
_NEAR_ROUNDING = 1e-9  # Of the state. A smaller correction that brings no gain is rounding.
_SLOW = 0.05  # An iteration that leaves more of its correction takes a new Jacobian.


class ThetaStep:
    """Solves `m(u_theta; u - u_old) / length + theta g(u) + (1 - theta) g(u_old) = 0` for `u`.

    Here `g` is the residual without rates. A step of length 0 and `theta = 1` is a jump of the
    Dirichlet data. The Jacobian is kept from step to step while it serves.
    """

    def __init__(self, states: NonlinearStates, theta: float) -> None:
        self._states, self._theta = states, theta
        self._inverse: Array | None = None

    def __call__(self, signals: Array, state: Array, length: float, time: float) -> Array:
        """Return `y` after a step that ends at `time`, given `b` at both its ends and `y` before.

        Raises:
            BreakdownError: If there is no such state.
        """
        states, theta = self._states, self._theta
        both, slopes = np.array([1 - theta, theta]), signals[1:] - signals[:1]

        def arguments(change: Array) -> tuple[Array, Array, Array, Array]:
            return (both @ signals)[None], slopes, (state + theta * change)[None], change[None]

        def at_rest(end: int, values: Array) -> tuple[Array, Array, Array, Array]:
            return signals[end, None], 0 * slopes, values[None], 0 * values[None]

        old = length * (1 - theta) * states.residual(*at_rest(0, state)) if theta < 1 else 0

        def residual(change: Array) -> Array:
            if theta == 1 and length:
                now, _, values, _ = arguments(change)
                return (
                    length * states.residual(now, slopes / length, values, change[None] / length)[0]
                )
            new = length * theta * states.residual(*at_rest(1, state + change)) if length else 0
            return (states.inertia(*arguments(change)) + new + old)[0]

        def inverse(change: Array) -> Array:
            in_state, in_rate = states.derivatives(*(a[0] for a in arguments(change)), order=1)
            of_rest = states.derivatives(*(a[0] for a in at_rest(1, state + change)), order=0)[0]
            return np.linalg.inv(in_rate + theta * (in_state + length * of_rest))

        change, misfit, is_fresh = 0 * state, residual(0 * state), False
        goal = _ACCURACY * states.nonlinearity.accuracy
        for _ in range(_MOST_ITERATIONS):
            if not np.isfinite(misfit).all():
                break
            if self._inverse is None:
                try:
                    self._inverse, is_fresh = inverse(change), True
                except np.linalg.LinAlgError:
                    break
            correction = self._inverse @ misfit
            size, rounding = np.linalg.norm(correction), EPS * np.linalg.norm(state + change)
            if size <= goal * np.linalg.norm(change) + 16 * rounding:
                return state + change - correction
            for halvings in range(_MOST_HALVINGS if is_fresh else 1):
                trial = change - correction / 2**halvings
                following = residual(trial)
                ratio = np.linalg.norm(self._inverse @ following) / max(size, TINY)
                if ratio < 1:
                    change, misfit = trial, following
                    break
            else:
                if is_fresh and size < _NEAR_ROUNDING * np.linalg.norm(state + change):
                    return state + change  # What is left is rounding.
                if is_fresh:
                    change = trial if np.isfinite(following).all() else change - correction
                    break
            self._inverse, is_fresh = self._inverse if ratio < _SLOW else None, False
        check_coefficients(states, signals[1:], (state + change)[None], time)
        raise stalled(time, has_grown=False)
