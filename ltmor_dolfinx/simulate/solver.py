"""From a model and a case to a run with its errors, and the warnings that it calls for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..common.checks import Array, listing, warn_of_accuracy
from ..common.memo import Memo
from ..estimate.choice import estimator_for
from ..estimate.estimator import Errors
from ..integrate.choice import integrator_for, recalling, schemes_of, states_at
from ..integrate.modal.states import ModalStates
from ..integrate.nonlinear.diagnosis import BreakdownError
from ..integrate.nonlinear.trajectory import breakdown_of
from ..integrate.protocols import States, Trajectory
from ..integrate.run import Run
from ..integrate.small_model import SmallModel
from ..rom.contents import Contents, row_names
from ..rom.galerkin import GalerkinSystem
from ..rom.inputs.channels import (
    Channel,
    approximations,
    input_names,
    prepared,
    unchanged,
    values_at,
    why_inexact,
)
from ..rom.inputs.excitation import Excitation, driving
from ..rom.outputs import OutputTolerances
from ..rom.parameters.setting import Setting, beyond_ranges, own_setting, setting_of
from ..rom.parameters.signals import parameter_values, places, require_may_vary, resolve, why_fixed
from ..rom.stability import growth_refusal
from ..signals.signal import Signal
from .diagnosis import (
    Case,
    dropped_nodes_warning,
    likely_cause,
    missed_tolerances,
    untrained_warning,
)
from .excite import check_supports, excite
from .kinks import spike_warning
from .trace import RunTrace


class Solver:
    """Puts together the integrator and the estimator of a model, for each case.

    It keeps what it has computed for the last values of the parameters. Its warnings point to the
    caller of the public function that calls it.

    Attributes:
        earlier_runs: Long runs that `reduce` has made, and the first `run` is likely to repeat.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.earlier_runs: Sequence[Trajectory] = ()
        self._fixed_states = Memo(partial(_fixed_states, contents), 1)
        self._models = Memo(partial(_on_modes, contents), 2)  # With and without the reserve.
        self._models_alone = Memo(partial(_alone, contents), 1)
        self._estimators = Memo(partial(estimator_for, contents=contents), 1)

    def require_may_vary(self, names: Iterable[str]) -> None:
        """Refuse a parameter that may not vary in time."""
        system = self.contents.system
        require_may_vary(system.parameters, names, system.equation.order, system.mass_terms)

    def may_vary(self, name: str) -> bool:
        """Return whether a parameter may vary in time."""
        system = self.contents.system
        return not why_fixed(system.parameters, name, system.equation.order, system.mass_terms)

    def small_model(
        self, setting: Setting, scheme: str = "exact", rank: int | None = None
    ) -> SmallModel:
        """Return the model on `rank` modes; by default on all, those in reserve included.

        Under a schedule it always takes all modes.
        """
        contents, system = self.contents, self.contents.system
        if setting.varies:
            return _on_modes(contents, states_at(system, setting, contents.accuracy, scheme), None)
        kind = integrator_for(system, setting, scheme).states
        states = self._fixed_states(kind, *setting.middle.tolist())
        if isinstance(states, ModalStates) and states.excess_growth:
            raise growth_refusal(states.excess_growth, system.parameters.describe(setting.middle))
        return self._models(states, contents.modes.shape[1] if rank is None else rank)

    def require_linear(self, user: str, remedy: str) -> None:
        """Refuse a nonlinear model for a `user`, such as "A subcircuit"."""
        if self.contents.system.nonlinear is not None:
            raise ValueError(
                f"{user} needs a linear model, but this one is nonlinear. {remedy}; or reduce the "
                "problem with its coefficients frozen."
            )

    def as_matrices(self, given: Mapping[str, Any] | None, user: str) -> SmallModel:
        """Return the model for a `user` that takes only fixed matrices, for the outputs too."""
        for maximum in self.contents.system.maxima:
            name = row_names(self.contents.outputs)[maximum.row]
            raise ValueError(
                f"{user} has only linear outputs, but {name!r} is a Max. "
                "Export an FMU, or reduce the problem with a Probe in its place."
            )
        self.require_linear(user, "Export it as an FMU, or step it with start()")
        return self.at_fixed(given, user)

    def at_fixed(self, given: Mapping[str, Any] | None, user: str) -> SmallModel:
        """Return the model for a `user`, such as "A subcircuit", that takes no schedule."""
        parameters = self.contents.system.parameters
        times = np.array([0, self.contents.system.t_end])
        values, signals = resolve(parameters, given)
        signals = prepared(signals, times, values_at(signals, times), self.contents.tol)
        setting = setting_of(parameters, values, signals, times)
        if setting.varies:
            names = input_names(setting.channels)
            example = setting.middle[parameters.names.index(names[0])]
            raise ValueError(
                f"{user} needs fixed parameters, but {listing(names)} follows a signal. Give it a "
                f"number, as in parameters={{{names[0]!r}: {example:g}}}."
            )
        warn_of_accuracy(beyond_ranges(setting))
        return self.small_model(setting)

    def with_inputs(self, given: Mapping[str, Any] | None) -> SmallModel:
        """Return the model in which each parameter may vary, unless it is `given` or must not.

        The middle of its schedule has the values at t = 0.
        """
        system = self.contents.system
        parameters = system.parameters
        values, own = resolve(parameters, given, numbers_only=True)
        start = Setting.fixed(parameters, parameter_values(parameters, values, own, np.zeros(1))[0])
        warn_of_accuracy(beyond_ranges(start))
        names = [n for n in parameters.names if n not in (given or {}) and self.may_vary(n)]
        if system.has_singular_mass:  # `W` lacks the fields without mass for other values.
            names = [name for name in names if name in input_names(own)]
        channels = [Channel(name, Signal.of(0.0, "")) for name in names]
        limits, where = start.limits.copy(), places(parameters, channels)
        limits[:, where] = parameters.low[where], parameters.high[where]
        return self.small_model(replace(start, channels=channels, limits=limits, end=system.t_end))

    def drive(
        self, times: Array, case: Case, scheme: str, *, is_periodic: bool = False
    ) -> tuple[Setting, Excitation, list[Channel]]:
        """Return the parameters and the signals of a run, and all channels as fitted for it.

        The `times` start at 0. A run that `is_periodic` need not start where `u0` is.
        """
        contents, system = self.contents, self.contents.system
        channels = unchanged(case.channels, "input", 2)
        signals = unchanged(case.signals, "parameter", 2)
        self.require_may_vary(input_names(signals))
        theta = schemes_of(system.equation.order)[scheme]
        with_pieces = theta is None and len(times) > 1
        if with_pieces:
            signals = prepared(signals, times, values_at(signals, times), contents.tol)
        setting = setting_of(system.parameters, case.values, signals, times, with_pieces)
        warn_of_accuracy(beyond_ranges(setting))
        excitation, fitted = excite(system, channels, times, theta, contents.tol)
        check_supports(system, fitted, excitation.end, contents.tol, from_u0=not is_periodic)
        seen = [c.signal for c in signals if with_pieces or c.signal.function is None]
        for caveat in [*excitation.caveats, *(signal.caveat for signal in seen)]:
            warn_of_accuracy(caveat)
        return setting, excitation, [*fitted, *signals]

    def run(self, times: Array, case: Case, scheme: str, *, whole: bool = False) -> RunTrace:
        """Run at `times`, which start at 0. With `whole` it takes all modes, needed or not."""
        contents, (setting, excitation, channels) = self.contents, self.drive(times, case, scheme)
        model = self.small_model(setting, scheme, None if whole else contents.rank)
        run, estimator = self._integrated(model, excitation, scheme), self._estimators(model.space)
        errors = estimator(run)
        has_other_times = excitation.theta is not None or times[-1] > contents.system.t_end
        if model.rank < contents.modes.shape[1] and self._needs_reserve(errors, has_other_times):
            run = Run(self.small_model(setting, scheme), run.integrator, excitation)
            errors = estimator(run)
        self._warn_of_doubts(run)
        if misses := missed_tolerances(contents, errors):
            cause = likely_cause(contents, case, run)
            if errors.is_limited_by_data:
                cause = f"That is because {why_inexact(channels)}."
            warn_of_accuracy(f"{misses} {cause}")
        return RunTrace(run, errors)

    def run_without_bounds(self, times: Array, case: Case, scheme: str) -> RunTrace:
        """Run at `times`, from 0. It takes all modes, unless `rank` were trained for the case."""
        contents, (setting, excitation, _) = self.contents, self.drive(times, case, scheme)
        is_trained = excitation.theta is None and times[-1] <= contents.system.t_end
        is_trained &= bool(contents.any_input) or not case.has_other_inputs
        if (
            is_trained
            and contents.nesting is None
            and not (setting.varies or contents.system.maxima)
        ):
            model = self._models_alone(*setting.middle.tolist())
        else:
            model = self.small_model(setting, scheme)
        run = self._integrated(model, excitation, scheme)
        self._warn_of_doubts(run)
        warn_of_accuracy(dropped_nodes_warning(self.contents, run))
        return RunTrace(run, Errors.unknown(run, self.contents.why_estimated is None))

    def _integrated(self, model: SmallModel, excitation: Excitation, scheme: str) -> Run:
        integrator = integrator_for(self.contents.system, model.galerkin.setting, scheme)
        run = Run(model, recalling(integrator, self.earlier_runs), excitation)
        self.earlier_runs = ()  # For the memory.
        if breakdown := breakdown_of(run.trajectory):
            raise BreakdownError(breakdown)
        return run

    def _warn_of_doubts(self, run: Run) -> None:
        """Warn of what no bound covers."""
        warn_of_accuracy(untrained_warning(run))
        warn_of_accuracy(spike_warning(run, row_names(self.contents.outputs)))

    def _needs_reserve(self, errors: Errors, has_other_times: bool) -> bool:
        """Whether to run again on all modes: for shapes, or single times, that the POD cut off."""
        system = self.contents.system
        is_unforeseen = has_other_times or bool(system.components.count or system.parameters.names)
        field_misses = errors.field > self.contents.field_tol and is_unforeseen
        return bool(field_misses or errors.bound_ratios.max(initial=0) > 1)


