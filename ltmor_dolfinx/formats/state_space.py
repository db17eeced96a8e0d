"""The small model in the form that control libraries take."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

from ..common.checks import TINY, Array
from ..integrate.small_model import SmallModel
from ..integrate.state_space import SLOWEST_RATE, state_space_of
from ..rom.contents import Contents, row_names
from .ports import Port, ports_of
from .zeros import zeros_and_poles

_NAMES = ("{}", "d({})/dt", "d2({})/dt2")


def state_space(small: SmallModel, contents: Contents) -> Any:
    """Return a small model as a `scipy.signal.StateSpace`, with the names of its signals."""
    (ports, to_columns), form = ports_of(contents), state_space_of(small)
    a = form.a[0]
    b = form.b[0] @ to_columns
    c = form.c[0]
    d = form.d[0] @ to_columns
    start = form.start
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
        # In a triangular matrix, SciPy's `expm` loses the load on a state whose rate is nearly 0.
        a[-1, :-1] = TINY

    result = scipy.signal.StateSpace(a, b, c, d)
    if d.shape == (1, 1):  # No subclass, since SciPy joins only systems of the very same type.
        result.to_zpk = partial(zeros_and_poles, result)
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
        pieces = pieces.derivative(order)
        return pieces(times)[:, port.column]

    return values
