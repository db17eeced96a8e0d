"""The small model in the form that control libraries take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal

from ..common.checks import Array
from ..online.contents import Contents, row_names
from ..online.small_model import SmallModel
from .first_order import SLOWEST_RATE, first_order
from .ports import Port, ports_of

_NAMES = ("{}", "d({})/dt", "d2({})/dt2")


def state_space(small: SmallModel, contents: Contents) -> Any:
    """See `ReducedModel.to_state_space`."""
    (ports, to_columns), form = ports_of(contents), first_order(small)
    a, b, c, d, start = form.a, form.b @ to_columns, form.c, form.d @ to_columns, form.start
    forcing, offset = b[0, :, 0], d[0, :, 0]
    entries = [
        (order, column, port)
        for order in range(len(b))
        for column, port in enumerate(ports, 1)
        if not order or b[order, :, column].any() or d[order, :, column].any()
    ]
    orders, columns = (np.array([entry[i] for entry in entries], int) for i in (0, 1))
    b, d = b[orders, :, columns].T, d[orders, :, columns].T

    if len(a) and form.slowest > SLOWEST_RATE:
        shift = np.linalg.solve(a, forcing)  # States count from the equilibrium with no input.
        start, offset = start + shift, offset - c @ shift
    elif forcing.any() or not len(a):  # No equilibrium: one more state holds the constant 1.
        a = np.pad(np.column_stack([a, forcing]), [(0, 1), (0, 0)])
        b, c = np.pad(b, [(0, 1), (0, 0)]), np.pad(c, [(0, 0), (0, 1)])
        start = np.append(start, 1.0)

    result = scipy.signal.StateSpace(a, b, c, d)
    result.initial_state, result.output_offset = start, offset
    result.input_names = [_NAMES[order].format(port.name) for order, _, port in entries]
    result.input_signals = [_signal(port, order) for order, _, port in entries]
    result.output_names = row_names(contents.outputs)
    return result


def _signal(port: Port, order: int) -> Callable[[Any], Array]:
    def values(times: Any) -> Array:
        times = np.atleast_1d(np.asarray(times, float))
        if not order:
            return port.channel.signal.values(times)[:, port.column]
        pieces = port.channel.signal.approximation(times.max(), 0)
        for _ in range(order):
            pieces = pieces.derivative()
        return pieces(times)[:, port.column]

    return values
