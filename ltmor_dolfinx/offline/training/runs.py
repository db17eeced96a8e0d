"""The solution on the trial space under one training input, and its bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.checks import Array
from ...common.dense import ratios
from ...estimate.certificates import Certificate, ComponentCertificate, OutputCertificate
from ...estimate.heat.adjoint import OutputGains
from ...estimate.residual_estimator import BOUND_SLACK
from ...estimate.theorem import Proof, Theorem
from ...integrate.protocols import Trajectory
from ...integrate.small_model import SmallModel
from ...integrate.survey import output_extremes
from ...rom.inputs.excitation import Excitation
from .training_inputs import TrainingInput

_DISTANCE_SLACK = 1e-2  # Of the tolerance: too little to change the rank.


class Solved(NamedTuple):
    """A trajectory under one training input, with the theorem applied to it."""

    trajectory: Trajectory
    proof: Proof


@dataclass(frozen=True, eq=False)
class TrainingOutputs:
    """The outputs on `W` under one training input.

    Attributes:
        adjoint: The gains from the residual to the outputs; None if the theorem solves no adjoint.
        values: The outputs, by time of the `survey` and row.
        limits: The error that each row may have under this training input.
        gap_weight: How much the distance of a small model counts against `limits`.
    """

    adjoint: OutputGains | None
    certificate: OutputCertificate
    survey: Excitation
    values: Array
    limits: Array
    gap_weight: float

    def bound_ratios(self, small: tuple[SmallModel, Solved] | None = None) -> Array:
        """Return each row's bound over its limit: on `W`, or for a small model with its run."""
        errors = self.certificate.error
        if small is not None:
            readout, trajectory = small[0].readout, small[1].trajectory
            gaps = np.abs(readout(trajectory, self.survey) - self.values)
            errors = (
                errors
                + self.gap_weight * output_extremes(gaps, self.survey.times, readout.is_flux)[1]
            )
        return ratios(errors, self.limits)


@dataclass(frozen=True, eq=False)
class TrainingRun:
    """The solution on `W` under one training input.

    Attributes:
        tol: The tolerance of the field under this training input.
        least_size: No component counts as smaller than this.
        outputs: None if they have no tolerance, or while the field is too far off to tell.
    """

    training_input: TrainingInput
    theorem: Theorem
    trajectory: Trajectory
    proof: Proof
    certificate: Certificate
    components: ComponentCertificate
    tol: float
    least_size: float
    outputs: TrainingOutputs | None = None

    def relative(self, small: tuple[SmallModel, Solved] | None = None) -> Array:
        """Return the bounds of the field and of each component: on `W`, or for a small model."""
        gap, gaps = 0.0, np.zeros(len(self.components.sizes))
        if small is not None and self.certificate.relative() < np.inf:
            model, proof = small[0], small[1].proof
            gap = proof.distance(model, _DISTANCE_SLACK * self.theorem.tol * self.certificate.size)
            if len(gaps):
                gaps = proof.component_distances(model, BOUND_SLACK * self.certificate.error)
        parts = self.components.relative(self.tol, gaps, self.least_size)
        return np.append(self.certificate.relative(gap), parts)

    def adjoint_demands(self) -> Array:
        """Return for each output the inverse of the product that two relative errors may have.

        Those are the error of the field and the gain of the adjoint over its plain one.
        """
        assert self.outputs is not None and self.outputs.adjoint is not None
        bounds, plain = self.outputs.certificate, self.outputs.adjoint.plain
        product = self.certificate.relative() * ratios(bounds.gains, plain)
        demands = ratios(ratios(bounds.projected, self.outputs.limits), product)
        return np.where(np.isfinite(demands), demands, 0)

    def balanced_error(self) -> float:
        """The relative error of the field at which it shares the work evenly with the adjoints."""
        even = 1 / np.sqrt(self.adjoint_demands().max(initial=1))
        return float(min(max(even, self.certificate.relative()), self.tol))
