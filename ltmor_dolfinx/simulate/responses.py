"""Step and frequency responses: how each is found, and the tolerance that it keeps to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.checks import TINY, Array, warn_of_accuracy
from ..common.dense import ratios
from ..estimate.choice import estimator_for
from ..estimate.harmonic import harmonics
from ..integrate.choice import integrator_for
from ..integrate.run import Run
from ..integrate.small_model import SmallModel
from ..rom.contents import Contents, row_names, split_outputs
from ..rom.inputs.channels import first_columns, input_names
from ..rom.inputs.excitation import FLUX_DELAY, Excitation, driving, even_times
from ..rom.outputs import EARLY_SHARE, OutputTolerances, response_scales
from ..signals.piecewise import Piecewise
from .response import ByPair, Response
from .settling import require_harmonic_state
from .solver import Solver

_EDGE = 1 + 1e-9  # Two ways to compute an end of the range differ by rounding.
_RANGE_TIMES = 64  # They show the range of a step response.


@dataclass(frozen=True, eq=False)
class Curves:
    """The responses to one unit of each of some inputs. Arrays go by point, row and input.

    Attributes:
        limits: The error that the tolerances allow.
    """

    inputs: list[str]
    values: Array
    bounds: Array
    limits: Array
    is_proved: bool

    @property
    def bound_ratios(self) -> Array:
        """The bounds over their limits."""
        return ratios(self.bounds, self.limits + 0 * self.values.real)


def unit_inputs(contents: Contents) -> dict[str, Array]:
    """Return by the name of each input that takes signals: 1 on its columns, and else 0."""
    channels, firsts = contents.channels, first_columns(contents.channels)
    pairs = list(zip(channels, firsts, strict=False))
    return {
        name: 1.0 * np.isin(np.arange(firsts[-1]), [i for c, i in pairs if c.name == name])
        for name in input_names([channel for channel in channels if channel.replaceable])
    }


def linear_model(solver: Solver, parameters: Mapping[str, Any] | None, user: str) -> SmallModel:
    """Return the model for a `user`, such as "A network", of the responses to named inputs."""
    solver.require_linear(user, "Solve for the steps or the sines that you need")
    contents = solver.contents
    if not unit_inputs(contents):
        raise ValueError(
            f"{user} needs a named input. Give a Load or a Boundary name=, and no update=."
        )
    if contents.system.is_max.all():
        raise ValueError(
            f"{user} needs an output other than a Max. Give the problem "
            "outputs={name: ...} with a Probe, a form or a Flux."
        )
    return solver.at_fixed(parameters, user)


def step_curves(
    contents: Contents, model: SmallModel, times: Array, names: list[str] | None = None
) -> Curves:
    """Return the responses to a step at t = 0 of some inputs, or of all that can jump."""
    system = contents.system
    units = {n: u for n, u in unit_inputs(contents).items() if not u[system.supports].any()}
    if not units:
        raise ValueError(_of_support(next(iter(unit_inputs(contents)))))
    units = units if names is None else {name: units[name] for name in names}
    late = np.append(even_times(system.t_end, _RANGE_TIMES), system.t_end)
    grid = np.union1d(times, [0, FLUX_DELAY * system.t_end, *late])
    # No tolerance is met at first, so the estimator gives its sharpest bounds.
    strict = OutputTolerances(np.full(len(system.is_max), TINY), np.ones(len(system.is_max), bool))
    estimator = estimator_for(model.space, replace(contents, output_tolerances=strict))
    integrator, found = integrator_for(system, model.galerkin.setting), []
    for unit in units.values():
        pieces = driving([Piecewise.constant(unit)], system.sloped_columns)
        run = Run(model, integrator, Excitation.throughout(pieces, grid, system.boundary_columns))
        errors = estimator(run)
        found.append([run.outputs, errors.outputs, errors.floors + 0 * run.outputs])
    values, bounds, floors = np.where(system.is_max[:, None], 0, np.stack(found, axis=-1))
    values[0] = bounds[0] = 0  # Nothing has changed yet.

    sizes, is_late = np.abs(values).max(axis=2), grid >= FLUX_DELAY * system.t_end
    in_run = sizes[is_late & (grid <= system.t_end)]
    scales = response_scales(sizes, in_run[-1], in_run.max(axis=0))
    if contents.t_min is None:  # The usual tolerance is all that was asked for.
        scales[is_late] = np.maximum(scales[is_late], in_run.max(axis=0))
    asked = np.searchsorted(grid, times)
    limits = _limits(contents, scales[asked], floors[asked])
    return Curves(list(units), values[asked], bounds[asked], limits, errors.is_proved)


def frequency_curves(contents: Contents, model: SmallModel, hertz: Array) -> Curves:
    """Return the responses to each input at some frequencies."""
    system, units = contents.system, unit_inputs(contents)
    # The response at the first Laplace point is a mean of the step response over the run.
    points = np.append(2j * np.pi * hertz, system.first_point)
    found = harmonics(contents, model, points, np.column_stack(list(units.values())))
    sizes, final = np.abs(found.outputs[:-1]).max(axis=2), np.abs(found.outputs[-1]).max(axis=1)
    scales = np.maximum(sizes, EARLY_SHARE * final)
    if contents.t_min is None:
        is_slow = 2 * np.pi * hertz * FLUX_DELAY * system.t_end <= 1
        scales[is_slow] = np.maximum(scales[is_slow], final)
    bounds = np.where(system.is_max[:, None], 0, found.errors[:-1])
    limits = _limits(contents, scales, np.maximum(found.floors[:-1], found.floors[-1]))
    return Curves(list(units), found.outputs[:-1], bounds, limits, bool(found.is_proved[:-1].all()))


def _limits(contents: Contents, scales: Array, floors: Array) -> Array:
    """The errors that are allowed, given by point and row the size to which they are relative."""
    shares = contents.output_tolerances.shares(contents.tol)
    limits = np.where(np.isfinite(shares), np.nan_to_num(shares, posinf=0) * scales, np.inf)
    return np.where(
        scales[..., None] <= floors, np.maximum(floors, limits[..., None]), limits[..., None]
    )


def step_response(solver: Solver, times: Array, parameters: Mapping[str, Any] | None) -> Response:
    """Return the step responses of a model, and warn if they miss a tolerance."""
    contents, t_end = solver.contents, solver.contents.system.t_end
    curves = step_curves(contents, linear_model(solver, parameters, "A step response"), times)
    first, outside = times[times > 0].min(initial=t_end), None
    if times[-1] > t_end * _EDGE:
        outside = f"The model was built up to t = {t_end:g}. Reduce with t_end={times[-1]:g}."
    elif contents.t_min is not None and first * _EDGE < contents.t_min:
        outside = (
            f"The model was built from t_min = {contents.t_min:g} on. Reduce with t_min={first:g}."
        )
    warn_of_accuracy(_warning(contents, curves, times, "t = {:.3g}", first, outside))
    values, bounds = _by_pair(contents, curves)
    return Response(values, bounds, curves.is_proved, times=times)


def frequency_response(
    solver: Solver, hertz: Array, parameters: Mapping[str, Any] | None
) -> Response:
    """Return the frequency responses of a model, and warn if they miss a tolerance."""
    contents, model = solver.contents, linear_model(solver, parameters, "A frequency response")
    require_harmonic_state(model.space, hertz)
    curves, outside = frequency_curves(contents, model, hertz), None
    first = 1 / (2 * np.pi * hertz.max() + TINY)
    if contents.t_min is not None and first * _EDGE < contents.t_min:
        outside = (
            f"The model was built up to {1 / (2 * np.pi * contents.t_min):.4g} Hz, which is "
            f"1 / (2 pi t_min). Reduce with t_min={_rounded_down(first):g}."
        )
    warn_of_accuracy(_warning(contents, curves, hertz, "{:.3g} Hz", first, outside))
    values, bounds = _by_pair(contents, curves)
    return Response(values, bounds, curves.is_proved, hertz=hertz)


def _rounded_down(value: float) -> float:
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return float(np.floor(value / unit * _EDGE) * unit)


def _warning(
    contents: Contents, curves: Curves, axis: Array, place: str, first: float, outside: str | None
) -> str | None:
    """What to say of the worst miss, if any, and of points that are `outside` the model's."""
    bound_ratios = curves.bound_ratios
    if bound_ratios.max() <= 1:
        return outside
    point, row, source = np.unravel_index(bound_ratios.argmax(), bound_ratios.shape)
    first = min(first, contents.system.t_end / 10)
    remedy = f"Reduce with any_input=True and t_min={_rounded_down(first):g}."
    if contents.t_min is not None:
        remedy = "Reduce with a smaller tol, or with a t_end over which the body settles."
    return (
        f"At {place.format(axis[point])}, the {'bound' if curves.is_proved else 'estimate'} of the "
        f"response of {row_names(contents.outputs)[row]!r} to {curves.inputs[source]!r} is "
        f"{bound_ratios.max():.3g} times its tolerance. {outside or remedy}"
    )


