"""What the wave theorem knows of a reduced system at one setting, beside its residual."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...common.checks import Array
from ...integrate.modal.states import ModalStates
from ...rom.stability import coercivity_at
from ..dual_residual import DualResidual, constants_at


class WaveResidual:
    """The residual of a wave, with its velocity and the constants of its damping.

    Attributes:
        dual: The residual itself. Its coercivity is 0 if the damping may feed energy in.
        dissipation: A lower bound on the damping as a multiple of the reference `E`.
        velocities: From `s` to the coefficients of the fields in `u'`.
    """

    def __init__(self, states: ModalStates) -> None:
        self.states, self.galerkin, self.system = states, states.galerkin, states.galerkin.system
        arrays, constants = self.system.wave_arrays, constants_at(self.galerkin)
        damping = coercivity_at(arrays.damping_limits, self.galerkin.weights)
        self.constants = constants if damping > 0 else replace(constants, coercivity=0.0)
        self.dual = DualResidual(states, self.constants)
        self.dissipation = float(arrays.dissipation) * damping
        known = np.pad(self.galerkin.known_rates, [(0, 0), (0, len(states.modes.rates))])
        self.velocities = np.vstack([known, self.dual.factors["damping"]])

    @cached_property
    def kicks(self) -> Array:
        """By signal, the norm in `m` of what the rounding of the modes adds to the velocity."""
        ode = self.galerkin.ode
        momenta = ode.mass @ self.velocities[self.system.free, : ode.load.shape[1]].real
        momenta[:, 0] -= ode.momentum
        return np.linalg.norm(self.states.oscillators.units.T @ momenta, axis=0)

    @property
    def lowest_frequency(self) -> float:
        """A lower bound on the root of `E` over `M`."""
        heaviest = -coercivity_at(self.system.stability.mass_limits, -self.galerkin.weights)
        reference = self.system.wave_arrays.lowest_frequency
        return float(reference * np.sqrt(self.constants.coercivity / heaviest))
