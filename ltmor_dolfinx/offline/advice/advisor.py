"""The error of the trial space at one value of the parameters, and what the space lacks."""

from dataclasses import replace

import numpy as np

from ...common.checks import TINY, Array
from ...common.dense import outer_square, ratios
from ...estimate.certificates import SolverErrors, total
from ...estimate.dual_residual import DualResidual
from ...integrate.protocols import States
from ...rom.inputs.channels import ROUGH_DATA
from ...rom.parameters.setting import Setting
from ...rom.system import ReducedSystem
from ..tactics import tactics_for
from ..training.runs import TrainingRun
from ..training.training_set import TrainingSet
from .advice import AT_ROUNDING, Advice, least_factors
from .spectra import Spectra

# The directions of the residual.
_MAX_DIRECTIONS = 64  # One block of solves; the next advice may find the rest needless.
_DIRECTION_RANGE = 0.05  # Of the largest. A smaller one waits until the larger are resolved.
_HARMLESS_DIRECTION, _HARMLESS_TAIL = 0.3, 0.6  # Of the allowed error: each, and all together.
_DIRECTION_SLACK = 0.03  # Of the residual: below that range, so it picks no other direction.

# The measure of progress while the space is poor.
_HOPELESS = 1e-3  # A rounding error of `E` at which the bounds mean nothing.
_LEAST_SIZE = 1e-6  # Of the error, in place of the size of a solution that is still zero.
_ROUGH_FACTOR = 10  # Above that measure, the relative bound is loose by its denominator alone.
_COMPONENTS_RESOLVED = 0.1  # The bound of the field from which their sizes mean something.

# Which part of a bound stands in the way: by its share of what is allowed, and of the residual.
_SOLVER_ERRORS_ALLOWED, _SOLVER_ERRORS_OVER_RESIDUAL = 0.4, 0.5
_DATA_ALLOWED, _DATA_OVER_RESIDUAL = 0.8, 3
_NEAR_ROUNDING = (
    1.3  # A residual within this factor of its allowance for rounding falls no further.
)
_AT_MODES = 3  # Nor does one within this factor of what perturbed modes leave.
_PRECISION_ALLOWED = 0.3  # For the error of the modes, or of the products, in an output.
_SOLVER_ERRORS_AFTER = 0.1  # Of what is allowed, after a second solve: so that no third is needed.
_NEGLIGIBLE_SOLVER_ERRORS = (
    0.01  # Of what is allowed, for all solver errors that are not worth one.
)
_LEAST_ROOM = 0.25  # Of the part that no space lowers: a smaller rest would gain nothing.

# How small a residual the outputs may ask for.
_ABOVE_FIXED = 3  # Times its rounding and the error of the data.
_ABOVE_LEAST_GAINS = 1.5  # Nearer to those, a better adjoint gains too little.
_CHEAP_RESIDUAL = 2e-6  # Down to this, bounds need no QR factor and solves no second try.
_SMALLEST_RESIDUAL = 1e-10  # Below, the adjoint gains digits more safely.


