"""The error of the trial space at one value of the parameters, and what the space lacks."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import TINY, Array
from ...common.dense import outer_square
from ...online.bounds.outputs import ratios
from ...online.dynamics import Dynamics
from ...online.inputs import ROUGH_DATA
from ...online.system import ProjectedSystem
from ...online.varying.schedule import Setting
from ..training.runs import Trajectory
from ..training.training_set import TrainingSet
from .spectra import Spectra

# The directions of the residual.
_MAX_DIRECTIONS = 64  # One block of solves; the next estimate may find the rest needless.
_DIRECTION_RANGE = 0.05  # Of the largest. A smaller one waits until the larger are resolved.
_HARMLESS_DIRECTION, _HARMLESS_TAIL = 0.3, 0.6  # Of the allowed error: each, and all together.
_DIRECTION_SLACK = 0.03  # Of the residual: below that range, so it picks no other direction.

# The measure of progress while the space is poor.
_HOPELESS = 1e-3  # A rounding error of `E` at which the bounds mean nothing.
_LEAST_SIZE = 1e-6  # Of the error, in place of the size of a solution that is still zero.
_ROUGH_FACTOR = 10  # Above that measure, the relative bound is loose by its denominator alone.
_COMPONENTS_RESOLVED = 0.1  # The bound of the field from which their sizes mean something.

# Which part of a bound stands in the way: by its share of what is allowed, and of the residual.
_DEFECTS_ALLOWED, _DEFECTS_OVER_RESIDUAL = 0.4, 0.5
_DATA_ALLOWED, _DATA_OVER_RESIDUAL = 0.8, 3
_AT_ROUNDING = 1.3  # A residual within this factor of its allowance for rounding falls no further.
_AT_MODES = 3  # Nor does one within this factor of what perturbed modes leave.
_PRECISION_ALLOWED = 0.3  # For the error of the modes, or of the products, in an output.
_DEFECTS_AFTER = 0.1  # Of what is allowed, after a second solve: so that no third is needed.
_NEGLIGIBLE_DEFECTS = 0.01  # Of what is allowed, for all defects that are not worth one.
_LEAST_ROOM = 0.25  # Of the part that no space lowers: a smaller rest would gain nothing.

# How small a residual the outputs may ask for.
_ABOVE_FIXED = 3  # Times its rounding and the error of the data.
_ABOVE_LEAST_GAINS = 1.5  # Nearer to those, a better adjoint gains too little.
_CHEAP_RESIDUAL = 2e-6  # Down to this, bounds need no QR factor and solves no second try.
_SMALLEST_RESIDUAL = 1e-10  # Below, the adjoint gains digits more safely.

ROUNDING = (
    "rounding errors are as large as the residual (they grow with the contrast of the "
    "coefficients, with a finer mesh and, for an insulated body, with t_end)"
)
WAVE_ROUNDING = (
    "rounding errors are as large as the residual (they add up over the periods, grow with a finer "
    "mesh, and weigh most on a component or an output that is small beside the whole motion)"
)
SMALL_COMPONENT = (
    "a component of the system moves so little beside the others that rounding hides its own "
    "relative error (the others may well be accurate)"
)
SOLVES = "the linear solves cannot be made accurate enough"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of the trial space at one value of the parameters.

    Attributes:
        excess: The worst ratio of a bound to its target; at most 1 when all is well.
        error: The worst bound, capped at 1.
        obstacle: Why a larger space would not help, if so.
        tighten: Factors by which to shrink the defects, when they stand in the way.
        directions: The main directions of the residual, in coordinates of the Riesz basis.
        spectrum: The weight of the residual at each frequency of the spectra.
        tones: The frequencies on which the signals dwell.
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
    tones: tuple[float, ...] = ()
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
        smallest_residual: The outputs ask for no smaller relative bound of the field than this.
    """

    def __init__(self, spectra: Spectra) -> None:
        self._spectra, self.smallest_residual = spectra, _SMALLEST_RESIDUAL

    def estimate(
        self,
        system: ProjectedSystem,
        setting: Setting,
        training: TrainingSet,
        share: float,
        advise: bool,
    ) -> Estimate:
        """Compare the bounds with a `share` of the tolerances; if asked, say how to lower them."""
        if np.linalg.norm(system.noise) > _HOPELESS:
            return Estimate(np.inf, 1.0, ROUNDING)
        dynamics = training.dynamics(system, setting, share)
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
            rough = certificate.error / max(certificate.size, _LEAST_SIZE * certificate.error, TINY)
            goal = share * trajectory.tol
            relative = min(certificate.relative(), _ROUGH_FACTOR * max(rough, goal))
            excess = relative / goal
            if relative < _COMPONENTS_RESOLVED:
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
                needs_precise_modes=estimate.needs_precise_modes
                or relative < _AT_MODES * dynamics.perturbation,
            )
            allowed = certificate.error / excess
            if _defects_dominate(certificate.defects, allowed, certificate.residual):
                factors = np.minimum(factors, _shrinking(certificate.defects, allowed))
            elif _data_dominate(certificate.data, allowed, certificate.residual):
                estimate = replace(estimate, obstacle=ROUGH_DATA)
            elif certificate.residual < _AT_ROUNDING * certificate.rounding:
                estimate = _at_rounding(estimate, dynamics)
            else:
                lacking.append((trajectory, allowed))
        if (factors < 1).any():
            return replace(estimate, obstacle=None, tighten=factors)
        if not lacking or not advise:
            return replace(estimate, obstacle=None) if lacking else estimate
        spectrum = sum(
            self._spectra.of_residual(dynamics, each) / allowed**2 for each, allowed in lacking
        )
        roots = []
        for trajectory, allowed in lacking:
            residual, gain = trajectory.certificate.residual, trajectory.certificate.gain
            root = trajectory.history.root(dynamics.residual, _DIRECTION_SLACK * residual / gain)
            roots.append(root * (gain / allowed))
        directions = _directions(np.hstack(roots), dynamics)
        tones = tuple(
            tone for each, _ in lacking for tone in self._spectra.tones(each.training_input)
        )
        estimate = replace(estimate, obstacle=None, directions=directions, tones=tones)
        return replace(estimate, spectrum=np.asarray(spectrum))

    def _output_excess(self, dynamics: Dynamics, trajectory: Trajectory, share: float) -> float:
        """By what factor the outputs ask for a smaller residual. The adjoints give the rest."""
        if trajectory.outputs is None:
            return 0.0
        certificate, bounds = trajectory.certificate, trajectory.outputs.certificate
        excesses = _projected_excesses(trajectory, share)
        if not (excesses > 1).any():
            return 0.0
        lowest = self.smallest_residual
        fixed = _ABOVE_FIXED * (certificate.rounding + certificate.data)
        if not trajectory.outputs.certifier.has_adjoint:
            return float(min(excesses.max(), certificate.error / fixed))
        if _has_weak_adjoints(dynamics.system):
            return float(
                min(excesses.max(), certificate.error / max(lowest * certificate.size, fixed))
            )
        if dynamics.swings:  # The adjoints then go only so far.
            least = _ABOVE_LEAST_GAINS * trajectory.outputs.certifier.adjoint.least_gains
            beyond = (excesses * ratios(least, bounds.gains).clip(0, 1)).max()
            if beyond > 1:
                return float(min(beyond, certificate.error / max(lowest * certificate.size, fixed)))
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
        return float(min(excesses.max(), certificate.error / max(lowest * certificate.size, fixed)))

    def _of_adjoints(self, trajectories: list[Trajectory], share: float, advise: bool) -> Estimate:
        """What the outputs lack once the residual is as small as it should be made."""
        all_outputs = [each.outputs for each in trajectories if each.outputs is not None]
        excesses = np.max([_projected_excesses(each, share) for each in trajectories], axis=0)
        estimate = Estimate(0.0, 0.0, is_adjoint=True)
        for outputs in all_outputs:
            bounds, limits = outputs.certificate, share * outputs.limits
            if (missed := bounds.error > limits).any():
                is_noisy = (bounds.data > bounds.rounding)[missed].any()
                estimate = replace(
                    estimate,
                    excess=max(estimate.excess, float(ratios(bounds.error, limits).max())),
                    obstacle=ROUGH_DATA if is_noisy else ROUNDING,
                    needs_precise_modes=estimate.needs_precise_modes
                    or bool((bounds.modes > _PRECISION_ALLOWED * limits).any()),
                    needs_precision=estimate.needs_precision
                    or bool((bounds.noise > _PRECISION_ALLOWED * limits).any()),
                )
        if not np.isfinite(excesses).all():
            return replace(estimate, obstacle="the test fields of the outputs are not certain")
        if not all_outputs[0].certifier.has_adjoint:
            is_rounding = estimate.obstacle == ROUNDING
            return (
                _at_rounding(estimate, all_outputs[0].certifier.dynamics)
                if is_rounding
                else estimate
            )
        adjoint = all_outputs[0].certifier.adjoint
        lacking, factors = [], np.ones(len(adjoint.dynamics.defects))
        for output in np.flatnonzero(excesses > 1).tolist():
            allowed = adjoint.gains[output] / excesses[output]
            residual, defects, rounding = adjoint.worst(output).parts(output)
            if _defects_dominate(defects, allowed, residual):
                factors = np.minimum(factors, _shrinking(defects, allowed))
            elif residual > _AT_ROUNDING * rounding and adjoint.least_gains[output] < allowed:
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
        worst = [(adjoint.worst(j), j, allowed) for j, allowed in lacking]
        spectrum = sum(self._spectra.of_adjoint(each, j) / allowed**2 for each, j, allowed in worst)
        roots = np.hstack([each.residual_root(j) / allowed for each, j, allowed in worst])
        return replace(
            estimate, directions=_directions(roots, adjoint.dynamics), spectrum=np.asarray(spectrum)
        )


