"""The model as the plant of a loop: what all branches of a simulation share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common.checks import EPS, Array
from ...common.memo import Memo
from ...integrate.scheduled.spans import ScheduledTrajectory
from ...integrate.scheduled.states import ScheduledStates
from ...rom.contents import Contents
from ...rom.inputs.channels import Channel, first_columns, input_names, unchanged
from ...rom.inputs.excitation import Excitation
from ...rom.inputs.supports import jump_refusal
from ...rom.parameters.setting import Setting, beyond_ranges, setting_of
from ...signals.signal import Signal
from ..diagnosis import Case
from ..solver import Solver
from .drive import Drive, OwnSignal
from .nonlinear import nonlinear_step
from .record import with_held
from .stepper import Stepper

_KEPT_STEPPERS = 32  # For the memory. A fan has fewer speeds.
_SAME_PLACE = 64 * EPS  # Of a support: two ways to compute it differ by rounding.

Held = list[float]
"""A number for each input that has a name, and then for each parameter; NaN if it was never set."""


@dataclass(frozen=True, eq=False)
class Regime:
    """How to step while the same inputs are held, and the parameters stay.

    Attributes:
        slots: The places in a `Held` of the inputs that are held.
        setting: The parameters over the step.
        stepper: None if their own signals change them within the step, or the model is nonlinear.
        until: The time up to which their signals leave them so.
    """

    drive: Drive
    slots: list[int]
    setting: Setting
    stepper: Stepper | None
    until: float


class Plant:
    """The model as a simulation steps it. It holds nothing of any one run, so branches share it.

    Attributes:
        slots: For inputs and for parameters, where each name stands in a `Held`.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self._contents = solver, (contents := solver.contents)
        self._parameters = parameters = contents.system.parameters
        channels = unchanged(contents.channels, "input", 2)
        signals = unchanged(parameters.signals, "parameter", 2)
        self._inputs = [OwnSignal(channel, contents.tol) for channel in channels]
        self._signals = {str(channel.name): OwnSignal(channel, contents.tol) for channel in signals}
        self._names = input_names([channel for channel in channels if channel.replaceable])
        self.slots = {
            "input": {name: i for i, name in enumerate(self._names)},
            "parameter": {name: i for i, name in enumerate(parameters.names, len(self._names))},
        }
        self._drives = Memo(partial(_drive, contents, self._inputs), None)
        self._steppers = Memo(partial(_stepper, solver), _KEPT_STEPPERS)
        self._as_started = channels, signals
        firsts = first_columns(channels)
        self._supports = [
            (self._names.index(str(channel.name)), own)
            for channel, own, first in zip(channels, self._inputs, firsts, strict=False)
            if channel.replaceable and contents.system.supports[first]
        ]

    def is_plain(self, slot: int) -> bool:
        """Return whether a new number in a slot changes nothing but the columns `b`."""
        return slot < len(self._names) and all(slot != support for support, _ in self._supports)

    def check_change(self, old: Held, new: Held, time: float) -> None:
        """Refuse what may not change at `time`."""
        for slot, own in self._supports:
            if not math.isnan(new[slot]):
                pieces, place = own.pieces(time), old[slot]
                place = pieces(np.array([time])).item() if math.isnan(place) else place
                allowed = _SAME_PLACE * max(pieces.peaks[0], abs(place)) + pieces.peak_errors[0]
                if abs(new[slot] - place) > allowed:
                    raise jump_refusal(
                        f"The support {self._names[slot]!r} is at {place:.6g}, and a step would "
                        f"hold it at {new[slot]:.6g}",
                        "Leave it to its signal, and let the controller act through a named Load.",
                    )
        changed = self._values(old) != self._values(new)
        if time > 0:
            self.solver.require_may_vary(np.array(self._parameters.names, object)[changed])

    def _values(self, held: Held) -> Array:
        given = np.array(held[len(self._names) :])
        return np.where(np.isnan(given), self._parameters.default, given)

    def _following(self, held: Held) -> dict[int, OwnSignal]:
        """The signals of the parameters that were never set, by their places."""
        slots = ((self.slots["parameter"][name], own) for name, own in self._signals.items())
        return {slot - len(self._names): own for slot, own in slots if math.isnan(held[slot])}

    def regime(self, held: Held, start: float, end: float) -> Regime:
        """Return how to step from `start` to `end` while these numbers are held."""
        slots = [slot for slot in range(len(self._names)) if not math.isnan(held[slot])]
        drive = self._drives(*(self._names[slot] for slot in slots))
        values, until = self._values(held), math.inf
        for place, own in self._following(held).items():
            values[place], reach = own.plateau(start, end)
            until = min(until, reach)
        setting = Setting.fixed(self._parameters, values)
        if until < end:
            channels = [own.during(start, end) for own in self._following(held).values()]
            setting = setting_of(self._parameters, values, channels, np.array([0, end - start]))
        has_modes = not setting.varies and self._contents.system.nonlinear is None
        stepper = self._steppers(*setting.middle.tolist()) if has_modes else None
        return Regime(drive, slots, setting, stepper, until)

    def varying_step(
        self, regime: Regime, held: Held, state: Array | None, times: tuple[float, float]
    ) -> tuple[Array, Array, str | None]:
        """Take a step in a regime with no stepper.

        Returns:
            The coefficients of the basis after the step, given them before it; the outputs, as a
            `Stepper` gives them; and a warning if the step is outside the ranges of the model.
        """
        (start, end), model = times, self.solver.small_model(regime.setting)
        constants = regime.drive.on_held @ [1.0, *(held[slot] for slot in regime.slots)]
        signal = regime.drive.columns(end).during(start, np.array([end])).from_zero()
        signal = signal.minus(-constants)
        if not isinstance(model.own, ScheduledStates):
            return nonlinear_step(model, signal, state, start)
        first = None if state is None else np.linalg.solve(model.to_basis, state)
        trajectory = ScheduledTrajectory(model.own, signal, first)
        ends, supports = np.array([0, end - start]), self._contents.system.boundary_columns
        excitation = Excitation.throughout([signal], ends, supports)
        outputs = model.readout(trajectory, excitation)
        if self._contents.system.maxima:
            outputs = np.hstack([outputs, model.readout.fields(trajectory, excitation)])
        return model.to_basis @ trajectory.last_state, outputs[-1], beyond_ranges(regime.setting)

    def case(self, changes: Array, held: Held, end: float) -> Case:
        """Return the case that has driven a run, from the rows of its `Record`."""
        (channels, signals), tol = self._as_started, self._contents.tol
        values = self._values(held)

        def as_given(channel: Channel, kind: str) -> Channel:
            if channel.name not in self.slots[kind]:
                return channel
            column = changes[:, 1 + self.slots[kind][channel.name]]
            return with_held(channel, changes[:, 0], column, end, tol)

        own, courses = {channel.name: channel for channel in signals}, []
        for place, name in enumerate(self._parameters.names):
            default = Signal.of(float(self._parameters.default[place]), f"parameter {name!r}")
            first = own.get(name) or Channel(name, default)
            course = as_given(first, "parameter")
            if (name in own or course is not first) and self.solver.may_vary(name):
                courses.append(course)
        driven = [as_given(channel, "input") for channel in channels]
        return Case(driven, values, courses, driven != channels)


def _drive(contents: Contents, signals: Sequence[OwnSignal], *held: str) -> Drive:
    return Drive(contents, signals, list(held))


def _stepper(solver: Solver, *values: float) -> Stepper:
    setting = Setting.fixed(solver.contents.system.parameters, np.array(values))
    return Stepper(solver.small_model(setting))
