"""A block as a SPICE subcircuit of resistors, capacitors and linear sources."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ...common.checks import EPS, TINY, Array, known_names
from ...integrate.state_space import ORDERS
from ...signals.piecewise import Piecewise
from .block import Block
from .polylines import Polylines

_LEAK = 1e12  # Ohms, which give a node a path to ground and change nothing.
_INSTANT = 1e10  # Over the run. An uncoupled state with a higher rate gets no capacitor.
_NEGLIGIBLE = 64 * EPS  # Of the largest in its row: a smaller coupling of the states is rounding.
_LEAST_JUMP = 1e-6  # Of the range of a signal that is built in. A smaller one is joined over.
_EDGE = 1e-9  # Of the run: the rise time of a jump in a signal that is built in.
_RATE_TIME = 1e-3  # Of the run. A node holds a rate as the change over this time.
_PROBES = 12  # Laplace points, at which the sizes of the states are taken.
_WIDTH = 80  # Of a line. SPICE 2 and some of its heirs cut longer ones.


def identifier(name: str) -> str:
    """Return the part of a name that is safe in a netlist, in C and in a file name."""
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]


def thermal_pins(block: Block, ports: Any) -> dict[str, tuple[int, int]]:
    """Return the argument `ports` with the number of each pin's input, and that of its output."""
    inputs, result = [port.name for port in block.pins], {}
    if not isinstance(ports, Mapping | None):
        raise TypeError(
            f"ports must be a dict from pin to (input, output), not {type(ports).__name__}."
        )
    for pin, pair in (ports or {}).items():
        if not isinstance(pin, str) or not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"A port is a name with a pair (input, output), not {pin!r}: {pair!r}.")
        known_names({pair[0]: None}, inputs, "input")
        known_names({pair[1]: None}, block.outputs, "output")
        result[pin] = inputs.index(pair[0]), block.outputs.index(pair[1])
    if len({source for source, _ in result.values()}) < len(result):
        raise ValueError("Two ports have the same input. Give each its own, or join them outside.")
    return result


def subcircuit(
    block: Block, stored: Polylines, title: str, thermal: dict[str, tuple[int, int]]
) -> str:
    """Return the netlist of a block, with some `thermal_pins`.

    Each state is a node of about one volt, with its time constant in farads on one ohm.
    """
    pins = [f"u{j}_{identifier(port.name)}" for j, port in enumerate(block.pins, 1)]
    outputs = [f"y{i}_{identifier(name)}" for i, name in enumerate(block.outputs, 1)]
    names = [port.name for port in block.pins] + block.outputs
    notes = [*block.description(), "Pins are voltages against ground: inputs, then outputs."]
    if block.stored:
        notes.insert(
            -1,
            "Built-in signals are straight lines between points, which moves the outputs by about "
            f"{stored.deviation:.0e} of their ranges.",
        )
    voltages, joined, through = dict(zip(pins + outputs, names, strict=True)), [], []
    if thermal:
        notes[-1] = (
            "Ports come first. The other pins are voltages against ground: inputs, then outputs."
        )
    for number, (name, (j, i)) in enumerate(thermal.items(), 1):
        joined.append(pin := f"p{number}_{identifier(name)}")
        notes.append(
            f"Pin {pin} is the port {name!a}: the current into it is {names[j]!a}, and its voltage "
            f"is {block.outputs[i]!a}."
        )
        through += [f"Vp{number} {pin} {outputs[i]} DC 0", f"Hp{number} {pins[j]} 0 Vp{number} 1"]
        del voltages[pins[j]]
        voltages.pop(outputs[i], None)
    notes += [f"Pin {pin} is {name!a}." for pin, name in voltages.items()]

    ports = [*block.pins, *block.stored]
    peaks = np.array([1.0, *(port.pieces.peaks[0] or 1.0 for port in ports)])
    sizes, nodes = _sizes(block, peaks), [[*pins, *(f"s{j}" for j in range(len(block.stored)))]]
    nodes += [[f"d{order}_{j}" for j in range(len(ports))] for order in range(1, ORDERS)]
    lines = [
        " ".join([".subckt", title, *joined, *voltages]),
        *through,
        *_ports(block, stored, nodes),
        *_states(block, sizes, nodes[0]),
        *_outputs(block, outputs, [*chain(*nodes)], peaks, sizes),
        f".ends {title}",
    ]
    comments = [f"* {line}" for note in notes for line in textwrap.wrap(note, _WIDTH - 2)]
    return "\n".join([*comments, *map(_continued, lines), ""])


def _continued(line: str) -> str:
    """A line of the netlist, broken between its words if it is long."""
    if len(line) <= _WIDTH:
        return line
    return textwrap.fill(line, _WIDTH, subsequent_indent="+ ", break_on_hyphens=False)


