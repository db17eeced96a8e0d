"""How many vectors to add between two estimates, and when more of them would not repay."""

import numpy as np

from ...common.checks import Array
from ...common.dense import combine
from ...common.work import Budget, TooCostlyError
from ...estimate.waves.peaks.sampling import MOST_RADIANS
from ...full.system.full_system import FullSystem
from ...linalg.ranks import on_first_rank
from ..cost import loop_seconds, space_seconds
from ..settings import Settings
from ..space.reductor import Reductor
from ..tactics import tactics_for
from .krylov import BLOCK_LENGTH

_MAX_BLOCK = 2 * BLOCK_LENGTH  # With more, the derivatives of a wide block overshoot the target.
_TRUSTED_FORECAST = 0.9  # A little short of what the recent rate asks for, so as not to overshoot.
_GROWTH = 0.6  # Of the space. All earlier estimates together then cost a third of the last.
_ITERATIVE_GROWTH = 0.12  # Less, since a needless iterative solve costs more than an estimate.
_ESTIMATE_COST = 0.04  # In vectors, over the size of the space: so many may be needless.

# Seconds, as `offline.cost` counts them.
_PROOF = 60.0  # The bounds may take so long, however short the loop is.
_DOUBT = 0.5  # Spent on bounds that converge too slowly: then the estimates have a look.
_SHORTEST_LOOP = 4.0  # Any wave may take so long.
_BOUND = 2e-8  # For each cube of the size of the space: its bounds while it grows.
_WHOLE_PROOF = 2e-7  # The same with the search for the rank.
_ESTIMATE = 6e-9  # The same for the estimates of one training run, on real modes.
_COUPLED_MODES = 3  # A damping of its own doubles the size of the eigenproblem.

_SMALL = 5_000  # Unknowns. Up to here even a long `reduce` is over in a minute or so.
_LEAST_EFFORT, _MOST_EFFORT = 0.3, 2.0  # In loops: before a forecast counts, and that it may ask.
_MANY_RUNS = 4  # The loops that a model with parameters or `any_input` stands for, at least.
_UNRESOLVED = 0.01  # An error below this has begun its fall, and ends sooner than forecast.

_MOST_SAMPLING = 4e9  # Radians times the square of the unknowns: about a second for each bound.
_FASTEST = 0.1  # Of the modes.

FEW_UNKNOWNS = 1000
"""Up to so many, a space of half of them costs nearly as much as the whole space."""

MAX_DIMENSION = 2000
"""The most vectors in a trial space. A run costs the cube of it: beyond, a time loop is faster."""

TOO_LARGE = f"the trial space reached its limit of {MAX_DIMENSION} vectors"
TOO_SLOW = (
    "the solution has too many independent shapes, as with lightly damped oscillations or a sharp "
    "front that travels far, and time stepping would be faster"
)
TOO_MANY_MODES = (
    "the solution holds too many modes of vibration. A sudden load or start excites them all, "
    "unless they are damped; so do waves that are very short beside the body"
)
TOO_SHARP = (
    "the nonlinear solution has too many independent shapes, as with a sharp melting front or a "
    "thin reaction front, and time stepping would be faster"
)
GIVEN_UP = (TOO_LARGE, TOO_SLOW, TOO_MANY_MODES, TOO_SHARP)


class OutOfReachError(TooCostlyError):
    """The space that a proof needs would take longer to build than a time loop."""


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


def _runs(system: FullSystem, settings: Settings) -> int:
    return _MANY_RUNS if system.parameters.names or settings.any_input else 1


def proof_budget(reductor: Reductor, settings: Settings) -> Budget:
    """Return the budget for the dense work of the bounds. Collective."""
    system = reductor.system
    total = max(_PROOF, _MOST_EFFORT * _runs(system, settings) * loop_seconds(system))
    return Budget(total)


def may_fit(reductor: Reductor, budget: Budget) -> bool:
    """Return whether the proof of a wave or a flow may fit its budget, on a space of this size."""
    return _WHOLE_PROOF * reductor.space.size**3 <= budget.total


def _is_slow_to_sample(reductor: Reductor) -> bool:
    """Whether this is a small wave, each of whose bounds on the whole space takes seconds."""
    system, unknowns = reductor.system, reductor.system.free.layout.size
    if not system.is_wave or unknowns > FEW_UNKNOWNS:
        return False
    radians = min(system.fastest_rate * reductor.reduced.t_end, MOST_RADIANS)
    return radians * unknowns**2 > _MOST_SAMPLING


def rings_in_all_modes(reductor: Reductor, snapshots: Array, tol: float) -> bool:
    """Return whether a small wave needs its fastest modes, and they are slow to bound. Collective.

    The columns of `snapshots` are the main shapes of the solution on `W`, each at its size.
    """
    system, reduced = reductor.system, reductor.reduced
    if reduced.dimension < system.free.layout.size or not _is_slow_to_sample(reductor):
        return False

    def are_needed() -> bool:
        # `W` is orthonormal in the energy, so the fastest modes have the least mass.
        mass = combine(system.reference, reduced.mass[:, reduced.free, reduced.free])
        fastest = np.linalg.eigh(mass)[1][:, : int(_FASTEST * len(mass))]
        # While they only follow the load, a few shapes hold them all.
        rest = np.linalg.svd(fastest.T @ snapshots, compute_uv=False)[fastest.shape[1] // 2 :]
        return bool(np.linalg.norm(rest) > tol * np.linalg.norm(snapshots))

    return on_first_rank(system.layout.comm, are_needed)


def is_in_doubt(reductor: Reductor, budget: Budget, to_go: float) -> bool:
    """Return whether the bounds converge too slowly for what they cost."""
    system, size = reductor.system, reductor.space.size
    spent = float(system.layout.max(budget.spent))
    final = min(size + to_go, system.free.layout.size)
    if final == system.free.layout.size <= 2 * size and _is_slow_to_sample(reductor):
        return True
    is_hopeless = spent * (final / max(size, 1)) ** 3 > budget.total / 2
    return is_hopeless and spent > max(_DOUBT, space_seconds(system, size))


def why_out_of_reach(
    reductor: Reductor,
    settings: Settings,
    error: float,
    to_go: float,
    nested: tuple[int, int] | None = None,
) -> str | None:
    """Return why a tolerance would take longer to meet than stepping, if so. Collective.

    Args:
        reductor: The trial space.
        settings: The arguments of `reduce`.
        error: The relative error now.
        to_go: A forecast of the number of vectors that are still needed.
        nested: Under estimates: the number of training runs, and the size at which a proof ended.
    """
    system, size, unknowns = reductor.system, reductor.space.size, reductor.system.free.layout.size
    loops, is_wave = _runs(system, settings), tactics_for(system).oscillates
    if size >= MAX_DIMENSION:
        return TOO_LARGE
    if not is_wave and (
        system.operators.symmetric or unknowns <= _SMALL or error < _UNRESOLVED or loops > 1
    ):
        return None
    loop = loops * max(loop_seconds(system), _SHORTEST_LOOP * is_wave)
    cube, spent = _BOUND, 0.0
    if nested is not None:
        runs, spent = nested[0], _BOUND * nested[1] ** 3
        cube = runs * _ESTIMATE * (_COUPLED_MODES if reductor.has_own_damping else 1)

    def effort(size: float) -> float:
        return (space_seconds(system, size) + cube * size**3 + spent) / loop

    final = min(size + to_go, unknowns)  # The whole space is exact.
    if effort(size) > _LEAST_EFFORT and effort(final) > _MOST_EFFORT:
        return TOO_MANY_MODES if is_wave else TOO_SLOW
    return None
