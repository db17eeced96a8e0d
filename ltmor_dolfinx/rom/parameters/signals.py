"""Which parameters may follow a signal, and the signals that they are given."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...common.checks import Array, known_names
from ...signals.signal import Signal
from ..inputs.channels import Channel, values_at, with_signals
from .ranges import Parameters


def why_fixed(
    parameters: Parameters, name: str, order: int, in_mass: Collection[int]
) -> str | None:
    """The reason why a parameter may not vary in time, given the terms that the mass has."""
    if order > 1:
        return (
            f"The parameter {name!r} cannot vary in time: only those of a heat problem may. A "
            "stiffness that changes feeds a wave with energy, which its bound does not allow for. "
            "Give it one number; for a force that varies, use a named Load."
        )
    if parameters.exponents[list(in_mass), parameters.names.index(name)].any():
        return (
            f"The parameter {name!r} stands in the mass m, so it cannot vary in time: a capacity "
            "that changes makes or destroys stored energy, which the equation and its bound do not "
            "allow for. Give it one number, or divide the equation by it."
        )
    return None


def require_may_vary(
    parameters: Parameters, names: Iterable[str], order: int, in_mass: Collection[int]
) -> None:
    """Refuse the first that may not."""
    for name in names:
        if reason := why_fixed(parameters, name, order, in_mass):
            raise ValueError(reason)


def resolve(
    parameters: Parameters, given: Mapping[str, Any] | None, *, numbers_only: bool = False
) -> tuple[Array, list[Channel]]:
    """Return the values of all parameters, and the signals of those that follow one instead.

    With `numbers_only`, a signal among the `given` values is refused.
    """
    given = known_names(given, parameters.names, "parameter")
    signals = {name: each for name, each in given.items() if callable(each) and not numbers_only}
    values = parameters.resolve({n: each for n, each in given.items() if n not in signals})
    own = {channel.name: channel for channel in parameters.signals}
    channels = [
        own.get(name) or Channel(name, Signal.of(0.0, ""))
        for name in parameters.names
        if name in signals or name in own
    ]
    given = {name: each for name, each in given.items() if name in signals or name in own}
    channels = with_signals(channels, given, "parameter")
    return values, [c for c in channels if c.name in signals or c.name not in given]


def places(parameters: Parameters, channels: Sequence[Channel]) -> list[int]:
    """Return the index among all parameters of the one that each channel drives."""
    return [parameters.names.index(str(channel.name)) for channel in channels]


def parameter_values(
    parameters: Parameters, values: Array, channels: Sequence[Channel], times: Array
) -> Array:
    """Return the parameters by time: `values`, with each signal in its parameter's place."""
    result = np.tile(values, (len(times), 1))
    for place, signal in zip(places(parameters, channels), values_at(channels, times), strict=True):
        result[:, place] = signal[:, 0]
    return result
