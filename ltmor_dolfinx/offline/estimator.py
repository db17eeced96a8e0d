"""Judging the trial space at one value of the parameters, and finding what it lacks."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import Array
from ..common.dense import outer_square
from ..online.bounds.adjoint import Adjoint
from ..online.bounds.outputs import ratios
from ..online.dynamics import Dynamics
from ..online.integrators.transform import laplace_transform
from ..online.system import ProjectedSystem
from .training import TrainingInput
from .trajectories import TrainingSet, Trajectory

_MAX_DIRECTIONS = 64
_DIRECTION_RANGE = 0.05
_POINTS_PER_DECADE = 6
_HOPELESS = 1e-3
_CHEAP_RESIDUAL = 2e-6  # Down to this, bounds need no QR factor and solves no second try.
_SMALLEST_RESIDUAL = 1e-10  # Below, the adjoint gains digits more safely.

ROUNDING = (
    "rounding errors are as large as the residual (they grow with the contrast of the "
    "coefficients, with a finer mesh and, for an insulated body, with t_end)"
)
DATA = "a signal or an update function is too rough or noisy to be approximated well enough"
SOLVES = "the linear solves cannot be made accurate enough"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The verdict at one value of the parameters.

    Attributes:
        excess: The worst ratio of a bound to its target; at most 1 when all is well.
        error: The worst bound, capped at 1.
        obstacle: Why a larger space would not help, if so.
        tighten: Factors by which to shrink the defects, when they stand in the way.
        directions: The main directions of the residual, in coordinates of the Riesz basis.
        spectrum: The weight of the residual at each frequency of the estimator.
        goal: The relative error to reach, where outputs or components put it below the target.
        is_adjoint: Whether all this is about the adjoint problems of the outputs.
        for_outputs: Whether only the outputs ask for a smaller residual.
        needs_precision: Whether the rounding of the matrix products stands in their way.
        needs_precise_modes: Whether the error of the modes does.
    """

    excess: float
    error: float
    obstacle: str | None = None
    tighten: Array | None = None
    directions: Array | None = None
    spectrum: Array | None = None
    goal: float = 1.0
    is_adjoint: bool = False
    for_outputs: bool = False
    needs_precision: bool = False
    needs_precise_modes: bool = False

    @property
    def settled(self) -> bool:
        """Whether there is nothing more to do here."""
        return self.excess <= 1 or self.obstacle is not None


