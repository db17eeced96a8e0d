"""The projected wave equation, and the small model inside it, at one value of the parameters."""

from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...signals.piecewise import Piecewise
from ..dynamics import Dynamics
from ..excitation import Excitation
from ..integrators.history import History, Norm, gram_root
from ..integrators.modes import Modes
from ..parameters import stability
from ..small_model import SmallModel, clipped_energy
from .exact import ExactWaveHistory
from .history import WaveHistory
from .newmark import NewmarkHistory
from .oscillators import Oscillators

_NOISE_MARGIN = 4  # The damping is rounded by itself, and so by a few times as much as the energy.


def rate_of(operator: Array, rates: Array, gains: Array) -> Array:
    """The derivative of `operator @ s`, which takes no signal but the constant."""
    on_modes = operator[:, gains.shape[1] :]
    return np.hstack([(on_modes @ gains).real, -on_modes * rates])


class WaveDynamics(Dynamics):
    """Its signals `b` are followed by the slopes of those that move a support.

    Attributes:
        known_rates: The velocity of `u0` and the liftings, as a matrix on the signals.
        dissipation: A lower bound on the damping as a multiple of the reference `E`.
    """

    def _on_signals(self, known: Array) -> tuple[Array, Array]:
        supports = self.system.boundary_columns
        self.known_rates = np.hstack([0 * known, known[:, supports]])
        known = np.hstack([known, 0 * known[:, supports]])
        sources = np.eye(len(supports), known.shape[1]), known[1:], self.known_rates[1:]
        return known, np.vstack(sources)

    def _find_modes(self) -> Modes:
        arrays, free = self.system.wave_arrays, self.free
        self.damping = combine(self.weights, arrays.damping)
        self.momentum = combine(self.weights, arrays.momentum)
        self.dissipation = float(arrays.dissipation) * stability(
            arrays.damping_limits, self.weights
        )
        self.oscillators = Oscillators(
            self.mass[free, free], self.stiffness[free, free], self.shift
        )
        return self.modes_of(self.oscillators, self.damping, self.load, self.momentum)

    def modes_of(
        self, oscillators: Oscillators, damping: Array, load: Array, momentum: Array
    ) -> Modes:
        """Modes that are accurate enough for the tolerance."""
        noise = _NOISE_MARGIN * float(np.linalg.norm(self.system.noise))
        return oscillators.modes(damping, load, momentum, noise, self.mode_accuracy)

    def _find_residual(self) -> Array:
        if stability(self.system.wave_arrays.damping_limits, self.weights) <= 0:
            self.coercivity = 0
        residual = np.pad(self.source_residual, [(0, 0), (0, len(self.modes.rates))]) + 0j
        for part, coefficients in self.coefficients[1:]:
            residual -= self.generators[:, part] @ coefficients
        return residual

    @cached_property
    def coefficients(self) -> list[tuple[slice, Array]]:
        """The sources, `A W`, `C W` and `M W` among the generators, each with its factor on `s`."""
        sources, _, stiffness, mass = self.system.generators
        modes, displacement = self.modes, self.fields[self.free]
        velocity = rate_of(displacement, modes.rates, modes.gains)
        return [
            (sources, self.sources),
            (stiffness, displacement),
            (self.system.damping_generators, velocity),
            (mass, rate_of(velocity, modes.rates, modes.gains)),
        ]

    @cached_property
    def velocities(self) -> Array:
        """From `s` to the coefficients of the fields in `u'`."""
        known = np.pad(self.known_rates, [(0, 0), (0, len(self.modes.rates))])
        return np.vstack([known, self.coefficients[2][1]])

    @cached_property
    def imbalance(self) -> Array:
        """The residual tested with `W`, which is zero but for the error of the modes."""
        free, imbalance = self.free, np.pad(self.load, [(0, 0), (0, len(self.modes.rates))])
        matrices = self.stiffness[free, free], self.damping, self.mass[free, free]
        for matrix, (_, coefficients) in zip(matrices, self.coefficients[1:], strict=True):
            imbalance = imbalance - matrix @ coefficients
        return imbalance

    @cached_property
    def kicks(self) -> Array:
        """By signal, the norm in `m` of what the rounding of the modes adds to the velocity."""
        free = self.free
        momenta = self.mass[free, free] @ self.velocities[free, : self.load.shape[1]].real
        momenta[:, 0] -= self.momentum
        return np.linalg.norm(self.oscillators.units.T @ momenta, axis=0)

    @property
    def lowest_frequency(self) -> float:
        """A lower bound on the root of `E` over `M`."""
        system = self.system
        heaviest = -stability(system.mass_limits, -self.weights)
        return float(system.wave_arrays.lowest_frequency * np.sqrt(self.coercivity / heaviest))

    def history(self, signal: Piecewise) -> ExactWaveHistory:
        """The solution on `W`."""
        return ExactWaveHistory(self.modes.rates, self.modes.gains, signal, self._responses)

    def snapshots(self, history: History, slack: float) -> Array:
        """Those of `y`, and those of `y'` with each mode at the size of its kinetic energy."""
        velocities = history.root(self.velocities[self.free], slack)
        kinetic = self.oscillators.shapes @ self.oscillators.kinetic(velocities)
        return np.hstack([super().snapshots(history, slack), kinetic])


class SmallWaveModel(SmallModel):
    """It starts with the projection in `m` of the initial velocity."""

    dynamics: WaveDynamics

    def _find_modes(self) -> Modes:
        dynamics, basis = self.dynamics, self.basis
        self.damping, self.momentum = basis.T @ dynamics.damping @ basis, dynamics.momentum @ basis
        self.oscillators = Oscillators(self.mass, self.stiffness, dynamics.shift)
        return dynamics.modes_of(self.oscillators, self.damping, self.load, self.momentum)

    def history(self, signal: Piecewise) -> ExactWaveHistory:
        """The solutions on `W` and of the small model."""
        return ExactWaveHistory(self.rates, self.gains, signal, self._responses)

    def stepped(self, excitation: Excitation) -> WaveHistory:
        """The same under Newmark's scheme."""
        slopes = int(self.dynamics.system.boundary_columns.sum())
        return NewmarkHistory(self.rates, self.gains, excitation, slopes)

    def gap_in(self, energy: Array, mass: Array) -> Array:
        """Rows whose norm is that of the gap in `energy`, with that of its rate in `mass`."""
        velocity = rate_of(self.gap, self.rates, self.gains)
        return np.vstack([gram_root(energy).T @ self.gap, gram_root(mass).T @ velocity])

    def distance(self, shift: float) -> Norm:
        """The gap between the two solutions, in the norm for the end time `1 / shift`."""
        free = self.dynamics.free
        stiffness, mass = self.dynamics.energy(0)[free, free], self.dynamics.mass[free, free]
        return Norm(self.gap_in(clipped_energy(stiffness, shift**2 * mass), mass))
