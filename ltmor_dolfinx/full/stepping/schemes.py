"""One step of the full problem, under each scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing

import numpy as np

from ...common.checks import Array
from ...linalg.pool import BEST_RTOL, SolverPool
from ...linalg.sparse import weighted_sum
from ..liftings.massless import MasslessSolver
from ..system.full_system import FullSystem
from ..system.mass import mass_solver

Solve = Callable[[Array], Array]
"""From a load on all unknowns to the free field that the pencil of a step gives for it."""


class Scheme(ABC):
    """The state of a time loop on the full problem, and the step that advances it.

    Attributes:
        states: The field and, for a wave, its velocity and its acceleration.
        reaction: The residual on all unknowns, if `with_reaction`.
    """

    def __init__(
        self, system: FullSystem, weights: Array, theta: float, with_reaction: bool
    ) -> None:
        self._system, self._theta, self._with_reaction = system, theta, with_reaction
        self.states, self.reaction = [system.initial], 0 * system.initial
        self._weights = np.nan * weights
        self.weigh(weights)

    def weigh(self, weights: Array) -> None:
        """Take these weights of the terms from now on."""
        if (weights != self._weights).any():
            self._weights, operators = weights, self._system.pencil.operators
            self._operators = {name: weighted_sum(a, weights) for name, a in operators.items()}

    def _mass_solve(self, pool: SolverPool, load: Array) -> Array:
        system = self._system
        with closing(mass_solver(system, pool, self._weights)) as solver:
            return system.unknowns.embedded(
                solver.solve(load[None, ~system.unknowns.fixed], BEST_RTOL)[0]
            )

    @abstractmethod
    def start(self, pool: SolverPool, load: Array) -> None:
        """Complete the state at t = 0, given the load then."""

    @abstractmethod
    def step(self, solve: Solve, length: float, loads: tuple[Array, Array], change: Array) -> None:
        """Take one step, given the loads at both ends and the `change` of the Dirichlet values."""


class ThetaScheme(Scheme):
    """Backward Euler or Crank-Nicolson."""

    def start(self, pool: SolverPool, load: Array) -> None:
        """Find the reaction at t = 0, when the free unknowns change as under fixed walls."""
        self.reaction = self._operators["stiffness"](self.states[0]) - load
        system = self._system
        if self._with_reaction and system.operators.has_singular_mass:
            with closing(MasslessSolver(system, pool, self._weights)) as solver:
                change = solver.solve(self.reaction[None, ~system.unknowns.fixed])[0]
            self.reaction -= self._operators["stiffness"](system.unknowns.embedded(change))
        if self._with_reaction:
            self.reaction -= self._operators["mass"](self._mass_solve(pool, self.reaction))

    def step(self, solve: Solve, length: float, loads: tuple[Array, Array], change: Array) -> None:
        """Take one step, given the loads at both ends and the `change` of the Dirichlet values."""
        theta, (field,) = self._theta, self.states
        mass, stiffness = self._operators["mass"], self._operators["stiffness"]
        forcing = theta * loads[1] + (1 - theta) * loads[0]
        self.reaction = stiffness(field + theta * change) - forcing
        if self._system.layout.any(change):
            self.reaction += mass(change) / length
        update = solve(-self.reaction / theta)
        if self._with_reaction:
            self.reaction += mass(update) / length + theta * stiffness(update)
        self.states = [field + change + update]


class NewmarkScheme(Scheme):
    """Average acceleration, on all unknowns. Its states are `u`, `u'` and `u''`."""

    def _residual(self, load: Array) -> Array:
        pairs = zip(("stiffness", "damping", "mass"), self.states, strict=False)
        return sum((self._operators[name](state) for name, state in pairs), -load)

    def start(self, pool: SolverPool, load: Array) -> None:
        """Set the first velocity, and the acceleration of the equation off the supports."""
        assert self._system.velocity is not None
        self.states.append(self._system.velocity)
        self.states.append(self._mass_solve(pool, -self._residual(load)))
        self.reaction = self._residual(load)

    def step(self, solve: Solve, length: float, loads: tuple[Array, Array], change: Array) -> None:
        """Take one step, given the loads at both ends and the `change` of the Dirichlet values."""
        (field, velocity, acceleration), rate, operators = self.states, 2 / length, self._operators
        forcing = loads[0] + loads[1] - operators["stiffness"](2 * field + change)
        forcing += rate * operators["mass"](2 * velocity - rate * change)
        if self._system.layout.any(change):
            forcing -= rate * operators["damping"](change)
        change = change + solve(forcing)
        gain = rate * change - 2 * velocity
        self.states = [field + change, velocity + gain, rate * gain - acceleration]
        if self._with_reaction:
            self.reaction = self._residual(loads[1])
