"""The bound on the error of a heat problem's field."""

from functools import cached_property

import numpy as np

from ...common.checks import ROUNDING, Array
from ...integrate.norms import TimeNorms, contract
from ...rom.inputs.excitation import Excitation
from ...rom.terms import Term
from ..certificates import FIELD_ROUNDING, Certificate, DualNorms, SolverErrors, total
from ..dual_residual import DualResidual
from ..norms import known_energies
from ..theorem import SLACK
from .gronwall import gronwall, step_room

# How loose a part of the bound may be, where a tight one would cost more.
_SHARP_SLACK = 1e-2  # Of the tolerance. A sharp norm is within about 2 times anyway.
_MINOR_SLACK = 1e-2  # Of the residual, for the solver errors and the noise.
_ONE_STEP = 1 - 1e-14  # Of the run: the rounding of `1 / T` times `T`.


class FieldBounder:
    """The part of the field's bound that all runs at one setting share."""

    def __init__(self, residual: DualResidual, tol: float) -> None:
        self._residual, self._tol = residual, tol
        self._galerkin, self._system = residual.galerkin, residual.system

    def __call__(
        self, norms: TimeNorms, excitation: Excitation, tol: float | None, sharp: bool
    ) -> Certificate:
        """Bound the error of the solution on `W`. `Proof.field` explains the last arguments."""
        dual, system, end = self._residual, self._system, excitation.end
        constants = dual.constants
        shift, abscissa = max(system.first_point, 1 / end), max(constants.abscissa, 1 / end)
        if constants.abscissa <= 0:  # `a_sym` is definite, and pays for the mass in the norm.
            abscissa = 0.0
        growth = system.stability.growth.gain * gronwall(excitation, abscissa) * constants.norm_gain
        if constants.coercivity == 0 or not np.isfinite(growth):
            return Certificate.unknown()
        gain, room = growth / float(np.sqrt(constants.coercivity)), step_room(excitation, abscissa)
        if room <= 1 - _ONE_STEP:  # One step: no weight can pay for the mass.
            own = max(constants.shift, 1 / end)
            spans = 1 / (dual.states.modes.rates.real + own)
            gain *= float(np.sqrt(max(own * spans.max(initial=0), 1)))
        energy = self._galerkin.energy(shift)
        integrals = self._integrals(norms, energy, shift)
        extra = min(system.stability.growth.shift, shift - 1 / end)  # It is no part of the norm.
        size = float(np.sqrt(min(max(e - extra * m, (shift - extra) * m, 0) for e, m in integrals)))

        slack = (
            (_SHARP_SLACK if sharp else SLACK) * (self._tol if tol is None else tol) * size / gain
        )
        residual = gain * norms.norm(dual.norm, slack, sharp)
        of_solves = self._solver_errors(norms, _MINOR_SLACK * residual / gain)
        of_solves = {name: gain * errors for name, errors in of_solves.items()}
        of_loads, peak_data = self._load_errors(norms, excitation)
        data = gain * of_loads + self._lifting_errors(excitation, shift)
        noise = self._noise(
            norms, _MINOR_SLACK * residual / system.amplification if tol is None else 0.0
        )
        dropped = float(self._galerkin.peak_weights @ system.dropped_load) * float(norms.sizes[0])
        dual_norms = DualNorms(
            (residual + total(of_solves)) / gain, of_loads, peak_data, noise, dropped
        )

        of_offset = 0.0
        if residual > 0:  # Or else the body is at rest, and held to rounding.
            of_offset = FIELD_ROUNDING * float(np.sqrt(abs(integrals[0][0]))) + gain * dropped
        noise = system.amplification * noise / np.sqrt(constants.energy_share) + of_offset
        noise += growth * norms.moments.switching_error
        residual += noise
        error = (residual + total(of_solves) + data) / np.sqrt(constants.energy_share)  # In `E`.
        scale = min(
            _lower_norm(*pair, self._deficit(norms, first), error, shift, end, room)
            for first, pair in enumerate(integrals)
        )
        rounding = gain * norms.rounding(dual.operator) + noise
        return Certificate(
            residual, of_solves, data, rounding, gain, size, scale, dual_norms, of_offset
        )

    @cached_property
    def _change_forms(self) -> list[Array]:
        """`a_sym` and `m` of `u - u0`, as forms on `s`."""
        change, forms = self._residual.fields[1:], (self._galerkin.energy(0), self._galerkin.mass)
        return [change.T @ form[1:, 1:] @ change.conj() for form in forms]

    def _integrals(
        self, norms: TimeNorms, energy: Array, shift: float
    ) -> list[tuple[float, float]]:
        """Lower bounds on the integrals of the energy and the mass, for `u` and for `u - u0`."""
        fields, covariance = self._residual.fields, norms.moments.lower
        magnitudes = norms.magnitudes(fields)
        # The coefficient of u0 is the first signal.
        with_initial = (fields @ covariance[: fields.shape[1], 0]).real
        with_initial[1:] *= 2

        def lower(form: Array, change: float) -> Array:
            sizes = np.sqrt(np.abs(form.diagonal())) * magnitudes
            rounding = ROUNDING * np.array([sizes.sum(), sizes[1:].sum()]) ** 2
            return np.array([change + form[0] @ with_initial, change]) - rounding

        stiffness, mass = (contract(form, covariance) for form in self._change_forms)
        energies, masses = lower(energy, stiffness + shift * mass), lower(self._galerkin.mass, mass)
        energies += [
            varying_part(self._residual, norms, self._system.stiffness, first) for first in (0, 1)
        ]
        return list(zip(energies.tolist(), masses.clip(0).tolist(), strict=True))

    def _solver_errors(self, norms: TimeNorms, slack: float) -> SolverErrors:
        """Each functional's solver error times the norm of its factor, tight to `slack` in all."""
        result, errors = self._residual.no_errors(), self._residual.solver_errors
        for name, factor in self._residual.factors.items():
            result[name] = errors[name] * norms.magnitudes(factor)
            if result[name].sum() > slack:
                result[name] = errors[name] * norms.row_norms(factor)
        return result

    @cached_property
    def _varying_norms(self) -> Array:
        """By varying term and entry of `[b; y]`, the dual norm of its part in the residual."""
        sources, stiffness = (self._system.residual[name] for name in ("sources", "stiffness"))
        norms = np.hstack([(sources @ self._galerkin.sources).dual_norms, stiffness.dual_norms])
        return np.asarray(norms[self._galerkin.setting.terms])

    def _load_errors(self, norms: TimeNorms, excitation: Excitation) -> tuple[float, float]:
        """What errors of the signals and weights add to the residual: in norm, and at its peak."""
        sources, of_weights = self._residual.source_norms, 0.0
        if deviations := list(self._galerkin.max_deviations.values()):
            sources = sources + deviations @ self._varying_norms[:, : len(sources)]
            of_weights = float(np.sum(self._varying_norms * norms.moments.weight_errors))
        has_peak = excitation.theta is None and not of_weights
        peak = float(sources @ excitation.signal.peak_errors) if has_peak else np.inf
        return float(sources @ excitation.error_norms) + of_weights, peak

    def _lifting_errors(self, excitation: Excitation, shift: float) -> float:
        """What the errors of the signals add to the field directly, through the known fields."""
        galerkin, system = self._galerkin, self._system
        known = slice(system.known.count)
        squares = known_energies(galerkin, shift) + shift * galerkin.mass.diagonal()[known]
        for term, most in galerkin.max_deviations.items():
            squares += most * np.abs(system.stiffness[term].diagonal()[known])
        return float(np.sqrt(squares) @ np.abs(galerkin.known) @ excitation.error_norms)

    def _noise(self, norms: TimeNorms, slack: float) -> float:
        """What the rounding error of `E` does to this solution, tight to `slack`."""
        noise, state = self._system.noise, self._residual.state
        crude = float(np.linalg.norm(noise) * np.linalg.norm(norms.magnitudes(state)))
        return crude if crude <= slack else float(np.linalg.norm(norms.row_norms(noise @ state)))

    def _deficit(self, norms: TimeNorms, first: int) -> float:
        """How far below zero the energy can be among fields with the solution's Dirichlet data."""
        dual, galerkin, system = self._residual, self._galerkin, self._system
        lifted = first + np.flatnonzero(system.known.has_boundary_values[first:])
        if not len(lifted):
            return 0.0
        known, block = galerkin.known[lifted], np.ix_(lifted, lifted)
        sizes, used = norms.row_norms(known), slice(known.shape[1])
        coupling = np.linalg.norm(norms.row_norms(dual.parts["couplings"][:, lifted] @ known))
        coupling += dual.solver_errors["couplings"][lifted] @ sizes
        form = known.T @ galerkin.energy(system.first_point)[block] @ known
        own = np.sum(form * norms.covariance[used, used].real)
        for term, most in galerkin.max_deviations.items():
            couplings = system.residual["couplings"].coordinates[term][:, lifted]
            coupling += most * np.linalg.norm(couplings, axis=0) @ sizes
            own -= most * sizes @ np.abs(system.stiffness[term][block]) @ sizes
        constants = dual.constants
        return max(float(coupling**2 * constants.energy_share / constants.coercivity - own), 0.0)


def varying_part(residual: DualResidual, norms: TimeNorms, forms: Array, first: int) -> Array:
    """Return a lower bound on what varying weights add to the integrals of some forms.

    Args:
        residual: The residual.
        norms: The norms of a trajectory.
        forms: By affine term first, and by two fields last.
        first: The first field that counts: 0 for `u`, and 1 for `u - u0`.
    """
    fields, result = residual.fields[first:], np.zeros(())
    for term, most in residual.galerkin.max_deviations.items():
        on_signals, on_state = np.hsplit(fields, [residual.galerkin.known.shape[1]])
        summands = {Term("fields", None, term): on_signals, Term("fields", 0, term): on_state}
        deviated, form = residual.states.matrix(summands), forms[term, ..., first:, first:]
        moments = fields @ norms.moments.lower[: fields.shape[1], : deviated.shape[1]] @ deviated.T
        sizes = norms.magnitudes(fields)
        rounding = ROUNDING * most * np.abs(form) @ sizes @ sizes
        result = result + np.sum(form * moments, axis=(-2, -1)) - rounding
    return result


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
