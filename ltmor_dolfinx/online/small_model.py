"""The small model: the Galerkin system on a few modes of the trial space."""

from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..signals.piecewise import Piecewise
from .dynamics import Dynamics
from .excitation import Excitation
from .integrators.exact import ExactHistory
from .integrators.history import History, Norm, gram_root
from .integrators.modes import Modes
from .integrators.response import Response
from .integrators.stepping import SteppedHistory

_NEGLIGIBLE_GROWTH = 1e-9  # Of the energy: the rounding of a stiffness that is only semi-definite.


def clipped_energy(stiffness: Array, mass: Array) -> Array:
    """A form at least `max(stiffness, 0) + mass`: their sum, unless `stiffness` is indefinite."""
    energy = stiffness + (mass + mass.T) / 2
    try:
        np.linalg.cholesky(stiffness + _NEGLIGIBLE_GROWTH * energy)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(stiffness)
        return energy - (vectors * np.minimum(values, 0)) @ vectors.T
    return energy


class SmallModel:
    """The Galerkin system on `W @ basis`: `y = offset + basis @ xi`, with `xi(0) = 0`.

    Its modes follow those of `W`, so that one history holds both.
    """

    def __init__(self, dynamics: Dynamics, basis: Array) -> None:
        self.dynamics, self.basis = dynamics, basis
        free, projected_initial = dynamics.free, dynamics.system.projected_initial
        mass, stiffness = dynamics.mass[free, free], dynamics.stiffness[free, free]
        self.mass, self.stiffness = basis.T @ mass @ basis, basis.T @ stiffness @ basis
        self.start = np.zeros(basis.shape[1])
        if projected_initial.any():
            self.start = np.linalg.solve(self.mass, basis.T @ (mass @ projected_initial))
        self.offset = basis @ self.start - projected_initial
        self.load = basis.T @ dynamics.load
        self.load[:, 0] -= basis.T @ (stiffness @ self.offset)
        self.modes = self._find_modes()
        self.own = slice(len(dynamics.modes.rates), None)
        self.rates = np.concatenate([dynamics.modes.rates, self.modes.rates])
        self.gains = np.vstack([dynamics.modes.gains, self.modes.gains])
        self._responses: dict[tuple[float, int], Response] = {}
        self._distance: tuple[float, Norm] | None = None

    def _find_modes(self) -> Modes:
        return self.dynamics.decompose(self.mass, self.stiffness, self.load)

    @property
    def shapes(self) -> Array:
        """From its own entries of a history to `xi`."""
        return self.modes.shapes

    def history(self, signal: Piecewise) -> History:
        """The solutions on `W` and of the small model."""
        return ExactHistory(self.rates, self.gains, signal, self._responses)

    def stepped(self, excitation: Excitation) -> History:
        """The same under the scheme of `excitation`."""
        assert excitation.weight is not None
        times, values = excitation.times, excitation.values
        errors = np.zeros(values.shape) if excitation.errors is None else excitation.errors
        return SteppedHistory(self.rates, self.gains, times, values, errors, excitation.weight)

    @cached_property
    def gap(self) -> Array:
        """From `s` to the solution on `W` less that of the small model, in coordinates of `W`."""
        forced = np.zeros_like(self.dynamics.load)
        forced[:, 0] = -self.offset
        return np.hstack([forced, self.dynamics.modes.shapes, -self.basis @ self.modes.shapes])

    def distance(self, shift: float) -> Norm:
        """The gap between the two solutions, in the norm of `a_sym + shift * m`."""
        cached = self._distance
        if cached is None or cached[0] != shift:
            dynamics = self.dynamics
            free = dynamics.free
            energy = clipped_energy(
                dynamics.energy(0)[free, free], shift * dynamics.mass[free, free]
            )
            is_definite = dynamics.system.symmetric_mass
            root = np.linalg.cholesky(energy) if is_definite else gram_root(energy)
            self._distance = cached = (shift, Norm(root.T @ self.gap))
        return cached[1]

    def readout(self, matrices: Array) -> tuple[Array, Array]:
        """Rows given by term and field, as rows on the signals `b` and on `xi`."""
        on_signals, on_space = self.dynamics.readout(matrices)
        on_signals[:, 0] += on_space @ self.offset
        return on_signals, on_space @ self.basis
