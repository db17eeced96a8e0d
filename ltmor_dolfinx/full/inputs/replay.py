"""Calling an `update` at any time, and getting what a time loop would have had then."""

from collections.abc import Hashable

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import Layout
from ...linalg.sparse import weighted_sum
from ...signals.fitting import golden_fractions
from ..system.ports import Input, Updater

_SAME = 1e-9  # Data may differ so much between calls if an update solves a system of its own.
_SURVEY_TIMES = 24  # Enough for the rough sizes that balance a system.


class Replay:
    """The data of one input, as scaled rows.

    Attributes:
        afresh: Whether each call starts from the objects as they were made. An update that sets
            nothing before some time needs that; one that keeps its own cache cannot bear it.
        start: The vectors at t = 0, by term.
        first: The sample at t = 0.

    Raises:
        ValueError: If two calls for t = 0 give different data.
    """

    def __init__(self, source: Input, updater: Updater, scale: Array, layout: Layout) -> None:
        self._source, self._updater, self._scale, self._layout = source, updater, scale, layout
        self.afresh = False
        self._first_state = self.run(0.0)
        self.start = np.array(list(source.assembled(updater).values()))
        self.first = (self.start * scale).ravel()
        if not self._is_at_start():
            raise refusal(source)

    def run(self, t: float) -> Hashable:
        """Update to `t`. Equal results mean equal data."""
        return self._updater.run(t, self.afresh)

    def sample(self) -> Array:
        """The data as they are now."""
        vectors = self._source.assembled(self._updater)
        return (np.array([vectors[term] for term in self._source.vectors]) * self._scale).ravel()

    def follows_a_loop(self, times: Array) -> bool:
        """Whether calls in descending order give what a loop over `times` gives."""
        if not self._is_at_start():
            return False
        looped = [self._updater.run(t) for t in times.tolist()]
        backwards = [self.run(t) for t in times[::-1].tolist()][::-1]
        if not self._is_at_start():
            return False
        suspects = [
            i for i, pair in enumerate(zip(looped, backwards, strict=True)) if len({*pair}) > 1
        ]
        return not suspects or self._agree_closely(times, suspects)

    def _agree_closely(self, times: Array, suspects: list[int]) -> bool:
        """Whether the data agree to rounding at the `suspects`. Random sums stand for samples."""
        probes = np.random.default_rng(0).random((2, len(self.first)))
        chosen, sums, sizes = set(suspects), {}, np.zeros(1)
        for i, t in enumerate(times.tolist()):
            self._updater.run(t)
            if i in chosen:
                data = self.sample()
                sums[i], sizes = probes @ data, np.maximum(sizes, np.linalg.norm(data))
        for i, t in reversed(list(enumerate(times.tolist()))):
            self.run(t)
            if i in chosen:
                sums[i] = sums[i] - probes @ self.sample()
        differs = self._layout.any(np.abs(list(sums.values())) > _SAME * sizes)
        return self._is_at_start() and not differs

    def _is_at_start(self) -> bool:
        if self.run(0.0) == self._first_state:
            return True
        change = np.abs(self.sample() - self.first)
        return not self._layout.any(change > _SAME * np.abs(self.first).max(initial=0))


def survey_times(t_end: float) -> Array:
    """Return the few times of a `survey`, from t = 0."""
    return t_end * np.sort(golden_fractions(_SURVEY_TIMES))


def survey(source: Input, weights: Array, t_end: float, layout: Layout) -> Array:
    """The vector of an input at a few times, from t = 0; only one if it has no `update`."""
    if source.updater is None:
        return np.array([weighted_sum(source.vectors, weights)])
    times = survey_times(t_end)
    with source.updater() as updater:
        replay, rows = Replay(source, updater, np.ones(1), layout), []
        for t in times.tolist():
            replay.run(t)
            rows.append(weighted_sum(source.assembled(updater), weights))
        for afresh in (False, True):  # Later, what these calls have latched would pass for t = 0.
            replay.afresh = afresh
            if replay.follows_a_loop(times):
                return np.array(rows)
    raise refusal(source)


def refusal(source: Input) -> ValueError:
    """The error for an update with a memory."""
    return ValueError(
        f"The update function of {source.signal.label} gives data that depend on its earlier "
        "calls. It is called in any order, so it must depend on t alone: set every value for every "
        "t, and give each `if` an `else`."
    )
