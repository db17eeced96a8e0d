"""Data set by an `update` function, as a few vectors times piecewise polynomials."""

from collections.abc import Callable

import numpy as np

from .._checks import EPS, Array
from ..online.history import compress
from ..signals.fitting import fit
from ..signals.piecewise import Piecewise
from .full_system import Input
from .orthonormal import OrthonormalBasis, padded
from .parallel import Layout, agreed
from .progress import Progress

MAX_TERMS = 600
_FIRST_PIECES = 64
_MAX_PIECES = 2048
_BATCH = 32
_PROBES = 8
_PROBE_GAIN = 4.8  # A sum of 8 squared normal numbers is below 1 / 4.8^2 with a chance of 1e-8.


class _Coordinates:
    """Samples, less the one at time 0, in a basis that grows as they come."""

    def __init__(
        self, sample: Callable[[float], Array], layout: Layout, accuracy: float, progress: Progress
    ) -> None:
        self._sample, self._layout, self._accuracy = sample, layout, accuracy
        self._progress = progress
        self.first = sample(0.0)
        self.basis = OrthonormalBasis(layout, len(self.first))
        self.rounding = 16 * EPS * float(layout.norms(self.first))
        self.support = np.zeros(len(self.first), bool)
        self.variation = self.left_out = 0.0

    def __call__(self, times: Array) -> Array:
        parts = [np.zeros((0, 0))] * ((len(times) + _BATCH - 1) // _BATCH)
        # Batches spread over all the times find the scale of the data at once.
        for i in range(len(parts)):
            block = (
                np.array([self._sample(t) for t in times[i :: len(parts)].tolist()]) - self.first
            )
            self._progress.count(len(block))
            self.support |= block.any(axis=0)
            self.variation = max(self.variation, self._layout.norms(block).max())
            floor = self._accuracy * self.variation + self.rounding
            full = self.basis.size >= MAX_TERMS
            parts[i], left_out = self.basis.extend(block, 0, np.inf if full else floor)
            self.left_out = max(self.left_out, left_out.max())
        values = np.zeros((len(times), max(self.basis.size, 1)))
        for i, part in enumerate(parts):
            values[i :: len(parts)] = padded(part, values.shape[1]).T
        return values

    def check_repeatable(self, label: str) -> None:
        change = np.abs(self._sample(0.0) - self.first)
        if self._layout.any(change > 1e-9 * np.abs(self.first).max(initial=0)):
            raise ValueError(
                f"The update function of {label} gave other data when called again "
                "for t = 0. It is called in any order, so it must depend on t alone."
            )


def separate(
    source: Input, layout: Layout, scale: Array, t_end: float, tol: float, progress: Progress
) -> tuple[Array, Array, Piecewise]:
    """Sample `source` in time and compress it.

    What is left out is some vector of known size on the unknowns that the samples touched. Its
    effect is bounded through random vectors there, which become columns with no signal but with
    that size as their error.

    Args:
        source: An input with `sampling`.
        layout: That of its vectors.
        scale: By term of the input and unknown: what makes its entries comparable.
        t_end: The end time.
        tol: The tolerance of the model.
        progress: Counts the samples.

    Returns:
        The vectors at time 0, by term; the vectors of the change since, by column and term; and
        their signals.
    """
    assert source.sampling is not None
    accuracy = max(1e-6 * tol, 1e-13)
    with source.sampling() as vectors_at:

        def sample(t: float) -> Array:
            vectors = vectors_at(t)
            return (np.array([vectors[term] for term in source.vectors]) * scale).ravel()

        start = np.array(list(vectors_at(0.0).values()))
        samples = _Coordinates(sample, layout, accuracy, progress)
        samples.check_repeatable(source.signal.label)  # Or else the fit would chase noise.
        breaks = np.linspace(0, t_end, _FIRST_PIECES + 1)
        pieces = fit(
            samples,
            breaks,
            4 * accuracy,
            noise=0,
            max_pieces=_MAX_PIECES,
            floor=lambda: max(samples.rounding, samples.left_out),
        )
        samples.check_repeatable(source.signal.label)

    allowed = accuracy * samples.variation + samples.rounding
    mixing, remainder = agreed(layout.comm, lambda: _principal_columns(pieces, allowed))
    remainder = remainder + 3 * samples.left_out
    columns = mixing.shape[1] if samples.basis.size else 0
    probes = _PROBES if remainder.max() > 64 * EPS * samples.variation + 8 * samples.rounding else 0
    vectors = np.zeros((max(columns + probes, 1), len(samples.first)))
    vectors[:columns] = mixing[: samples.basis.size, :columns].T @ samples.basis.rows
    vectors[columns : columns + probes] = layout.random(probes) * samples.support
    coefficients = np.zeros((*pieces.coefficients.shape[:2], len(vectors)))
    coefficients[..., :columns] = pieces.coefficients @ mixing[:, :columns]
    errors = np.zeros((len(remainder), len(vectors)))
    errors[:, columns : columns + probes] = _PROBE_GAIN * remainder[:, None]
    signal = Piecewise(pieces.breaks, coefficients, errors)
    return start, vectors.reshape(len(vectors), *scale.shape) / scale, signal


def _principal_columns(pieces: Piecewise, allowed: float) -> tuple[Array, Array]:
    """The fewest mixtures of the columns that serve, and the error on each piece."""
    flat = pieces.coefficients.reshape(-1, pieces.columns)
    mixing = np.linalg.svd(compress(flat.T).T, full_matrices=False)[2].T
    peaks = np.abs(pieces.coefficients @ mixing).sum(axis=1)
    tails = np.sqrt(np.cumsum(peaks[:, ::-1] ** 2, axis=1))[:, ::-1]
    kept = int(np.count_nonzero(tails.max(axis=0) > allowed))
    dropped = tails[:, kept] if kept < mixing.shape[1] else 0
    return mixing[:, :kept], np.linalg.norm(pieces.errors, axis=1) + dropped
