"""Bounds on the norm in time of `ModalRows`, on each piece, from samples that suffice."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....common.checks import EPS, Array
from ....common.dense import compress, real_part_of_product
from ....common.work import charge
from ....integrate.modal.batches import Batch
from ....integrate.modal.response import Response
from ....integrate.modal.rows import ModalRows
from ....signals import legendre
from .panels import Panels

_CHUNK = 2**17  # Numbers at a time, for the cache.
_MOST_WORK = 1e10  # Radians times rows times modes: some seconds. Faster modes count as envelopes.
_LEAST_WORK = 200  # For a radian, however few the rows and the modes.
_DECAYED = 30  # Time constants, after which an oscillation needs no more points.
_FEW_PIECES, _PEAK_DENSITY = 100, 3  # For so few, more points bring a peak from 1.41 to 1.15 times.
_MANY_PIECES = 2  # Over the size of their data: then the samples of a few mixtures serve them all.
_MIXING = 1.0  # What mixing costs a piece, in products for each square of that size.
_SAMPLE, _PRODUCT, _EXPONENTIAL = 1e-7, 2e-10, 2e-8  # Seconds at a point; by entry; by transient.
_MIXED_CHUNK, _LARGEST_MIXED = 2**21, 2**24  # Numbers in those: at a time, and in one panel.

MOST_RADIANS = 2e5
"""The most that a proof samples on one piece. With more, each solve would take seconds."""


def mean_norm(values: Array, power: float) -> Array:
    """Return the root of the mean of a power of `values`, over their last axis."""
    return np.linalg.norm(values, power, axis=-1) / values.shape[-1] ** (1 / power)


def decay_norms(exponents: Array, power: float) -> Array:
    """Bounds on the norms of `exp(-x tau)` in `L^power` of (0, 1)."""
    growth = np.exp(np.maximum(-exponents.real, 0))
    if power == math.inf:
        return growth
    return growth / np.maximum(power * exponents.real, 1) ** (1 / power)


@dataclass(frozen=True, eq=False)
class Pieces:
    """A batch, with the closed form of its modes."""

    batch: Batch
    response: Response
    gains: Array

    @cached_property
    def data(self) -> Array:
        """The forcing and the start that a `Response` takes, by mode, datum and piece."""
        return self.batch.data(self.gains)

    @cached_property
    def amplitudes(self) -> Array:
        """The amplitudes of the transients, by mode and piece."""
        return (self.response.transient[:, None] @ self.data)[:, 0]

    @cached_property
    def magnitudes(self) -> tuple[Array, Array]:
        """The absolute values of `data` and of `amplitudes`."""
        return np.abs(self.data), np.abs(self.amplitudes)

    def norms(self, rows: ModalRows, power: float, slack: float, end: float) -> Array:
        """Return by piece a bound on the rows in `L^power` of (0, 1), in a run up to `end`."""
        modes, weights = slice(len(rows.rates)), np.linalg.norm(rows.on_modes, axis=0)
        exponents, (data, amplitudes) = self.response.exponents[modes], self.magnitudes
        sizes = weights[:, None] * amplitudes[modes]

        # Transients that are too small to matter, or too fast to sample, count by their envelopes.
        means, typical = decay_norms(exponents, power), mean_norm(sizes, power)
        order, sampled = np.argsort(means * typical), np.zeros(len(means), bool)
        sampled[order] = np.cumsum((means * typical)[order]) > slack
        radians = np.abs(exponents.imag) / np.maximum(exponents.real / _DECAYED, 1)
        work = max(rows.on_modes.size, _LEAST_WORK) * radians * end / self.batch.length
        sampled &= work < _MOST_WORK

        # So do the highest degrees of the polynomials.
        polynomial = weights[:, None, None] * np.abs(self.response.polynomial[modes])
        terms = np.tensordot(polynomial, data[modes], ([0, 2], [0, 1]))
        for on_signal, signal in zip(
            rows.on_signals, self._signals(len(rows.on_signals)), strict=True
        ):
            terms[: signal.shape[1]] += np.tensordot(
                np.linalg.norm(on_signal, axis=0), np.abs(signal), 1
            )
        tails = np.vstack([np.cumsum(terms[::-1], axis=0)[-2::-1], 0 * terms[:1]])
        degree = int(np.argmax(mean_norm(tails, power) <= slack))

        errors = slack / (np.count_nonzero(sampled) * typical[sampled])
        if radians[sampled].max(initial=0) > MOST_RADIANS:
            charge(math.inf)
        panels = Panels.resolving(exponents[sampled], errors, degree)
        if power == math.inf and len(tails.T) < _FEW_PIECES:
            panels = replace(panels, density=_PEAK_DENSITY)
        sampler = _Sampler(rows, degree, np.flatnonzero(sampled), power, slack)
        norms = self._sampled_norms(sampler, panels, sizes[sampled])
        return norms + (means * ~sampled) @ sizes + tails[degree]

    def _signals(self, count: int, pieces: slice = slice(None)) -> list[Array]:
        """The signals and their derivatives, by column, degree and piece."""
        signals = [self.batch.signal[..., pieces]]
        while len(signals) < count:
            signals.append(
                legendre.derivative(signals[0].shape[1] - 1) @ signals[-1] / self.batch.length
            )
        return signals

    def _values(self, sampler: "_Sampler", points: Array, pieces: slice) -> Array:
        """The sampled part of the rows, by row, point and piece."""
        rows, terms, sampled = sampler.rows, slice(sampler.degree + 1), sampler.transients
        modes = slice(len(rows.rates))
        smooth = _by_row(
            rows.on_modes, self.response.polynomial[modes, terms] @ self.data[modes, :, pieces]
        )
        for on_signal, signal in zip(
            rows.on_signals, self._signals(len(rows.on_signals), pieces), strict=True
        ):
            smooth[:, : signal.shape[1]] += np.tensordot(on_signal, signal[:, terms], 1)
        values = legendre.values(points, sampler.degree) @ smooth
        if len(sampled):
            transients = (
                self.response.decay(points, sampled)[..., None]
                * self.amplitudes[sampled, None, pieces]
            )
            values += _by_row(rows.on_modes[:, sampled], transients)
        return values

    def _sampled_norms(self, sampler: "_Sampler", panels: Panels, sizes: Array) -> Array:
        """The norm of the sampled part on each piece, taken a few panels and pieces at a time."""
        batch, height = self.batch, panels.width * max(*sampler.rows.on_modes.shape, 1)
        size = math.prod(batch.signal.shape[:2]) + 2 * len(batch.starts)
        is_mixed = len(batch.pieces) > _MANY_PIECES * size and height * size < _LARGEST_MIXED
        work = len(panels) * panels.width * sampler.rows.on_modes.size
        is_mixed &= work > _MIXING * size**2
        cost = (
            _SAMPLE + _PRODUCT * sampler.rows.on_modes.size + _EXPONENTIAL * len(sampler.transients)
        )
        charge(len(panels) * panels.width * (size if is_mixed else len(batch.pieces)) * cost)
        count = max(_MIXED_CHUNK // size // height if is_mixed else _CHUNK // height, 1)
        step = len(batch.pieces) if is_mixed else max(count // len(panels), 1)
        norms = np.zeros((2, len(batch.pieces)))
        for part in (panels.part(first, count) for first in range(0, len(panels), count)):
            remainders = sizes.T @ part.remainders(self.response.exponents[sampler.transients])
            for pieces in (slice(p, p + step) for p in range(0, len(batch.pieces), step)):
                if is_mixed:
                    squares, rest = self._mixed_squares(sampler, part.points)
                    remainders += rest[:, None]
                else:
                    values = self._values(sampler, part.points, pieces)
                    squares = np.einsum("rkp,rkp->pk", values, values)
                norms[1, pieces] = part.norms(squares, remainders[pieces], sampler.power)
            norms[0] = np.linalg.norm(norms, sampler.power, axis=0)
        return norms[0]

    @cached_property
    def _mixtures(self) -> tuple["Pieces", Array]:
        """A few pieces of which all are mixtures, and orthonormal rows with their weights."""
        batch, (columns, terms, _) = self.batch, self.batch.signal.shape
        data = np.vstack(
            [batch.signal.reshape(columns * terms, -1), batch.starts.real, batch.starts.imag]
        )
        weights, triangle = np.linalg.qr(data.T)
        signal, real, imaginary = np.vsplit(
            triangle.T, [columns * terms, len(data) - len(batch.starts)]
        )
        mixed = replace(
            batch, signal=signal.reshape(columns, terms, -1), starts=real + 1j * imaginary
        )
        return replace(self, batch=mixed), weights.T

    def _mixed_squares(self, sampler: "_Sampler", points: Array) -> tuple[Array, Array]:
        """The squares of the main shapes by piece and point, and by piece a bound on the rest."""
        mixtures, weights = self._mixtures
        values = mixtures._values(sampler, points, slice(None))
        flat = values.reshape(-1, len(weights))
        sizes, shapes = np.linalg.eigh(flat.T @ flat)  # The least first.
        weights = shapes.T @ weights
        sizes = np.abs(sizes) + len(sizes) * EPS * sizes[-1]
        rests = np.sqrt(np.cumsum(sizes[:, None] * weights**2, axis=0))
        dropped = int(np.count_nonzero(mean_norm(rests, sampler.power) <= sampler.slack))
        values = (flat @ shapes[:, dropped:]).reshape(*values.shape[:2], len(sizes) - dropped)
        squares = np.empty((len(points), weights.shape[1]))
        for point, square in enumerate(squares):
            main = compress(values[:, point].T).T @ weights[dropped:]
            np.einsum("rp,rp->p", main, main, out=square)
        return squares.T, rests[dropped - 1] if dropped else 0 * squares[0]


@dataclass(frozen=True, eq=False)
class _Sampler:
    """What is sampled of some rows: their polynomials up to a degree, and some transients."""

    rows: ModalRows
    degree: int
    transients: Array
    power: float
    slack: float


def _by_row(operator: Array, by_mode: Array) -> Array:
    modes, *shape = by_mode.shape
    flat = by_mode.reshape(modes, math.prod(shape))
    return real_part_of_product(operator, flat).reshape(len(operator), *shape)
