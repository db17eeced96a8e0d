"""A linear recurrence of first order for each mode, over many pieces of time."""

from itertools import pairwise

import numpy as np
import scipy.linalg

from ...common.checks import EPS, Array

_LONG_RECURRENCE = 2048  # Pieces, from which it pays to treat the modes by their memory.
_MANY_MODES = 100  # From so many, a loop over the pieces outruns a banded solve for each mode.
_BRIEF_MEMORY = 1024  # Pieces. Up to this, a few vectorised passes beat one serial one.
_FORGOTTEN = 1e-3 * EPS  # A state that has decayed so far adds nothing, even to a long sum.


def recur(factors: Array, increments: Array, start: Array) -> Array:
    """Solve `z[:, j + 1] = factors[:, j] * z[:, j] + increments[:, j]` as a bidiagonal system.

    One column of factors stands for all.
    """
    if len(start) >= _MANY_MODES and factors.shape[1] == 1:
        return _piece_by_piece(factors[:, 0], increments, start)
    states = np.concatenate([start[:, None], increments], axis=1)
    remembers = np.abs(factors).max(axis=1) > _FORGOTTEN  # Stiff modes forget within one piece.
    if factors.shape[1] == 1 and increments.shape[1] >= _LONG_RECURRENCE:
        brief = remembers & (np.abs(factors[:, 0]) < _FORGOTTEN ** (1 / _BRIEF_MEMORY))
        for mode in np.flatnonzero(brief):
            _sum_by_doubling(states[mode], factors[mode, 0])
        remembers &= ~brief
    if remembers.any():
        rows = states[remembers]
        band = np.zeros((*rows.shape, 2), states.dtype)
        band[:, :-1, 1] = -factors[remembers]
        solve = scipy.linalg.get_blas_funcs("tbsv", (states,))
        flat = solve(1, band.reshape(-1, 2).T, rows.ravel(), lower=1, diag=1, overwrite_x=1)
        states[remembers] = flat.reshape(rows.shape)
    return states


def _piece_by_piece(factors: Array, increments: Array, start: Array) -> Array:
    states = np.empty(
        (increments.shape[1] + 1, len(start)), np.result_type(factors, increments, start)
    )
    states[0], states[1:] = start, increments.T
    for before, after in pairwise(states):
        after += factors * before
    return states.T


def _sum_by_doubling(row: Array, factor: complex) -> None:
    """The recurrence in place, for a mode that soon forgets."""
    for level in range(_BRIEF_MEMORY.bit_length()):
        if abs(factor) <= _FORGOTTEN:
            return
        row[2**level :] += factor * row[: -(2**level)]
        factor *= factor
