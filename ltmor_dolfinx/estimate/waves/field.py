"""The error bound for waves. The manual's page of proofs for waves derives it."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...common.checks import EPS, ROUNDING, Array
from ...common.dense import column_norms
from ..certificates import FIELD_ROUNDING, Certificate, SolverErrors, total
from ..norms import known_energies
from .peaks.extents import Extents, Kind, Peaks
from .residual import WaveResidual
from .ringing import Ringing

DAMPING_SHIFT = 0.1
"""The theorem needs only that `C + DAMPING_SHIFT * M / T` be semi-definite."""

_SLACK = 0.03  # Of the residual's part: how loose a smaller part may be.
_FEW_DIRECTIONS = 12  # To find more of a residual would take longer than to sample all of it.
_CLEAR_GAIN = 0.5  # A guess at the other estimate must promise this factor, or it is not taken.


def _growth_rates(wave: WaveResidual) -> tuple[float, float]:
    """The rate of growth that the mass in the energy causes, and the norm's whole rate."""
    shift, half = wave.constants.shift, DAMPING_SHIFT * wave.constants.shift / 2
    coupling = shift**2 / float(np.hypot(shift, wave.lowest_frequency))
    return coupling, half + float(np.hypot(coupling, half))


class ErrorGrowth:
    """Bounds the norm of the error at all times, given a functional that drives it.

    Functionals come as coordinates whose norm is the reference dual norm. At order 1 the bound is
    that of the error's derivative.
    """

    def __init__(self, wave: WaveResidual, peaks: Peaks, order: int) -> None:
        self._wave, self._peaks, self._order = wave, peaks, order
        coupling, rate = _growth_rates(wave)
        self.growth = growth = peaks.growth(rate)
        self._of_variation = growth / np.sqrt(wave.constants.coercivity)
        self._of_peak = (1 + 2 * growth * coupling * peaks.end) / np.sqrt(wave.constants.coercivity)
        self._of_square = np.inf
        if wave.dissipation > 0:
            self._of_square = np.sqrt(peaks.growth(2 * rate) / (2 * wave.dissipation))
        self._of_impulse = growth / np.sqrt(wave.constants.mass_coercivity)
        self._highest_frequency = float(np.sqrt(wave.system.stability.fastest_rate))
        self._of_jump = order * self._of_impulse * self._highest_frequency

    def _by_damping(self, extents: Extents) -> Array:
        if np.isfinite(self._of_square):
            return self._of_square * extents.square
        return np.where(extents.square > 0, np.inf, 0)

    def _by_extents(self, extents: Extents) -> Array:
        by_parts = self._of_variation * extents.variation + self._of_peak * extents.peak
        return np.minimum(by_parts, self._by_damping(extents))

    @cached_property
    def gains(self) -> Array:
        """The bound for each entry of `s`, times a functional of norm 1."""
        gains = self._by_extents(self._peaks.of_rates if self._order else self._peaks.of_values)
        jumps = self._peaks.jumps
        gains[: len(jumps)] += self._of_jump * np.abs(jumps).sum(axis=1)
        return gains

    def crude(self, operator: Array) -> float:
        """The bound for `operator @ s` if nothing cancelled."""
        return float(np.linalg.norm(operator, axis=0) @ self.gains[: operator.shape[1]])

    def guesses(self, operator: Array) -> tuple[float, float]:
        """Return guesses from samples at two bounds: by the variation, and by the damping."""
        estimate = partial(self._peaks.guess, operator, self._order)
        damped = self._of_square * estimate("square") if np.isfinite(self._of_square) else np.inf
        return self._of_variation * estimate("variation"), damped

    def bound(self, operator: Array, slack: float = 0.0) -> float:
        """The bound for `operator @ s`, tight to about 2 times or to `slack`."""
        peaks, order, crude = self._peaks, self._order, self.crude(operator)
        if crude <= slack:
            return crude
        guess, damped = self.guesses(operator)
        slack = max(slack, _SLACK * min(guess, damped), ROUNDING * crude)
        operator, dropped = self._narrowed(operator, slack)

        def part(factor: float, kind: Kind) -> float:
            return factor * peaks.measure(operator, order, kind, slack / factor)

        best = part(self._of_square, "square") if np.isfinite(damped) else np.inf
        if guess < _CLEAR_GAIN * best:
            best = min(best, part(self._of_variation, "variation") + part(self._of_peak, "peak"))
        jumps = column_norms(operator[:, : len(peaks.jumps)].real, peaks.jumps)
        return min(crude, best + dropped + self._of_jump * float(jumps.sum()))

    def residual(self, slack: float) -> tuple[float, float]:
        """The bound for the residual, and the frequency above which its ringing is taken out."""
        wave, peaks = self._wave, self._peaks
        ringing = None if wave.dissipation > 0 else Ringing.of(wave, peaks)
        if ringing is None:
            return self.bound(wave.dual.operator, slack), np.inf
        (calm, residual), norm = ringing.removed(), self.growth * ringing.norm
        bound = ErrorGrowth(wave, calm, 0).bound(residual, max(slack, _SLACK * norm))
        # The ringing solves the equation on `W`, but for the error of the modes.
        misfits = np.linalg.norm(wave.dual.tested[:, len(peaks.jumps) :], axis=0)
        variations = ringing.amplitudes * (1 + np.abs(wave.states.modes.rates) * peaks.end)
        misfit = (self._of_variation + self._of_peak) * float(misfits @ variations)
        growth = peaks.growth(max(-wave.states.modes.rates.real.min(), 0))
        return bound + norm + min(norm + growth * misfit, growth * ringing.peak), ringing.cutoff

    def _narrowed(self, operator: Array, slack: float) -> tuple[Array, float]:
        """The operator in the few directions of a Krylov residual, and a bound on the rest."""
        gains = self.gains[: operator.shape[1]]
        rest, directions = operator * gains, list[Array]()
        while (sizes := np.linalg.norm(rest, axis=0)).sum() > slack:
            if len(directions) >= min(_FEW_DIRECTIONS, len(operator) / 2):
                return operator, 0.0
            column = rest[:, sizes.argmax()]
            direction = max(column.real, column.imag, key=np.linalg.norm)
            directions.append(direction / np.linalg.norm(direction))
            rest -= np.outer(directions[-1], directions[-1] @ rest)
        axes = np.linalg.qr(np.reshape(directions, (len(directions), len(operator))).T)[0]
        narrow = axes.T @ operator
        return narrow, self.crude(operator - axes @ narrow)

    def solver_errors(self, slack: float) -> SolverErrors:
        """Return what inexact solves add, for each functional; tight to `slack` in all."""
        dual = self._wave.dual
        result, width = dual.no_errors(), dual.state.shape[1]
        for name, factor in dual.factors.items():
            terms = dual.solver_errors[name][:, None] * factor
            result[name] = np.abs(terms) @ self.gains[: terms.shape[1]]
            if (crude := result[name].sum()) > slack and terms.shape[1] == width:
                root = np.sqrt(np.count_nonzero(result[name]))
                result[name] *= min(root * self.bound(terms, slack / root) / crude, 1)
        return result

    def data(self) -> float:
        """Return what the errors of the signals add. Only a support's are smooth within a piece."""
        wave, (errors, integrals) = self._wave, self._peaks.errors
        system, sources = wave.system, np.abs(wave.galerkin.sources)
        in_mass = np.abs(wave.galerkin.weights) @ system.wave_arrays.source_norms @ sources
        if self._order:
            return float(self._of_impulse * in_mass @ errors.variation)
        duals = wave.dual.source_norms
        is_load = sources[: len(system.boundary_columns)][~system.boundary_columns].any(axis=0)
        gains = np.where(is_load, self._by_damping(errors), self._by_extents(errors))
        by_duals = np.multiply(duals, gains, out=0 * duals, where=duals > 0)
        lifted = slice(system.known.count)
        energies = known_energies(wave.galerkin, wave.constants.shift**2)
        direct = np.sqrt(energies) @ np.abs(wave.galerkin.known)
        direct += np.sqrt(np.abs(wave.galerkin.mass.diagonal()[lifted])) @ np.abs(
            wave.galerkin.known_rates
        )
        by_mass = self._of_impulse * in_mass * integrals
        return float(np.minimum(by_mass, by_duals).sum() + direct @ errors.peak)

    def noise(self, slack: float) -> float:
        """Return what the rounding error of `E` adds to the bound."""
        wave = self._wave
        return self.bound(wave.system.noise @ wave.dual.state, slack)

    def rounding(self) -> float:
        """The allowance for the rounding of the modes and of their integration."""
        wave, columns = self._wave, len(self._wave.kicks)
        kicks = self.growth * wave.kicks @ self._peaks.of_values.variation[:columns]
        return float(
            ROUNDING * (self.crude(wave.dual.state) + self.crude(wave.dual.operator))
            + kicks * self._highest_frequency**self._order
        )

    def cancelled(self) -> float:
        """Return about what rounding leaves in the residual as its parts cancel, on any space."""
        dual = self._wave.dual
        return EPS * sum(
            self.crude(np.linalg.norm(dual.parts[name], axis=0)[:, None] * factor)
            for name, factor in dual.factors.items()
        )

    def dropped_load(self) -> float:
        """Return what a constant load adds to the bound, if it was dropped as rounding."""
        wave = self._wave
        return float(np.abs(wave.galerkin.weights) @ wave.system.dropped_load * self.gains[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveCertificate(Certificate):
    """A certificate whose norm is the largest over the run.

    Attributes:
        allowances: How much of `residual` is not that of the computed residual.
        noise: How much of that extended precision would remove.
    """

    allowances: float = 0.0
    noise: float = 0.0


def largest_norm(wave: WaveResidual, peaks: Peaks, energy: Array, mass: Array) -> Array:
    """Lower bounds on the peak of `energy(u, u) + mass(u', u')`, for `u` and for `u - u0`."""

    def lower(form: Array, operator: Array) -> Array:
        values, sizes = peaks.sampled(operator), peaks.magnitudes(operator)
        sizes = sizes * np.sqrt(np.abs(form.diagonal()))
        change = np.einsum("it,it->t", values[1:], form[1:, 1:] @ values[1:])
        whole = change + values[0] * (2 * form[0, 1:] @ values[1:] + form[0, 0] * values[0])
        rounding = ROUNDING * np.array([[sizes.sum()], [sizes[1:].sum()]]) ** 2
        return (np.array([whole, change]) - rounding).clip(0)

    squares = lower(energy, wave.dual.fields) + lower(mass, wave.velocities)
    return np.sqrt(squares.max(axis=1))


def wave_field(wave: WaveResidual, peaks: Peaks) -> WaveCertificate:
    """Bound the error of the solution on `W`, in its largest norm over the run."""
    if wave.constants.coercivity == 0 or not np.isfinite(peaks.growth(_growth_rates(wave)[1])):
        return WaveCertificate.unknown()
    growth_of = ErrorGrowth(wave, peaks, 0)
    norms = largest_norm(wave, peaks, wave.galerkin.energy(peaks.end**-2), wave.galerkin.mass)
    rounding = growth_of.rounding()
    residual, cutoff = growth_of.residual(rounding)
    slack = _SLACK * (residual + rounding)
    solver_errors = growth_of.solver_errors(slack)
    noise = growth_of.noise(slack)
    data = growth_of.data()
    of_offset = 0.0
    if residual + rounding > 0:  # Or else the body is at rest, and held to rounding.
        of_offset = FIELD_ROUNDING * norms[0] + growth_of.dropped_load()
    allowances = rounding + noise + of_offset
    typical = np.linalg.norm(peaks.sampled(wave.dual.operator)) / np.sqrt(peaks.samples.shape[1])
    # No larger space lowers these. The noise shows in the computed residual as well.
    floor = min(growth_of.guesses(wave.dual.tested)) + growth_of.cancelled() + noise + rounding
    # A shorter run weighs the displacement more, which its velocity bounds.
    factor = float(np.sqrt(2 - min(peaks.end * wave.constants.shift, 1) ** 2))
    error = factor * (residual + allowances + total(solver_errors) + data)
    return WaveCertificate(
        residual=factor * (residual + allowances),
        solver_errors={name: factor * errors for name, errors in solver_errors.items()},
        data=factor * data,
        rounding=factor * (allowances + min(floor, residual)),
        gain=residual / typical if typical else 1.0,
        size=float(norms.min()),
        scale=float(max(norms.min() - error, 0)),
        of_offset=factor * of_offset,
        allowances=factor * allowances,
        noise=factor * noise,
        cutoff=cutoff,
    )
