"""With a fixed rank, the tolerance falls until the error is that of the rank, not of the space."""

from collections.abc import Sequence

from .compressor import ModelBounds

FIRST_TOL = 1e-2
_LAST_TOL = 1e-12
_TOL_STEP = 10  # A digit at a time.
_SPACE_IS_FINER = 0.3  # The error of the space, as a share of the model's, that is enough.


def is_rank_resolved(bounds: Sequence[ModelBounds], tol: float) -> bool:
    """Return whether a space that meets `tol` is enough for a model with these bounds."""
    on_space = max(each.on_space[0] for each in bounds)
    return bool(on_space <= _SPACE_IS_FINER * max(each.worst for each in bounds) or tol < _LAST_TOL)


def next_tol(worst: float, tol: float) -> float:
    """Return the tolerance of the next round, after a model with the error `worst`."""
    return min(tol, worst) / _TOL_STEP
