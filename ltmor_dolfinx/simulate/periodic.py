"""The state that repeats when the signals do."""

from dataclasses import replace

import numpy as np

from ..common.checks import TIME_ROUNDING, TINY, Array, listing, warn_of_accuracy
from ..estimate.estimator import Errors
from ..estimate.periodic import periodic_estimator
from ..integrate.modal.periodic import PeriodicIntegrator
from ..integrate.run import Run
from ..rom.inputs.channels import first_columns, input_names, why_inexact
from ..rom.inputs.supports import jump_refusal
from .diagnosis import Case, dropped_nodes_warning, missed_tolerances
from .settling import require_periodic_state
from .solver import Solver
from .trace import RunTrace

_SAME_PLACE = 1e-9  # Of a support's largest displacement.


def periodic_run(
    solver: Solver, times: Array, period: float, case: Case, scheme: str, bounds: bool
) -> tuple[RunTrace, Array]:
    """Return a run over one period, and the place in it of each of `times`."""
    contents, system = solver.contents, solver.contents.system
    solver.require_linear("A periodic state", "Solve over enough periods for it to settle")
    if scheme != "exact":
        raise ValueError("A periodic state is exact in time. Leave out scheme=.")
    phases = times % period
    phases[np.minimum(phases, period - phases) <= TIME_ROUNDING * times] = 0
    # At t = 0 itself a run reads as `u0`, so a period starts just after.
    grid, places = np.unique([0, period, *phases.clip(TINY)], return_inverse=True)
    setting, excitation, channels = solver.drive(grid, case, scheme, is_periodic=True)
    if setting.varies:
        names = listing(input_names(setting.channels))
        raise ValueError(
            f"A periodic state needs fixed parameters, but {names} follows a signal. "
            "Give it a number, or solve over enough periods to settle."
        )
    ends, peaks = excitation.signal(np.array([0, period])), excitation.signal.peaks
    for channel, first in zip(case.channels, first_columns(case.channels), strict=False):
        own = first + np.flatnonzero(system.supports[first : first + channel.columns])
        if (np.abs(ends[1] - ends[0]) > _SAME_PLACE * peaks + 2 * excitation.signal.peak_errors)[
            own
        ].any():
            what = f"The support {channel.signal.label} does not end the period where it starts"
            raise jump_refusal(what, "Check the period.")
    model = solver.small_model(setting)
    require_periodic_state(model.space, period)
    run = Run(model, PeriodicIntegrator(), excitation)
    if not bounds:
        warn_of_accuracy(dropped_nodes_warning(contents, run))
        return RunTrace(run, Errors.unknown(run, contents.why_estimated is None)), places[2:]
    errors = periodic_estimator(model.space, contents, period)(run)
    if misses := missed_tolerances(contents, errors):
        cause = f"Reduce with any_input=True and t_min={period / 100:.1g}"
        if contents.t_min is not None and contents.t_min <= period / 100:
            cause = "Reduce with a smaller tol"
        cause = f"{cause}, and with a t_end over which the body settles."
        if errors.is_limited_by_data:
            cause = f"That is because {why_inexact(channels)}."
        warn_of_accuracy(f"{misses} {dropped_nodes_warning(contents, run) or cause}")
    unknown = np.full(run.outputs.shape, np.inf)
    return RunTrace(run, replace(errors, of_rates=lambda order: unknown)), places[2:]
