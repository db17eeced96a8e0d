"""The full-order solution, and the error against it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.checks import AccuracyWarning, Array, output_times
from ..common.progress import Progress
from ..common.threads import one_thread
from ..fem.problem import Problem, system_of
from ..full.admission.admit import require_schedules_allowed
from ..full.stepping.time_loop import TimeLoop, distance
from ..full.system.energy import energy_factors
from ..integrate.choice import check_scheme, schemes_of
from ..linalg.petsc import petsc_scope
from ..linalg.ranks import shared_errors
from ..linalg.sparse import weighted_sum
from ..rom.inputs.channels import with_signals
from ..rom.parameters.ranges import Parameters
from ..rom.parameters.signals import parameter_values, resolve
from ..simulate.solution import Solution

_SAME_TIMES = 1e-12  # Two ways to compute the same times differ by rounding.


def solve_full(
    problem: Problem,
    times: Any,
    *,
    inputs: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    scheme: str | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """The full-order time loop, for checking a model. Call it on all ranks.

    The fields are compressed as they come, to about 1e-11, so that a long run fits in memory.
    A nonlinear problem takes each step by Newton's method, with PETSc's SNES.

    Args:
        problem: The problem.
        times: The steps, from t = 0; they need not hold 0.
        inputs: Other signals for named loads and boundaries.
        parameters: Values by name or, for heat, signals. Those left out keep the problem's own.
        scheme: For heat `"backward-euler"`, the default, or `"crank-nicolson"`; for waves
            `"newmark"`. Each `derivative()` of a wave then runs the loop again, on all ranks.
        petsc_options: Options for the solve of each step.
        progress: Whether to show a progress bar. By default: on a terminal.
    """
    system = system_of(problem)
    order = system.pencil.equation.order
    thetas = {name: theta for name, theta in schemes_of(order).items() if theta is not None}
    scheme = next(iter(thetas)) if scheme is None else scheme
    check_scheme(scheme, order, allow_exact=False)
    with one_thread(), petsc_scope(system.layout.comm):
        times = output_times(times)
        steps = np.append(0.0, times[times > 0])
        with shared_errors(system.layout.comm):
            values, signals = resolve(system.parameters, parameters)
            require_schedules_allowed(system, signals)
            if signals:
                values = parameter_values(system.parameters, values, signals, steps)
        values = system.layout.comm.bcast(values) if signals else values
        _warn_of_other_signs(system.parameters, np.atleast_2d(values))
        weights = system.parameters.weights(values)
        solution = TimeLoop(
            replace(system, inputs=tuple(with_signals(system.inputs, inputs))),
            np.broadcast_to(weights, (len(steps), weights.shape[-1])),
            steps,
            thetas[scheme],
            petsc_options,
            Progress(system.layout.comm, progress),
        ).solution(times)
        system.origin.check_parameters(times[-1])  # Not before: its calls could trip a latch.
    return solution


def _warn_of_other_signs(parameters: Parameters, values: Array) -> None:
    """A root of a parameter's square splits in one way for each sign."""
    flipped = np.where(values < 0, parameters.low >= 0, (values > 0) & (parameters.high <= 0))
    if flipped.any():
        extremes = np.array([values.min(axis=0), values.max(axis=0)])
        warnings.warn(
            f"The forms were split into terms only for the signs in the ranges, but "
            f"{'; '.join(parameters.outside(extremes))}. Widen the range.",
            AccuracyWarning,
            stacklevel=3,
        )


def relative_error(reference: Solution, solution: Solution, *, product: Any = None) -> float:
    """The paper's error: `sqrt(sum |reference - solution|^2 / sum |reference|^2)` over the times.

    Unlike the bound, it weighs all times alike and is relative to the field, offset included.
    In a system the largest component hides the others; a `product` on one of them shows it.
    Call it on all ranks.

    Args:
        reference: The result of `solve_full`. The two may come in either order.
        solution: Another solution of that problem, at the same times.
        product: The norm, as a bilinear form (or matrix). The default is
            `max(a_sym, 0) + m / T` for heat and `a + m / T^2` for waves, with `T` the last time.
            A coefficient that varies in time counts at the middle of its values.
    """
    if not isinstance(reference, Solution) or not isinstance(solution, Solution):
        raise TypeError("relative_error takes two Solutions: one from solve_full, and another.")
    if reference._origin is None:
        reference, solution = solution, reference
    if reference._origin is None:
        raise ValueError("One of the solutions must come from solve_full, to be the reference.")
    system, weights = reference._origin
    times = reference.times
    others = solution.times
    if times.shape != others.shape or not np.allclose(times, others, _SAME_TIMES, 0):
        raise ValueError("The solutions are at different times. Solve both for the same times.")
    if system.layout.any(np.array(reference.array(0).shape != solution.array(0).shape)):
        raise ValueError("The solutions are on different spaces. Solve the same problem for both.")
    with one_thread(), petsc_scope(system.layout.comm):
        if product is not None:
            return distance(system, reference, solution, [system.origin.assemble(product)])
        factors = energy_factors(system, times[-1] or 1).items()
        operators = system.operators.quadratic_forms.operators
        products = [weighted_sum(operators[name], factor * weights) for name, factor in factors]
        return distance(system, reference, solution, products)
