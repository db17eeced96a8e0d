"""The signals that a model is trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...full.inputs.columns import Columns
from ...full.liftings.sources import Sources
from ...rom.equation import Equation
from ...rom.inputs.channels import approximations, first_columns
from ...rom.inputs.excitation import Excitation, driving
from ...rom.system import ReducedSystem
from ...signals.piecewise import Piecewise, Stacked
from ...signals.signal import Signal
from ..settings import Settings

_STEP_MARGIN = 0.03  # Of the tolerance: room for a signal that goes up and down some 15 times.
_HISTORY_SHARE = 0.5  # Of the tolerance, for a random history: room for others like it.
_HISTORIES, _SWITCHES = 2, 12  # Of a nonlinear problem: its random runs, and the steps of each.
_BRIEFEST = 1e-3  # Of the longest step of a linear problem's random run.
_STEP_FLOOR = 1e-10  # The margin does not push a bound below this, towards rounding.


@dataclass(frozen=True, eq=False)
class TrainingInput:
    """Signals that a model must serve.

    Attributes:
        share: The share of the tolerance that their error may take.
        t_min: For a unit step, the time from which its outputs keep to their own size.
        strictness: A further factor on the errors that this allows.
    """

    excitation: Excitation
    share: float = 1.0
    is_unit_step: bool = False
    t_min: float | None = None
    strictness: float = 1.0

    @property
    def signal(self) -> Stacked:
        """All columns on common pieces."""
        return self.excitation.signal


def training_inputs(
    equation: Equation, sources: Sources, settings: Settings
) -> list[TrainingInput]:
    """The problem's own signals and, for `any_input`, the parts of every other response.

    Those are the response with the named inputs at their offsets, and a unit step on each. The
    error for a signal is at most its total variation times that of the step, hence the margin.
    A wave's support cannot jump, and takes a step in its velocity.
    """
    columns = sources.columns
    channels, t_end, tol = columns.channels, settings.t_end, settings.tol
    any_input, with_outputs = settings.any_input, settings.output_tolerances.wanted.any()
    supports = np.array(columns.is_boundary)
    sloped = sources.known.sloped(equation, supports)

    def driven(parts: Sequence[Piecewise], share: float, is_step: bool = False) -> TrainingInput:
        parts, ends = driving(parts, sloped), np.array([0, t_end])
        excitation = Excitation.throughout(parts, ends, supports)
        return TrainingInput(excitation, share, is_step, settings.t_min if is_step else None)

    def step(values: Array) -> list[Piecewise]:
        if equation.order == 1 or not (halves := values * sources.supports / 2).any():
            return [Piecewise.constant(values)]
        return [
            Piecewise(np.array([0, t_end]), np.array([[values - halves, halves]]), 0 * halves[None])
        ]

    own = approximations(channels, t_end, tol)
    result, share = [driven(own, 1.0)], 1.0
    if any_input:
        share = min(1, max(_STEP_MARGIN, _STEP_FLOOR / tol))
        idle = [
            replace(c, signal=Signal.of(c.offset, "")) if c.replaceable else c for c in channels
        ]
        result.append(driven(approximations(idle, t_end, tol), share))
    # Crank-Nicolson's first step parts the jump of the Dirichlet data from the rest.
    jump = result[-1].signal(np.zeros(1))[0, : len(supports)] * supports
    if equation.order == 1 and jump.any() and (any_input or with_outputs):
        result.append(driven(step(jump), share))
    # An input that first moves at the very end does so for the whole last step of a scheme.
    last = np.hstack([part(np.array([t_end]))[0] for part in own])
    last *= ~result[0].signal.coefficients.any(axis=(0, 1))[: len(last)]
    if last.any():
        result.append(driven(step(last), share))
    firsts = first_columns(channels)
    for channel, first in zip(channels, firsts, strict=False):
        if any_input and channel.replaceable:
            result.append(driven(step(1.0 * (np.arange(firsts[-1]) == first)), share, True))
    return result


def random_histories(
    system: ReducedSystem, sources: Sources, settings: Settings, count: int
) -> list[Excitation]:
    """Return runs in which the named inputs switch at random, each within the range of its own.

    That range reaches to where the input is in balance with `u0`. An input that stays there goes
    both ways, and by itself, since nothing tells how large it gets beside the others.
    """
    channels, t_end, random = sources.columns.channels, settings.t_end, np.random.default_rng(0)
    own, firsts = approximations(channels, t_end, settings.tol), first_columns(channels)
    named = [i for i, c in enumerate(channels) if c.replaceable and not system.supports[firsts[i]]]
    ranges = {i: np.sort(np.append(0, own[i].outline(t_end)))[[0, -1]] for i in named}

    def switching(parts: list[Piecewise], limits: dict[int, Array]) -> Excitation:
        lengths = _BRIEFEST ** random.random(_SWITCHES)
        breaks = t_end * np.append(0, np.cumsum(lengths)) / np.cumsum(lengths)[-1]
        for i, (low, high) in limits.items():
            levels = low + (high - low) * random.uniform(-0.5, 1.5, _SWITCHES).clip(0, 1)
            parts[i] = Piecewise(breaks, levels[:, None, None], np.zeros((_SWITCHES, 1)))
        parts, ends = driving(parts, system.sloped_columns), np.array([0, t_end])
        return Excitation.throughout(parts, ends, system.boundary_columns)

    idle = [i for i in named if not ranges[i].any()]
    nothing = [Piecewise.constant(np.zeros(part.columns)) for part in own]
    histories = [switching(list(own), ranges) for _ in range(count * (len(idle) < len(named)))]
    return histories + [switching(list(nothing), {i: np.array([-1.0, 1.0])}) for i in idle]


def nonlinear_training_inputs(columns: Columns, settings: Settings) -> list[TrainingInput]:
    """The problem's own signals and, for `any_input`, random steps within the range of each.

    Responses do not add up, so only runs like the later ones can train for them. The range of a
    constant signal reaches from 0, or from where it is in balance with `u0`.
    """
    channels, t_end, random = columns.channels, settings.t_end, np.random.default_rng(0)
    own = approximations(channels, t_end, settings.tol)

    def driven(parts: Sequence[Piecewise], share: float) -> TrainingInput:
        ends, supports = np.array([0, t_end]), np.array(columns.is_boundary)
        return TrainingInput(Excitation.throughout(parts, ends, supports), share)

    def history(number: int) -> list[Piecewise]:
        """The first holds all inputs high for half of the run, and then low; the others switch."""
        lengths = 30.0 ** random.random(_SWITCHES) if number else np.ones(2)
        breaks = np.append(0, np.cumsum(lengths)) / lengths.sum() * t_end
        breaks[-1], parts = t_end, list(own)
        for i in (i for i, channel in enumerate(channels) if channel.replaceable):
            values = own[i].outline(t_end)
            low, high = np.sort(values if np.ptp(values) else [0.0, values[0]])[[0, -1]]
            shares = (
                random.uniform(-0.5, 1.5, _SWITCHES).clip(0, 1) if number else np.arange(2)[::-1]
            )
            levels = low + (high - low) * shares
            parts[i] = Piecewise(breaks, levels[:, None, None], np.zeros((len(levels), 1)))
        return parts

    count = (1 + _HISTORIES) * (settings.any_input and any(c.replaceable for c in channels))
    return [driven(own, 1.0), *(driven(history(n), _HISTORY_SHARE) for n in range(count))]
