"""The known fields of a constrained system: what follows each input, or its slope, at once."""

import numpy as np

from ...common.checks import Array
from ...rom.liftings import KnownFields
from ..constraints.solver import ConstraintSolver
from ..inputs.columns import Columns
from ..system.full_system import FullSystem


def constrained_fields(
    system: FullSystem, solver: ConstraintSolver, columns: Columns
) -> tuple[Array, KnownFields, Array]:
    """Return the `fields`, `known` and `loads` of `Sources`.

    After `u0` and the liftings come the fields of the loads, and then the impulses.
    """
    layout, is_boundary = system.layout, np.array(columns.is_boundary)
    vectors = np.array([columns.net_load[0], *(each[0] for each in columns.vectors[1:])])
    values, loads = vectors * is_boundary[:, None], vectors * ~is_boundary[:, None]
    free, sizes = ~system.unknowns.fixed, np.zeros(loads.shape)
    sizes[0] = system.pencil.stiffness[0].magnitude(columns.initial)
    responses, impulses, left = solver.response(values, loads[:, free], sizes[:, free])

    at_once = np.flatnonzero(~is_boundary & layout.nonzero(responses))
    sloped = np.flatnonzero(layout.nonzero(impulses))
    liftings = system.unknowns.centred(responses[is_boundary])
    fields = np.vstack([columns.initial, liftings, responses[at_once], impulses[sloped]])
    count, width = len(vectors), len(vectors) + len(fields) - 1
    sources = np.zeros((1, width, left.shape[1]))
    sources[0, np.flatnonzero(~is_boundary)] = left[~is_boundary]
    sources[0, count : count + len(liftings)] = left[is_boundary]

    # Each field of a load cancels that load alone, where there is no mass.
    identity, is_massless = np.eye(width), np.arange(len(fields)) > len(liftings)
    balances = identity[at_once] - identity[count + len(liftings) :][: len(at_once)]
    of_slopes = np.zeros((len(fields), count))
    of_slopes[np.arange(len(fields) - len(sloped), len(fields)), sloped] = 1
    known = KnownFields(
        has_boundary_values=np.zeros(len(fields), bool),
        is_massless=is_massless,
        lifting_residual=np.zeros((1, 0, len(liftings))),
        massless_loads=balances[None],
        impulses=of_slopes if len(sloped) else None,
    )
    return fields, known, sources
