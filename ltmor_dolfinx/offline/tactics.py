"""How the offline stage treats each kind of equation. This is the one place that says so."""

from dataclasses import dataclass

from ..full.system.full_system import FullSystem
from ..rom.system import ReducedSystem
from .settings import MODEL_SHARE


@dataclass(frozen=True, kw_only=True)
class Tactics:
    """What the greedy algorithm and the POD need to know of an equation and its theorem.

    Attributes:
        data_share: A factor on the error that the data of an `update` may have.
        model_share: The share of the tolerance that a model without parameters may take.
        may_shift: Whether the theorem holds with a shifted energy. A problem whose own is not
            positive then gets a second try, and a run beyond `t_end` gets a weaker one.
        has_adjoints: Whether the bounds of the outputs solve adjoint problems.
        oscillates: Whether the poles lie along the imaginary axis even if `a` is symmetric. The
            space then grows by leaps, one solve after another, and its bound may pause.
        rounding_adds_up: Whether rounding grows with the run, so that it calls for more precision.
        guesses_rank_first: Whether bounds are so costly that the rank is first found by guesses.
        may_cut_space: Whether a POD may cut the trial space itself.
    """

    data_share: float
    model_share: float
    may_shift: bool
    has_adjoints: bool
    oscillates: bool
    rounding_adds_up: bool
    guesses_rank_first: bool
    may_cut_space: bool


_TACTICS = {
    1: Tactics(
        data_share=1.0,
        model_share=MODEL_SHARE,
        may_shift=True,
        has_adjoints=True,
        oscillates=False,
        rounding_adds_up=False,
        guesses_rank_first=False,
        may_cut_space=True,
    ),
    2: Tactics(
        data_share=1e-2,  # The errors of the data add up over the periods.
        model_share=0.92,  # The singular values may fall slowly, so a margin costs many modes.
        may_shift=False,
        has_adjoints=False,  # An impulse excites every mode.
        oscillates=True,
        rounding_adds_up=True,
        guesses_rank_first=True,
        may_cut_space=False,  # It must go on holding the initial velocity.
    ),
}


def tactics_for(system: FullSystem | ReducedSystem) -> Tactics:
    """Return the tactics for the equation of a system."""
    equation = system.equation if isinstance(system, ReducedSystem) else system.pencil.equation
    return _TACTICS[equation.order]
