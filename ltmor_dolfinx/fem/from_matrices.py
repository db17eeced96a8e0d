"""The full system of a problem stated as SciPy matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..common.checks import Array, real_array, real_number
from ..full.pencil import Pencil
from ..full.statement import Load, Parameter
from ..full.system import FullSystem, Input, Output
from ..linalg.ranks import Layout, shared_errors
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..online.equation import Equation
from ..signals.signal import Signal
from .checks import input_label, parameter_ranges, vector_of
from .field_space import VectorSpace

_LABELS = {"mass": "M", "stiffness": "A", "damping": "damping"}
_MAX_BLOCKS = 8  # More are the modes of one field rather than several fields.
_SOLID_GROWTH = 2.3  # Nearer to 2 than to 3, since the boundary of a solid slows its growth.


def system_from_matrices(
    equation: Equation,
    matrices: Mapping[str, Any],
    *,
    loads: Sequence[Load],
    initial: Mapping[str, Any],
    outputs: Mapping[str, Any],
    parameters: Mapping[str, Parameter],
    comm: MPI.Intracomm,
) -> FullSystem:
    """Every rank gives the whole matrices, and keeps its range of rows."""
    size = _checked(matrices["mass"], "M", None).shape[0]
    if matrices.get("damping", 0) is None:
        matrices = {**matrices, "damping": scipy.sparse.csr_array((size, size))}
    layout = Layout.even(comm, size)

    def matrix(given: Any, label: str) -> SparseMatrix:
        with shared_errors(comm):
            return SparseMatrix(layout, _checked(given, label, size)[layout.owned])

    def vector(given: Any, label: str) -> Array:
        return vector_of(given, [size], label, comm)[layout.owned]

    operators = {kind: {0: matrix(given, _LABELS[kind])} for kind, given in matrices.items()}
    pencil = Pencil(equation, layout, operators)
    for term, (name, parameter) in enumerate(parameters.items(), 1):
        if parameter.constant is not None:
            raise ValueError(f"With matrices, the parameter {name!r} takes stiffness= or mass=.")
        if parameter.damping is not None and "damping" not in operators:
            raise ValueError(
                f"The parameter {name!r} has damping=, which only a WaveProblem takes."
            )
        for kind, terms in operators.items():
            if getattr(parameter, kind) is not None:
                terms[term] = matrix(
                    getattr(parameter, kind), f"The {kind} of the parameter {name!r}"
                )
    count = len(parameters)
    ranges = parameter_ranges(parameters, np.zeros(count), np.eye(count + 1, count, -1))

    inputs = []
    for position, load in enumerate(loads):
        label = input_label(load.name, f"loads[{position}]")
        if load.update is not None:
            raise ValueError(f"{label} has update=, which needs forms. Give it a signal.")
        vectors = {0: vector(load.L, f"The load {label}")}
        inputs.append(Input(load.name, False, vectors, Signal.of(load.signal, label)))
    states = {
        name: vector(state if np.ndim(state) else np.full(size, real_number(state, name)), name)
        for name, state in initial.items()
    }
    terms_of_parameters = [getattr(p, kind) for p in parameters.values() for kind in operators]
    return FullSystem(
        pencil=pencil,
        parameters=replace(ranges, default=ranges.at(0.5)),
        initial=states["u0"],
        velocity=states.get("v0"),
        fixed=np.zeros(layout.local_size, bool),
        components=_blocks([*matrices.values(), *terms_of_parameters])[layout.owned],
        inputs=tuple(inputs),
        outputs={
            n: Output(rows={0: vector(row, f"The output {n!r}")[None]})
            for n, row in outputs.items()
        },
        dimension=_dimension(pencil),
        space=VectorSpace(layout),
        assemble=lambda given: matrix(given, "product"),
    )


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
    return _with_narrow_indices(rows)


def _with_narrow_indices(rows: Any) -> Any:
    """SciPy's graphs take 64-bit indices only from 1.15 on."""
    if max(rows.shape[0], rows.nnz) < 2**31:
        rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return rows


def _blocks(matrices: Sequence[Any]) -> Array:
    """A few uncoupled blocks count as components, since they may be fields in different units."""
    from scipy.sparse.csgraph import connected_components

    graph = sum(abs(scipy.sparse.csr_array(given)) > 0 for given in matrices if given is not None)
    labels = connected_components(_with_narrow_indices(graph), directed=False)[1]
    blocks = np.flatnonzero(np.bincount(labels) > 1)  # Lone unknowns join a block.
    if not 1 < len(blocks) <= _MAX_BLOCKS:
        return 0 * labels
    return np.searchsorted(blocks[:-1], labels)


def _dimension(pencil: Pencil) -> int:
    """3 if neighbourhoods in the graph grow faster than those of a surface mesh, else 2."""
    from scipy.sparse.csgraph import dijkstra

    ones = np.ones(1 + max(*pencil.mass, *pencil.stiffness))
    whole = weighted_sum(pencil.mass, ones) + weighted_sum(pencil.stiffness, ones)
    graph, exponent = abs(whole.rows[:, pencil.layout.owned]), 0.0
    if graph.shape[0]:
        hops = dijkstra(graph, indices=0, unweighted=True)
        far = max(hops[np.isfinite(hops)].max() // 2, 2)
        counts = [np.count_nonzero(hops <= radius) for radius in (far // 2, far)]
        exponent = np.log(counts[1] / counts[0]) / np.log((far + 1) / (far // 2 + 1))
    return 3 if pencil.layout.max(exponent) > _SOLID_GROWTH else 2
