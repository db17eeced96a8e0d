"""Data set by an `update` function, as a few vectors times piecewise polynomials."""

from collections.abc import Hashable

import numpy as np

from ...common.checks import ASSEMBLY_ROUNDING, EPS, Array
from ...common.dense import compress
from ...common.progress import Progress
from ...linalg.orthonormal import OrthonormalBasis, padded
from ...linalg.ranks import Layout, on_first_rank
from ...signals.events import Approximation, approximate
from ...signals.fitting import Effort
from ...signals.piecewise import Piecewise
from ...signals.signal import Signal
from ..system.ports import Input
from .interpolation import Interpolant
from .replay import Replay, refusal
from .sample_times import smooth_stretches

MAX_TERMS = 600  # Each is a solve. Beyond, a time loop is faster.
_FIRST_PIECES = 64  # Fewer than for a signal, since each sample is an assembly.
_MAX_PIECES = 2048  # So many take more assemblies than most time loops.
_MAX_SEARCH = 20_000  # Samples in the search for events; more would outlast most time loops.
_MAX_BONUS = 16  # On both limits, for an update whose data repeat and so need no assembly.
_BATCH = 32  # Samples that are orthogonalised together.
_PROBES = 8  # Random vectors that stand for what is left out.
_PROBE_GAIN = 4.8  # A sum of 8 squared normal numbers is below 1 / 4.8^2 with a chance of 1e-8.
_OFFSET_ROUNDING = 16 * EPS  # Of the data at t = 0, which is taken from every sample.
_FIT_MARGIN = 4  # So that the fit does not chase what the compression of the samples drops.
_NOISE_MARGIN = 8  # A remainder within so many roundings is not worth its random vectors.
_LEFT_OUT_GAIN = 3  # For what the samples left out, between the samples.

# Constants are fitted to rounding, since a form may magnify any change in them.
_FOR_CONSTANTS = Effort(
    _FIRST_PIECES,
    1e-13,
    noise=0,
    max_pieces=lambda: 4 * _FIRST_PIECES,
    max_search=lambda: _MAX_SEARCH,
)


