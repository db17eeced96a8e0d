"""The error bound. The manual's page on the bound has the proof."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...common.checks import EPS, Array
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, History, contract
from ..small_model import SmallModel

# How loose a part of the bound may be, where a tight one would cost more.
SLACK, _SHARP_SLACK = 1e-3, 1e-2  # Of the tolerance. A sharp norm is within about 2 times anyway.
_MINOR_SLACK = 1e-2  # Of the residual, for the defects and the noise.

ROUNDING_MARGIN = 8  # A bound comes no closer to its own allowance for rounding.

_ONE_STEP = 1 - 1e-14  # Of the run: the rounding of `1 / T` times `T`.
FIELD_ROUNDING = 4 * EPS  # Of the sum of `u0` and its change.


@dataclass(frozen=True)
class DualNorms:
    """Norms in time of the functionals that drive the error of the free unknowns.

    Attributes:
        residual: The residual, with its defects.
        data: The error of the signals.
        peak_data: The same at its worst time, where that is known.
        noise: The rounding error of `E`.
        flushed: The constant load that was dropped as rounding.
    """

    residual: float = np.inf
    data: float = 0.0
    peak_data: float = 0.0
    noise: float = 0.0
    flushed: float = 0.0


@dataclass(frozen=True, eq=False)
class Certificate:
    """A bound on the error of the solution on `W`, in parts that add up.

    Attributes:
        residual: The part from the residual, which a larger `W` lowers.
        defects: The part from inexact linear solves, for each generator.
        data: The part from the approximation of the signals.
        rounding: How much of `residual` is an allowance for rounding.
        gain: The factor from the dual norm of the residual to its part.
        size: The smaller of the norms of `u` and `u - u0` on `W`.
        scale: A lower bound on the same for the finite element solution.
        dual_norms: For heat: what drives the error, before `gain`.
        of_offset: How much of `rounding` is that of the field itself and of a flushed load.
        cutoff: The frequency above which the residual does not count.
    """

    residual: float
    defects: Array
    data: float
    rounding: float
    gain: float
    size: float
    scale: float
    dual_norms: DualNorms = field(default_factory=DualNorms)
    of_offset: float = 0.0
    cutoff: float = np.inf

    @property
    def error(self) -> float:
        """The absolute bound."""
        return self.residual + float(self.defects.sum()) + self.data

    def without_offset(self) -> "Certificate":
        """For a response that is only ever added to a larger one."""
        residual, rounding = self.residual - self.of_offset, self.rounding - self.of_offset
        scale = self.scale + self.of_offset * (self.scale > 0)
        return replace(self, residual=residual, rounding=rounding, scale=scale, of_offset=0.0)

    def relative(self, distance: float = 0.0) -> float:
        """The relative bound for a field at `distance` from the solution on `W`."""
        error = self.error + distance
        if error == 0:
            return 0.0
        return float(error / self.scale) if self.scale > 0 and np.isfinite(error) else np.inf


def certify(
    dynamics: Dynamics, history: History, sharp: bool = False, tol: float | None = None
) -> Certificate:
    """Bound the error of the solution on `W`.

    Args:
        dynamics: The system.
        history: Its solution.
        sharp: Whether to be tight even far below the tolerance.
        tol: The relative error that matters, if it is below the tolerance of `dynamics`.
    """
    system, shift = dynamics.system, max(dynamics.shift, 1 / history.end)
    abscissa = max(dynamics.abscissa, 1 / history.end)
    if dynamics.coercivity == 0 or not np.isfinite(history.growth(abscissa)):
        return Certificate(np.inf, np.zeros(0), 0.0, 0.0, np.inf, 0.0, 0.0)
    gain = system.growth.gain * history.growth(abscissa) / float(np.sqrt(dynamics.coercivity))
    room = 1 - abscissa * history.longest_step
    if room <= 1 - _ONE_STEP:  # One step: no weight can pay for the mass.
        spans = 1 / (dynamics.modes.rates.real + (own := norm_shift(dynamics, history)))
        gain *= float(np.sqrt(max(own * spans.max(initial=0), 1)))
    energy = dynamics.energy(shift)
    integrals = _integrals(dynamics, history, energy, shift)
    extra = min(system.growth.shift, shift - 1 / history.end)  # It is no part of the norm.
    size = float(np.sqrt(min(max(e - extra * m, (shift - extra) * m, 0) for e, m in integrals)))

    slack = (
        (_SHARP_SLACK if sharp else SLACK) * (dynamics.tol if tol is None else tol) * size / gain
    )
    residual = gain * history.norm(dynamics.residual_norm, slack, sharp)
    defects = gain * _defects(dynamics, history, _MINOR_SLACK * residual / gain)
    of_loads, peak_data = dynamics.data_errors(history)
    liftings = np.abs(energy.diagonal()) + shift * dynamics.mass.diagonal()
    for term, swing in dynamics.swings.items():
        liftings += swing * np.abs(system.stiffness[term].diagonal())
    liftings = np.sqrt(liftings[: dynamics.free.start])
    data = gain * of_loads + float(liftings @ np.abs(dynamics.known) @ history.signal_errors)

    slack = _MINOR_SLACK * residual / system.amplification if tol is None else 0.0
    noise = _noise(dynamics, history, slack)
    flushed = float(dynamics.peak_weights @ system.flushed)
    dual_norms = DualNorms(
        (residual + float(defects.sum())) / gain,
        of_loads,
        peak_data,
        noise,
        flushed * float(history.sizes[0]),
    )
    of_offset = 0.0
    if residual > 0:  # Or else the body is at rest, and held to rounding.
        of_offset = (
            FIELD_ROUNDING * float(np.sqrt(abs(integrals[0][0]))) + gain * dual_norms.flushed
        )
    noise = system.amplification * noise / np.sqrt(dynamics.energy_share) + of_offset
    if history.slips:
        noise += system.growth.gain * history.growth(abscissa) * history.slips
    residual += noise
    error = (residual + float(defects.sum()) + data) / np.sqrt(dynamics.energy_share)  # In `E`.
    scale = min(
        _lower_norm(*pair, _deficit(dynamics, history, first), error, shift, history.end, room)
        for first, pair in enumerate(integrals)
    )
    rounding = gain * history.rounding(dynamics.residual) + noise
    return Certificate(residual, defects, data, rounding, gain, size, scale, dual_norms, of_offset)


def distance(small: SmallModel, history: History, slack: float) -> float:
    """The distance of the small model from the solution on `W`, tight to `slack`."""
    gap = small.distance(norm_shift(small.dynamics, history))
    return history.norm(gap, slack)


def norm_shift(dynamics: Dynamics, history: History) -> float:
    """The norm of `a_sym + shift * m` is that of the bounds, and at least the promised one."""
    return max((dynamics.horizon or dynamics).shift, 1 / history.end)


def _integrals(
    dynamics: Dynamics, history: History, energy: Array, shift: float
) -> list[tuple[float, float]]:
    """Lower bounds on the integrals of the energy and the mass, for `u` and for `u - u0`."""
    fields, covariance = dynamics.fields, history.inner_covariance
    magnitudes = history.magnitudes(fields)
    # The coefficient of u0 is the first signal.
    with_initial = (fields @ covariance[: fields.shape[1], 0]).real
    with_initial[1:] *= 2

    def lower(form: Array, change: float) -> Array:
        sizes = np.sqrt(np.abs(form.diagonal())) * magnitudes
        doubts = ROUNDING * np.array([sizes.sum(), sizes[1:].sum()]) ** 2
        return np.array([change + form[0] @ with_initial, change]) - doubts

    stiffness, mass = (contract(form, covariance) for form in dynamics.change_forms)
    energies, masses = lower(energy, stiffness + shift * mass), lower(dynamics.mass, mass).clip(0)
    energies += [dynamics.departure(history, dynamics.system.stiffness, first) for first in (0, 1)]
    return list(zip(energies.tolist(), masses.tolist(), strict=True))


def _defects(dynamics: Dynamics, history: History, slack: float) -> Array:
    """Each generator's defect times the norm of its coefficient, tight to `slack` in all."""
    sources, _, stiffness, mass = dynamics.system.generators
    result = np.zeros(len(dynamics.defects))
    coefficients = dynamics.sources, dynamics.fields[dynamics.free], dynamics.rates
    for part, operator in zip((sources, stiffness, mass), coefficients, strict=True):
        result[part] = dynamics.defects[part] * history.magnitudes(operator)
        if result[part].sum() > slack:
            result[part] = dynamics.defects[part] * history.row_norms(operator)
    return result


