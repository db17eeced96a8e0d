"""A run that is stepped from outside."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...common.abort import alone
from ...common.checks import (
    AccuracyWarning,
    Array,
    known_names,
    positive_number,
    real_number,
    warn_of_accuracy,
)
from ...rom.contents import row_names
from ...rom.inputs.channels import replacements
from ...rom.maxima import dropped_node_warning
from ...rom.parameters.setting import beyond_ranges
from ..solution import Solution
from ..solver import Solver
from ..trace import RunTrace
from .plant import Held, Plant, Regime
from .record import Record
from .stepper import Stepper


class Simulation:
    """A run that advances one step at a time. `ReducedModel.start` makes it.

    A step is exact in time or, for a nonlinear model, within its tolerance.
    It does not communicate, and takes all modes of the model, those in reserve too.
    """

    def __init__(
        self,
        solver: Solver,
        solution: Callable[[RunTrace, Array], Solution],
        local_work: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._plant, self._solution, self._local_work = Plant(solver), solution, local_work
        self._inputs, self._parameters = (self._plant.slots[k] for k in ("input", "parameter"))
        self._plain = set(filter(self._plant.is_plain, self._inputs.values()))
        self._held: Held = [math.nan] * (len(self._inputs) + len(self._parameters))
        self._record, self._has_warned = Record(), False
        self._time = self._lost = 0.0  # The sum of the steps, and what its rounding has lost.
        self._regime: Regime | None = None
        self._state = np.zeros(0)  # The modes of the regime's stepper, or else `xi`.
        self._factors: tuple[float, Array, Array] = (0.0, self._state, self._state)
        self._forcing: tuple[Array, Array] = (self._state, self._state)
        shapes = solver.contents.outputs
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int).tolist()
        self._names, self._rows = list(shapes), row_names(shapes)
        self._maxima, self._doubted = solver.contents.system.maxima, frozenset[int]()
        self._vectors = [
            (name, slice(end - math.prod(shape), end), shape)
            for (name, shape), end in zip(shapes.items(), ends, strict=True)
        ] * any(shapes.values())

    @property
    def time(self) -> float:
        """The end of the last step."""
        return self._time

    def step(
        self,
        dt: float,
        *,
        inputs: Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> dict[str, Any]:
        """Advance by `dt`, and return the outputs at the end of the step by name.

        They carry no bound; `solution` gives those. After an error, the run is as it was.

        Args:
            dt: The length of the step.
            inputs: Numbers to hold over the step, by name. One that is left out keeps its last
                number or, if it never had one, follows its own signal.
            parameters: Values to hold in the same way. A parameter in the mass, or of a wave, keeps
                the value of the first step.

        Warns:
            AccuracyWarning: The first time that a parameter is outside its range, a nonlinear
                state outside that of the training, or a `Max` perhaps at a node that was dropped.
        """
        try:
            outputs = self._advance(dt, inputs, parameters)
        except Exception:
            with alone():  # Not around the step, whose time it would add to.
                raise
        if not self._vectors:
            return dict(zip(self._names, outputs.tolist(), strict=True))
        return {
            name: outputs[rows].reshape(shape) if shape else outputs[rows].item()
            for name, rows, shape in self._vectors
        }

    def _advance(self, dt: Any, inputs: Any, parameters: Any) -> Array:
        if not (isinstance(dt, float) and 0 < dt < math.inf):
            dt = positive_number(dt, "The step dt")
        start, more = self._time, dt + self._lost
        end = float(start + more)
        if not start < end < math.inf:
            raise ValueError(f"The step dt = {dt:g} is lost in the rounding of t = {start:g}.")
        held, regime = self._held, self._regime
        if inputs is not None:
            held, regime = self._with(held, regime, inputs, "input")
        if parameters is not None:
            held, regime = self._with(held, regime, parameters, "parameter")

        before = self._state, self._factors, self._forcing
        if regime is None or regime.stepper is None or end > regime.until:
            with self._local_work():
                regime, outputs = self._change_regime(held, dt, end)
        else:
            outputs = self._propagate(regime, regime.stepper, self._state, held, (dt, end))
        if self._maxima:
            try:
                outputs = self._with_maxima(outputs)
            except AccuracyWarning:  # The user has made it an error, so the step is undone.
                self._state, self._factors, self._forcing = before
                raise
        if held is not self._held:
            self._record.changes.extend([start, *held])
        self._record.times.append(end)
        self._held, self._regime, self._time, self._lost = held, regime, end, more - (end - start)
        return outputs

    def _with_maxima(self, values: Array) -> Array:
        """The outputs, given their linear parts and then the coefficients of the fields."""
        outputs, fields = values[: len(self._rows)], values[None, len(self._rows) :]
        for maximum in self._maxima:
            (outputs[maximum.row],), (excess,) = maximum(fields)
            if excess > maximum.limit and maximum.row not in self._doubted:
                warn_of_accuracy(dropped_node_warning(self._rows[maximum.row]))
                self._doubted |= {maximum.row}
        return outputs

    def _with(
        self, held: Held, regime: Regime | None, given: Any, kind: str
    ) -> tuple[Held, Regime | None]:
        """A new list if any number is new, and the regime if that leaves it as it is."""
        slots = self._inputs if kind == "input" else self._parameters
        if not isinstance(given, dict) or not given.keys() <= slots.keys():
            channels = self._plant.solver.contents.channels
            given = (
                replacements(channels, given)
                if kind == "input"
                else known_names(given, slots, kind)
            )
        for name, value in given.items():
            if not (isinstance(value, float) and math.isfinite(value)):
                is_whole = type(value) is int
                value = float(value) if is_whole else real_number(value, f"The {kind} {name!r}")
            if value != held[slot := slots[name]]:
                if slot not in self._plain or math.isnan(held[slot]):
                    regime = None
                held = held.copy() if held is self._held else held
                held[slot] = value
        return held, regime

    def _change_regime(self, held: Held, dt: float, end: float) -> tuple[Regime, Array]:
        plant, start = self._plant, self._time
        plant.check_change(self._held, held, start)
        regime, state = plant.regime(held, start, end), self._state
        before = None if self._regime is None else self._regime.stepper
        if before is not None and before is not regime.stepper:
            state = (before.modes.shapes @ state).real
        if regime.stepper is None:
            state, outputs, doubt = plant.varying_step(
                regime, held, state if start else None, (start, end)
            )
            self._warn_once(doubt)
            self._state = state
            return regime, outputs
        self._warn_once(beyond_ranges(regime.setting))
        modes = regime.stepper.modes
        if before is not regime.stepper:
            state = modes.coordinates @ state if start else np.zeros(len(modes.rates))
        return regime, self._propagate(regime, regime.stepper, state, held, (dt, end))

    def _warn_once(self, message: str | None) -> None:
        if message and not self._has_warned:
            warnings.warn(message, AccuracyWarning, stacklevel=5)
            self._has_warned = True

    def _propagate(
        self, regime: Regime, stepper: Stepper, state: Array, held: Held, step: tuple[float, float]
    ) -> Array:
        """Set the modes after a step, which is given by its length and its end."""
        (dt, end), factors, forcing = step, self._factors, self._forcing
        if regime is not self._regime or dt != factors[0]:
            decay, gains = stepper.factors(dt)
            factors = dt, decay, np.vstack([gains, stepper.on_signals]) @ regime.drive.on_held
        if held is not self._held or factors is not self._factors:
            both = factors[2].dot([1.0, *[held[slot] for slot in regime.slots]])
            forcing = both[: len(state)], both[len(state) :].real
        state, direct = factors[1] * state + forcing[0], forcing[1]
        if regime.drive.has_signals:
            of_modes, of_outputs = stepper.driven(self._time, end, dt, regime.drive)
            state, direct = state + of_modes, direct + of_outputs
        self._state, self._factors, self._forcing = state, factors, forcing
        return stepper.on_modes.dot(state).real + direct

    def copy(self) -> "Simulation":
        """Return a branch of the run that goes on by itself. Its cost is the same at any time."""
        other = object.__new__(Simulation)
        vars(other).update(vars(self), _record=self._record.branch())
        return other

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> "Simulation":
        return self.copy()

    def solution(self) -> Solution:
        """The run so far, at t = 0 and at the end of each step, with its bounds and its fields.

        Its outputs are those that the steps gave: where an input jumps, those just before.

        Warns:
            AccuracyWarning: If the bound of the field or of an output is above its tolerance.
        """
        with self._local_work():
            times, changes = self._record.arrays(len(self._held))
            case = self._plant.case(changes, self._held, self._time)
            run = self._plant.solver.run(np.nextafter(times, 0), case, "exact", whole=True)
        return self._solution(run, times)

    def __repr__(self) -> str:
        return f"<Simulation at t = {self._time:g}, outputs {self._names}>"
