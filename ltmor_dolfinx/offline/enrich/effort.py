"""How many vectors to add between two estimates, and when more of them would not repay."""

import numpy as np

from ...full.system.full_system import FullSystem
from ...linalg.sparse import weighted_sum
from ..space.reductor import Reductor
from ..tactics import tactics_for
from .krylov import BLOCK_LENGTH

_MAX_BLOCK = 2 * BLOCK_LENGTH  # With more, the derivatives of a wide block overshoot the target.
_TRUSTED_FORECAST = 0.9  # A little short of what the recent rate asks for, so as not to overshoot.
_GROWTH = 0.6  # Of the space. All earlier estimates together then cost a third of the last.
_ITERATIVE_GROWTH = 0.12  # Less, since a needless iterative solve costs more than an estimate.
_ESTIMATE_COST = 0.04  # In vectors, over the size of the space: so many may be needless.

# Work, in the time that a step of a plain loop spends on one unknown in 2D.
_LOOP_STEPS = 10_000  # The loop that `reduce` sets out to beat.
_STEP_IN_1D, _STEP_IN_3D = 0.4, 4.0
_BANDED = 4  # Entries in a row. With fewer, a factor has no more fill than in 1D.
_ORTHOGONALISATION = 0.04  # For each unknown, and square of the size of the space.
_DIAGONALISATION = 1.0  # For each cube of that size.
_SMALL = 5_000  # Unknowns. Up to here even a long `reduce` is over in a minute or so.
_LEAST_EFFORT, _MOST_EFFORT = 0.3, 2.0  # In loops: before a forecast counts, and that it may ask.
_SHORTEST_LOOP = 2e8  # A few seconds, which any wave may take.
_MANY_RUNS = 4  # The loops that a model with parameters or `any_input` stands for, at least.
_UNRESOLVED = 0.01  # A bound below this has begun its fall, and ends sooner than forecast.

TOO_SLOW = (
    "the solution has too many independent shapes, as with lightly damped oscillations or a sharp "
    "front that travels far, and time stepping would be faster. Use solve_full or your own loop; "
    "any_input=True builds the model however long that takes"
)


TOO_MANY_MODES = (
    "the solution holds too many modes of vibration. A sudden load or start excites them all, "
    "unless they are damped; so do waves that are very short beside the body. Smooth the data, add "
    "damping, ask for a larger tol, or step with solve_full or your own loop"
)


def oscillates(system: FullSystem) -> bool:
    """Return whether poles may lie along the imaginary axis, so that `W` needs many vectors."""
    return tactics_for(system).oscillates or not system.operators.symmetric


def krylov_depth(reductor: Reductor, bound_ratio: float, to_go: float, width: int) -> int:
    """Return how many blocks of `width` vectors to take from each Laplace point."""
    is_direct = reductor.space.basis.is_direct
    most = min(_MAX_BLOCK / width, BLOCK_LENGTH) if is_direct else 1
    wanted = max(np.log10(bound_ratio) + 0.5, _TRUSTED_FORECAST * to_go / width)
    if oscillates(reductor.system):  # Diffusion gains more from a new point than from going deep.
        most = max(
            most, (_GROWTH if is_direct else _ITERATIVE_GROWTH) * reductor.space.size / width
        )
        wanted += _ESTIMATE_COST * reductor.space.size / width * is_direct
    return max(int(min(wanted, most)), 1)


def loses_to_stepping(reductor: Reductor, error: float, to_go: float) -> bool:
    """Return whether the bound is still large, and would take longer to mend than a time loop."""
    unknowns = reductor.system.free.layout.size
    if reductor.system.operators.symmetric or unknowns <= _SMALL or error < _UNRESOLVED:
        return False
    return _takes_too_long(reductor, to_go, 0.0, 1)


def wave_is_out_of_reach(reductor: Reductor, to_go: float, is_for_one_run: bool) -> bool:
    """Return whether a wave's tolerance would take longer than stepping, at any bound or size."""
    # The whole space is exact.
    to_go = min(to_go, reductor.system.free.layout.size - reductor.space.size)
    return _takes_too_long(reductor, to_go, _SHORTEST_LOOP, 1 if is_for_one_run else _MANY_RUNS)


def _takes_too_long(reductor: Reductor, to_go: float, shortest: float, runs: int) -> bool:
    system = reductor.system
    unknowns = system.free.layout.size
    entries = system.layout.sum(weighted_sum(system.free.stiffness, system.reference).rows.nnz)
    step = _STEP_IN_1D if entries < _BANDED * unknowns else 1.0
    loop = _LOOP_STEPS * unknowns * (_STEP_IN_3D if system.unknowns.dimension == 3 else step)
    loop = runs * max(loop, shortest)

    def loops(size: float) -> float:
        return (_ORTHOGONALISATION * unknowns * size**2 + _DIAGONALISATION * size**3) / loop

    return (
        loops(reductor.space.size) > _LEAST_EFFORT
        and loops(reductor.space.size + to_go) > _MOST_EFFORT
    )
