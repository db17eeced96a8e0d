"""One run of a small model: its trajectory, its outputs and the coefficients of its field."""

import numpy as np

from ..common.checks import Array
from ..common.dense import combine
from ..rom.inputs.excitation import Excitation
from .protocols import Integrator
from .readout import read_fields
from .small_model import SmallModel


class Run:
    """A small model under given signals. An `ErrorEstimator` finds its errors.

    Attributes:
        trajectory: None if the only time is 0.
        outputs: The outputs of the small model, by time and row.
        outputs_on_space: The outputs of the solution on the trial space, in the same shape.
        output_gaps: The magnitude of the difference of the two.
    """

    def __init__(self, model: SmallModel, integrator: Integrator, excitation: Excitation) -> None:
        self.model, self.integrator, self.excitation = model, integrator, excitation
        system = model.galerkin.system
        self.trajectory = trajectory = integrator(model.own, excitation) if excitation.end else None
        if trajectory is not None:
            trajectory.expect(excitation.times)
        if model.is_whole or not system.outputs.has_bounds:
            self.outputs_on_space = self.outputs = model.readout(trajectory, excitation)
        else:
            both = model.space_readout.beside(model.readout, trajectory, excitation)
            self.outputs_on_space, self.outputs = both
        self.output_gaps = np.abs(self.outputs - self.outputs_on_space)
        if system.has_singular_mass:
            weights = model.galerkin.setting.weights_at(np.zeros(1))[0]
            misfit = combine(weights, system.outputs.start) - self.outputs[0]
            misfit *= ~system.outputs.is_flux
            self.outputs = self.outputs + np.outer(excitation.memory, misfit)

    def output_rates(self, order: int) -> Array:
        """Return a derivative of the outputs, by time and row."""
        return self.model.readout.rates(self.trajectory, self.excitation, order)

    def coefficients(self, order: int = 0) -> Array:
        """Return a derivative of the coefficients of the model's fields, by time and field."""
        rows = self.model.coefficient_rows(order)
        return read_fields(self.model.galerkin, rows, self.trajectory, self.excitation, order)