class ErrorEstimator:
    """Estimates the error of a space for some training inputs.

    Attributes:
        frequencies: A logarithmic grid along the line `Re s = 1 / T`.
        smallest_residual: The outputs ask for no smaller relative bound of the field than this.
    """

    def __init__(self, t_end: float, fastest_rate: float) -> None:
        steps = np.ceil(_POINTS_PER_DECADE * np.log10(max(fastest_rate * t_end, 100)))
        self.frequencies = 10 ** (np.arange(steps + 1) / _POINTS_PER_DECADE) / t_end
        self.smallest_residual = _SMALLEST_RESIDUAL
        self._line = 1 / t_end + 1j * self.frequencies
        self._transforms: dict[TrainingInput, Array] = {}

    def estimate(
        self,
        system: ProjectedSystem,
        values: Array,
        training: TrainingSet,
        share: float,
        advise: bool,
    ) -> Estimate:
        """Compare the bounds with a `share` of the tolerances; if asked, say how to lower them."""
        if np.linalg.norm(system.noise) > _HOPELESS:
            return Estimate(np.inf, 1.0, ROUNDING)
        dynamics = Dynamics(system, values, share * training.tol * training.least_share)
        trajectories = training.trajectories(dynamics)
        estimate = self._of_residual(dynamics, trajectories, share, advise)
        if not estimate.settled or trajectories[0].outputs is None:
            return estimate
        of_outputs = self._of_adjoints(trajectories, share, advise)
        return of_outputs if of_outputs.excess > 1 else estimate

    def _of_residual(
        self, dynamics: Dynamics, trajectories: list[Trajectory], share: float, advise: bool
    ) -> Estimate:
        estimate = Estimate(0.0, 0.0, for_outputs=True)
        lacking, factors = [], np.ones(len(dynamics.defects))
        for trajectory in trajectories:
            certificate = trajectory.certificate
            if not np.isfinite(certificate.error):
                return Estimate(
                    np.inf, 1.0, "the liftings or the stability constant are not certain"
                )
            # With a poor space the bound is infinite; this measure of it still shows progress.
            rough = certificate.error / max(certificate.size, 1e-6 * certificate.error, 1e-300)
            goal = share * trajectory.tol
            relative = min(certificate.relative(), 10 * max(rough, goal))
            excess = relative / goal
            if relative < 0.1:
                excess = max(excess, _component_excess(trajectory, goal))
            for_outputs = excess <= 1
            excess = max(excess, self._output_excess(dynamics, trajectory, share))
            if excess <= 1:
                continue
            estimate = replace(
                estimate,
                excess=max(estimate.excess, excess),
                error=max(estimate.error, min(relative, 1)),
                goal=min(estimate.goal, relative / excess / trajectory.training_input.share),
                for_outputs=estimate.for_outputs and for_outputs,
            )
            allowed = certificate.error / excess
            if certificate.defects.sum() > max(0.4 * allowed, 0.5 * certificate.residual):
                factors = np.minimum(factors, _shrinking(certificate.defects, allowed))
            elif certificate.data > max(0.8 * allowed, 3 * certificate.residual):
                estimate = replace(estimate, obstacle=DATA)
            elif certificate.residual < 1.3 * certificate.rounding:
                estimate = replace(estimate, obstacle=ROUNDING)
            else:
                lacking.append((trajectory, allowed))
        if (factors < 1).any():
            return replace(estimate, obstacle=None, tighten=factors)
        if not lacking or not advise:
            return replace(estimate, obstacle=None) if lacking else estimate
        spectrum = sum(
            self._spectrum(dynamics, s.training_input) / allowed**2 for s, allowed in lacking
        )
        roots = [
            s.history.root(dynamics.residual, 0.03 * s.certificate.residual / s.certificate.gain)
            * (s.certificate.gain / allowed)
            for s, allowed in lacking
        ]
        directions = _directions(np.hstack(roots))
        return replace(
            estimate, obstacle=None, directions=directions, spectrum=np.asarray(spectrum)
        )

    def _output_excess(self, dynamics: Dynamics, trajectory: Trajectory, share: float) -> float:
        """By what factor the outputs ask for a smaller residual. The adjoints give the rest."""
        if trajectory.outputs is None:
            return 0.0
        certificate, bounds = trajectory.certificate, trajectory.outputs.certificate
        excesses = _projected_excesses(trajectory, share)
        if not (excesses > 1).any():
            return 0.0
        lowest = self.smallest_residual
        # A digit costs a few vectors for each load, or else for each adjoint.
        loads_per_output = dynamics.load.any(axis=0).sum() / np.count_nonzero(excesses > 1)
        if loads_per_output >= 2:
            return 0.0
        if loads_per_output >= 1:
            lowest = max(lowest, _CHEAP_RESIDUAL)
        if len(dynamics.values):
            # With parameters each digit costs more than the last, so the two share the work.
            plain = trajectory.outputs.certifier.adjoint.plain
            needed = ratios(bounds.gains, excesses * plain)[excesses > 1].min()
            lowest = max(lowest, float(np.sqrt(needed * certificate.relative())))
        least = max(lowest * certificate.size, 3 * (certificate.rounding + certificate.data))
        return float(min(excesses.max(), certificate.error / least))

    def _of_adjoints(self, trajectories: list[Trajectory], share: float, advise: bool) -> Estimate:
        """What the outputs lack once the residual is as small as it should be made."""
        all_outputs = [s.outputs for s in trajectories if s.outputs is not None]
        adjoint = all_outputs[0].certifier.adjoint
        excesses = np.max([_projected_excesses(s, share) for s in trajectories], axis=0)
        estimate = Estimate(0.0, 0.0, is_adjoint=True)
        for outputs in all_outputs:
            bounds, limits = outputs.certificate, share * outputs.limits
            if (missed := bounds.error > limits).any():
                is_noisy = (bounds.data > bounds.rounding)[missed].any()
                estimate = replace(
                    estimate,
                    excess=max(estimate.excess, float(ratios(bounds.error, limits).max())),
                    obstacle=DATA if is_noisy else ROUNDING,
                    needs_precise_modes=estimate.needs_precise_modes
                    or bool((bounds.modes > 0.3 * limits).any()),
                    needs_precision=estimate.needs_precision
                    or bool((bounds.noise > 0.3 * limits).any()),
                )
        if not np.isfinite(excesses).all():
            return replace(estimate, obstacle="the liftings of the fluxes are not certain")
        lacking, factors = [], np.ones(len(adjoint.dynamics.defects))
        for output in np.flatnonzero(excesses > 1).tolist():
            allowed = adjoint.gains[output] / excesses[output]
            residual, defects, rounding = adjoint.parts(output)
            if defects.sum() > max(0.4 * allowed, 0.5 * residual):
                factors = np.minimum(factors, _shrinking(defects, allowed))
            elif residual > 1.3 * rounding:
                lacking.append((output, allowed))
        if not lacking and not (factors < 1).any():
            return estimate
        errors = ratios(adjoint.gains, adjoint.plain)[excesses > 1]
        estimate = replace(
            estimate,
            excess=float(excesses.max()),
            error=float(errors.max()),
            obstacle=None,
            goal=float((errors / excesses[excesses > 1]).min()),
        )
        if (factors < 1).any():
            return replace(estimate, tighten=factors)
        if not advise:
            return estimate
        spectrum = sum(self._adjoint_spectrum(adjoint, j) / allowed**2 for j, allowed in lacking)
        roots = np.hstack([adjoint.residual_root(j) / allowed for j, allowed in lacking])
        return replace(estimate, directions=_directions(roots), spectrum=np.asarray(spectrum))

    def _spectrum(self, dynamics: Dynamics, training_input: TrainingInput) -> Array:
        if training_input not in self._transforms:
            self._transforms[training_input] = laplace_transform(
                training_input.signal, self._line
            ).T
        signals, modes = self._transforms[training_input], dynamics.modes
        states = np.vstack([signals, modes.gains @ signals / (self._line + modes.rates[:, None])])
        return self._weights(_product(dynamics.residual, states))

    def _adjoint_spectrum(self, adjoint: Adjoint, output: int) -> Array:
        states = adjoint.modes.gains[:, output, None] / (self._line + adjoint.modes.rates[:, None])
        residual = _product(adjoint.residual.operator, states)
        # What `z(0)` lacks dies at its own rate, and so has no higher frequencies.
        rate = adjoint.start_weights[output] ** 2
        fading = 1 / (1 + (self.frequencies / rate) ** 2)
        return self._weights(residual + adjoint.start_residual[:, output, None] * fading)

    def _weights(self, residual: Array) -> Array:
        """`|r(s)|^2` for each logarithmic interval of the line, smoothed."""
        weights = self.frequencies * np.sum(np.abs(residual) ** 2, axis=0)
        return np.convolve(weights, [1, 2, 3, 2, 1], "same")


