"""Fields without mass, which follow the loads at once."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import TINY, Array


@dataclass(frozen=True, eq=False)
class MasslessArrays:
    """What a `ProjectedSystem` has besides if its mass is singular.

    The *imbalance* of a functional is what it gives to the fields without mass.

    Attributes:
        fields: For `u0` and each lifting, whether it is such a field. They come last, and take the
            imbalance out of the other sources.
        sources: By term, orthonormal coordinates of the imbalance of each source.
        outputs: The same for the rows of the outputs, whose last ones take it out of the others.
            Without parameters that is done already, and there are no coordinates.
        start: By term, what each of the user's rows reads of `u0` itself.
    """

    fields: Array
    sources: Array
    outputs: Array
    start: Array


def balancing(imbalance: Array, mixtures: Array) -> tuple[Array, Array]:
    """How much of the last columns cancels each of some `mixtures` of the first.

    Returns:
        Those amounts, by column and mixture; and the share of each imbalance that is left.
    """
    given, others = np.hsplit(imbalance, [len(mixtures)])
    lengths = np.linalg.norm(others, axis=0).clip(TINY)
    amounts = np.zeros((len(lengths), mixtures.shape[1]))
    if others.size and mixtures.size:
        amounts = -np.linalg.lstsq(others / lengths, given @ mixtures, rcond=None)[0]
        amounts /= lengths[:, None]
    left = np.linalg.norm(given @ mixtures + others @ amounts, axis=0)
    sizes = np.linalg.norm(given, axis=0) @ np.abs(mixtures) + lengths @ np.abs(amounts)
    return amounts, left / sizes.clip(TINY)


def memory_of_start(count: int, weight: float | None) -> Array:
    """At each of `count` times, the share of `u0`'s own imbalance that is still in the field.

    It is gone at once, but for Crank-Nicolson's steps, under which it alternates for good.
    """
    return (0.0 if weight is None else 1 - 1 / weight) ** np.arange(count)
