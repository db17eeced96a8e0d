"""The inputs of a model: which signals drive which columns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...common.checks import AccuracyWarning, Array, known_names
from ...signals.piecewise import Piecewise
from ...signals.signal import Signal

ROUGH_DATA = "a signal or an update function is too rough or noisy to be approximated well enough"

_FIRST_SPAN = 1e-3  # Of the run. Over a shorter one, rounding would spoil a signal's slope.
_SAME_START = 1e-12  # Two ways to compute one value differ by rounding.


@dataclass(frozen=True, eq=False)
class Channel:
    """One input, or a parameter that varies. The first input of a model is the constant 1.

    Attributes:
        name: The user's name for it.
        signal: Its signal, with its pieces prepared.
        offset: The part of the signal that is counted in the constant channels.
        has_update: Whether it came from an `update` function, and so has no signal to replace.
        steady_at: The value of the signal for which `u0` is the steady state, if it is.
    """

    name: str | None
    signal: Signal
    offset: float = 0.0
    has_update: bool = False
    steady_at: float | None = None

    @property
    def columns(self) -> int:
        """The number of columns that it drives."""
        return 1 if self.signal.pieces is None else self.signal.pieces.columns

    @property
    def replaceable(self) -> bool:
        """Whether `solve(inputs=...)` can give the input another signal."""
        return self.name is not None and not self.has_update


def replacements(channels: Sequence[Any], inputs: Any, kind: str = "input") -> dict[str, Any]:
    """Return the user's `inputs`, once each name is checked to have a signal to replace."""
    given = known_names(inputs, input_names(channels), kind)
    for channel in channels:
        if channel.has_update and channel.name in given:
            raise ValueError(
                f"The input {channel.name!r} is set by an update function, so it has no signal to "
                "replace. Make a new problem with the other function."
            )
    return given


def with_signals(
    channels: Sequence[Any], inputs: Mapping[str, Any] | None, kind: str = "input"
) -> list[Any]:
    """`channels` (or the inputs of a full system) with the signals in `inputs`."""
    given = replacements(channels, inputs, kind)
    signals = {name: Signal.of(signal, f"{kind} {name!r}") for name, signal in given.items()}
    for name, steady_at in {c.name: c.steady_at for c in channels if c.name in given}.items():
        first = steady_at if steady_at is None else signals[name].values(np.zeros(1)).item()
        if steady_at is not None and abs(first - steady_at) > _SAME_START * abs(steady_at):
            warnings.warn(
                f"The run starts from the steady state for {name!r} = {steady_at:g}, but that "
                f"{kind} now starts at {first:g}. To start from that, make the problem with it.",
                AccuracyWarning,
                stacklevel=3,
            )
    return [replace(c, signal=signals[c.name]) if c.name in given else c for c in channels]


def why_inexact(channels: Sequence[Channel]) -> str:
    """A clause on why the errors of these signals are too large."""
    return next(filter(None, (channel.signal.obstacle for channel in channels)), ROUGH_DATA)


def input_names(channels: Sequence[Channel]) -> list[str]:
    """Return the names of the inputs, each once. One load can drive two channels."""
    return list(dict.fromkeys(c.name for c in channels if c.name is not None))


def first_columns(channels: Sequence[Channel]) -> Array:
    """Return the first column of each channel, followed by the number of all columns."""
    return np.cumsum([0, *(channel.columns for channel in channels)])


def values_at(channels: Sequence[Channel], times: Array) -> list[Array]:
    """Return the signal of each channel at `times`, by time and column."""
    return [channel.signal.values(times) for channel in channels]


def less_offsets(channels: Sequence[Channel], values: Sequence[Array]) -> Array:
    """The columns `b`, by time."""
    return np.hstack([v - channel.offset for channel, v in zip(channels, values, strict=True)])


def prepared(
    channels: Sequence[Channel], times: Array, values: Sequence[Array], tol: float
) -> list[Channel]:
    """Return the channels with pieces up to the last of `times`, which meet `values` there."""
    return [
        replace(channel, signal=channel.signal.prepared(times[-1], tol, (times, seen)))
        for channel, seen in zip(channels, values, strict=True)
    ]


def unchanged(channels: Sequence[Channel], kind: str = "input", depth: int = 0) -> list[Channel]:
    """Return the channels with the stored pieces in place of each function that has changed."""
    changed = [channel for channel in channels if channel.signal.has_changed()]
    for channel in changed:
        remedy = "give the input a name and pass it" if kind == "input" else "pass it"
        warnings.warn(
            f"The function for {channel.signal.label} has changed since reduce. The model keeps "
            f"the signal that it was built with; to use the new one, {remedy} in {kind}s=.",
            stacklevel=3 + depth,
        )
    return [replace(c, signal=c.signal.frozen()) if c in changed else c for c in channels]


def first_span(channels: Sequence[Channel], t_end: float) -> float:
    """A short time that all signals cover, for their slopes at t = 0."""
    stored = [c.signal.pieces for c in channels if c.signal.function is None]
    return min([_FIRST_SPAN * t_end, *(pieces.breaks[-1] for pieces in stored if pieces)])


def approximations(channels: Sequence[Channel], end: float, tol: float) -> list[Piecewise]:
    """Return the columns of each channel on (0, end) as polynomial pieces, less its offset."""
    return [c.signal.approximation(end, tol).minus(c.offset) for c in channels]


def errors_at(channels: Sequence[Channel], times: Array) -> Array | None:
    """The error of `values_at`, by time and column; None if it is exact."""
    stored = [c.signal.pieces if c.signal.function is None else None for c in channels]
    if not any(pieces is not None and pieces.errors.any() for pieces in stored):
        return None
    return np.hstack(
        [np.zeros((len(times), 1)) if p is None else p.errors[p.locate(times)] for p in stored]
    )
