"""The state that constant inputs lead to."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import Array, warn_of_accuracy
from ..common.dense import combine, ratios
from ..estimate.choice import estimator_for
from ..estimate.dual_residual import DualResidual, constants_at
from ..estimate.estimator import Errors
from ..estimate.harmonic import Harmonics, harmonics, norms_in
from ..estimate.norms import component_forms, component_gain
from ..integrate.choice import integrator_for
from ..integrate.nonlinear.diagnosis import BreakdownError
from ..integrate.nonlinear.trajectory import breakdown_of
from ..integrate.run import Run
from ..integrate.small_model import SmallModel
from ..rom.contents import Contents, row_names
from ..rom.inputs.channels import errors_at, less_offsets, unchanged, values_at
from ..rom.inputs.excitation import Excitation
from ..rom.maxima import dropped_node_warning
from ..rom.parameters.setting import Setting, beyond_ranges
from ..rom.parameters.signals import parameter_values
from ..signals.piecewise import Piecewise
from .diagnosis import Case, dropped_nodes_warning, missed_tolerances, untrained_warning
from .settling import require_harmonic_state
from .solver import Solver
from .trace import Trace

_MEANS = np.array([0.0, 1.0, 30.0])  # Laplace points over the first, whose responses show a range.
_AT_REST = 1e-7  # A component, over the whole field: the root of the rounding of its energy.
_UNRESOLVED = 0.1  # A relative estimate, beyond which the trial space says nothing of the error.
_LONGER, _TRIES = 30.0, 4  # The runs that wait for a nonlinear model to settle.
_SETTLED = 0.1  # Of the tolerance: the change over the second half of such a run.


@dataclass(frozen=True, eq=False)
class SteadyTrace:
    """The `Trace` of a state that does not change."""

    bound: float
    outputs: Array
    output_bounds: Array
    fields: Array

    def coefficients(self) -> Array:
        """Return the coefficients of the model's fields, in one row."""
        return self.fields

    def derivative(self) -> Trace:
        """Return the rates, which are zero."""
        zeros = np.zeros(self.outputs.shape)
        return SteadyTrace(0.0, zeros, zeros, 0 * self.fields)


def steady_state(solver: Solver, case: Case) -> tuple[SteadyTrace, bool]:
    """Return the state under the signals' values at `t_end`, and whether its errors are proved."""
    contents, system = solver.contents, solver.contents.system
    end, channels = np.array([system.t_end]), unchanged(case.channels, "input", 1)
    values = parameter_values(system.parameters, case.values, case.signals, end)[0]
    setting = Setting.fixed(system.parameters, values)
    warn_of_accuracy(beyond_ranges(setting))
    levels, model = less_offsets(channels, values_at(channels, end))[0], solver.small_model(setting)
    if system.nonlinear is not None:
        fields, outputs, errors = _by_long_run(contents, model, levels)
    else:
        require_harmonic_state(model.space, np.zeros(1), "steady state")
        fields, outputs, errors = _by_solve(contents, model, levels, errors_at(channels, end))
    return SteadyTrace(
        errors.field, outputs[None], errors.outputs[-1:], fields[None]
    ), errors.is_proved


def _warn_of_misses(
    contents: Contents, model: SmallModel, errors: Errors, cause: str | None
) -> None:
    if misses := missed_tolerances(contents, errors):
        warn_of_accuracy(f"{misses} {cause or _remedy(contents, model)}")


def _remedy(contents: Contents, model: SmallModel) -> str:
    slowest = np.abs(model.space.modes.rates).min(initial=np.inf)
    if slowest * contents.system.t_end < 3 and contents.system.waves is None:
        return (
            f"The body does not settle by t_end. Reduce with a t_end of {10 / slowest:.2g} or more."
        )
    if not contents.any_input:
        return "It was built for other signals. Reduce with any_input=True, or a smaller tol."
    return "Reduce with a smaller tol, or with these values as the problem's own signals."