def _component_excess(trajectory: Trajectory, goal: float) -> float:
    """One too small to be measured yet is aimed at as if it were at rest."""
    components = trajectory.components
    scales = components.scales(trajectory.tol, trajectory.least_size)
    scales = np.where(scales > 0, scales, np.maximum(components.sizes, components.floor / goal))
    return float(ratios(components.error + 0 * scales, goal * scales).max(initial=0))


def _projected_excesses(trajectory: Trajectory, share: float) -> Array:
    """For each output, the part of its bound that a larger space lowers, over the room for it."""
    assert trajectory.outputs is not None
    bounds = trajectory.outputs.certificate
    fixed = bounds.data + bounds.rounding
    return ratios(
        bounds.projected, np.maximum(share * trajectory.outputs.limits - fixed, fixed / 4)
    )


def _shrinking(defects: Array, allowed: float) -> Array:
    """Factors that bring the defects well within what is `allowed`."""
    each = 0.1 * allowed / np.count_nonzero(defects > 0.01 * allowed / len(defects))
    return each / np.maximum(defects, each)


def _product(operator: Array, states: Array) -> Array:
    """In real arithmetic where the operator is real."""
    if np.isrealobj(operator):
        return (operator @ np.ascontiguousarray(states).view(float)).view(complex)
    return operator @ states


def _directions(roots: Array) -> Array:
    """The POD of the residuals in time, down to those that no longer matter."""
    wide = roots.shape[1] >= len(roots)
    squares, vectors = np.linalg.eigh(outer_square(roots if wide else roots.T))
    sizes, vectors = np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]
    count = np.count_nonzero(sizes >= max(_DIRECTION_RANGE * sizes[0], min(0.3, sizes[0])))
    vectors = vectors[:, : min(count, _MAX_DIRECTIONS)]
    return vectors if wide else roots @ vectors / sizes[: vectors.shape[1]]
