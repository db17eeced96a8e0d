"""Refusing a parameter that reaches data other than through a form, where it would be frozen."""

import gc
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...common.checks import Array
from ...full.statement import Boundary, Parameter
from ...full.system.ports import Input
from ...linalg.ranks import shared_errors
from ...signals.fitting import golden_fractions
from ...signals.signal import Signal
from ..initial import by_block, constants_in, initial_state
from ..spaces.field_space import MeshSpace
from ..symbolic.state import preserved, storage
from ..versions import interpolate, unwrapped
from .running import Updates

_TIMES = 24  # At which an update or a signal is tried with another value of a parameter.
_SAME = 1e-13  # Two interpolations of one Expression differ by rounding at most.
_ODD_FRACTIONS = (0.27, 0.81)  # Of a range: no round values, and one is far from any other.


def refuse_in_data(
    name: str,
    parameter: Parameter,
    space: MeshSpace,
    boundaries: Sequence[Boundary],
    forms: Sequence[Any],
    initial: Mapping[str, Any],
) -> None:
    """Refuse a parameter in boundary or initial values, or in a Function that it has filled."""
    constant = parameter.constant
    if any(unwrapped(boundary.bc.g) is unwrapped(constant) for boundary in boundaries):
        raise _refusal(name, "a DirichletBC")
    states = [
        (block, *pair)
        for label, state in initial.items()
        for block, pair in zip(space.blocks, by_block(space, state, label), strict=True)
    ]
    for block, state, label in states:
        if any(constant is other for other in constants_in(state)):
            raise _refusal(name, label)
        if callable(state) and not isinstance(state, ufl.core.expr.Expr):
            usual = initial_state(block, state)
            with preserved([constant.value]):
                constant.value = _other_value(parameter)
                differs = not np.array_equal(initial_state(block, state), usual)
            repeats = np.array_equal(initial_state(block, state), usual)
            if any(space.comm.allgather(differs and repeats)):
                raise _refusal(name, label)

    targets = [("a DirichletBC", b.bc.g) for b in boundaries if not hasattr(b.bc.g, "value")]
    targets += [(label, state) for _, state, label in states if isinstance(state, fem.Function)]
    for form in forms:
        coefficients = form.coefficients() if isinstance(form, ufl.Form) else ()
        targets += [(f"the Function {c.name!r}", c) for c in coefficients]
    # A Function does not remember what filled it, so ask the Expressions that still exist.
    expressions = [
        item
        for item in (gc.get_objects() if targets else ())
        if type(item) is fem.Expression
        and any(constant is c for c in constants_in(getattr(item, "_ufl_expression", None)))
    ]
    for label, function in targets:
        verdicts = space.comm.allgather(
            max((_fills(expression, unwrapped(function)) for expression in expressions), default=-1)
        )
        if min(verdicts) >= 0 and max(verdicts) > 0:
            raise _refusal(name, f"{label}, through an Expression")


def _fills(expression: fem.Expression, function: Any) -> int:
    """1 if this rank's part of a C++ Function is the Expression, 0 if it is empty, else -1."""
    values = storage(function)
    held = values.copy()
    with preserved([values]):
        try:
            interpolate(function, expression)
        except (RuntimeError, TypeError, ValueError):  # It is for another element or mesh.
            return -1
        same = np.abs(values - held).max(initial=0) <= _SAME * np.abs(held).max(initial=0)
    return int(len(held) > 0) if same else -1


def refuse_in_time(
    parameters: Mapping[str, Parameter], inputs: Sequence[Input], updates: Updates, t_end: float
) -> None:
    """Refuse a parameter in what an `update` sets, or in a function of time."""
    times = t_end * np.sort(golden_fractions(_TIMES))
    signals = [source.signal for source in inputs]
    signals += [
        Signal.of(p.signal, f"parameter {n!r}") for n, p in parameters.items() if callable(p.signal)
    ]
    for name, parameter in parameters.items():
        array = parameter.constant.value
        if updates.depend_on(array, partial(_other_value, parameter), times):
            raise _refusal(name, "what an update function sets")
        for signal in (signal for signal in signals if signal.function):
            with shared_errors(updates.comm):
                usual = signal.values(times)
                with preserved([array]):
                    array[...] = _other_value(parameter)
                    changed = signal.values(times)
                if (changed != usual).any() and (signal.values(times) == usual).all():
                    raise _refusal(name, f"the signal of {signal.label}")


def _other_value(parameter: Parameter) -> float:
    """A value in the range that the Constant does not hold now."""
    values: Array = parameter.low + (parameter.high - parameter.low) * np.array(_ODD_FRACTIONS)
    return float(values[np.abs(values - parameter.constant.value).argmax()])


def _refusal(name: str, place: str) -> ValueError:
    return ValueError(
        f"The parameter {name!r} stands in {place}, where it would keep one value; it may stand "
        "only in forms. Write its Constant into the form itself. For boundary values, use a named "
        "Boundary and inputs=."
    )
