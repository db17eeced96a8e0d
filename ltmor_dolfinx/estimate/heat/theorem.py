"""The energy theorem: the error of a heat problem in `L^2` over time, from its residual."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...common.dense import gram_root
from ...common.memo import Memo
from ...integrate.norms import Norm, TimeNorms
from ...integrate.protocols import States, Trajectory
from ...integrate.small_model import SmallModel
from ...rom.inputs.excitation import Excitation
from ..certificates import Certificate, ComponentCertificate, OutputCertificate
from ..dual_residual import DualResidual, constants_at
from ..horizon import Horizon
from ..norms import clipped_energy, component_forms
from ..theorem import Proof
from .adjoint import OutputGains
from .components import heat_components
from .field import FieldBounder
from .outputs import OutputBounder


class EnergyTheorem:
    """The `Theorem` for equations of first order, at fixed parameters or under a schedule.

    Attributes:
        field: Bounds the error of the field.
        outputs: Bounds the errors of the outputs.
        gap_norm: From a small model and a shift to the norm of its distance from the trial space.
    """

    is_always_sharp = False

    def __init__(self, states: States, tol: float, horizon: Horizon | None = None) -> None:
        self.residual, self.tol = DualResidual(states, constants_at(states.galerkin, horizon)), tol
        self.field = FieldBounder(self.residual, tol)
        self.outputs = OutputBounder(self.residual, tol, horizon)
        self.gap_norm = Memo(_gap_norm, 1)

    @property
    def adjoint(self) -> OutputGains:
        """The gains from the residual to each output."""
        return self.outputs.adjoint

    def apply(self, trajectory: Trajectory, excitation: Excitation, rough: bool = False) -> Proof:
        """Return the proof for one run. Its distances are cheap, and so never `rough`."""
        return _Proof(self, TimeNorms(trajectory), excitation)


def _gap_norm(model: SmallModel, shift: float) -> Norm:
    """The distance between the two solutions of a model, in the norm of `a_sym + shift * m`."""
    galerkin, free = model.galerkin, model.galerkin.system.free
    energy = clipped_energy(galerkin.energy(0)[free, free], shift * galerkin.ode.mass)
    root = np.linalg.cholesky(energy) if galerkin.system.symmetric_mass else gram_root(energy)
    return Norm(root.T @ model.gap())


@dataclass(frozen=True, eq=False)
class _Proof:
    """The `Proof` of the energy theorem."""

    theorem: EnergyTheorem
    norms: TimeNorms
    excitation: Excitation

    @property
    def _shift(self) -> float:
        """The norm of `a_sym + shift * m` is that of the bounds, and at least the promised one."""
        return max(self.theorem.residual.constants.shift, 1 / self.excitation.end)

    def field(self, tol: float | None = None, sharp: bool = False) -> Certificate:
        return self.theorem.field(self.norms, self.excitation, tol, sharp)

    def components(self, field: Certificate) -> ComponentCertificate:
        return heat_components(self.theorem.residual, self.norms, self.excitation.end, field)

    def outputs(self, field: Certificate, direct_rounding: Array) -> OutputCertificate:
        return self.theorem.outputs(self.norms, self.excitation, field, direct_rounding)

    def output_rates(self, order: int) -> Array:
        return np.full(len(self.theorem.residual.system.outputs.is_flux), np.inf)

    def distance(self, model: SmallModel, slack: float) -> float:
        return self.norms.norm(self.theorem.gap_norm(model, self._shift), slack)

    def component_distances(self, model: SmallModel, slack: float) -> Array:
        free, gap = model.galerkin.system.free, model.gap()
        energies = (
            clipped_energy(a[free, free], self._shift * m[free, free])
            for a, m in zip(*component_forms(model.galerkin), strict=True)
        )
        return np.array([self.norms.norm(Norm(gram_root(e).T @ gap), slack) for e in energies])

    def root(self, operator: Array, slack: float) -> Array:
        return self.norms.root(operator, slack)

    def snapshots(self, slack: float) -> Array:
        return self.root(self.theorem.residual.state, slack)
