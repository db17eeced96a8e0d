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


@dataclass(frozen=True, eq=False)
class Differences:
    """The change over each step, divided by its length. At t = 0, that of the first step."""

    times: Array
    of: Trace

    def _quotients(self, values: Array, sign: int = -1) -> Array:
        quotients = (values[1:] + sign * values[:-1]) / np.diff(self.times)[:, None]
        return np.vstack([quotients[:1], quotients])

    @property
    def bound(self) -> float:
        """Unknown, unless the run is exact."""
        return np.inf if self.of.bound else 0.0

    @property
    def outputs(self) -> Array:
        """By time and row."""
        return self._quotients(self.of.outputs)

    @property
    def output_bounds(self) -> Array:
        """Likewise."""
        return self._quotients(self.of.output_bounds, 1)

    def coefficients(self) -> Array:
        """By time and field."""
        return self._quotients(self.of.coefficients())

    def derivative(self) -> Trace:
        """The second differences."""
        return Differences(self.times, self)
