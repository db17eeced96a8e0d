"""The warning for a model that misses a tolerance: by how much, why, and what would help."""

import numpy as np

from ..rom.contents import Contents, describe_misses
from ..rom.inputs.channels import ROUGH_DATA, why_inexact
from .compress.compression import ReducedBasis
from .enrich.effort import TOO_MANY_MODES, TOO_SLOW
from .settings import Settings


def shortfall(
    contents: Contents, basis: ReducedBasis, settings: Settings, share: float
) -> str | None:
    """Return the warning if a model misses a tolerance.

    Args:
        contents: The model.
        basis: Its basis, with the bounds that it reached.
        settings: The arguments of `reduce`.
        share: The least share of the tolerance that a training input had. That margin may be lost.
    """
    bound, tol, obstacle = contents.report.error_bound, contents.tol, basis.obstacle
    if obstacle == ROUGH_DATA:
        obstacle = why_inexact([*contents.channels, *contents.system.parameters.signals])
    if settings.rank is not None:
        obstacle = obstacle if settings.rule is None and bound > settings.tol else None
        if bound <= tol and obstacle is None:
            return None
        cause = obstacle or "the rank is too low"
        return f"The model of rank {contents.rank} has a bound of {bound:.2e}, because {cause}."
    own = np.max([bounds.for_own_signals for bounds in basis.bounds], axis=0)
    trained = np.max([bounds.for_all_inputs for bounds in basis.bounds], axis=0)
    reached = np.maximum(own, share * trained)
    cause = obstacle or "the Laplace points of the rule do not reach it"
    if cause in (TOO_SLOW, TOO_MANY_MODES) and reached[0] > tol:
        return f"reduce gave up on tol = {tol:.2e} at a bound of {reached[0]:.2e}, because {cause}."
    if reached[0] > tol:
        return (
            f"The model did not reach tol = {tol:.2e}. Its bound is {reached[0]:.2e}, because "
            f"{cause}. Mend that, or ask for a larger tol."
        )
    if missed := describe_misses(contents.outputs, reached[1:] / tol):
        return (
            f"The bound of {missed}, because {cause}. Mend that, or give output_tol= what the "
            "outputs need."
        )
    return None