class Advisor:
    """Bounds the error of a trial space for some training inputs, and says what it lacks.

    Args:
        spectra: Finds the frequencies of a residual.
        smallest_residual: The outputs ask for no smaller relative bound of the field than this.
    """

    def __init__(self, spectra: Spectra, smallest_residual: float = _SMALLEST_RESIDUAL) -> None:
        self._spectra, self._smallest_residual = spectra, smallest_residual

    def __call__(
        self,
        system: ReducedSystem,
        setting: Setting,
        training: TrainingSet,
        share: float,
        with_remedy: bool,
    ) -> Advice:
        """Compare the bounds with a `share` of the tolerances; if asked, say how to lower them."""
        if np.linalg.norm(system.noise) > _HOPELESS:
            return Advice(np.inf, 1.0, AT_ROUNDING)
        theorem = training.theorem(system, setting, share)
        dual, runs = theorem.residual, training.runs(theorem)
        advice = self._of_residual(dual, runs, share, with_remedy)
        if not advice.settled or runs[0].outputs is None:
            return advice
        of_outputs = self._of_adjoints(runs, share, with_remedy)
        return of_outputs if of_outputs.bound_ratio > 1 else advice

    def _of_residual(
        self, dual: DualResidual, runs: list[TrainingRun], share: float, with_remedy: bool
    ) -> Advice:
        advice = Advice(0.0, 0.0, for_outputs=True)
        lacking, factors = [], list[dict[str, Array]]()
        for run in runs:
            certificate = run.certificate
            if not np.isfinite(certificate.error):
                return Advice(np.inf, 1.0, "the liftings or the stability constant are not certain")
            # With a poor space the bound is infinite; this measure of it still shows progress.
            rough = certificate.error / max(certificate.size, _LEAST_SIZE * certificate.error, TINY)
            goal = share * run.tol
            relative = min(certificate.relative(), _ROUGH_FACTOR * max(rough, goal))
            bound_ratio = relative / goal
            if relative < _COMPONENTS_RESOLVED:
                bound_ratio = max(bound_ratio, _component_bound_ratio(run, goal))
            for_outputs = bound_ratio <= 1
            bound_ratio = max(bound_ratio, self._output_bound_ratio(dual, run, share))
            if bound_ratio <= 1:
                continue
            advice = replace(
                advice,
                bound_ratio=max(advice.bound_ratio, bound_ratio),
                error=max(advice.error, min(relative, 1)),
                goal=min(advice.goal, relative / bound_ratio / run.training_input.share),
                for_outputs=advice.for_outputs and for_outputs,
                needs_precise_modes=advice.needs_precise_modes
                or relative < _AT_MODES * _perturbation(dual.states),
            )
            allowed = certificate.error / bound_ratio
            if _solver_errors_dominate(certificate.solver_errors, allowed, certificate.residual):
                factors.append(_shrinking(certificate.solver_errors, allowed))
            elif _data_dominate(certificate.data, allowed, certificate.residual):
                advice = replace(advice, obstacle=ROUGH_DATA)
            elif certificate.residual < _NEAR_ROUNDING * certificate.rounding:
                advice = _at_rounding(advice, dual)
            else:
                lacking.append((run, allowed))
        if tighten := least_factors(factors):
            return replace(advice, obstacle=None, tighten=tighten)
        if not lacking or not with_remedy:
            return replace(advice, obstacle=None) if lacking else advice
        spectrum = sum(self._spectra.of_residual(each) / allowed**2 for each, allowed in lacking)
        roots = []
        for run, allowed in lacking:
            residual, gain = run.certificate.residual, run.certificate.gain
            root = run.proof.root(dual.operator, _DIRECTION_SLACK * residual / gain)
            roots.append(root * (gain / allowed))
        directions = _directions(np.hstack(roots), dual)
        tones = tuple(
            tone for each, _ in lacking for tone in self._spectra.tones(each.training_input)
        )
        advice = replace(advice, obstacle=None, directions=directions, tones=tones)
        return replace(advice, spectrum=np.asarray(spectrum))

    def _output_bound_ratio(self, dual: DualResidual, run: TrainingRun, share: float) -> float:
        """The factor by which the outputs ask for a smaller residual. Adjoints give the rest."""
        if run.outputs is None:
            return 0.0
        certificate, bounds = run.certificate, run.outputs.certificate
        bound_ratios = _projected_bound_ratios(run, share)
        if not (bound_ratios > 1).any():
            return 0.0
        lowest = self._smallest_residual
        fixed = _ABOVE_FIXED * (certificate.rounding + certificate.data)
        if (adjoint := run.outputs.adjoint) is None:
            return float(min(bound_ratios.max(), certificate.error / fixed))
        if (of_maxima := bound_ratios[dual.system.is_max].max(initial=0)) > 1:  # With no adjoint.
            return float(min(of_maxima, certificate.error / fixed))
        if _has_weak_adjoints(dual.system):
            return float(
                min(bound_ratios.max(), certificate.error / max(lowest * certificate.size, fixed))
            )
        if dual.galerkin.setting.varies:  # The adjoints then go only so far.
            least = _ABOVE_LEAST_GAINS * adjoint.least_gains
            beyond = (bound_ratios * ratios(least, bounds.gains).clip(0, 1)).max()
            if beyond > 1:
                return float(min(beyond, certificate.error / max(lowest * certificate.size, fixed)))
        # A digit costs a few vectors for each load, or else for each adjoint.
        loads_per_output = dual.galerkin.ode.load.any(axis=0).sum() / np.count_nonzero(
            bound_ratios > 1
        )
        if loads_per_output >= 2:
            return 0.0
        if loads_per_output >= 1:
            lowest = max(lowest, _CHEAP_RESIDUAL)
        if dual.system.parameters.names:
            # With parameters each digit costs more than the last, so the two share the work.
            needed = ratios(bounds.gains, bound_ratios * adjoint.plain)[bound_ratios > 1].min()
            lowest = max(lowest, float(np.sqrt(needed * certificate.relative())))
        return float(
            min(bound_ratios.max(), certificate.error / max(lowest * certificate.size, fixed))
        )

    def _of_adjoints(self, runs: list[TrainingRun], share: float, with_remedy: bool) -> Advice:
        """What the outputs lack once the residual is as small as it should be made."""
        all_outputs = [each.outputs for each in runs if each.outputs is not None]
        bound_ratios = np.max([_projected_bound_ratios(each, share) for each in runs], axis=0)
        advice = Advice(0.0, 0.0, is_adjoint=True)
        for outputs in all_outputs:
            bounds, limits = outputs.certificate, share * outputs.limits
            if (missed := bounds.error > limits).any():
                is_noisy = (bounds.data > bounds.rounding)[missed].any()
                advice = replace(
                    advice,
                    bound_ratio=max(advice.bound_ratio, float(ratios(bounds.error, limits).max())),
                    obstacle=ROUGH_DATA if is_noisy else AT_ROUNDING,
                    needs_precise_modes=advice.needs_precise_modes
                    or bool((bounds.modes > _PRECISION_ALLOWED * limits).any()),
                    needs_precision=advice.needs_precision
                    or bool((bounds.noise > _PRECISION_ALLOWED * limits).any()),
                )
        if not np.isfinite(bound_ratios).all():
            return replace(advice, obstacle="the test fields of the outputs are not certain")
        dual, adjoint = runs[0].theorem.residual, all_outputs[0].adjoint
        if adjoint is None:
            return _at_rounding(advice, dual) if advice.obstacle == AT_ROUNDING else advice
        lacking, factors = [], []
        for output in np.flatnonzero(bound_ratios > 1).tolist():
            allowed = adjoint.gains[output] / bound_ratios[output]
            residual, of_solves, rounding = adjoint.worst(output).parts(output)
            if _solver_errors_dominate(of_solves, allowed, residual):
                factors.append(_shrinking(of_solves, allowed))
            elif residual > _NEAR_ROUNDING * rounding and adjoint.least_gains[output] < allowed:
                lacking.append((output, allowed))
        tighten = least_factors(factors)
        if not lacking and not tighten:
            return advice
        errors = ratios(adjoint.gains, adjoint.plain)[bound_ratios > 1]
        advice = replace(
            advice,
            bound_ratio=float(bound_ratios.max()),
            error=float(errors.max()),
            obstacle=None,
            goal=float((errors / bound_ratios[bound_ratios > 1]).min()),
        )
        if tighten:
            return replace(advice, tighten=tighten)
        if not with_remedy:
            return advice
        worst = [(adjoint.worst(j), j, allowed) for j, allowed in lacking]
        spectrum = sum(self._spectra.of_adjoint(each, j) / allowed**2 for each, j, allowed in worst)
        roots = np.hstack([each.residual_root(j) / allowed for each, j, allowed in worst])
        return replace(advice, directions=_directions(roots, dual), spectrum=np.asarray(spectrum))


