"""The main directions of the residuals of some runs, in each band of frequencies.

They are found from random mixtures over the times and the runs, so no dual norm is needed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...common.checks import EPS, TINY, Array
from ...estimate.nested.fits import sound_times
from ...estimate.nested.samples import Samples
from ...estimate.nested.survey import Survey
from ...integrate.nonlinear.fluxes import motion
from ...integrate.nonlinear.states import NonlinearStates
from ...linalg.ranks import on_first_rank, shared_errors
from ...linalg.sparse import weighted_sum
from ..space.reductor import Reductor

_BIN = 3.0  # The time over which a band takes means, times the frequency at its end.
_PEAK = 0.25  # The power of its share of the run, over which a brief band counts for outputs.
_NOISE = 4 * EPS  # Of the largest summand. A smaller residual is rounding.
_GRAM_RANGE = 1e-6  # Of the largest direction: what a Gram matrix still resolves.


@dataclass(frozen=True, eq=False)
class Band:
    """The residual near one real Laplace point.

    Attributes:
        directions: Rows on the free unknowns, the main one first.
        errors: For each, about the error that it leaves.
    """

    shift: float
    directions: Array
    errors: Array


def residual_bands(
    reductor: Reductor,
    runs: Iterable[tuple[Samples, float]],
    shifts: Sequence[float],
    counts: Sequence[int],
    by_peaks: bool,
) -> list[Band]:
    """Return the directions of the residual near each of some ascending points. Collective.

    Args:
        reductor: The trial space.
        runs: This rank's share of the solutions on it, each with its weight.
        shifts: The points.
        counts: How many directions to find in each band.
        by_peaks: Whether a brief error counts as much as a lasting one, as it does in an output.
    """
    system, layout, size = reductor.system, reductor.system.free.layout, reductor.space.size
    shape = len(system.reference), sum(counts)
    mixtures = {name: np.zeros((*shape, size)) for name in system.free.operators}
    mixtures["sources"] = np.zeros((*shape, reductor.sources.loads.shape[1]))
    fitted = [fit.reduced for fit in reductor.terms.fits] if reductor.terms else []
    of_terms = [np.zeros((len(t.operators), sum(counts), t.operators.shape[2])) for t in fitted]
    random = np.random.default_rng([size, layout.comm.rank])
    with shared_errors(layout.comm):
        for samples, weight in runs:
            tests = _tests(samples.survey, shifts, counts, by_peaks, random)
            if fitted:
                tests = tests * sound_times(samples)
                _add_nonlinear_mixtures(of_terms, samples, weight * tests)
            _add_mixtures(mixtures, samples, weight * tests)

    sources = layout.sum(mixtures.pop("sources"))
    residuals = np.hstack([*sources]) @ reductor.sources.loads.reshape(
        sources[:, 0].size, layout.local_size
    )
    largest = np.maximum(residuals.max(axis=0), -residuals.min(axis=0))
    for name, terms in system.free.operators.items():
        for term, matrix in terms.items() if size else ():
            fields = layout.sum(mixtures[name][term]) @ reductor.space.rows
            residuals -= matrix(fields)
            largest = np.maximum(largest, np.abs(matrix.diagonal * fields[0]))
    if reductor.terms is not None:
        residuals -= reductor.terms.images([layout.sum(each) for each in of_terms])
    parts = zip(shifts, np.vsplit(residuals, np.cumsum(counts[:-1], dtype=int)), strict=True)
    return [_band(reductor, *each, largest) for each in parts]


def _tests(
    survey: Survey,
    shifts: Sequence[float],
    counts: Sequence[int],
    by_peaks: bool,
    random: np.random.Generator,
) -> Array:
    """Random rows over the times, so many for each band, as Haar's wavelets part the bands."""
    weights = survey.weights[:, None]
    noise = np.sqrt(weights) * random.standard_normal((len(weights), max(counts)))
    means, shares = [0 * noise], [1.0]
    for slower, faster in pairwise(shifts):
        bins = np.floor(survey.times * np.sqrt(slower * faster) / _BIN)
        firsts, sizes = np.unique(bins, return_index=True, return_counts=True)[1:]
        totals = np.add.reduceat(weights, firsts)
        means.append(
            weights * np.repeat(np.add.reduceat(noise, firsts) / totals.clip(TINY), sizes, 0)
        )
        shares.append(float(totals[sizes > 1].clip(None, _BIN / slower / survey.times[-1]).sum()))
    bands = zip(pairwise([*means, noise]), counts, shares, strict=True)
    return np.hstack(
        [
            (fine - coarse)[:, :count] / (share or 1) ** (by_peaks * _PEAK)
            for (coarse, fine), count, share in bands
        ]
    ).T


def _add_mixtures(mixtures: dict[str, Array], samples: Samples, tests: Array) -> None:
    """Add the factor on each operator and source, by affine term, under each row of `tests`."""
    galerkin, excitation = samples.states.galerkin, samples.survey.excitation
    setting, is_heat = galerkin.setting, galerkin.system.equation.order == 1
    factors = {"sources": excitation.values @ galerkin.sources.T}
    for name, order in galerkin.system.equation.derivatives.items():
        factors[name] = samples.motion[0] if is_heat and not order else samples.derivative(order)
    for name, values in factors.items():
        mixtures[name] += galerkin.weights[:, None, None] * (tests @ values)
    for term in setting.terms.tolist():
        deviations = setting.weights_at(excitation.times)[:, term] - galerkin.weights[term]
        for name in "sources", "stiffness":
            mixtures[name][term] += (tests * deviations) @ factors[name]


@np.errstate(all="ignore")
def _add_nonlinear_mixtures(mixtures: list[Array], samples: Samples, tests: Array) -> None:
    """Add the factor on each operator of each nonlinear term, under each row of `tests`."""
    states = samples.states
    assert isinstance(states, NonlinearStates)
    (signals, fields), (_, rates) = motion(states, samples.trajectory, samples.survey.excitation, 1)
    for total, term in zip(mixtures, states.nonlinearity.terms, strict=True):
        weights = np.nan_to_num(term.weights(fields, signals), posinf=0, neginf=0)
        factors = fields[:, :1]
        if term.order is not None:
            known = (rates if term.order else fields)[:, : states.galerkin.system.known.count]
            factors = np.hstack([known, samples.derivative(term.order)])
        for own, weight in zip(total, weights.T, strict=True):
            own += (tests * weight) @ factors


def _band(reductor: Reductor, shift: float, residuals: Array, largest: Array) -> Band:
    """The POD of some residuals, in about the energy of the errors that they leave at `shift`."""
    system, pencil, layout = reductor.system, reductor.system.free, reductor.system.free.layout
    diagonal = sum(
        weighted_sum(
            {q: np.abs(a.diagonal) for q, a in pencil.operators[name].items()},
            factor.real * np.abs(system.reference),
        )
        for name, factor in pencil.equation.pencil(shift).items()
    )
    energy = reductor.space.basis.diagonal
    scale = np.sqrt(energy) / np.maximum(diagonal, energy)
    scaled = residuals * scale
    gram, noise = layout.sum(scaled @ scaled.T), _NOISE * layout.norms(largest * scale)
    squares, mixtures = on_first_rank(layout.comm, lambda: np.linalg.eigh(gram))
    sizes = np.sqrt(np.abs(squares[::-1]))
    kept = sizes > max(noise, _GRAM_RANGE * sizes[0], TINY)
    directions = (mixtures[:, ::-1][:, kept] / sizes[kept]).T @ residuals
    return Band(shift, directions, sizes[kept])
