"""The full system of a problem stated as SciPy matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...common.checks import Array, real_array, real_number
from ...full.statement import Load, Parameter
from ...full.system.full_system import FullSystem, Origin
from ...full.system.operators import Operators
from ...full.system.pencil import Pencil
from ...full.system.ports import Input, Output
from ...full.system.unknowns import Unknowns
from ...linalg.ranks import Layout, shared_errors
from ...linalg.sparse import SparseMatrix
from ...rom.equation import Equation
from ...signals.signal import Signal
from ..checks.arguments import (
    check_names,
    dense,
    input_label,
    is_steady,
    parameter_ranges,
    vector_of,
)
from ..spaces.vector_space import VectorSpace
from . import matrix_graph
from .lone_rows import Equations, MatricesByName, without_lone_rows
from .triangles import triangle_caveats

_LABELS = {"mass": "M", "stiffness": "A", "damping": "damping"}
_SIGN_ADVICE = (
    "The equation here is M u' + A u = loads: for the convention E x' = A x + B u, give E and -A."
)


def system_from_matrices(
    equation: Equation,
    matrices: Mapping[str, Any],
    *,
    loads: Sequence[Load],
    initial: Mapping[str, Any],
    outputs: Mapping[str, Any],
    parameters: Mapping[str, Parameter],
    comm: MPI.Intracomm,
) -> tuple[FullSystem, list[str]]:
    """Return the system, and warnings. Every rank gives the whole matrices, and keeps some rows."""
    with shared_errors(comm):
        operators = _operators(matrices, parameters)
    size, count = operators["mass"][0].shape[0], len(parameters)
    layout = Layout.even(comm, size)
    ranges = parameter_ranges(parameters, np.zeros(count), np.eye(count + 1, count, -1))

    inputs = [each for i, load in enumerate(loads) for each in _inputs(load, i, size, comm)]
    check_names(inputs)
    states = {}
    for name, state in initial.items():
        state = 0.0 if is_steady(name, state) else state
        given = state if np.ndim(state) else np.full(size, real_number(state, name))
        states[name] = vector_of(given, [size], name, comm)
    whole = without_lone_rows(
        Equations(operators, inputs, np.zeros(size, bool)),
        None if is_steady("u0", initial["u0"]) else states["u0"],
        states.get("v0"),
    )
    stated, solved = (_by_label(each, list(parameters)) for each in (operators, whole.operators))
    with shared_errors(comm):
        caveats = list(triangle_caveats(stated, solved, equation.order == 2))

    def spread(matrix: Any) -> SparseMatrix:
        return SparseMatrix(layout, matrix_graph.with_narrow_indices(matrix)[layout.owned])

    def product(given: Any) -> SparseMatrix:
        with shared_errors(comm):
            return spread(_checked(given, "product", size))

    by_name = {name: list(terms.values()) for name, terms in whole.operators.items()}
    pencil = Pencil(
        equation,
        layout,
        {name: {q: spread(a) for q, a in terms.items()} for name, terms in whole.operators.items()},
    )

    def species() -> Array | None:
        labels = matrix_graph.species(by_name["mass"], by_name["stiffness"], whole.fixed)
        return None if labels is None else labels[layout.owned]

    components = matrix_graph.blocks([a for t in by_name.values() for a in t])[layout.owned]
    unknowns = Unknowns(
        layout, whole.fixed[layout.owned], components, matrix_graph.dimension(pencil)
    )
    system = FullSystem(
        operators=Operators(pencil, unknowns),
        parameters=replace(ranges, default=ranges.at(0.5)),
        initial=states["u0"][layout.owned],
        velocity=states["v0"][layout.owned] if "v0" in states else None,
        inputs=tuple(replace(i, vectors={0: i.vectors[0][layout.owned]}) for i in whole.inputs),
        outputs={
            name: _output(rows, f"The output {name!r}", layout) for name, rows in outputs.items()
        },
        origin=Origin(
            VectorSpace(layout), product, finer_components=species, sign_advice=_SIGN_ADVICE
        ),
    )
    return system, caveats


def _label(kind: str, parameter: str | None) -> str:
    return _LABELS[kind] if parameter is None else f"The {kind} of the parameter {parameter!r}"


def _by_label(operators: MatricesByName, parameters: list[str]) -> dict[str, Any]:
    names = [None, *parameters]
    return {
        _label(kind, names[q]): a for kind, terms in operators.items() for q, a in terms.items()
    }


def _operators(matrices: Mapping[str, Any], parameters: Mapping[str, Parameter]) -> MatricesByName:
    first = "stiffness" if matrices["mass"] is None else "mass"
    size = _checked(matrices[first], _LABELS[first], None).shape[0]
    absent = {"mass": scipy.sparse.eye_array(size), "damping": scipy.sparse.csr_array((size, size))}
    operators = {
        kind: {0: _checked(absent.get(kind) if given is None else given, _LABELS[kind], size)}
        for kind, given in matrices.items()
    }
    for term, (name, parameter) in enumerate(parameters.items(), 1):
        if parameter.constant is not None:
            raise ValueError(f"With matrices, the parameter {name!r} takes stiffness= or mass=.")
        if parameter.damping is not None and "damping" not in operators:
            raise ValueError(
                f"The parameter {name!r} has damping=, which only a WaveProblem takes."
            )
        for kind, terms in operators.items():
            if (given := getattr(parameter, kind)) is not None:
                terms[term] = _checked(given, _label(kind, name), size)
    return operators


def _checked(given: Any, label: str, size: int | None) -> Any:
    if not (scipy.sparse.issparse(given) or isinstance(given, np.ndarray)) or given.ndim != 2:
        raise TypeError(
            f"{label} must be a SciPy sparse matrix or a 2D array, not {type(given).__name__}."
        )
    if given.shape != (size or given.shape[0],) * 2 or not given.shape[0]:
        raise ValueError(
            f"{label} must be square and of the size of M, but has shape {given.shape}."
        )
    rows = scipy.sparse.csr_array(given, copy=True)
    rows.data = real_array(rows.data, label)
    return rows


def _inputs(load: Load, position: int, size: int, comm: MPI.Intracomm) -> Iterator[Input]:
    """The inputs of a load: one for a vector, and one for each column of a matrix."""
    names = load.name if isinstance(load.name, tuple) else None
    label = input_label(None if names else load.name, f"loads[{position}]")
    if load.update is not None:
        raise ValueError(f"{label} has update=, which needs forms. Give it a signal.")
    columns = dense(load.L, f"The load {label}", comm)
    if columns.ndim != 2 or columns.shape == (1, size):
        columns = vector_of(columns, [size], f"The load {label}", comm)[:, None]
    if len(columns) != size:
        raise ValueError(
            f"The load {label} must have length {size}, with a column for each signal, but has "
            f"shape {columns.shape}."
        )
    count, signals = columns.shape[1], load.signal
    if not isinstance(signals, list | tuple) and np.ndim(signals) != 1:
        signals = [signals] * (1 if callable(signals) or np.ndim(signals) else count)
    all_names = names or ([None] * count if load.name is None else [load.name])
    for what, given in (("signal", signals), ("name", all_names)):
        if len(given) != count:
            raise ValueError(
                f"The load {label} has {count} column(s) and {len(given)} {what}(s). Give a list "
                f"with one {what} for each column."
            )
    for j, (name, signal) in enumerate(zip(all_names, signals, strict=True)):
        own_label = input_label(name, f"column {j} of {label}" if count > 1 else label)
        yield Input(name, False, {0: columns[:, j].copy()}, Signal.of(signal, own_label))


def _output(given: Any, label: str, layout: Layout) -> Output:
    """A number for a vector, be it a row or a column; else one component for each row."""
    rows, size = dense(given, label, layout.comm), layout.size
    if rows.ndim != 2 or rows.shape in ((1, size), (size, 1)):
        return Output(rows={0: vector_of(rows, [size], label, layout.comm)[None, layout.owned]})
    if rows.shape[1] != size or not len(rows):
        raise ValueError(
            f"{label} must have length {size}, with a row for each component, but has shape "
            f"{rows.shape}."
        )
    return Output((len(rows),), {0: rows[:, layout.owned].copy()})
