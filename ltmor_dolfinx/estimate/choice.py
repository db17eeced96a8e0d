"""The one place where an error estimator, and the theorem behind it, are chosen."""

from collections.abc import Callable
from functools import partial

from ..integrate.protocols import States
from ..rom.contents import Contents
from .estimator import ErrorEstimator
from .heat.theorem import EnergyTheorem
from .horizon import Horizon, horizon_for
from .nested.estimator import NestedEstimator
from .residual_estimator import ResidualEstimator
from .theorem import Theorem
from .waves.theorem import WaveTheorem

THEOREMS: dict[int, Callable[[States, float, Horizon | None], Theorem]] = {
    1: EnergyTheorem,
    2: WaveTheorem,
}
"""By the order of the equation."""


def theorem_for(states: States, tol: float, horizon: Horizon | None = None) -> Theorem:
    """Return the theorem that bounds the error on the trial space by its residual."""
    return THEOREMS[states.galerkin.system.equation.order](states, tol, horizon)


def training_theorem(states: States, tol: float) -> Theorem:
    """Return the theorem that a run up to `t_end` gets."""
    system, setting = states.galerkin.system, states.galerkin.setting
    return theorem_for(states, tol, horizon_for(system, setting.limits, system.t_end))


def estimator_for(space: States, contents: Contents) -> ErrorEstimator:
    """Return the estimator for runs of a model whose trial space has these states."""
    if contents.nesting is not None:
        return NestedEstimator(space, contents)
    theorem = partial(theorem_for, space, contents.tol)
    return ResidualEstimator(theorem, contents.tol, contents.output_tolerances)