def _noise(dynamics: Dynamics, history: History, slack: float) -> float:
    """What the rounding error of `E` does to this solution, tight to `slack`."""
    noise, states = dynamics.system.noise, dynamics.fields[dynamics.free]
    crude = float(np.linalg.norm(noise) * np.linalg.norm(history.magnitudes(states)))
    return crude if crude <= slack else float(np.linalg.norm(history.row_norms(noise @ states)))


def _deficit(dynamics: Dynamics, history: History, first: int) -> float:
    """How far below zero the energy can be among the fields with the solution's Dirichlet data."""
    has_boundary_values = first + np.flatnonzero(dynamics.system.has_boundary_values[first:])
    if not len(has_boundary_values):
        return 0.0
    known, couplings = (
        dynamics.known[has_boundary_values],
        dynamics.system.generators[1].start + has_boundary_values,
    )
    coupling = np.linalg.norm(history.row_norms(dynamics.generators[:, couplings] @ known))
    coupling += dynamics.defects[couplings] @ history.row_norms(known)
    used = slice(known.shape[1])
    form = (
        known.T
        @ dynamics.energy(dynamics.shift)[np.ix_(has_boundary_values, has_boundary_values)]
        @ known
    )
    own = np.sum(form * history.covariance[used, used].real)
    for term, swing in dynamics.swings.items():
        system, sizes = dynamics.system, history.row_norms(known)
        coupling += swing * np.linalg.norm(system.residual[term][:, couplings], axis=0) @ sizes
        form = system.stiffness[term][np.ix_(has_boundary_values, has_boundary_values)]
        own -= swing * sizes @ np.abs(form) @ sizes
    return max(float(coupling**2 * dynamics.energy_share / dynamics.coercivity - own), 0.0)


def _lower_norm(
    energy: float, mass: float, deficit: float, error: float, shift: float, end: float, room: float
) -> float:
    """A lower bound on the promised norm of a field within `error` of the one on `W`."""
    by_energy = max(np.sqrt(max(energy + deficit, 0)) - error, 0) ** 2 - deficit
    if room <= 0 and shift <= 1 / end:
        return float(np.sqrt(max(by_energy, 0)))
    mass_error = error * np.sqrt(end / (room if room > 0 else 1))
    if shift > 1 / end:
        by_energy -= (shift - 1 / end) * (np.sqrt(mass) + mass_error) ** 2
    return float(np.sqrt(max(by_energy, max(np.sqrt(mass) - mass_error, 0) ** 2 / end)))
