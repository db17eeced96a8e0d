"""The parameters and signals for which a model is built."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..online.inputs import Channel, approximations
from ..signals.piecewise import Piecewise, stack
from ..signals.signal import Signal

_STEP_MARGIN = 0.03
_STEP_FLOOR = 1e-10


@dataclass(frozen=True, eq=False)
class TrainingInput:
    """Signals up to `end`, in groups of columns, and their share of the tolerance."""

    parts: Sequence[Piecewise]
    end: float
    share: float = 1.0
    is_unit_step: bool = False

    @cached_property
    def signal(self) -> Piecewise:
        """All columns on common pieces."""
        return stack(self.parts, self.end)


def make_training_inputs(
    channels: Sequence[Channel],
    is_boundary: Sequence[bool],
    t_end: float,
    tol: float,
    any_input: bool,
    with_outputs: bool,
) -> list[TrainingInput]:
    """The problem's own signals and, for `any_input`, the parts of every other response.

    Those are the response with the named inputs at their offsets, and a unit step on each. The
    error for a signal is at most its total variation times that of the step, hence the margin.
    """
    result, share = [TrainingInput(approximations(channels, t_end, tol), t_end)], 1.0
    if any_input:
        share = min(1, max(_STEP_MARGIN, _STEP_FLOOR / tol))
        idle = [
            replace(c, signal=Signal.of(c.offset, "")) if c.replaceable else c for c in channels
        ]
        result.append(TrainingInput(approximations(idle, t_end, tol), t_end, share))
    # Crank-Nicolson's first step parts the jump of the Dirichlet data from the rest.
    jump = result[-1].signal(np.zeros(1))[0] * is_boundary
    if jump.any() and (any_input or with_outputs):
        result.append(TrainingInput([Piecewise.constant(jump)], t_end, share))
    # An input that first moves at the very end does so for the whole last step of a scheme.
    last = np.hstack([part(np.array([t_end]))[0] for part in result[0].parts])
    last *= ~result[0].signal.coefficients.any(axis=(0, 1))
    if last.any():
        result.append(TrainingInput([Piecewise.constant(last)], t_end, share))
    firsts = np.cumsum([0, *(channel.columns for channel in channels)])
    for channel, first in zip(channels, firsts, strict=False):
        if any_input and channel.replaceable:
            step = Piecewise.constant(1.0 * (np.arange(firsts[-1]) == first))
            result.append(TrainingInput([step], t_end, share, is_unit_step=True))
    return result
