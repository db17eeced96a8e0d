"""The outputs under a schedule, and their bounds. The manual's page on the bound has the proof."""

import math
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..bounds.adjoint import Adjoint
from ..bounds.outputs import OutputCertifier
from ..dynamics import Dynamics, SmallModel
from ..excitation import Excitation
from ..integrators.history import ROUNDING, History, Norm
from ..integrators.stepping import blend
from ..readout import Readout, read_modes
from .dynamics import VaryingDynamics
from .history import VaryingHistory


class VaryingReadout(Readout):
    """Its states are `y`. Its matrices are those at the middle, to which each term adds its own."""

    dynamics: VaryingDynamics

    @classmethod
    def of(cls, model: Dynamics | SmallModel) -> "VaryingReadout":
        """That of the trial space of either."""
        dynamics = model if isinstance(model, Dynamics) else model.dynamics
        system, modes = dynamics.system, dynamics.modes
        signals, states = dynamics.readout(system.output_fields)
        signal_rates, state_rates = dynamics.readout(system.output_rates)
        signal_rates[:, 0] = 0
        return cls(
            dynamics,
            modes.rates,
            modes.gains,
            dynamics.own,
            system.is_flux,
            signals + dynamics.output_loads(),
            states,
            signal_rates,
            state_rates,
        )

    @cached_property
    def terms(self) -> Array:
        """By varying term: its rows on `v = [b; y]`."""
        dynamics, system = self.dynamics, self.dynamics.system
        fields, loads = (
            dynamics.output_mixing @ rows[dynamics.schedule.terms]
            for rows in (system.output_fields, system.output_loads)
        )
        terms = fields @ dynamics.fields
        terms[..., : loads.shape[2]] += loads
        return terms

    def by_term(self, history: History | None, excitation: Excitation, order: int = 0) -> Array:
        """By time, term and row: a derivative of the outputs at the middle, and of each term's."""
        rows = np.vstack([np.hstack([self.signals, self.states]), *self.terms])
        values = read_values(history, excitation, rows, order)
        return values.reshape(len(values), 1 + len(self.terms), len(self.is_flux))

    def _weights(self, times: Array) -> Array:
        """By time: 1, and then `d`."""
        schedule = self.dynamics.schedule
        departures = (schedule.weights_at(times) - self.dynamics.weights)[:, schedule.terms]
        return np.column_stack([np.ones(len(times)), departures])

    def __call__(self, history: History | None, excitation: Excitation, order: int = 0) -> Array:
        """The outputs or, with exact integration, a derivative of them; by time and row."""
        times, is_flux = excitation.times, self.is_flux
        parts, weights = self.by_term(history, excitation, order), self._weights(times)
        values = np.einsum("tq,tqr->tr", weights, parts)
        for k in range(1, 1 + order * self.terms.any()):  # Leibniz's rule.
            pieces = self.dynamics.departures
            for _ in range(k):
                pieces = pieces.derivative()
            lower = self.by_term(history, excitation, order - k)
            values += math.comb(order, k) * np.einsum("tq,tqr->tr", pieces(times), lower[:, 1:])
        if not is_flux.any():
            return values
        storage = np.hstack([self.signal_rates, self.state_rates])[is_flux]
        if excitation.weight is None:
            rates = read_values(history, excitation, storage, order + 1)
            values[not order :, is_flux] += rates[not order :]
        else:
            weights, parts = (blend(each, excitation.weight) for each in (weights, parts))
            stored = np.diff(read_values(history, excitation, storage), axis=0)
            values[1:, is_flux] = np.einsum("tq,tqr->tr", weights, parts[..., is_flux])
            values[1:, is_flux] += stored / np.diff(times)[:, None]
        return values

    def beside(
        self, small: Readout, history: History | None, excitation: Excitation
    ) -> list[Array]:
        """The small model is the trial space."""
        return [self(history, excitation)] * 2

    def signal_errors(self, excitation: Excitation) -> Array | float:
        """See `Readout.signal_errors`."""
        if excitation.errors is None:
            return super().signal_errors(excitation)
        swings = np.array(list(self.dynamics.swings.values()))
        rows = np.tensordot(swings, np.abs(self.terms[..., : self.signals.shape[1]]), 1)
        return super().signal_errors(excitation) + self._at_worst(excitation.errors @ rows.T)

    def weight_errors(self, history: History | None, excitation: Excitation) -> Array | float:
        """By time and row, what the errors of the weights do to the outputs directly."""
        errors = self.dynamics.schedule.errors_at(excitation.times)
        if errors is None or not self.terms.any():
            return 0.0
        parts = np.abs(self.by_term(history, excitation)[:, 1:])
        return self._at_worst(np.einsum("tq,tqr->tr", errors, parts))

    def _at_worst(self, errors: Array) -> Array:
        """Under a scheme, a flux takes those at both ends of its step."""
        errors[1:, self.is_flux] += errors[:-1, self.is_flux]
        return errors