def _fixed_states(
    contents: Contents, kind: Callable[[GalerkinSystem, float], States], *values: float
) -> States:
    setting = Setting.fixed(contents.system.parameters, np.array(values))
    return kind(GalerkinSystem(contents.system, setting), contents.accuracy)


def _alone(contents: Contents, *values: float) -> SmallModel:
    """The model on `rank` modes as its own trial space, which spares the modes of the larger."""
    galerkin = GalerkinSystem(
        contents.system, Setting.fixed(contents.system.parameters, np.array(values))
    )
    with galerkin.refusing_singular():
        ode = galerkin.restricted(contents.modes[:, : contents.rank])
    states = ModalStates(galerkin, contents.accuracy, (ode,))
    return SmallModel(states, states, np.eye(contents.rank))


def _on_modes(contents: Contents, states: States, rank: int | None) -> SmallModel:
    return SmallModel(*states.nested(contents.modes[:, :rank]))


def truncated(contents: Contents, rank: int) -> Contents:
    """Return a model on its first `rank` modes, with their error at the default parameters."""
    system, tol = contents.system, contents.tol
    setting = own_setting(system.parameters, system.parameters.default, system.t_end)
    model = _on_modes(contents, states_at(system, setting, contents.accuracy), rank)
    parts = approximations(contents.channels, system.t_end, tol)
    parts = driving(parts, system.sloped_columns)
    excitation = Excitation.throughout(parts, np.array([0, system.t_end]), system.boundary_columns)
    of_field = replace(
        contents, output_tolerances=OutputTolerances.none(len(system.outputs.is_flux))
    )
    run = Run(model, integrator_for(system, setting), excitation)
    bound = estimator_for(model.space, of_field)(run).field
    samples = min(contents.report.parameter_samples, 1)
    report = replace(contents.report, error_bound=bound, parameter_samples=samples)
    return replace(contents, modes=contents.modes[:, :rank], rank=rank, report=report)
