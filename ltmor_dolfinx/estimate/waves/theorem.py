"""The theorem for waves: the largest error in energy over the run, from the residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import gram_root
from ...integrate.modal.exact import ExactTrajectory
from ...integrate.modal.states import ModalStates
from ...integrate.modal.stepping import SteppedTrajectory
from ...integrate.protocols import States, Trajectory
from ...integrate.small_model import SmallModel
from ...rom.inputs.excitation import Excitation
from ..certificates import Certificate, ComponentCertificate, OutputCertificate
from ..horizon import Horizon
from ..norms import clipped_energy
from ..theorem import Proof
from .components import wave_component_forms, wave_components
from .field import wave_field
from .outputs import WaveOutputBounder
from .peaks.exact import ExactPeaks
from .peaks.extents import Peaks
from .peaks.newmark import NewmarkPeaks
from .residual import WaveResidual


class WaveTheorem:
    """The `Theorem` for equations of second order. No `horizon` applies to them."""

    is_always_sharp = True

    def __init__(self, states: States, tol: float, horizon: Horizon | None = None) -> None:
        assert isinstance(states, ModalStates) and horizon is None
        self.wave, self.tol = WaveResidual(states), tol
        self.residual, self.outputs = self.wave.dual, WaveOutputBounder(self.wave)

    def apply(self, trajectory: Trajectory, excitation: Excitation, rough: bool = False) -> Proof:
        """Return the proof for one run. If `rough`, its distances are guesses from samples."""
        if isinstance(trajectory, ExactTrajectory):
            return _Proof(self, ExactPeaks(trajectory), rough)
        assert isinstance(trajectory, SteppedTrajectory)
        slopes = int(self.wave.system.boundary_columns.sum())
        return _Proof(self, NewmarkPeaks(trajectory, slopes), rough)


@dataclass(frozen=True, eq=False)
class _Proof:
    """The `Proof` of the theorem for waves."""

    theorem: WaveTheorem
    peaks: Peaks
    is_rough: bool

    @cached_property
    def _field(self) -> Certificate:
        return wave_field(self.theorem.wave, self.peaks)

    def field(self, tol: float | None = None, sharp: bool = False) -> Certificate:
        return self._field

    def components(self, field: Certificate) -> ComponentCertificate:
        return wave_components(self.theorem.wave, self.peaks, field)

    def outputs(self, field: Certificate, direct_rounding: Array) -> OutputCertificate:
        return self.theorem.outputs(self.peaks, field, direct_rounding)

    def output_rates(self, order: int) -> Array:
        return self.theorem.outputs.of_rates(self.peaks, self._field.error, order)

    @property
    def _shift(self) -> float:
        """The inverse of the end time whose norm the bounds take."""
        return max(self.theorem.wave.constants.shift, 1 / self.peaks.end)

    def _distances(
        self, model: SmallModel, forms: list[tuple[Array, Array, Array]], slack: float
    ) -> Array:
        """The gap in norms with two forms on the displacement and one on the velocity each."""
        free, gap, rate, distances = model.galerkin.system.free, model.gap(), model.gap(1), []
        for stiffness, shifted, mass in ((form[free, free] for form in each) for each in forms):
            energy = clipped_energy(stiffness, shifted)
            rows = np.vstack([gram_root(energy).T @ gap, gram_root(mass).T @ rate])
            distances.append(
                self.peaks.usual_peak(rows) if self.is_rough else self.peaks.peak(rows, slack)
            )
        return np.array(distances)

    def distance(self, model: SmallModel, slack: float) -> float:
        stiffness, mass = model.galerkin.energy(0), model.galerkin.mass
        return float(self._distances(model, [(stiffness, self._shift**2 * mass, mass)], slack)[0])

    def component_distances(self, model: SmallModel, slack: float) -> Array:
        return self._distances(model, wave_component_forms(self.theorem.wave, self._shift), slack)

    def root(self, operator: Array, slack: float) -> Array:
        return self.peaks.root(operator)

    def snapshots(self, slack: float) -> Array:
        wave, oscillators = self.theorem.wave, self.theorem.wave.states.oscillators
        velocities = self.peaks.root(wave.velocities[wave.system.free])
        # Each mode of the velocity counts at the size of its kinetic energy.
        kinetic = oscillators.shapes @ oscillators.kinetic(velocities)
        return np.hstack([self.peaks.root(wave.dual.state), kinetic])
