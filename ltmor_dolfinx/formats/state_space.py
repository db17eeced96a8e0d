"""The small model in the form that control libraries take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal

from ..common.checks import Array
from ..online.contents import Contents, row_names
from ..online.dynamics import SmallModel
from ..online.inputs import Channel

_SLOWEST_RATE = 1e-4  # Over `1 / T`. A slower mode has its equilibrium so far off that digits go.


def state_space(small: SmallModel, contents: Contents) -> Any:
    """See `ReducedModel.to_state_space`."""
    if not contents.outputs:
        raise ValueError("The model has no outputs. Give the problem outputs={name: ...}.")
    system = contents.system
    to_state = np.linalg.inv(np.linalg.cholesky(small.mass))  # Makes the mass the identity.
    a, b = -to_state @ small.stiffness @ to_state.T, to_state @ small.load
    d, c = small.readout(system.output_fields)
    d_rate, c_rate = small.readout(system.output_rates)
    c, c_rate = c @ to_state.T, c_rate @ to_state.T
    c, d = c + c_rate @ a, d + c_rate @ b + small.dynamics.output_rows(system.output_loads)

    # The columns are `fixed` plus the inputs.
    fixed, inputs, first = np.zeros(b.shape[1]), [], 0
    for number, channel in enumerate(contents.channels):
        pieces = channel.signal.pieces
        assert pieces is not None
        steady = (
            pieces.degree == 0 and (pieces.coefficients == pieces.coefficients[0]).all(axis=0)[0]
        )
        for j, is_steady in enumerate(np.broadcast_to(steady, channel.columns)):
            fixed[first + j] = -channel.offset
            if not channel.replaceable and (is_steady or not pieces.coefficients[..., j].any()):
                fixed[first + j] += pieces.coefficients[0, 0, j]
            else:
                name = (channel.name or f"input_{number}") + (
                    f"[{j}]" if channel.has_update else ""
                )
                inputs.append((name, first + j, channel, j))
        first += channel.columns
    rates = [entry for entry in inputs if d_rate[:, entry[1]].any()]
    columns, rate_columns = [entry[1] for entry in inputs], [entry[1] for entry in rates]
    forcing, offset = b @ fixed, d @ fixed
    b = np.hstack([b[:, columns], np.zeros((len(b), len(rates)))])
    d = np.hstack([d[:, columns], d_rate[:, rate_columns]])

    start = np.zeros(len(a))
    if len(a) and np.abs(small.modes.rates).min() * system.t_end > _SLOWEST_RATE:
        start = np.linalg.solve(a, forcing)  # States count from the equilibrium with no input.
        offset = offset - c @ start
    elif forcing.any() or not len(a):  # No equilibrium: one more state holds the constant 1.
        a = np.pad(np.column_stack([a, forcing]), [(0, 1), (0, 0)])
        b, c = np.pad(b, [(0, 1), (0, 0)]), np.pad(c, [(0, 0), (0, 1)])
        start = np.append(start, 1.0)

    result = scipy.signal.StateSpace(a, b, c, d)
    result.initial_state, result.output_offset = start, offset
    result.input_names = [e[0] for e in inputs] + [f"d({e[0]})/dt" for e in rates]
    result.input_signals = [_signal(*e[2:], False) for e in inputs]
    result.input_signals += [_signal(*e[2:], True) for e in rates]
    result.output_names = row_names(contents.outputs)
    return result


def _signal(channel: Channel, column: int, rate: bool) -> Callable[[Any], Array]:
    def values(times: Any) -> Array:
        times = np.atleast_1d(np.asarray(times, float))
        if rate:
            return channel.signal.approximation(times.max(), 0).derivative()(times)[:, column]
        return channel.signal.values(times)[:, column]

    return values
