"""The warning for a model that misses a tolerance: by how much, why, and what would help."""

import numpy as np

from ..common.checks import Array
from ..rom.contents import Contents, describe_misses
from ..rom.inputs.channels import ROUGH_DATA, why_inexact
from .compress.compression import ReducedBasis
from .enrich.effort import GIVEN_UP, TOO_MANY_MODES, TOO_SHARP, TOO_SLOW
from .settings import Settings

_ROOM, _USEFUL = (
    2.0,
    0.25,
)  # On an estimate, for a tolerance that it meets; the loosest worth asking.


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
    word = contents.error_word
    if obstacle == ROUGH_DATA:
        obstacle = why_inexact([*contents.channels, *contents.system.parameters.signals])
    if settings.rank is not None:
        obstacle = obstacle if settings.rule is None and bound > settings.tol else None
        if bound <= tol and obstacle is None:
            return None
        cause = obstacle or "the rank is too low"
        return (
            f"The model of rank {contents.rank} has {_one(word)} of {bound:.2e}, because {cause}."
        )
    own = np.max([bounds.for_own_signals for bounds in basis.bounds], axis=0)
    trained = np.max([bounds.for_all_inputs for bounds in basis.bounds], axis=0)
    reached = np.maximum(own, share * trained)
    reached[0] = reached[0] if contents.has_field_tol else 0.0
    cause = obstacle or "the Laplace points of the rule do not reach it"
    if cause in GIVEN_UP and reached.max() > tol:
        return _given_up(contents, reached, cause)
    if reached[0] > tol:
        return (
            f"The model did not reach tol = {tol:.2e}. Its {word} is {reached[0]:.2e}, because "
            f"{cause}. Mend that, or ask for a larger tol."
        )
    if missed := describe_misses(contents.outputs, reached[1:] / tol):
        return (
            f"The {word} of {missed}, because {cause}. Mend that, or give output_tol= what the "
            "outputs need."
        )
    return None


def _one(word: str) -> str:
    return f"an {word}" if word == "estimate" else f"a {word}"


def _given_up(contents: Contents, reached: Array, cause: str) -> str:
    """The warning where no small model exists, with the remedies that fit what it has reached."""
    tol, missed = contents.tol, describe_misses(contents.outputs, reached[1:] / contents.tol)
    head = f"reduce gave up when the estimate of {missed}"
    remedies = ["ask for a larger output_tol"]
    if reached[0] > tol:
        head = f"reduce gave up on tol = {tol:.2e} at an estimate of {reached[0]:.2e}"
        remedies = [f"ask for tol={_ROOM * reached[0]:.1g}"] * bool(reached[0] < _USEFUL)
        if contents.output_tolerances.wanted.any() and not missed:
            remedies.insert(
                0,
                "keep to the outputs, which meet their tolerances, by tol=math.inf and output_tol=",
            )
        elif contents.outputs:
            remedies.insert(0, "try the outputs alone, by tol=math.inf and output_tol=")
    if cause == TOO_MANY_MODES:
        remedies.append("smooth the data or add damping")
    if cause == TOO_SHARP:
        remedies.append("smooth the coefficients")
    remedies.append("step with solve_full or your own loop")
    more = " any_input=True builds the model however long that takes." * (cause == TOO_SLOW)
    advice = f"You can {'; or '.join(remedies)}.{more}"
    return f"{head}, because {cause}. This is the best model so far. {advice}"