def _has_weak_adjoints(system: ProjectedSystem) -> bool:
    """Whether they gain nothing until nearly exact, so that the residual had better go first."""
    return not system.symmetric_mass or (system.is_mixed and bool(system.parameters.names))


def _at_rounding(estimate: Estimate, dynamics: Dynamics) -> Estimate:
    """In a wave, rounding adds up over the periods: even a little may call for more precision."""
    estimate = replace(estimate, obstacle=ROUNDING)
    if dynamics.system.waves is None:
        return estimate
    return replace(estimate, needs_precision=True, needs_precise_modes=True)


def _defects_dominate(defects: Array, allowed: float, residual: float) -> bool:
    return bool(defects.sum() > max(_DEFECTS_ALLOWED * allowed, _DEFECTS_OVER_RESIDUAL * residual))


def _data_dominate(data: float, allowed: float, residual: float) -> bool:
    return data > max(_DATA_ALLOWED * allowed, _DATA_OVER_RESIDUAL * residual)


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
        bounds.projected, np.maximum(share * trajectory.outputs.limits - fixed, _LEAST_ROOM * fixed)
    )


def _shrinking(defects: Array, allowed: float) -> Array:
    """Factors that bring the defects well within what is `allowed`."""
    count = np.count_nonzero(defects > _NEGLIGIBLE_DEFECTS * allowed / len(defects))
    each = _DEFECTS_AFTER * allowed / count
    return each / np.maximum(defects, each)


def _directions(roots: Array, dynamics: Dynamics) -> Array:
    """The POD of the residuals in time, down to those that no longer matter."""
    wide = roots.shape[1] >= len(roots)
    squares, vectors = np.linalg.eigh(outer_square(roots if wide else roots.T))
    sizes, vectors = np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]
    tails = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
    matters = (sizes >= _DIRECTION_RANGE * sizes[0]) & (
        (sizes >= _HARMLESS_DIRECTION) | (tails >= _HARMLESS_TAIL)
    )
    count = max(np.count_nonzero(matters), 1)
    vectors = vectors[:, : min(count, _MAX_DIRECTIONS)]
    vectors = vectors if wide else roots @ vectors / sizes[: vectors.shape[1]]
    return vectors if dynamics.sharpening is None else dynamics.sharpening.undone(vectors)
