"""The inputs and outputs of the assembled problem."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ...common.checks import Array
from ...signals.signal import Signal

Vectors = dict[int, Array]
"""This rank's part of a vector, by term."""


class Updater(Protocol):
    """The `update` functions of a problem while they may be run, as one input sees them."""

    def run(self, t: float, afresh: bool = False) -> Hashable:
        """Run the updates, from the objects as made if `afresh`. Equal results mean equal data."""

    def vectors(self) -> Vectors:
        """Assemble the input as it is now."""

    def constants(self) -> Array | None:
        """Return the form's Constants in one row; None with no form, or if a Function has moved."""

    def rate_of_change(self, lows: Array, highs: Array, speeds: Array, bends: Array) -> Array:
        """Return how fast the form can change by piece of time, from bounds on its Constants."""


@dataclass(frozen=True, eq=False)
class Input:
    """A load, or Dirichlet values, times a signal; or either one set by an `update` function.

    Attributes:
        vectors: The load or the values. With `updater`, they only tell which terms there are.
        updater: Opens a context for the updates, which puts back the user's objects at its end.
        factors: On each entry of what the updater assembles.
        steady_at: The value of its signal for which `u0` is the steady state, if it is.
        is_sampled: Whether its signal runs the `update` functions, which a model must not keep.
        may_rest: Whether its `update` may well leave it as it is, since it serves other data too.
        passed_on: Passes what the updater assembles for the slaves of constraints to their masters.
    """

    name: str | None
    is_boundary: bool
    vectors: Vectors
    signal: Signal
    updater: Callable[[], AbstractContextManager[Updater]] | None = None
    factors: Array | float = 1.0
    steady_at: float | None = None
    is_sampled: bool = False
    may_rest: bool = False
    passed_on: Callable[[Array], Array] = np.asarray

    @property
    def constant_value(self) -> float | None:
        """The value of a signal that neither varies nor can be replaced; None for any other."""
        pieces = self.signal.pieces
        if self.name is not None or self.has_update or self.signal.function or pieces is None:
            return None
        return pieces.coefficients.item() if pieces.coefficients.size == 1 else None

    @property
    def has_update(self) -> bool:
        """Whether an `update` function sets the input."""
        return self.updater is not None

    def times(self, factors: Array) -> "Input":
        """Return the input with a factor on each entry of its vectors."""
        vectors = {term: factors * vector for term, vector in self.vectors.items()}
        return replace(self, vectors=vectors, factors=factors * self.factors)

    def assembled(self, updater: Updater) -> Vectors:
        """Return the vectors of the input after the last update, by term."""
        vectors = updater.vectors().items()
        return {term: self.factors * self.passed_on(vector) for term, vector in vectors}


@dataclass(frozen=True, eq=False)
class Output:
    """One output.

    Attributes:
        rows: By term, the rows to multiply the field by.
        indicator: For a flux, 1 on its Dirichlet unknowns.
        nodes: For a `Max`, whether it reads each unknown. Its row is then zero.
    """

    shape: tuple[int, ...] = ()
    rows: dict[int, Array] = field(default_factory=dict)
    indicator: Array | None = None
    nodes: Array | None = None

    @classmethod
    def largest(cls, nodes: Array) -> "Output":
        """Return the output that is the largest value of some unknowns."""
        return cls(rows={0: np.zeros((1, len(nodes)))}, nodes=nodes)

    def scaled(self, equation_factors: Array, units: Array) -> "Output":
        """Return the output for a system whose equations and unknowns have been scaled."""
        indicator = None if self.indicator is None else self.indicator / equation_factors
        rows = {q: rows * units for q, rows in self.rows.items()}
        return replace(self, rows=rows, indicator=indicator)
