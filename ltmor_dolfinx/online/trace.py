"""What a solution is made from: the course of a run over its times, or that of its rates."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..common.checks import Array


class Trace(Protocol):
    """Arrays by time, from t = 0."""

    @property
    def bound(self) -> float:
        """The relative error bound of the field."""

    @property
    def outputs(self) -> Array:
        """By time and row."""

    @property
    def output_bounds(self) -> Array:
        """Likewise."""

    def coefficients(self) -> Array:
        """By time and field."""

    def derivative(self) -> "Trace":
        """The rates of change."""


def step_quotients(times: Array, values: Array, order: int = 1, sign: int = -1) -> Array:
    """The change over each step, divided by its length; at t = 0, that of the first step.

    With a `sign` of 1 they are the bounds on those, from bounds on the values.
    """
    if len(times) == 1:
        raise ValueError("A time loop has no rates before its first step. Give a later time.")
    for _ in range(order):
        quotients = (values[1:] + sign * values[:-1]) / np.diff(times)[:, None]
        values = np.vstack([quotients[:1], quotients])
    return values


def check_newmark_order(order: int) -> None:
    """Refuse a derivative that the scheme does not define."""
    if order > 2:
        raise ValueError(
            "Newmark's scheme has velocities and accelerations, but no higher derivatives. "
            "Solve the reduced model with scheme='exact' for those."
        )


@dataclass(frozen=True, eq=False)
class Differences:
    """The `step_quotients` of a run."""

    times: Array
    of: Trace

    @property
    def bound(self) -> float:
        """Unknown, unless the run is exact."""
        return np.inf if self.of.bound else 0.0

    @property
    def outputs(self) -> Array:
        """By time and row."""
        return step_quotients(self.times, self.of.outputs)

    @property
    def output_bounds(self) -> Array:
        """Likewise."""
        return step_quotients(self.times, self.of.output_bounds, sign=1)

    def coefficients(self) -> Array:
        """By time and field."""
        return step_quotients(self.times, self.of.coefficients())

    def derivative(self) -> Trace:
        """The second differences."""
        return Differences(self.times, self)
