"""The small system whose terms have varying weights, and what its integrators share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...common.checks import Array
from ..dynamics import singular_refusal
from ..integrators.modes import Modes

_CACHED = 2**22  # Numbers in the shapes of the modes that are kept, for the memory.


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """`M y' = (F + sum of d_q F_q) v`, with `v = [b; y]` and the departures `d` of the weights.

    Attributes:
        forcing: `F`, which is `[B, -A]`.
        terms: `F_q`.
        shift: `A + shift M` is positive.
        decompose: From `M`, `A` and `B` to the modes.
    """

    mass: Array
    forcing: Array
    terms: Array
    symmetric: bool
    shift: float
    decompose: Callable[[Array, Array, Array], Modes]
    _modes: dict[bytes, Modes] = field(default_factory=dict)

    @property
    def columns(self) -> int:
        """The number of signals."""
        return self.forcing.shape[1] - len(self.mass)

    def at(self, departures: Array) -> tuple[Array, Array]:
        """`A` and `B`."""
        forcing = self.forcing + np.tensordot(departures, self.terms, 1)
        return -forcing[:, self.columns :], forcing[:, : self.columns]

    def modes(self, departures: Array) -> Modes:
        """Those for weights that stay."""
        key = departures.tobytes()
        if key not in self._modes:
            try:
                modes = self.decompose(self.mass, *self.at(departures))
            except np.linalg.LinAlgError:
                raise singular_refusal("some values of the signals") from None
            if len(self._modes) * modes.shapes.size > _CACHED:
                del self._modes[next(iter(self._modes))]
            self._modes[key] = modes
        return self._modes[key]

    def inertia(self, values: Array, departures: Array) -> Array:
        """`M y'`, from columns of `v` and of `d`."""
        result = self.forcing @ values
        for term, departure in zip(self.terms, departures, strict=True):
            result += term @ values * departure
        return result


def entries(values: Array, rates: Array, departures: Array) -> Array:
    """Columns of `s = [v; y'; d_1 v; d_2 v; ...]`, from those of `v`, `y'` and `d`."""
    return np.vstack([values, rates, *(departure * values for departure in departures)])


class Span(Protocol):
    """The solution over some pieces of a run.

    Attributes:
        last_state: `y` at its end.
        size: About how many numbers it holds.
    """

    last_state: Array
    size: int

    def samples(self) -> Iterator[tuple[Array, Array | None]]:
        """Blocks of `s` as in a `History`; each with that for the inner covariance, if another."""

    def slips(self) -> float:
        """As in a `History`."""

    def term_errors(self) -> Array | float:
        """The squares of those of a `History`."""

    def read(self, times: Array, rows: Array, order: int) -> Array:
        """`rows` times a derivative of `y`, by time and row."""
