"""The states of a system whose weights vary in time."""

from functools import cached_property, partial

import numpy as np

from ...common.checks import Array
from ...common.memo import Memo
from ...rom.galerkin import GalerkinSystem, singular_refusal
from ...signals.piecewise import Piecewise
from ..direct import DirectStates
from ..modes import Diagonaliser, Modes

_CACHED = 2**22  # Numbers in the shapes of the modes that are kept, for the memory.


class ScheduledStates(DirectStates):
    """`States` for `M y' = (F + sum of d_q F_q) v`, with `v = [b; y]`.

    Each `d_q` is the deviation of one weight from its value at the middle of the schedule.

    Attributes:
        forcing: `F`, which is `[B, -A]`.
        terms: The matrices `F_q`, by varying term.
    """

    def __init__(self, galerkin: GalerkinSystem, tol: float) -> None:
        super().__init__(galerkin, tol)
        with galerkin.refusing_singular():
            self.modes = self.diagonalise(self.mass, self.ode.stiffness, self.ode.load)
        tested, size = self.matrix(galerkin.summands(galerkin.tested)), len(self.mass)
        self.forcing = tested[:, : self.columns + size].copy()
        self.terms = np.array(
            np.hsplit(tested[:, self.columns + 2 * size :], len(galerkin.max_deviations))
        )
        find = partial(_frozen_modes, self.diagonalise, self.mass, self.forcing, self.terms)
        self._frozen_modes = Memo(find, 1 + _CACHED // max(self.modes.shapes.size, 1))

    @cached_property
    def deviations(self) -> Piecewise:
        """The deviations `d` as polynomial pieces."""
        setting = self.galerkin.setting
        return setting.weight_pieces.minus(self.galerkin.weights[setting.terms])

    def at(self, deviations: Array) -> tuple[Array, Array]:
        """Return `A` and `B` at some deviations of the weights."""
        return _frozen(self.forcing, self.terms, deviations)

    def modes_at(self, deviations: Array) -> Modes:
        """Return the modes of the system with its weights held at some deviations."""
        return self._frozen_modes(*deviations.tolist())

    def inertia(self, values: Array, deviations: Array) -> Array:
        """Return `M y'`, given columns of `v` and of `d`."""
        result = self.forcing @ values
        for term, deviation in zip(self.terms, deviations, strict=True):
            result += term @ values * deviation
        return result

    def responses(self, loads: Array) -> Array:
        """Return about the `y` that columns of loads cause, if that is smaller than they are.

        So it is where the weights are far above those of the reference energy.
        """
        stiffness = self.galerkin.system.energy_shift * self.mass - self.forcing[:, self.columns :]
        left, values, _ = np.linalg.svd(stiffness)
        return np.asarray(left.T @ loads / values.clip(1)[:, None])


def _frozen(forcing: Array, terms: Array, deviations: Array) -> tuple[Array, Array]:
    load, stiffness = np.hsplit(
        forcing + np.tensordot(deviations, terms, 1), [forcing.shape[1] - len(forcing)]
    )
    return -stiffness, load


def _frozen_modes(
    diagonalise: Diagonaliser, mass: Array, forcing: Array, terms: Array, *deviations: float
) -> Modes:
    try:
        return diagonalise(mass, *_frozen(forcing, terms, np.array(deviations)))
    except np.linalg.LinAlgError:
        raise singular_refusal("some values of the signals") from None


def entries(values: Array, rates: Array, deviations: Array) -> Array:
    """Return columns of `s`, given columns of `v`, of `y'` and of `d`."""
    return np.vstack([values, rates, *(deviation * values for deviation in deviations)])
