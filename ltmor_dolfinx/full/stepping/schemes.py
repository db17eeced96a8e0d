"""One step of the full problem, under each scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing

import numpy as np

from ...common.checks import Array
from ...linalg.pool import BEST_RTOL, SolverPool
from ...linalg.sparse import weighted_sum
from ..constraints.solver import ConstraintSolver
from ..liftings.massless import MasslessSolver, relaxation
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

    def _balance(self, pool: SolverPool, load: Array) -> tuple[Array, Array]:
        """Return how the fields without mass jump at t = 0, and the highest derivative after that.

        The `load` is what the equation leaves at `u0`. The Dirichlet data stand still.
        """
        system = self._system
        embedded, free = system.unknowns.embedded, ~system.unknowns.fixed
        if system.operators.constraint is not None:
            with closing(ConstraintSolver(system, pool)) as constraint:
                jumps, _, left = constraint.response(0 * load[None], load[None, free])
                return jumps[0], embedded(constraint.rates(left)[0])
        jump = 0 * load
        if system.operators.has_instant_fields:
            with closing(MasslessSolver(system, pool, self._weights)) as massless:
                jump = embedded(massless.solve(load[None, free])[0])
            load = load - self._operators["stiffness"](jump)
        with closing(mass_solver(system, pool, self._weights)) as solver:
            load = (load * ~system.operators.massless)[None, free]
            return jump, embedded(solver.solve(load, BEST_RTOL)[0])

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
        if self._with_reaction:
            jump, rate = self._balance(pool, -self.reaction)
            self.reaction += self._operators["stiffness"](jump) + self._operators["mass"](rate)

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

    def _relaxation(self, pool: SolverPool, load: Array) -> Array:
        unknowns = self._system.unknowns
        rates = relaxation(self._system, pool, self._weights, load[None, ~unknowns.fixed])
        return unknowns.embedded(rates.sum(axis=0))

    def start(self, pool: SolverPool, load: Array) -> None:
        """Set the first velocity, and the acceleration of the equation off the supports."""
        assert self._system.velocity is not None
        self.states.append(self._system.velocity)
        self.states[1] = self.states[1] + self._relaxation(pool, -self._residual(load))
        self._jump, acceleration = self._balance(pool, -self._residual(load))
        rate = self._operators["stiffness"](self.states[1]) + self._operators["damping"](
            acceleration
        )
        self.states.append(acceleration + self._relaxation(pool, -rate))
        self.reaction = self._residual(load) + self._operators["stiffness"](self._jump)
        if self._system.operators.has_instant_fields or self._system.operators.constraint:
            for order in 1, 2:  # The fields without mass move with the others.
                image = self._operators["stiffness"](self.states[order])
                self.states[order] = self.states[order] + self._balance(pool, -image)[0]

    def step(self, solve: Solve, length: float, loads: tuple[Array, Array], change: Array) -> None:
        """Take one step, given the loads at both ends and the `change` of the Dirichlet values."""
        (field, velocity, acceleration), rate, operators = self.states, 2 / length, self._operators
        field, self._jump = field + self._jump, np.zeros(())
        forcing = loads[0] + loads[1] - operators["stiffness"](2 * field + change)
        forcing += rate * operators["mass"](2 * velocity - rate * change)
        if self._system.layout.any(change):
            forcing -= rate * operators["damping"](change)
        change = change + solve(forcing)
        gain = rate * change - 2 * velocity
        self.states = [field + change, velocity + gain, rate * gain - acceleration]
        if self._with_reaction:
            self.reaction = self._residual(loads[1])
