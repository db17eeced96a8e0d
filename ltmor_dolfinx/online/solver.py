"""From a model and a case to a run, with the warnings that it calls for."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.checks import AccuracyWarning, Array, listing
from ..signals.signal import Signal
from . import inputs
from .bounds.outputs import OutputCertifier
from .contents import Contents, describe_excesses, row_names
from .dynamics import Dynamics
from .horizon import horizon_for
from .inputs import Channel
from .run import Run, excite
from .small_model import SmallModel
from .varying import schedule
from .varying.run import VaryingRun
from .varying.schedule import Schedule, Setting
from .varying.signals import places, require_may_vary, resolve, values_at, why_fixed
from .waves.kinks import spike_warning

_SAME_END = 1e-9  # A sum of time steps misses t_end by rounding.


@dataclass(frozen=True, eq=False)
class Case:
    """What drives a run.

    Attributes:
        channels: The inputs.
        values: Those of the parameters.
        signals: Of the parameters that follow one in place of their value.
        has_other_inputs: Whether any input has another signal than the model's own.
    """

    channels: Sequence[Channel]
    values: Array
    signals: Sequence[Channel]
    has_other_inputs: bool


class Solver:
    """It keeps the small model of the last values of the parameters.

    Its warnings point to the caller of the public function that calls it.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self._latest: tuple[SmallModel, OutputCertifier] | None = None

    def require_may_vary(self, names: Iterable[str]) -> None:
        """Refuse a parameter that may not vary in time."""
        system = self.contents.system
        require_may_vary(system.parameters, names, system.equation.order, system.mass_terms)

    def may_vary(self, name: str) -> bool:
        """Whether a parameter may."""
        system = self.contents.system
        return not why_fixed(system.parameters, name, system.equation.order, system.mass_terms)

    def small_model(self, setting: Setting) -> SmallModel:
        """Return the model on all modes, the reserve included, for a user that checks no bound."""
        return self._with_certifier(setting, True)[0]

    def _with_certifier(
        self, setting: Setting, whole: bool, end: float = 0.0
    ) -> tuple[SmallModel, OutputCertifier]:
        contents, latest, equation = self.contents, self._latest, self.contents.system.equation
        values = setting.limits if isinstance(setting, Schedule) else setting
        horizon = horizon_for(contents.system, values, end)
        if isinstance(setting, Schedule):
            dynamics = equation.dynamics(contents.system, setting, contents.tol, horizon)
            small = equation.small_model(dynamics, contents.modes)
            return small, equation.output_certifier(small.dynamics)
        basis = contents.modes if whole else contents.modes[:, : contents.rank]
        if (
            latest is None
            or (latest[0].dynamics.values != setting).any()
            or latest[0].dynamics.horizon != horizon
        ):
            dynamics = equation.dynamics(contents.system, setting, contents.tol, horizon)
            latest = equation.small_model(dynamics, basis), equation.output_certifier(dynamics)
            self._latest = latest
        if latest[0].basis.shape == basis.shape:
            return latest
        return equation.small_model(latest[0].dynamics, basis), latest[1]

    def at_fixed(self, given: Mapping[str, Any] | None, user: str) -> SmallModel:
        """The small model for a `user` that takes no signals for parameters."""
        system = self.contents.system
        values, signals = resolve(system.parameters, given)
        times = np.array([0, system.t_end])
        signals = inputs.prepared(
            signals, times, inputs.values_at(signals, times), self.contents.tol
        )
        setting = schedule.setting(system.parameters, values, signals, times)
        if isinstance(setting, Schedule):
            names = inputs.input_names(setting.channels)
            example = setting.middle[system.parameters.names.index(names[0])]
            raise ValueError(
                f"{user} needs fixed parameters, but {listing(names)} follows a signal. Give it a "
                f"number, as in parameters={{{names[0]!r}: {example:g}}}."
            )
        _warn(schedule.beyond_ranges(system.parameters, setting))
        return self.small_model(setting)

    def with_inputs(self, given: Mapping[str, Any] | None) -> SmallModel:
        """The small model in which each parameter may vary, unless it is `given` or must not.

        The middle of its schedule has the first values.
        """
        system = self.contents.system
        parameters, values = system.parameters, system.parameters.resolve(given)
        own = {channel.name: channel for channel in resolve(parameters, given)[1]}
        values = values_at(parameters, values, list(own.values()), np.zeros(1))[0]
        _warn(schedule.beyond_ranges(parameters, values))
        names = [n for n in parameters.names if n not in (given or {}) and self.may_vary(n)]
        if system.massless is not None:  # `W` lacks the fields without mass for other values.
            names = [name for name in names if name in own]
        if not names:
            return self.small_model(values)
        channels = [Channel(name, Signal.of(0.0, "")) for name in names]
        limits, where = np.array([values, values]), places(parameters, channels)
        limits[:, where] = parameters.low[where], parameters.high[where]
        sampled = np.array([values, values])
        return self.small_model(Schedule(parameters, channels, sampled, limits, system.t_end))

    def run(self, times: Array, case: Case, scheme: str, *, whole: bool = False) -> Run:
        """At `times`, which start at 0. With `whole` it takes all modes, whether needed or not."""
        contents, system = self.contents, self.contents.system
        channels = inputs.unchanged(case.channels, "input", 1)
        signals = inputs.unchanged(case.signals, "parameter", 1)
        self.require_may_vary(inputs.input_names(signals))
        with_pieces = scheme == "exact" and len(times) > 1
        if with_pieces:
            signals = inputs.prepared(
                signals, times, inputs.values_at(signals, times), contents.tol
            )
        setting = schedule.setting(system.parameters, case.values, signals, times, with_pieces)
        _warn(schedule.beyond_ranges(system.parameters, setting))
        small, certifier = self._with_certifier(setting, whole, times[-1])
        excitation, fitted = excite(channels, times, scheme, contents.tol, system)
        kind = VaryingRun if isinstance(setting, Schedule) else Run
        run = kind(small, certifier, excitation, contents.output_tolerances)
        if self._takes_reserve(run, scheme != "exact" or times[-1] > system.t_end):
            small = system.equation.small_model(small.dynamics, contents.modes)
            run = Run(small, certifier, excitation, contents.output_tolerances)
        seen = [c.signal for c in signals if with_pieces or c.signal.function is None]
        for caveat in [*excitation.caveats, *(signal.caveat for signal in seen)]:
            _warn(caveat)
        _warn(
            spike_warning(certifier.readout, excitation, run.outputs, row_names(contents.outputs))
        )
        if misses := self._misses(run):
            cause = self._cause(times[-1], case, small.dynamics, scheme)
            if run.is_limited_by_data:
                cause = f"That is because {inputs.why_inexact([*fitted, *signals])}."
            _warn(f"{misses} {cause}")
        return run

    def _takes_reserve(self, run: Run, has_other_times: bool) -> bool:
        """Whether to run again on all modes: for shapes, or single times, that the POD cut off."""
        contents, system = self.contents, self.contents.system
        is_unforeseen = has_other_times or len(system.component_sketch) or system.parameters.names
        field_misses = run.bound > contents.tol and bool(is_unforeseen)
        misses = field_misses or run.excesses.max(initial=0) > 1
        return bool(misses) and run.rank < contents.modes.shape[1]

    def _misses(self, run: Run) -> str:
        """Sentences on the tolerances that a run misses."""
        tol, sentences = self.contents.tol, []
        if not run.bound <= tol:
            sentences.append(f"The error bound {run.bound:.2e} is above tol = {tol:.2e}.")
        if missed := describe_excesses(self.contents.outputs, run.excesses):
            sentences.append(f"The bound of {missed}.")
        return " ".join(sentences)

    def _cause(self, end: float, case: Case, dynamics: Dynamics, scheme: str) -> str:
        setting = dynamics.setting
        contents, t_end = self.contents, self.contents.system.t_end
        own = contents.system.parameters.signals
        if dynamics.swings and dynamics.unlifted_rows.any():
            return (
                "An output that reads fields without mass has no bound while a parameter that acts "
                "on them varies. Read it where there is mass, or give it output_tol=math.inf."
            )
        if contents.report.error_bound > contents.tol:
            return f"Rank {contents.rank} does not reach it for the model's own signals either."
        if end > t_end * (1 + _SAME_END):
            return f"The model was built up to t = {t_end:g}. Reduce again with t_end={end:g}."
        varying = inputs.input_names(setting.channels) if isinstance(setting, Schedule) else []
        if unforeseen := [name for name in varying if name not in inputs.input_names(own)]:
            return (
                f"It was built for constant values of {listing(unforeseen)}. Give that Parameter a "
                "signal=, and reduce with any_input=True."
            )
        has_other_signals = case.has_other_inputs or list(case.signals) != list(own)
        is_early = end < t_end * (1 - _SAME_END)
        if has_other_signals and not contents.any_input:
            return "It was built for other signals. Reduce with any_input=True, or a smaller tol."
        if is_early:
            return f"It is relative to the solution up to t = {end:g}. Reduce with that t_end."
        if has_other_signals:
            return (
                "Even with any_input=True, the errors of other signals add up with each change. "
                "Reduce with a smaller tol, or with such signals as the problem's own."
            )
        if scheme != "exact":
            return (
                "The steps excite shapes that the exact solution lacks. Use scheme='exact' or "
                "shorter steps, or reduce with any_input=True or a smaller tol."
            )
        return (
            "The parameters or the signals differ from those sampled, or reduce fell short. Reduce "
            "with a smaller tol, or give output_tol= what the outputs need."
        )


def _warn(message: str | None) -> None:
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=4)
