"""The inputs and outputs of the assembled problem."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Protocol

from ...common.checks import Array
from ...signals.signal import Signal

Vectors = dict[int, Array]
"""This rank's part of a vector, by term."""


class Updater(Protocol):
    """The `update` functions of a problem while they may be run, as one input sees them."""

    def run(self, t: float, afresh: bool = False) -> Hashable:
        """Run them, if `afresh` on the objects as they were made. Equal results mean equal data."""

    def vectors(self) -> Vectors:
        """Assemble the input as it is now."""

    def constants(self) -> Array | None:
        """Those of its form, in one row; None if it has no form, or a Function has moved."""

    def pace(self, lows: Array, highs: Array, speeds: Array) -> Array:
        """How fast its form can change, from bounds on those entries by piece of time."""


@dataclass(frozen=True, eq=False)
class Input:
    """A load, or Dirichlet values, times a signal; or either one set by an `update` function.

    Attributes:
        vectors: The load or the values. With `updater`, they only tell which terms there are.
        updater: Opens a context for the updates, which puts back the user's objects at its end.
        factors: On each entry of what the updater assembles.
        steady_at: The value of its signal for which `u0` is the steady state, if it is.
    """

    name: str | None
    is_boundary: bool
    vectors: Vectors
    signal: Signal
    updater: Callable[[], AbstractContextManager[Updater]] | None = None
    factors: Array | float = 1.0
    steady_at: float | None = None

    @property
    def constant_value(self) -> float | None:
        """That of a signal which neither varies nor can be replaced."""
        pieces = self.signal.pieces
        if self.name is not None or self.has_update or self.signal.function or pieces is None:
            return None
        return pieces.coefficients.item() if pieces.coefficients.size == 1 else None

    @property
    def has_update(self) -> bool:
        """Whether an `update` function sets it."""
        return self.updater is not None

    def times(self, factors: Array) -> "Input":
        """With a factor on each entry."""
        vectors = {term: factors * vector for term, vector in self.vectors.items()}
        return replace(self, vectors=vectors, factors=factors * self.factors)

    def assembled(self, updater: Updater) -> Vectors:
        """Its vectors after the last update."""
        return {term: self.factors * vector for term, vector in updater.vectors().items()}


@dataclass(frozen=True, eq=False)
class Output:
    """Rows to multiply the field by or, for a flux, the indicator of its Dirichlet unknowns."""

    shape: tuple[int, ...] = ()
    rows: dict[int, Array] = field(default_factory=dict)
    indicator: Array | None = None

    def scaled(self, equation_factors: Array, units: Array) -> "Output":
        """The same output of a system in other units."""
        indicator = None if self.indicator is None else self.indicator / equation_factors
        return Output(self.shape, {q: rows * units for q, rows in self.rows.items()}, indicator)
