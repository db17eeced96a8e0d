"""Bounds on the norm in time of `Rows`, over each piece of a batch, from samples that suffice."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import compress
from ...signals import legendre
from ..integrators.batches import Batch
from ..integrators.response import Response
from ..integrators.rows import Rows
from .history import real_product
from .panels import Panels

_CHUNK = 2**17  # Numbers at a time, for the cache.
_MOST_WORK = 1e10  # Radians times rows times modes: some seconds. Faster modes count as envelopes.
_LEAST_WORK = 200  # For a radian, however few the rows and the modes.
_DECAYED = 30  # Time constants, after which an oscillation needs no more points.
_MANY_PIECES = 4  # Over the size of their data: then the samples of unit data serve them all.
_LARGEST_KERNEL = 2**23  # Numbers in those, for the memory.


def mean_norm(values: Array, power: float) -> Array:
    """Over the last axis: the mean of a power, and then its root."""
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
        """See `Response`; by mode, datum and piece."""
        forcing = np.tensordot(self.batch.length * self.gains, self.batch.signal, 1)
        return np.concatenate([forcing, self.batch.starts[:, None]], axis=1)

    @cached_property
    def amplitudes(self) -> Array:
        """Those of the transients, by mode and piece."""
        return (self.response.transient[:, None] @ self.data)[:, 0]

    @cached_property
    def magnitudes(self) -> tuple[Array, Array]:
        """Those of `data` and of `amplitudes`."""
        return np.abs(self.data), np.abs(self.amplitudes)

    def norms(self, rows: Rows, power: float, slack: float, end: float) -> Array:
        """By piece, bounds on the norm in `L^power` of (0, 1), in a run up to `end`."""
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
        panels = Panels.resolving(exponents[sampled], errors, degree)
        sampler, size = _Sampler(rows, degree, np.flatnonzero(sampled)), self._size(modes)
        is_shared = len(tails.T) > _MANY_PIECES * size
        is_shared &= size * len(rows.on_modes) * len(panels.points) < _LARGEST_KERNEL
        if is_shared:
            squares, rest = self._shared_squares(sampler, panels, power, slack)
            remainders = sizes[sampled].T @ panels.remainders(exponents[sampled])
            norms = panels.norms(squares, remainders + rest[:, None], power)
        else:
            norms = self._norms_in_chunks(sampler, panels, sizes[sampled], power)
        return norms + (means * ~sampled) @ sizes + tails[degree]

    def _signals(self, count: int, pieces: slice = slice(None)) -> list[Array]:
        """The signals and their derivatives, by column, degree and piece."""
        signals = [self.batch.signal[..., pieces]]
        while len(signals) < count:
            signals.append(
                legendre.derivative(signals[0].shape[1] - 1) @ signals[-1] / self.batch.length
            )
        return signals

    def _size(self, modes: slice) -> int:
        """How many real numbers describe one piece."""
        return math.prod(self.batch.signal.shape[:2]) + 2 * modes.stop

    def _values(self, sampler: "_Sampler", points: Array, pieces: slice) -> Array:
        """By row, point and piece."""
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

    def _norms_in_chunks(
        self, sampler: "_Sampler", panels: Panels, sizes: Array, power: float
    ) -> Array:
        count = max(_CHUNK // ((2 * panels.degree + 1) * max(*sampler.rows.on_modes.shape, 1)), 1)
        step, norms = max(count // len(panels), 1), np.zeros((2, len(self.batch.pieces)))
        for first in range(0, len(panels), count):
            part = panels.part(first, count)
            remainders = part.remainders(self.response.exponents[sampler.transients])
            for pieces in (slice(p, p + step) for p in range(0, norms.shape[1], step)):
                values = self._values(sampler, part.points, pieces)
                squares = np.einsum("rkp,rkp->pk", values, values)
                norms[1, pieces] = part.norms(squares, sizes[:, pieces].T @ remainders, power)
            norms[0] = np.linalg.norm(norms, power, axis=0)
        return norms[0]

    def _shared_squares(
        self, sampler: "_Sampler", panels: Panels, power: float, slack: float
    ) -> tuple[Array, Array]:
        """By piece: the squares of the main shapes at the points, and a bound on the others."""
        batch, count = self.batch, len(sampler.rows.rates)
        units = np.eye(self._size(slice(count)))
        signal, real, imaginary = np.vsplit(units, [len(units) - 2 * count, len(units) - count])
        unit = Batch(
            0,
            batch.length,
            units[0],
            signal.reshape(*batch.signal.shape[:2], -1),
            real + 1j * imaginary,
        )
        unit = replace(unit, starts=np.pad(unit.starts, [(0, len(self.gains) - count), (0, 0)]))
        kernel = Pieces(unit, self.response, self.gains)._values(
            sampler, panels.points, slice(None)
        )
        axes, triangle = np.linalg.qr(kernel.reshape(-1, len(units)))
        starts = batch.starts[:count]
        images = triangle @ np.vstack(
            [batch.signal.reshape(len(signal), -1), starts.real, starts.imag]
        )
        shapes = np.linalg.eigh(images @ images.T)[1]  # The least first.
        images = shapes.T @ images
        rests = np.sqrt(np.cumsum(images**2, axis=0))
        dropped = int(np.count_nonzero(mean_norm(rests, power) <= slack))
        kernel = (axes @ shapes[:, dropped:]).reshape(*kernel.shape[:2], len(shapes) - dropped)
        squares = np.empty((kernel.shape[1], images.shape[1]))
        for point, square in enumerate(squares):
            values = compress(kernel[:, point].T).T @ images[dropped:]
            np.einsum("rp,rp->p", values, values, out=square)
        return squares.T, rests[dropped - 1] if dropped else 0 * squares[0]


@dataclass(frozen=True, eq=False)
class _Sampler:
    """What is sampled of some rows: their polynomials up to a degree, and some transients."""

    rows: Rows
    degree: int
    transients: Array


def _by_row(operator: Array, by_mode: Array) -> Array:
    modes, *shape = by_mode.shape
    flat = by_mode.reshape(modes, math.prod(shape))
    return real_product(operator, flat).reshape(len(operator), *shape)
