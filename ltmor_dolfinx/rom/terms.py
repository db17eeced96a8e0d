"""Terms of the reduced equation, and linear functions of its signals and its state."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..common.checks import Array


class Term(NamedTuple):
    """One summand of the reduced equation: a named operator times a factor that changes in time.

    Attributes:
        name: The operator, such as `"mass"`, or `"sources"` for the right-hand sides.
        order: The factor is this derivative of the state `y`; or, for None, the signals `b`.
        varying: Under a schedule, the number of an affine term. The operator is then that term
            alone, and the factor is also multiplied by the deviation of its weight.
    """

    name: str
    order: int | None
    varying: int | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """Linear functions of a run: the sum over `k` of `on_signals[k] b^(k) + on_state[k] y^(k)`.

    Attributes:
        on_signals: For each derivative of the signals, a matrix by row and column of `b`.
        on_state: For each derivative of the state, a matrix by row and entry of the state.
        first: The entry of a trajectory's state at which the columns of `on_state` start.
    """

    on_signals: tuple[Array, ...]
    on_state: tuple[Array, ...]
    first: int = 0

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.on_signals[0])

    def derivative(self, order: int) -> "Rows":
        """Return the rows that give a derivative in time of these."""
        signals, state = (
            (np.zeros(part[0].shape),) * order + part for part in (self.on_signals, self.on_state)
        )
        return Rows(signals, state, self.first)

    def of_order(self, order: int, rows: Array | slice = slice(None)) -> "Rows":
        """Return what some rows read of one derivative, as functions of `b` and `y` themselves."""
        return Rows((self.on_signals[order][rows],), (self.on_state[order][rows],), self.first)

    def restricted(self, basis: Array, offset: Array) -> "Rows":
        """Return the same functions of `xi`, where `y = offset + basis @ xi` and `b[0] = 1`."""
        direct = self.on_signals[0].copy()
        direct[:, 0] += self.on_state[0] @ offset
        return Rows((direct, *self.on_signals[1:]), tuple(rows @ basis for rows in self.on_state))

    def above(self, other: "Rows") -> "Rows":
        """Return these rows followed by `other`, so that one pass over a trajectory reads both."""
        first = min(self.first, other.first)
        return Rows(
            _stacked((self.on_signals, other.on_signals), (0, 0)),
            _stacked((self.on_state, other.on_state), (self.first - first, other.first - first)),
            first,
        )


def _stacked(parts: Sequence[tuple[Array, ...]], firsts: Sequence[int]) -> tuple[Array, ...]:
    """For each derivative, the matrices of `parts` below each other, each from its first column."""
    shapes = [part[0].shape for part in parts]
    width = max(first + columns for first, (_, columns) in zip(firsts, shapes, strict=True))
    results = []
    for matrices in zip_longest(*parts, fillvalue=np.zeros(())):
        result, row = np.zeros((sum(n for n, _ in shapes), width), np.result_type(*matrices)), 0
        for matrix, first, (rows, columns) in zip(matrices, firsts, shapes, strict=True):
            result[row : row + rows, first : first + columns] = matrix
            row += rows
        results.append(result)
    return tuple(results)
