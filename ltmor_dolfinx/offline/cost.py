"""What the steps of `reduce` and a time loop cost, in seconds on a usual core, from sizes alone."""

import numpy as np

from ..full.system.full_system import FullSystem
from ..linalg.sparse import weighted_sum
from ..rom.parameters.setting import Setting
from ..rom.system import ReducedSystem
from ..signals.piecewise import Piecewise

_LOOP_STEPS = 10_000  # The loop that `reduce` sets out to beat.
_STEP = {1: 8e-9, 2: 2e-8, 3: 8e-8}  # For each unknown, by the dimension.
_BANDED = 4  # Entries in a row. With fewer, a factor has no more fill than in 1D.
_ORTHOGONALISATION = 8e-10  # For each unknown, and square of the size of the space.

# One run of the small system with its bounds.
_OVERHEAD = {1: 3e-3, 2: 4e-2}  # By the order of the equation.
_CUBE = 1e-9  # For each entry of the residual's coordinates, and vector.
_COMPLEX = 5  # For the modes of a wave or a flow.
_PIECE = 4e-10  # For each piece of the signals, and square of the size.
_SMOOTH_PIECE, _SMOOTH_SIZE = 1e-3, 100  # A step of collocation; from this size, products count.
_MOST_LEVELS = 32  # Of a schedule in steps: each costs as much as fixed parameters.


def loop_seconds(system: FullSystem) -> float:
    """Return the cost of a plain time loop. Collective."""
    unknowns = system.free.layout.size
    entries = system.layout.sum(weighted_sum(system.free.stiffness, system.reference).rows.nnz)
    dimension = 3 if system.unknowns.dimension == 3 else 1 if entries < _BANDED * unknowns else 2
    return _LOOP_STEPS * unknowns * _STEP[dimension]


def space_seconds(system: FullSystem, size: float) -> float:
    """Return the cost of keeping a trial space of some size orthonormal."""
    return _ORTHOGONALISATION * system.free.layout.size * size**2


def bound_seconds(system: ReducedSystem, setting: Setting, signal: Piecewise) -> float:
    """Return the cost of one run with its bounds. A wave's samples in time come on top."""
    order, size = system.equation.order, system.dimension
    rows = size + system.residual["sources"].coordinates.shape[1]
    factor = 1 if order == 1 and system.symmetric else _COMPLEX
    fixed = _OVERHEAD[order] + factor * _CUBE * rows * size**2
    seconds = fixed + _PIECE * len(signal.errors) * size**2
    if setting.varies:
        is_constant, values = setting.weight_pieces.is_constant, setting.weight_pieces.coefficients
        seconds += fixed * min(len(np.unique(values[is_constant, 0], axis=0)), _MOST_LEVELS)
        seconds += _SMOOTH_PIECE * np.count_nonzero(~is_constant) * (1 + (size / _SMOOTH_SIZE) ** 2)
    return float(seconds)
