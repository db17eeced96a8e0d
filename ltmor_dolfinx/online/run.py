"""One run of the small model: its bounds, its outputs and its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..common.dense import combine
from ..signals.piecewise import stack
from . import inputs
from .bounds.components import field_bound
from .bounds.field import SLACK, Certificate
from .bounds.outputs import OutputCertifier, OutputTolerances
from .excitation import Excitation
from .inputs import Channel
from .integrators.history import History
from .integrators.rows import Rows
from .integrators.stepping import IMPLICIT_WEIGHT
from .massless import memory_of_start
from .readout import extremes, read_modes, read_rows
from .small_model import SmallModel
from .system import ProjectedSystem
from .trace import Differences, Trace, check_newmark_order, step_quotients

_LONG_RECORD = 1000  # Pieces or steps.
_LONG_SLACK = 0.1  # Of the tolerance.


def excite(
    channels: Sequence[Channel], times: Array, scheme: str, tol: float, system: ProjectedSystem
) -> tuple[Excitation, Sequence[Channel]]:
    """The signals of a run at `times`, which start at 0; and the channels with their pieces."""
    values, weight = inputs.values_at(channels, times), IMPLICIT_WEIGHT.get(scheme)
    signals = inputs.less_offsets(channels, values)
    signals[0, system.boundary_columns] = 0
    pieces = []
    if len(times) == 1:
        weight = None
        pieces = inputs.approximations(channels, inputs.first_span(channels, system.t_end), tol)
    elif weight is None:
        channels = inputs.prepared(channels, times, values, tol)
        pieces = inputs.approximations(channels, times[-1], tol)
    # Steps take a function's own values, so they need no search for its events.
    caveats = [c.signal.caveat for c in channels if pieces or c.signal.function is None]
    errors = inputs.errors_at(channels, times)
    excitation = Excitation(times, signals, errors, weight, pieces, list(filter(None, caveats)))
    return system.equation.excitation(excitation, channels, system, tol), channels


class Run:
    """The small model under given signals.

    Attributes:
        rank: That of the small model.
        bound: The relative error bound of the field.
        outputs: By time and row.
        output_bounds: Likewise.
        excesses: For each row, its largest bound over what its tolerance allows.
        is_limited_by_data: Whether the errors of the signals are most of a bound that is too large.
    """

    def __init__(
        self,
        small: SmallModel,
        certifier: OutputCertifier,
        excitation: Excitation,
        tolerances: OutputTolerances,
    ) -> None:
        self._small, self._certifier, self._excitation = small, certifier, excitation
        self._tolerances, self.rank = tolerances, small.basis.shape[1]
        self._history = history = self._integrate()
        self._readout = readout = small.dynamics.system.equation.readout(small)
        if small.dynamics.system.bounds_outputs:
            self._on_space, self.outputs = certifier.readout.beside(readout, history, excitation)
        else:
            self.outputs = readout(history, excitation)
        self.bound, self.excesses = 0.0, np.zeros(self.outputs.shape[1])
        self.output_bounds, self.is_limited_by_data = np.full(self.outputs.shape, np.inf), False
        system = small.dynamics.system
        with np.errstate(over="ignore", invalid="ignore"):
            if history is not None:
                self._certify(history, None)
                is_strict = tolerances.wanted.any() or len(system.component_sketch)
                if is_strict and self.excesses.max(initial=self.bound / small.dynamics.tol) > 1:
                    self._certify(history, 0.0)  # The first bound may be loose far below `tol`.
            elif system.bounds_outputs:
                self.output_bounds = self._known_errors
        if system.massless is not None:
            misfit = combine(self._first_weights, system.massless.start) - self.outputs[0]
            self.outputs = self.outputs + np.outer(self._memory, misfit * ~system.is_flux)

    @property
    def _first_weights(self) -> Array:
        return self._small.dynamics.weights

    @property
    def _memory(self) -> Array:
        return memory_of_start(len(self._excitation.times), self._excitation.weight)

    def _integrate(self) -> History | None:
        small, excitation = self._small, self._excitation
        times = excitation.times
        if len(times) == 1:
            return None
        if excitation.weight is None:
            self._signal = stack(excitation.pieces, times[-1])
            history = small.history(self._signal)
            history.expect(times)
            return history
        return small.stepped(excitation)

    def _certify(self, history: History, tol: float | None) -> None:
        dynamics = self._small.dynamics
        # Outputs make `W` far better than `tol`; on a long record, showing how much is costly.
        is_long = self._tolerances.wanted.any() and history.length > _LONG_RECORD
        is_long &= dynamics.system.waves is None
        slack = _LONG_SLACK * dynamics.tol if is_long and tol is None else 0.0
        certificate = dynamics.system.equation.certify(
            dynamics, history, sharp=not is_long, tol=slack / SLACK or tol
        )
        self.bound = field_bound(self._small, history, certificate, slack)
        self.is_limited_by_data = (
            self.bound > dynamics.tol and 2 * certificate.data > certificate.error
        )
        if dynamics.system.bounds_outputs:
            self._certify_outputs(history, certificate)

    @cached_property
    def _rounding(self) -> Array:
        return self._certifier.readout.rounding(self._excitation)

    @cached_property
    def _known_errors(self) -> Array:
        """By time and row: the distance from the outputs on `W`, and what the signals add."""
        errors = np.abs(self.outputs - self._on_space)
        errors += self._certifier.readout.signal_errors(self._excitation) + self._rounding
        return errors

    def _certify_outputs(self, history: History, certificate: Certificate) -> None:
        system, times = self._small.dynamics.system, self._excitation.times
        if not system.growth.is_proved and not np.isfinite(self.bound):
            certificate = replace(certificate, residual=np.inf)  # Its constant is then no guide.
        on_space = self._certifier(history, certificate, self._rounding)
        self.output_bounds = self._known_errors + (on_space.error - self._rounding)
        np.nan_to_num(self.output_bounds, copy=False, nan=np.inf, posinf=np.inf)
        if not self._tolerances.wanted.any():
            return
        worst = extremes(self.output_bounds, times, system.is_flux)[1]

        span = extremes(self._on_space, times, system.is_flux)
        self.excesses = on_space.excesses(worst, span[1] - span[0], self._tolerances)
        if self.excesses.max() > 1 and self._excitation.weight is None:
            # The range is that of the whole run, which a few times do not show.
            survey = system.survey(self._signal)
            more = extremes(self._certifier.readout(history, survey), survey.times, system.is_flux)
            ranges = np.ptp(np.vstack([span, more]), axis=0)
            self.excesses = on_space.excesses(worst, ranges, self._tolerances)
        if (missed := self.excesses > 1).any():
            direct = self._certifier.readout.signal_errors(self._excitation) + 0 * self.outputs
            of_data = on_space.data + extremes(direct, times, system.is_flux)[1]
            self.is_limited_by_data |= bool((2 * of_data > worst)[missed].any())

    def coefficients(self) -> Array:
        """By time: those of `u0`, the liftings, the projected part of `u0` and the basis."""
        small, known = self._small, self._small.dynamics.known
        rows = np.pad(small.shapes, [(len(known) + 1, 0), (0, 0)])
        coefficients = read_modes(self._history, self._excitation.times, small.own, rows)
        coefficients[:, : len(known)] = self._excitation.values @ known.T
        if (massless := small.dynamics.system.massless) is not None:
            coefficients[:, : len(known)] -= np.outer(
                self._memory, coefficients[0, : len(known)] * massless.fields
            )
        coefficients[:, len(known)] = -1
        coefficients[:, len(known) + 1 :] += small.start
        return coefficients

    def derivative(self) -> Trace:
        """The rates of change."""
        if self._excitation.has_rates:
            return _Rates(self, 1)
        return Differences(self._excitation.times, self)


@dataclass(frozen=True, eq=False)
class _Rates:
    """A derivative of a run, from the equation of its modes."""

    run: Run
    order: int
    bound: float = np.inf

    def _read(self, rows: Rows, place: slice) -> tuple[Array, Array]:
        return read_rows(
            rows.derivative(self.order), place, self.run._history, self.run._excitation
        )

    @cached_property
    def outputs(self) -> Array:
        outputs = self._read(self.run._readout.rows, self.run._readout.place)[0]
        return self._with_stepped_fluxes(outputs, self.run.outputs, -1)

    def _with_stepped_fluxes(self, rates: Array, of_run: Array, sign: int) -> Array:
        """Newmark's scheme has no rate of a reaction, which holds the acceleration already."""
        excitation, is_flux = self.run._excitation, self.run._readout.is_flux
        if excitation.weight is not None:
            rates[:, is_flux] = step_quotients(
                excitation.times, of_run[:, is_flux], self.order, sign
            )
        return rates

    @property
    def output_bounds(self) -> Array:
        certifier, history = self.run._certifier, self.run._history
        if history is not None and certifier.dynamics.system.bounds_outputs:
            errors = certifier.of_rates(history, self.order)
            if np.isfinite(errors).any():
                on_space, of_signals = self._read(certifier.readout.rows, certifier.readout.place)
                bounds = np.abs(self.outputs - on_space) + of_signals + errors
                return self._with_stepped_fluxes(bounds, self.run.output_bounds, 1)
        return np.full(self.outputs.shape, np.inf)

    def coefficients(self) -> Array:
        small, known = self.run._small, self.run._small.dynamics.known
        on_signals = np.pad(known, [(0, 1 + self.run.rank), (0, 0)])
        on_modes = np.pad(small.modes.shapes, [(len(known) + 1, 0), (0, 0)])
        rows = Rows((on_signals,), on_modes, small.modes.rates, small.modes.gains)
        return self._read(rows, small.own)[0]

    def derivative(self) -> Trace:
        if self.run._excitation.weight is not None:
            check_newmark_order(self.order + 1)
        return replace(self, order=self.order + 1)
