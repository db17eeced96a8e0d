"""Reading outputs, and other linear functions of the state, from a trajectory."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from ..common.checks import ROUNDING, Array
from ..common.dense import padded_sum
from ..common.memo import Memo
from ..rom.galerkin import GalerkinSystem
from ..rom.inputs.excitation import Excitation, blend
from ..rom.terms import Rows
from .nonlinear.fluxes import nonlinear_flux_rates, nonlinear_fluxes
from .nonlinear.states import NonlinearStates
from .protocols import States, Trajectory

_FEW_ROWS = 4  # Up to this, one pass over the modes of both models beats two.


def read_rows(
    rows: Rows, trajectory: Trajectory | None, excitation: Excitation, *, is_rate: bool = False
) -> Array:
    """Return linear functions of a run, by time and row.

    Args:
        rows: The functions, as `States.express` gives them.
        trajectory: None for a run that has only the time 0.
        excitation: The signals and the times.
        is_rate: Whether the functions are derivatives. At t = 0 those take the slopes of the
            signals, which a flux of heat does not.
    """
    values = excitation.values @ rows.on_signals[0].T
    if is_rate:
        for rates, on_signals in list(_by_order(rows, excitation))[1:]:
            values += rates.values @ on_signals.T
    elif len(rows.on_signals) > 1 and rows.on_signals[1].any():
        values += excitation.slopes[0] @ rows.on_signals[1].T
    if trajectory is not None and rows.on_state[0].size:
        values += trajectory.read(excitation.times, rows)
    return values


def read_fields(
    galerkin: GalerkinSystem,
    rows: Rows,
    trajectory: Trajectory | None,
    excitation: Excitation,
    order: int,
) -> Array:
    """Return a derivative of the coefficients of some fields, of which the known ones come first.

    At t = 0 the field is `u0`, so the fields without mass have not yet followed the loads.
    """
    values = read_rows(rows, trajectory, excitation, is_rate=True)
    massless = np.flatnonzero(galerkin.system.known.is_massless & (order == 0))
    values[:, massless] -= np.outer(excitation.memory, values[0, massless])
    return values


def _by_order(rows: Rows, excitation: Excitation) -> Iterator[tuple[Excitation, Array]]:
    """Each derivative of the signals that the rows may read, with its matrix."""
    last = max((order for order, part in enumerate(rows.on_signals) if part.any()), default=0)
    for order, on_signals in enumerate(rows.on_signals[: last + 1]):
        excitation = excitation.derivative() if order else excitation
        yield excitation, on_signals


class Readout:
    """The outputs of the solution that some states hold.

    Args:
        states: The states.
        rows: Functions of their state to read in place of the outputs, and as those are read.

    Attributes:
        is_flux: For each row of the outputs, whether it is a `Flux`.
        rows: The outputs, wherever the equation holds, as the trajectories read them. Under a
            schedule, a block of rows for each varying term follows.
    """

    def __init__(self, states: States, rows: Rows | None = None) -> None:
        self._states, self._galerkin = states, states.galerkin
        self.is_flux = states.galerkin.system.outputs.is_flux
        self._maxima = states.galerkin.system.maxima
        self._on_state = rows or states.galerkin.output_rows(states.ode)
        self.rows, self._above = states.express(self._on_state), Memo(Rows.above, 2)

    def rate_rows(self, order: int) -> Rows:
        """Return a derivative of `rows`."""
        return self._states.express(self._on_state.derivative(order)) if order else self.rows

    @cached_property
    def _step_rows(self) -> Rows:
        """The outputs without any rate, and then the content whose rate each flux holds."""
        rows, fluxes = self._on_state, np.flatnonzero(self.is_flux)
        return self._states.express(rows.of_order(0).above(rows.of_order(1, fluxes)))

    def _rows_for(self, excitation: Excitation) -> Rows:
        return self.rows if excitation.has_rates or not self.is_flux.any() else self._step_rows

    def _by_term(self, values: Array) -> Array:
        """Values by time and row, reshaped to time, block and row of the outputs."""
        shape = 1 + len(self._galerkin.max_deviations), len(self.is_flux)
        return values[:, : math.prod(shape)].reshape(len(values), *shape)

    def _deviations(self, times: Array) -> Array:
        """How far the varying weights are from those of the Galerkin system, by time and term."""
        setting = self._galerkin.setting
        return np.asarray((setting.weights_at(times) - self._galerkin.weights)[:, setting.terms])

    def _combined(self, values: Array, excitation: Excitation) -> Array:
        """The outputs, from the values of `_rows_for`."""
        setting, is_flux, parts = self._galerkin.setting, self.is_flux, self._by_term(values)
        outputs, deviations = parts[:, 0], np.zeros((len(values), 0))
        if setting.varies:
            deviations = self._deviations(excitation.times)
            outputs = outputs + np.einsum("tq,tqr->tr", deviations, parts[:, 1:])
        if excitation.has_rates or not is_flux.any():
            return outputs
        assert excitation.theta is not None  # A flux is then the scheme's own over each step.
        deviations, parts = (blend(a, excitation.theta) for a in (deviations, parts[..., is_flux]))
        at_once = self._galerkin.instant_contents @ excitation.values[0]
        contents = values[:, self.rows.count :] - np.outer(excitation.memory, at_once)
        stored = np.diff(contents, axis=0) / excitation.steps[:, None]
        fluxes = parts[:, 0] + np.einsum("tq,tqr->tr", deviations, parts[:, 1:]) + stored
        outputs[1:, is_flux] = fluxes
        of_state = self.rows.on_signals[0] - self._on_state.on_signals[0]
        outputs[0] += of_state[: len(is_flux)] @ excitation.values[0]
        return outputs

    def __call__(self, trajectory: Trajectory | None, excitation: Excitation) -> Array:
        """Return the outputs, by time and row."""
        values = read_rows(self._rows_for(excitation), trajectory, excitation)
        outputs = self._combined(values, excitation)
        if isinstance(self._states, NonlinearStates) and self._states.fluxes:
            outputs[:, self.is_flux] += nonlinear_fluxes(self._states, trajectory, excitation)
        if self._maxima:
            fields = self.fields(trajectory, excitation)
            for maximum in self._maxima:
                outputs[:, maximum.row] = maximum(fields)[0]
        return outputs

    def fields(
        self, trajectory: Trajectory | None, excitation: Excitation, order: int = 0
    ) -> Array:
        """Return a derivative of the coefficients of the known fields and of `W`, by time."""
        rows = self._states.express(self._galerkin.field_rows(self._states.ode).derivative(order))
        return read_fields(self._galerkin, rows, trajectory, excitation, order)

    def dropped_nodes(self, trajectory: Trajectory | None, excitation: Excitation) -> Array | float:
        """Return by time and row how far a node that a `Max` has dropped could be above it."""
        pruned = [each for each in self._maxima if len(each.widths) and each.all_nodes is None]
        if not pruned:
            return 0.0
        fields = self.fields(trajectory, excitation)
        excess = np.zeros((len(fields), len(self.is_flux)))
        for maximum in pruned:
            excess[:, maximum.row] = maximum(fields)[1]
        return excess

    def beside(
        self, other: "Readout", trajectory: Trajectory | None, excitation: Excitation
    ) -> tuple[Array, Array]:
        """Return these outputs and those of `other`; in one pass, where that is faster."""
        if len(self.is_flux) > _FEW_ROWS or self._maxima:
            return self(trajectory, excitation), other(trajectory, excitation)
        rows = self._above(self._rows_for(excitation), other._rows_for(excitation))
        both, half = read_rows(rows, trajectory, excitation), rows.count // 2
        own, others = both[:, :half], both[:, half:]
        return self._combined(own, excitation), other._combined(others, excitation)

    def rates(self, trajectory: Trajectory | None, excitation: Excitation, order: int) -> Array:
        """Return a derivative of the outputs, by time and row. The excitation must have rates."""

        def by_term(order: int) -> Array:
            return self._by_term(
                read_rows(self.rate_rows(order), trajectory, excitation, is_rate=True)
            )

        parts, setting = by_term(order), self._galerkin.setting
        if isinstance(self._states, NonlinearStates) and self._states.fluxes:
            arguments = self._states, trajectory, excitation, order
            parts[:, 0, self.is_flux] += nonlinear_flux_rates(*arguments)
        for maximum in self._maxima:
            fields, rates = (self.fields(trajectory, excitation, k) for k in (0, order))
            parts[:, 0, maximum.row] = maximum(fields, rates)[0]
        if not self._has_varying_terms:
            return parts[:, 0]
        values, times = parts[:, 0], excitation.times
        values += np.einsum("tq,tqr->tr", self._deviations(times), parts[:, 1:])
        for k in range(1, order + 1):  # Leibniz's rule.
            slopes = setting.weight_pieces.derivative(k)(times)
            values += math.comb(order, k) * np.einsum(
                "tq,tqr->tr", slopes, by_term(order - k)[:, 1:]
            )
        return values

    @cached_property
    def _has_varying_terms(self) -> bool:
        """Whether any output holds a term whose weight varies."""
        rows, later = self._on_state, slice(len(self.is_flux), None)
        return bool(rows.on_signals[0][later].any() or rows.on_state[0][later].any())

    @cached_property
    def _direct_sizes(self) -> Array:
        """What each signal would give to each output directly, if nothing cancelled."""
        galerkin, outputs = self._galerkin, self._galerkin.system.outputs
        sizes = galerkin.mixing.bound(outputs.sizes) @ np.abs(galerkin.known)
        return padded_sum(sizes, galerkin.mixing.bound(np.abs(outputs.loads)))

    def rounding(self, excitation: Excitation) -> Array:
        """Return by row an allowance for the rounding of what the signals give directly."""
        sizes = self._direct_sizes
        if len(excitation.steps):
            sizes = sizes + np.abs(self.rows.on_signals[1][: len(sizes)]) / excitation.steps.min()
        return ROUNDING * sizes @ np.maximum(excitation.values.max(0), -excitation.values.min(0))

    def signal_errors(self, excitation: Excitation) -> Array | float:
        """Return by time and row what the errors of the signals do to the outputs directly."""
        errors, is_flux = excitation.errors, self.is_flux
        if errors is None and not is_flux.any():
            return 0.0
        blocks = 1 + len(self._galerkin.max_deviations)
        direct, *of_terms = np.vsplit(np.abs(self._on_state.on_signals[0]), blocks)
        for maximum in self._maxima:
            of_signals = self._galerkin.field_rows(self._galerkin.ode).on_signals[0]
            direct[maximum.row] = maximum.largest_magnitudes(of_signals.T)
        of_rates = np.abs(self.rows.on_signals[1][: len(is_flux)])
        result = (
            np.zeros((len(excitation.times), len(is_flux))) if errors is None else errors @ direct.T
        )
        if is_flux.any() and len(excitation.times) > 1:
            if excitation.theta is None or excitation.has_rates:
                result += excitation.slopes[1] @ of_rates.T
            elif errors is not None:
                result[1:, is_flux] = blend(result[:, is_flux], excitation.theta)
                result[1:] += (errors[1:] + errors[:-1]) / excitation.steps[:, None] @ of_rates.T
        for rows, most in zip(of_terms, self._galerkin.max_deviations.values(), strict=True):
            result += 0.0 if errors is None else self._at_worst(most * errors @ rows.T)
        return result

    def rate_errors(self, excitation: Excitation, order: int) -> Array | float:
        """Return by time and row what those errors do to a derivative, at fixed parameters."""
        pairs = _by_order(self.rate_rows(order), excitation)
        return sum(each.errors @ np.abs(rows).T for each, rows in pairs if each.errors is not None)

    def weight_errors(self, trajectory: Trajectory | None, excitation: Excitation) -> Array | float:
        """Return by time and row what the errors of varying weights do to the outputs directly."""
        errors = (
            self._galerkin.setting.errors_at(excitation.times) if self._has_varying_terms else None
        )
        if errors is None:
            return 0.0
        rows = self._states.express(self._on_state.of_order(0))
        parts = np.abs(self._by_term(read_rows(rows, trajectory, excitation))[:, 1:])
        return self._at_worst(np.einsum("tq,tqr->tr", errors, parts))

    def _at_worst(self, errors: Array) -> Array:
        """The errors by time and row, with a flux taking those at both ends of its step."""
        errors[1:, self.is_flux] += errors[:-1, self.is_flux]
        return errors


def linear_parts(
    readouts: list[Readout], trajectory: Trajectory | None, excitation: Excitation
) -> list[Array]:
    """Return what some readouts of as many rows read linearly, in one pass over a trajectory."""
    rows = reduce(Rows.above, [each._rows_for(excitation) for each in readouts])
    parts = np.hsplit(read_rows(rows, trajectory, excitation), len(readouts))
    return [each._combined(part, excitation) for each, part in zip(readouts, parts, strict=True)]
