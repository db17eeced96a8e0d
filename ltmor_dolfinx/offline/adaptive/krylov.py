"""Many vectors from one factorisation: Arnoldi's method at a Laplace point."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import TINY, Array
from ..shifted_solves import Job, ShiftedSolves
from ..trial_space import TrialSpace

STRIDE = 5
"""Derivatives in `s` between two orthogonalisations, unless more have proved independent."""

_LONGEST_STRIDE = 6 * STRIDE  # A wider block is orthogonalised no faster.
_LEAST_NOVELTY = 1e-3  # The share of its last vector that a stride should add to the space.


def add_krylov_vectors(
    space: TrialSpace, solves: ShiftedSolves, jobs: Sequence[Job], rtol: float, depth: int
) -> None:
    """Add to `W` the solutions of `jobs`, and `depth - 1` derivatives of each in `s`."""
    pencil, stride = space.system.free, STRIDE
    while jobs and depth > stride:
        following, novelties = [], []
        for (point, loads), solution in zip(jobs, solves.solve(jobs, rtol, stride), strict=True):
            rows = _real_rows(solution)
            newest = space.add(rows)[-len(loads) :]
            if len(newest):
                weights = np.array(point.weights)
                following.append((point, pencil.derivative_times(weights, point.shift, newest)))
                novelties.append(_cosine(space, rows[-1], newest[-1]))
        jobs, depth = following, depth - stride
        stride = _next_stride(stride, min(novelties, default=0))
    if jobs:
        space.add(np.vstack([_real_rows(each) for each in solves.solve(jobs, rtol, depth)]))


def _next_stride(stride: int, novelty: float) -> int:
    """Twice as long if, at the same loss for each vector, that leaves enough of the last."""
    if novelty**2 > _LEAST_NOVELTY:
        return min(2 * stride, _LONGEST_STRIDE)
    return stride if novelty > _LEAST_NOVELTY else STRIDE


def _cosine(space: TrialSpace, row: Array, unit: Array) -> float:
    along, square = space.system.layout.sum(np.array([unit, row]) @ space.basis.energy(row))
    return float(abs(along) / np.sqrt(max(square, TINY)))


def _real_rows(rows: Array) -> Array:
    """The real and the imaginary part of each row, in turn."""
    if np.isrealobj(rows):
        return rows
    return np.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), rows.shape[1])
