"""Many vectors from one factorisation: Arnoldi's method at a Laplace point."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import Array
from ..shifted_solves import Job, ShiftedSolves
from ..trial_space import TrialSpace

STRIDE = 5
"""Derivatives in `s` between two orthogonalisations. More are too nearly dependent."""


def add_krylov_vectors(
    space: TrialSpace, solves: ShiftedSolves, jobs: Sequence[Job], rtol: float, depth: int
) -> None:
    """Add to `W` the solutions of `jobs`, and `depth - 1` derivatives of each in `s`."""
    pencil = space.system.free
    for done in range(0, depth, STRIDE):
        solutions, following = solves.solve(jobs, rtol, min(STRIDE, depth - done)), []
        if done + STRIDE >= depth:
            space.add(np.vstack([_real_rows(solution) for solution in solutions]))
            return
        for (point, loads), solution in zip(jobs, solutions, strict=True):
            newest = space.add(_real_rows(solution))[-len(loads) :]
            if len(newest):
                weights = np.array(point.weights)
                following.append((point, pencil.derivative_times(weights, point.shift, newest)))
        if not (jobs := following):
            return


def _real_rows(rows: Array) -> Array:
    """The real and the imaginary part of each row, in turn."""
    if np.isrealobj(rows):
        return rows
    return np.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), rows.shape[1])
