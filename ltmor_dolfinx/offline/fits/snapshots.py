"""The operators of one nonlinear term at chosen states, and their Galerkin matrices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...common.checks import Array
from ...full.system.terms import FullTerm
from ...linalg.orthonormal import padded
from ...linalg.ranks import Layout

_SKEW = 1e-9  # Of its largest entry: a smaller skew part of an operator is rounding.


class _Kept:
    """Sparse matrices of one pattern. Of a symmetric one, it keeps a triangle."""

    def __init__(self) -> None:
        self._values: list[tuple[Array, bool]] = []
        self.entries = 0

    def __len__(self) -> int:
        return len(self._values)

    def append(self, matrix: Any, is_symmetric: bool) -> None:
        if not self._values:
            self._pattern, self._shape = (matrix.indices, matrix.indptr), matrix.shape
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            low, high = np.sort([rows, matrix.indices], axis=0)
            _, self._triangle, self._mirror = np.unique(low * matrix.shape[0] + high, True, True)
        values = matrix.data[self._triangle] if is_symmetric else matrix.data
        self._values.append((values, is_symmetric))
        self.entries += len(values)

    def __iter__(self) -> Iterator[Any]:
        for values, is_symmetric in self._values:
            entries = values[self._mirror] if is_symmetric else values
            yield scipy.sparse.csr_array((entries, *self._pattern), self._shape)


class Snapshots:
    """A growing list of operators, each the user's form with the coefficients of one state.

    Args:
        term: The term.
        layout: Sums over the ranks.
        tests: The test fields of the fluxes, as the term takes fields.

    Attributes:
        trials: The fields, as the term takes them, by entry and field.
        states: By operator, the field at which it was taken.
        values: By operator, the values of the term's inputs there.
        operators: As in a `NonlinearTerm`.
    """

    def __init__(self, term: FullTerm, layout: Layout, tests: Array) -> None:
        self.term, self._layout = term, layout
        self.trials, self._tests = np.zeros((len(term.support), 0)), tests.T[term.support]
        self.states, self.values = np.zeros((0, len(term.support))), np.zeros((0, len(term.inputs)))
        self.operators = np.zeros((0, len(tests), int(term.order is None)))
        self._kept = _Kept()
        self._is_symmetric, self._fluxes = True, len(tests)

    def _matrices(self) -> Iterator[Any]:
        yield from self._kept
        for state, values in list(zip(self.states, self.values, strict=True))[len(self._kept) :]:
            yield self.term.operator(state, values)

    def _tested(self, tests: Array, matrices: Iterator[Any], columns: Array) -> Array:
        """The products of some tests with the matrices times `columns`, by matrix. Collective."""
        products = [tests.T @ (matrix @ columns) for matrix in matrices]
        shape = len(products), tests.shape[1], columns.shape[1]
        return self._layout.sum(np.reshape(products, shape))

    def extend(self, trials: Array, tests: Array) -> None:
        """Take in further fields, and further test fields, both as rows. Collective."""
        trials, tests = (
            np.ascontiguousarray(rows.T[self.term.support]) for rows in (trials, tests)
        )
        old, (count, rows, entries) = self.trials, self.operators.shape
        self.trials, self._tests = np.hstack([old, trials]), np.hstack([self._tests, tests])
        if self.term.order is None:
            further = self._tested(tests, self._matrices(), np.ones((1, 1)))
            self.operators = np.concatenate([self.operators, further], axis=1)
            return
        self.operators = padded(self.operators, count, self._tests.shape[1], self.trials.shape[1])
        if self._is_symmetric and not self._layout.any(np.array(not np.array_equal(trials, tests))):
            # The old fields are the known ones, and then the old tests but for those of fluxes.
            known = old[:, : entries - (rows - self._fluxes)]
            both = self._tested(np.hstack([self._tests, known]), self._matrices(), trials)
            columns, of_known = np.split(both, [self._tests.shape[1]], axis=1)
            across = np.concatenate([of_known, columns[:, self._fluxes : rows]], axis=1)
        else:
            columns = self._tested(self._tests, self._matrices(), trials)
            across = self._tested(old, (matrix.T for matrix in self._matrices()), tests)
        self.operators[:, :, entries:] = columns
        self.operators[:, rows:, :entries] = across.swapaxes(1, 2)

    def restrict(self, fields: Array, tests: Array) -> None:
        """Keep columns of combinations of the fields, and of the test fields."""
        self.trials, self._tests = self.trials @ fields, self._tests @ tests
        self.operators = tests.T @ (
            self.operators if self.term.order is None else self.operators @ fields
        )

    @property
    def entries(self) -> int:
        """The number of entries that it keeps."""
        return self._kept.entries

    def add(self, coefficients: Array, values: Array, room: int) -> None:
        """Add the operators at some states. Collective.

        Args:
            coefficients: By state, those of the fields.
            values: By state, the values of the term's inputs.
            room: How many entries it may keep in all. Further operators are assembled at need.
        """
        states = coefficients @ self.trials.T
        is_load, probe = self.term.order is None, np.cos(np.arange(len(self.trials)) ** 2.0)
        may_keep, skews = len(self._kept) == len(self.states), [False]

        def matrices() -> Iterator[Any]:
            for state, own in zip(states, values, strict=True):
                matrix = self.term.operator(state, own)
                if not is_load:
                    skew, size = (
                        matrix @ probe - matrix.T @ probe,
                        np.abs(matrix.data).max(initial=0),
                    )
                    skews.append(bool((np.abs(skew) > _SKEW * size).any()))
                if may_keep and self._kept.entries + matrix.nnz <= room:
                    self._kept.append(matrix, not is_load and not skews[-1])
                yield matrix

        new = self._tested(self._tests, matrices(), np.ones((1, 1)) if is_load else self.trials)
        self._is_symmetric &= not self._layout.any(np.array(skews))
        self.operators = np.concatenate([self.operators, new])
        self.states, self.values = (
            np.vstack([self.states, states]),
            np.vstack([self.values, values]),
        )

    def images(self, mixtures: Array) -> Array:
        """Return the sum of each operator times its rows of `x`, on this rank's own unknowns.

        Args:
            mixtures: By operator, row and entry of `x`. The last operators may be missing.
        """
        total = np.zeros((len(self.trials), mixtures.shape[1]))
        for matrix, rows in zip(self._matrices(), mixtures, strict=False):
            total += matrix @ (rows.T if self.term.order is None else self.trials @ rows.T)
        return np.array([self.term.summed(column) for column in total.T])

    def exact(self, fields: Array, rates: Array, values: Array) -> Array:
        """Return the term itself, by time and row, given its arguments by time. Collective."""
        arguments = zip(fields @ self.trials.T, rates @ self.trials.T, values, strict=True)
        return self._layout.sum(np.array([self.term.residual(*a) for a in arguments]) @ self._tests)
