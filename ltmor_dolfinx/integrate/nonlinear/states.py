"""The equations of a reduced system with nonlinear terms, and the norms that choose its steps."""

from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import gram_root
from ...rom.galerkin import GalerkinSystem
from ..direct import DirectStates


class NonlinearStates(DirectStates):
    """`States` for `M y' + A y + (the nonlinear terms) = B b`.

    Methods take arrays by time. Their `modes` are those of the linear part, shifted so that none
    grows: they show only how far an error of the signals can reach.

    Attributes:
        nonlinearity: The terms.
        fluxes: The number of rows of the terms that come before those of the equations.
    """

    def __init__(self, galerkin: GalerkinSystem, tol: float) -> None:
        super().__init__(galerkin, tol)
        system = galerkin.system
        assert system.nonlinear is not None
        self.nonlinearity, self.fluxes = system.nonlinear, int(system.outputs.is_flux.sum())
        stiffness = self.ode.stiffness + system.stability.growth.shift * self.mass
        with galerkin.refusing_singular():
            self.modes = self.diagonalise(self.mass, stiffness, self.ode.load)
        self._known = galerkin.known.T.copy()

    def fields(self, signals: Array, state: Array) -> Array:
        """Return the coefficients of all fields; or their rates, given those of `b` and `y`."""
        return np.concatenate([signals @ self._known, state], axis=-1)

    def residual(self, signals: Array, slopes: Array, state: Array, rate: Array) -> Array:
        """Return the residual by time, given `b`, `b'`, `y` and `y'`."""
        ode = self.ode
        result = rate @ self.mass.T + state @ ode.stiffness.T - signals @ ode.load.T
        fields, rates = self.fields(signals, state), self.fields(slopes, rate)
        for term in self.nonlinearity.terms:
            result += term(fields, rates, signals)[:, self.fluxes :]
        return result

    def derivatives(
        self, signals: Array, slopes: Array, state: Array, rate: Array, *, order: int | None = None
    ) -> tuple[Array, Array]:
        """Return the derivatives of the residual at one time: in `y`, and in `y'`.

        With an `order`, they are those of the terms that hold `y'` (1), or of the others (0).
        """
        in_state, in_rate = self.ode.stiffness * (order != 1), self.mass * (order != 0)
        fields, rates = self.fields(signals, state), self.fields(slopes, rate)
        own = slice(self.fluxes, None), self.galerkin.system.free
        for term in self.nonlinearity.terms:
            if order in (None, term.order or 0):
                in_fields, in_rates = term.derivatives(fields, rates, signals)
                in_state += in_fields[own]
                in_rate += in_rates[own]
        return in_state, in_rate

    def inertia(self, signals: Array, slopes: Array, state: Array, rate: Array) -> Array:
        """Return the part of the residual that holds the rates."""
        result = rate @ self.mass.T
        fields, rates = self.fields(signals, state), self.fields(slopes, rate)
        for term in self.nonlinearity.terms:
            result += term(fields, rates, signals)[:, self.fluxes :] if term.order else 0
        return result

    @cached_property
    def gauges(self) -> tuple[Array, Array]:
        """Rows on `y`, and the matrix that sums their squares to those of each norm.

        The norms are those of `Nonlinearity.sizes`: the field, its components and the outputs.
        """
        system, free = self.galerkin.system, self.galerkin.system.free
        parts = system.components
        grams = (parts.stiffness[0] + system.energy_shift * parts.mass[0])[:, free, free]
        blocks = [np.eye(system.dimension)]
        blocks += [gram_root(gram).T if gram.size else gram for gram in grams]
        blocks += list(self.galerkin.output_rows(self.ode).on_state[0][:, None])
        owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        return np.vstack(blocks), 1.0 * (owners[:, None] == np.arange(len(blocks)))

    def norms(self, state: Array) -> Array:
        """Return the norms of `gauges` along the last axis."""
        rows, sums = self.gauges
        return np.sqrt((state @ rows.T) ** 2 @ sums)
