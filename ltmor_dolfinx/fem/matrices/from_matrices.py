"""The full system of a problem stated as SciPy or PETSc matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...common.checks import Array, real_number
from ...full.statement import Load, Max, Parameter
from ...full.system.full_system import FullSystem, Origin
from ...full.system.operators import Operators
from ...full.system.pencil import Pencil
from ...full.system.ports import Input, Output
from ...full.system.unknowns import Unknowns
from ...linalg.ranks import Layout
from ...linalg.sparse import SparseMatrix, diagonal_matrix
from ...rom.equation import Equation
from ...signals.signal import Signal
from ..checks.arguments import check_names, input_label, is_steady, parameter_ranges
from ..spaces.vector_space import VectorSpace
from . import matrix_graph
from .given import is_distributed, layout_of, square_matrix, vectors_of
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
    """Return the system, and warnings. Of a matrix that is whole, each rank keeps some rows."""
    labelled = list(labelled_matrices(matrices, parameters))
    layout, count = layout_of(comm, labelled), len(parameters)
    operators = _operators(matrices, parameters, layout)
    ranges = parameter_ranges(parameters, np.zeros(count), np.eye(count + 1, count, -1))

    inputs = [each for i, load in enumerate(loads) for each in _inputs(load, i, layout)]
    check_names(inputs)
    states = {name: _state(state, name, layout) for name, state in initial.items()}
    solved = without_lone_rows(
        Equations(layout, operators, inputs, np.zeros(layout.local_size, bool)),
        None if is_steady("u0", initial["u0"]) else states["u0"],
        states.get("v0"),
    )
    before, after = (_by_label(each, list(parameters)) for each in (operators, solved.operators))
    caveats = list(triangle_caveats(before, after, equation.order == 2))

    pencil, fixed = Pencil(equation, layout, solved.operators), solved.fixed
    components = matrix_graph.blocks([a for t in pencil.operators.values() for a in t.values()])
    unknowns = Unknowns(layout, fixed, components, matrix_graph.dimension(pencil))
    system = FullSystem(
        operators=Operators(pencil, unknowns),
        parameters=replace(ranges, default=ranges.at(0.5)),
        initial=states["u0"],
        velocity=states.get("v0"),
        inputs=tuple(solved.inputs),
        outputs={
            name: _output(rows, f"The output {name!r}", layout) for name, rows in outputs.items()
        },
        origin=Origin(
            VectorSpace(layout, is_whole=not any(is_distributed(a) for _, a in labelled)),
            partial(square_matrix, label="product", layout=layout),
            finer_components=partial(matrix_graph.species, pencil, fixed),
            sign_advice=_SIGN_ADVICE,
        ),
    )
    return system, caveats


def labelled_matrices(
    matrices: Mapping[str, Any], parameters: Mapping[str, Parameter]
) -> Iterator[tuple[str, Any]]:
    """Yield each matrix that the user gave, after what messages call it."""
    for kind, given in matrices.items():
        if given is not None or kind == "stiffness":
            yield _label(kind, None), given
    for name, parameter in parameters.items():
        for kind in (kind for kind in matrices if getattr(parameter, kind) is not None):
            yield _label(kind, name), getattr(parameter, kind)


def _label(kind: str, parameter: str | None) -> str:
    return _LABELS[kind] if parameter is None else f"The {kind} of the parameter {parameter!r}"


def _by_label(operators: MatricesByName, parameters: list[str]) -> dict[str, Any]:
    names = [None, *parameters]
    return {
        _label(kind, names[q]): a for kind, terms in operators.items() for q, a in terms.items()
    }


def _operators(
    matrices: Mapping[str, Any], parameters: Mapping[str, Parameter], layout: Layout
) -> MatricesByName:
    def stated(kind: str, given: Any) -> SparseMatrix:
        if given is None and kind != "stiffness":
            identity = diagonal_matrix(layout, np.ones(layout.local_size))
            return identity if kind == "mass" else identity.times_entries(np.zeros(1))
        return square_matrix(given, _LABELS[kind], layout)

    operators = {kind: {0: stated(kind, given)} for kind, given in matrices.items()}
    for term, (name, parameter) in enumerate(parameters.items(), 1):
        if parameter.constant is not None:
            raise ValueError(f"With matrices, the parameter {name!r} takes stiffness= or mass=.")
        if parameter.damping is not None and "damping" not in operators:
            raise ValueError(
                f"The parameter {name!r} has damping=, which only a WaveProblem takes."
            )
        for kind, terms in operators.items():
            if (given := getattr(parameter, kind)) is not None:
                terms[term] = square_matrix(given, _label(kind, name), layout)
    return operators


def _state(given: Any, name: str, layout: Layout) -> Array:
    given = 0.0 if is_steady(name, given) else given
    if isinstance(given, PETSc.Mat | PETSc.Vec) or np.ndim(given):
        return vectors_of(given, name, layout)
    return np.full(layout.local_size, real_number(given, name))


def _inputs(load: Load, position: int, layout: Layout) -> Iterator[Input]:
    """The inputs of a load: one for a vector, and one for each column of a matrix."""
    names = load.name if isinstance(load.name, tuple) else None
    label = input_label(None if names else load.name, f"loads[{position}]")
    if load.update is not None:
        raise ValueError(f"{label} has update=, which needs forms. Give it a signal.")
    columns = np.atleast_2d(vectors_of(load.L, f"The load {label}", layout, axis=0))
    count, signals = len(columns), load.signal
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
        yield Input(name, False, {0: columns[j].copy()}, Signal.of(signal, own_label))


def _output(given: Any, label: str, layout: Layout) -> Output:
    """A number for a vector, be it a row or a column; else one component for each row."""
    if isinstance(given, Max):
        if given.cells is not None or given.component is not None:
            raise ValueError(
                f"{label} has cells or a component, which matrices lack. Give Max() for all "
                "unknowns, or rows that read some of them."
            )
        return Output.largest(np.ones(layout.local_size, bool))
    rows = vectors_of(given, label, layout, axis=1)
    return Output(rows.shape[:-1], {0: np.atleast_2d(rows)})