def _by_solve(
    contents: Contents, model: SmallModel, levels: Array, level_errors: Array | None
) -> tuple[Array, Array, Errors]:
    """The coefficients of the model's fields, the outputs and the errors of a linear model."""
    system, galerkin = contents.system, model.galerkin
    amplitudes = levels[:, None]
    if level_errors is not None:  # Each is a further case, whose whole response is an error.
        amplitudes = np.hstack([amplitudes, np.diag(level_errors[0])])
    found = harmonics(contents, model, _MEANS * system.first_point, amplitudes)
    fields, outputs, is_proved = (
        found.fields[..., 0],
        found.outputs[..., 0],
        bool(found.is_proved[0]),
    )
    errors = found.errors[0].sum(axis=1) + np.abs(found.outputs[0, :, 1:]).sum(axis=1)
    start = combine(galerkin.weights, system.outputs.start) if system.has_singular_mass else None
    start = galerkin.mixing(system.outputs.fields)[:, 0] if start is None else start.copy()
    cause = None
    for maximum in system.maxima:
        tops, excess = maximum(np.vstack([fields, np.eye(1, fields.shape[1])]))
        outputs[:, maximum.row], start[maximum.row] = tops[:-1], tops[-1]
        errors[maximum.row] += excess[0] + maximum.largest_magnitudes(found.fields[0].T)[1:].sum()
        if excess[0] > maximum.limit:
            cause = dropped_node_warning(row_names(contents.outputs)[maximum.row])
    ranges = np.ptp(np.vstack([outputs, np.where(system.outputs.is_flux, 0, start)]), axis=0)
    field = _relative_error(contents, model, found)
    if not is_proved and field > _UNRESOLVED and contents.has_field_tol:
        field, errors = np.inf, errors + np.inf
    limits = contents.output_tolerances.limits(ranges, found.floors[..., 0].max(axis=0))
    own = model.to_basis @ (model.own.ode.start + found.state[0, :, 0])
    coefficients = np.concatenate([fields[0, : system.known.count], [-1], own])
    found_errors = Errors(field, errors[None], ratios(errors, limits), False, np.zeros, is_proved)
    _warn_of_misses(contents, model, found_errors, cause)
    return coefficients, outputs[0], found_errors


def _relative_error(contents: Contents, model: SmallModel, found: Harmonics) -> float:
    """The worst error of the steady field or of a component, over its largest change from `u0`."""
    galerkin, system, changes = model.galerkin, contents.system, found.fields.copy()
    changes[:, 0, 0] = 0
    forms = [a + system.energy_shift * m for a, m in zip(*component_forms(galerkin), strict=True)]
    whole = norms_in(galerkin.energy(system.energy_shift), changes)
    error, size = found.field_errors[0].sum() + whole[0, 1:].sum(), whole[:, 0].max()
    sizes = np.array([norms_in(form, changes)[:, 0].max() for form in forms])
    if forms and system.residual and np.isfinite(error):
        sizes /= component_gain(DualResidual(model.space, constants_at(galerkin)))
    least = sizes[sizes > _AT_REST * size].min(initial=size)
    return float(ratios(np.array(error * bool(size)), np.array(max(least - error, 0))))


def _by_long_run(
    contents: Contents, model: SmallModel, levels: Array
) -> tuple[Array, Array, Errors]:
    """The coefficients, outputs and errors of the steady state that a nonlinear model reaches."""
    system, pieces = contents.system, [Piecewise.constant(levels)]
    for end in system.t_end * _LONGER ** np.arange(1, _TRIES + 1):
        excitation = Excitation.throughout(
            pieces, np.array([0, end / 2, end]), system.boundary_columns
        )
        run = Run(model, integrator_for(system, model.galerkin.setting), excitation)
        if breakdown := breakdown_of(run.trajectory):
            raise BreakdownError(breakdown)
        start, half, last = model.readout.fields(run.trajectory, excitation)[:, system.free]
        if np.linalg.norm(last - half) <= _SETTLED * contents.accuracy * np.linalg.norm(
            last - start
        ):
            warn_of_accuracy(untrained_warning(run))
            errors = estimator_for(model.space, contents)(run)
            _warn_of_misses(contents, model, errors, dropped_nodes_warning(contents, run))
            drift = np.abs(run.outputs[-1] - run.outputs[-2])
            return (
                run.coefficients()[-1],
                run.outputs[-1],
                replace(errors, outputs=errors.outputs + drift),
            )
    raise ValueError(
        f"The model has no steady state: it still changes at t = {end:.3g}, as an insulated body "
        "does under a load. Give it a loss on a boundary, or use solve for its course in time."
    )
