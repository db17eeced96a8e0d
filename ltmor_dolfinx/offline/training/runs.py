"""The solution on the trial space under one training input, and its bounds."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...online.bounds.components import BOUND_SLACK, ComponentCertificate
from ...online.bounds.field import Certificate, distance
from ...online.bounds.outputs import OutputCertificate, OutputCertifier, ratios
from ...online.excitation import Excitation
from ...online.integrators.history import History
from ...online.readout import extremes
from ...online.small_model import SmallModel
from .training_inputs import TrainingInput

_DISTANCE_SLACK = 1e-2  # Of the tolerance: too little to change the rank.


@dataclass(frozen=True, eq=False)
class OutputTrajectory:
    """The outputs on `W` under one training input.

    Attributes:
        values: By time of the `survey` and row.
        limits: The error that each row may have under this training input.
        gap_weight: How much the distance of a small model counts against `limits`.
    """

    certifier: OutputCertifier
    certificate: OutputCertificate
    survey: Excitation
    values: Array
    limits: Array
    gap_weight: float

    def excesses(self, small: SmallModel | None = None, history: History | None = None) -> Array:
        """Each row's bound over its limit: on `W`, or for a small model with its history."""
        errors = self.certificate.error
        if small is not None:
            readout = small.dynamics.system.equation.readout(small)
            gaps = np.abs(readout(history, self.survey) - self.values)
            gaps = extremes(gaps, self.survey.times, small.dynamics.system.is_flux)[1]
            errors = errors + self.gap_weight * gaps
        return ratios(errors, self.limits)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The solution on `W` under one training input.

    Attributes:
        tol: The tolerance of the field under this training input.
        least_size: No component counts as smaller than this.
        outputs: None if they have no tolerance, or while the field is too far off to tell.
    """

    training_input: TrainingInput
    history: History
    certificate: Certificate
    components: ComponentCertificate
    tol: float
    least_size: float
    outputs: OutputTrajectory | None = None

    def relative(self, small: SmallModel | None = None, history: History | None = None) -> Array:
        """The bounds of the field and each component: on `W`, or for a small model."""
        gap, gaps = 0.0, np.zeros(len(self.components.sizes))
        if small is not None and history is not None and self.certificate.relative() < np.inf:
            gap = distance(
                small, history, _DISTANCE_SLACK * small.dynamics.tol * self.certificate.size
            )
            if len(gaps):
                slack = BOUND_SLACK * self.certificate.error
                gaps = small.dynamics.system.equation.component_distances(small, history, slack)
        parts = self.components.relative(self.tol, gaps, self.least_size)
        return np.append(self.certificate.relative(gap), parts)

    def adjoint_demands(self) -> Array:
        """For each output, one over the product that the two relative errors may have.

        Those are the error of the field and the gain of the adjoint over its plain one.
        """
        assert self.outputs is not None
        bounds, plain = self.outputs.certificate, self.outputs.certifier.adjoint.plain
        product = self.certificate.relative() * ratios(bounds.gains, plain)
        demands = ratios(ratios(bounds.projected, self.outputs.limits), product)
        return np.where(np.isfinite(demands), demands, 0)

    def balanced_error(self) -> float:
        """The relative error of the field at which it shares the work evenly with the adjoints."""
        even = 1 / np.sqrt(self.adjoint_demands().max(initial=1))
        return float(min(max(even, self.certificate.relative()), self.tol))
