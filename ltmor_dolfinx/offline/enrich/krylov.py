"""Many vectors from one factorisation: Arnoldi's method at a Laplace point."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...common.checks import TINY, Array
from ...linalg.orthonormal import complement, padded
from ...linalg.ranks import on_first_rank
from ..space.reductor import Reductor
from ..space.trial_space import TrialSpace
from .shifted_solves import Job, LaplacePoint, ShiftedSolves

BLOCK_LENGTH = 5
"""Derivatives in `s` between two orthogonalisations, unless more have proved independent."""

FEW_SOURCES = 8
"""With more, a block of them all costs more than the residual's main directions."""

_LONGEST_BLOCK_LENGTH = 6 * BLOCK_LENGTH  # A wider block is orthogonalised no faster.
_LEAST_NOVELTY = 1e-3  # The share of its last vector that a block length should add to the space.


def add_krylov_vectors(
    reductor: Reductor, solves: ShiftedSolves, jobs: Sequence[Job], rtol: float, depth: int
) -> None:
    """Add to `W` the solutions of `jobs`, and `depth - 1` derivatives of each in `s`."""
    # The bound of a wave magnifies the digits that a long block loses, and more vectors mend them.
    space, is_strict = reductor.space, reductor.rayleigh is not None
    pencil, block_length = reductor.system.free, 1 if is_strict else BLOCK_LENGTH
    while jobs and depth > block_length:
        following, novelties = [], []
        for (point, loads), solution in zip(
            jobs, solves.solve(jobs, rtol, block_length), strict=True
        ):
            rows = _real_rows(solution)
            newest = space.add(rows, recurrence=2 * len(loads) * is_strict)[-len(loads) :]
            if len(newest):
                weights = np.array(point.weights)
                following.append((point, pencil.derivative_times(weights, point.shift, newest)))
                novelties.append(0.0 if is_strict else _cosine(space, rows[-1], newest[-1]))
        jobs, depth = following, depth - block_length
        block_length = (
            1 if is_strict else _next_block_length(block_length, min(novelties, default=0))
        )
    if jobs:
        space.add(np.vstack([_real_rows(each) for each in solves.solve(jobs, rtol, depth)]))


class SecondOrderArnoldi:
    """Arnoldi's method at one real point, on the first-order form of a wave, from its sources.

    With a damping that is not Rayleigh's, the residual of `W` has ever more directions, so that
    new starts from it would take several times as many vectors. Each Arnoldi vector is a pair of
    vectors in `W`, and is held as their coordinates.
    """

    def __init__(self, reductor: Reductor, solves: ShiftedSolves, point: LaplacePoint) -> None:
        self._space, self._pencil = reductor.space, reductor.system.free
        self._solves, self._point = solves, point
        self._pairs, self._newest = np.zeros((2, 0, 0)), 0
        self._loads = self.sources(reductor)

    @staticmethod
    def sources(reductor: Reductor) -> Array:
        """The right-hand sides that are not zero, each of norm 1."""
        rows = np.vstack([reductor.sources.loads[0], reductor.sources.momentum[:1]])
        norms = reductor.system.layout.norms(rows)
        return rows[norms > 0] / norms[norms > 0, None]

    def extend(self, depth: int, rtol: float) -> None:
        """Add so many blocks to `W`."""
        space, point, pencil = self._space, self._point, self._pencil
        weights, shift = np.array(point.weights), point.shift.real
        for _ in range(depth):
            if not len(self._loads):
                return
            solved = self._solves.solve([(point, self._loads)], rtol)[0]
            space.add(solved)
            before = padded(self._pairs, 2, space.size)
            previous = (
                before[0, :, self._newest :] if before.size else np.zeros((space.size, len(solved)))
            )
            columns, self._newest = (
                np.vstack([space.coordinates(solved), previous]),
                before.shape[2],
            )
            flat = before.reshape(2 * space.size, self._newest)
            new = on_first_rank(pencil.layout.comm, partial(complement, flat, columns))
            new = new.reshape(2, space.size, new.shape[1])
            self._pairs = np.concatenate([before, new], axis=2)
            self._loads = pencil.derivative_times(shift * weights, shift, space.combined(new[0]))
            self._loads -= pencil.times({"mass": shift**2}, weights, space.combined(new[1]))


def _next_block_length(block_length: int, novelty: float) -> int:
    """The next block length: twice this one, if that leaves enough of its last vector new."""
    if novelty**2 > _LEAST_NOVELTY:
        return min(2 * block_length, _LONGEST_BLOCK_LENGTH)
    return block_length if novelty > _LEAST_NOVELTY else BLOCK_LENGTH


def _cosine(space: TrialSpace, row: Array, unit: Array) -> float:
    along, square = space.basis.energy.layout.sum(np.array([unit, row]) @ space.basis.energy(row))
    return float(abs(along) / np.sqrt(max(square, TINY)))


def _real_rows(rows: Array) -> Array:
    """The real and the imaginary part of each row, in turn."""
    if np.isrealobj(rows):
        return rows
    return np.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), rows.shape[1])
