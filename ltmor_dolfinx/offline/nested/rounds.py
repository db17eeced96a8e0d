"""How many vectors the next round of growth adds, from the convergence so far."""

from dataclasses import dataclass, field

import numpy as np

FIRST_ROUND = 4
"""The fewest vectors that an empty space starts with."""

# Of the space, in one round.
_LEAST_GROWTH, _NEAR_GROWTH, _FAR_GROWTH = 0.08, 0.25, 0.5
_FEWEST = {True: 2, False: 3}  # Vectors, by whether rounds may shrink.
_FAR = 100  # Tolerances, from which the rounds are the larger ones.
_GAIN = 3.0  # That the rate must promise for a round, if that is to be smaller than `_NEAR_GROWTH`.
_RESOLVED = 0.03  # A relative error. Above it, differences say little of the rate.


@dataclass(frozen=True)
class Round:
    """The plan for one round.

    Attributes:
        count: The number of vectors to add.
        to_go: A forecast of how many the space lacks in all; 0 while there is no rate.
        excess: A guess at the error of the space, over its tolerance; at least 1.
        is_costly: Whether each vector costs far more than its solve.
    """

    count: int
    to_go: float
    excess: float
    is_costly: bool = False


@dataclass(eq=False)
class Rounds:
    """The sizes of the space after each round, and the errors that the next round showed of each.

    Args:
        sizes: The size at the start, and after each round.
        first: The number of vectors to start an empty space with.
        may_shrink: Whether the training runs show all that the model will be asked.
    """

    sizes: list[int]
    first: int
    may_shrink: bool
    _errors: dict[int, float] = field(default_factory=dict)

    def close(self, size: int) -> None:
        """End a round at this size. The first counts as two, so that it shows an error already."""
        if self.may_shrink and self.sizes == [0] and size >= self.first:
            self.sizes.append(size - size // 4)
        self.sizes.append(size)

    @property
    def compared(self) -> list[int]:
        """The sizes that the space is compared with, ascending: those of the last two rounds."""
        return sorted(set(self.sizes[-3:-1] or self.sizes))

    def record(self, ratio: float, tol: float) -> None:
        """Take in the error of the last round but one, over what the tolerance `tol` allows."""
        if len(self.sizes) > 1 and self.sizes[-2] and 0 < ratio * tol < _RESOLVED:
            self._errors[self.sizes[-2]] = ratio

    def forget(self) -> None:
        """Drop the errors so far, since the aim has changed."""
        self._errors.clear()

    @property
    def _rate(self) -> float:
        """By how much each vector has lately lowered the logarithm of the error; 0 if unknown."""
        sizes = sorted(self._errors)[-2:]
        if len(sizes) < 2 or sizes[-1] != self.sizes[-2]:
            return 0.0
        return max(np.log(self._errors[sizes[0]] / self._errors[sizes[1]]) / np.diff(sizes)[0], 0)

    def next(self, worst: float, accuracy: float) -> Round:
        """Plan a round, given the `worst` error over its tolerance, and the `accuracy` to reach."""
        size, rate = self.sizes[-1], self._rate
        excess = self._errors.get(self.sizes[-2:][0], 1 / accuracy)
        if rate:
            excess *= np.exp(-rate * (size - self.sizes[-2]))
        to_go = max(np.log(excess) / rate, 0) if rate else 0.0
        count = (_FAR_GROWTH if worst > _FAR else _NEAR_GROWTH) * size
        if size < self.first:  # Few rounds, where each costs much beside its vectors.
            count = self.first
        elif rate and self.may_shrink:
            least = np.clip(np.log(_GAIN) / rate, _LEAST_GROWTH * size, _NEAR_GROWTH * size)
            count = np.clip(to_go, least, count)
        count = max(round(count), _FEWEST[self.may_shrink])
        return Round(count, float(to_go), max(float(excess), 1))