def _of_support(name: str) -> str:
    return (
        f"The input {name!r} moves a support, which cannot jump, so it has no step response. Take "
        "its frequency_response, or solve for a ramp."
    )


def left_out(contents: Contents, inputs: list[str]) -> dict[str, str]:
    """Return by name why an output, or an input that is not among `inputs`, has no response."""
    reasons = {name: _of_support(name) for name in unit_inputs(contents) if name not in inputs}
    for name in (row_names(contents.outputs)[each.row] for each in contents.system.maxima):
        reasons[name] = (
            f"The output {name!r} is a Max, which is not linear, so it has no response of its own. "
            "Read it from solve, or put a Probe at the hot spot."
        )
    return reasons


def _by_pair(contents: Contents, curves: Curves) -> list[ByPair]:
    """The values of some curves, and then their bounds, by output and input."""
    reasons, maxima = (
        left_out(contents, curves.inputs),
        left_out(contents, list(unit_inputs(contents))),
    )
    of_values, of_bounds = (
        [split_outputs(contents.outputs, arrays[..., i]) for i in range(len(curves.inputs))]
        for arrays in (curves.values, curves.bounds)
    )
    return [
        ByPair(
            {
                (output, source): parts[i][output]
                for output in contents.outputs
                for i, source in enumerate(curves.inputs)
                if output not in maxima
            },
            reasons,
        )
        for parts in (of_values, of_bounds)
    ]
