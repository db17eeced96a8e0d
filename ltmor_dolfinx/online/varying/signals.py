"""Which parameters may follow a signal, and the signals that they are given."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ...common.checks import Array, known_names
from ...signals.signal import Signal
from .. import inputs
from ..inputs import Channel
from ..parameters import Parameters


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


def resolve(parameters: Parameters, given: Mapping[str, Any] | None) -> tuple[Array, list[Channel]]:
    """All values, and the signals of the parameters that follow one in their place."""
    given = known_names(given, parameters.names, "parameter")
    signals = {name: each for name, each in given.items() if callable(each)}
    values = parameters.resolve({n: each for n, each in given.items() if n not in signals})
    own = {channel.name: channel for channel in parameters.signals}
    channels = [
        own.get(name) or Channel(name, Signal.of(0.0, ""))
        for name in parameters.names
        if name in given or name in own
    ]
    channels = inputs.with_signals(channels, given, "parameter")
    return values, [c for c in channels if c.name in signals or c.name not in given]


def places(parameters: Parameters, channels: Sequence[Channel]) -> list[int]:
    """Where the parameters of `channels` stand among all."""
    return [parameters.names.index(str(channel.name)) for channel in channels]


def values_at(
    parameters: Parameters, values: Array, channels: Sequence[Channel], times: Array
) -> Array:
    """By time and parameter: `values`, with the signals in their places."""
    result = np.tile(values, (len(times), 1))
    for place, signal in zip(
        places(parameters, channels), inputs.values_at(channels, times), strict=True
    ):
        result[:, place] = signal[:, 0]
    return result
