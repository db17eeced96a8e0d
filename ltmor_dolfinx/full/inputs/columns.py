"""The inputs as columns: vectors that each go with one signal."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...common.checks import Array
from ...common.progress import Progress
from ...linalg.ranks import shared_errors
from ...rom.inputs.channels import Channel
from ...rom.inputs.supports import refuse_jumps
from ...signals.signal import Signal
from ..system.energy import energy_diagonal
from ..system.full_system import FullSystem
from ..system.ports import Input
from .equilibrium import Balance, Reaction, initial_reaction, initial_with_exact_zeros
from .separation import separate
from .supports import moves_mass

_IDLE_UPDATE = (
    "The update function of {} never changes its data between 0 and t_end. It must set the very "
    "Constants and Functions that stand in the form or the DirichletBC, as in f.value = t and not "
    "f = t. For data that are constant, leave out update=."
)


@dataclass(eq=False)
class Columns:
    """Loads and Dirichlet values for the change `u - u0`.

    Attributes:
        initial: `u0`.
        reaction: `A u0`.
        net_load: The constant loads less `A u0`, by term: the true load of column 0.
        is_balanced: Whether each entry of that may be rounding alone.
        vectors: For each column, its load by term, or its Dirichlet values as term 0.
        caveats: Warnings about the inputs.
        of_velocity: The column with the Dirichlet values of `v0`, if it has any. Its signal is 0.
        of_inputs: By the position of an input that varies: its first column, and its offset.
    """

    initial: Array
    reaction: Reaction
    net_load: dict[int, Array]
    is_balanced: bool
    channels: list[Channel] = field(default_factory=list)
    vectors: list[dict[int, Array]] = field(default_factory=list)
    is_boundary: list[bool] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    of_velocity: int | None = None
    of_inputs: dict[int, tuple[int, float]] = field(default_factory=dict)

    def append(self, channel: Channel, vectors: list[dict[int, Array]], is_boundary: bool) -> None:
        """Add a channel with its columns."""
        self.channels.append(channel)
        self.vectors += vectors
        self.is_boundary += [is_boundary] * len(vectors)


def with_pieces(system: FullSystem, t_end: float, tol: float) -> FullSystem:
    """Return the system with each signal approximated by polynomials, alike on all ranks."""
    comm, owners = system.layout.comm, list[Any]((*system.inputs, *system.parameters.signals))
    with shared_errors(comm):
        signals = [owner.signal.prepared(t_end, tol) for owner in owners]
        shared = [signal.frozen() for signal in signals]
    shared = comm.bcast(shared)
    with shared_errors(comm):
        owners = [
            replace(owner, signal=first)
            if isinstance(owner, Input) and owner.is_sampled
            else replace(owner, signal=replace(first, function=owner.signal.function).remembered())
            for owner, first in zip(owners, shared, strict=True)
        ]
    count = len(system.inputs)
    return replace(system, inputs=tuple(owners[:count])).with_parameter_signals(owners[count:])


def gather_columns(
    system: FullSystem, t_end: float, accuracy: float, progress: Progress
) -> Columns:
    """Sample the `update` functions to a relative `accuracy`, and merge all that is constant."""
    layout, idle = system.layout, list[Input]()
    initial = initial_with_exact_zeros(system)
    reaction = initial_reaction(system, initial)
    load = Balance(
        {q: -vector for q, vector in reaction.clean.items()}, reaction.noise, ~system.unknowns.fixed
    )
    boundary = Balance(
        {0: -initial * system.unknowns.walls}, {0: 0 * initial}, system.unknowns.walls
    )
    varying: list[tuple[Input, Signal, list[dict[int, Array]]]] = []
    for source in system.inputs:
        balance, signal = boundary if source.is_boundary else load, source.signal
        if source.has_update:
            scale = _scale(system, source, t_end)
            start, vectors, signal = separate(source, layout, scale, t_end, accuracy, progress)
            balance.add(dict(zip(source.vectors, start, strict=True)), 1.0)
            columns = [dict(zip(source.vectors, column, strict=True)) for column in vectors]
            varying.append((source, signal, columns))
            if not layout.any(vectors):
                idle.append(source)
        elif (value := source.constant_value) is not None and not source.is_sampled:
            balance.add(source.vectors, value)
        else:
            varying.append((source, signal, [source.vectors]))

    # An input that starts in balance with u0, such as an ambient temperature, counts from there.
    offsets = []
    for source, signal, _ in varying:
        balance = boundary if source.is_boundary else load
        with shared_errors(layout.comm):
            first = 0.0 if source.has_update else signal.values(np.zeros(1)).item()
        first = layout.comm.bcast(first)
        if source.steady_at is not None:
            balance.add(source.vectors, first)
        elif not balance.add_if_it_cancels(source.vectors, first, layout):
            first = 0.0
        offsets.append(first)

    net = load.net()
    exact = {q: load.rows * (load.added.get(q, 0) - reaction.exact.get(q, 0)) for q in net}
    is_steady = any(source.steady_at is not None for source in system.inputs)
    is_balanced = is_steady or not layout.any(np.array(list(net.values())))
    result = Columns(initial, reaction, exact, is_balanced)
    signals = [signal for _, signal, _ in varying] + [c.signal for c in system.parameters.signals]
    moves = any(s.is_sampled or (s.has_update and s not in idle) for s in system.inputs)
    idle = [s for s in idle if not s.may_rest] or idle[: not moves]
    result.caveats = [_IDLE_UPDATE.format(source.signal.label) for source in idle]
    result.caveats += [signal.caveat for signal in signals if signal.caveat]
    one = Channel(None, Signal.of(1.0, "the constant data"))
    result.append(one, [load.added], False)
    if layout.any(boundary.net()[0]):
        result.append(one, [boundary.net()], True)
    for (source, signal, columns), offset in zip(varying, offsets, strict=True):
        channel = Channel(source.name, signal, offset, source.has_update, source.steady_at)
        result.of_inputs[system.inputs.index(source)] = len(result.vectors), offset
        result.append(channel, columns, source.is_boundary)
        if system.is_wave and source.has_update and moves_mass(system, source):
            refuse_jumps(signal.label, signal.approximation(t_end, 0), t_end)
    if system.velocity is not None and layout.any(system.velocity[system.unknowns.walls]):
        result.of_velocity = len(result.vectors)
        result.append(
            Channel(None, Signal.of(0.0, "v0")),
            [{0: system.velocity * system.unknowns.walls}],
            True,
        )
    return result


def _scale(system: FullSystem, source: Input, t_end: float) -> Array:
    """Weights that make the entries of an input's vectors comparable in the energy."""
    diagonal = energy_diagonal(system, t_end)
    weights = np.abs(system.reference[list(source.vectors)])
    return np.outer(
        np.where(weights > 0, weights, 1), diagonal ** (0.5 if source.is_boundary else -0.5)
    )