def _has_weak_adjoints(system: ReducedSystem) -> bool:
    """Whether adjoints gain nothing until nearly exact, so that the residual should go first."""
    return not system.symmetric_mass or (system.is_mixed and bool(system.parameters.names))


def _at_rounding(advice: Advice, dual: DualResidual) -> Advice:
    """The advice with rounding as its obstacle. A wave, where it adds up, asks for precision."""
    advice = replace(advice, obstacle=AT_ROUNDING)
    if not tactics_for(dual.system).rounding_adds_up:
        return advice
    return replace(advice, needs_precision=True, needs_precise_modes=True)


def _solver_errors_dominate(solver_errors: SolverErrors, allowed: float, residual: float) -> bool:
    return bool(
        total(solver_errors)
        > max(_SOLVER_ERRORS_ALLOWED * allowed, _SOLVER_ERRORS_OVER_RESIDUAL * residual)
    )


def _data_dominate(data: float, allowed: float, residual: float) -> bool:
    return data > max(_DATA_ALLOWED * allowed, _DATA_OVER_RESIDUAL * residual)


def _component_bound_ratio(run: TrainingRun, goal: float) -> float:
    """The worst bound of a component over its goal. One too small to measure counts as at rest."""
    components = run.components
    scales = components.scales(run.tol, run.least_size)
    scales = np.where(scales > 0, scales, np.maximum(components.sizes, components.floor / goal))
    return float(ratios(components.error + 0 * scales, goal * scales).max(initial=0))


def _projected_bound_ratios(run: TrainingRun, share: float) -> Array:
    """For each output, the part of its bound that a larger space lowers, over the room for it."""
    assert run.outputs is not None
    bounds = run.outputs.certificate
    fixed = bounds.data + bounds.rounding
    return ratios(
        bounds.projected, np.maximum(share * run.outputs.limits - fixed, _LEAST_ROOM * fixed)
    )


def _shrinking(errors: SolverErrors, allowed: float) -> dict[str, Array]:
    """Factors that bring the solver errors well within what is `allowed`."""
    joined = np.concatenate(list(errors.values()))
    count = np.count_nonzero(joined > _NEGLIGIBLE_SOLVER_ERRORS * allowed / len(joined))
    each = _SOLVER_ERRORS_AFTER * allowed / count
    return {name: each / np.maximum(part, each) for name, part in errors.items()}


def _perturbation(states: States) -> float:
    """About the relative bound that the modes leave, if they are those of perturbed systems."""
    system = states.galerkin.system
    is_perturbed = len(states.modes.rates) > system.equation.order * system.dimension
    return states.diagonalise.accuracy * system.amplification * is_perturbed


def _directions(roots: Array, dual: DualResidual) -> Array:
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
    correction = dual.constants.correction
    return vectors if correction is None else correction.undone(vectors)
