"""Checks of a problem: errors, and warnings for what is left in when a time loop is ported."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ...common.checks import Array, listing, real_array
from ...full.statement import Load, Parameter
from ...full.system.full_system import FullSystem
from ...full.system.ports import Input
from ...linalg.ranks import shared_errors
from ...rom.inputs.channels import Channel
from ...rom.parameters.ranges import Parameters
from ...signals.signal import Signal
from ..symbolic.blocks import joined
from ..symbolic.state import storage


def sequence_of(given: Any, what: str) -> list[Any]:
    """A list or a tuple, as a list."""
    if not isinstance(given, Sequence) or isinstance(given, str):
        raise TypeError(f"{what} must be a list, not {type(given).__name__}. Put it in brackets.")
    return list(given)


def loads_of(given: Any) -> list[Load]:
    """The loads; a bare form or vector is a constant one."""
    loads = [load if isinstance(load, Load) else Load(load) for load in sequence_of(given, "loads")]
    return [replace(load, L=joined(load.L)) for load in loads]


def mapping_of(given: Any, what: str, kind: type = object) -> dict[str, Any]:
    """A dict from names to objects of a kind, or None for an empty one."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{what} must be a dict whose keys are names.")
    for name, value in given.items():
        if not isinstance(value, kind):
            raise TypeError(
                f"{what}[{name!r}] must be a {kind.__name__}, not {type(value).__name__}."
            )
    return dict(given)


def input_label(name: str | None, position: str) -> str:
    """Return what messages call an input."""
    return position if name is None else repr(name)


def dense(given: Any, label: str, comm: MPI.Intracomm) -> Array:
    """A real array, from a sparse one too."""
    with shared_errors(comm):
        return real_array(given.toarray() if scipy.sparse.issparse(given) else given, label)


def vector_of(given: Any, sizes: Sequence[int], label: str, comm: MPI.Intracomm) -> Array:
    """A copy of a vector, a row or a column, whose length is one of `sizes`."""
    vector = dense(given, label, comm).copy()
    with shared_errors(comm):
        if vector.size not in sizes or vector.size != max(vector.shape, default=1):
            raise ValueError(
                f"{label} must be a vector of length {sizes[-1]}, but has shape {vector.shape}."
            )
    return vector.ravel()


def parameter_ranges(
    parameters: Mapping[str, Parameter], default: Array, exponents: Array
) -> Parameters:
    """The ranges, on which every term must be finite."""
    low, high = np.array([[p.low, p.high] for p in parameters.values()], float).reshape(-1, 2).T
    for name, powers, a, b in zip(parameters, exponents.T, low, high, strict=True):
        if ((powers < 0).any() and a <= 0 <= b) or ((powers % 1).any() and a < 0):
            raise ValueError(
                f"The forms divide by {name!r} or take its root, so its range must be positive."
            )
    signals = tuple(
        Channel(name, Signal.of(parameter.signal, f"parameter {name!r}"))
        for name, parameter in parameters.items()
        if parameter.signal is not None
    )
    return Parameters(tuple(parameters), low, high, default, exponents, signals)


def is_steady(name: str, state: Any) -> bool:
    """Whether an initial state asks for the steady one."""
    if isinstance(state, str) and (name, state) != ("u0", "steady"):
        raise TypeError(f'{name} cannot be {state!r}. The only word for a state is u0="steady".')
    return isinstance(state, str)


def check_names(inputs: Sequence[Input]) -> None:
    """Refuse a name that two inputs have."""
    names = [source.name for source in inputs if source.name is not None]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"The input name {listing(repeated)} is repeated. The inputs are {listing(names)}; "
            "give each its own name."
        )


def previous_solution(name: str, u0: Any, forms: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each form that holds the Function given as `u0`, or a part of it."""
    if isinstance(u0, list | tuple):
        for state in u0:
            yield from previous_solution(name, state, forms)
    if not isinstance(u0, fem.Function):
        return
    for label, form in forms.items():
        coefficients = form.coefficients() if isinstance(form, ufl.Form) else ()
        shared = any(c is u0 or np.may_share_memory(storage(c), storage(u0)) for c in coefficients)
        if any(u0.function_space.mesh.comm.allgather(shared)):
            yield (
                f"The Function given as {name} also stands in {label}, where it keeps its initial "
                "values for all time. If it is the previous solution of a time loop, drop that "
                "term, or give the loop's form to ParabolicProblem.from_step. If it stands for the "
                f"solution, give it as unknown= too. If it is fixed data, give {name} a copy."
            )


def empty_inputs(system: FullSystem) -> Iterator[str]:
    """A warning for each input whose signal varies, but has nothing to multiply."""
    used = {position for term in system.nonlinear for position in (term.factor, *term.inputs)}
    for position, source in enumerate(system.inputs):
        if position in used or system.layout.any(np.array(list(source.vectors.values()))):
            continue
        signal, pieces = source.signal, source.signal.pieces
        if pieces is None or np.ptp(pieces.outline(pieces.breaks[-1])) > 0:
            remedy = (
                "Give its DirichletBC the value 1, and see that no later condition covers it."
                if source.is_boundary
                else "Take the Constant that the loop used to set out of the form, or set it to 1; "
                "and check the tags of the measure."
            )
            yield f"The signal of {signal.label} has no effect: it multiplies zero. {remedy}"
