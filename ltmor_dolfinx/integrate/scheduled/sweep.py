"""An approximate solver for the collocation equations of many steps at once.

Like steps share one operator with frozen weights. That alone would be far off for a stiff mode,
which follows the weights within a step. So each residual first meets the inverse pencil of the
weights at its own node. Only the change of the starts is passed on in a loop.
"""

from collections.abc import Iterator

import numpy as np

from ...common.checks import TINY, Array
from .radau import RadauRule
from .states import ScheduledStates

_LIKE_STEPS, _LIKE_NODES, _LIKE_LENGTHS = 2.5, 1.25, 1.5  # Ratios of weights, and of lengths.
_WIDEST = 1e3  # The largest weight over the least that counts as a scale.
_STEPS_PER_INVERSE = 0.5  # With fewer in a run, the inverses cost more than they spare.
_MOST_NUMBERS = 2**24  # In those, for the memory.

Key = tuple[int, ...]


def mixed(matrix: Array, values: Array) -> Array:
    """Return a matrix times an array by node, step and entry."""
    product = matrix.astype(values.dtype) @ values.reshape(len(values), -1)
    return np.asarray(product.reshape(len(matrix), *values.shape[1:]))


class FrozenSteps:
    """The operators of one run for like steps and like nodes, each made when it is first met.

    Args:
        system: The system.
        rule: The rule of collocation.
        count: About how many steps the run has.
        length: A usual length of a step.
        dtype: The precision of the sweeps.
    """

    def __init__(
        self, system: ScheduledStates, rule: RadauRule, count: int, length: float, dtype: type
    ) -> None:
        self.system, self.rule, self._length, self.dtype = system, rule, length, dtype
        self._room = min(count / _STEPS_PER_INVERSE, _MOST_NUMBERS / max(system.mass.size, 1))
        self._steps: dict[Key, _FrozenStep] = {}
        self._nodes: dict[Key, Array] = {}

    def _alike(self, deviations: Array, lengths: Array, ratio: float) -> dict[Key, Array]:
        """The numbers of the rows that have like weights and lengths, by a key for those."""
        galerkin, terms = self.system.galerkin, self.system.galerkin.setting.terms
        shares = np.abs(deviations + galerkin.weights[terms]) / (
            galerkin.peak_weights[terms] + TINY
        )
        keys = np.log(shares + 1 / _WIDEST) / np.log(ratio)
        keys = np.column_stack([keys, np.log(lengths / self._length) / np.log(_LIKE_LENGTHS)])
        keys = np.rint(keys).astype(int)
        order = np.lexsort(keys.T)
        ends = 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1))
        return {tuple(keys[own[0]].tolist()): own for own in np.split(order, ends)}

    def _pencil(self, deviations: Array, lengths: Array) -> tuple[Array, Array]:
        """`A` at the mean of some deviations, and its pencil at a point as large as the poles."""
        stiffness = self.system.at(deviations.mean(axis=0))[0]
        point = np.abs(self.rule.poles).mean() / lengths.mean()
        return stiffness, stiffness + point * self.system.mass

    def sweep(self, deviations: Array, lengths: Array) -> "Sweep | None":
        """Return the solver for steps with these deviations by node; None if it would not pay."""
        means, at_nodes = deviations.mean(axis=0), deviations.reshape(-1, deviations.shape[2])
        spans = np.tile(lengths, len(deviations))
        steps = self._alike(means, lengths, _LIKE_STEPS)
        nodes = self._alike(at_nodes, spans, _LIKE_NODES)
        inverses = 2 * len(deviations) * len(steps.keys() | self._steps) + len(
            nodes.keys() | self._nodes
        )
        if inverses > self._room:
            return None
        for key, own in steps.items():
            if key not in self._steps:
                stiffness, pencil = self._pencil(means[own], lengths[own])
                inertia = self.system.mass / lengths[own].mean()
                self._steps[key] = _FrozenStep(self.rule, inertia, stiffness, pencil, self.dtype)
        for key, own in nodes.items():
            if key not in self._nodes:
                pencil = self._pencil(at_nodes[own], spans[own])[1]
                self._nodes[key] = np.linalg.inv(pencil).T.astype(self.dtype)
        return Sweep(
            self.rule,
            [(own, self._steps[key]) for key, own in steps.items()],
            [(own, self._nodes[key]) for key, own in nodes.items()],
        )


class _FrozenStep:
    """The collocation equations of a step with frozen weights, solved. Vectors are rows.

    Attributes:
        inverses: By pole, from a residual over the `pencil` to the change of `y`.
        of_start: By node, from a change of the start to that of `y` less the start.
        onward: From a change of the start to that of the end.
    """

    def __init__(
        self, rule: RadauRule, inertia: Array, stiffness: Array, pencil: Array, dtype: type
    ) -> None:
        inverses = np.linalg.inv(rule.poles[:, None, None] * inertia + stiffness).swapaxes(1, 2)
        self.inverses = (pencil.T @ inverses).astype(np.result_type(dtype, np.complex64))
        solved = rule.forth.sum(axis=0)[:, None, None] * (stiffness.T @ inverses)
        self.of_start: Array = -np.ascontiguousarray(mixed(rule.back.T, solved).real, dtype)
        self.onward = np.eye(len(stiffness), dtype=dtype) + self.of_start[-1]


class Sweep:
    """One correction of all steps, given the members and the operators of each group."""

    def __init__(
        self,
        rule: RadauRule,
        steps: list[tuple[Array, _FrozenStep]],
        nodes: list[tuple[Array, Array]],
    ) -> None:
        self._steps, self._nodes = steps, nodes
        self._forth = np.vstack([rule.forth.T.real, rule.forth.T.imag])
        self._back = np.hstack([rule.back.T.real, -rule.back.T.imag])
        onward = {place: step.onward for own, step in steps for place in own.tolist()}
        self._onward = [onward[place] for place in range(len(onward))]

    def __call__(self, residuals: Array) -> tuple[Array, Array]:
        """Return the changes of the starts, and of `y` less the starts. It spoils `residuals`."""
        flat, poles = residuals.reshape(-1, residuals.shape[2]), len(residuals) // 2
        for own, inverse in self._nodes:
            flat[own] = flat.take(own, axis=0) @ inverse
        parts = mixed(self._forth, residuals)
        for own, step in self._steps:
            loads = np.empty((poles, len(own), flat.shape[1]), step.inverses.dtype)
            loads.real, loads.imag = parts[:poles, own], parts[poles:, own]
            solved = loads @ step.inverses
            parts[:poles, own], parts[poles:, own] = solved.real, solved.imag
        changes = mixed(self._back, parts)
        starts = np.array(list(self._passed_on(changes[-1])))
        for own, step in self._steps:
            changes[:, own] += starts[own] @ step.of_start
        return starts, changes

    def _passed_on(self, lasts: Array) -> Iterator[Array]:
        move = np.zeros_like(lasts[0])
        for onward, last in zip(self._onward, lasts, strict=True):
            yield move
            move = move.dot(onward) + last