def read_values(
    history: History | None, excitation: Excitation, rows: Array, order: int = 0
) -> Array:
    """`rows` times a derivative of `v = [b; y]`, by time and row."""
    on_signals, on_states = np.hsplit(rows, [excitation.values.shape[1]])
    if not order:
        states = read_modes(history, excitation.times, slice(None), on_states)
        return excitation.values @ on_signals.T + states
    assert isinstance(history, VaryingHistory)
    for _ in range(order):
        excitation = excitation.derivative()
    states = history.read(excitation.times, slice(None), on_states, order)
    return excitation.values @ on_signals.T + states


class VaryingAdjoint(Adjoint):
    """That at the middle of the schedule. What the weights depart from it joins its residual.

    A row of the outputs is a multiple of the one at the middle, and a rest with the plain gain.
    """

    def __init__(self, dynamics: VaryingDynamics) -> None:
        system = dynamics.system
        super().__init__(Dynamics(system, dynamics.values, dynamics.tol, dynamics.extremes))
        self._varying, mixing = dynamics, np.abs(dynamics.output_mixing)
        norms = system.output_norms @ mixing.T / np.sqrt(2 * dynamics.mass_coercivity)
        self._scales, self._rests = _multiples(dynamics, norms)
        self.plain = dynamics.peak_weights @ norms
        rows = np.linalg.norm(system.residual[..., self._outputs], axis=1)
        self.dual_norms = dynamics.output_rows(rows + system.defects[:, self._outputs], True)
        self.dual_norms /= np.sqrt(dynamics.coercivity)

    @cached_property
    def _drift(self) -> Array:
        """The norm in time of `sum of d_q A_q^T z`, for any departures."""
        system, shapes, drift = self.dynamics.system, self.modes.shapes, 0 * self.plain
        for term, swing in self._varying.swings.items():
            images = Norm(system.residual[term][:, self._transposed] @ shapes)
            magnitudes = np.linalg.norm(images.operator, axis=0) @ self._sizes
            drift += swing * np.sqrt(self._squares(images) + ROUNDING * magnitudes**2)
            if (defects := system.defects[term, self._transposed]).any():
                # By Cauchy-Schwarz over the vectors, since the modes may cancel.
                by_vector = np.sqrt(np.count_nonzero(defects)) * self.weighted_norms(defects)
                drift += swing * np.minimum(defects @ np.abs(shapes) @ self._sizes, by_vector)
        return drift / np.sqrt(self.dynamics.coercivity)

    @cached_property
    def gains(self) -> Array:
        """See `Adjoint.gains`."""
        if not len(self._decay):
            return self.plain
        return np.minimum(self.plain, self._scales * self._shared_gains(self._drift) + self._rests)

    @property
    def least_gains(self) -> Array:
        """See `Adjoint.least_gains`."""
        return np.minimum(self.plain, self._scales * self._drift + self._rests)

    @cached_property
    def integrals(self) -> Array:
        """See `Adjoint.integrals`."""
        return self._scales * super().integrals


def _multiples(dynamics: VaryingDynamics, norms: Array) -> tuple[Array, Array]:
    """By row: the largest multiple of that at the middle, and the norm of the rest.

    The multiple is 1, or follows the weight of one term; whichever leaves the least.
    """
    weights, extremes = dynamics.weights, dynamics.extremes
    scales, rests = [1.0], [np.abs(extremes - weights).max(axis=0) @ norms]
    for term in (term for term in dynamics.swings if weights[term]):
        ratios = extremes[:, term] / weights[term]
        misfits = np.abs(extremes - ratios[:, None, None] * weights).max(axis=(0, 1))
        misfits[term] = 0
        scales.append(np.abs(ratios).max())
        rests.append(misfits @ norms)
    return np.array(scales)[np.argmin(rests, axis=0)], np.min(rests, axis=0)


class VaryingOutputCertifier(OutputCertifier):
    """The theorem for the outputs, with the adjoint at the middle."""

    dynamics: VaryingDynamics

    @cached_property
    def adjoint(self) -> Adjoint:
        """The adjoint problems."""
        return VaryingAdjoint(self.dynamics)
