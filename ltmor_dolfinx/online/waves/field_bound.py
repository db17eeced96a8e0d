"""The error bound for waves. The manual's page on waves has the proof."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import column_norms
from ..bounds.field import FIELD_ROUNDING, Certificate
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, History
from .dynamics import WaveDynamics
from .history import Extents, Kind, WaveHistory
from .ringing import Ringing

DAMPING_SHIFT = 0.1
"""The theorem needs only that `C + DAMPING_SHIFT * M / T` be semi-definite."""

_SLACK = 0.03  # Of the residual's part: how loose a smaller part may be.
_FEW_DIRECTIONS = 12  # To find more of a residual would take longer than to sample all of it.
_CLEAR_GAIN = 0.5  # A guess at the other estimate must promise this factor, or it is not taken.


def _growth_rates(dynamics: WaveDynamics) -> tuple[float, float]:
    """What the mass in the energy adds to the rate at which the norm can grow; and that rate."""
    shift, half = dynamics.shift, DAMPING_SHIFT * dynamics.shift / 2
    coupling = shift**2 / float(np.hypot(shift, dynamics.lowest_frequency))
    return coupling, half + float(np.hypot(coupling, half))


class Stability:
    """From a functional that drives the error to a bound on the norm of the error at all times.

    Functionals come as coordinates whose norm is the reference dual norm. At level 1 the bound is
    that of the error's derivative.
    """

    def __init__(self, dynamics: WaveDynamics, history: WaveHistory, level: int) -> None:
        self._dynamics, self._history, self._level = dynamics, history, level
        coupling, rate = _growth_rates(dynamics)
        self.growth = growth = history.growth(rate)
        self._of_variation = growth / np.sqrt(dynamics.coercivity)
        self._of_peak = (1 + 2 * growth * coupling * history.end) / np.sqrt(dynamics.coercivity)
        self._of_square = np.inf
        if dynamics.dissipation > 0:
            self._of_square = np.sqrt(history.growth(2 * rate) / (2 * dynamics.dissipation))
        self._of_impulse = growth / np.sqrt(dynamics.mass_coercivity)
        self._highest_frequency = float(np.sqrt(dynamics.system.fastest_rate))
        self._of_jump = level * self._of_impulse * self._highest_frequency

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
        gains, jumps = self._by_extents(self._history.extents(self._level)), self._history.jumps
        gains[: len(jumps)] += self._of_jump * np.abs(jumps).sum(axis=1)
        return gains

    def crude(self, operator: Array) -> float:
        """The bound for `operator @ s` if nothing cancelled."""
        return float(np.linalg.norm(operator, axis=0) @ self.gains[: operator.shape[1]])

    def guesses(self, operator: Array) -> tuple[float, float]:
        """At the bounds by the variation and by the damping, from samples."""
        estimate = partial(self._history.estimate, operator, self._level)
        damped = self._of_square * estimate("square") if np.isfinite(self._of_square) else np.inf
        return self._of_variation * estimate("variation"), damped

    def bound(self, operator: Array, slack: float = 0.0) -> float:
        """The bound for `operator @ s`, tight to about 2 times or to `slack`."""
        history, level, crude = self._history, self._level, self.crude(operator)
        if crude <= slack:
            return crude
        guess, damped = self.guesses(operator)
        slack = max(slack, _SLACK * min(guess, damped), ROUNDING * crude)
        operator, dropped = self._narrowed(operator, slack)

        def part(factor: float, kind: Kind) -> float:
            return factor * history.measure(operator, level, kind, slack / factor)

        best = part(self._of_square, "square") if np.isfinite(damped) else np.inf
        if guess < _CLEAR_GAIN * best:
            best = min(best, part(self._of_variation, "variation") + part(self._of_peak, "peak"))
        jumps = column_norms(operator[:, : len(history.jumps)].real, history.jumps)
        return min(crude, best + dropped + self._of_jump * float(jumps.sum()))

    def residual(self, slack: float) -> tuple[float, float]:
        """The bound for the residual, and the frequency above which its ringing is taken out."""
        dynamics, history = self._dynamics, self._history
        ringing = None if dynamics.dissipation > 0 else Ringing.of(dynamics, history)
        if ringing is None:
            return self.bound(dynamics.residual, slack), np.inf
        (calm, residual), norm = ringing.removed(), self.growth * ringing.norm
        bound = Stability(dynamics, calm, 0).bound(residual, max(slack, _SLACK * norm))
        # The ringing solves the equation on `W`, but for the error of the modes.
        misfits = np.linalg.norm(dynamics.imbalance[:, len(history.jumps) :], axis=0)
        variations = ringing.amplitudes * (1 + np.abs(dynamics.modes.rates) * history.end)
        misfit = (self._of_variation + self._of_peak) * float(misfits @ variations)
        growth = history.growth(max(-dynamics.modes.rates.real.min(), 0))
        return bound + norm + min(norm + growth * misfit, growth * ringing.peak), ringing.cutoff

    def _narrowed(self, operator: Array, slack: float) -> tuple[Array, float]:
        """In the few directions that a Krylov residual has, and the bound for the others."""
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

    def defects(self, slack: float) -> Array:
        """What inexact solves add, by generator; tight to `slack` in all."""
        dynamics, width = self._dynamics, self._dynamics.fields.shape[1]
        result = np.zeros(len(dynamics.defects))
        for part, coefficients in dynamics.coefficients:
            terms = dynamics.defects[part, None] * coefficients
            result[part] = np.abs(terms) @ self.gains[: terms.shape[1]]
            if (total := result[part].sum()) > slack and terms.shape[1] == width:
                root = np.sqrt(np.count_nonzero(result[part]))
                result[part] *= min(root * self.bound(terms, slack / root) / total, 1)
        return result

    def data(self) -> float:
        """What the errors of the signals add. Only a support's count as smooth within a piece."""
        dynamics, (errors, integrals) = self._dynamics, self._history.errors
        system, sources = dynamics.system, np.abs(dynamics.sources)
        in_mass = np.abs(dynamics.weights) @ system.wave_arrays.source_norms @ sources
        if self._level:
            return float(self._of_impulse * in_mass @ errors.variation)
        duals = np.linalg.norm(dynamics.source_residual, axis=0)
        duals += dynamics.defects[system.generators[0]] @ sources
        is_load = sources[: len(system.boundary_columns)][~system.boundary_columns].any(axis=0)
        gains = np.where(is_load, self._by_damping(errors), self._by_extents(errors))
        by_duals = np.multiply(duals, gains, out=0 * duals, where=duals > 0)
        lifted = slice(dynamics.free.start)
        energies = np.abs(dynamics.energy(dynamics.shift**2).diagonal()[lifted])
        direct = np.sqrt(energies) @ np.abs(dynamics.known)
        direct += np.sqrt(np.abs(dynamics.mass.diagonal()[lifted])) @ np.abs(dynamics.known_rates)
        by_mass = self._of_impulse * in_mass * integrals
        return float(np.minimum(by_mass, by_duals).sum() + direct @ errors.peak)

    def noise(self, slack: float) -> float:
        """What the rounding error of `E` adds."""
        dynamics = self._dynamics
        return self.bound(dynamics.system.noise @ dynamics.fields[dynamics.free], slack)

    def rounding(self) -> float:
        """The allowance for the rounding of the modes and of their integration."""
        dynamics, columns = self._dynamics, len(self._dynamics.kicks)
        kicks = self.growth * dynamics.kicks @ self._history.extents(0).variation[:columns]
        return float(
            ROUNDING * (self.crude(dynamics.fields[dynamics.free]) + self.crude(dynamics.residual))
            + kicks * self._highest_frequency**self._level
        )

    def cancelled(self) -> float:
        """About what the rounding of the generators leaves in the residual, on any space."""
        norms, total = np.linalg.norm(self._dynamics.generators, axis=0), 0.0
        for part, coefficients in self._dynamics.coefficients:
            total += self.crude(norms[part, None] * coefficients)
        return EPS * total

    def flushed(self) -> float:
        """What a constant load adds that was dropped as rounding."""
        dynamics = self._dynamics
        return float(np.abs(dynamics.weights) @ dynamics.system.flushed * self.gains[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class WaveCertificate(Certificate):
    """A certificate whose norm is the largest over the run.

    Attributes:
        allowances: How much of `residual` is not that of the computed residual.
        noise: How much of that extended precision would remove.
    """

    allowances: float = 0.0
    noise: float = 0.0


def largest_norm(dynamics: WaveDynamics, history: WaveHistory, energy: Array, mass: Array) -> Array:
    """Lower bounds on the peak of `energy(u, u) + mass(u', u')`, for `u` and for `u - u0`."""

    def lower(form: Array, operator: Array) -> Array:
        values, sizes = history.sampled(operator), history.magnitudes(operator)
        sizes = sizes * np.sqrt(np.abs(form.diagonal()))
        change = np.einsum("it,it->t", values[1:], form[1:, 1:] @ values[1:])
        whole = change + values[0] * (2 * form[0, 1:] @ values[1:] + form[0, 0] * values[0])
        doubts = ROUNDING * np.array([[sizes.sum()], [sizes[1:].sum()]]) ** 2
        return (np.array([whole, change]) - doubts).clip(0)

    squares = lower(energy, dynamics.fields) + lower(mass, dynamics.velocities)
    return np.sqrt(squares.max(axis=1))


def certify(
    dynamics: Dynamics, history: History, sharp: bool = False, tol: float | None = None
) -> Certificate:
    """Bound the error of the solution on `W`. It is always sharp, and so found only once."""
    assert isinstance(dynamics, WaveDynamics) and isinstance(history, WaveHistory)
    if history.certificate is None:
        history.certificate = _certify(dynamics, history)
    return history.certificate


def _certify(dynamics: WaveDynamics, history: WaveHistory) -> WaveCertificate:
    if dynamics.coercivity == 0 or not np.isfinite(history.growth(_growth_rates(dynamics)[1])):
        return WaveCertificate(np.inf, np.zeros(0), 0.0, 0.0, np.inf, 0.0, 0.0)
    stability = Stability(dynamics, history, 0)
    norms = largest_norm(dynamics, history, dynamics.energy(history.end**-2), dynamics.mass)
    rounding = stability.rounding()
    residual, cutoff = stability.residual(rounding)
    slack = _SLACK * (residual + rounding)
    defects, noise, data = stability.defects(slack), stability.noise(slack), stability.data()
    of_offset = 0.0
    if residual + rounding > 0:  # Or else the body is at rest, and held to rounding.
        of_offset = FIELD_ROUNDING * norms[0] + stability.flushed()
    allowances = rounding + noise + of_offset
    typical = np.linalg.norm(history.sampled(dynamics.residual)) / np.sqrt(history.samples.shape[1])
    # No larger space lowers these. The noise shows in the computed residual as well.
    floor = min(stability.guesses(dynamics.imbalance)) + stability.cancelled() + noise + rounding
    # A shorter run weighs the displacement more, which its velocity bounds.
    factor = float(np.sqrt(2 - min(history.end * dynamics.shift, 1) ** 2))
    error = factor * (residual + allowances + defects.sum() + data)
    return WaveCertificate(
        residual=factor * (residual + allowances),
        defects=factor * defects,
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