def _ports(block: Block, stored: Polylines, nodes: list[list[str]]) -> Iterator[str]:
    """The `nodes` of the signals and of the rates that an output reads, by order and port."""
    t_end = block.contents.system.t_end
    for j in range(len(block.pins) + len(block.stored)):
        for order in range(block.orders(j)):
            node, unit = nodes[order][j], (_RATE_TIME * t_end) ** order
            if j >= len(block.pins):
                line = stored.lines[j - len(block.pins)][order]
                yield _stored(node, line, unit, t_end)
            elif order:
                yield from _rate(node, nodes[order - 1][j], _RATE_TIME * t_end)
            yield f"R{node} {node} 0 {_LEAK:g}"


def _states(block: Block, sizes: Array, signals: list[str]) -> Iterator[str]:
    t_end, states = block.contents.system.t_end, [f"x{i}" for i in range(len(sizes))]
    magnitudes = np.abs(block.a[0])
    is_kept = magnitudes > _NEGLIGIBLE * magnitudes.max(axis=1, keepdims=True, initial=0)
    np.fill_diagonal(is_kept, True)
    a, b = is_kept * block.a[0] * sizes / sizes[:, None], block.b[0] / sizes[:, None]
    for i, node in enumerate(states):
        rate = max(np.abs(a[i]).max(), 1 / t_end)
        if rate * t_end < _INSTANT or np.count_nonzero(a[i]) > 1:
            start = _number(block.start[i] / sizes[i])
            yield f"C{node} {node} 0 {_number(1 / rate)} IC={start}"
            yield f".ic v({node})={start}"
        gains, own = np.append(b[i], a[i]) / rate, b.shape[1] + i
        conductance = max(-gains[own], 1 / _LEAK)
        gains[own] += conductance * (conductance > 1 / _LEAK)
        yield f"R{node} {node} 0 {_number(1 / conductance)}"
        yield from _currents(node, gains, signals + states)


def _outputs(
    block: Block, pins: list[str], signals: list[str], peaks: Array, sizes: Array
) -> Iterator[str]:
    """The lines for the outputs. Each is summed on a node of about one volt, and then scaled."""
    time, states = _RATE_TIME * block.contents.system.t_end, [f"x{i}" for i in range(len(sizes))]
    volts = np.concatenate([peaks, *[peaks[1:]] * (ORDERS - 1), np.ones(len(sizes))])
    for i, pin in enumerate(pins):
        rates = [block.d[0, order, i, 1:] / time**order for order in range(1, ORDERS)]
        gains = np.concatenate([block.d[0, 0, i], *rates, block.c[0, i] * sizes])
        unit = np.abs(gains * volts).max() or 1.0
        yield from _currents(f"o{i}", gains / unit, signals + states)
        yield f"Ro{i} o{i} 0 1"
        yield f"Eo{i} {pin} 0 o{i} 0 {_number(unit)}"


def _number(value: float) -> str:
    return repr(float(value) + 0.0)


def _sizes(block: Block, peaks: Array) -> Array:
    """About how large each state gets under inputs like the model's own."""
    a, lowest = block.a[0], block.contents.system.abscissa
    sizes, identity = np.abs(block.start), np.eye(len(a))
    for s in np.geomspace(2 * lowest, max(np.abs(a).max(initial=0), 4 * lowest), _PROBES):
        loads = np.column_stack([block.b[0] * peaks, s * block.start])
        sizes = np.maximum(sizes, np.abs(np.linalg.solve(s * identity - a, loads)).sum(axis=1))
    # A state that nothing drives must not make the gains from it vanish, or those to it explode.
    return np.maximum(sizes, max(np.sqrt(EPS) * sizes.max(initial=0), np.sqrt(TINY)))


def _currents(node: str, gains: Array, controls: list[str]) -> Iterator[str]:
    """Into a node: a constant, and then multiples of the voltages of other nodes."""
    for k in np.flatnonzero(gains).tolist():
        if k:
            yield f"G{node}_{k} 0 {node} {controls[k - 1]} 0 {_number(gains[k])}"
        else:
            yield f"I{node} 0 {node} DC {_number(gains[0])}"


def _rate(node: str, source: str, time: float) -> list[str]:
    """The current through a capacitor, as a voltage."""
    return [
        f"E{node} {node}a 0 {source} 0 1",
        f"C{node} {node}a {node}b {_number(time)}",
        f"V{node} {node}b 0 DC 0",
        f"H{node} {node} 0 V{node} 1",
    ]


def _stored(node: str, pieces: Piecewise, unit: float, t_end: float) -> str:
    """A source that joins the ends of the pieces, with a steep edge at each jump."""
    ends = unit * pieces.coefficients.sum(axis=1)[:, 0]
    starts = unit * (-1.0) ** np.arange(pieces.degree + 1) @ pieces.coefficients[..., 0].T
    points, least_jump = [(0.0, starts[0])], _LEAST_JUMP * np.ptp([starts, ends])
    for i, (left, right) in enumerate(pairwise(pieces.breaks)):
        edge = points[-1][0] + _EDGE * t_end
        if abs(starts[i] - points[-1][1]) > least_jump:
            points.append((max(left, edge), starts[i]))
        if right > points[-1][0] + _EDGE * t_end / 2:
            points.append((right, ends[i]))
    pairs = " ".join(f"{_number(time)} {_number(value)}" for time, value in points)
    return f"V{node} {node} 0 PWL( {pairs} )"
