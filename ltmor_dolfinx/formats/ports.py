"""The signals that another program has to supply, and how they make the columns of a model."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..rom.contents import Contents
from ..rom.inputs.channels import Channel
from ..signals.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Port:
    """One column of an input that has a name, or that varies."""

    name: str
    channel: Channel
    column: int

    @property
    def pieces(self) -> Piecewise:
        """The model's own signal."""
        assert self.channel.signal.pieces is not None
        return self.channel.signal.pieces.selected(np.array([self.column]))


def ports_of(contents: Contents) -> tuple[list[Port], Array]:
    """The ports, and the matrix from 1 and their values to the columns `b`."""
    if not contents.outputs:
        raise ValueError("The model has no outputs. Give the problem outputs={name: ...}.")
    columns = [(n, c, j) for n, c in enumerate(contents.channels) for j in range(c.columns)]
    ports, matrix = list[Port](), np.zeros((len(columns), 1 + len(columns)))
    for row, (number, channel, j) in zip(matrix, columns, strict=True):
        name = (channel.name or f"input_{number}") + (f"[{j}]" if channel.has_update else "")
        port, row[0] = Port(name, channel, j), -channel.offset
        values = port.pieces.coefficients
        if (
            not channel.replaceable
            and (values[:, 0] == values[0, 0]).all()
            and not values[:, 1:].any()
        ):
            row[0] += values[0, 0, 0]
            continue
        # A load on rows of both kinds has two channels, and one signal drives both.
        twins = [
            p for p in ports if p.channel.replaceable and p.name == name and channel.replaceable
        ]
        ports += [] if twins else [port]
        row[1 + ports.index(twins[0] if twins else port)] = 1
    return ports, matrix[:, : 1 + len(ports)]
