"""The warning for a run that misses a tolerance: what it misses, why, and what would help."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common.checks import Array, listing
from ..estimate.estimator import Errors
from ..estimate.nested.survey import survey_for
from ..integrate.nonlinear.diagnosis import beyond_training
from ..integrate.nonlinear.states import NonlinearStates
from ..integrate.nonlinear.trajectory import NonlinearTrajectory
from ..integrate.run import Run
from ..rom.contents import Contents, describe_misses, row_names
from ..rom.inputs.channels import Channel, input_names
from ..rom.maxima import dropped_node_warning

_LARGE_EXCESS = 0.2  # Of the tolerance of a `Max`.
_SAME_END = 1e-9  # A sum of time steps misses t_end by rounding.


@dataclass(frozen=True, eq=False)
class Case:
    """What drives a run.

    Attributes:
        channels: The inputs.
        values: The values of the parameters.
        signals: The signals of the parameters that follow one in place of their value.
        has_other_inputs: Whether any input has another signal than the model's own.
    """

    channels: Sequence[Channel]
    values: Array
    signals: Sequence[Channel]
    has_other_inputs: bool


def untrained_warning(run: Run) -> str | None:
    """Return a warning if a run takes a nonlinear term outside the range of its training."""
    states, trajectory = run.model.own, run.trajectory
    if not isinstance(states, NonlinearStates) or not isinstance(trajectory, NonlinearTrajectory):
        return None
    excitation = run.excitation
    if excitation.theta is None:
        excitation = survey_for(
            states.galerkin.system, states.galerkin.setting, excitation
        ).excitation
    return beyond_training(states, excitation.values, trajectory.derivative(excitation.times, 0))


def dropped_nodes_warning(contents: Contents, run: Run) -> str | None:
    """Return a warning if a `Max` may be at a node that the model has dropped."""
    excess = np.atleast_2d(run.model.space_readout.dropped_nodes(run.trajectory, run.excitation))
    for maximum in contents.system.maxima if excess.any() else ():
        if excess[:, maximum.row].max() > _LARGE_EXCESS * maximum.limit:
            return dropped_node_warning(row_names(contents.outputs)[maximum.row])
    return None


def missed_tolerances(contents: Contents, errors: Errors) -> str:
    """Return sentences on the tolerances that a run misses; none if it meets all."""
    sentences, word = [], "bound" if errors.is_proved else "estimate"
    if not errors.field <= contents.field_tol:
        sentences.append(f"The error {word} {errors.field:.2e} is above tol = {contents.tol:.2e}.")
    if missed := describe_misses(contents.outputs, errors.bound_ratios):
        sentences.append(f"The {word} of {missed}.")
    return " ".join(sentences)


def likely_cause(contents: Contents, case: Case, run: Run) -> str:
    """Return sentences on why a run misses a tolerance, with a remedy."""
    galerkin, end, t_end = run.model.galerkin, run.excitation.end, contents.system.t_end
    own = contents.system.parameters.signals
    if contents.nesting is None and galerkin.setting.varies and galerkin.mixing.unbounded.any():
        return (
            "An output that reads fields without mass has no bound while a parameter that acts "
            "on them varies. Read it where there is mass, or give it output_tol=math.inf."
        )
    if of_nodes := dropped_nodes_warning(contents, run):
        return of_nodes
    if contents.report.error_bound > contents.field_tol:
        return f"Rank {contents.rank} does not reach it for the model's own signals either."
    if end > t_end * (1 + _SAME_END):
        return f"The model was built up to t = {t_end:g}. Reduce again with t_end={end:g}."
    varying = input_names(galerkin.setting.channels)
    if unforeseen := [name for name in varying if name not in input_names(own)]:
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
    if run.excitation.theta is not None:
        return (
            "The steps excite shapes that the exact solution lacks. Use scheme='exact' or "
            "shorter steps, or reduce with any_input=True or a smaller tol."
        )
    return (
        "The parameters or the signals differ from those sampled, or reduce fell short. Reduce "
        "with a smaller tol, or give output_tol= what the outputs need."
    )
