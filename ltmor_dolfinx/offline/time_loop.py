"""The full-order time loop, and the error of one solution against another."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from .._checks import EPS, Array
from ..online.contents import split_outputs
from ..online.fields import FieldBasis
from ..online.solution import Solution
from . import strategy
from .full_system import FullSystem, Input
from .orthonormal import OrthonormalBasis, padded
from .parallel import together
from .progress import Progress
from .solvers import Solver, Workshop
from .sparse import SparseMatrix, weighted_sum

_ACCURACY = 1e-11
_BLOCK = 32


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
        if self._waiting:
            norms, fields = self._system.layout.norms, np.array(self._waiting)
            changes, sizes = (
                (fields - self._system.initial) * self._scale,
                norms(fields * self._scale),
            )
            floor = _ACCURACY * np.minimum(norms(changes), sizes).max() + 16 * EPS * sizes
            self._parts.append(self._basis.extend(changes, 1e-14, floor)[0])
        self._waiting = []

    def finish(self) -> tuple[Array, FieldBasis]:
        self._flush()
        system = self._system
        changes = np.hstack([padded(part, self._basis.size) for part in self._parts]).T
        fields = system.space.from_owned(
            np.vstack([system.initial, self._basis.rows / self._scale])
        )
        return np.column_stack([np.ones(len(changes)), changes]), FieldBasis(system.space, fields)


def _data(
    system: FullSystem, inputs: Sequence[Input], weights: Array, times: Array, stack: ExitStack
) -> Callable[[int], Array]:
    """The load and the Dirichlet values at each step, as two rows."""
    with together(system.layout.comm):
        signals = [source.signal.values(times)[:, 0] for source in inputs]
    fixed = [weighted_sum(source.vectors, weights) for source in inputs]
    samplers = [source.sampling and stack.enter_context(source.sampling()) for source in inputs]

    def at(step: int) -> Array:
        data = np.zeros((2, system.layout.local_size))
        for source, signal, vector, sampler in zip(inputs, signals, fixed, samplers, strict=True):
            if sampler:
                vector = weighted_sum(sampler(float(times[step])), weights)
            data[int(source.is_boundary)] += signal[step] * vector
        return data

    return at


def march(
    system: FullSystem,
    inputs: Sequence[Input],
    values: Array,
    times: Array,
    theta: float,
    petsc_options: Mapping[str, Any] | None,
    progress: Progress,
) -> Solution:
    """The theta scheme, with `times` as its steps."""
    weights, layout, free = system.parameters.weights(values), system.layout, ~system.fixed
    steps = times if times[0] == 0 else np.append(0.0, times)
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
        direct = strategy.prefers_direct(system, len(steps))
        workshop = stack.enter_context(
            Workshop(layout.comm, direct, system.dimension, petsc_options, "ltmor_full_")
        )
        stack.enter_context(progress.stage("time loop", "steps", len(steps) - 1))
        data = _data(system, inputs, weights, steps, stack)
        solvers: dict[float, Solver] = {}
        field, load = system.initial, data(0)[0]
        reaction = stiffness(field) - load
        if any(is_flux):  # At t = 0, the free unknowns change as they would under fixed walls.
            with closing(workshop.mass_solver(weighted_sum(system.free.mass, weights))) as solver:
                reaction -= mass(system.embedded(solver.solve(reaction[None, free], 1e-15)[0]))
        for n, length in enumerate(np.diff(steps, prepend=0)):
            if n:
                # Steps that differ by the rounding of the times share a factorisation.
                length = next((h for h in solvers if abs(h - length) <= 4 * EPS * steps[n]), length)
                if length not in solvers:
                    if len(solvers) == 4:
                        solvers.pop(next(iter(solvers))).close()
                    matrix = system.free.shifted(weights, 1 / (theta * length))
                    solvers[length] = workshop.solver(matrix, system.symmetric, mass_dominates=True)
                previous, (load, boundary) = load, data(n)
                change = np.where(free, 0, boundary - field)
                forcing = theta * load + (1 - theta) * previous
                reaction = stiffness(field + theta * change) - forcing
                if layout.any(change):
                    reaction += mass(change) / length
                update = system.embedded(
                    solvers[length].solve(-reaction[None, free] / theta, 1e-13)[0]
                )
                if any(is_flux):
                    reaction += mass(update) / length + theta * stiffness(update)
                field = field + change + update
                progress.count(1)
            outputs[n] = np.where(is_flux, readout @ reaction, readout @ field)
            if steps[n] >= times[0]:
                recorder.add(field)

    coefficients, basis = recorder.finish()
    shapes = {name: output.shape for name, output in system.outputs.items()}
    named = split_outputs(shapes, layout.sum(outputs)[-len(times) :])
    return Solution(times, named, 0.0, lambda: coefficients, basis, (system, weights))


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
