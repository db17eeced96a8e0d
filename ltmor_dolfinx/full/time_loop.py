"""The full-order time loop, and the error of one solution against another."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.checks import EPS, TIME_ROUNDING, Array
from ..common.progress import Progress
from ..linalg.orthonormal import OrthonormalBasis, padded
from ..linalg.pool import BEST_RTOL, CheckedSolver
from ..linalg.ranks import shared_errors
from ..linalg.sparse import SparseMatrix, weighted_sum
from ..online.fields import FieldBasis
from ..online.solution import Solution, solution_of
from ..online.trace import Differences, Trace
from .scaling import balanced, typical_data
from .system import FullSystem

_ACCURACY = 1e-11  # Of the stored fields: far below any tolerance that they check.
_BLOCK = 32  # Fields that are orthogonalised together.
_STEP_ACCURACY = 1e-13  # Of each solve, since their errors add up over the steps.
_CHANGE_ROUNDING, _FIELD_ROUNDING = 1e-14, 16 * EPS  # Below these, a new shape is noise.
_KEPT_SOLVERS = 4  # For a few lengths of step in turn, as memory allows.


class _Recorder:
    """The fields of a run as coefficients in a basis that grows as they come."""

    def __init__(self, system: FullSystem, scale: Array) -> None:
        self._system, self._scale = system, scale
        self._basis = OrthonormalBasis(system.layout, len(scale))
        self._waiting: list[Array] = []
        self._parts: list[Array] = []

    def add(self, field: Array) -> None:
        self._waiting.append(field)
        if len(self._waiting) == _BLOCK:
            self._flush()

    def _flush(self) -> None:
        """Each component keeps its own digits."""
        if self._waiting:
            system, fields, parts = self._system, np.array(self._waiting), []
            for component in range(system.component_count):
                scale = self._scale * (system.components == component)
                changes, sizes = (
                    (fields - system.initial) * scale,
                    system.layout.norms(fields * scale),
                )
                floor = _ACCURACY * np.minimum(system.layout.norms(changes), sizes).max()
                floors = floor + _FIELD_ROUNDING * sizes
                parts.append(self._basis.extend(changes, _CHANGE_ROUNDING, floors)[0])
            self._parts.append(np.sum([padded(part, self._basis.size) for part in parts], axis=0))
        self._waiting = []

    def finish(self) -> tuple[Array, FieldBasis]:
        self._flush()
        system = self._system
        changes = np.hstack([padded(part, self._basis.size) for part in self._parts]).T
        fields = np.vstack([system.initial, self._basis.rows / self._scale]) * system.units
        basis = FieldBasis(system.space, system.space.from_owned(fields))
        return np.column_stack([np.ones(len(changes)), changes]), basis


@dataclass(frozen=True, eq=False)
class _Record:
    """The `Trace` of a time loop, which is the reference and so has no error."""

    steps: Array
    outputs: Array
    fields: Array
    bound: float = 0.0

    @property
    def output_bounds(self) -> Array:
        return np.zeros(self.outputs.shape)

    def coefficients(self) -> Array:
        return self.fields

    def derivative(self) -> Trace:
        if len(self.steps) == 1:
            raise ValueError("A time loop has no rates before its first step. Give a later time.")
        return Differences(self.steps, self)


def _data(
    system: FullSystem, signals: Sequence[Array], weights: Array, times: Array, stack: ExitStack
) -> Callable[[int], Array]:
    """The load and the Dirichlet values at each step, as two rows."""
    inputs = system.inputs
    fixed = [weighted_sum(source.vectors, weights) for source in inputs]
    updaters = [source.updater and stack.enter_context(source.updater()) for source in inputs]

    def at(step: int) -> Array:
        data, is_updated = np.zeros((2, system.layout.local_size)), False
        for source, signal, vector, updater in zip(inputs, signals, fixed, updaters, strict=True):
            if updater:
                if not is_updated:  # All updates run together, once for each step.
                    updater.run(float(times[step]))
                vector, is_updated = weighted_sum(source.assembled(updater), weights), True
            data[int(source.is_boundary)] += signal[step] * vector
        return data

    return at


def march(
    stated: FullSystem,
    values: Array,
    times: Array,
    theta: float,
    petsc_options: Mapping[str, Any] | None,
    progress: Progress,
) -> Solution:
    """The theta scheme, with `times` as its steps."""
    weights, layout, free = stated.parameters.weights(values), stated.layout, ~stated.fixed
    steps = times if times[0] == 0 else np.append(0.0, times)
    with shared_errors(layout.comm):
        signals = [source.signal.values(steps)[:, 0] for source in stated.inputs]
    system = stated
    if stated.component_count > 1:
        vectors = [weighted_sum(source.vectors, weights)[None] for source in stated.inputs]
        system = balanced(stated, typical_data(stated, signals, vectors), steps[-1] or 1)
    mass, stiffness = (
        weighted_sum(t, weights) for t in (system.pencil.mass, system.pencil.stiffness)
    )
    rows = [
        weighted_sum(o.rows, weights) if o.indicator is None else o.indicator
        for o in system.outputs.values()
    ]
    is_flux = [
        o.indicator is not None
        for o in system.outputs.values()
        for _ in range(int(np.prod(o.shape)))
    ]
    readout = np.vstack([np.zeros((0, layout.local_size)), *rows])
    outputs = np.zeros((len(steps), len(readout)))
    recorder = _Recorder(
        system, np.sqrt(np.abs(stiffness.diagonal) + mass.diagonal / (steps[-1] or 1))
    )

    with ExitStack() as stack:
        # Updates are not called ahead, so the fields that they drive may be of any size.
        direct = system.prefers_direct(len(steps)) or (
            system is not stated
            and any(source.has_update for source in system.inputs)
            and not system.couplings.all()
        )
        pool = stack.enter_context(system.solver_pool(direct, petsc_options, "ltmor_full_"))
        stack.enter_context(progress.stage("time loop", "steps", len(steps) - 1))
        data = _data(system, signals, weights, steps, stack)
        solvers: dict[float, CheckedSolver] = {}
        field, load = system.initial, data(0)[0]
        reaction = stiffness(field) - load
        if any(is_flux):  # At t = 0, the free unknowns change as they would under fixed walls.
            with closing(pool.mass_solver(weighted_sum(system.free.mass, weights))) as solver:
                reaction -= mass(system.embedded(solver.solve(reaction[None, free], BEST_RTOL)[0]))
        for n, length in enumerate(np.diff(steps, prepend=0)):
            if n:
                # Steps that differ by the rounding of the times share a factorisation.
                length = next(
                    (h for h in solvers if abs(h - length) <= TIME_ROUNDING * steps[n]), length
                )
                if length not in solvers:
                    if len(solvers) == _KEPT_SOLVERS:
                        solvers.pop(next(iter(solvers))).close()
                    matrix = system.free.shifted(weights, 1 / (theta * length))
                    solvers[length] = pool.solver(matrix, system.symmetric, mass_dominates=True)
                previous, (load, boundary) = load, data(n)
                change = np.where(free, 0, boundary - field)
                forcing = theta * load + (1 - theta) * previous
                reaction = stiffness(field + theta * change) - forcing
                if layout.any(change):
                    reaction += mass(change) / length
                update = system.embedded(
                    solvers[length].solve(-reaction[None, free] / theta, _STEP_ACCURACY)[0]
                )
                if any(is_flux):
                    reaction += mass(update) / length + theta * stiffness(update)
                field = field + change + update
                progress.count(1)
            outputs[n] = np.where(is_flux, readout @ reaction, readout @ field)
            recorder.add(field)

    coefficients, basis = recorder.finish()
    shapes = {name: output.shape for name, output in system.outputs.items()}
    record = _Record(steps, layout.sum(outputs), coefficients)
    return solution_of(record, times, shapes, basis, (stated, weights))


def distance(
    system: FullSystem, reference: Solution, other: Solution, product: SparseMatrix
) -> float:
    """The root of the summed squared differences, over that of the summed squares."""
    layout, scale = system.layout, np.sqrt(np.abs(product.diagonal))
    scale = np.where(scale > 0, scale, 1)
    # In one orthonormal basis the two cancel as coefficients, not inside a Gram matrix.
    basis = OrthonormalBasis(layout, layout.local_size)
    mixings = [
        basis.extend(system.space.owned(s._basis.fields) * scale, 0)[0] for s in (reference, other)
    ]
    exact, approximate = (
        s._coefficients @ padded(mixing, basis.size).T
        for s, mixing in zip((reference, other), mixings, strict=True)
    )
    fields = basis.rows / scale
    gram = layout.sum(fields @ product(fields).T)
    error, size = (abs(np.vdot(c @ gram, c)) for c in (exact - approximate, exact))
    return float(np.sqrt(error / size)) if size else (np.inf if error else 0.0)
