"""The loads of the named inputs, of which a model must hold more than its training asks for."""

import numpy as np

from ...common.checks import EPS, Array
from ...common.dense import combine
from ...linalg.ranks import on_first_rank
from ...rom.inputs.channels import first_columns
from ...signals.piecewise import Piecewise
from ..space.reductor import Reductor

_OWN_SHARE = 30  # Tolerances, of the peak of all loads.
_MARGIN = 100  # Between the squares of a share that counts, and of one that is rounding.


def named_loads(reductor: Reductor, left_out: Array | bool = False) -> Array:
    """Return their right-hand sides, each of norm 1, but for the columns `left_out`. Collective."""
    loads, columns = reductor.sources.loads, reductor.sources.columns
    firsts = first_columns(columns.channels)
    named = [first for c, first in zip(columns.channels, firsts, strict=False) if c.replaceable]
    if reductor.system.nonlinear:  # Its space is cut to its own runs, unlike those of a scheme.
        named = [f for c, f in zip(columns.channels, firsts, strict=False) if not c.has_update]
    chosen = np.isin(np.arange(loads.shape[1]), named)
    chosen[: len(columns.vectors)] &= np.logical_not(left_out)
    if np.array(columns.is_boundary)[named].any():
        chosen[len(columns.vectors) :] = True
    rows = np.vstack([*loads[:, chosen]])
    norms = reductor.system.layout.norms(rows)
    return rows[norms > 0] / norms[norms > 0, None]


def has_own_steps(reductor: Reductor, signal: Piecewise, tol: float) -> Array:
    """Return for each column whether its signal has jumps and levels unlike all the others'.

    Training then holds the response to a step of that input, at all frequencies. Collective.
    """
    sources, layout = reductor.sources, reductor.system.layout
    count, least = len(sources.columns.vectors), _OWN_SHARE * tol
    if any(sources.columns.is_boundary) or reductor.system.parameters.names:
        return np.zeros(count, bool)
    loads = combine(reductor.system.reference, sources.loads)[:count]
    sizes = layout.norms(loads / np.sqrt(reductor.space.basis.diagonal))
    sizes = sizes / (np.linalg.norm(signal.peaks[:count] * sizes) or 1)

    def stands_apart(values: Array) -> Array:
        """Whether each column is over `least` away from the span of the others."""
        gram = (values[:, :count] * sizes).T @ (values[:, :count] * sizes)
        lift = least**2 / _MARGIN + count * EPS * gram.trace()
        return np.linalg.inv(gram + lift * np.eye(count)).diagonal() < 1 / (_MARGIN * lift)

    levels = signal.coefficients[:, 0] * np.sqrt(np.diff(signal.breaks) / reductor.t_end)[:, None]
    return on_first_rank(layout.comm, lambda: stands_apart(signal.jumps) & stands_apart(levels))
