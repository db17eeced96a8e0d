"""The full-order time loop, and the error of one solution against another."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...common.checks import EPS, TIME_ROUNDING, AccuracyWarning, Array
from ...common.progress import Progress
from ...common.threads import one_thread
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.petsc import petsc_scope
from ...linalg.pool import CheckedSolver
from ...linalg.ranks import shared_errors
from ...linalg.sparse import SparseMatrix, weighted_sum
from ...rom.fields import FieldBasis
from ...simulate.solution import Solution, solution_of
from ...simulate.trace import Differences, Trace, check_newmark_order, step_quotients
from ..constraints.gauge import require_no_leak
from ..constraints.solver import ConstraintSolver
from ..inputs.columns import with_pieces
from ..inputs.supports import on_its_supports
from ..scaling import balanced, typical_data
from ..system.energy import energy_diagonal
from ..system.full_system import FullSystem
from ..system.ports import Vectors
from ..system.solvers import prefers_direct, solver_pool
from .newton import NewtonScheme
from .schemes import NewmarkScheme, Scheme, ThetaScheme

_ACCURACY = 1e-11  # Of the stored fields: far below any tolerance that they check.
_BLOCK = 32  # Fields that are orthogonalised together.
_MAX_PASSES = 4  # Of a travelling front, whose fields are nearly dependent, one may leave 1e-6.
_FLOOR_MARGIN = 2  # What is left within so many times the accuracy needs no further pass.
_STEP_ACCURACY = 1e-13  # Of each solve, since their errors add up over the steps.
_CHANGE_ROUNDING, _FIELD_ROUNDING = 1e-14, 16 * EPS  # Below these, a new shape is noise.
_FIT_TOL = 1e-6  # For the fit that looks for jumps in the signal of a support.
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
        """Compress the waiting fields, so that each component keeps its own digits."""
        if self._waiting:
            system, fields, parts = self._system, np.array(self._waiting), []
            for component in range(system.unknowns.component_count):
                scale = self._scale * (system.unknowns.components == component)
                changes, sizes = (
                    (fields - system.initial) * scale,
                    system.layout.norms(fields * scale),
                )
                floor = _ACCURACY * np.minimum(system.layout.norms(changes), sizes).max()
                floors = floor + _FIELD_ROUNDING * sizes
                for _ in range(_MAX_PASSES):
                    coordinates, left_out = self._basis.extend(changes, _CHANGE_ROUNDING, floors)
                    parts.append(coordinates)
                    if (left_out <= _FLOOR_MARGIN * floors).all():
                        break
                    changes = changes - coordinates.T @ self._basis.rows
            self._parts.append(np.sum([padded(part, self._basis.size) for part in parts], axis=0))
        self._waiting = []

    def finish(self) -> tuple[Array, FieldBasis]:
        self._flush()
        system = self._system
        changes = np.hstack([padded(part, self._basis.size) for part in self._parts]).T
        fields = np.vstack([system.initial, self._basis.rows / self._scale]) * system.units
        basis = FieldBasis(system.origin.space, system.origin.space.from_owned(fields))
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
        return Differences(self.steps, self)


def _data(
    system: FullSystem, signals: Sequence[Array], times: Array, stack: ExitStack
) -> Callable[[int], tuple[Vectors, Array]]:
    """A function from the number of a step to its load by term, and its Dirichlet values."""
    inputs, size = system.inputs, system.layout.local_size
    updaters = [source.updater and stack.enter_context(source.updater()) for source in inputs]

    def at(step: int) -> tuple[Vectors, Array]:
        loads, boundary, is_updated = {0: np.zeros(size)}, {0: np.zeros(size)}, False
        for source, signal, updater in zip(inputs, signals, updaters, strict=True):
            vectors, total = source.vectors, boundary if source.is_boundary else loads
            if updater:
                if not is_updated:  # All updates run together, once for each step.
                    updater.run(float(times[step]))
                vectors, is_updated = source.assembled(updater), True
            for term, vector in vectors.items():
                total[term] = total.get(term, 0) + signal[step] * vector
        return loads, boundary[0]

    return at


@dataclass(frozen=True, eq=False)
class TimeLoop:
    """A scheme on the full problem.

    Attributes:
        stated: The problem.
        weights: The weights of the affine terms, by time and term.
        steps: The times, from 0.
        theta: The scheme's implicit weight.
    """

    stated: FullSystem
    weights: Array
    steps: Array
    theta: float
    petsc_options: Mapping[str, Any] | None
    progress: Progress

    def solution(self, times: Array, order: int = 0) -> Solution:
        """Return the solution at the last steps, or a wave's derivative of some `order`."""
        record, basis = self._march(order)
        shapes = {name: output.shape for name, output in self.stated.outputs.items()}
        solution = solution_of(record, times, shapes, basis, (self.stated, self._middle))
        if self.stated.is_wave:  # Differences of the stored fields would magnify their error.
            solution._find_derivative = lambda: self._again(times.copy(), order + 1)
        return solution

    @property
    def _middle(self) -> Array:
        return (self.weights.min(axis=0) + self.weights.max(axis=0)) / 2

    def _again(self, times: Array, order: int) -> Solution:
        check_newmark_order(order)
        with one_thread(), petsc_scope(self.stated.layout.comm):
            return self.solution(times, order)

    def _prepared(self) -> tuple[FullSystem, list[Array]]:
        """The system in balanced units, and its signals at the steps."""
        system, steps = self.stated, self.steps
        with shared_errors(system.layout.comm):
            signals = [source.signal.values(steps)[:, 0] for source in system.inputs]
        if system.is_wave and steps[-1]:
            supports = replace(system, inputs=tuple(i for i in system.inputs if i.is_boundary))
            supports = on_its_supports(with_pieces(supports, steps[-1], _FIT_TOL), steps[-1])
            system = replace(system, initial=supports.initial)
        require_no_leak(system, steps[-1])
        if system.unknowns.component_count > 1:
            vectors = [weighted_sum(source.vectors, self._middle)[None] for source in system.inputs]
            system = balanced(system, typical_data(system, signals, vectors), steps[-1] or 1)
        return system, signals

    def _scheme(self, system: FullSystem, signals: list[Array], with_reaction: bool) -> Scheme:
        if system.nonlinear:
            values = np.reshape(signals, (len(signals), len(self.steps))).T
            data = zip(self.steps.tolist(), values, strict=True)
            return NewtonScheme(system, self.theta, with_reaction, data)
        kind = NewmarkScheme if system.is_wave else ThetaScheme
        return kind(system, self.weights[0], self.theta, with_reaction)

    def _march(self, order: int) -> tuple[_Record, FieldBasis]:
        (system, signals), steps = self._prepared(), self.steps
        is_flux = [
            o.indicator is not None
            for o in system.outputs.values()
            for _ in range(int(np.prod(o.shape)))
        ]
        readout = _readout(system, self.weights[0])
        outputs = np.zeros((len(steps), len(readout)))
        scheme = self._scheme(system, signals, any(is_flux))
        scale = np.sqrt(energy_diagonal(system, steps[-1] or 1))
        recorder = _Recorder(replace(system, initial=system.initial * (order == 0)), scale)
        with ExitStack() as stack:
            stack.enter_context(self.progress.stage("time loop", "steps", len(steps) - 1))
            for n in self._steps(system, scheme, signals, stack):
                field = scheme.states[order]
                if n and (self.weights[n] != self.weights[n - 1]).any():
                    readout = _readout(system, self.weights[n])
                outputs[n] = np.where(is_flux, readout @ scheme.reaction, readout @ field)
                for row, value in _maxima(system, scheme.states[0], field).items():
                    outputs[n, row] = value / system.layout.comm.size  # The ranks are summed.
                recorder.add(field)
        if order and any(is_flux):
            outputs[:, is_flux] = step_quotients(steps, outputs[:, is_flux], order)
        coefficients, basis = recorder.finish()
        return _Record(steps, system.layout.sum(outputs), coefficients), basis

    def _steps(
        self, system: FullSystem, scheme: Scheme, signals: list[Array], stack: ExitStack
    ) -> Iterator[int]:
        """The number of each time, once `scheme` has reached it."""
        # Updates are not called ahead, so the fields that they drive may be of any size.
        direct = prefers_direct(system, len(self.steps)) or (
            system.unknowns.component_count > 1
            and any(source.has_update for source in system.inputs)
            and not system.operators.couplings.all()
        )
        pool = stack.enter_context(solver_pool(system, direct, self.petsc_options, "ltmor_full_"))
        data = _data(system, signals, self.steps, stack)
        solvers: dict[tuple[float, bytes], CheckedSolver] = {}
        load = data(0)[0]
        if system.operators.constraint is not None:
            with closing(ConstraintSolver(system, pool)) as constraint:
                if message := constraint.start_warning(self.steps[-1] or 1):
                    warnings.warn(message, AccuracyWarning, stacklevel=5)
        scheme.start(pool, weighted_sum(load, self.weights[0]))
        yield 0
        for n, length in enumerate(np.diff(self.steps), 1):
            # Steps that differ by the rounding of the times share a factorisation.
            rounding = TIME_ROUNDING * self.steps[n]
            length = next((h for h, _ in solvers if abs(h - length) <= rounding), length)
            weights = self.weights[n] + (1 - self.theta) * (self.weights[n - 1] - self.weights[n])
            if (key := (length, weights.tobytes())) not in solvers:
                if len(solvers) == _KEPT_SOLVERS:
                    solvers.pop(next(iter(solvers))).close()
                matrix = system.free.shifted(weights, 1 / (self.theta * length))
                solvers[key] = pool.solver(
                    matrix, system.operators.has_symmetric_pencil, mass_dominates=True
                )
            previous, (load, boundary) = load, data(n)
            change = np.where(system.unknowns.walls, boundary - scheme.states[0], 0)
            loads = weighted_sum(previous, weights), weighted_sum(load, weights)
            scheme.weigh(weights)
            scheme.step(partial(_solve, system, solvers[key]), length, loads, change)
            self.progress.count(1)
            yield n


