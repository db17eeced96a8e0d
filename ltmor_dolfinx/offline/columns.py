"""The inputs as columns: vectors that each go with one signal."""

from dataclasses import dataclass, field

import numpy as np

from .._checks import EPS, Array
from ..online.inputs import Channel
from ..signals.signal import Signal
from .full_system import FullSystem, Input
from .parallel import together
from .progress import Progress
from .rest import Balance, initial_reaction, initial_with_exact_zeros
from .sampling import separate
from .sparse import weighted_sum


@dataclass(eq=False)
class Columns:
    """Loads and Dirichlet values for the change `u - u0`.

    Attributes:
        initial: `u0`.
        reaction: `A u0`, by term.
        net_load: The constant loads less `A u0`, by term: the true load of column 0.
        vectors: For each column, its load by term, or its Dirichlet values as term 0.
    """

    initial: Array
    reaction: dict[int, Array]
    net_load: dict[int, Array] = field(default_factory=dict)
    channels: list[Channel] = field(default_factory=list)
    vectors: list[dict[int, Array]] = field(default_factory=list)
    is_boundary: list[bool] = field(default_factory=list)

    def append(self, channel: Channel, vectors: list[dict[int, Array]], is_boundary: bool) -> None:
        """Add a channel with its columns."""
        self.channels.append(channel)
        self.vectors += vectors
        self.is_boundary += [is_boundary] * len(vectors)


def gather_columns(system: FullSystem, t_end: float, tol: float, progress: Progress) -> Columns:
    """Approximate the signals, sample the `update` functions and merge all that is constant."""
    layout = system.layout
    with together(layout.comm):
        signals = [source.signal.prepared(t_end, tol).pieces for source in system.inputs]
    signals = layout.comm.bcast(signals)

    initial = initial_with_exact_zeros(system)
    reaction = initial_reaction(system, initial)
    load = Balance(
        {term: -vector for term, vector in reaction.items()},
        {term: 64 * EPS * a.magnitude(initial) for term, a in system.pencil.stiffness.items()},
        ~system.fixed,
    )
    boundary = Balance({0: -initial * system.fixed}, {0: 0 * initial}, system.fixed)
    varying: list[tuple[Input, Signal, list[dict[int, Array]]]] = []
    for source, pieces in zip(system.inputs, signals, strict=True):
        balance = boundary if source.is_boundary else load
        signal = Signal(source.signal.label, source.signal.function, pieces)
        if source.sampled:
            scale = _scale(system, source, t_end)
            start, vectors, pieces = separate(source, layout, scale, t_end, tol, progress)
            balance.add(dict(zip(source.vectors, start, strict=True)), 1.0)
            columns = [dict(zip(source.vectors, column, strict=True)) for column in vectors]
            varying.append((source, Signal(signal.label, pieces=pieces), columns))
        elif source.name is None and signal.function is None and pieces.coefficients.size == 1:
            balance.add(source.vectors, pieces.coefficients.item())
        else:
            varying.append((source, signal, [source.vectors]))

    # An input that starts in balance with u0, such as an ambient temperature, counts from there.
    offsets = []
    for source, signal, _ in varying:
        balance = boundary if source.is_boundary else load
        with together(layout.comm):
            first = 0.0 if source.sampled else signal.values(np.zeros(1)).item()
        first = layout.comm.bcast(first)
        offsets.append(first if balance.add_if_it_cancels(source.vectors, first, layout) else 0.0)

    result = Columns(initial, reaction, load.net())
    one = Channel(None, Signal.of(1.0, "the constant data"))
    result.append(one, [load.added], False)
    if layout.any(boundary.net()[0]):
        result.append(one, [boundary.net()], True)
    for (source, signal, columns), offset in zip(varying, offsets, strict=True):
        channel = Channel(source.name, signal, offset, source.sampled)
        result.append(channel, columns, source.is_boundary)
    return result


def _scale(system: FullSystem, source: Input, t_end: float) -> Array:
    """Weights that make the entries of an input's vectors comparable in the energy."""
    diagonal = sum(
        factor
        * weighted_sum({q: np.abs(a.diagonal) for q, a in terms.items()}, np.abs(system.reference))
        for factor, terms in ((1 / t_end, system.pencil.mass), (1, system.pencil.stiffness))
    )
    weights = np.abs(system.reference[list(source.vectors)])
    return np.outer(
        np.where(weights > 0, weights, 1), diagonal ** (0.5 if source.is_boundary else -0.5)
    )
