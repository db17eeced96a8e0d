"""The outputs under a schedule, and their bounds."""

import math
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ..bounds.adjoint import Adjoint
from ..bounds.outputs import OutputCertifier
from ..excitation import Excitation
from ..integrators.history import History
from ..integrators.stepping import blend
from ..readout import Readout, read_modes
from .adjoint import ScheduledAdjoint
from .dynamics import VaryingDynamics
from .history import VaryingHistory
from .stepping import SteppedVaryingHistory


class VaryingReadout(Readout):
    """Its states are `y`. Its matrices are those at the middle, to which each term adds its own."""

    dynamics: VaryingDynamics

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


class VaryingOutputCertifier(OutputCertifier):
    """The theorem for the outputs under a schedule."""

    dynamics: VaryingDynamics

    @cached_property
    def adjoint(self) -> Adjoint:
        """The adjoint problems."""
        return ScheduledAdjoint(self.dynamics)

    def _adjoint_under(self, history: History) -> Adjoint:
        if isinstance(history, SteppedVaryingHistory):
            return ScheduledAdjoint(self.dynamics, history.scheme)
        return self.adjoint
