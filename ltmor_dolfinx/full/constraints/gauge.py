"""A pressure that is fixed only up to a constant, as in an enclosed flow. It gets a zero mean."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array
from ...linalg.ranks import shared_errors
from ...linalg.sparse import weighted_sum
from ..inputs.equilibrium import extremes
from ..inputs.replay import survey, survey_times
from ..system.full_system import FullSystem
from ..system.unknowns import Gauge

_CANCELLED = 1e-10  # Of the largest row of a field: what is left of the gradient of a constant.
_LEAK = 1e-3  # Of all that flows in and out. Interpolated data may miss their balance by less.


def floating_fields(system: FullSystem) -> Array:
    """Return rows that are 1 on a component without mass, whose constant no equation sees."""
    unknowns, free = system.unknowns, ~system.unknowns.fixed
    is_held = unknowns.by_component(1.0 * (unknowns.walls | ~system.operators.massless)) > 0
    is_held |= unknowns.by_component(1.0 * free) == 0
    rows = 1.0 * free * (unknowns.components == np.flatnonzero(~is_held)[:, None])
    for terms in system.pencil.operators.values():
        stated = weighted_sum(terms, system.reference)
        for matrix in (stated, stated.transposed) if len(rows) else ():
            left, terms_of_rows = (
                np.array([extremes(system, np.abs(row) * free)[0] for row in images])
                for images in (matrix(rows), matrix.magnitude(rows))
            )
            rows = rows[(left <= _CANCELLED * terms_of_rows).all(axis=-1)] if len(rows) else rows
    return rows


def with_gauge(system: FullSystem) -> FullSystem:
    """Return the system with one unknown of each floating field pinned, and its mean taken off."""
    unknowns, layout = system.unknowns, system.layout
    if not len(constants := floating_fields(system)):
        return system
    numbers = layout.owned.start + np.arange(layout.local_size)
    lasts = layout.max((constants * numbers).max(axis=1, initial=0))
    weights = constants * system.origin.integrals()
    gauge = Gauge(constants, weights / layout.sum(weights.sum(axis=1))[:, None])
    unknowns = replace(unknowns.with_dependent(np.isin(numbers, lasts)), gauge=gauge)
    operators = replace(system.operators, unknowns=unknowns)
    return replace(system, operators=operators, initial=unknowns.centred(system.initial))


def require_no_leak(system: FullSystem, t_end: float) -> None:
    """Refuse data that push a net volume into an enclosed flow. Collective."""
    if (gauge := system.unknowns.gauge) is None:
        return
    layout, times = system.layout, survey_times(t_end)
    matrix = system.pencil.mass[0] + system.pencil.stiffness[0]
    of_walls = -matrix.transposed(gauge.constants) * system.unknowns.walls
    flows = np.zeros((len(system.inputs), 2, len(times), len(gauge.constants)))
    for flow, source in zip(flows, system.inputs, strict=True):
        rows = of_walls if source.is_boundary else gauge.constants
        vectors = survey(source, system.reference, t_end, layout)
        flow[0] = layout.sum(vectors @ rows.T)
        # A sliding lid gives only rounding, so each value counts as if it were normal to the wall.
        scales = matrix.transposed.magnitude(gauge.constants) if source.is_boundary else rows
        flow[1] = layout.sum(np.abs(vectors) @ scales.T)
        if source.name is not None and not source.has_update:
            _require_balance(flow, f"The input {source.name!r} by itself pushes")
        with shared_errors(layout.comm):
            values = source.signal.values(times)
        flow *= [values, np.abs(values)]
    _require_balance(flows.sum(axis=0), "The data push")


def _require_balance(flow: Array, subject: str) -> None:
    net, gross = np.abs(flow).max(axis=1)
    if (net > _LEAK * gross).any():
        raise ValueError(
            f"{subject} a net volume into an enclosed, incompressible body, so there is no "
            "solution. Leave the outlet open, or let one Boundary give both inflow and outflow."
        )
