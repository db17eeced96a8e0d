"""Fitting a coefficient by its own values at a few states, from a few points.

This is the empirical interpolation method, with more points than functions for its stability.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...common.checks import EPS, Array

COARSER = 2.5
"""The misfit that the poorer fit may have, over that of the better one."""

_LEAST_GAIN = 1.6  # Of the better fit over the poorer one, or their difference would say little.
_NOISE = 32 * EPS  # Of a coefficient. What is left of a change below this is rounding.
_SWEEPS = 3  # Of pivoting, each of which takes a point for each function.
_SPARE_POINTS = 24  # Drawn blindly, so that a run unlike the training shows as a misfit.


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fitted`.

    Attributes:
        chosen: The positions of the snapshots that join the functions.
        points: The positions of the points.
        fit, coarse_fit: As in a `NonlinearTerm`.
    """

    chosen: list[int]
    points: Array
    fit: Array
    coarse_fit: Array


def fitted(
    functions: Array,
    snapshots: Array,
    reference: Array,
    goal: tuple[float, float, int],
    wanted: Array,
) -> Fit:
    """Choose snapshots until the functions hold all of them, and points to tell the weights from.

    Args:
        functions: The changes of the coefficients that serve already, by function, point and
            coefficient.
        snapshots: Those to be held, in the same shape.
        reference: What they are changes from, by point and coefficient.
        goal: The relative misfit to reach; the least share of the present misfit to aim at; and
            the most snapshots to choose.
        wanted: Points to take in any case.
    """
    (target, least_share, most), (points, width) = goal, reference.shape
    rows, rest = (a.reshape(len(a), reference.size) for a in (functions, snapshots))
    total, noise = np.linalg.norm(rest), _NOISE * np.linalg.norm(reference)
    noise += _NOISE * np.linalg.norm(rest, axis=1).max(initial=0)
    basis = np.linalg.qr(rows.T)[0].T
    parts = rest @ basis.T
    flat, rest = rest, rest - parts @ basis
    squares = np.einsum("ij,ij->i", rest, rest)
    # The misfit with none of the functions, with the first, and so on.
    tails = list(
        np.sqrt(squares.sum() + np.cumsum(np.append(0, (parts**2).sum(axis=0)[::-1]))[::-1])
    )
    allowed, chosen, added = (
        max(target * total, least_share * tails[-1]),
        list[int](),
        list[Array](),
    )

    def coarse_count() -> int:
        return next(
            (i for i, tail in enumerate(tails) if tail <= COARSER * allowed), len(tails) - 1
        )

    while len(chosen) < most and len(tails) <= reference.size and squares.max(initial=0) > noise**2:
        if tails[-1] <= min(allowed, tails[coarse_count()] / _LEAST_GAIN):
            break
        chosen.append(worst := int(squares.argmax()))
        added.append(rest[worst] / np.sqrt(squares[worst]))
        rest = scipy.linalg.blas.dger(
            -1.0, added[-1], rest @ added[-1], a=rest.T, overwrite_a=True
        ).T
        squares = np.einsum("ij,ij->i", rest, rest)
        tails.append(np.sqrt(squares.sum()))
    rows, basis = np.vstack([rows, flat[chosen]]), np.vstack([basis, *added])

    sweeps = _sweeps(basis, width, points)
    spare = np.linspace(0, points - 1, min(_SPARE_POINTS, points)).astype(int)
    first = list(
        dict.fromkeys([*wanted.tolist(), *spare.tolist(), *np.concatenate(sweeps[:-1]).tolist()])
    )
    order = np.array(list(dict.fromkeys([*first, *sweeps[-1].tolist()])), int)
    by_point = rows.reshape(len(rows), points, width)
    coarse = _least_squares(by_point[: coarse_count(), order[: len(first)]])
    return Fit(chosen, order, _least_squares(by_point[:, order]), coarse)


def _sweeps(basis: Array, width: int, points: int) -> list[Array]:
    """For each sweep of a pivoted QR over the points that are left, those that it takes."""
    left, sweeps = np.arange(points * width), []
    for _ in range(_SWEEPS):
        taken = left[:0]
        if len(basis) and len(left):
            pivots = scipy.linalg.qr(basis[:, left], mode="r", pivoting=True, check_finite=False)[1]
            taken = np.unique(left[pivots[: len(basis)]] // width)
        sweeps.append(taken)
        left = left[~np.isin(left // width, taken)]
    return sweeps


def _least_squares(functions: Array) -> Array:
    """The matrix from values to the weights of the functions that fit them best, in their shape."""
    rows = functions.reshape(len(functions), functions.shape[1] * functions.shape[2])
    if not rows.size:
        return functions
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    norms[norms == 0] = 1
    return (np.linalg.pinv(rows / norms, _NOISE).T / norms).reshape(functions.shape)
