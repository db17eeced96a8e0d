"""What the coefficients say about a state: whether it is sound, and whether it was trained for."""

import numpy as np

from ...common.checks import Array
from .states import NonlinearStates
from .trajectory import Breakdown

_NEGATIVE = 0.02  # Of its largest value. Ahead of a front, finite elements undershoot by less.
_MARGIN = 0.05  # Of a range. Between the sampled points and times, training went a little further.
_ROUNDING = 1e-9  # Of a value that did not move.


class BreakdownError(ValueError):
    """A nonlinear run cannot go on."""

    def __init__(self, breakdown: Breakdown) -> None:
        super().__init__(breakdown.message)
        self.breakdown = breakdown

    def __reduce__(self) -> tuple[type, tuple[Breakdown]]:
        return type(self), (self.breakdown,)


def unsound_coefficient(label: str, values: Array, is_positive: Array, time: float) -> str | None:
    """Return a message if coefficients, on the first axis, are not finite or wrongly negative."""
    if np.isinf(values).any():
        return (
            f"A coefficient of {label} is not finite at t = {time:.6g}: a divisor in it is 0, or "
            "the solution blows up. Check its law, its signs and the units of u0."
        )
    if np.isnan(values).any():
        return (
            f"A coefficient of {label} is not finite at t = {time:.6g}: the solution has left its "
            "domain, as that of a root or a logarithm. Limit its argument, as by ufl.max_value."
        )
    chosen = values[is_positive]
    if chosen.size and chosen.min() < -_NEGATIVE * np.abs(chosen).max():
        return (
            f"A coefficient of {label} turns negative at t = {time:.6g}, where it falls to "
            f"{chosen.min():.3g}. A conductivity or a capacity must stay positive: extend its law "
            "to the values that the solution takes, or limit it by ufl.max_value."
        )
    return None


def check_coefficients(
    states: NonlinearStates, signals: Array, state: Array, time: float, signs_only: bool = False
) -> None:
    """Raise a `BreakdownError` if a coefficient is unsound at some states, which are by time.

    With `signs_only`, the residual there is known to be finite.
    """
    fields = states.fields(signals, state)
    for term in states.nonlinearity.terms:
        if not signs_only or term.is_positive.any() or not len(term.fit):
            values = term.coefficients(term.readings(fields), signals)
            if message := unsound_coefficient(term.label, values, term.is_positive, time):
                raise BreakdownError(Breakdown(time, message))


def stalled(time: float, has_grown: bool) -> BreakdownError:
    """Return the error for steps that have become too short, with sound coefficients."""
    message = (
        f"The nonlinear solution cannot be continued beyond t = {time:.6g}: the steps no longer "
        "converge. A coefficient may jump with the solution, or a capacity may vanish. Smooth it."
    )
    if has_grown:
        message = (
            f"The solution blows up at t = {time:.6g}, as in a thermal runaway. Check the signs of "
            "the nonlinear terms. If the runaway is real, end the run before that time."
        )
    return BreakdownError(Breakdown(time, message))


def ranges_of(states: NonlinearStates, signals: Array, state: Array) -> list[Array]:
    """Return for each term its `NonlinearTerm.ranges` over some states, which are by time."""
    fields, result = states.fields(signals, state), []
    for term in states.nonlinearity.terms:
        seen = [*term.readings(fields), *(term.signals[1:] @ signals.T)]
        ends = [[each.min(), each.max()] if each.size else [0.0, 0.0] for each in seen]
        result.append(np.reshape(ends, (-1, 2)).T)
    return result


def beyond_training(states: NonlinearStates, signals: Array, state: Array) -> str | None:
    """Return a warning if some states, by time, take a term outside the range of its training."""
    for term, seen in zip(
        states.nonlinearity.terms, ranges_of(states, signals, state), strict=True
    ):
        for number, (values, (low, high)) in enumerate(zip(seen.T, term.ranges.T, strict=True)):
            slack = _MARGIN * (high - low) + _ROUNDING * max(abs(low), abs(high))
            if not low - slack <= values.min() <= values.max() <= high + slack:
                worst = values.max() if values.max() > high + slack else values.min()
                what = (
                    "the solution, or a slope of it,"
                    if number < len(term.sampling)
                    else "a Constant"
                )
                return (
                    f"The model was not built for this: in {term.label}, {what} reaches {worst:.4g}"
                    f", outside the trained range [{low:.4g}, {high:.4g}]. Reduce again with "
                    "signals that go as far."
                )
    return None