class _Coordinates:
    """Samples, less the one at time 0, in a basis that grows as they come.

    Data are assembled only for values of the Constants and Functions that were not seen before.
    """

    def __init__(self, replay: Replay, layout: Layout, accuracy: float, progress: Progress) -> None:
        self._replay, self._layout, self._accuracy = replay, layout, accuracy
        self._progress = progress
        self.first = replay.first
        self.basis = OrthonormalBasis(layout, len(self.first))
        self.rounding = _OFFSET_ROUNDING * float(layout.norms(self.first))
        self.support = np.zeros(len(self.first), bool)
        self.variation = self.left_out = 0.0
        self._known: dict[Hashable, Array] = {}
        self._calls = 0

    def __call__(self, times: Array) -> Array:
        states: list[Hashable] = [None] * len(times)
        batches = (len(times) + _BATCH - 1) // _BATCH
        # Batches spread over all the times find the scale of the data at once.
        for first in range(batches):
            fresh = {}
            for i in range(first, len(times), batches):
                states[i] = state = self._replay.run(float(times[i]))
                if state not in self._known and state not in fresh:
                    fresh[state] = self._replay.sample() - self.first
            self._progress.count(len(range(first, len(times), batches)))
            if fresh:
                coordinates = self._compress(np.array(list(fresh.values())))
                self._known.update(zip(fresh, coordinates.T, strict=True))
        self._calls += len(times)
        values = np.zeros((len(times), max(self.basis.size, 1)))
        for row, state in zip(values, states, strict=True):
            row[: len(self._known[state])] = self._known[state]
        return values

    def _compress(self, block: Array) -> Array:
        self.support |= block.any(axis=0)
        self.variation = max(self.variation, float(self._layout.norms(block).max()))
        floor = self._accuracy * self.variation + self.rounding
        full = self.basis.size >= MAX_TERMS
        coordinates, left_out = self.basis.extend(block, 0, np.inf if full else floor)
        self.left_out = max(self.left_out, left_out.max())
        return coordinates

    @property
    def effort(self) -> Effort:
        return Effort(
            _FIRST_PIECES,
            _FIT_MARGIN * self._accuracy,
            noise=0,
            max_pieces=lambda: _MAX_PIECES * self._bonus(),
            max_search=lambda: _MAX_SEARCH * self._bonus(),
            floor=lambda: max(self.rounding, self.left_out),
        )

    def _bonus(self) -> int:
        """How many calls there have been for each assembly, while the columns are few."""
        repeats = min(self._calls // len(self._known), _MAX_BONUS)
        return max(1, min(repeats, MAX_TERMS // max(self.basis.size, 1)))


def separate(
    source: Input, layout: Layout, scale: Array, t_end: float, accuracy: float, progress: Progress
) -> tuple[Array, Array, Signal]:
    """Sample `source` in time and compress it.

    What is left out is some vector of known size on the unknowns that the samples touched. Its
    effect is bounded through random vectors there, which become columns with no signal but with
    that size as their error.

    Args:
        source: An input with `updater`.
        layout: The layout of the input's vectors.
        scale: By term of the input and unknown: what makes its entries comparable.
        t_end: The end time.
        accuracy: The aim, relative to the variation of the data.
        progress: Counts the samples.

    Returns:
        The vectors at time 0, by term; the vectors of the change since, by column and term; and
        their signals.

    Raises:
        ValueError: If the data depend on the order of the calls, even from a fresh start.
    """
    assert source.updater is not None
    with source.updater() as updater:
        replay = Replay(source, updater, scale, layout)
        for afresh in (False, True):
            replay.afresh = afresh
            if not replay.follows_a_loop(np.linspace(0, t_end, _FIRST_PIECES + 1)):
                continue  # A fit would chase noise.
            samples = _Coordinates(replay, layout, accuracy, progress)
            stretches = smooth_stretches(replay, updater, layout, t_end, _FOR_CONSTANTS)
            approximation = _fitted(samples, t_end, stretches)
            breaks = approximation.pieces.breaks
            if replay.follows_a_loop((breaks[1:] + breaks[:-1]) / 2):
                break
        else:
            raise refusal(source)

    pieces = approximation.pieces
    allowed = accuracy * samples.variation + samples.rounding
    mixing, remainder = on_first_rank(layout.comm, lambda: _principal_columns(pieces, allowed))
    mixing = padded(mixing, max(len(mixing), samples.basis.size))
    remainder = remainder + _LEFT_OUT_GAIN * samples.left_out
    columns = mixing.shape[1] if samples.basis.size else 0
    noise = ASSEMBLY_ROUNDING * samples.variation + _NOISE_MARGIN * samples.rounding
    probes = _PROBES if remainder.max() > noise else 0
    vectors = np.zeros((max(columns + probes, 1), len(samples.first)))
    vectors[:columns] = mixing[: samples.basis.size, :columns].T @ samples.basis.rows
    of_all_terms = Layout(layout.comm, len(samples.first))
    vectors[columns : columns + probes] = of_all_terms.random(probes) * samples.support
    coefficients = np.zeros((*pieces.coefficients.shape[:2], len(vectors)))
    coefficients[..., :columns] = pieces.coefficients @ mixing[: pieces.columns, :columns]
    errors = np.zeros((len(remainder), len(vectors)))
    errors[:, columns : columns + probes] = _PROBE_GAIN * remainder[:, None]
    signal = Signal(
        source.signal.label,
        pieces=Piecewise(pieces.breaks, coefficients, errors),
        caveat=approximation.caveat(f"What the update function of {source.signal.label} sets"),
        obstacle=approximation.obstacle(f"the update function of {source.signal.label}"),
    )
    return replay.start, vectors.reshape(len(vectors), *scale.shape) / scale, signal


def _fitted(
    samples: _Coordinates, t_end: float, stretches: tuple[Array, Array] | None
) -> Approximation:
    if stretches is None:
        return approximate(samples, t_end, samples.effort)
    (ends, counts), interpolant = stretches, Interpolant(samples, *stretches, samples.effort)
    cuts = [np.linspace(ends[i], ends[i + 1], count + 1) for i, count in enumerate(counts)]
    found = approximate(interpolant, t_end, samples.effort, breaks=np.unique(np.hstack(cuts)))
    samples.left_out += interpolant.error
    return found


def _principal_columns(pieces: Piecewise, allowed: float) -> tuple[Array, Array]:
    """The fewest mixtures of the columns that serve, and the error on each piece."""
    flat = pieces.coefficients.reshape(-1, pieces.columns)
    mixing = np.linalg.svd(compress(flat.T).T, full_matrices=False)[2].T
    peaks = np.abs(pieces.coefficients @ mixing).sum(axis=1)
    tails = np.sqrt(np.cumsum(peaks[:, ::-1] ** 2, axis=1))[:, ::-1]
    kept = int(np.count_nonzero(tails.max(axis=0) > allowed))
    dropped = tails[:, kept] if kept < mixing.shape[1] else 0
    return mixing[:, :kept], np.linalg.norm(pieces.errors, axis=1) + dropped