def _readout(system: FullSystem, weights: Array) -> Array:
    """The rows of the outputs; for a flux, those on the reaction."""
    rows = [
        weighted_sum(o.rows, weights) if o.indicator is None else o.indicator
        for o in system.outputs.values()
    ]
    return np.vstack([np.zeros((0, system.layout.local_size)), *rows])


def _maxima(system: FullSystem, field: Array, read: Array) -> dict[int, float]:
    """By the row of each `Max`: the value of `read` at the node where `field` is highest."""
    if not system.maxima:
        return {}
    layout, (field, read), result = system.layout, system.as_stated(np.array([field, read])), {}
    for row, nodes in system.maxima.items():
        is_highest = nodes & (field == layout.max(field[nodes].max(initial=-np.inf)))
        result[row] = float(layout.max(read[is_highest].max(initial=-np.inf)))
    return result


def _solve(system: FullSystem, solver: CheckedSolver, load: Array) -> Array:
    return system.unknowns.embedded(
        solver.solve(load[None, ~system.unknowns.fixed], _STEP_ACCURACY)[0]
    )


def distance(
    system: FullSystem, reference: Solution, other: Solution, products: Sequence[SparseMatrix]
) -> float:
    """Return the relative distance of two solutions, from sums of squares over their times.

    A square is the sum of those in `products`, of which a negative one counts as zero.
    """
    layout, scale = system.layout, np.sqrt(sum(np.abs(product.diagonal) for product in products))
    scale = np.where(scale > 0, scale, 1)
    # In one orthonormal basis the two cancel as coefficients, not inside a Gram matrix.
    basis = OrthonormalBasis(layout, layout.local_size)
    mixings = [
        basis.extend(system.origin.space.owned(s._basis.fields) * scale, 0)[0]
        for s in (reference, other)
    ]
    exact, approximate = (
        s._coefficients @ padded(mixing, basis.size).T
        for s, mixing in zip((reference, other), mixings, strict=True)
    )
    fields = basis.rows / scale
    grams = np.array([layout.sum(fields @ product(fields).T) for product in products])
    error, size = (
        np.sum(c @ grams * c, axis=2).clip(0).sum() for c in (exact - approximate, exact)
    )
    return float(np.sqrt(error / size)) if size else (np.inf if error else 0.0)
