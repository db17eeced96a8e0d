"""The model as the plant of a loop: what all branches of a simulation share."""

import math
from dataclasses import dataclass

import numpy as np

from ...common.checks import EPS, Array
from ...signals.piecewise import Piecewise
from ...signals.signal import Signal
from .. import inputs
from ..excitation import Excitation
from ..inputs import Channel
from ..solver import Case, Solver
from ..varying import schedule
from ..varying.dynamics import VaryingModel
from ..varying.outputs import VaryingReadout
from ..waves.supports import jump_refusal
from .drive import Drive, OwnSignal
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
        slots: Those of the inputs that are held.
        values: Those of the parameters.
        stepper: None if their own signals change them within the step.
        until: The time up to which their signals leave them so.
    """

    drive: Drive
    slots: list[int]
    values: Array
    stepper: Stepper | None
    until: float


class Plant:
    """It holds nothing of any one run.

    Attributes:
        slots: For inputs and for parameters, where each name stands in a `Held`.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self._contents = solver, (contents := solver.contents)
        self._parameters = parameters = contents.system.parameters
        channels = inputs.unchanged(contents.channels, "input", 2)
        signals = inputs.unchanged(parameters.signals, "parameter", 2)
        self._inputs = [OwnSignal(channel, contents.tol) for channel in channels]
        self._signals = {str(channel.name): OwnSignal(channel, contents.tol) for channel in signals}
        self._names = inputs.input_names([channel for channel in channels if channel.replaceable])
        self.slots = {
            "input": {name: i for i, name in enumerate(self._names)},
            "parameter": {name: i for i, name in enumerate(parameters.names, len(self._names))},
        }
        self._drives: dict[tuple[int, ...], Drive] = {}
        self._steppers: dict[bytes, Stepper] = {}
        self._as_started = channels, signals
        firsts = np.cumsum([0, *(channel.columns for channel in channels)])
        self._supports = [
            (self._names.index(str(channel.name)), own)
            for channel, own, first in zip(channels, self._inputs, firsts, strict=False)
            if channel.replaceable
            and contents.system.waves
            and contents.system.boundary_columns[first]
        ]

    def is_plain(self, slot: int) -> bool:
        """Whether a new number there changes nothing but the columns `b`."""
        return slot < len(self._names) and all(slot != support for support, _ in self._supports)

    def check_change(self, old: Held, new: Held, time: float) -> None:
        """Refuse what may not change at `time`."""
        for slot, own in self._supports:
            if not math.isnan(new[slot]):
                pieces, place = own.pieces(time), old[slot]
                place = pieces(np.array([time])).item() if math.isnan(place) else place
                doubt = _SAME_PLACE * max(pieces.peaks[0], abs(place)) + pieces.peak_errors[0]
                if abs(new[slot] - place) > doubt:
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
        """That of a step."""
        slots = [slot for slot in range(len(self._names)) if not math.isnan(held[slot])]
        if (key := tuple(slots)) not in self._drives:
            self._drives[key] = Drive(self._contents, self._inputs, [self._names[i] for i in slots])
        values, until = self._values(held), math.inf
        for place, own in self._following(held).items():
            values[place], reach = own.plateau(start, end)
            until = min(until, reach)
        if until < end:
            setting = self._during(held, values, start, end)
            if isinstance(setting, schedule.Schedule):
                return Regime(self._drives[key], slots, values, None, until)
            values = setting
        if values.tobytes() not in self._steppers:
            if len(self._steppers) == _KEPT_STEPPERS:
                del self._steppers[next(iter(self._steppers))]
            self._steppers[values.tobytes()] = Stepper(self.solver.small_model(values))
        return Regime(self._drives[key], slots, values, self._steppers[values.tobytes()], until)

    def _during(self, held: Held, values: Array, start: float, end: float) -> schedule.Setting:
        channels = [own.during(start, end) for own in self._following(held).values()]
        return schedule.setting(self._parameters, values, channels, np.array([0, end - start]))

    def varying_step(
        self, regime: Regime, held: Held, state: Array | None, times: tuple[float, float]
    ) -> tuple[Array, Array, Array]:
        """For a regime with no stepper, from `xi`: that after the step, the outputs, and values."""
        (start, end), setting = times, self._during(held, regime.values, *times)
        small = self.solver.small_model(setting)
        assert isinstance(small, VaryingModel) and isinstance(setting, schedule.Schedule)
        constants = regime.drive.on_held @ [1.0, *(held[slot] for slot in regime.slots)]
        signal = regime.drive.columns(end).during(start, np.array([end])).from_zero()
        signal = signal.minus(-constants)
        history = small.dynamics.history(
            signal, None if state is None else small.coordinates @ state
        )
        ends, supports = np.array([0, end - start]), self._contents.system.boundary_columns
        outputs = VaryingReadout.of(small.dynamics)(
            history, Excitation.throughout([signal], ends, supports)
        )
        return small.shapes @ history.last_state, outputs[-1], setting.sampled

    def case(self, changes: Array, held: Held, end: float) -> Case:
        """What has driven a run, from the rows of its `Record`."""
        (channels, signals), tol = self._as_started, self._contents.tol
        values = self._values(held)

        def as_given(channel: Channel, kind: str) -> Channel:
            if channel.name not in self.slots[kind]:
                return channel
            column = changes[:, 1 + self.slots[kind][channel.name]]
            return with_held(channel, changes[:, 0], column, end, tol)

        own, courses = {channel.name: channel for channel in signals}, []
        for place, name in enumerate(self._parameters.names):
            constant = Piecewise.constant(self._parameters.default[[place]])
            first = own.get(name) or Channel(name, Signal(f"parameter {name!r}", None, constant))
            course = as_given(first, "parameter")
            if (name in own or course is not first) and self.solver.may_vary(name):
                courses.append(course)
        driven = [as_given(channel, "input") for channel in channels]
        return Case(driven, values, courses, driven != channels)
