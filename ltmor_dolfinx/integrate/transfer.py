"""The reduced system in the Laplace domain: its response to signals that go as `exp(s t)`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..common.checks import TINY, Array
from ..common.dense import times_batch
from ..rom.terms import Rows
from .modal.states import ModalStates
from .protocols import States

_UNCOUPLED = 1e-12  # Of a damping: a smaller coupling of the modes is rounding.
_POWER_STEPS = 2  # From the largest column of an inverse, these find its norm well enough.
_CHUNK = 2**18  # Numbers in the inverses of one batch of points.


class Pencil:
    """The equations of some states at fixed parameters, as a polynomial in `s`.

    Attributes:
        operators: The matrix on each power of `s`.
        shapes: Vectors that are orthonormal in `E` and make all those diagonal, if there are such.
        diagonals: For each power, its diagonal on them as a column.
    """

    def __init__(self, states: States) -> None:
        assert isinstance(states, ModalStates)
        self.galerkin, self.ode, self.shapes = states.galerkin, states.ode, _common_shapes(states)
        named, orders = self.ode.operators, self.galerkin.system.equation.derivatives
        names = sorted(orders, key=orders.__getitem__)
        self.operators = [named[name] + named.get(f"{name}_coupling", 0) for name in names]
        self.diagonals = [
            np.sum(self.shapes * (matrix @ self.shapes), axis=0)[:, None]
            for matrix in self.operators
            if self.shapes is not None
        ]

    @property
    def batch(self) -> int:
        """How many points to take at a time, for the memory."""
        return 1 + _CHUNK // (1 + len(self.ode.mass)) ** (2 if self.shapes is None else 1)


def _common_shapes(states: ModalStates) -> Array | None:
    system = states.galerkin.system
    if system.waves is None:
        return states.modes.shapes if system.symmetric else None
    if system.waves.couplings is not None:
        return None
    shapes = states.oscillators.shapes
    damping = shapes.T @ states.ode.operators["damping"] @ shapes
    coupling = np.linalg.norm(damping - np.diag(damping.diagonal()))
    return shapes if coupling <= _UNCOUPLED * np.linalg.norm(damping) else None


class Transfer:
    """A pencil and its inverse at some points `s`. Arrays go by point, entry and case.

    Raises:
        numpy.linalg.LinAlgError: If it is singular at a point.
    """

    def __init__(self, pencil: Pencil, points: Array) -> None:
        self.galerkin, self.operators = pencil.galerkin, pencil.operators
        self.points, self._shapes = points[:, None, None], pencil.shapes
        if self._shapes is None:
            self._inverse = np.linalg.inv(self.series(pencil.operators))
        elif (diagonal := self.series(pencil.diagonals)).all():
            self._inverse = 1 / diagonal
        else:
            raise np.linalg.LinAlgError

    def series(self, matrices: Sequence[Array], columns: Array | None = None) -> Array:
        """Return the sum of `s^k` times the matrix number `k`, or that times some `columns`."""
        terms = matrices if columns is None else [times_batch(a, columns) for a in matrices]
        return np.asarray(sum(self.points**k * term for k, term in enumerate(terms)))

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """Return the states under some loads."""
        if self._shapes is not None:
            return times_batch(self._shapes, self._inverse * times_batch(self._shapes.T, loads))
        return (self._inverse.swapaxes(1, 2) if transposed else self._inverse) @ loads

    def read(self, rows: Rows, signals: Array, state: Array) -> Array:
        """Return linear functions of the signals and of the state."""
        return self.series(rows.on_signals, signals) + self.series(rows.on_state, state)

    @cached_property
    def inf_sup(self) -> Array:
        """By point, about the least singular value of the pencil on the trial space, in `E`."""
        system, inverse = self.galerkin.system, self._inverse
        if not inverse.size:
            return np.ones(len(inverse))
        if self._shapes is not None:
            return 1 / np.abs(inverse).max(axis=(1, 2))
        if system.parameters.names:  # `W` is orthonormal in the energy of the reference alone.
            energy = self.galerkin.energy(system.energy_shift)[system.free, system.free]
            root = np.linalg.cholesky(energy)
            inverse = root.T @ inverse @ root
        largest = np.linalg.norm(inverse, axis=1).argmax(axis=1)[:, None, None]
        image = np.take_along_axis(inverse, largest, 2)
        for _ in range(_POWER_STEPS):
            vector = (image.conj().swapaxes(1, 2) @ inverse).conj().swapaxes(1, 2)
            image = inverse @ (vector / np.linalg.norm(vector, axis=1, keepdims=True).clip(TINY))
        return 1 / np.linalg.norm(image, axis=(1, 2))


def with_slopes(sloped: Array, points: Array, amplitudes: Array) -> Array:
    """Return the signals `b` by point, column and case: the inputs, and then some slopes.

    Args:
        sloped: For each column of the inputs, whether its slope is a signal too.
        points: The values of `s`.
        amplitudes: By column and case, for each point or for all.
    """
    amplitudes = np.broadcast_to(amplitudes, (len(points), *amplitudes.shape[-2:]))
    return np.concatenate([amplitudes, points[:, None, None] * amplitudes[:, sloped]], axis=1)
